/* A history of frames in 16 bits for each part. The reference is `PackedRing` in bs_agent/tracking/rings.py.
 *
 * The users go in blocks of 8, and zeros pad the last. `words` is (subcarriers, blocks, slots, antennas, 8), and
 * `units` is (subcarriers, blocks, slots, 8). A word w stands for unit·((w << 16) + j·w), in wrapping integers.
 * A block's history lies in one piece, and a pass fetches the next piece while it works on one. The passes keep to
 * a block's 8 words at a time on any wider register. */
#include "interleaved.h"
#include "lanes.h"

#define SPAN (WIDTH < 4 ? 4 : 8)
typedef float Floats __attribute__((vector_size(4 * SPAN), aligned(4), may_alias));
typedef int32_t Words __attribute__((vector_size(4 * SPAN), aligned(4), may_alias));
typedef uint32_t UnsignedWords __attribute__((vector_size(4 * SPAN), aligned(4), may_alias));
typedef struct { Floats re, im; } Parts; /* of neighbouring users */

enum { BLOCK = 8, LARGEST_PART = 32766 };
static const float SMALLEST_COLUMN = 1e-25f;

INLINE Floats floats_of(float value) { return value - (Floats){0}; }

INLINE Words greater(Words a, Words b) {
    for (int i = 0; i < SPAN; i++) a[i] = a[i] > b[i] ? a[i] : b[i];
    return a;
}

/* Separate the parts of complex numbers. Moving whole blocks of 16 bytes first leaves shuffles within each block. */
INLINE Parts parts_of(Floats low, Floats high) {
    Floats first = SHUFFLED(Words, low, high, i < 4 ? i : i + 4);
    Floats second = SHUFFLED(Words, low, high, i < 4 ? i + 4 : i + 8);
#define EVEN_PLACE (i / 4 * 4 + i % 2 * 2 + i % 4 / 2 * SPAN)
    return (Parts){SHUFFLED(Words, first, second, EVEN_PLACE), SHUFFLED(Words, first, second, EVEN_PLACE + 1)};
#undef EVEN_PLACE
}

/* The nearest integers, for magnitudes under 2²². Adding 1.5·2²³ leaves them in the low bits. */
INLINE Words rounded(Floats values) { return (Words)(values + 0x1.8p23f) - (Words)floats_of(0x1.8p23f); }

INLINE Parts parts_of_words(const int32_t *at) {
    Words words = *(const Words *)at;
    KEEP_IN_REGISTER(words);
    Words shifted = (Words)((UnsignedWords)words << 16);
    return (Parts){__builtin_convertvector(shifted, Floats), __builtin_convertvector(words, Floats)};
}

INLINE Parts load_parts(const SingleComplex *at, Index available) {
    if (available >= SPAN) return parts_of(((const Floats *)at)[0], ((const Floats *)at)[1]);
    Floats halves[2] = {{0}, {0}};
    memcpy(halves, at, available * sizeof *at);
    return parts_of(halves[0], halves[1]);
}

INLINE void store_parts(SingleComplex *at, Parts parts, Index available) {
    Floats low = SHUFFLED(Words, parts.re, parts.im, i / 2 + i % 2 * SPAN);
    Floats high = SHUFFLED(Words, parts.re, parts.im, (i + SPAN) / 2 + i % 2 * SPAN);
    if (available >= SPAN) ((Floats *)at)[0] = low, ((Floats *)at)[1] = high;
    else memcpy(at, (Floats[]){low, high}, available * sizeof *at);
}

