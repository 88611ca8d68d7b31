/* Complex matrices, with each row's real parts followed by its imaginary parts.
 *
 * Products and triangular solves are all one operation, a combination of rows. Nothing sums along a row, so no step
 * mixes the elements of a register, and a lane's result does not depend on the lanes beside it.
 */
#pragma once

#include <string.h>

#include "workspace.h"

typedef struct {
    real *data;
    Index rows, columns;
    Index packs; /* in the real part of a row */
    Index pitch; /* reals from one row to the next */
} Matrix;

static Matrix new_matrix(Workspace *space, Index rows, Index columns) {
    /* The spare cache line keeps the entries of a column out of each other's cache sets. */
    Index packs = packs_for(columns), pitch = 2 * packs * REALS_PER_PACK + CACHE_LINE / sizeof(real);
    return (Matrix){reserve(space, rows, pitch, sizeof(real)), rows, columns, packs, pitch};
}

INLINE real *re(const Matrix *m, Index row) { return m->data + row * m->pitch; }
INLINE real *im(const Matrix *m, Index row) { return re(m, row) + m->packs * REALS_PER_PACK; }
INLINE pack *row_packs(const Matrix *m, Index row) { return (pack *)re(m, row); }

static void clear(Matrix *m) { memset(m->data, 0, m->rows * m->pitch * sizeof(real)); }
static void copy(Matrix *out, const Matrix *m) { memcpy(out->data, m->data, m->rows * m->pitch * sizeof(real)); }

static void adjoint(Matrix *out, const Matrix *m) {
    for (Index row = 0; row < m->rows; row++) {
        for (Index column = 0; column < m->columns; column++) {
            re(out, column)[row] = re(m, row)[column];
            im(out, column)[row] = -im(m, row)[column];
        }
    }
}

/* out[row] = factor · m[row], in the packs `first` to `end`; `out` may be `m`. */
INLINE void scale_packs(Matrix *out, const Matrix *m, Index row, Index first, Index end, real factor) {
    pack *to = row_packs(out, row), *from = row_packs(m, row), by = spread(factor);
    for (Index p = first, packs = m->packs; p < end; p++) {
        to[p] = by * from[p];
        to[packs + p] = by * from[packs + p];
    }
}

INLINE void scale_row(Matrix *out, const Matrix *m, Index row, real factor) {
    scale_packs(out, m, row, 0, m->packs, factor);
}

static void scale_columns(Matrix *m, const real *factors) {
    const pack *by = (const pack *)factors;
    for (Index row = 0, rows = m->rows, packs = m->packs; row < rows; row++) {
        pack *entries = row_packs(m, row);
        for (Index p = 0; p < packs; p++) {
            entries[p] *= by[p];
            entries[packs + p] *= by[p];
        }
    }
}

/* out_k = Re(a_kᴴ b_k) for each column k. */
static void column_products(real *out, const Matrix *a, const Matrix *b) {
    for (Index p = 0, packs = a->packs; p < packs; p++) {
        pack of_re = {0}, of_im = {0};
        for (Index row = 0; row < a->rows; row++) {
            of_re += row_packs(a, row)[p] * row_packs(b, row)[p];
            of_im += row_packs(a, row)[packs + p] * row_packs(b, row)[packs + p];
        }
        ((pack *)out)[p] = of_re + of_im;
    }
}

/* a_kᴴ b_k for each column k. */
static void complex_column_products(real *out_re, real *out_im, const Matrix *a, const Matrix *b) {
    for (Index p = 0, packs = a->packs; p < packs; p++) {
        pack re_re = {0}, im_im = {0}, re_im = {0}, im_re = {0};
        for (Index row = 0; row < a->rows; row++) {
            const pack *x = row_packs(a, row) + p, *y = row_packs(b, row) + p;
            re_re += x[0] * y[0];
            im_im += x[packs] * y[packs];
            re_im += x[0] * y[packs];
            im_re += x[packs] * y[0];
        }
        ((pack *)out_re)[p] = re_re + im_im;
        ((pack *)out_im)[p] = re_im - im_re;
    }
}

