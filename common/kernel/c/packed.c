/* A history of frames in 16 bits for each part. The reference is `PackedRing` in bs_agent/tracking/rings.py.
 *
 * The users go in blocks of 8, and zeros pad the last. `words` is (subcarriers, blocks, slots, antennas, 8), and `units`
 * is (subcarriers, blocks, slots, 8). A word w stands for unit·((w << 16) + j·w), in wrapping 32-bit integers.
 * A block's history lies in one piece, and a pass fetches the next piece while it works on one. Memory limits these
 * passes as much as arithmetic does, so they keep to 8 words at a time on any wider register. */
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
    Floats first = SHUFFLED(Words, low, high, i < 4 ? i : i + 4), second = SHUFFLED(Words, low, high, i < 4 ? i + 4 : i + 8);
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
    Floats halves[2] = {{0}, {0}};
    if (available >= SPAN) halves[0] = ((const Floats *)at)[0], halves[1] = ((const Floats *)at)[1];
    else memcpy(halves, at, available * sizeof *at);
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

/* Some subcarriers of the frame, scaled, as (subcarriers, antennas, padded users), two users at a time. A caller's frame
 * usually has the subcarriers side by side, so those go in the inner loop. */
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
                const Loose *one = (const Loose *)(from + n * step), *other = (const Loose *)(from + n * step + to_other);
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

static const Kernel PACK_FRAME = {"pack_frame", run_pack_frame, {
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
    Index slots = size_of(task, 's'), rows = size_of(task, 'r'), users = size_of(task, 'u'), sampled = size_of(task, 'k');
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
                Complex *out = a->products + (n * slots + a->newest - slot + (slot > a->newest) * slots) * users + first;
                for (Index i = 0; i < WIDTH && first + i < users; i++) out[i] = (Complex){sum_re[i], sum_im[i]};
            }
        }
    }
    return release(&space);
}

