/* The two passes over a channel's history that a linear predictor needs. The reference is bs_agent/tracking/rings.py.
 *
 * The history is a ring of frames in single precision, (slots, subcarriers, antennas, users). Reading it is the cost, so it
 * is used as it lies: a pack holds the real and imaginary parts of neighbouring users. All sums are in double. */
#include "interleaved.h"
#include "lanes.h"

/* The frame `lag` before the newest, in a ring of frames of `size` floats. */
INLINE const float *frame_at(const SingleComplex *history, Index slots, Index size, Index newest, Index lag) {
    return (const float *)history + (newest - lag + slots) % slots * size;
}

typedef struct {
    const SingleComplex *history;
    Index newest, stride;
    Complex *products;
} ProductArguments;

/* Store Σ_antennas conj(older)·latest for `block` packs of one subcarrier's users. `latest` has been widened, and each
 * of its packs is followed by the same with its parts swapped. */
INLINE void store_products(
    Complex *out, const float *older, const pack *latest, Index antennas, Index floats, Index first, int block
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
        Index at = (first + p) * WIDTH;
        pack like = like_sum[p] + swap_parts(like_sum[p]), unlike = swap_parts(unlike_sum[p]) - unlike_sum[p], sum;
        for (int i = 0; i < WIDTH; i++) sum[i] = i % 2 ? unlike[i] : like[i];
        store_pack((double *)out + at, sum, block == TILE ? WIDTH : floats - at);
    }
}

/* products[k, j, u] = Σ_antennas conj(h[lag j])·h[lag 0] on subcarrier k·stride.
 * This is too little work to share among threads, so the axis of the subcarriers is `m` and not `l`. */
static Outcome run_lagged_products(Task *task) {
    const ProductArguments *a = task->arguments;
    Index slots = size_of(task, 's'), subcarriers = size_of(task, 'm'), antennas = size_of(task, 'r');
    Index users = size_of(task, 'u'), floats = 2 * users, packs = packs_for(floats), size = subcarriers * antennas * floats;
    Index lags = size_of(task, 'j'), sampled = size_of(task, 'k');
    if (a->newest < 0 || a->newest >= slots || a->stride < 1 || lags > slots) return BAD_SIZES;
    if (sampled != (subcarriers - 1) / a->stride + 1) return BAD_SIZES;
    Workspace space = {0};
    pack *latest = reserve(&space, antennas, 2 * packs, sizeof(pack));
    if (space.failed) return release(&space);
    for (Index n = 0; n < sampled; n++) {
        Index offset = n * a->stride * antennas * floats;
        const float *newest = frame_at(a->history, slots, size, a->newest, 0) + offset;
        for (Index row = 0; row < antennas; row++) {
            for (Index p = 0; p < packs; p++) {
                pack entries = widen(newest + row * floats + p * WIDTH, floats - p * WIDTH);
                latest[2 * (row * packs + p)] = entries;
                latest[2 * (row * packs + p) + 1] = swap_parts(entries);
            }
        }
        for (Index lag = 0; lag < lags; lag++) {
            const float *older = frame_at(a->history, slots, size, a->newest, lag) + offset;
            Complex *out = a->products + (n * lags + lag) * users;
            Index p = 0;
            for (; p + TILE <= floats / WIDTH; p += TILE) store_products(out, older, latest, antennas, floats, p, TILE);
            for (; p < packs; p++) store_products(out, older, latest, antennas, floats, p, 1);
        }
    }
    return release(&space);
}

KERNEL(LAGGED_PRODUCTS) = {"lagged_products", run_lagged_products, {
    REQUIRED(ProductArguments, history, "smru"),
    REQUIRED(ProductArguments, newest, ""),
    REQUIRED(ProductArguments, stride, ""),
    REQUIRED(ProductArguments, products, "kju"),
}};

typedef struct {
    const SingleComplex *history;
    Index newest;
    const Complex *coefficients;
    const SingleComplex *corrections;
    const Complex *corrected_coefficients;
    Complex *predicted;
} ExtrapolateArguments;

typedef struct {
    Index order, floats;
    const float **frames; /* by lag */
    Factor *factors;      /* [lag][pack] */
} Filter;

/* Filter some packs of the antenna's row that begins at `offset`. */
INLINE void filter_block(double *out, const Filter *f, Index offset, Index first, int block) {
    Index packs = packs_for(f->floats), available = block == TILE ? WIDTH : f->floats - first * WIDTH;
    pack by_re[TILE] = {0}, by_im[TILE] = {0};
    for (Index lag = 0; lag < f->order; lag++) {
        for (int p = 0; p < block; p++) {
            const float *from = f->frames[lag] + offset + (first + p) * WIDTH;
            if (p * WIDTH % 16 == 0) fetch_soon(from, 4 * CACHE_LINE);
            pack entries = widen(from, available);
            by_re[p] += entries * f->factors[lag * packs + first + p].re;
            by_im[p] += entries * f->factors[lag * packs + first + p].im;
        }
    }
    for (int p = 0; p < block; p++) {
        store_pack(out + offset + (first + p) * WIDTH, by_re[p] + swap_parts(by_im[p]), available);
    }
}

