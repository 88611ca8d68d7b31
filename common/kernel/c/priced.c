/* A station's best beams at given prices: steering, and the search for the power price λ.
 * The reference is bs_agent/solvers/priced.py. */
#include "steering.h"

typedef struct {
    const Complex *matrix;
    const double *error, *prices, *guess;
    double tolerance, negligible;
    Index steps;
    Complex *beams;
    double *power_price;
    bool *sound;
} PricedArguments;

typedef struct {
    real *signal_price, *leakage_price, *error; /* c, μ and ε */
    real *gain;                                 /* g_kᴴ w_k */
} PricedProblem;

/* Newton's method on 1/√power(λ), from `power_price`. It leaves the beams in `s->directions`.
 *
 * A lane that has settled keeps its λ, so further steps for its neighbours only repeat its last one. */
static mask search_power_price(Steering *s, PricedProblem p, real *power_price, const PricedArguments *a) {
    real guess = *power_price, error_price = inner_product(p.leakage_price, p.error, s->users);
    for (Index steps_left = a->steps;; steps_left--) {
        mask sound = steer(s, p.leakage_price, guess + error_price);
        find_curvature(s);
        column_products(p.gain, &s->channel, &s->directions);
        real power = constant(1e-100), slope = constant(1e-200), value = constant(0);
        for (Index k = 0; k < s->users; k++) {
            real demand = p.signal_price[k] * p.signal_price[k];
            power += demand * s->power[k];
            slope += demand * (s->curvature[k] + p.leakage_price[k] * s->shrink[k] * s->power[k] * s->power[k]);
            value += demand * p.gain[k];
        }
        real norm = square_root(power);
        real next = larger(guess + (norm - 1) * power / slope, 1e-3 * guess);
        mask tight = magnitude(next - guess) < a->tolerance * guess;
        mask slack = (power < 1) & (next <= 0.1 * guess) & ((guess < a->negligible * value) | (value == 0));
        sound &= next < HUGE_VAL;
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
    PricedProblem p = {
        new_reals(&space, users), new_reals(&space, users), new_reals(&space, users), new_reals(&space, users),
    };
    for (Group group; !space.failed && claim(task, &group);) {
        real power_price;
        load_matrix(&s.channel, a->matrix, group);
        load_reals(p.signal_price, a->prices, 2 * users, users, group);
        load_reals(p.leakage_price, a->prices + users, 2 * users, users, group);
        load_reals(&power_price, a->guess, 1, 1, group);
        if (a->error) load_reals(p.error, a->error, users, users, group);
        prepare(&s);
        store_flags(a->sound, search_power_price(&s, p, &power_price, a), group);
        store_matrix(a->beams, &s.directions, group);
        store_reals(a->power_price, 1, &power_price, 1, group);
    }
    return release(&space);
}

static const Kernel PRICED_BEAMS = {"priced_beams", run_priced_beams, {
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
