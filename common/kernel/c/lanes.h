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

#if ACROSS_LANES

INLINE void exchange_blocks(pack square[WIDTH], int size) {
#pragma GCC unroll 16
    for (int n = 0; n < WIDTH; n++) {
        if (n & size || size >= WIDTH) continue;
        pack upper = square[n], lower = square[n + size];
        square[n] = SHUFFLED(whole_pack, upper, lower, i & size ? WIDTH + i - size : i);
        square[n + size] = SHUFFLED(whole_pack, upper, lower, i & size ? WIDTH + i : i + size);
    }
}

INLINE void transpose(pack square[WIDTH]) {
    exchange_blocks(square, 1);
    exchange_blocks(square, 2);
    exchange_blocks(square, 4);
    exchange_blocks(square, 8);
}

#endif

/* Across lanes, a row goes in squares of WIDTH scalars by WIDTH lanes, and what is left of it entry by entry. */
static void load_matrix(Matrix *out, const Entry *array, Group group) {
    Index rows = out->rows, columns = out->columns;
    for (Index row = 0; row < rows; row++) {
        real *restrict to_re = re(out, row), *restrict to_im = im(out, row);
        const Entry *from[GROUP_SIZE];
        for (int n = 0; n < GROUP_SIZE; n++) from[n] = array + (group.lane[n] * rows + row) * columns;
        Index column = 0;
#if ACROSS_LANES
        for (; column + WIDTH / 2 <= columns; column += WIDTH / 2) {
            pack square[WIDTH];
            for (int n = 0; n < WIDTH; n++) {
                square[n] = *(const loose_pack *)(from[n] + column);
                fetch_soon(from[n] + column, 4 * CACHE_LINE);
            }
            transpose(square);
            for (int i = 0; i < WIDTH / 2; i++) {
                to_re[column + i] = square[2 * i];
                to_im[column + i] = square[2 * i + 1];
            }
        }
#endif
        for (; column < columns; column++) {
            real entry_re = constant(0), entry_im = constant(0);
            for (int n = 0; n < GROUP_SIZE; n++) {
                ELEMENT(entry_re, n) = from[n][column].re;
                ELEMENT(entry_im, n) = from[n][column].im;
            }
            to_re[column] = entry_re;
            to_im[column] = entry_im;
        }
    }
}

static void store_matrix(Entry *array, const Matrix *m, Group group) {
    Index rows = m->rows, columns = m->columns;
    for (Index row = 0; row < rows; row++) {
        const real *from_re = re(m, row), *from_im = im(m, row);
        Entry *to[GROUP_SIZE];
        for (int n = 0; n < GROUP_SIZE; n++) to[n] = array + (group.lane[n] * rows + row) * columns;
        Index column = 0;
#if ACROSS_LANES
        for (; column + WIDTH / 2 <= columns; column += WIDTH / 2) {
            pack square[WIDTH];
            for (int i = 0; i < WIDTH / 2; i++) {
                square[2 * i] = from_re[column + i];
                square[2 * i + 1] = from_im[column + i];
            }
            transpose(square);
            for (int n = 0; n < WIDTH; n++) {
                *(loose_pack *)(to[n] + column) = square[n];
                fetch_soon(to[n] + column, 4 * CACHE_LINE);
            }
        }
#endif
        for (; column < columns; column++) {
            for (int n = 0; n < GROUP_SIZE; n++) {
                to[n][column] = (Entry){ELEMENT(from_re[column], n), ELEMENT(from_im[column], n)};
            }
        }
    }
}
