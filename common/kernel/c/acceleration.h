/* Speeding up a fixed-point iteration x ← F(x) by Anderson mixing.
 * The reference is `AndersonMixing` of coordinator/solvers/joint_update.py. */
#pragma once

#include "linear.h"
#include "steering.h"

enum { DEPTH = 3 };

typedef struct {
    Index size, steps;
    double *mapped, *residual;     /* F(x) and F(x) − x of the last step */
    double **moves, **differences; /* their changes over the last DEPTH steps */
    double **system, *correction;
} Accelerator;

static Accelerator new_accelerator(Workspace *space, Index size) {
    return (Accelerator){
        .size = size,
        .mapped = new_reals(space, size),
        .residual = new_reals(space, size),
        .moves = new_rows(space, DEPTH, size),
        .differences = new_rows(space, DEPTH, size),
        .system = new_rows(space, DEPTH, DEPTH + 1),
        .correction = new_reals(space, size),
    };
}

static void forget_changes(Accelerator *a) {
    for (int n = 0; n < DEPTH; n++) {
        memset(a->moves[n], 0, a->size * sizeof(double));
        memset(a->differences[n], 0, a->size * sizeof(double));
    }
}

/* Take from F(x) the mix of past moves that best cancels the residual, but at most 1 from any entry. */
static void mix(Accelerator *a, double *point) {
    double trace = 0, shares[DEPTH], largest = 1;
    for (int m = 0; m < DEPTH; m++) {
        for (int n = 0; n < DEPTH; n++) a->system[m][n] = inner_product(a->differences[m], a->differences[n], a->size);
        a->system[m][DEPTH] = inner_product(a->differences[m], a->residual, a->size);
        trace += a->system[m][m];
    }
    for (int m = 0; m < DEPTH; m++) a->system[m][m] += 1e-8 * trace + 1e-100;
    memset(a->correction, 0, a->size * sizeof(double));
    if (solve_system(a->system, DEPTH, shares)) {
        for (int m = 0; m < DEPTH; m++) add_scaled(a->correction, shares[m], a->moves[m], a->size);
    }
    for (Index i = 0; i < a->size; i++) largest = larger(largest, fabs(a->correction[i]));
    for (Index i = 0; i < a->size; i++) point[i] = a->mapped[i] - a->correction[i] / largest;
}

/* Replace x with the next one, given F(x). Set `steps` to 0 to begin a new iteration. */
static void accelerate(Accelerator *a, double *point, const double *mapped) {
    a->steps++;
    double *move = a->moves[a->steps % DEPTH], *difference = a->differences[a->steps % DEPTH];
    double residual_before = inner_product(a->residual, a->residual, a->size);
    for (Index i = 0; i < a->size; i++) {
        move[i] = mapped[i] - a->mapped[i];
        difference[i] = (mapped[i] - point[i]) - a->residual[i];
        a->mapped[i] = mapped[i];
        a->residual[i] = mapped[i] - point[i];
    }
    if (a->steps <= 2) { /* the first step is far from the linear regime */
        forget_changes(a);
        memcpy(point, mapped, a->size * sizeof(double));
    } else {
        if (inner_product(a->residual, a->residual, a->size) > 4 * residual_before) forget_changes(a);
        mix(a, point);
    }
}