static real squared_norm(const Matrix *m, real *scratch) {
    column_products(scratch, m, m);
    real sum = constant(0);
    for (Index k = 0; k < m->columns; k++) sum += scratch[k];
    return sum;
}

/* Σ_k f_k · b_k, over `count` complex factors f_k and as many rows b_k. Steps are in reals, and may be negative. */
typedef struct {
    const real *factor_re, *factor_im, *rows;
    Index factor_step, row_step, count;
    Index next_factors; /* the step to the factors for the next row of the result */
} Combination;

/* Whether the factors are conjugated, and whether the sum is subtracted from the result, added to it, or replaces it. */
enum { PLAIN = 0, CONJUGATE = 1, SUBTRACT = 2, ADD = 4 };

/* A tile of four complex packs keeps eight sums in registers: what two multiply-add units with a latency of four need. */
enum { TILE = 4 };

INLINE void combine_tile(Matrix *out, Index row, Index first, int height, int width, Combination terms, int mode) {
    Index packs = out->packs;
    pack sum_re[TILE], sum_im[TILE], *entries[TILE];
    for (int t = 0; t < height * width; t++) {
        entries[t] = row_packs(out, row + t / width) + first + t % width;
        sum_re[t] = mode & (SUBTRACT | ADD) ? entries[t][0] : pack_of(0);
        sum_im[t] = mode & (SUBTRACT | ADD) ? entries[t][packs] : pack_of(0);
    }
    scalar sign = mode & SUBTRACT ? -1 : 1, sign_im = mode & CONJUGATE ? -sign : sign;
    for (Index k = 0; k < terms.count; k++) {
        const pack *b = (const pack *)(terms.rows + k * terms.row_step) + first;
        pack f_re[TILE], f_im[TILE];
        for (int i = 0; i < height; i++) {
            f_re[i] = in_register(spread(terms.factor_re[k * terms.factor_step + i * terms.next_factors]));
            f_im[i] = in_register(spread(terms.factor_im[k * terms.factor_step + i * terms.next_factors]));
        }
        for (int p = 0; p < width; p++) {
            pack b_re = in_register(b[p]);
            for (int i = 0; i < height; i++) {
                sum_re[i * width + p] += sign * f_re[i] * b_re;
                sum_im[i * width + p] += sign_im * f_im[i] * b_re;
            }
        }
        for (int p = 0; p < width; p++) {
            pack b_im = in_register(b[packs + p]);
            for (int i = 0; i < height; i++) {
                sum_re[i * width + p] -= sign_im * f_im[i] * b_im;
                sum_im[i * width + p] += sign * f_re[i] * b_im;
            }
        }
    }
    for (int t = 0; t < height * width; t++) {
        entries[t][0] = sum_re[t];
        entries[t][packs] = sum_im[t];
    }
}

/* Set the packs `first` to `end` of a row to the combination, or subtract it from them. */
INLINE void combine(Matrix *out, Index row, Index first, Index end, Combination terms, int mode) {
    for (; first + TILE <= end; first += TILE) combine_tile(out, row, first, 1, TILE, terms, mode);
    if (end - first == 3) combine_tile(out, row, first, 1, 3, terms, mode);
    if (end - first == 2) combine_tile(out, row, first, 1, 2, terms, mode);
    if (end - first == 1) combine_tile(out, row, first, 1, 1, terms, mode);
}

/* The first `count` rows of `b`, with the factors in a column of `a`. */
INLINE Combination by_column(const Matrix *a, Index column, const Matrix *b, Index count) {
    return (Combination){re(a, 0) + column, im(a, 0) + column, b->data, a->pitch, b->pitch, count, 1};
}

typedef enum { WHOLE, UPPER_TRIANGLE } Part;

/* A product's rows do not depend on each other, so they are made two at a time, which halves the loads. */
INLINE void combine_all(Matrix *out, Combination terms, Part part, int mode) {
    Index row = 0;
    for (; row + 2 <= out->rows; row += 2) {
        Index first = part == WHOLE ? 0 : row / REALS_PER_PACK;
        for (; first + 2 <= out->packs; first += 2) combine_tile(out, row, first, 2, 2, terms, mode);
        if (first < out->packs) combine_tile(out, row, first, 2, 1, terms, mode);
        terms.factor_re += 2 * terms.next_factors;
        terms.factor_im += 2 * terms.next_factors;
    }
    if (row < out->rows) combine(out, row, part == WHOLE ? 0 : row / REALS_PER_PACK, out->packs, terms, mode);
}

