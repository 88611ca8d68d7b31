/* One user's term of a utility whose slope is SE^−α / ln 2. The caller gives α, which is `exponent` in
 * objectives/utility.py, the reference. */
#pragma once

#include "vector.h"

static const double TINY_SINR = 1e-60;

static double utility(double sinr, double exponent) {
    double se = log1p(larger(sinr, TINY_SINR)) / log(2);
    return exponent == 1 ? log2(se) : pow(se, 1 - exponent) / ((1 - exponent) * log(2));
}

/* Its slope in ln(SINR), times ln 2. */
static double elasticity(double sinr, double exponent) {
    sinr = larger(sinr, TINY_SINR);
    double rate = log1p(sinr), logarithmic = sinr / ((1 + sinr) * rate);
    return exponent == 1 ? logarithmic : logarithmic * pow(rate / log(2), 1 - exponent);
}
