/* The two ways to fill a vector register, behind one type.
 *
 * A lane is a subcarrier, as everywhere in the project. The places in a register are its elements.
 *
 * With ACROSS_LANES, a `real` holds the same entry of WIDTH lanes. Without, it is a plain double, and a register holds
 * WIDTH neighbours in a row of one lane's matrix. Either way a row of reals is a run of `pack`s, so one source serves
 * both. The build sets WIDTH, the doubles in a register.
 */
#pragma once

#include <math.h>

#include "kernel.h"

#define INLINE static inline __attribute__((always_inline))

typedef double pack __attribute__((vector_size(WIDTH * sizeof(double)), may_alias));

INLINE pack pack_of(double value) { return value - (pack){0}; }

/* Keep the compiler from loading a value anew for each of its uses, which makes the loads the limit. */
INLINE pack in_register(pack value) {
#ifdef __x86_64__
    __asm__("" : "+x"(value));
#endif
    return value;
}

#if ACROSS_LANES

enum { GROUP_SIZE = WIDTH };
typedef pack real;
typedef int64_t mask __attribute__((vector_size(sizeof(pack))));
#define ELEMENT(value, n) (value)[n]

INLINE real constant(double value) { return pack_of(value); }
INLINE pack spread(real value) { return value; }
INLINE mask negation(mask condition) { return ~condition; }
INLINE real choose(mask condition, real yes, real no) {
    return (real)((condition & (mask)yes) | (~condition & (mask)no));
}

#else

enum { GROUP_SIZE = 1 };
typedef double real;
typedef int mask;
#define ELEMENT(value, n) (value)

INLINE real constant(double value) { return value; }
INLINE pack spread(real value) { return pack_of(value); }
INLINE mask negation(mask condition) { return !condition; }
INLINE real choose(mask condition, real yes, real no) { return condition ? yes : no; }

#endif

enum { REALS_PER_PACK = WIDTH / GROUP_SIZE };

INLINE mask everywhere(void) { return constant(0) == 0; }

/* Both return `a` if either is NaN. */
INLINE real larger(real a, real b) { return choose(b > a, b, a); }
INLINE real smaller(real a, real b) { return choose(b < a, b, a); }

INLINE real magnitude(real value) { return larger(value, -value); }

INLINE real square_root(real value) {
    for (int n = 0; n < GROUP_SIZE; n++) ELEMENT(value, n) = sqrt(ELEMENT(value, n));
    return value;
}

INLINE bool all(mask condition) {
    bool result = true;
    for (int n = 0; n < GROUP_SIZE; n++) result &= ELEMENT(condition, n) != 0;
    return result;
}

/* The packs that hold `count` reals. */
INLINE Index packs_for(Index count) { return (count + REALS_PER_PACK - 1) / REALS_PER_PACK; }
