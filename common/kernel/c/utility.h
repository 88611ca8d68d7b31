/* Proportional fairness of one user. The reference is maths/utility.py. */
#pragma once

#include "vector.h"

static const double TINY_SINR = 1e-60;

/* log2(SE) */
static double fairness(double sinr) { return log2(log1p(larger(sinr, TINY_SINR)) / log(2)); }

/* d ln(SE) / d ln(SINR) */
static double elasticity(double sinr) {
    sinr = larger(sinr, TINY_SINR);
    return sinr / ((1 + sinr) * log1p(sinr));
}
