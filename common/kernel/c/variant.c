/* All the kernels, for one instruction set and one layout. The build compiles this file once for each pair, and sets
 * the macros of vector.h and the list's name, VARIANT. Single precision is a layout across lanes. */
#include "beams.c"
#include "priced.c"
#include "offsets.c"
#if !ACROSS_LANES
#include "arrays.c"
#include "block1.c"
#include "block2.c"
#include "codes.c"
#include "fit.c"
#include "joint.c"
#include "jumps.c"
#include "packed.c"
#include "peak.c"
#include "prediction.c"
#include "price_round.c"
#include "rounding.c"
#endif

const Kernel *const VARIANT[] = {
    &STEER, &ZERO_FORCING, &ACHIEVED, &PRICED_BEAMS, &POWER_DEMAND, &OFFSET_BEAMS, &OFFSET_RESPONSE, &MISSED,
#if !ACROSS_LANES
    &BLOCK1, &BLOCK2, &JOINT_FIXED_POINT, &FEASIBLE, &LAGGED_PRODUCTS, &EXTRAPOLATE, &MULTIPLY_ADDS,
    &ADVANCE_GRAM, &LEARN, &CHOOSE_FORECAST, &SOLVE_FIT, &DETECT_JUMPS, &ALIGN,
    &PACK_FRAME, &PACKED_PRODUCTS, &PACKED_EXTRAPOLATE, &SINGLE_POWER, &SCALE_SINGLE,
    &COLUMN_POWER, &OFF_DIAGONAL_POWER, &ADJOINT_PRODUCT, &TRANSPOSE,
    &NETWORK_TOTALS, &PROPORTIONAL_FAIRNESS, &TOWARD_GRADIENT, &FIRST_GUESS,
    &ROUND_FACTOR, &ROUND_OFFSETS, &ENCODE_LOGARITHMS, &DECODE_LOGARITHMS, &ENCODE_MULTIPLES, &DECODE_MULTIPLES,
#endif
    NULL,
};