/* The rows of B go in portions that stay in the second-level cache while every row of the result uses them. */
INLINE void product(Matrix *out, Combination terms, Part part, int mode) {
    enum { CACHED_BYTES = 1 << 17, LEAST_ROWS = 16 };
    Index remaining = terms.count, portion = LEAST_ROWS + CACHED_BYTES / (terms.row_step * sizeof(real));
    terms.count = remaining < portion ? remaining : portion;
    combine_all(out, terms, part, mode);
    while ((remaining -= portion) > 0) {
        terms.factor_re += portion * terms.factor_step;
        terms.factor_im += portion * terms.factor_step;
        terms.rows += portion * terms.row_step;
        terms.count = remaining < portion ? remaining : portion;
        combine_all(out, terms, part, mode | ADD);
    }
}

/* out = A·B */
static void multiply(Matrix *out, const Matrix *a, const Matrix *b) {
    product(out, (Combination){re(a, 0), im(a, 0), b->data, 1, b->pitch, b->rows, a->pitch}, WHOLE, PLAIN);
}

/* out = Aᴴ·B, or at least the given part of it. */
static void multiply_adjoint(Matrix *out, const Matrix *a, const Matrix *b, Part part) {
    product(out, by_column(a, 0, b, b->rows), part, CONJUGATE);
}

/* Cholesky's A = RᴴR, from the upper triangle and in place. The diagonal is left as 1/R_ii, which is NaN or infinite
 * if A is not positive definite. */
static void factorize(Matrix *m) {
    for (Index row = 0; row < m->rows; row++) {
        combine(m, row, row / REALS_PER_PACK, m->packs, by_column(m, row, m, row), CONJUGATE | SUBTRACT);
        real reciprocal = 1 / square_root(re(m, row)[row]);
        scale_packs(m, m, row, row / REALS_PER_PACK, m->packs, reciprocal);
        re(m, row)[row] = reciprocal;
    }
}

/* B ← R⁻ᴴ·B */
static void substitute_forward(const Matrix *factor, Matrix *b) {
    for (Index row = 0; row < b->rows; row++) {
        combine(b, row, 0, b->packs, by_column(factor, row, b, row), CONJUGATE | SUBTRACT);
        scale_row(b, b, row, re(factor, row)[row]);
    }
}

/* B ← R⁻¹·B. Each sum starts from the last row, so that it need not wait for the row just finished. */
static void substitute_backward(const Matrix *factor, Matrix *b) {
    Index last = b->rows - 1;
    for (Index row = last; row >= 0; row--) {
        Combination terms = {re(factor, row) + last, im(factor, row) + last, re(b, last), -1, -b->pitch, last - row, 0};
        combine(b, row, 0, b->packs, terms, SUBTRACT);
        scale_row(b, b, row, re(factor, row)[row]);
    }
}

/* X = (RᴴR)⁻¹. Solving for each column of X, and not mirroring a triangle, keeps the nulls deep. */
static void invert(Matrix *out, const Matrix *factor) {
    clear(out);
    for (Index row = 0; row < out->rows; row++) { /* R⁻ᴴ is lower triangular, so a sum starts at its tile's column */
        for (Index first = 0, end = packs_for(row); first < end; first += TILE) {
            Index top = first * REALS_PER_PACK;
            Combination terms = {
                re(factor, top) + row, im(factor, top) + row, re(out, top), factor->pitch, out->pitch, row - top, 0,
            };
            combine(out, row, first, first + TILE < end ? first + TILE : end, terms, CONJUGATE | SUBTRACT);
        }
        re(out, row)[row] = constant(1);
        scale_packs(out, out, row, 0, packs_for(row + 1), re(factor, row)[row]);
    }
    substitute_backward(factor, out);
}
