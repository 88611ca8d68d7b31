/* A station's best beams where its leakage is measured from the leakage targets C. The reference is
 * bs_agent/solvers/priced.py. It shares the problem's record with priced.c, which must come before it. */
#include "steering.h"

/* The beams are F + W·diag(c), for the directions W in `Steering`. */
typedef struct {
    Matrix targets;            /* C, with 0 on its diagonal */
    Matrix mix;                /* diag(τμ)·C */
    Matrix following, beams;   /* F, and F + W·diag(c) */
    Matrix solved;             /* for the slope */
    real *along_re, *along_im; /* one number for each column */
    real *zeros;
} Following;

/* As `Terms.sums` in the reference. */
typedef struct {
    real of_following, crossed, of_priced, slope, value;
    mask sound;
} Response;

static Following new_following(Workspace *space, Index rows, Index users) {
    return (Following){
        new_matrix(space, users, users), new_matrix(space, users, users),
        new_matrix(space, rows, users), new_matrix(space, rows, users),
        new_matrix(space, rows < users ? rows : users, users),
        new_reals(space, users), new_reals(space, users), new_reals(space, users),
    };
}

static bool matrices_exist(const Task *task, const int64_t *matrix_of_lane) {
    for (Index lane = 0; lane < size_of(task, 'l'); lane++) {
        if (matrix_of_lane[lane] < 0 || matrix_of_lane[lane] >= size_of(task, 'p')) return false;
    }
    return true;
}

/* `loaded` has the indices of the matrices that `out` holds, since neighbouring groups often share theirs. */
static void load_targets(Matrix *out, const Entry *targets, const int64_t *matrix_of_lane, Group group, Group *loaded) {
    for (int n = 0; n < GROUP_SIZE; n++) group.lane[n] = matrix_of_lane[group.lane[n]];
    if (!memcmp(&group, loaded, sizeof group)) return;
    *loaded = group;
    load_matrix(out, targets, group);
    for (Index u = 0; u < out->rows; u++) re(out, u)[u] = im(out, u)[u] = constant(0);
}

/* out = share·A + B·diag(z); `out` may be `a`. */
static void add_columns(Matrix *out, real share, const Matrix *a, const Matrix *b, const real *z_re, const real *z_im) {
    pack by = spread(share);
    for (Index row = 0, packs = a->packs; row < a->rows; row++) {
        pack *to = row_packs(out, row);
        const pack *x = row_packs(a, row), *y = row_packs(b, row);
        for (Index p = 0; p < packs; p++) {
            pack of_re = ((const pack *)z_re)[p], of_im = ((const pack *)z_im)[p], y_re = y[p], y_im = y[packs + p];
            to[p] = by * x[p] + of_re * y_re - of_im * y_im;
            to[packs + p] = by * x[packs + p] + of_re * y_im + of_im * y_re;
        }
    }
}

/* F = X + W·diag(μ_k·g_kᴴ x_k), with X = B⁻¹·G·diag(μ)·C. */
static void follow(Following *f, Steering *s, const real *leakage_price, real power_price) {
    for (Index u = 0; u < s->users; u++) scale_row(&f->mix, &f->targets, u, s->shrink[u] * leakage_price[u]);
    multiply(&f->following, &s->directions, &f->mix);
    if (!by_users(s)) complex_column_products(f->along_re, f->along_im, &s->channel, &f->following);
    for (Index k = 0; k < s->users; k++) {
        real sum_re = f->along_re[k], sum_im = f->along_im[k], factor = leakage_price[k];
        if (by_users(s)) { /* μ_k·g_kᴴ w_u = −λ·M_ku for u ≠ k, in which nothing cancels */
            sum_re = sum_im = constant(0);
            factor = -power_price;
            for (Index u = 0; u < s->users; u++) {
                sum_re += re(&s->mix, k)[u] * re(&f->mix, u)[k] - im(&s->mix, k)[u] * im(&f->mix, u)[k];
                sum_im += re(&s->mix, k)[u] * im(&f->mix, u)[k] + im(&s->mix, k)[u] * re(&f->mix, u)[k];
            }
        }
        f->along_re[k] = factor * sum_re;
        f->along_im[k] = factor * sum_im;
    }
    add_columns(&f->following, constant(1), &f->following, &s->directions, f->along_re, f->along_im);
}

/* Σ_k v_kᴴ B_k⁻¹ v_k. By users, λ·B⁻¹ = I − G·(RᴴR)⁻¹·Gᴴ, which cancels only where λ has next to no effect. */
static real slope_of(Following *f, Steering *s, const real *leakage_price, real power_price, real power) {
    if (by_users(s)) {
        multiply_adjoint(&f->solved, &s->channel, &f->beams, WHOLE);
    } else {
        copy(&f->solved, &f->beams);
    }
    substitute_forward(&s->factor, &f->solved);
    real slope = squared_norm(&f->solved, f->along_re);
    if (by_users(s)) slope = larger(power - slope, power / MAX_CONDITION) / power_price;
    complex_column_products(f->along_re, f->along_im, &s->directions, &f->beams);
    for (Index k = 0; k < s->users; k++) {
        real along = f->along_re[k] * f->along_re[k] + f->along_im[k] * f->along_im[k];
        slope += leakage_price[k] * s->shrink[k] * along;
    }
    return slope;
}

