/* The stations' part in one step of conjugate gradients for a sparse network. The reference is maths/descent.py.
 *
 * A lane's stations add to the same sums, so one thread takes them all, one after the other. */
#include "lanes.h"

typedef struct {
    const Complex *matrix;
    const double *leakage_price, *power_price;
    const bool *carried;
    const int32_t *sums;
    const Complex *heard, *directions, *last_step;
    double least_ridge, least_shrink;
    Complex *search_sums, *search;
    double *products;
} DescentArguments;

enum { DIRECTION, LAST_STEP, SEARCH, CHANNEL, VECTORS, PRODUCTS = 9 };

typedef struct {
    Index rows, users, cancellations, all_terms; /* the last counts the terms of all stations in one cancellation */
    Matrix vectors[VECTORS];
    Matrix conjugate, priced, factor, whitened, weighted, terms;
    real *along, *product;
} Descent;

/* The search direction starts as g − Λ·d − G·heard. */
static void find_residual(Descent *d, const int32_t *sums, const Complex *heard, const double *power_price) {
    for (Index u = 0; u < d->users; u++) {
        real *restrict to_re = re(&d->terms, u), *restrict to_im = im(&d->terms, u);
        for (Index k = 0; k < d->users; k++) {
            Complex total = heard[sums[u * d->users + k]];
            for (Index c = 1; c < d->cancellations; c++) {
                Complex more = heard[sums[c * d->all_terms + u * d->users + k]];
                total = (Complex){total.re + more.re, total.im + more.im};
            }
            to_re[k] = total.re;
            to_im[k] = total.im;
        }
    }
    Matrix *residual = &d->vectors[SEARCH];
    multiply(residual, &d->vectors[CHANNEL], &d->terms);
    for (Index row = 0; row < d->rows; row++) {
        pack *out = row_packs(residual, row), price = spread(power_price[row]);
        const pack *channel = row_packs(&d->vectors[CHANNEL], row), *direction = row_packs(&d->vectors[DIRECTION], row);
        for (Index p = 0; p < 2 * residual->packs; p++) out[p] = channel[p] - price * direction[p] - out[p];
    }
}

/* With B = RᴴR and y = R⁻ᴴg_k, B_k⁻¹ = R⁻¹·(I + (μ_k/τ_k)·y·yᴴ)·R⁻ᴴ. */
static void precondition(Descent *d, const DescentArguments *a, const double *leakage_price, const double *power_price,
                         const bool *carried) {
    Matrix *search = &d->vectors[SEARCH], *y = &d->whitened;
    adjoint(&d->conjugate, &d->vectors[CHANNEL]);
    for (Index k = 0; k < d->users; k++) scale_row(&d->priced, &d->conjugate, k, leakage_price[k]);
    multiply_adjoint(&d->factor, &d->conjugate, &d->priced, UPPER_TRIANGLE);
    real largest = 0;
    for (Index row = 0; row < d->rows; row++) largest = larger(largest, re(&d->factor, row)[row]);
    for (Index row = 0; row < d->rows; row++) re(&d->factor, row)[row] += power_price[row] + a->least_ridge * largest;
    factorize(&d->factor);
    copy(y, &d->vectors[CHANNEL]);
    substitute_forward(&d->factor, y);
    substitute_forward(&d->factor, search);
    column_products(d->along, y, y);
    for (Index k = 0; k < d->users; k++) {
        d->along[k] = leakage_price[k] / larger(1 - leakage_price[k] * d->along[k], a->least_shrink);
    }
    for (Index p = 0, packs = y->packs; p < packs; p++) {
        pack of_re = {0}, of_im = {0}, lift = ((pack *)d->along)[p];
        for (Index row = 0; row < d->rows; row++) {
            const pack *own = row_packs(y, row), *r = row_packs(search, row);
            of_re += own[p] * r[p] + own[packs + p] * r[packs + p];
            of_im += own[p] * r[packs + p] - own[packs + p] * r[p];
        }
        for (Index row = 0; row < d->rows; row++) {
            pack *r = row_packs(search, row), own_re = row_packs(y, row)[p], own_im = row_packs(y, row)[packs + p];
            r[p] += lift * (own_re * of_re - own_im * of_im);
            r[packs + p] += lift * (own_re * of_im + own_im * of_re);
        }
    }
    substitute_backward(&d->factor, search);
    for (Index k = 0; k < d->users; k++) d->along[k] = carried[k];
    scale_columns(search, d->along);
}

