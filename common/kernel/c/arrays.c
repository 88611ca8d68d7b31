/* Single passes over a batch, for which NumPy needs several. The references are in maths/batch.py and
 * maths/precision.py. */
#include "interleaved.h"
#include "lanes.h"

typedef struct {
    const Complex *matrix;
    double factor;
    double *power;
} ColumnPowerArguments;

static Outcome run_column_power(Task *task) {
    const ColumnPowerArguments *a = task->arguments;
    Index rows = size_of(task, 'r'), columns = size_of(task, 'u');
    for (Group group; claim(task, &group);) {
        const Complex *restrict entries = a->matrix + group.lane[0] * rows * columns;
        double *restrict power = a->power + group.lane[0] * columns;
        for (Index k = 0; k < columns; k++) power[k] = 0;
        for (Index row = 0; row < rows; row++, entries += columns) {
            for (Index k = 0; k < columns; k++) power[k] += entries[k].re * entries[k].re + entries[k].im * entries[k].im;
        }
        for (Index k = 0; k < columns; k++) power[k] *= a->factor;
    }
    return DONE;
}

KERNEL(COLUMN_POWER) = {"column_power", run_column_power, {
    REQUIRED(ColumnPowerArguments, matrix, "lru"),
    REQUIRED(ColumnPowerArguments, factor, ""),
    REQUIRED(ColumnPowerArguments, power, "lu"),
}};

typedef struct {
    const Complex *amplitudes;
    double *power;
} OffDiagonalArguments;

INLINE double power_of_entries(const Complex *entries, Index first, Index end) {
    double of_re = 0, of_im = 0;
    for (Index k = first; k < end; k++) {
        of_re += entries[k].re * entries[k].re;
        of_im += entries[k].im * entries[k].im;
    }
    return of_re + of_im;
}

static Outcome run_off_diagonal_power(Task *task) {
    const OffDiagonalArguments *a = task->arguments;
    Index users = size_of(task, 'u');
    for (Group group; claim(task, &group);) {
        for (Index u = 0, row = group.lane[0] * users; u < users; u++, row++) {
            const Complex *entries = a->amplitudes + row * users;
            a->power[row] = power_of_entries(entries, 0, u) + power_of_entries(entries, u + 1, users);
        }
    }
    return DONE;
}

KERNEL(OFF_DIAGONAL_POWER) = {"off_diagonal_power", run_off_diagonal_power, {
    REQUIRED(OffDiagonalArguments, amplitudes, "luu"),
    REQUIRED(OffDiagonalArguments, power, "lu"),
}};

typedef struct {
    const Complex *matrix, *beams;
    double factor;
    Complex *amplitudes;
} AdjointProductArguments;

/* Two users by two packs of layers, straight from NumPy's layout. Each row also asks for a cache line `ahead`. */
INLINE void adjoint_tile(
    Complex *out, const Complex *matrix, const Complex *beams, Index rows, Index users, Index layers, double factor,
    uintptr_t ahead
) {
    pack by_re[4] = {0}, by_im[4] = {0}, signs;
    for (Index row = 0; row < rows; row++, matrix += users, beams += layers, ahead += CACHE_LINE) {
        __builtin_prefetch((const void *)ahead, 0, 2);
        pack entries[] = {in_register(((const loose_pack *)beams)[0]), in_register(((const loose_pack *)beams)[1])};
        for (int t = 0; t < 4; t++) {
            by_re[t] += matrix[t / 2].re * entries[t % 2];
            by_im[t] += matrix[t / 2].im * entries[t % 2];
        }
    }
    for (int i = 0; i < WIDTH; i++) signs[i] = i % 2 ? -1 : 1;
    for (int t = 0; t < 4; t++) {
        ((loose_pack *)(out + t / 2 * layers))[t % 2] = factor * (by_re[t] + signs * swap_parts(by_im[t]));
    }
}

/* Each array is used once, so copying it into a `Matrix` would take as long as the product. While one lane is
 * multiplied, the tiles fetch the next one's matrix and beams in turn. */
