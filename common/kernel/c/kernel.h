/* What a kernel is: a function over a batch of independent lanes, and a description of the arrays that it takes. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef ptrdiff_t Index;
typedef struct { double re, im; } Complex;
typedef struct { float re, im; } SingleComplex;

/* An array of three axes that a kernel reads as it lies in memory. The strides are in bytes. */
typedef struct { const char *data; Index strides[3]; } StridedComplex;

typedef enum { DONE, NO_MEMORY, BAD_SIZES } Outcome;

/* One call. Every thread runs the same kernel on it, and claims lanes until none is left. */
typedef struct {
    const void *arguments; /* the kernel's own record of pointers and numbers */
    Index sizes[26];       /* of the axes, by letter; `l` counts the lanes */
    atomic_ptrdiff_t next_lane;
} Task;

static inline Index size_of(const Task *task, char axis) { return task->sizes[axis - 'a']; }

typedef enum {
    NUMBER,
    INTEGER,
    FLAGS_IN,
    WORDS_IN,
    INTEGERS_IN,
    SINGLE_REALS_IN,
    REALS_IN,
    COMPLEX_IN,
    SINGLE_COMPLEX_IN,
    STRIDED_COMPLEX_IN,
    FLAGS_OUT, /* from here on, the kernel writes */
    WORDS_OUT,
    INTEGERS_OUT,
    SINGLE_REALS_OUT,
    REALS_OUT,
    COMPLEX_OUT,
    SINGLE_COMPLEX_OUT,
} Type;

typedef struct {
    const char *name;
    size_t offset; /* in the kernel's record */
    Type type;
    const char *shape; /* a letter for each axis, or a digit for a fixed length; equal letters must agree */
    bool optional;     /* None gives a null pointer */
} Argument;

/* An argument's type is read from its field, so that the check and the pointer cannot disagree. */
#define TYPE_OF(field)                                                                                        \
    _Generic((field), double: NUMBER, Index: INTEGER, const bool *: FLAGS_IN, const int32_t *: WORDS_IN,      \
             const int64_t *: INTEGERS_IN, const float *: SINGLE_REALS_IN, const double *: REALS_IN,          \
             const Complex *: COMPLEX_IN, const SingleComplex *: SINGLE_COMPLEX_IN,                           \
             StridedComplex: STRIDED_COMPLEX_IN, bool *: FLAGS_OUT, int32_t *: WORDS_OUT,                     \
             int64_t *: INTEGERS_OUT, float *: SINGLE_REALS_OUT, double *: REALS_OUT, Complex *: COMPLEX_OUT, \
             SingleComplex *: SINGLE_COMPLEX_OUT)
#define REQUIRED(Record, field, shape) {#field, offsetof(Record, field), TYPE_OF(((Record *)0)->field), shape, false}
#define OPTIONAL(Record, field, shape) {#field, offsetof(Record, field), TYPE_OF(((Record *)0)->field), shape, true}

enum { MAX_ARGUMENTS = 20 };

typedef struct {
    const char *name;
    Outcome (*run)(Task *task);
    Argument arguments[MAX_ARGUMENTS + 1]; /* up to the first with no name */
} Kernel;

/* The build compiles a kernel once or several times, and sets INSTRUCTIONS and LAYOUT to say which variant it makes.
 * vector.h explains the layouts. */
typedef enum { EVERY_SET, PORTABLE, AVX2, AVX512, SET_COUNT } InstructionSet;
typedef enum { ONE_LANE, LANES_IN_DOUBLE, LANES_IN_SINGLE, LAYOUT_COUNT } Layout;

void register_kernel(const Kernel *kernel, InstructionSet set, Layout layout);

/* `KERNEL(NAME) = {...};` defines a kernel, which becomes a function of the Python module as the library loads. That
 * runs on any CPU, whatever instructions the kernel has, so it must remain a bare call. */
#define KERNEL(NAME)                                                                                                 \
    static const Kernel NAME;                                                                                        \
    __attribute__((constructor)) static void register_##NAME(void) { register_kernel(&NAME, INSTRUCTIONS, LAYOUT); } \
    static const Kernel NAME

/* The threads that a task with this many bytes of arguments would keep busy. See threads.c. */
long useful_threads(const Task *task, size_t bytes);

/* Run a kernel on at most `threads` threads, and if asked on no more than there are free cores. */
Outcome run_task(const Kernel *kernel, Task *task, long threads, bool only_free_cores);
