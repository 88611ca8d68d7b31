/* ADMM Block 2 by Newton's method on its dual. The reference, with the mathematics, is
 * bs_agent/solvers/block2_newton.py. Lanes take different numbers of steps, so they are solved one by one.
 *
 * Vectors of users + 1 entries hold a value for each user's leakage, and then one for the power. */
#include "linear.h"
#include "steering.h"

enum { MAX_BACKTRACKS = 25 };

typedef struct {
    const Complex *matrix;
    const double *error, *targets, *penalties, *start;
    double tolerance, barrier;
    Index steps;
    Complex *beams;
    double *achieved, *prices;
    bool *solved, *sound;
} Block2Arguments;

typedef struct {
    Index users;
    /* The problem */
    const double *error;         /* ε, or null */
    double *wanted, *signal_compliance;   /* a₊ and 2/ρ_s */
    double *allowed;             /* d, then the budget */
    double *inverse_penalty;     /* 1/ρ_I, then 0 */
    double barrier;
    /* The point: what follows from the prices */
    double *prices;
    Steering steering;
    Reception reception; /* of the directions; its signal is q */
    double **usage;      /* [k][u]: leakage to user u, or power, per unit of c_k² */
    double *amplitude;   /* c */
    double *used;        /* I(V), then the power */
    double dual;
    /* Newton's step */
    Matrix weighted, coupling;
    double **system, *step, *origin, *demand;
} Block2;

static Block2 new_block2(Workspace *space, Index rows, Index users) {
    Block2 b = {.users = users, .steering = new_steering(space, rows, users), .reception = new_reception(space, users)};
    double **vectors[] = {
        &b.wanted, &b.signal_compliance, &b.allowed, &b.inverse_penalty, &b.amplitude, &b.used, &b.step, &b.origin, &b.demand,
    };
    for (size_t n = 0; n < sizeof vectors / sizeof *vectors; n++) *vectors[n] = new_reals(space, users + 1);
    b.usage = new_rows(space, users, users + 1);
    b.system = new_rows(space, users + 1, users + 2);
    b.weighted = new_matrix(space, users, users);
    b.coupling = new_matrix(space, users, users);
    if (!by_users(&b.steering)) b.steering.overlap = new_matrix(space, users, users);
    return b;
}

static void pose_block2(Block2 *b, const double *targets, const double *penalties, double barrier) {
    Index users = b->users;
    double objective_at_zero = 0;
    for (Index u = 0; u < users; u++) {
        b->wanted[u] = larger(targets[u], 0);
        b->signal_compliance[u] = 2 / penalties[u];
        b->allowed[u] = targets[users + u];
        b->inverse_penalty[u] = 1 / penalties[users + u];
        objective_at_zero += b->wanted[u] * b->wanted[u] / b->signal_compliance[u];
    }
    b->allowed[users] = 1;
    b->inverse_penalty[users] = 0;
    b->barrier = barrier * (objective_at_zero + 1e-6);
}

/* The minimizing beams at the prices, and the dual's value. Return whether the steering is sound. */
static bool evaluate_dual(Block2 *b) {
    Index users = b->users;
    Steering *s = &b->steering;
    double error_price = b->error ? inner_product(b->prices, b->error, users) : 0;
    if (!steer(s, b->prices, b->prices[users] + error_price)) return false;
    receive(&b->reception, &s->channel, &s->directions);
    memset(b->used, 0, (users + 1) * sizeof(double));
    b->dual = 0;
    for (Index k = 0; k < users; k++) {
        const double *crossed_re = re(&b->reception.crossed, k), *crossed_im = im(&b->reception.crossed, k);
        double *restrict usage = b->usage[k];
        for (Index u = 0; u < users; u++) usage[u] = crossed_re[u] * crossed_re[u] + crossed_im[u] * crossed_im[u];
        if (b->error) add_scaled(usage, s->power[k], b->error, users);
        usage[users] = s->power[k];
        b->amplitude[k] = b->wanted[k] / (b->signal_compliance[k] + b->reception.signal_re[k]);
        add_scaled(b->used, b->amplitude[k] * b->amplitude[k], usage, users + 1);
        b->dual += b->wanted[k] * b->amplitude[k];
    }
    for (Index u = 0; u <= users; u++) b->dual -= b->prices[u] * (b->allowed[u] + 0.5 * b->inverse_penalty[u] * b->prices[u]);
    return true;
}

