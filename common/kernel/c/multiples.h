/* Whole multiples of steps that lie half an octave apart. The reference is maths/target_rounding.py. */
#pragma once

#include <string.h>

#include "vector.h"

enum { MOST_STEP_LEVEL = 224 };
static const double MOST_MULTIPLE = 0x1p36 - 1, ROOT_OF_TWO = 92682 / 65536.0;

/* For exponents from −1022 to 1023. */
INLINE double power_of_two(int64_t exponent) {
    uint64_t bits = (uint64_t)(exponent + 1023) << 52;
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

INLINE double step_at(int64_t level) { return (level & 1 ? ROOT_OF_TWO : 1) * power_of_two(level >> 1); }

/* What is no number goes to a limit too, so every result can be cast to an integer. */
INLINE double limited(double value, double most) { return value < most ? (value > -most ? value : -most) : most; }

INLINE int64_t level_of(double step) { return (int64_t)rint(limited(2 * log2(step), MOST_STEP_LEVEL)); }

INLINE double nearest(double value) { return rint(limited(value, MOST_MULTIPLE)) + 0.0; }
