/* The least-squares fit of a linear predictor for each user, and its running test. The reference, with the same
 * constants, is `LinearFit` in bs_agent/tracking/fit.py.
 *
 * `gram` and `moments` are (users, lags, lags), with [i, j] = Σ conj(h[lag i])·h[lag j]. The work is small, and takes
 * one thread. */
#include <string.h>

#include "interleaved.h"
#include "running_means.h"

static const double FORGETTING = 0.98, ADVANTAGE_FORGETTING = 0.95, LEAST_ERROR = 1e-11, LEAST_ERROR_SHARE = 0.1;
enum { SUDDEN = 12, FRAMES_TO_JUDGE = 4, CHANGES_TO_FORGET = 3 };

/* Σ conj(a)·b with `sign` 1, and Σ a·b with −1. */
INLINE Complex sum_of_products(const Complex *a, const Complex *b, Index b_step, Index count, double sign) {
    Complex sum = {0, 0};
    Index j = 0;
    if (b_step == 1) {
        pack like = {0}, unlike = {0};
        for (; j + WIDTH / 2 <= count; j += WIDTH / 2) {
            pack x = *(const loose_pack *)(a + j), y = *(const loose_pack *)(b + j);
            like += x * y;
            unlike += x * swap_parts(y);
        }
        for (int n = 0; n < WIDTH; n += 2) {
            sum.re += like[n] + sign * like[n + 1];
            sum.im += unlike[n] - sign * unlike[n + 1];
        }
    }
    for (; j < count; j++) {
        Complex x = a[j], y = b[j * b_step];
        sum.re += x.re * y.re + sign * x.im * y.im;
        sum.im += x.re * y.im - sign * x.im * y.re;
    }
    return sum;
}

INLINE Complex inner(const Complex *a, const Complex *b, Index b_step, Index count) {
    return sum_of_products(a, b, b_step, count, 1);
}

/* out[u] += conj(a[u])·b[u] */
INLINE void add_products(Complex *restrict out, const Complex *a, const Complex *b, Index users) {
    for (Index u = 0; u < users; u++) {
        out[u].re += a[u].re * b[u].re + a[u].im * b[u].im;
        out[u].im += a[u].re * b[u].im - a[u].im * b[u].re;
    }
}

typedef struct {
    const Complex *products, *fit;
    const double *power;
    double jump_factor;
    Index deepest;
    int64_t *depth;
    Complex *gram;
    double *misses;
} AdvanceArguments;

/* Make every entry of `gram` one lag older, fill in the newest frame's from its `products`, and find the `Misses`. */
static Outcome run_advance_gram(Task *task) {
    const AdvanceArguments *a = task->arguments;
    Index sampled = size_of(task, 'k'), lags = size_of(task, 's'), users = size_of(task, 'u');
    Index order = size_of(task, 'o'), lead = lags - order;
    if (lead < 1) return BAD_SIZES;
    Workspace space = {0};
    Complex *sums = reserve(&space, lags, users, sizeof *sums), *by_lag = reserve(&space, order, users, sizeof *by_lag);
    Complex *with_fit = reserve(&space, sampled, users, sizeof *with_fit); /* pᴴh on each subcarrier */
    if (space.failed) return release(&space);
    for (Index u = 0; u < users; u++) {
        for (Index j = 0; j < order; j++) by_lag[j * users + u] = a->fit[u * order + j];
    }
    for (Index k = 0; k < sampled; k++) {
        const Complex *products = a->products + k * lags * users;
        for (Index i = 0; i < 2 * lags * users; i++) ((double *)sums)[i] += ((const double *)products)[i];
        for (Index j = 0; j < order; j++) {
            add_products(with_fit + k * users, by_lag + j * users, products + (lead + j) * users, users);
        }
    }
    for (Index u = 0; u < users; u++) {
        Complex *gram = a->gram + u * lags * lags;
        const Complex *fit = a->fit + u * order;
        memmove(gram + lags + 1, gram, (lags * lags - lags - 1) * sizeof *gram);
        for (Index lag = 0; lag < lags; lag++) {
            Complex sum = gram[lag * lags] = sums[lag * users + u];
            gram[lag] = (Complex){sum.re, -sum.im};
        }
        double power = gram[0].re, own_power[2] = {gram[lead * lags + lead].re, 0}, overlap[2] = {0}, matched[2] = {0};
        for (Index i = 0; i < order; i++) {
            for (Index j = 0; j < lags; j += CACHE_LINE / sizeof *gram) { /* the next user's */
                fetch_soon(gram + i * lags + j, lags * lags * sizeof *gram);
            }
            Complex sum = sum_of_products(gram + (lead + i) * lags + lead, fit, 1, order, -1);
            own_power[FIT] += fit[i].re * sum.re + fit[i].im * sum.im;
        }
        for (Index k = 0; k < sampled; k++) {
            Complex with[2] = {a->products[(k * lags + lead) * users + u], with_fit[k * users + u]};
            for (int n = 0; n < 2; n++) {
                overlap[n] += with[n].re;
                matched[n] += sqrt(with[n].re * with[n].re + with[n].im * with[n].im);
            }
        }
        for (int n = 0; n < 2; n++) {
            double whole = (power + own_power[n] - 2 * overlap[n]) / (a->power[u] > 0 ? a->power[u] : 1);
            double unexplained = 1 - matched[n] * matched[n] / larger(own_power[n] * power, 1e-300);
            a->misses[n * users + u] = larger(whole, LEAST_ERROR);
            a->misses[(2 + n) * users + u] = larger(unexplained * a->jump_factor, LEAST_ERROR);
        }
        a->depth[u] = !(power > 0) ? 0 : a->depth[u] < a->deepest ? a->depth[u] + 1 : a->deepest;
    }
    return release(&space);
}