INLINE Parts product_of(Parts a, Parts b) { return (Parts){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }

static bool ring_fits(const Task *task, Index newest) {
    return newest >= 0 && newest < size_of(task, 's') && size_of(task, 'b') == (size_of(task, 'u') + BLOCK - 1) / BLOCK;
}

/* Where a user's unit in slot 0 is, and its word for the first antenna there. */
INLINE Index first_unit(const Task *task, Index lane, Index user) {
    return (lane * size_of(task, 'b') + user / BLOCK) * size_of(task, 's') * BLOCK + user % BLOCK;
}

INLINE Index first_word(const Task *task, Index lane, Index user) {
    return (first_unit(task, lane, user) - user % BLOCK) * size_of(task, 'r') + user % BLOCK;
}

typedef struct {
    StridedComplex frame;
    double scale;
    Index newest;
    int32_t *words;
    float *units;
    Complex *pair;
} PackArguments;

enum { GATHERED_LANES = 8 };

/* Some subcarriers of the frame, scaled, as (subcarriers, antennas, padded users), two users at a time. A caller's
 * frame usually has the subcarriers side by side, so those go in the inner loop. */
static void gather(SingleComplex *out, const Task *task, Index first, Index count) {
    typedef double Loose __attribute__((aligned(1), may_alias));
    typedef double Two __attribute__((vector_size(32)));
    typedef float TwoSingle __attribute__((vector_size(16), may_alias));
    const PackArguments *a = task->arguments;
    Index rows = size_of(task, 'r'), users = size_of(task, 'u'), places = size_of(task, 'b') * BLOCK;
    Index step = a->frame.strides[0], next_row = a->frame.strides[1], next_user = a->frame.strides[2];
    for (Index u = 0; u < users; u += 2) {
        bool is_last = u + 1 == users;
        Two scale = {a->scale, a->scale, is_last ? 0 : a->scale, is_last ? 0 : a->scale};
        for (Index row = 0, to_other = is_last ? 0 : next_user; row < rows; row++) {
            const char *from = a->frame.data + first * step + row * next_row + u * next_user;
            for (int n = GATHERED_LANES + 3; n < 2 * GATHERED_LANES; n += 4) {
                fetch_soon(from, n * step);
                fetch_soon(from, n * step + to_other);
            }
            for (Index n = 0; n < count; n++) {
                const Loose *one = (const Loose *)(from + n * step);
                const Loose *other = (const Loose *)(from + n * step + to_other);
                Two entries = (Two){one[0], one[1], other[0], other[1]} * scale;
                *(TwoSingle *)&out[(n * rows + row) * places + u] = __builtin_convertvector(entries, TwoSingle);
            }
        }
    }
}

/* Pack one subcarrier's users from `first` on, and find their products with themselves and with the frame before. */
INLINE void pack_columns(const Task *task, const SingleComplex *entries, Index lane, Index first) {
    const PackArguments *a = task->arguments;
    Index slots = size_of(task, 's'), rows = size_of(task, 'r'), users = size_of(task, 'u');
    Index places = size_of(task, 'b') * BLOCK, before = (a->newest ? a->newest : slots) - 1;
    float *units = a->units + first_unit(task, lane, first);
    Words low = {0}, high = {0}; /* magnitudes have the order of their bits */
    for (Index row = 0; row < rows; row++) {
        const Words *halves = (const Words *)(entries + row * places + first);
        low = greater(halves[0] & INT32_MAX, low);
        high = greater(halves[1] & INT32_MAX, high);
    }
    Parts of_parts = parts_of((Floats)low, (Floats)high);
    Floats largest = (Floats)greater((Words)of_parts.re, (Words)of_parts.im);
    Words is_present = largest > SMALLEST_COLUMN;
    Floats gain = (Floats)((Words)((float)LARGEST_PART / largest) & is_present);
    Floats unit = (Floats)((Words)(largest * (0x1p-16f / LARGEST_PART)) & is_present);
    *(Floats *)(units + a->newest * BLOCK) = unit;
    Floats power = {0};
    Parts overlap = {{0}, {0}};
    int32_t *words = a->words + first_word(task, lane, first) + a->newest * rows * BLOCK;
    const int32_t *older_words = words + (before - a->newest) * rows * BLOCK;
    fetch_soon(units + a->newest * BLOCK, slots * places * sizeof *units);
    fetch_soon(units + before * BLOCK, slots * places * sizeof *units);
    for (Index row = 0, at = 0; row < rows; row++, at += BLOCK) {
        fetch_soon(words + at, slots * rows * places * sizeof *words);
        fetch_soon(older_words + at, slots * rows * places * sizeof *words);
        Parts entry = load_parts(entries + row * places + first, SPAN);
        Words lower = rounded(entry.re * gain);
        Words upper = rounded(entry.im * gain - __builtin_convertvector(lower, Floats) * 0x1p-16f);
        *(UnsignedWords *)(words + at) = ((UnsignedWords)upper << 16) + (UnsignedWords)lower;
        Parts kept = parts_of_words(words + at), older = parts_of_words(older_words + at);
        power = power + kept.re * kept.re + kept.im * kept.im;
        overlap.re = overlap.re + older.re * kept.re + older.im * kept.im;
        overlap.im = overlap.im + older.re * kept.im - older.im * kept.re;
    }
    Complex *pair = a->pair + lane * 2 * users + first;
    for (Index i = 0; i < SPAN && first + i < users; i++) {
        double own = unit[i], both = own * units[before * BLOCK + i];
        pair[i] = (Complex){own * own * power[i], 0};
        pair[users + i] = (Complex){both * overlap.re[i], both * overlap.im[i]};
    }
}

/* Put the frame times `scale` in the slot `newest`, and set `pair` to its products with lags 0 and 1. */
static Outcome run_pack_frame(Task *task) {
    const PackArguments *a = task->arguments;
    Index lanes = size_of(task, 'm'), rows = size_of(task, 'r'), users = size_of(task, 'u');
    Index places = size_of(task, 'b') * BLOCK;
    if (!ring_fits(task, a->newest)) return BAD_SIZES;
    Workspace space = {0};
    SingleComplex *gathered = reserve(&space, GATHERED_LANES * rows, places, sizeof *gathered);
    for (Index first = 0; !space.failed && first < lanes; first += GATHERED_LANES) {
        Index count = lanes - first < GATHERED_LANES ? lanes - first : GATHERED_LANES;
        gather(gathered, task, first, count);
        for (Index n = 0; n < count; n++) {
            for (Index u = 0; u < users; u += SPAN) pack_columns(task, gathered + n * rows * places, first + n, u);
        }
    }
    return release(&space);
}

KERNEL(PACK_FRAME) = {"pack_frame", run_pack_frame, {
    REQUIRED(PackArguments, frame, "mru"),
    REQUIRED(PackArguments, scale, ""),
    REQUIRED(PackArguments, newest, ""),
    REQUIRED(PackArguments, words, "mbsr8"),
    REQUIRED(PackArguments, units, "mbs8"),
    REQUIRED(PackArguments, pair, "m2u"),
}};

typedef struct {
    const int32_t *words;
    const float *units;
    Index newest, stride;
    Complex *products;
} PackedProductArguments;

/* WIDTH words as doubles, without their units. */
INLINE void widen_words(pack *re_parts, pack *im_parts, const int32_t *at) {
    typedef uint32_t Some __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));
    typedef int32_t Signed __attribute__((vector_size(4 * WIDTH)));
    Signed words = (Signed)*(const Some *)at, shifted = (Signed)(*(const Some *)at << 16);
