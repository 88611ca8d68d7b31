/* Steering at given prices, zero-forcing, and what a station's beams achieve. The reference is maths/steering.py. */
#include "steering.h"

typedef struct {
    const Entry *matrix;
    const double *leakage_price, *power_price;
    Entry *directions;
    double *shrink;
    bool *sound;
} SteerArguments;

static Outcome run_steer(Task *task) {
    const SteerArguments *a = task->arguments;
    Index users = size_of(task, 'u');
    Workspace space = {0};
    Steering s = new_steering(&space, size_of(task, 'r'), users);
    real *leakage_price = new_reals(&space, users), power_price;
    for (Group group; !space.failed && claim(task, &group);) {
        load_matrix(&s.channel, a->matrix, group);
        load_reals(leakage_price, a->leakage_price, users, users, group);
        load_reals(&power_price, a->power_price, 1, 1, group);
        prepare(&s);
        store_flags(a->sound, steer(&s, leakage_price, power_price), group);
        store_matrix(a->directions, &s.directions, group);
        store_reals(a->shrink, users, s.shrink, users, group);
    }
    return release(&space);
}

KERNEL(STEER) = {"steer", run_steer, {
    REQUIRED(SteerArguments, matrix, "lru"),
    REQUIRED(SteerArguments, leakage_price, "lu"),
    REQUIRED(SteerArguments, power_price, "l1"),
    REQUIRED(SteerArguments, directions, "lru"),
    REQUIRED(SteerArguments, shrink, "lu"),
    REQUIRED(SteerArguments, sound, "l"),
}};

typedef struct {
    const Entry *matrix;
    double ridge;
    Entry *beams;
    bool *sound;
} ZeroForcingArguments;

/* (G·Gᴴ + ridge·I)⁻¹·G, with a budget of 1 shared equally among the users that have a direction. */
static Outcome run_zero_forcing(Task *task) {
    const ZeroForcingArguments *a = task->arguments;
    Index users = size_of(task, 'u');
    Workspace space = {0};
    Steering s = new_steering(&space, size_of(task, 'r'), users);
    real *ones = new_reals(&space, users);
    for (Group group; !space.failed && claim(task, &group);) {
        for (Index k = 0; k < users; k++) ones[k] = constant(1);
        load_matrix(&s.channel, a->matrix, group);
        prepare(&s);
        store_flags(a->sound, steer(&s, ones, constant(a->ridge)), group);
        real reached = constant(0);
        for (Index k = 0; k < users; k++) reached += choose(s.power[k] > 0, constant(1), constant(0));
        for (Index k = 0; k < users; k++) {
            s.scale[k] = 1 / square_root(choose(s.power[k] > 0, s.power[k] * reached, constant(1)));
        }
        scale_columns(&s.directions, s.scale);
        store_matrix(a->beams, &s.directions, group);
    }
    return release(&space);
}

KERNEL(ZERO_FORCING) = {"zero_forcing", run_zero_forcing, {
    REQUIRED(ZeroForcingArguments, matrix, "lru"),
    REQUIRED(ZeroForcingArguments, ridge, ""),
    REQUIRED(ZeroForcingArguments, beams, "lru"),
    REQUIRED(ZeroForcingArguments, sound, "l"),
}};

typedef struct {
    const Entry *matrix;
    const double *error;
    const Entry *beams;
    double *achieved;
} AchievedArguments;

/* s_u = Re(g_uᴴ v_u) and I_u = Σ_{k≠u} |g_uᴴ v_k|² + ε_u·‖V‖². */
static Outcome run_achieved(Task *task) {
    const AchievedArguments *a = task->arguments;
    Index rows = size_of(task, 'r'), users = size_of(task, 'u');
    Workspace space = {0};
    Matrix channel = new_matrix(&space, rows, users), beams = new_matrix(&space, rows, users);
    Reception r = new_reception(&space, users);
    real *error = new_reals(&space, users), *power = new_reals(&space, users);
    for (Group group; !space.failed && claim(task, &group);) {
        load_matrix(&channel, a->matrix, group);
        load_matrix(&beams, a->beams, group);
        receive(&r, &channel, &beams);
        if (a->error) {
            load_reals(error, a->error, users, users, group);
            column_products(power, &beams, &beams);
            real total = constant(0);
            for (Index k = 0; k < users; k++) total += power[k];
            for (Index u = 0; u < users; u++) r.leakage[u] += error[u] * total;
        }
        store_reals(a->achieved, 2 * users, r.signal_re, users, group);
        store_reals(a->achieved + users, 2 * users, r.leakage, users, group);
    }
    return release(&space);
}

KERNEL(ACHIEVED) = {"achieved", run_achieved, {
    REQUIRED(AchievedArguments, matrix, "lru"),
    OPTIONAL(AchievedArguments, error, "lu"),
    REQUIRED(AchievedArguments, beams, "lru"),
    REQUIRED(AchievedArguments, achieved, "l2u"),
}};