/* The part of minus the dual's Hessian that comes from the change of the beams' directions. */
static void curvature_of_directions(Block2 *b) {
    Index users = b->users;
    Steering *s = &b->steering;
    const Matrix *crossed = &b->reception.crossed;
    double **hessian = b->system;
    find_curvature(s);
    if (!by_users(s)) multiply_adjoint(&s->overlap, &s->directions, &s->directions, WHOLE);
    for (Index k = 0; k < users; k++) scale_row(&b->weighted, crossed, k, b->demand[k]);
    multiply_adjoint(&b->coupling, crossed, &b->weighted, WHOLE);
    column_products(hessian[users], &b->weighted, &s->overlap);
    for (Index v = 0; v < users; v++) {
        const double *crossed_re = re(crossed, v), *crossed_im = im(crossed, v);
        const double *coupling_re = re(&b->coupling, v), *coupling_im = im(&b->coupling, v);
        for (Index u = 0; u < users; u++) {
            hessian[u][v] = s->shrink[v] * (crossed_re[u] * coupling_re[u] + crossed_im[u] * coupling_im[u]);
        }
        hessian[v][v] = s->shrink[v] * b->reception.signal_re[v] * coupling_re[v];
        hessian[v][users] = hessian[users][v] *= s->shrink[v];
    }
    hessian[users][users] = inner_product(b->demand, s->curvature, users);
    if (b->error) { /* λ enters as λ + μ·ε */
        for (Index u = 0; u < users; u++) add_scaled(hessian[u], b->error[u], hessian[users], users + 1);
        for (Index u = 0; u <= users; u++) add_scaled(hessian[u], hessian[u][users], b->error, users);
    }
}

/* Add the part that comes from the change of the amplitudes. */
static void add_amplitude_curvature(Block2 *b) {
    Index users = b->users, packs = packs_for(users + 1);
    for (Index k = 0; k < users; k++) {
        double own = b->prices[k] * b->steering.shrink[k] - 1 / (b->signal_compliance[k] + b->reception.signal_re[k]);
        const double *usage = b->usage[k];
        own *= b->demand[k];
        for (Index u = 0; u <= users; u++) {
            pack *row = (pack *)b->system[u], factor = pack_of(own * usage[u]);
            for (Index p = 0; p < packs; p++) row[p] += factor * ((const pack *)usage)[p];
        }
    }
}

/* Newton's step, relative to each price. Return whether there is one. */
static bool newton_step(Block2 *b) {
    Index size = b->users + 1;
    for (Index k = 0; k < b->users; k++) b->demand[k] = 2 * b->amplitude[k] * b->amplitude[k];
    curvature_of_directions(b);
    add_amplitude_curvature(b);
    for (Index u = 0; u < size; u++) {
        double *row = b->system[u], price = b->prices[u];
        double gradient = b->used[u] - b->allowed[u] - b->inverse_penalty[u] * price, barrier_slope = b->barrier / price;
        /* A price that is heading for 0 gets the curvature that an interior-point method would give it. */
        row[u] += b->inverse_penalty[u] + (barrier_slope - smaller(gradient, 0)) / price;
        row[size] = gradient + barrier_slope;
        double scale = 1 / sqrt(fabs(row[u]));
        for (Index v = 0; v <= size; v++) row[v] *= scale;
    }
    if (!solve_system(b->system, size, b->step)) return false;
    for (Index u = 0; u < size; u++) b->step[u] /= b->prices[u];
    return true;
}

/* Move along the step until the dual with its barrier does not fall. Return whether the steering stayed sound. */
static bool line_search(Block2 *b) {
    Index size = b->users + 1;
    double dual_before = b->dual;
    memcpy(b->origin, b->prices, size * sizeof(double));
    for (int backtracks = 0;; backtracks++) {
        double barrier_gain = 0;
        for (Index u = 0; u < size; u++) {
            double factor = larger(1 + b->step[u], 0.01);
            b->prices[u] = b->origin[u] * factor;
            barrier_gain += log(factor);
            b->step[u] *= 0.4;
        }
        if (!evaluate_dual(b)) return false;
        if (b->dual - dual_before + b->barrier * barrier_gain >= -b->barrier) return true;
        if (backtracks == MAX_BACKTRACKS) return true;
    }
}

