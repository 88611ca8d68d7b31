/* The true problem with every channel at hand, by a damped iteration on its KKT conditions, lane by lane.
 * The reference is coordinator/solvers/dense_network.py. The rule is simpler than that of joint_update.py, and has the
 * same fixed points: every price moves halfway to its optimality condition.
 *
 * Prices are one row of logarithms: of e and μ for each user, then of λ for each station. */
#include "acceleration.h"
#include "utility.h"

typedef struct {
    Index rows, users, stations;
    Index *bounds;       /* each station's first row, and then the number of rows */
    const double *error; /* stations × users, or null */
    Matrix channel;
    /* What the last beams gave */
    Reception reception;
    double *powers, peak; /* of each station, and the largest */
    double *signal;       /* power; the interference is the reception's leakage */
} Network;

static Network new_network(Workspace *space, const Task *task) {
    Network n = {.rows = size_of(task, 'r'), .users = size_of(task, 'u'), .stations = size_of(task, 'b')};
    n.bounds = reserve(space, 1, n.stations + 1, sizeof(Index));
    n.channel = new_matrix(space, n.rows, n.users);
    n.reception = new_reception(space, n.users);
    n.powers = new_reals(space, n.stations);
    n.signal = new_reals(space, n.users);
    return n;
}

/* Return whether `starts` rises from 0 and gives each station a row. */
static bool set_bounds(Network *n, const int64_t *starts) {
    n->bounds[n->stations] = n->rows;
    for (Index b = n->stations - 1; b >= 0; b--) {
        int64_t start = starts[b];
        if (start < 0 || start >= n->bounds[b + 1]) return false;
        n->bounds[b] = start;
    }
    return n->bounds[0] == 0;
}

static void load_network(Network *n, const Complex *matrix, const double *error, Group group) {
    load_matrix(&n->channel, matrix, group);
    n->error = error ? error + group.lane[0] * n->stations * n->users : NULL;
}

static double power_of_rows(const Matrix *beams, Index first, Index end) {
    pack of_re = {0}, of_im = {0};
    for (Index row = first; row < end; row++) {
        const pack *entries = row_packs(beams, row);
        for (Index p = 0; p < beams->packs; p++) {
            of_re += entries[p] * entries[p];
            of_im += entries[beams->packs + p] * entries[beams->packs + p];
        }
    }
    double power = 0;
    for (int i = 0; i < WIDTH; i++) power += of_re[i] + of_im[i];
    return power;
}

/* Complete the figures, from the reception and the stations' powers. */
static void add_up(Network *n) {
    Reception *r = &n->reception;
    n->peak = 1e-200;
    for (Index b = 0; b < n->stations; b++) {
        n->peak = larger(n->peak, n->powers[b]);
        if (n->error) add_scaled(r->leakage, n->powers[b], n->error + b * n->users, n->users);
    }
    for (Index u = 0; u < n->users; u++) {
        n->signal[u] = r->signal_re[u] * r->signal_re[u] + r->signal_im[u] * r->signal_im[u];
    }
}

/* Each station's power, and each user's signal and interference. */
static void transmit(Network *n, const Matrix *beams) {
    receive(&n->reception, &n->channel, beams);
    for (Index b = 0; b < n->stations; b++) n->powers[b] = power_of_rows(beams, n->bounds[b], n->bounds[b + 1]);
    add_up(n);
}

/* Once the busiest station is at its budget. One factor serves all: one for each would undo their joint nulls. */
static double feasible_sinr(const Network *n, Index u) { return n->signal[u] / (n->peak + n->reception.leakage[u]); }

static void store_feasible(Complex *out, double *sinr, const Network *n, Matrix *beams, Group group) {
    double scale = 1 / sqrt(n->peak);
    for (Index row = 0; row < n->rows; row++) scale_row(beams, beams, row, scale);
    store_matrix(out, beams, group);
    for (Index u = 0; u < n->users; u++) sinr[group.lane[0] * n->users + u] = feasible_sinr(n, u);
}

typedef struct {
    const Complex *matrix;
    const int64_t *starts;
    const double *error;
    const Complex *beams;
    Complex *scaled;
    double *sinr;
} FeasibleArguments;

