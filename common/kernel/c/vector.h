/* The two ways to fill a vector register, and the two precisions, behind one type.
 *
 * A lane is a subcarrier, as everywhere in the project. The places in a register are its elements.
 *
 * With ACROSS_LANES, a `real` holds the same entry of WIDTH lanes. Without, it is a plain scalar, and a register holds
 * WIDTH neighbours in a row of one lane's matrix. Either way a row of reals is a run of `pack`s, so one source serves
 * both. The build sets REGISTER_BYTES, ACROSS_LANES and SINGLE.
 *
 * With SINGLE, the arithmetic and the arrays of `Entry` are in single precision. Arrays of reals stay doubles.
 */
#pragma once

#include <math.h>

#include "kernel.h"

#define INLINE static inline __attribute__((always_inline))

#if SINGLE
typedef float scalar;
typedef int32_t whole_scalar;
typedef SingleComplex Entry;
#define WIDTH (REGISTER_BYTES / 4)
#define BY_PRECISION(in_double, in_single) ((scalar)(in_single))
#else
typedef double scalar;
typedef int64_t whole_scalar;
typedef Complex Entry;
#define WIDTH (REGISTER_BYTES / 8)
#define BY_PRECISION(in_double, in_single) (in_double)
#endif

typedef scalar pack __attribute__((vector_size(REGISTER_BYTES), may_alias));
typedef pack loose_pack __attribute__((aligned(sizeof(scalar)))); /* anywhere in an array */
typedef whole_scalar whole_pack __attribute__((vector_size(REGISTER_BYTES)));

INLINE pack pack_of(scalar value) { return value - (pack){0}; }

/* Keep the compiler from loading a value anew for each of its uses, which makes the loads the limit. */
#if defined __x86_64__ && (REGISTER_BYTES < 64 || defined __AVX512F__)
#define KEEP_IN_REGISTER(value) __asm__("" : "+v"(value))
#else
#define KEEP_IN_REGISTER(value) (void)(value)
#endif

INLINE pack in_register(pack value) {
    KEEP_IN_REGISTER(value);
    return value;
}

/* Ask for a cache line. An address beyond an array is harmless here, so it is formed as an integer. */
INLINE void fetch_soon(const void *from, Index bytes) { __builtin_prefetch((const void *)((uintptr_t)from + bytes)); }

/* A vector whose element `i` is element `place` of the vectors `a` and `b` laid end to end. `place` is an expression
 * in `i`, and `Places` is the type of integer vector that matches them. */
#ifdef __clang__
#define SHUFFLED(Places, a, b, place) ({                                           \
    enum { count_ = sizeof(Places) / sizeof((Places){0}[0]) };                     \
    __typeof__(a) a_ = (a), b_ = (b), result_;                                     \
    _Pragma("unroll") for (int i = 0; i < count_; i++) {                           \
        result_[i] = ((place) < count_ ? a_ : b_)[(place) % count_];               \
    }                                                                              \
    result_;                                                                       \
})
#else
#define SHUFFLED(Places, a, b, place) ({                                           \
    enum { count_ = sizeof(Places) / sizeof((Places){0}[0]) };                     \
    Places places_ = {0};                                                          \
    _Pragma("GCC unroll 16") for (int i = 0; i < count_; i++) places_[i] = (place); \
    __builtin_shuffle(a, b, places_);                                              \
})
#endif

#if ACROSS_LANES

enum { GROUP_SIZE = WIDTH };
typedef pack real;
typedef whole_pack mask;
#define ELEMENT(value, n) (value)[n]

INLINE real constant(double value) { return pack_of(value); }
INLINE pack spread(real value) { return value; }
INLINE mask negation(mask condition) { return ~condition; }
INLINE real choose(mask condition, real yes, real no) {
    return (real)((condition & (mask)yes) | (~condition & (mask)no));
}

#else

enum { GROUP_SIZE = 1 };
typedef scalar real;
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
    for (int n = 0; n < GROUP_SIZE; n++) {
        ELEMENT(value, n) = _Generic((scalar)0, float: sqrtf, double: sqrt)(ELEMENT(value, n));
    }
    return value;
}

INLINE bool all(mask condition) {
    bool result = true;
    for (int n = 0; n < GROUP_SIZE; n++) result &= ELEMENT(condition, n) != 0;
    return result;
}

/* The packs that hold `count` reals. */
INLINE Index packs_for(Index count) { return (count + REALS_PER_PACK - 1) / REALS_PER_PACK; }