KERNEL(ADVANCE_GRAM) = {"advance_gram", run_advance_gram, {
    REQUIRED(AdvanceArguments, products, "ksu"),
    REQUIRED(AdvanceArguments, fit, "uo"),
    REQUIRED(AdvanceArguments, power, "u"),
    REQUIRED(AdvanceArguments, jump_factor, ""),
    REQUIRED(AdvanceArguments, deepest, ""),
    REQUIRED(AdvanceArguments, depth, "u"),
    REQUIRED(AdvanceArguments, gram, "uss"),
    REQUIRED(AdvanceArguments, misses, "22u"),
}};

typedef struct {
    const double *errors, *without_jump;
    const Complex *gram, *window;
    const double *expected_error;
    Index lead;
    double trained_at;
    double *fit_error, *fit_weight, *hold_error, *hold_weight, *advantage, *advantage_weight;
    int64_t *depth, *changes;
    double *power, *fitted;
    Complex *moments;
} LearnArguments;

static void test_user(const LearnArguments *a, Index u, Index users, Index lags) {
    RunningMeans of_fit = {a->fit_error, a->fit_weight, 2, users, ERROR_FORGETTING};
    RunningMeans of_holding = {a->hold_error, a->hold_weight, 2, users, ERROR_FORGETTING};
    RunningMeans advantage = {a->advantage, a->advantage_weight, 1, users, ADVANTAGE_FORGETTING};
    double held = a->errors[HOLD * users + u], fitted = a->errors[FIT * users + u];
    if (a->depth[u] <= a->lead) return;
    if (a->hold_weight[u] >= FRAMES_TO_JUDGE && smaller(held, fitted) > SUDDEN * a->expected_error[u]) {
        a->depth[u] = 1;
        if (++a->changes[u] < CHANGES_TO_FORGET) return;
        memset(a->moments + u * lags * lags, 0, lags * lags * sizeof *a->moments);
        a->fitted[u] = a->changes[u] = 0;
        forget_means(of_fit, u);
        forget_means(of_holding, u);
        forget_means(advantage, u);
        return;
    }
    if (a->depth[u] == lags) a->changes[u] = 0;
    add_values(of_holding, u, (double[]){held, log(held)});
    if (a->fitted[u] < a->trained_at) return;
    fitted = larger(smaller(fitted, 2 * a->hold_error[u]), LEAST_ERROR);
    if (a->depth[u] == lags) add_values(of_fit, u, (double[]){fitted, log(fitted)});
    add_values(advantage, u, (double[]){log(a->without_jump[HOLD * users + u] / a->without_jump[FIT * users + u])});
}

/* Test the last forecast and train on `window`. Without one the frame is not on time, and only `power` moves. */
static Outcome run_learn(Task *task) {
    const LearnArguments *a = task->arguments;
    Index users = size_of(task, 'u'), lags = size_of(task, 's');
    for (Index u = 0; u < users; u++) {
        if (a->window) test_user(a, u, users, lags);
        double power = 0;
        for (Index lag = 0; lag < lags && lag < a->depth[u]; lag++) power += a->gram[(u * lags + lag) * lags + lag].re;
        a->power[u] = power / larger(a->depth[u], 1);
        if (!a->window || a->depth[u] != lags) continue;
        double *moments = (double *)(a->moments + u * lags * lags), share = 1 / a->power[u];
        const double *window = (const double *)(a->window + u * lags * lags);
        for (Index i = 0; i < 2 * lags * lags; i++) moments[i] = FORGETTING * moments[i] + share * window[i];
        a->fitted[u] = FORGETTING * a->fitted[u] + 1;
    }
    return DONE;
}

KERNEL(LEARN) = {"learn", run_learn, {
    REQUIRED(LearnArguments, errors, "2u"),
    REQUIRED(LearnArguments, without_jump, "2u"),
    REQUIRED(LearnArguments, gram, "uss"),
    OPTIONAL(LearnArguments, window, "uss"),
    REQUIRED(LearnArguments, expected_error, "u"),
    REQUIRED(LearnArguments, lead, ""),
    REQUIRED(LearnArguments, trained_at, ""),
    REQUIRED(LearnArguments, fit_error, "2u"),
    REQUIRED(LearnArguments, fit_weight, "u"),
    REQUIRED(LearnArguments, hold_error, "2u"),
    REQUIRED(LearnArguments, hold_weight, "u"),
    REQUIRED(LearnArguments, advantage, "1u"),
    REQUIRED(LearnArguments, advantage_weight, "u"),
    REQUIRED(LearnArguments, depth, "u"),
    REQUIRED(LearnArguments, changes, "u"),
    REQUIRED(LearnArguments, power, "u"),
    REQUIRED(LearnArguments, fitted, "u"),
    REQUIRED(LearnArguments, moments, "uss"),
}};

