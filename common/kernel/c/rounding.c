/* Rounding a station's factor, and all stations' targets, with error feedback. See maths/target_rounding.py. */
#include "lanes.h"
#include "multiples.h"

typedef struct {
    const Complex *matrix;
    const double *floor;
    double step, least_floor, most_floor, dependent;
    Complex *numbers;
    int64_t *levels;
} FactorArguments;

/* Row `stage` of Cholesky's factor for the pivot `user`, or 0 where no more than `least` is left of it. */
static void next_row(Matrix *factor, Index stage, const Matrix *gram, Index user, double added, double least) {
    memcpy(re(factor, stage), re(gram, user), factor->pitch * sizeof(real));
    combine(factor, stage, 0, factor->packs, by_column(factor, user, factor, stage), CONJUGATE | SUBTRACT);
    double left = re(factor, stage)[user] += added;
    im(factor, stage)[user] = 0;
    scale_row(factor, factor, stage, left > least ? 1 / sqrt(left) : 0);
}

static Index next_user(const double *power, const double *floor, const bool *done, Index users) {
    Index best = -1;
    double largest = 0;
    for (Index u = 0; u < users; u++) {
        double candidate = larger(power[u], 0) / floor[u];
        if (!done[u] && (best < 0 || candidate > largest)) best = u, largest = candidate;
    }
    return best;
}

static Outcome run_round_factor(Task *task) {
    const FactorArguments *a = task->arguments;
    Index rows = size_of(task, 'r'), users = size_of(task, 'u'), rank = size_of(task, 'k');
    if (rank != (rows < users ? rows : users)) return BAD_SIZES;
    Workspace space = {0};
    Matrix channel = new_matrix(&space, rows, users), gram = new_matrix(&space, users, users);
    Matrix factor = new_matrix(&space, rank, users), feedback = new_matrix(&space, users, users);
    Matrix misses = new_matrix(&space, users, rank);
    double *power = new_reals(&space, users), *left = new_reals(&space, users), *floor = new_reals(&space, users);
    bool *done = reserve(&space, users, 1, sizeof(bool));
    for (Group group; !space.failed && claim(task, &group);) {
        Index first = group.lane[0] * users;
        load_matrix(&channel, a->matrix, group);
        multiply_adjoint(&gram, &channel, &channel, WHOLE);
        clear(&misses);
        for (Index u = 0; u < users; u++) {
            left[u] = power[u] = re(&gram, u)[u];
            double within = smaller(larger(a->floor[first + u], a->least_floor * power[u]), a->most_floor * power[u]);
            floor[u] = power[u] > 0 ? within : 1;
            done[u] = false;
        }
        for (Index stage = 0; stage < users; stage++) {
            Index user = next_user(stage < rank ? left : power, floor, done, users);
            Index places = stage < rank ? stage + 1 : rank;
            if (stage < rank) {
                next_row(&factor, stage, &gram, user, 0, a->dependent * power[user]);
                double *row_re = re(&factor, stage), *row_im = im(&factor, stage);
                for (Index u = 0; u < users; u++) left[u] -= row_re[u] * row_re[u] + row_im[u] * row_im[u];
            }
            done[user] = true;
            next_row(&feedback, stage, &gram, user, floor[user], 0);
            double pivot = larger(re(&feedback, stage)[user], sqrt(floor[user]));
            double size = step_at(a->levels[first + user] = level_of(a->step * pivot));

            double *wanted_re = re(&misses, stage), *wanted_im = im(&misses, stage);
            for (Index i = 0; i < places; i++) wanted_re[i] = re(&factor, i)[user], wanted_im[i] = im(&factor, i)[user];
            combine(&misses, stage, 0, packs_for(places), by_column(&feedback, user, &misses, stage), ADD);
            Complex *numbers = a->numbers + (first + user) * rank;
            double per_size = 1 / size, per_pivot = 1 / pivot;
            for (Index i = 0; i < rank; i++) {
                numbers[i] = (Complex){nearest(wanted_re[i] * per_size), nearest(wanted_im[i] * per_size)};
                wanted_re[i] = (numbers[i].re * size - wanted_re[i]) * per_pivot;
                wanted_im[i] = (numbers[i].im * size - wanted_im[i]) * per_pivot;
            }
        }
    }
    return release(&space);
}