/* Coefficients (users, order) as packs [lag][pack]. */
static void load_by_lag(pack *out, const Complex *coefficients, Index users, Index order) {
    for (Index lag = 0; lag < order; lag++) {
        Complex *row = (Complex *)(out + lag * packs_for(2 * users));
        for (Index u = 0; u < users; u++) row[u] = coefficients[u * order + lag];
    }
}

/* One subcarrier's factors, plain + corrected·w[lag]/w[lag 0]. `corrections` holds each lag's w for that subcarrier
 * from `offset` on. */
INLINE void correct_factors(
    Filter *f, const pack *plain, const pack *corrected, const float **corrections, Index offset
) {
    Index packs = packs_for(f->floats);
    for (Index p = 0; p < packs; p++) {
        Index at = offset + p * WIDTH, available = f->floats - p * WIDTH;
        pack newest = widen(corrections[0] + at, available), power = newest * newest + swap_parts(newest * newest);
        Factor inverse = as_factor(newest / (power + 1e-300)); /* padding has no power */
        inverse.im = -inverse.im;
        for (Index lag = 0; lag < f->order; lag++) {
            pack relative = times(widen(corrections[lag] + at, available), inverse);
            Index n = lag * packs + p;
            f->factors[n] = as_factor(plain[n] + times(relative, as_factor(corrected[n])));
        }
    }
}

/* predicted = Σ_j (coefficients[u, j] + corrected_coefficients[u, j]·w[lag j]/w[lag 0])·h[lag j], where the
 * `corrections` w are (subcarriers, slots, users). */
static Outcome run_extrapolate(Task *task) {
    const ExtrapolateArguments *a = task->arguments;
    Index slots = size_of(task, 's'), antennas = size_of(task, 'r'), users = size_of(task, 'u');
    Filter f = {.order = size_of(task, 'o'), .floats = 2 * users};
    if (a->newest < 0 || a->newest >= slots || f.order > slots) return BAD_SIZES;
    if (!a->corrections != !a->corrected_coefficients) return BAD_SIZES;
    Index packs = packs_for(f.floats), per_antenna = size_of(task, 'l') * f.floats;
    Workspace space = {0};
    f.frames = reserve(&space, 2, f.order, sizeof *f.frames);
    f.factors = reserve(&space, f.order, packs, sizeof(Factor));
    pack *plain = reserve(&space, 2 * f.order, packs, sizeof(pack));
    if (space.failed) return release(&space);
    const float **corrections = f.frames + f.order;
    pack *corrected = plain + f.order * packs;
    for (Index lag = 0; lag < f.order; lag++) {
        f.frames[lag] = frame_at(a->history, slots, antennas * per_antenna, a->newest, lag);
        if (a->corrections) corrections[lag] = frame_at(a->corrections, slots, f.floats, a->newest, lag);
    }
    load_by_lag(plain, a->coefficients, users, f.order);
    if (a->corrections) load_by_lag(corrected, a->corrected_coefficients, users, f.order);
    for (Index n = 0; n < f.order * packs; n++) f.factors[n] = as_factor(plain[n]);
    for (Group group; claim(task, &group);) {
        if (a->corrections) correct_factors(&f, plain, corrected, corrections, group.lane[0] * slots * f.floats);
        for (Index row = 0; row < antennas; row++) {
            Index offset = (group.lane[0] * antennas + row) * f.floats, p = 0;
            for (; p + TILE <= f.floats / WIDTH; p += TILE) filter_block((double *)a->predicted, &f, offset, p, TILE);
            for (; p < packs; p++) filter_block((double *)a->predicted, &f, offset, p, 1);
        }
    }
    return release(&space);
}

KERNEL(EXTRAPOLATE) = {"extrapolate", run_extrapolate, {
    REQUIRED(ExtrapolateArguments, history, "slru"),
    REQUIRED(ExtrapolateArguments, newest, ""),
    REQUIRED(ExtrapolateArguments, coefficients, "uo"),
    OPTIONAL(ExtrapolateArguments, corrections, "lsu"),
    OPTIONAL(ExtrapolateArguments, corrected_coefficients, "uo"),
    REQUIRED(ExtrapolateArguments, predicted, "lru"),
}};
