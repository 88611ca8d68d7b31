/* A station's best beams at given prices: steering, and the search for the power price λ.
 * The reference is bs_agent/solvers/priced.py. */
#include "steering.h"

typedef struct {
    const Entry *matrix;
    const double *error, *prices, *guess;
    double tolerance, negligible;
    Index steps;
    Entry *beams;
    double *power_price;
    bool *sound;
} PricedArguments;

typedef struct {
    real *signal_price, *leakage_price, *error; /* c, μ and ε */
    real *gain;                                 /* g_kᴴ w_k */
} PricedProblem;

/* What the beams at one λ take and give, before any scaling. */
typedef struct {
    real power, slope; /* ‖V‖², and minus half its derivative in λ */
    real value;        /* Σ c·s */
    mask sound;
} Demand;

/* It leaves the directions in `s->directions`. */
static Demand demand_at(Steering *s, PricedProblem p, real power_price) {
    scalar least_power = BY_PRECISION(1e-100, 1e-18); /* so that no beams at all leave λ finite */
    Demand d = {constant(least_power), constant(least_power * least_power), constant(0), (mask){0}};
    d.sound = steer(s, p.leakage_price, power_price);
    find_curvature(s);
    column_products(p.gain, &s->channel, &s->directions);
    for (Index k = 0; k < s->users; k++) {
        real squared_price = p.signal_price[k] * p.signal_price[k];
        d.power += squared_price * s->power[k];
        d.slope += squared_price * (s->curvature[k] + p.leakage_price[k] * s->shrink[k] * s->power[k] * s->power[k]);
        d.value += squared_price * p.gain[k];
    }
    return d;
}

static PricedProblem new_priced_problem(Workspace *space, Index users) {
    return (PricedProblem){
        new_reals(space, users), new_reals(space, users), new_reals(space, users), new_reals(space, users),
    };
}

static void load_priced_problem(PricedProblem p, Index users, const double *prices, const double *error, Group group) {
    load_reals(p.signal_price, prices, 2 * users, users, group);
    load_reals(p.leakage_price, prices + users, 2 * users, users, group);
    if (error) load_reals(p.error, error, users, users, group);
}

/* Newton's method on 1/√power(λ), from `power_price`. It leaves the beams in `s->directions`.
 *
 * A lane that has settled keeps its λ, so further steps for its neighbours only repeat its last one. */
static mask search_power_price(Steering *s, PricedProblem p, real *power_price, const PricedArguments *a) {
    real guess = *power_price, error_price = inner_product(p.leakage_price, p.error, s->users);
    for (Index steps_left = a->steps;; steps_left--) {
        Demand d = demand_at(s, p, guess + error_price);
        mask sound = d.sound;
        real power = d.power, slope = d.slope, value = d.value;
        real norm = square_root(power);
        real next = larger(guess + (norm - 1) * power / slope, constant(1e-3) * guess);
        mask tight = magnitude(next - guess) < constant(a->tolerance) * guess;
        mask slack = (power < 1) & (next <= constant(0.1) * guess) & ((guess < constant(a->negligible) * value) | (value == 0));
        sound &= next < INFINITE;
        mask settled = tight | slack | negation(sound);
        if (all(settled) || steps_left <= 0) {
            real excess = choose(tight, norm, larger(norm, constant(1)));
            for (Index k = 0; k < s->users; k++) s->scale[k] = p.signal_price[k] / excess;
            scale_columns(&s->directions, s->scale);
            *power_price = choose(slack, guess, next);
            return sound;
        }
        guess = choose(settled, guess, next);
    }
}

static Outcome run_priced_beams(Task *task) {
    const PricedArguments *a = task->arguments;
    Index users = size_of(task, 'u');
    Workspace space = {0};
    Steering s = new_steering(&space, size_of(task, 'r'), users);
    PricedProblem p = new_priced_problem(&space, users);
    for (Group group; !space.failed && claim(task, &group);) {
        real power_price;
        load_matrix(&s.channel, a->matrix, group);
        load_priced_problem(p, users, a->prices, a->error, group);
        load_reals(&power_price, a->guess, 1, 1, group);
        prepare(&s);
        store_flags(a->sound, search_power_price(&s, p, &power_price, a), group);
        store_matrix(a->beams, &s.directions, group);
        store_reals(a->power_price, 1, &power_price, 1, group);
    }
    return release(&space);
}

KERNEL(PRICED_BEAMS) = {"priced_beams", run_priced_beams, {
    REQUIRED(PricedArguments, matrix, "lru"),
    OPTIONAL(PricedArguments, error, "lu"),
    REQUIRED(PricedArguments, prices, "l2u"),
    REQUIRED(PricedArguments, guess, "l1"),
    REQUIRED(PricedArguments, tolerance, ""),
    REQUIRED(PricedArguments, negligible, ""),
    REQUIRED(PricedArguments, steps, ""),
    REQUIRED(PricedArguments, beams, "lru"),
    REQUIRED(PricedArguments, power_price, "l1"),
    REQUIRED(PricedArguments, sound, "l"),
}};

typedef struct {
    const Entry *matrix;
    const double *error, *prices, *power_price;
    Entry *beams;
    double *demand;
    bool *sound;
} DemandArguments;

/* One step of a search that Python leads, because all lanes share one λ. */
static Outcome run_power_demand(Task *task) {
    const DemandArguments *a = task->arguments;
    Index users = size_of(task, 'u');
    Workspace space = {0};
    Steering s = new_steering(&space, size_of(task, 'r'), users);
    PricedProblem p = new_priced_problem(&space, users);
    for (Group group; !space.failed && claim(task, &group);) {
        real power_price;
        load_matrix(&s.channel, a->matrix, group);
        load_priced_problem(p, users, a->prices, a->error, group);
        load_reals(&power_price, a->power_price, 1, 1, group);
        prepare(&s);
        Demand d = demand_at(&s, p, power_price + inner_product(p.leakage_price, p.error, users));
        scale_columns(&s.directions, p.signal_price);
        store_matrix(a->beams, &s.directions, group);
        store_reals(a->demand, 3, (real[]){d.power, d.slope, d.value}, 3, group);
        store_flags(a->sound, d.sound & (d.slope < INFINITE), group);
    }
    return release(&space);
}

KERNEL(POWER_DEMAND) = {"power_demand", run_power_demand, {
    REQUIRED(DemandArguments, matrix, "lru"),
    OPTIONAL(DemandArguments, error, "lu"),
    REQUIRED(DemandArguments, prices, "l2u"),
    REQUIRED(DemandArguments, power_price, "l1"),
    REQUIRED(DemandArguments, beams, "lru"),
    REQUIRED(DemandArguments, demand, "l3"),
    REQUIRED(DemandArguments, sound, "l"),
}};