KERNEL(ROUND_FACTOR) = {"round_factor", run_round_factor, {
    REQUIRED(FactorArguments, matrix, "lru"),
    REQUIRED(FactorArguments, floor, "lu"),
    REQUIRED(FactorArguments, step, ""),
    REQUIRED(FactorArguments, least_floor, ""),
    REQUIRED(FactorArguments, most_floor, ""),
    REQUIRED(FactorArguments, dependent, ""),
    REQUIRED(FactorArguments, numbers, "luk"),
    REQUIRED(FactorArguments, levels, "lu"),
}};

typedef struct {
    const Complex *targets, *gains, *mean_gains;
    const double *kept, *leakage_price, *step;
    const int64_t *place_levels;
    double least_cost, dependent;
    Complex *numbers;
    int64_t *levels;
} RoundTargetsArguments;

/* out = share·out + m */
static void add_to(Matrix *out, double share, const Matrix *m) {
    for (Index row = 0; row < m->rows; row++) {
        pack *to = row_packs(out, row), *from = row_packs(m, row);
        for (Index p = 0; p < 2 * m->packs; p++) to[p] = share * to[p] + from[p];
    }
}

/* Load one station's GᴴG/λ as H = √μ·GᴴG·√μ/λ. */
static void load_gains(Matrix *out, const Complex *gains, Index number, const double *root) {
    load_matrix(out, gains, (Group){{number}});
    scale_columns(out, root);
    for (Index u = 0; u < out->rows; u++) scale_row(out, out, u, root[u]);
}

/* N = (I + H)⁻¹ */
static void find_missing(Matrix *out, const Matrix *gains, Matrix *scratch, double dependent) {
    copy(scratch, gains);
    for (Index u = 0; u < gains->rows; u++) re(scratch, u)[u] = (1 + re(gains, u)[u]) * (1 + dependent);
    factorize(scratch);
    invert(out, scratch);
}

/* N·targets, with each column's own user free. */
static void left_of(Matrix *out, const Matrix *missing, const Matrix *targets, double *own_re, double *own_im) {
    multiply(out, missing, targets);
    for (Index k = 0; k < out->rows; k++) {
        own_re[k] = -re(out, k)[k] / re(missing, k)[k];
        own_im[k] = -im(out, k)[k] / re(missing, k)[k];
    }
    add_columns(out, 1, out, missing, own_re, own_im);
}