static Response respond(Following *f, Steering *s, PricedProblem p, real power_price) {
    power_price += inner_product(p.leakage_price, p.error, s->users);
    Response r = {.sound = steer(s, p.leakage_price, power_price)};
    follow(f, s, p.leakage_price, power_price);
    r.of_following = squared_norm(&f->following, f->along_re);
    column_products(f->along_re, &f->following, &s->directions);
    r.crossed = inner_product(p.signal_price, f->along_re, s->users);
    column_products(p.gain, &s->channel, &s->directions);
    for (Index k = 0; k < s->users; k++) {
        real squared_price = p.signal_price[k] * p.signal_price[k];
        r.of_priced += squared_price * s->power[k];
        r.value += squared_price * p.gain[k];
    }
    add_columns(&f->beams, constant(1), &f->following, &s->directions, p.signal_price, f->zeros);
    r.slope = slope_of(f, s, p.leakage_price, power_price, r.of_following + 2 * r.crossed + r.of_priced);
    r.sound &= r.slope < INFINITE;
    return r;
}

/* Of both the whole search and its single step, each of which takes some of them. */
typedef struct {
    const Entry *matrix;
    const double *error, *prices;
    const Entry *targets;
    const int64_t *matrix_of_lane;
    const double *guess;
    double tolerance, negligible, most_trim;
    Index steps;
    Entry *beams, *following, *priced;
    double *power_price, *sums;
    bool *sound;
} TargetArguments;

/* Load each group of lanes in turn, and have `answer` work on it from λ = `guess` and store its results. */
typedef void Answer(Following *f, Steering *s, PricedProblem p, real guess, const TargetArguments *a, Group group);

static Outcome for_each_group(Task *task, Answer *answer) {
    const TargetArguments *a = task->arguments;
    if (!matrices_exist(task, a->matrix_of_lane)) return BAD_SIZES;
    Index rows = size_of(task, 'r'), users = size_of(task, 'u');
    Workspace space = {0};
    Steering s = new_steering(&space, rows, users);
    PricedProblem p = new_priced_problem(&space, users);
    Following f = new_following(&space, rows, users);
    for (Group group, loaded = {{-1}}; !space.failed && claim(task, &group);) {
        real guess;
        load_matrix(&s.channel, a->matrix, group);
        load_priced_problem(p, users, a->prices, a->error, group);
        load_targets(&f.targets, a->targets, a->matrix_of_lane, group, &loaded);
        load_reals(&guess, a->guess, 1, 1, group);
        prepare(&s);
        answer(&f, &s, p, guess, a, group);
    }
    return release(&space);
}

/* The search for the power price, as in priced.c. It leaves the beams in `f->beams`. */
static mask search_with_targets(Following *f, Steering *s, PricedProblem p, real *power_price, const TargetArguments *a) {
    scalar least_power = BY_PRECISION(1e-100, 1e-18);
    real guess = *power_price, one = constant(1);
    for (Index steps_left = a->steps;; steps_left--) {
        Response r = respond(f, s, p, guess);
        real power = r.of_following + 2 * r.crossed + r.of_priced + least_power, norm = square_root(power);
        real next = larger(guess + (norm - 1) * power / (r.slope + least_power * least_power), constant(1e-3) * guess);
        mask tight = magnitude(next - guess) < constant(a->tolerance) * guess;
        mask negligible = (guess < constant(a->negligible) * r.value) | (r.value == 0);
        mask slack = (power < 1) & (next <= constant(0.1) * guess) & negligible;
        mask sound = r.sound & (next < INFINITE), settled = tight | slack | negation(sound);
        if (all(settled) || steps_left <= 0) {
            real trim = (square_root(r.crossed * r.crossed + r.of_priced * (1 - r.of_following)) - r.crossed) / r.of_priced;
            mask trimmed = negation(slack) & (magnitude(trim - 1) < constant(a->most_trim));
            real share = choose(trimmed, one, 1 / larger(norm, one));
            for (Index k = 0; k < s->users; k++) s->scale[k] = p.signal_price[k] * choose(trimmed, trim, share);
            add_columns(&f->beams, share, &f->following, &s->directions, s->scale, f->zeros);
            *power_price = choose(slack, guess, next);
            return sound;
        }
        guess = choose(settled, guess, next);
    }
}

