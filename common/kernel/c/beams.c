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

/* What each user receives, found from the beams' covariance V·Vᴴ. With many more users than rows, that is cheaper than
 * every beam's amplitude at every user. */
typedef struct {
    Matrix conjugate, covariance, weighted; /* Vᴴ, the upper triangle of V·Vᴴ, and that triangle's adjoint times G */
    real *signal_re, *signal_im, *leakage, *gain;
} Totals;

static Totals new_totals(Workspace *space, Index rows, Index users) {
    return (Totals){
        new_matrix(space, users, rows), new_matrix(space, rows, rows), new_matrix(space, rows, users),
        new_reals(space, users), new_reals(space, users), new_reals(space, users), new_reals(space, users),
    };
}

/* The leakage is the total less the signal. Return the lanes in which no null is so deep that it is lost in that. */
static mask receive_in_total(Totals *t, const Matrix *channel, const Matrix *beams, const real *error, real power) {
    const scalar deepest_null = 1e-5; /* I over ‖g‖²·‖V‖², which leaves ten digits of I in double precision */
    adjoint(&t->conjugate, beams);
    multiply_adjoint(&t->covariance, &t->conjugate, &t->conjugate, UPPER_TRIANGLE);
    for (Index row = 0; row < channel->rows; row++) { /* a triangle with half the diagonal gives half of the total */
        re(&t->covariance, row)[row] *= constant(0.5);
        combine(&t->weighted, row, 0, channel->packs, by_column(&t->covariance, row, channel, row + 1), CONJUGATE);
    }
    column_products(t->leakage, channel, &t->weighted);
    column_products(t->gain, channel, channel);
    complex_column_products(t->signal_re, t->signal_im, channel, beams);
    mask accurate = everywhere();
    for (Index u = 0; u < channel->columns; u++) {
        real signal = t->signal_re[u] * t->signal_re[u] + t->signal_im[u] * t->signal_im[u];
        t->leakage[u] = 2 * t->leakage[u] - signal + error[u] * power;
        accurate &= t->leakage[u] >= deepest_null * t->gain[u] * power;
    }
    return accurate;
}

/* s_u = Re(g_uᴴ v_u) and I_u = Σ_{k≠u} |g_uᴴ v_k|² + ε_u·‖V‖². */
static Outcome run_achieved(Task *task) {
    const AchievedArguments *a = task->arguments;
    Index rows = size_of(task, 'r'), users = size_of(task, 'u');
    bool in_total = !SINGLE && users >= 2 * rows;
    Workspace space = {0};
    Matrix channel = new_matrix(&space, rows, users), beams = new_matrix(&space, rows, users);
    Reception r = new_reception(&space, users);
    Totals t = new_totals(&space, in_total ? rows : 0, users);
    real *error = new_reals(&space, users);
    for (Group group; !space.failed && claim(task, &group);) {
        load_matrix(&channel, a->matrix, group);
        load_matrix(&beams, a->beams, group);
        if (a->error) load_reals(error, a->error, users, users, group);
        real power = a->error || in_total ? squared_norm(&beams, t.gain) : constant(0);
        mask done = in_total ? receive_in_total(&t, &channel, &beams, error, power) : negation(everywhere());
        if (!all(done)) {
            receive(&r, &channel, &beams);
            for (Index u = 0; u < users; u++) {
                t.signal_re[u] = choose(done, t.signal_re[u], r.signal_re[u]);
                t.leakage[u] = choose(done, t.leakage[u], r.leakage[u] + error[u] * power);
            }
        }
        store_reals(a->achieved, 2 * users, t.signal_re, users, group);
        store_reals(a->achieved + users, 2 * users, t.leakage, users, group);
    }
    return release(&space);
}

KERNEL(ACHIEVED) = {"achieved", run_achieved, {
    REQUIRED(AchievedArguments, matrix, "lru"),
    OPTIONAL(AchievedArguments, error, "lu"),
    REQUIRED(AchievedArguments, beams, "lru"),
    REQUIRED(AchievedArguments, achieved, "l2u"),
}};