static Outcome run_round_targets(Task *task) {
    const RoundTargetsArguments *a = task->arguments;
    Index lanes = size_of(task, 'l'), stations = size_of(task, 'b'), users = size_of(task, 'u');
    for (Index n = 0; n < lanes * users; n++) {
        if (a->place_levels[n] < -MOST_STEP_LEVEL || a->place_levels[n] > MOST_STEP_LEVEL) return BAD_SIZES;
    }
    Workspace space = {0};
    Matrix from_here = new_matrix(&space, stations * users, users); /* N of each station and those after it */
    Matrix gains, sum, missing, following, amiss, residue, change;
    Matrix *squares[] = {&gains, &sum, &missing, &following, &amiss, &residue, &change};
    for (size_t n = 0; n < sizeof squares / sizeof *squares; n++) *squares[n] = new_matrix(&space, users, users);
    double *root = new_reals(&space, users), *cost = new_reals(&space, users);
    double *own_re = new_reals(&space, users), *own_im = new_reals(&space, users);
    for (Group group; !space.failed && claim(task, &group);) {
        Index lane = group.lane[0];
        const double *leakage_price = a->leakage_price + lane * users;
        const int64_t *place_levels = a->place_levels + lane * users;
        for (Index u = 0; u < users; u++) root[u] = sqrt(leakage_price[u]);
        Matrix together = sum, later = sum;
        clear(&sum);
        for (Index station = stations - 1; station > 0; station--) { /* the first has nothing to make up for */
            load_gains(&gains, a->mean_gains, lane * stations + station, root);
            add_to(&sum, 1, &gains);
            together.data = re(&from_here, station * users);
            find_missing(&together, &sum, &residue, a->dependent);
        }
        clear(&amiss);
        for (Index station = 0; station < stations; station++) {
            Index number = lane * stations + station;
            double share = a->kept[station];
            load_gains(&gains, a->gains, number, root);
            find_missing(&missing, &gains, &residue, a->dependent);
            clear(&following);
            for (Index u = 0; u < users; u++) re(&following, u)[u] = -1;
            add_to(&following, 1, &missing); /* −(I − N), and the sign drops out */
            if (station + 1 < stations) {
                later.data = re(&from_here, (station + 1) * users);
                multiply(&residue, &later, &following);
            } else {
                copy(&residue, &following);
            }
            column_products(cost, &following, &residue);
            column_products(own_re, &following, &following);
            column_products(own_im, &following, &missing);
            for (Index u = 0; u < users; u++) cost[u] = share * share * (cost[u] - own_re[u]) + own_re[u] - own_im[u];

            clear(&change);
            if (station) {
                together.data = re(&from_here, station * users);
                left_of(&residue, &together, &amiss, own_re, own_im);
                if (a->mean_gains != a->gains) load_gains(&gains, a->mean_gains, number, root);
                multiply(&change, &gains, &residue);
                add_to(&change, 1, &residue);
            }
            for (Index u = 0; u < users; u++) {
                Index line = (station * lanes + lane) * users + u;
                int64_t level = level_of(a->step[lane] / (root[u] * sqrt(larger(cost[u], a->least_cost))));
                const Complex *exact = a->targets + (number * users + u) * users;
                Complex *numbers = a->numbers + line * users;
                double *change_re = re(&change, u), *change_im = im(&change, u), factor = -share / root[u];
                a->levels[line] = level;
                for (Index k = 0; k < users; k++) {
                    double size = step_at(level + place_levels[k]), per_size = k == u ? 0 : 1 / size;
                    numbers[k].re = nearest((exact[k].re + factor * change_re[k]) * per_size);
                    numbers[k].im = nearest((exact[k].im + factor * change_im[k]) * per_size);
                    change_re[k] = (numbers[k].re * size - exact[k].re) * root[u] * share;
                    change_im[k] = (numbers[k].im * size - exact[k].im) * root[u] * share;
                }
            }
            if (station + 1 == stations) break;
            left_of(&residue, &missing, &change, own_re, own_im);
            add_to(&residue, -1, &change);
            add_to(&amiss, 1, &residue);
        }
    }
    return release(&space);
}

KERNEL(ROUND_TARGETS) = {"round_targets", run_round_targets, {
    REQUIRED(RoundTargetsArguments, targets, "lbuu"),
    REQUIRED(RoundTargetsArguments, gains, "lbuu"),
    REQUIRED(RoundTargetsArguments, mean_gains, "lbuu"),
    REQUIRED(RoundTargetsArguments, kept, "b"),
    REQUIRED(RoundTargetsArguments, leakage_price, "lu"),
    REQUIRED(RoundTargetsArguments, step, "l"),
    REQUIRED(RoundTargetsArguments, place_levels, "lu"),
    REQUIRED(RoundTargetsArguments, least_cost, ""),
    REQUIRED(RoundTargetsArguments, dependent, ""),
    REQUIRED(RoundTargetsArguments, numbers, "bluu"),
    REQUIRED(RoundTargetsArguments, levels, "blu"),
}};