static const Kernel PACKED_PRODUCTS = {"packed_products", run_packed_products, {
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
    const Complex *corrected_coefficients;
    SingleComplex *predicted;
} PackedExtrapolateArguments;

/* The slots that a forecast reads, and the weight of each for some users of one subcarrier. */
typedef struct {
    Index order, *slots, *offsets; /* the offsets are in a block's words */
    Parts *plain, *corrected;      /* [span of users][lag] */
    Parts *weights;                /* [lag] */
} PackedFilter;

static void load_coefficients(Parts *out, const Complex *coefficients, Index users, Index order) {
    for (Index u = 0; u < users; u++) {
        for (Index lag = 0; lag < order; lag++) {
            out[u / SPAN * order + lag].re[u % SPAN] = coefficients[u * order + lag].re;
            out[u / SPAN * order + lag].im[u % SPAN] = coefficients[u * order + lag].im;
        }
    }
}

/* weights[lag] = unit[lag]·(plain + corrected·w[lag]/w[lag 0]) */
INLINE void find_weights(const PackedFilter *f, const Task *task, Index lane, Index first, Index available) {
    const PackedExtrapolateArguments *a = task->arguments;
    Index users = size_of(task, 'u'), slots = size_of(task, 's');
    const float *units = a->units + first_unit(task, lane, first);
    const Parts *plain = f->plain + first / SPAN * f->order, *corrected = f->corrected + first / SPAN * f->order;
    const SingleComplex *corrections = a->corrections ? a->corrections + lane * slots * users + first : NULL;
    Parts inverse = {{0}, {0}};
    if (corrections) {
        Parts newest = load_parts(corrections + a->newest * users, available);
        Floats power = newest.re * newest.re + newest.im * newest.im + 1e-37f; /* padding has no power */
        inverse = (Parts){newest.re / power, -newest.im / power};
    }
    for (Index lag = 0, order = f->order; lag < order; lag++) {
        Index slot = f->slots[lag];
        Parts weight = plain[lag];
        if (corrections) {
            Parts relative = product_of(load_parts(corrections + slot * users, available), inverse);
            weight.re = weight.re + relative.re * corrected[lag].re - relative.im * corrected[lag].im;
            weight.im = weight.im + relative.re * corrected[lag].im + relative.im * corrected[lag].re;
        }
        Floats unit = *(const Floats *)(units + slot * BLOCK);
        f->weights[lag] = (Parts){weight.re * unit, weight.im * unit};
    }
}

/* Fetch the next block's units, and this block's share of the next subcarrier's corrections. */
INLINE void fetch_next_factors(const Task *task, Index lane, Index first) {
    const PackedExtrapolateArguments *a = task->arguments;
    Index slots = size_of(task, 's'), units = first_unit(task, lane, first + BLOCK) * sizeof *a->units;
    Index corrections = ((lane + 1) * size_of(task, 'u') + first) * slots * sizeof *a->corrections;
    for (size_t at = 0; at < slots * BLOCK * sizeof *a->units; at += CACHE_LINE) fetch_soon(a->units, units + at);
    for (size_t at = 0; a->corrections && at < slots * BLOCK * sizeof *a->corrections; at += CACHE_LINE) {
        fetch_soon(a->corrections, corrections + at);
    }
}

/* Filter `height` antennas, and fetch as many bytes as that reads from the address `coming` on. Fetching them in their
 * own order, and not in that of the sums, lets the hardware run ahead as well. */
INLINE void filter_rows(
    SingleComplex *out, const PackedFilter *f, const int32_t *words, int height, uintptr_t *coming, Index users,
    Index available
) {
    Floats sum_re[TILE] = {{0}}, sum_im[TILE] = {{0}};
    for (Index lag = 0, order = f->order; lag < order; lag++) {
        const int32_t *from = words + f->offsets[lag];
        for (int line = 0; line < height * SPAN * 4; line += CACHE_LINE) fetch_soon((const void *)*coming, line);
        *coming += height * sizeof(Words);
        Floats by_re = f->weights[lag].re, by_im = f->weights[lag].im;
        KEEP_IN_REGISTER(by_re);
        KEEP_IN_REGISTER(by_im);
        for (int row = 0; row < height; row++) {
            Parts entry = parts_of_words(from + row * BLOCK);
            sum_re[row] += by_re * entry.re;
            sum_im[row] += by_im * entry.re;
            sum_re[row] -= by_im * entry.im;
            sum_im[row] += by_re * entry.im;
        }
    }
    for (int row = 0; row < height; row++) store_parts(out + row * users, (Parts){sum_re[row], sum_im[row]}, available);
}

/* As `extrapolate`, in single precision. */
static Outcome run_packed_extrapolate(Task *task) {
    enum { CLAIMED_LANES = 16 };
    const PackedExtrapolateArguments *a = task->arguments;
    Index slots = size_of(task, 's'), rows = size_of(task, 'r'), users = size_of(task, 'u');
    Index spans = (users + SPAN - 1) / SPAN, lanes = size_of(task, 'l'), order = size_of(task, 'o');
    if (!ring_fits(task, a->newest) || order > slots) return BAD_SIZES;
    if (!a->corrections != !a->corrected_coefficients) return BAD_SIZES;
    Workspace space = {0};
    PackedFilter f = {
        order, reserve(&space, 1, order, sizeof(Index)), reserve(&space, 1, order, sizeof(Index)),
        reserve(&space, spans, order, sizeof(Parts)), reserve(&space, spans, order, sizeof(Parts)),
        reserve(&space, 1, order, sizeof(Parts)),
    };
    if (space.failed) return release(&space);
    for (Index lag = 0; lag < order; lag++) {
        f.slots[lag] = (a->newest - lag + slots) % slots;
        f.offsets[lag] = f.slots[lag] * rows * BLOCK;
    }
    load_coefficients(f.plain, a->coefficients, users, order);
    if (a->corrections) load_coefficients(f.corrected, a->corrected_coefficients, users, order);
    for (Index start; (start = atomic_fetch_add(&task->next_lane, CLAIMED_LANES)) < lanes;) {
        for (Index lane = start; lane < start + CLAIMED_LANES && lane < lanes; lane++) {
            uintptr_t coming = (uintptr_t)a->words + first_word(task, lane, BLOCK) * sizeof *a->words;
            for (Index first = 0; first < users; first += SPAN) {
                if (first % BLOCK == 0) fetch_next_factors(task, lane, first);
                Index row = 0, available = users - first;
                if (available >= SPAN) find_weights(&f, task, lane, first, SPAN);
                else find_weights(&f, task, lane, first, available);
                for (int height; row < rows; row += height) {
                    SingleComplex *out = a->predicted + (lane * rows + row) * users + first;
                    const int32_t *from = a->words + first_word(task, lane, first) + row * BLOCK;
                    height = row + TILE <= rows ? TILE : 1;
                    if (height == TILE) filter_rows(out, &f, from, TILE, &coming, users, available);
                    else filter_rows(out, &f, from, 1, &coming, users, available);
                }
            }
        }
    }
    return release(&space);
}

static const Kernel PACKED_EXTRAPOLATE = {"packed_extrapolate", run_packed_extrapolate, {
    REQUIRED(PackedExtrapolateArguments, words, "lbsr8"),
    REQUIRED(PackedExtrapolateArguments, units, "lbs8"),
    REQUIRED(PackedExtrapolateArguments, newest, ""),
    REQUIRED(PackedExtrapolateArguments, coefficients, "uo"),
    OPTIONAL(PackedExtrapolateArguments, corrections, "lsu"),
    OPTIONAL(PackedExtrapolateArguments, corrected_coefficients, "uo"),
    REQUIRED(PackedExtrapolateArguments, predicted, "lru"),
}};