/* How far the rounding of the directions may have moved the dual: twice Σ c_k²·|w_kᴴ B_k w_k − q_k|. */
static double doubt_in_dual(const Block2 *b) {
    double doubt = 0;
    for (Index k = 0; k < b->users; k++) {
        double gain_error = fabs(inner_product(b->prices, b->usage[k], b->users + 1) - b->reception.signal_re[k]);
        doubt += 2 * b->amplitude[k] * b->amplitude[k] * gain_error;
    }
    return doubt;
}

typedef enum { GAP_OPEN, GAP_CLOSED, TOO_INEXACT } Certificate;

/* Scale the beams to a feasible point, write its s and I, and judge the duality gap. */
static Certificate certify(Block2 *b, double tolerance, double *achieved) {
    Index users = b->users;
    double *signal = achieved, *leakage = achieved + users, power = b->used[users], signal_value = 1e-200, primal = 0;
    for (Index u = 0; u < users; u++) {
        signal[u] = b->amplitude[u] * b->reception.signal_re[u];
        signal_value += signal[u] * signal[u] / b->signal_compliance[u];
    }
    /* Where the budget binds, scaling up to it makes the gap second order in the prices' error. */
    double scale = smaller(1 / sqrt(power + 1e-200), 1 + b->prices[users] * power / signal_value);
    for (Index u = 0; u < users; u++) {
        b->steering.scale[u] = scale * b->amplitude[u];
        signal[u] *= scale;
        leakage[u] = scale * scale * b->used[u];
        double shortfall = larger(b->wanted[u] - signal[u], 0), excess = larger(leakage[u] - b->allowed[u], 0);
        primal += shortfall * shortfall / b->signal_compliance[u] + 0.5 * excess * excess / b->inverse_penalty[u];
    }
    double gap = primal - b->dual, allowed = tolerance * primal + 10 * (users + 1) * b->barrier;
    if (!(gap <= allowed)) return GAP_OPEN;
    double doubt = doubt_in_dual(b);
    return doubt > allowed ? TOO_INEXACT : gap + doubt <= allowed ? GAP_CLOSED : GAP_OPEN;
}

static Outcome run_block2(Task *task) {
    const Block2Arguments *a = task->arguments;
    Index users = size_of(task, 'u');
    if (size_of(task, 'p') != users + 1 || a->steps < 1) return BAD_SIZES;
    Workspace space = {0};
    Block2 b = new_block2(&space, size_of(task, 'r'), users);
    for (Group group; !space.failed && claim(task, &group);) {
        Index lane = group.lane[0];
        b.error = a->error ? a->error + lane * users : NULL;
        b.prices = a->prices + lane * (users + 1);
        load_reals(b.prices, a->start, users + 1, users + 1, group);
        load_matrix(&b.steering.channel, a->matrix, group);
        prepare(&b.steering);
        pose_block2(&b, a->targets + lane * 2 * users, a->penalties + lane * 2 * users, a->barrier);
        bool sound = evaluate_dual(&b), solved = false;
        for (Index step = 0; step < a->steps && sound && !solved; step++) {
            bool stepped = newton_step(&b) && line_search(&b);
            Certificate found = stepped ? certify(&b, a->tolerance, a->achieved + lane * 2 * users) : TOO_INEXACT;
            sound = found != TOO_INEXACT;
            solved = found == GAP_CLOSED;
        }
        scale_columns(&b.steering.directions, b.steering.scale);
        store_matrix(a->beams, &b.steering.directions, group);
        a->sound[lane] = sound;
        a->solved[lane] = solved;
    }
    return release(&space);
}

KERNEL(BLOCK2) = {"block2", run_block2, {
    REQUIRED(Block2Arguments, matrix, "lru"),
    OPTIONAL(Block2Arguments, error, "lu"),
    REQUIRED(Block2Arguments, targets, "l2u"),
    REQUIRED(Block2Arguments, penalties, "l2u"),
    REQUIRED(Block2Arguments, start, "lp"),
    REQUIRED(Block2Arguments, tolerance, ""),
    REQUIRED(Block2Arguments, barrier, ""),
    REQUIRED(Block2Arguments, steps, ""),
    REQUIRED(Block2Arguments, beams, "lru"),
    REQUIRED(Block2Arguments, achieved, "l2u"),
    REQUIRED(Block2Arguments, prices, "lp"),
    REQUIRED(Block2Arguments, solved, "l"),
    REQUIRED(Block2Arguments, sound, "l"),
}};
