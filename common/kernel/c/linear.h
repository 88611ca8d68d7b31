/* Real vectors and systems of one lane. */
#pragma once

#include "workspace.h"

/* y += a·x */
INLINE void add_scaled(double *restrict y, double a, const double *restrict x, Index count) {
    for (Index i = 0; i < count; i++) y[i] += a * x[i];
}

/* Solve a system of `size` equations by Gaussian elimination with partial pivoting. Each of `rows` holds an equation's
 * coefficients and then its right side, padded to whole packs; they are reordered and overwritten.
 * Return whether the solution is finite. */
static bool solve_system(double **rows, Index size, double *solution) {
    Index packs = packs_for(size + 1);
    for (Index column = 0; column < size; column++) {
        Index best = column;
        double largest = 0;
        for (Index row = column; row < size; row++) {
            double candidate = fabs(rows[row][column]);
            best = candidate > largest ? row : best;
            largest = larger(largest, candidate);
        }
        double *pivot_row = rows[best], reciprocal = 1 / pivot_row[column];
        rows[best] = rows[column];
        rows[column] = pivot_row;
        for (Index row = column + 1; row < size; row++) {
            pack *entries = (pack *)rows[row], factor = pack_of(rows[row][column] * reciprocal);
            for (Index p = column / WIDTH; p < packs; p++) entries[p] -= factor * ((pack *)pivot_row)[p];
        }
        pivot_row[column] = reciprocal;
    }
    bool finite = true;
    for (Index row = size - 1; row >= 0; row--) {
        double rest = rows[row][size];
        for (Index column = size - 1; column > row; column--) rest -= rows[row][column] * solution[column];
        solution[row] = rest * rows[row][row];
        finite &= isfinite(solution[row]) != 0;
    }
    return finite;
}

/* Rows of `columns` doubles, each padded to whole packs. */
static double **new_rows(Workspace *space, Index count, Index columns) {
    double **rows = reserve(space, count, 1, sizeof(double *));
    double *entries = reserve(space, count, packs_for(columns), sizeof(pack));
    for (Index row = 0; row < count && !space->failed; row++) rows[row] = entries + row * packs_for(columns) * WIDTH;
    return rows;
}