static void add_terms(Descent *d, const int32_t *sums, Complex *search_sums) {
    multiply(&d->terms, &d->conjugate, &d->vectors[SEARCH]);
    for (Index c = 0; c < d->cancellations; c++) {
        for (Index u = 0; u < d->users; u++) {
            const int32_t *places = sums + c * d->all_terms + u * d->users;
            const real *from_re = re(&d->terms, u), *from_im = im(&d->terms, u);
            for (Index k = 0; k < d->users; k++) {
                search_sums[places[k]].re += from_re[k];
                search_sums[places[k]].im += from_im[k];
            }
        }
    }
}

static void store_products(Descent *d, const double *power_price, double *out) {
    for (int j = DIRECTION; j <= SEARCH; j++, out += d->users) {
        column_products(d->product, &d->vectors[CHANNEL], &d->vectors[j]);
        memcpy(out, d->product, d->users * sizeof(double));
    }
    for (int i = DIRECTION; i <= SEARCH; i++) {
        for (Index row = 0; row < d->rows; row++) scale_row(&d->weighted, &d->vectors[i], row, power_price[row]);
        for (int j = i; j <= SEARCH; j++, out += d->users) {
            column_products(d->product, &d->weighted, &d->vectors[j]);
            memcpy(out, d->product, d->users * sizeof(double));
        }
    }
}

static bool places_exist(const int32_t *places, Index entries, Index count) {
    uint32_t highest = 0;
    for (Index n = 0; n < entries; n++) highest = (uint32_t)places[n] > highest ? (uint32_t)places[n] : highest;
    return highest <= INT32_MAX && highest < count;
}

static Outcome run_descend(Task *task) {
    const DescentArguments *a = task->arguments;
    Index stations = size_of(task, 's'), rows = size_of(task, 'r'), users = size_of(task, 'u'), sums = size_of(task, 'p');
    Descent d = {.rows = rows, .users = users, .cancellations = size_of(task, 'c'), .all_terms = stations * users * users};
    if (!places_exist(a->sums, d.cancellations * d.all_terms, sums)) return BAD_SIZES;
    Workspace space = {0};
    for (int n = 0; n < VECTORS; n++) d.vectors[n] = new_matrix(&space, rows, users);
    d.conjugate = new_matrix(&space, users, rows);
    d.priced = new_matrix(&space, users, rows);
    d.factor = new_matrix(&space, rows, rows);
    d.whitened = new_matrix(&space, rows, users);
    d.weighted = new_matrix(&space, rows, users);
    d.terms = new_matrix(&space, users, users);
    d.along = new_reals(&space, users);
    d.product = new_reals(&space, users);
    for (Group group; !space.failed && claim(task, &group);) {
        for (Index station = 0, lane = group.lane[0]; station < stations; station++) {
            Index place = lane * stations + station;
            Group own = {{place}};
            const int32_t *own_sums = a->sums + station * users * users;
            const double *power_price = a->power_price + place * rows;
            load_matrix(&d.vectors[CHANNEL], a->matrix, own);
            load_matrix(&d.vectors[DIRECTION], a->directions, own);
            load_matrix(&d.vectors[LAST_STEP], a->last_step, own);
            find_residual(&d, own_sums, a->heard + lane * sums, power_price);
            precondition(&d, a, a->leakage_price + place * users, power_price, a->carried + station * users);
            add_terms(&d, own_sums, a->search_sums + lane * sums);
            store_products(&d, power_price, a->products + place * PRODUCTS * users);
            store_matrix(a->search, &d.vectors[SEARCH], own);
        }
    }
    return release(&space);
}