static Outcome run_feasible(Task *task) {
    const FeasibleArguments *a = task->arguments;
    Workspace space = {0};
    Network n = new_network(&space, task);
    Matrix beams = new_matrix(&space, n.rows, n.users);
    if (!space.failed && !set_bounds(&n, a->starts)) {
        release(&space);
        return BAD_SIZES;
    }
    for (Group group; !space.failed && claim(task, &group);) {
        load_network(&n, a->matrix, a->error, group);
        load_matrix(&beams, a->beams, group);
        transmit(&n, &beams);
        store_feasible(a->scaled, a->sinr, &n, &beams, group);
    }
    return release(&space);
}

KERNEL(FEASIBLE) = {"feasible", run_feasible, {
    REQUIRED(FeasibleArguments, matrix, "lru"),
    REQUIRED(FeasibleArguments, starts, "b"),
    OPTIONAL(FeasibleArguments, error, "lbu"),
    REQUIRED(FeasibleArguments, beams, "lru"),
    REQUIRED(FeasibleArguments, scaled, "lru"),
    REQUIRED(FeasibleArguments, sinr, "lu"),
}};

typedef struct {
    Network network;
    Steering steering; /* its directions become the beams */
    Accelerator accelerator;
    double exponent;       /* of the utility */
    double *values;        /* the prices themselves */
    double *mapped;        /* the logarithms of the next prices, damped */
    double *station_scale; /* 1/√(λ_b + μ·ε_b) */
    /* For `figures_at`. They have no rows where it would not pay. */
    Matrix grams, products; /* Γ_b = G_bᴴG_b and Γ_b·M, one station above the other */
    Matrix own_powers;      /* m_kᴴ Γ_b m_k, in the real parts of a row for each station */
} FixedPoint;

INLINE Matrix rows_of(const Matrix *m, Index first, Index count) {
    return (Matrix){re(m, first), count, m->columns, m->packs, m->pitch};
}

static void find_grams(FixedPoint *f) {
    const Network *n = &f->network;
    for (Index b = 0; b < f->own_powers.rows; b++) {
        Matrix own = rows_of(&n->channel, n->bounds[b], n->bounds[b + 1] - n->bounds[b]);
        Matrix gram = rows_of(&f->grams, b * n->users, n->users);
        multiply_adjoint(&gram, &own, &own, WHOLE);
    }
}

static void take_prices(FixedPoint *f, const double *prices) {
    const Network *n = &f->network;
    const double *leakage_price = f->values + n->users, *power_price = leakage_price + n->users;
    for (Index i = 0; i < f->accelerator.size; i++) f->values[i] = exp(prices[i]);
    for (Index b = 0; b < n->stations; b++) {
        double error_price = n->error ? inner_product(leakage_price, n->error + b * n->users, n->users) : 0;
        f->station_scale[b] = 1 / sqrt(power_price[b] + error_price);
    }
}

/* Stack G_b/√λ_b into one channel, steer with λ = 1 and c = √(e/q), and undo the 1/√λ_b. Return whether it is sound. */
static bool beams_at(FixedPoint *f) {
    Network *n = &f->network;
    Steering *s = &f->steering;
    const double *elasticities = f->values, *leakage_price = f->values + n->users;
    for (Index b = 0; b < n->stations; b++) {
        for (Index row = n->bounds[b]; row < n->bounds[b + 1]; row++) {
            scale_row(&s->channel, &n->channel, row, f->station_scale[b]);
        }
    }
    prepare(s);
    bool sound = steer(s, leakage_price, 1);
    column_products(s->scale, &s->channel, &s->directions);
    for (Index k = 0; k < n->users; k++) s->scale[k] = sqrt(elasticities[k] / (s->scale[k] > 0 ? s->scale[k] : 1));
    scale_columns(&s->directions, s->scale);
    for (Index b = 0; b < n->stations; b++) {
        for (Index row = n->bounds[b]; row < n->bounds[b + 1]; row++) {
            scale_row(&s->directions, &s->directions, row, f->station_scale[b]);
        }
    }
    transmit(n, &s->directions);
    return sound;
}

