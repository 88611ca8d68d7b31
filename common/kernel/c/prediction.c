/* The two passes over a channel's history that a linear predictor needs. The reference is bs_agent/tracking/history.py.
 *
 * The history is a ring of frames in single precision, (slots, lanes, antennas, users). Reading it is the cost, so it
 * is used as it lies: a pack holds the real and imaginary parts of neighbouring users. All sums are in double. */
#include "lanes.h"

/* Up to WIDTH floats, as a pack that is padded with zeros. */
INLINE pack widen(const float *values, Index available) {
#if WIDTH == 4
    if (available < WIDTH) return (pack){values[0], values[1], 0, 0};
    return (pack){values[0], values[1], values[2], values[3]};
#else
    (void)available;
    return (pack){values[0], values[1]};
#endif
}

/* Each real part changes places with its imaginary part. */
INLINE pack swap_parts(pack values) {
#if WIDTH == 4
    return (pack){values[1], values[0], values[3], values[2]};
#else
    return (pack){values[1], values[0]};
#endif
}

/* The frame `lag` before the newest, in a ring of frames of `size` floats. */
INLINE const float *frame_at(const SingleComplex *history, Index slots, Index size, Index newest, Index lag) {
    return (const float *)history + (newest - lag + slots) % slots * size;
}

typedef struct {
    const SingleComplex *history;
    Index newest, stride;
    Complex *products;
} ProductArguments;

/* Add one lane's Σ_antennas older·latest, part by part, to `like`, and the same with latest's parts swapped to `unlike`.
 * `latest` has been widened. */
INLINE void add_products(
    pack *like, pack *unlike, const float *older, const pack *latest, Index antennas, Index floats, Index first, int block
) {
    Index packs = packs_for(floats);
    pack like_sum[TILE] = {0}, unlike_sum[TILE] = {0};
    for (Index n = 0; n < antennas; n++) {
        for (int p = 0; p < block; p++) {
            Index at = (first + p) * WIDTH;
            pack entries = widen(older + n * floats + at, block == TILE ? WIDTH : floats - at);
            like_sum[p] += entries * latest[2 * (n * packs + first + p)];
            unlike_sum[p] += entries * latest[2 * (n * packs + first + p) + 1];
        }
    }
    for (int p = 0; p < block; p++) {
        like[first + p] += like_sum[p];
        unlike[first + p] += unlike_sum[p];
    }
}

/* products[u, j] = Σ conj(h[lag j])·h[lag 0], over every `stride`-th lane and all antennas.
 * The sum runs over the lanes, whose axis is therefore `m` and not `l`, and takes one thread. */
static Outcome run_lagged_products(Task *task) {
    const ProductArguments *a = task->arguments;
    Index slots = size_of(task, 's'), lanes = size_of(task, 'm'), antennas = size_of(task, 'r');
    Index users = size_of(task, 'u'), floats = 2 * users, packs = packs_for(floats), size = lanes * antennas * floats;
    if (a->newest < 0 || a->newest >= slots || a->stride < 1) return BAD_SIZES;
    Workspace space = {0};
    pack *latest = reserve(&space, antennas, 2 * packs, sizeof(pack));
    pack *sums = reserve(&space, slots, 2 * packs, sizeof(pack));
    if (space.failed) return release(&space);
    for (Index n = 0; n <= (lanes - 1) / a->stride; n++) {
        Index offset = n * a->stride * antennas * floats;
        const float *newest = frame_at(a->history, slots, size, a->newest, 0) + offset;
        for (Index row = 0; row < antennas; row++) {
            for (Index p = 0; p < packs; p++) {
                pack entries = widen(newest + row * floats + p * WIDTH, floats - p * WIDTH);
                latest[2 * (row * packs + p)] = entries;
                latest[2 * (row * packs + p) + 1] = swap_parts(entries);
            }
        }
        for (Index lag = 0; lag < slots; lag++) {
            const float *older = frame_at(a->history, slots, size, a->newest, lag) + offset;
            pack *like = sums + 2 * lag * packs, *unlike = like + packs;
            Index p = 0;
            for (; p + TILE <= floats / WIDTH; p += TILE) {
                add_products(like, unlike, older, latest, antennas, floats, p, TILE);
            }
            for (; p < packs; p++) add_products(like, unlike, older, latest, antennas, floats, p, 1);
        }
    }
    for (Index lag = 0; lag < slots; lag++) {
        const double *like = (double *)(sums + 2 * lag * packs), *unlike = like + packs * WIDTH;
        for (Index u = 0; u < users; u++) {
            a->products[u * slots + lag] = (Complex){like[2 * u] + like[2 * u + 1], unlike[2 * u] - unlike[2 * u + 1]};
        }
    }
    return release(&space);
}