KERNEL(DESCEND) = {"descend", run_descend, {
    REQUIRED(DescentArguments, matrix, "lsru"),
    REQUIRED(DescentArguments, leakage_price, "lsu"),
    REQUIRED(DescentArguments, power_price, "lsr"),
    REQUIRED(DescentArguments, carried, "su"),
    REQUIRED(DescentArguments, sums, "csuu"),
    REQUIRED(DescentArguments, heard, "lp"),
    REQUIRED(DescentArguments, directions, "lsru"),
    REQUIRED(DescentArguments, last_step, "lsru"),
    REQUIRED(DescentArguments, least_ridge, ""),
    REQUIRED(DescentArguments, least_shrink, ""),
    REQUIRED(DescentArguments, search_sums, "lp"),
    REQUIRED(DescentArguments, search, "lsru"),
    REQUIRED(DescentArguments, products, "ls9u"),
}};

typedef struct {
    const Complex *current, *last_step, *search;
    const double *weights;
    const int32_t *layer;
    double *products;
} LeakedArguments;

static Outcome run_leaked_products(Task *task) {
    const LeakedArguments *a = task->arguments;
    Index count = size_of(task, 'n'), layers = size_of(task, 'k');
    if (!places_exist(a->layer, count, layers)) return BAD_SIZES;
    for (Group group; claim(task, &group);) {
        double *products = a->products + group.lane[0] * layers * 6;
        memset(products, 0, layers * 6 * sizeof(double));
        for (Index n = 0, at = group.lane[0] * count; n < count; n++, at++) {
            Complex x[] = {a->current[at], a->last_step[at], a->search[at]};
            double *out = products + 6 * a->layer[n], weight = a->weights[at];
#pragma GCC unroll 3
            for (int i = 0; i < 3; i++) {
#pragma GCC unroll 3
                for (int j = i; j < 3; j++) *out++ += weight * (x[i].re * x[j].re + x[i].im * x[j].im);
            }
        }
    }
    return DONE;
}

KERNEL(LEAKED_PRODUCTS) = {"leaked_products", run_leaked_products, {
    REQUIRED(LeakedArguments, current, "ln"),
    REQUIRED(LeakedArguments, last_step, "ln"),
    REQUIRED(LeakedArguments, search, "ln"),
    REQUIRED(LeakedArguments, weights, "ln"),
    REQUIRED(LeakedArguments, layer, "n"),
    REQUIRED(LeakedArguments, products, "lk6"),
}};

typedef struct {
    const Complex *search;
    const double *mix;
    const int32_t *layer;
    Complex *current, *last_step;
} MixArguments;

static Outcome run_take_step(Task *task) {
    const MixArguments *a = task->arguments;
    Index count = size_of(task, 'n'), layers = size_of(task, 'k');
    if (!places_exist(a->layer, count, layers)) return BAD_SIZES;
    for (Group group; claim(task, &group);) {
        for (Index n = 0, at = group.lane[0] * count; n < count; n++, at++) {
            const double *mix = a->mix + 3 * (group.lane[0] * layers + a->layer[n]);
            Complex now = a->current[at], last = a->last_step[at], search = a->search[at];
            Complex step = {mix[1] * last.re + mix[2] * search.re, mix[1] * last.im + mix[2] * search.im};
            a->last_step[at] = step;
            a->current[at] = (Complex){mix[0] * now.re + step.re, mix[0] * now.im + step.im};
        }
    }
    return DONE;
}

KERNEL(TAKE_STEP) = {"take_step", run_take_step, {
    REQUIRED(MixArguments, search, "ln"),
    REQUIRED(MixArguments, mix, "lk3"),
    REQUIRED(MixArguments, layer, "n"),
    REQUIRED(MixArguments, current, "ln"),
    REQUIRED(MixArguments, last_step, "ln"),
}};
