/* Moving a group of lanes between NumPy's arrays and the kernel's own layout. */
#pragma once

#include "matrix.h"

/* The last group of a batch repeats its last lane. Groups are the same whichever thread claims them. */
typedef struct { Index lane[GROUP_SIZE]; } Group;

static bool claim(Task *task, Group *group) {
    Index first = atomic_fetch_add(&task->next_lane, GROUP_SIZE), last = size_of(task, 'l') - 1;
    for (int n = 0; n < GROUP_SIZE; n++) group->lane[n] = first + n < last ? first + n : last;
    return first <= last;
}

/* `count` values of each lane, from an array with `per_lane` of them. */
static void load_reals(real *out, const double *array, Index per_lane, Index count, Group group) {
    for (Index i = 0; i < count; i++) {
        for (int n = 0; n < GROUP_SIZE; n++) ELEMENT(out[i], n) = array[group.lane[n] * per_lane + i];
    }
}

static void store_reals(double *array, Index per_lane, const real *values, Index count, Group group) {
    for (Index i = 0; i < count; i++) {
        for (int n = 0; n < GROUP_SIZE; n++) array[group.lane[n] * per_lane + i] = ELEMENT(values[i], n);
    }
}

static void store_flags(bool *array, mask flags, Group group) {
    for (int n = 0; n < GROUP_SIZE; n++) array[group.lane[n]] = ELEMENT(flags, n) != 0;
}

static void load_matrix(Matrix *out, const Complex *array, Group group) {
    Index rows = out->rows, columns = out->columns;
    for (Index row = 0; row < rows; row++) {
        real *restrict to_re = re(out, row), *restrict to_im = im(out, row);
        for (Index column = 0; column < columns; column++) {
            real entry_re = constant(0), entry_im = constant(0);
            for (int n = 0; n < GROUP_SIZE; n++) {
                const Complex *entry = &array[(group.lane[n] * rows + row) * columns + column];
                ELEMENT(entry_re, n) = entry->re;
                ELEMENT(entry_im, n) = entry->im;
            }
            to_re[column] = entry_re;
            to_im[column] = entry_im;
        }
    }
}

static void store_matrix(Complex *array, const Matrix *m, Group group) {
    Index rows = m->rows, columns = m->columns;
    for (int n = 0; n < GROUP_SIZE; n++) {
        for (Index row = 0; row < rows; row++) {
            Complex *restrict to = &array[(group.lane[n] * rows + row) * columns];
            const real *from_re = re(m, row), *from_im = im(m, row);
            for (Index column = 0; column < columns; column++) {
                to[column].re = ELEMENT(from_re[column], n);
                to[column].im = ELEMENT(from_im[column], n);
            }
        }
    }
}