#if WIDTH == 4 && !defined __clang__ /* which GCC would convert in two halves */
    *re_parts = __builtin_ia32_cvtdq2pd256(shifted), *im_parts = __builtin_ia32_cvtdq2pd256(words);
#else
    *re_parts = __builtin_convertvector(shifted, pack), *im_parts = __builtin_convertvector(words, pack);
#endif
}

/* As `lagged_products`. The sums are in double precision, so that the fit's Gram matrix stays positive. */
static Outcome run_packed_products(Task *task) {
    const PackedProductArguments *a = task->arguments;
    Index slots = size_of(task, 's'), rows = size_of(task, 'r'), users = size_of(task, 'u');
    Index sampled = size_of(task, 'k');
    if (!ring_fits(task, a->newest) || a->stride < 1) return BAD_SIZES;
    if (sampled != (size_of(task, 'm') - 1) / a->stride + 1) return BAD_SIZES;
    Workspace space = {0};
    pack *latest = reserve(&space, rows, 2, sizeof(pack));
    for (Index n = 0; !space.failed && n < sampled; n++) {
        Index lane = n * a->stride, to_next = n + 1 < sampled ? first_word(task, a->stride, 0) * sizeof *a->words : 0;
        for (Index first = 0; first < users; first += WIDTH) {
            const int32_t *words = a->words + first_word(task, lane, first);
            const float *units = a->units + first_unit(task, lane, first);
            pack own_unit = widen(units + a->newest * BLOCK, WIDTH);
            for (Index row = 0; row < rows; row++) {
                widen_words(&latest[2 * row], &latest[2 * row + 1], words + (a->newest * rows + row) * BLOCK);
            }
            for (Index slot = 0; slot < slots; slot++) {
                pack sums[4] = {{0}}, older_re, older_im;
                for (Index row = 0; row < rows; row++, words += BLOCK) {
                    fetch_soon(words, to_next);
                    widen_words(&older_re, &older_im, words);
                    sums[0] += older_re * latest[2 * row], sums[1] += older_im * latest[2 * row + 1];
                    sums[2] += older_re * latest[2 * row + 1], sums[3] += older_im * latest[2 * row];
                }
                fetch_soon(units + slot * BLOCK, to_next / rows);
                pack both = own_unit * widen(units + slot * BLOCK, WIDTH);
                pack sum_re = both * (sums[0] + sums[1]), sum_im = both * (sums[2] - sums[3]);
                Index lag = a->newest - slot + (slot > a->newest) * slots;
                Complex *out = a->products + (n * slots + lag) * users + first;
                for (Index i = 0; i < WIDTH && first + i < users; i++) out[i] = (Complex){sum_re[i], sum_im[i]};
            }
        }
    }
    return release(&space);
}

