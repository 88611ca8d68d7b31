/* The least-squares fit of a linear predictor, for each user. The reference is bs_agent/tracking/fit.py.
 *
 * `gram` and `moments` are (users, lags, lags), with [i, j] = Σ conj(h[lag i])·h[lag j]. The work is small, and takes
 * one thread. */
#include <string.h>

#include "workspace.h"

/* Σ conj(a)·b */
INLINE Complex inner(const Complex *a, const Complex *b, Index b_step, Index count) {
    Complex sum = {0, 0};
    for (Index i = 0; i < count; i++) {
        Complex x = a[i], y = b[i * b_step];
        sum.re += x.re * y.re + x.im * y.im;
        sum.im += x.re * y.im - x.im * y.re;
    }
    return sum;
}

typedef struct {
    const Complex *products, *fit;
    Complex *gram;
    double *errors;
} AdvanceArguments;

/* Make every entry of `gram` one lag older, and fill in the newest frame's from its `products`. Then set errors[0] to
 * ‖h − p‖² and errors[1] to 1 − (Σ_subcarriers |pᴴh|)²/(‖p‖²‖h‖²), for p held and for p from the fit. */
static Outcome run_advance_gram(Task *task) {
    const AdvanceArguments *a = task->arguments;
    Index sampled = size_of(task, 'k'), lags = size_of(task, 's'), users = size_of(task, 'u');
    Index order = size_of(task, 'o'), lead = lags - order;
    if (lead < 1) return BAD_SIZES;
    for (Index u = 0; u < users; u++) {
        Complex *gram = a->gram + u * lags * lags;
        const Complex *fit = a->fit + u * order, *products = a->products + u;
        memmove(gram + lags + 1, gram, (lags * lags - lags - 1) * sizeof *gram);
        for (Index lag = 0; lag < lags; lag++) {
            Complex sum = {0, 0};
            for (Index k = 0; k < sampled; k++) {
                sum.re += products[(k * lags + lag) * users].re;
                sum.im += products[(k * lags + lag) * users].im;
            }
            gram[lag * lags] = sum;
            gram[lag] = (Complex){sum.re, -sum.im};
        }
        double power = gram[0].re, own_power[2] = {gram[lead * lags + lead].re, 0}, overlap[2] = {0}, matched[2] = {0};
        for (Index i = 0; i < order; i++) {
            const Complex *row = gram + (lead + i) * lags + lead;
            Complex before = {0, 0};
            for (Index j = 0; j < i; j++) {
                before.re += row[j].re * fit[j].re - row[j].im * fit[j].im;
                before.im += row[j].re * fit[j].im + row[j].im * fit[j].re;
            }
            own_power[1] += fit[i].re * (2 * before.re + row[i].re * fit[i].re);
            own_power[1] += fit[i].im * (2 * before.im + row[i].re * fit[i].im);
        }
        for (Index k = 0; k < sampled; k++) {
            const Complex *past = products + (k * lags + lead) * users;
            Complex with[2] = {*past, inner(fit, past, users, order)};
            for (int n = 0; n < 2; n++) {
                overlap[n] += with[n].re;
                matched[n] += sqrt(with[n].re * with[n].re + with[n].im * with[n].im);
            }
        }
        for (int n = 0; n < 2; n++) {
            a->errors[n * users + u] = power + own_power[n] - 2 * overlap[n];
            a->errors[(2 + n) * users + u] = 1 - matched[n] * matched[n] / fmax(own_power[n] * power, 1e-300);
        }
    }
    return DONE;
}

static const Kernel ADVANCE_GRAM = {"advance_gram", run_advance_gram, {
    REQUIRED(AdvanceArguments, products, "ksu"),
    REQUIRED(AdvanceArguments, fit, "uo"),
    REQUIRED(AdvanceArguments, gram, "uss"),
    REQUIRED(AdvanceArguments, errors, "22u"),
}};

typedef struct {
    const Complex *window;
    const double *decay, *share;
    Complex *moments;
} AddWindowArguments;

/* moments = decay·moments + share·window */
static Outcome run_add_window(Task *task) {
    const AddWindowArguments *a = task->arguments;
    Index count = 2 * size_of(task, 's') * size_of(task, 's');
    for (Index u = 0; u < size_of(task, 'u'); u++) {
        double *moments = (double *)a->moments + u * count, decay = a->decay[u], share = a->share[u];
        const double *window = (const double *)a->window + u * count;
        for (Index i = 0; i < count; i++) moments[i] = decay * moments[i] + share * window[i];
    }
    return DONE;
}

static const Kernel ADD_WINDOW = {"add_window", run_add_window, {
    REQUIRED(AddWindowArguments, window, "uss"),
    REQUIRED(AddWindowArguments, decay, "u"),
    REQUIRED(AddWindowArguments, share, "u"),
    REQUIRED(AddWindowArguments, moments, "uss"),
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

static const Kernel SOLVE_FIT = {"solve_fit", run_solve_fit, {
    REQUIRED(SolveFitArguments, moments, "uss"),
    REQUIRED(SolveFitArguments, lead, ""),
    REQUIRED(SolveFitArguments, reach, "u"),
    REQUIRED(SolveFitArguments, ridge, "u"),
    REQUIRED(SolveFitArguments, fit, "uo"),
}};

typedef struct {
    const double *values, *counted;
    double forgetting;
    double *weight, *means;
} RunningMeanArguments;

/* Add a value to each running mean of the users who are `counted` with 1. */
static Outcome run_add_to_means(Task *task) {
    const RunningMeanArguments *a = task->arguments;
    Index users = size_of(task, 'u');
    for (Index u = 0; u < users; u++) {
        if (!a->counted[u]) continue;
        a->weight[u] = a->forgetting * a->weight[u] + 1;
        for (Index i = u; i < size_of(task, 'k') * users; i += users) {
            a->means[i] += (a->values[i] - a->means[i]) / a->weight[u];
        }
    }
    return DONE;
}

static const Kernel ADD_TO_MEANS = {"add_to_means", run_add_to_means, {
    REQUIRED(RunningMeanArguments, values, "ku"),
    REQUIRED(RunningMeanArguments, counted, "u"),
    REQUIRED(RunningMeanArguments, forgetting, ""),
    REQUIRED(RunningMeanArguments, weight, "u"),
    REQUIRED(RunningMeanArguments, means, "ku"),
}};