static const Kernel LAGGED_PRODUCTS = {"lagged_products", run_lagged_products, {
    REQUIRED(ProductArguments, history, "smru"),
    REQUIRED(ProductArguments, newest, ""),
    REQUIRED(ProductArguments, stride, ""),
    REQUIRED(ProductArguments, products, "us"),
}};

typedef struct {
    const SingleComplex *history;
    Index newest;
    const Complex *coefficients;
    Complex *predicted;
} ExtrapolateArguments;

typedef struct {
    Index order, floats;
    const float **frames; /* by lag */
    pack *factors;        /* [lag][pack][2]: (Re a, Re a) for each user, and then (Im a, −Im a) */
} Filter;

/* Filter some packs of the antenna's row that begins at `offset`. */
INLINE void filter_block(double *out, const Filter *f, Index offset, Index first, int block) {
    Index packs = packs_for(f->floats), available = block == TILE ? WIDTH : f->floats - first * WIDTH;
    pack by_re[TILE] = {0}, by_im[TILE] = {0};
    for (Index lag = 0; lag < f->order; lag++) {
        for (int p = 0; p < block; p++) {
            pack entries = widen(f->frames[lag] + offset + (first + p) * WIDTH, available);
            by_re[p] += entries * f->factors[2 * (lag * packs + first + p)];
            by_im[p] += entries * f->factors[2 * (lag * packs + first + p) + 1];
        }
    }
    for (int p = 0; p < block; p++) {
        pack result = by_re[p] + swap_parts(by_im[p]);
        memcpy(out + offset + (first + p) * WIDTH, &result, available < WIDTH ? sizeof(Complex) : sizeof result);
    }
}

/* predicted = Σ_j coefficients[u, j]·h[lag j] */
static Outcome run_extrapolate(Task *task) {
    const ExtrapolateArguments *a = task->arguments;
    Index slots = size_of(task, 's'), antennas = size_of(task, 'r'), users = size_of(task, 'u');
    Filter f = {.order = size_of(task, 'o'), .floats = 2 * users};
    if (a->newest < 0 || a->newest >= slots || f.order > slots) return BAD_SIZES;
    Index packs = packs_for(f.floats), size = size_of(task, 'l') * antennas * f.floats;
    Workspace space = {0};
    f.frames = reserve(&space, 1, f.order, sizeof *f.frames);
    f.factors = reserve(&space, f.order, 2 * packs, sizeof(pack));
    if (space.failed) return release(&space);
    for (Index lag = 0; lag < f.order; lag++) {
        f.frames[lag] = frame_at(a->history, slots, size, a->newest, lag);
        for (Index i = 0; i < f.floats; i++) {
            Complex coefficient = a->coefficients[i / 2 * f.order + lag];
            pack *factors = f.factors + 2 * (lag * packs + i / WIDTH);
            factors[0][i % WIDTH] = coefficient.re;
            factors[1][i % WIDTH] = i % 2 == 0 ? coefficient.im : -coefficient.im;
        }
    }
    for (Group group; claim(task, &group);) {
        for (Index row = 0; row < antennas; row++) {
            Index offset = (group.lane[0] * antennas + row) * f.floats, p = 0;
            for (; p + TILE <= f.floats / WIDTH; p += TILE) filter_block((double *)a->predicted, &f, offset, p, TILE);
            for (; p < packs; p++) filter_block((double *)a->predicted, &f, offset, p, 1);
        }
    }
    return release(&space);
}

static const Kernel EXTRAPOLATE = {"extrapolate", run_extrapolate, {
    REQUIRED(ExtrapolateArguments, history, "slru"),
    REQUIRED(ExtrapolateArguments, newest, ""),
    REQUIRED(ExtrapolateArguments, coefficients, "uo"),
    REQUIRED(ExtrapolateArguments, predicted, "lru"),
}};