typedef struct {
    const double *fit_error, *fit_weight, *hold_error, *advantage, *least_error;
    const int64_t *depth;
    double samples, scatter, noise;
    bool *in_use;
    double *expected_error, *own_error;
} ChooseArguments;

/* Decide between the fit and holding, and find the error of that forecast. */
static Outcome run_choose_forecast(Task *task) {
    const ChooseArguments *a = task->arguments;
    for (Index u = 0, users = size_of(task, 'u'); u < users; u++) {
        double least = a->least_error ? a->least_error[u] : 0, of_holding = a->hold_error[u];
        double of_fit = larger(a->fit_error[u], least), margin = 1 / sqrt(a->samples * larger(a->fit_weight[u], 1));
        bool is_better = of_fit * (1 + margin) < of_holding && a->advantage[u] >= 0;
        bool in_use = a->in_use[u] = a->fit_weight[u] > 0 && is_better && a->depth[u] > 0;
        a->expected_error[u] = in_use ? of_fit : of_holding;
        const double *means = in_use ? a->fit_error : a->hold_error;
        double typical = larger(smaller(means[u], a->scatter * exp(means[users + u])), in_use ? least : 0);
        a->own_error[u] = larger(larger(typical - a->noise, LEAST_ERROR_SHARE * typical), a->noise - of_holding / 2);
    }
    return DONE;
}

KERNEL(CHOOSE_FORECAST) = {"choose_forecast", run_choose_forecast, {
    REQUIRED(ChooseArguments, fit_error, "2u"),
    REQUIRED(ChooseArguments, fit_weight, "u"),
    REQUIRED(ChooseArguments, hold_error, "2u"),
    REQUIRED(ChooseArguments, advantage, "1u"),
    OPTIONAL(ChooseArguments, least_error, "u"),
    REQUIRED(ChooseArguments, depth, "u"),
    REQUIRED(ChooseArguments, samples, ""),
    REQUIRED(ChooseArguments, scatter, ""),
    REQUIRED(ChooseArguments, noise, ""),
    REQUIRED(ChooseArguments, in_use, "u"),
    REQUIRED(ChooseArguments, expected_error, "u"),
    REQUIRED(ChooseArguments, own_error, "u"),
}};

typedef struct {
    const Complex *moments;
    Index lead;
    const int64_t *reach;
    const double *ridge;
    Complex *fit;
} SolveFitArguments;

/* Solve (moments[lead:, lead:] + ridge·I)·fit = moments[lead:, 0] on the first `reach` lags, by Cholesky's L·Lᴴ.
 * The right side is factored as a last row of L, which is the forward substitution. */
static Outcome run_solve_fit(Task *task) {
    const SolveFitArguments *a = task->arguments;
    Index lags = size_of(task, 's'), order = size_of(task, 'o');
    if (a->lead < 1 || a->lead != lags - order) return BAD_SIZES;
    Workspace space = {0};
    Complex *factor = reserve(&space, order + 1, order, sizeof *factor);
    if (space.failed) return release(&space);
    for (Index u = 0; u < size_of(task, 'u'); u++) {
        const Complex *moments = a->moments + u * lags * lags + a->lead;
        Complex *fit = a->fit + u * order;
        Index size = a->reach[u] < 0 ? 0 : a->reach[u] < order ? a->reach[u] : order;
        for (Index j = 0; j < size; j++) {
            Complex *own = factor + j * order;
            double pivot = moments[(a->lead + j) * lags + j].re + a->ridge[u] - inner(own, own, 1, j).re;
            double inverse = own[j].re = 1 / sqrt(fmax(pivot, a->ridge[u] / 2));
            for (Index i = j + 1; i <= size; i++) {
                Complex entry = moments[(i < size ? a->lead + i : 0) * lags + j];
                Complex known = inner(own, factor + i * order, 1, j);
                factor[i * order + j] = (Complex){(entry.re - known.re) * inverse, (entry.im - known.im) * inverse};
            }
        }
        memset(fit, 0, order * sizeof *fit);
        for (Index j = size - 1; j >= 0; j--) {
            Complex known = inner(fit + j + 1, factor + (j + 1) * order + j, order, size - 1 - j);
            Complex side = factor[size * order + j];
            double inverse = factor[j * order + j].re;
            fit[j] = (Complex){(side.re - known.re) * inverse, (known.im - side.im) * inverse};
        }
    }
    return release(&space);
}

KERNEL(SOLVE_FIT) = {"solve_fit", run_solve_fit, {
    REQUIRED(SolveFitArguments, moments, "uss"),
    REQUIRED(SolveFitArguments, lead, ""),
    REQUIRED(SolveFitArguments, reach, "u"),
    REQUIRED(SolveFitArguments, ridge, "u"),
    REQUIRED(SolveFitArguments, fit, "uo"),
}};