/* out = Σ_b (station b's rows of `stacked`) / λ_b */
static void sum_over_stations(Matrix *out, const Matrix *stacked, const FixedPoint *f) {
    clear(out);
    for (Index b = 0; b < f->network.stations; b++) {
        double weight = f->station_scale[b] * f->station_scale[b];
        add_scaled(out->data, weight, re(stacked, b * out->rows), out->rows * out->pitch);
    }
}

/* What `beams_at` would give, without forming the beams: with V_b = G_b·M·diag(c)/λ_b, the amplitudes and the powers
 * follow from each Γ_b·M. A power found so loses twice as many digits to cancellation, so this refuses sooner. */
static bool figures_at(FixedPoint *f) {
    static const double MOST_CANCELLATION = 1e5;
    Network *n = &f->network;
    Steering *s = &f->steering;
    Reception *r = &n->reception;
    sum_over_stations(&s->gram, &f->grams, f);
    if (!find_mix(s, f->values + n->users, 1)) return false;
    multiply(&f->products, &f->grams, &s->mix);
    sum_over_stations(&s->overlap, &f->products, f);
    for (Index b = 0; b < n->stations; b++) {
        Matrix own = rows_of(&f->products, b * n->users, n->users);
        column_products(re(&f->own_powers, b), &s->mix, &own);
    }
    column_products(s->power, &s->mix, &s->overlap);
    for (Index k = 0; k < n->users; k++) {
        double terms = 0, gain = re(&s->overlap, k)[k];
        for (Index u = 0; u < n->users; u++) {
            double of_re = re(&s->mix, u)[k], of_im = im(&s->mix, u)[k];
            terms += (of_re * of_re + of_im * of_im) * re(&s->gram, u)[u];
        }
        if (!(terms <= MOST_CANCELLATION * s->power[k])) return false;
        s->scale[k] = f->values[k] / (gain > 0 ? gain : 1); /* c² */
        r->signal_re[k] = gain * sqrt(s->scale[k]);
        r->signal_im[k] = re(&s->overlap, k)[k] = im(&s->overlap, k)[k] = 0;
    }
    for (Index u = 0; u < n->users; u++) {
        const double *of_re = re(&s->overlap, u), *of_im = im(&s->overlap, u);
        double leakage = 0;
        for (Index k = 0; k < n->users; k++) leakage += s->scale[k] * (of_re[k] * of_re[k] + of_im[k] * of_im[k]);
        r->leakage[u] = leakage;
    }
    for (Index b = 0; b < n->stations; b++) {
        double weight = f->station_scale[b] * f->station_scale[b];
        n->powers[b] = weight * weight * larger(inner_product(s->scale, re(&f->own_powers, b), n->users), 0);
    }
    add_up(n);
    return true;
}

/* Go the utility's step, in the logarithm, toward the price that the optimality condition gives. Return the whole
 * distance. */
static double move_price(FixedPoint *f, const double *prices, Index i, double asked) {
    double move = log(asked) - prices[i];
    f->mapped[i] = prices[i] + 0.5 / f->exponent * move;
    return isfinite(move) ? fabs(move) : HUGE_VAL;
}

/* Fill `mapped`, and return how far the prices were off: infinity if they have left the range of a double. */
static double next_prices(FixedPoint *f, const double *prices, const double *weights) {
    const Network *n = &f->network;
    const double *power_price = f->values + 2 * n->users;
    double error = 0, total_elasticity = 0, total_power_price = 0;
    for (Index u = 0; u < n->users; u++) {
        double interference = 1 + n->reception.leakage[u];
        double sinr = n->signal[u] / interference;
        double wanted = weights[u] > 0 ? weights[u] * elasticity(sinr, f->exponent) : f->values[u];
        error = larger(error, move_price(f, prices, u, wanted));
        error = larger(error, move_price(f, prices, n->users + u, wanted / interference));
        total_elasticity += f->values[u];
    }
    for (Index b = 0; b < n->stations; b++) total_power_price += power_price[b];
    for (Index b = 0; b < n->stations; b++) {
        double asked = larger(power_price[b] * n->powers[b], 1e-12 * total_power_price + 1e-30);
        /* A station whose budget is slack is settled once its price no longer matters. */
        double relevance = n->powers[b] > 1 ? 1 : power_price[b] / total_elasticity;
        error = larger(error, relevance * move_price(f, prices, 2 * n->users + b, asked));
    }
    return error;
}