KERNEL(PACKED_PRODUCTS) = {"packed_products", run_packed_products, {
    REQUIRED(PackedProductArguments, words, "mbsr8"),
    REQUIRED(PackedProductArguments, units, "mbs8"),
    REQUIRED(PackedProductArguments, newest, ""),
    REQUIRED(PackedProductArguments, stride, ""),
    REQUIRED(PackedProductArguments, products, "ksu"),
}};

typedef struct {
    const int32_t *words;
    const float *units;
    Index newest;
    const Complex *coefficients;
    const SingleComplex *corrections;
    const bool *aligned;
    const SingleComplex *begun;
    SingleComplex *forecasts;
} PackedExtrapolateArguments;

enum { BEGUN_FORECASTS = 4 };

/* A complex weight as Re, Im − Re and Im + Re, with which a product takes three multiplications and not four. */
typedef struct { Floats re, difference, sum; } Weight;

/* The slots that a forecast reads, and the weight of each for some users of one subcarrier. */
typedef struct {
    Index order, *slots, *offsets; /* by lag; the offsets are in a block's words */
    Parts *coefficients;           /* [span of users][lag], with zeros for BEGUN_FORECASTS more lags */
    Words *is_aligned;             /* [span of users] */
    Weight *weights;               /* [lag][forecast] */
    Parts *jump_of_begun;
} PackedFilter;

static PackedFilter new_packed_filter(Workspace *space, const Task *task) {
    const PackedExtrapolateArguments *a = task->arguments;
    Index slots = size_of(task, 's'), users = size_of(task, 'u'), order = size_of(task, 'o');
    Index spans = (users + SPAN - 1) / SPAN, lags = order + BEGUN_FORECASTS;
    PackedFilter f = {
        order, reserve(space, 1, order + 1, sizeof(Index)), reserve(space, 1, order, sizeof(Index)),
        reserve(space, spans, lags, sizeof(Parts)), reserve(space, 1, spans, sizeof(Words)),
        reserve(space, order, BEGUN_FORECASTS, sizeof(Weight)), reserve(space, 1, 1, sizeof(Parts)),
    };
    if (space->failed) return f;
    for (Index lag = 0; lag <= order; lag++) f.slots[lag] = (a->newest - lag + slots) % slots;
    for (Index lag = 0; lag < order; lag++) f.offsets[lag] = f.slots[lag] * size_of(task, 'r') * BLOCK;
    for (Index u = 0; u < users; u++) {
        f.is_aligned[u / SPAN][u % SPAN] = a->aligned && a->aligned[u] ? -1 : 0;
        for (Index lag = 0; lag < order; lag++) {
            f.coefficients[u / SPAN * lags + lag].re[u % SPAN] = a->coefficients[u * order + lag].re;
            f.coefficients[u / SPAN * lags + lag].im[u % SPAN] = a->coefficients[u * order + lag].im;
        }
    }
    return f;
}

/* The corrections of the users who are aligned, and 1 for the others. */
INLINE Parts load_corrections(const SingleComplex *at, Words is_aligned, Index available) {
    Parts all_of_them = load_parts(at, available);
    Words ones = (Words)floats_of(1) & ~is_aligned;
    return (Parts){(Floats)(((Words)all_of_them.re & is_aligned) | ones), (Floats)((Words)all_of_them.im & is_aligned)};
}