static void store_beams(Following *f, Steering *s, PricedProblem p, real guess, const TargetArguments *a, Group group) {
    store_flags(a->sound, search_with_targets(f, s, p, &guess, a), group);
    store_matrix(a->beams, &f->beams, group);
    store_reals(a->power_price, 1, &guess, 1, group);
}

static Outcome run_beams_for_targets(Task *task) { return for_each_group(task, store_beams); }

KERNEL(BEAMS_FOR_TARGETS) = {"beams_for_targets", run_beams_for_targets, {
    REQUIRED(TargetArguments, matrix, "lru"),
    OPTIONAL(TargetArguments, error, "lu"),
    REQUIRED(TargetArguments, prices, "l2u"),
    REQUIRED(TargetArguments, targets, "puu"),
    REQUIRED(TargetArguments, matrix_of_lane, "l"),
    REQUIRED(TargetArguments, guess, "l1"),
    REQUIRED(TargetArguments, tolerance, ""),
    REQUIRED(TargetArguments, negligible, ""),
    REQUIRED(TargetArguments, most_trim, ""),
    REQUIRED(TargetArguments, steps, ""),
    REQUIRED(TargetArguments, beams, "lru"),
    REQUIRED(TargetArguments, power_price, "l1"),
    REQUIRED(TargetArguments, sound, "l"),
}};

/* One step of a search that Python leads, because all lanes share one λ. */
static void store_terms(Following *f, Steering *s, PricedProblem p, real guess, const TargetArguments *a, Group group) {
    Response r = respond(f, s, p, guess);
    scale_columns(&s->directions, p.signal_price);
    store_matrix(a->following, &f->following, group);
    store_matrix(a->priced, &s->directions, group);
    store_reals(a->sums, 5, (real[]){r.of_following, r.crossed, r.of_priced, r.slope, r.value}, 5, group);
    store_flags(a->sound, r.sound, group);
}

static Outcome run_terms_for_targets(Task *task) { return for_each_group(task, store_terms); }

KERNEL(TERMS_FOR_TARGETS) = {"terms_for_targets", run_terms_for_targets, {
    REQUIRED(TargetArguments, matrix, "lru"),
    OPTIONAL(TargetArguments, error, "lu"),
    REQUIRED(TargetArguments, prices, "l2u"),
    REQUIRED(TargetArguments, targets, "puu"),
    REQUIRED(TargetArguments, matrix_of_lane, "l"),
    REQUIRED(TargetArguments, guess, "l1"),
    REQUIRED(TargetArguments, following, "lru"),
    REQUIRED(TargetArguments, priced, "lru"),
    REQUIRED(TargetArguments, sums, "l5"),
    REQUIRED(TargetArguments, sound, "l"),
}};

typedef struct {
    const Entry *matrix;
    const double *error;
    const Entry *beams, *targets;
    const int64_t *matrix_of_lane;
    double *missed;
} MissedArguments;

static Outcome run_missed(Task *task) {
    const MissedArguments *a = task->arguments;
    if (!matrices_exist(task, a->matrix_of_lane)) return BAD_SIZES;
    Index rows = size_of(task, 'r'), users = size_of(task, 'u');
    Workspace space = {0};
    Matrix channel = new_matrix(&space, rows, users), beams = new_matrix(&space, rows, users);
    Matrix targets = new_matrix(&space, users, users);
    Reception r = new_reception(&space, users);
    real *error = new_reals(&space, users);
    for (Group group, loaded = {{-1}}; !space.failed && claim(task, &group);) {
        load_matrix(&channel, a->matrix, group);
        load_matrix(&beams, a->beams, group);
        load_targets(&targets, a->targets, a->matrix_of_lane, group, &loaded);
        if (a->error) load_reals(error, a->error, users, users, group);
        real power = squared_norm(&beams, r.leakage);
        receive(&r, &channel, &beams);
        for (Index u = 0; u < users; u++) {
            r.leakage[u] = error[u] * power;
            for (Index k = 0; k < users; k++) {
                real miss_re = re(&r.crossed, k)[u] - re(&targets, u)[k];
                real miss_im = im(&r.crossed, k)[u] + im(&targets, u)[k];
                r.leakage[u] += miss_re * miss_re + miss_im * miss_im;
            }
        }
        store_reals(a->missed, 2 * users, r.signal_re, users, group);
        store_reals(a->missed + users, 2 * users, r.leakage, users, group);
    }
    return release(&space);
}

KERNEL(MISSED) = {"missed", run_missed, {
    REQUIRED(MissedArguments, matrix, "lru"),
    OPTIONAL(MissedArguments, error, "lu"),
    REQUIRED(MissedArguments, beams, "lru"),
    REQUIRED(MissedArguments, targets, "puu"),
    REQUIRED(MissedArguments, matrix_of_lane, "l"),
    REQUIRED(MissedArguments, missed, "l2u"),
}};
