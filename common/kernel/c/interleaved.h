/* Packs of complex doubles as NumPy lays them out, each real part followed by its imaginary part. For one lane. */
#pragma once

#include "vector.h"

/* Up to WIDTH floats, as a pack that is padded with zeros. */
INLINE pack widen(const float *values, Index available) {
    if (available < WIDTH) {
        pack some = {0};
        for (int i = 0; i < WIDTH - 2; i++) some[i] = i < available ? values[i] : 0;
        return some;
    }
#if WIDTH == 8
    return (pack){values[0], values[1], values[2], values[3], values[4], values[5], values[6], values[7]};
#elif WIDTH == 4
    return (pack){values[0], values[1], values[2], values[3]};
#else
    return (pack){values[0], values[1]};
#endif
}

/* Each real part changes places with its imaginary part. */
INLINE pack swap_parts(pack values) { return SHUFFLED(whole_pack, values, values, i ^ 1); }

/* Store a pack, or as much of it as is left of a row. */
INLINE void store_pack(double *out, pack values, Index available) {
    if (available >= WIDTH) *(loose_pack *)out = values;
    else for (int i = 0; i < available; i++) out[i] = values[i];
}

/* A pack of complex factors a, as (Re a, Re a) and (Im a, −Im a). */
typedef struct { pack re, im; } Factor;

INLINE Factor as_factor(pack values) {
    pack negated = -values;
    return (Factor){
        SHUFFLED(whole_pack, values, values, i & ~1), SHUFFLED(whole_pack, values, negated, i % 2 ? WIDTH + i : i + 1),
    };
}

INLINE pack times(pack values, Factor factor) { return values * factor.re + swap_parts(values * factor.im); }