/* weights[lag][n] = coefficients[lag + n]·unit[lag]·w[lag]/w[lag 0] */
INLINE void find_weights(const PackedFilter *f, const Task *task, Index lane, Index first, Index available, int count) {
    const PackedExtrapolateArguments *a = task->arguments;
    Index users = size_of(task, 'u'), order = f->order;
    const float *units = a->units + first_unit(task, lane, first);
    const Parts *coefficients = f->coefficients + first / SPAN * (order + BEGUN_FORECASTS);
    const SingleComplex *corrections = a->corrections;
    if (corrections) corrections += lane * size_of(task, 's') * users + first;
    Words is_aligned = f->is_aligned[first / SPAN];
    Parts inverse = {{0}, {0}};
    if (corrections) {
        Parts newest = load_corrections(corrections + a->newest * users, is_aligned, available);
        Floats power = newest.re * newest.re + newest.im * newest.im;
        inverse = (Parts){newest.re / power, -newest.im / power};
    }
    for (Index lag = 0; lag < order + !!a->begun; lag++) {
        Parts jump = {floats_of(1), {0}};
        if (corrections) {
            jump = product_of(load_corrections(corrections + f->slots[lag] * users, is_aligned, available), inverse);
        }
        if (lag == order) {
            *f->jump_of_begun = jump;
        } else {
            Floats unit = *(const Floats *)(units + f->slots[lag] * BLOCK);
            jump = (Parts){jump.re * unit, jump.im * unit};
            for (int n = 0; n < count; n++) {
                Parts by = product_of(coefficients[lag + n], jump);
                f->weights[lag * count + n] = (Weight){by.re, by.im - by.re, by.im + by.re};
            }
        }
    }
}

/* Fetch what the next block of users needs for its weights, and with `words` also the frames of a short filter. */
INLINE void fetch_next_block(const PackedFilter *f, const Task *task, Index lane, Index first, bool words) {
    const PackedExtrapolateArguments *a = task->arguments;
    Index users = size_of(task, 'u'), units = first_unit(task, lane, first + 2 * BLOCK), rows = size_of(task, 'r');
    Index corrections = (lane + 1) * size_of(task, 's') * users + first + BLOCK - 1;
    for (Index lag = 0; lag <= f->order; lag++) {
        fetch_soon(a->units, (units + f->slots[lag] * BLOCK) * sizeof *a->units);
        if (a->corrections) fetch_soon(a->corrections, (corrections + f->slots[lag] * users) * sizeof *a->corrections);
        for (Index row = 0; words && lag < f->order && row < rows; row += 2) {
            Index at = first_word(task, lane, first + 2 * BLOCK) + f->offsets[lag] + row * BLOCK;
            fetch_soon(a->words, at * sizeof *a->words);
        }
    }
}

/* Where a block's tile lies. `coming` is the address from which the next block is fetched, as fast as this one is read.
 * Fetching it in its own order, and not in that of the sums, lets the hardware run ahead as well. */
typedef struct {
    const int32_t *words;
    const SingleComplex *begun;
    SingleComplex *out;
    Index users, available, forecast_size;
    uintptr_t coming;
    Index fetched_share; /* 1, or 0 for a filter that reads too little of a block to fetch it whole */
} Tile;