static Outcome run_adjoint_product(Task *task) {
    const AdjointProductArguments *a = task->arguments;
    Index rows = size_of(task, 'r'), users = size_of(task, 'u'), layers = size_of(task, 'k');
    Index tiled_users = users - users % 2, tiled_layers = layers - layers % WIDTH;
    for (Group group; claim(task, &group);) {
        const Complex *matrix = a->matrix + group.lane[0] * rows * users;
        const Complex *beams = a->beams + group.lane[0] * rows * layers;
        Complex *out = a->amplitudes + group.lane[0] * users * layers;
        uintptr_t next[] = {(uintptr_t)(matrix + rows * users), (uintptr_t)(beams + rows * layers)};
        for (Index u = 0; u < tiled_users; u += 2) {
            for (Index k = 0; k < tiled_layers; k += WIDTH) {
                uintptr_t ahead = next[k / WIDTH % 2] + u * sizeof(Complex) / CACHE_LINE * rows * CACHE_LINE;
                adjoint_tile(out + u * layers + k, matrix + u, beams + k, rows, users, layers, a->factor, ahead);
            }
        }
        for (Index u = 0; u < users; u++) {
            for (Index k = u < tiled_users ? tiled_layers : 0; k < layers; k++) {
                Complex sum = {0, 0};
                for (Index row = 0; row < rows; row++) {
                    Complex g = matrix[row * users + u], v = beams[row * layers + k];
                    sum = (Complex){sum.re + (g.re * v.re + g.im * v.im), sum.im + (g.re * v.im - g.im * v.re)};
                }
                out[u * layers + k] = (Complex){a->factor * sum.re, a->factor * sum.im};
            }
        }
    }
    return DONE;
}

KERNEL(ADJOINT_PRODUCT) = {"adjoint_product", run_adjoint_product, {
    REQUIRED(AdjointProductArguments, matrix, "lru"),
    REQUIRED(AdjointProductArguments, beams, "lrk"),
    REQUIRED(AdjointProductArguments, factor, ""),
    REQUIRED(AdjointProductArguments, amplitudes, "luk"),
}};

typedef struct {
    const Complex *matrix;
    double factor;
    Complex *transposed;
} TransposeArguments;

/* A thread claims a band of rows and goes along it, so that each cache line is read once and written once. */
static Outcome run_transpose(Task *task) {
    enum { BAND = 16 };
    const TransposeArguments *a = task->arguments;
    Index rows = size_of(task, 'l'), columns = size_of(task, 'c');
    double factor = a->factor;
    for (Index first; (first = atomic_fetch_add(&task->next_lane, BAND)) < rows;) {
        Index height = rows - first < BAND ? rows - first : BAND;
        for (Index column = 0; column < columns; column++) {
            const Complex *restrict from = a->matrix + first * columns + column;
            Complex *restrict to = a->transposed + column * rows + first;
            for (Index n = 0; n < height; n++) {
                to[n] = (Complex){factor * from[n * columns].re, factor * from[n * columns].im};
            }
        }
    }
    return DONE;
}

KERNEL(TRANSPOSE) = {"transpose", run_transpose, {
    REQUIRED(TransposeArguments, matrix, "lc"),
    REQUIRED(TransposeArguments, factor, ""),
    REQUIRED(TransposeArguments, transposed, "cl"),
}};

typedef struct {
    const SingleComplex *matrix;
    double *power;
} SinglePowerArguments;

/* ‖matrix‖² of each lane, summed in double precision. */
static Outcome run_single_power(Task *task) {
    const SinglePowerArguments *a = task->arguments;
    Index count = 2 * size_of(task, 'r') * size_of(task, 'u');
    for (Index lane = 0; lane < size_of(task, 'm'); lane++) {
        const float *parts = (const float *)a->matrix + lane * count;
        pack sums[2 * TILE] = {{0}}, total = {0};
        Index at = 0;
        for (; at + 2 * TILE * WIDTH <= count; at += 2 * TILE * WIDTH) {
            for (int n = 0; n < 2 * TILE; n++) {
                pack some = widen(parts + at + n * WIDTH, WIDTH);
                sums[n] += some * some;
            }
        }
        for (; at < count; at += WIDTH) total += widen(parts + at, count - at) * widen(parts + at, count - at);
        for (int n = 0; n < 2 * TILE; n++) total += sums[n];
        a->power[lane] = 0;
        for (int i = 0; i < WIDTH; i++) a->power[lane] += total[i];
    }
    return DONE;
}

KERNEL(SINGLE_POWER) = {"single_power", run_single_power, {
    REQUIRED(SinglePowerArguments, matrix, "mru"),
    REQUIRED(SinglePowerArguments, power, "m"),
}};

typedef struct {
    const SingleComplex *matrix;
    const double *factors;
    Complex *scaled;
} ScaleSingleArguments;

/* Each lane times its factor, in double precision. */
static Outcome run_scale_single(Task *task) {
    const ScaleSingleArguments *a = task->arguments;
    Index count = 2 * size_of(task, 'r') * size_of(task, 'u');
    for (Index lane = 0; lane < size_of(task, 'm'); lane++) {
        const float *restrict from = (const float *)a->matrix + lane * count;
        double *restrict to = (double *)a->scaled + lane * count, factor = a->factors[lane];
        for (Index i = 0; i < count; i++) to[i] = factor * from[i];
    }
    return DONE;
}

KERNEL(SCALE_SINGLE) = {"scale_single", run_scale_single, {
    REQUIRED(ScaleSingleArguments, matrix, "mru"),
    REQUIRED(ScaleSingleArguments, factors, "m"),
    REQUIRED(ScaleSingleArguments, scaled, "mru"),
}};
