/* The core's peak arithmetic, against which the benchmarks hold the other kernels. */
#include "vector.h"

typedef struct {
    Index repeats;
    double *counts;
} PeakArguments;

/* Run chains of multiply-adds that touch no memory. Write the number of operations, and a sum that needs them all. */
static Outcome run_multiply_adds(Task *task) {
    enum { CHAINS = 12 };
    const PeakArguments *a = task->arguments;
    pack chains[CHAINS], total = {0};
    for (int n = 0; n < CHAINS; n++) chains[n] = pack_of(n + 2);
    for (Index repeat = 0; repeat < a->repeats; repeat++) {
        for (int n = 0; n < CHAINS; n++) chains[n] = chains[n] * 0.999 + 0.001;
    }
    for (int n = 0; n < CHAINS; n++) total += chains[n];
    a->counts[0] = 2.0 * CHAINS * WIDTH * a->repeats;
    a->counts[1] = 0;
    for (int n = 0; n < WIDTH; n++) a->counts[1] += total[n];
    return DONE;
}

static const Kernel MULTIPLY_ADDS = {"multiply_adds", run_multiply_adds, {
    REQUIRED(PeakArguments, repeats, ""),
    REQUIRED(PeakArguments, counts, "2"),
}};