/* Filter `height` antennas for `count` forecasts, and move the tile on. */
INLINE void filter_rows(Tile *t, const PackedFilter *f, int height, int count) {
    Floats shared[TILE], of_re[TILE], of_im[TILE];
    for (int n = 0; n < TILE; n++) shared[n] = of_re[n] = of_im[n] = floats_of(0);
    for (int row = 0; count == 1 && t->begun && row < height; row++) {
        fetch_soon(t->begun + row * t->users, 2048);
        Parts begun = product_of(load_parts(t->begun + row * t->users, t->available), *f->jump_of_begun);
        of_re[row] = begun.im, of_im[row] = -begun.re;
    }
    uintptr_t coming = t->coming;
    for (Index lag = 0, order = f->order, step = t->fetched_share * height * sizeof(Words); lag < order; lag++) {
        for (int line = 0; line < height * SPAN * 4; line += CACHE_LINE) fetch_soon((const void *)coming, line);
        coming += step;
        for (int row = 0; row < height; row++) {
            Parts entry = parts_of_words(t->words + f->offsets[lag] + row * BLOCK);
            for (int n = 0; n < count; n++) {
                const Weight *by = &f->weights[lag * count + n];
                shared[n * height + row] += by->re * (entry.re + entry.im);
                of_re[n * height + row] += by->difference * entry.re;
                of_im[n * height + row] += by->sum * entry.im;
            }
        }
    }
    for (int n = 0; n < count * height; n++) {
        Parts sum = {shared[n] - of_im[n], shared[n] + of_re[n]};
        store_parts(t->out + n / height * t->forecast_size + n % height * t->users, sum, t->available);
    }
    t->out += height * t->users;
    if (t->begun) t->begun += height * t->users;
    t->words += height * BLOCK;
    t->coming = coming;
}

INLINE void filter_lane(const PackedFilter *f, const Task *task, Index lane, int count) {
    const PackedExtrapolateArguments *a = task->arguments;
    Index rows = size_of(task, 'r'), users = size_of(task, 'u');
    Tile t = {.users = users, .forecast_size = size_of(task, 'l') * rows * users};
    t.fetched_share = 2 * f->order >= size_of(task, 's');
    t.coming = (uintptr_t)a->words + first_word(task, lane, BLOCK) * sizeof *a->words;
    for (Index first = 0; first < users; first += SPAN) {
        t.words = a->words + first_word(task, lane, first);
        t.begun = a->begun ? a->begun + lane * rows * users + first : NULL;
        t.out = a->forecasts + lane * rows * users + first;
        t.available = users - first;
        if (first % BLOCK == 0) fetch_next_block(f, task, lane, first, !t.fetched_share);
        find_weights(f, task, lane, first, t.available, count);
        Index row = 0;
        for (; count == 1 && row + TILE <= rows; row += TILE) filter_rows(&t, f, TILE, 1);
        for (; row < rows; row++) filter_rows(&t, f, 1, count);
    }
}

/* forecasts[n] = Σ_j coefficients[u, j + n]·h[lag j]·w[lag j]/w[lag 0], where w is 1 for users who are not `aligned`.
 * So forecasts[0] is whole, and the others lack the frames that are yet to come. One that was `begun` so is added in,
 * with the jump of the lag that follows the coefficients. It may be the array of the result. */
static Outcome run_packed_extrapolate(Task *task) {
    enum { CLAIMED_LANES = 16 };
    const PackedExtrapolateArguments *a = task->arguments;
    Index lanes = size_of(task, 'l'), count = size_of(task, 'n');
    if (!ring_fits(task, a->newest) || size_of(task, 'o') + !!a->begun > size_of(task, 's')) return BAD_SIZES;
    if (!a->corrections != !a->aligned || (count != 1 && (count != BEGUN_FORECASTS || a->begun))) return BAD_SIZES;
    Workspace space = {0};
    PackedFilter f = new_packed_filter(&space, task);
    for (Index start; !space.failed && (start = atomic_fetch_add(&task->next_lane, CLAIMED_LANES)) < lanes;) {
        for (Index lane = start; lane < start + CLAIMED_LANES && lane < lanes; lane++) {
            if (count == 1) filter_lane(&f, task, lane, 1);
            else filter_lane(&f, task, lane, BEGUN_FORECASTS);
        }
    }
    return release(&space);
}

KERNEL(PACKED_EXTRAPOLATE) = {"packed_extrapolate", run_packed_extrapolate, {
    REQUIRED(PackedExtrapolateArguments, words, "lbsr8"),
    REQUIRED(PackedExtrapolateArguments, units, "lbs8"),
    REQUIRED(PackedExtrapolateArguments, newest, ""),
    REQUIRED(PackedExtrapolateArguments, coefficients, "uo"),
    OPTIONAL(PackedExtrapolateArguments, corrections, "lsu"),
    OPTIONAL(PackedExtrapolateArguments, aligned, "u"),
    OPTIONAL(PackedExtrapolateArguments, begun, "lru"),
    REQUIRED(PackedExtrapolateArguments, forecasts, "nlru"),
}};