typedef struct {
    const Complex *matrix;
    const int64_t *starts;
    const double *error, *weights;
    double exponent, tolerance;
    Index max_steps;
    double *prices, *best_prices;
    Complex *best_beams;
    double *best_sinr;
    int64_t *steps;
    bool *settled;
} FixedPointArguments;

/* A lane stops once it has settled, or before a step that is not sound. Until its first step it writes no best. */
static void iterate(FixedPoint *f, const FixedPointArguments *a, Group group) {
    const Network *n = &f->network;
    Index lane = group.lane[0], size = f->accelerator.size, steps = 0;
    const double *weights = a->weights + lane * n->users;
    double *prices = a->prices + lane * size, best = -HUGE_VAL;
    bool settled = false, by_grams = f->grams.rows > 0, best_lacks_beams = false;
    find_grams(f);
    f->accelerator.steps = 0;
    while (!settled && steps < a->max_steps) {
        take_prices(f, prices);
        by_grams = by_grams && figures_at(f);
        if (!by_grams && !beams_at(f)) break;
        double error = next_prices(f, prices, weights), objective = 0;
        for (Index u = 0; u < n->users; u++) objective += weights[u] * utility(feasible_sinr(n, u), f->exponent);
        if (!isfinite(error + objective)) break;
        steps++;
        if (objective > best) {
            best = objective;
            best_lacks_beams = by_grams;
            if (!by_grams) store_feasible(a->best_beams, a->best_sinr, n, &f->steering.directions, group);
            store_reals(a->best_prices, size, prices, size, group);
        }
        accelerate(&f->accelerator, prices, f->mapped);
        settled = error < a->tolerance;
    }
    if (best_lacks_beams) {
        take_prices(f, a->best_prices + lane * size);
        beams_at(f); /* which is sound wherever `figures_at` is */
        store_feasible(a->best_beams, a->best_sinr, n, &f->steering.directions, group);
    }
    a->steps[lane] = steps;
    a->settled[lane] = settled;
}

static Outcome run_joint_fixed_point(Task *task) {
    const FixedPointArguments *a = task->arguments;
    Index rows = size_of(task, 'r'), users = size_of(task, 'u'), size = 2 * users + size_of(task, 'b');
    Index with_grams = rows >= users && size_of(task, 'b') <= 2 * rows / users ? size_of(task, 'b') : 0;
    Workspace space = {0};
    FixedPoint f = {
        .network = new_network(&space, task),
        .steering = new_steering(&space, rows, users),
        .accelerator = new_accelerator(&space, size),
        .exponent = a->exponent,
        .values = new_reals(&space, size),
        .mapped = new_reals(&space, size),
        .station_scale = new_reals(&space, size_of(task, 'b')),
        .grams = new_matrix(&space, with_grams * users, users),
        .products = new_matrix(&space, with_grams * users, users),
        .own_powers = new_matrix(&space, with_grams, users),
    };
    if (!space.failed && (size_of(task, 'p') != size || !set_bounds(&f.network, a->starts))) {
        release(&space);
        return BAD_SIZES;
    }
    for (Group group; !space.failed && claim(task, &group);) {
        load_network(&f.network, a->matrix, a->error, group);
        iterate(&f, a, group);
    }
    return release(&space);
}

KERNEL(JOINT_FIXED_POINT) = {"joint_fixed_point", run_joint_fixed_point, {
    REQUIRED(FixedPointArguments, matrix, "lru"),
    REQUIRED(FixedPointArguments, starts, "b"),
    OPTIONAL(FixedPointArguments, error, "lbu"),
    REQUIRED(FixedPointArguments, weights, "lu"),
    REQUIRED(FixedPointArguments, exponent, ""),
    REQUIRED(FixedPointArguments, tolerance, ""),
    REQUIRED(FixedPointArguments, max_steps, ""),
    REQUIRED(FixedPointArguments, prices, "lp"),
    REQUIRED(FixedPointArguments, best_prices, "lp"),
    REQUIRED(FixedPointArguments, best_beams, "lru"),
    REQUIRED(FixedPointArguments, best_sinr, "lu"),
    REQUIRED(FixedPointArguments, steps, "l"),
    REQUIRED(FixedPointArguments, settled, "l"),
}};
