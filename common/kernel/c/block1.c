/* ADMM Block 1's totals, by an iteration on the elasticity. The reference is coordinator/solvers/block1.py. */
#include "utility.h"

typedef struct {
    const double *sums, *compliances, *least_interference, *weights, *start;
    double exponent, tolerance;
    Index steps;
    double *totals, *elasticities;
} Block1Arguments;

/* Write a user's S and β for its elasticity e, and then the e at their SINR. Return whether e has settled. */
static bool step_user(const Block1Arguments *a, Index users, Index lane, Index u) {
    Index user = lane * users + u, of_signal = 2 * lane * users + u, of_leakage = of_signal + users;
    double before = a->elasticities[user];
    double half_signal = 0.5 * a->sums[of_signal], half_interference = 0.5 * a->sums[of_leakage];
    double signal = half_signal + sqrt(half_signal * half_signal + 2 * before * a->compliances[of_signal]);
    double square = half_interference * half_interference - before * a->compliances[of_leakage];
    double root = square <= 0 ? 0 : half_interference + sqrt(square);
    double interference = larger(root, a->least_interference[user]);
    double after = a->weights[user] * elasticity(signal * signal / interference, a->exponent);
    a->totals[of_signal] = signal;
    a->totals[of_leakage] = interference;
    a->elasticities[user] = after;
    return fabs(after - before) <= a->tolerance * after;
}

/* All lanes stop together, so their axis is `m` and not `l`, and they take one thread. */
static Outcome run_block1(Task *task) {
    const Block1Arguments *a = task->arguments;
    Index lanes = size_of(task, 'm'), users = size_of(task, 'u');
    if (a->steps < 1) return BAD_SIZES;
    for (Index user = 0; user < lanes * users; user++) a->elasticities[user] = a->start[user];
    bool settled = false;
    for (Index step = 0; step < a->steps && !settled; step++) {
        settled = true;
        for (Index lane = 0; lane < lanes; lane++) {
            for (Index u = 0; u < users; u++) settled &= step_user(a, users, lane, u);
        }
    }
    return DONE;
}

KERNEL(BLOCK1) = {"block1", run_block1, {
    REQUIRED(Block1Arguments, sums, "m2u"),
    REQUIRED(Block1Arguments, compliances, "m2u"),
    REQUIRED(Block1Arguments, least_interference, "mu"),
    REQUIRED(Block1Arguments, weights, "mu"),
    REQUIRED(Block1Arguments, start, "mu"),
    REQUIRED(Block1Arguments, exponent, ""),
    REQUIRED(Block1Arguments, tolerance, ""),
    REQUIRED(Block1Arguments, steps, ""),
    REQUIRED(Block1Arguments, totals, "m2u"),
    REQUIRED(Block1Arguments, elasticities, "mu"),
}};
