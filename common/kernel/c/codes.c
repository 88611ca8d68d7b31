/* The codes `log` and `rice` of docs/protocol.md. The references are wire/coded_logarithms.py and coded_matrices.py.
 *
 * A message is one sequence, so these kernels have no lanes to share among threads. Its bytes come and go in arrays of
 * 64-bit words, with a spare word at the end. The decoders take bytes from the network: they read nothing past that
 * word, and their time grows only with the bytes and the entries.
 */
#include "multiples.h"
#include "workspace.h"

/* As `FAULTS` in wire/coded_matrices.py. */
enum { SOUND, ENDS_TOO_SOON, OUT_OF_RANGE, TOO_LONG };

INLINE uint64_t as_big_endian(uint64_t word) {
    return __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? __builtin_bswap64(word) : word;
}

typedef struct {
    uint8_t *bytes;
    Index position, end; /* in bits */
    uint64_t waiting;    /* the bits of the byte at `position`, at the top */
} Writer;

static Writer new_writer(int64_t *words, Index count) {
    memset(words, 0, count * sizeof *words);
    return (Writer){(uint8_t *)words, 0, 64 * (count - 1), 0};
}

/* Up to 56 bits. Past the end of the buffer, it only advances the position. */
INLINE void put(Writer *w, uint64_t number, int width) {
    int used = w->position & 7;
    uint64_t word = w->waiting | number << (63 - used - width) << 1, stored = as_big_endian(word);
    if (w->position < w->end) memcpy(w->bytes + (w->position >> 3), &stored, sizeof stored);
    w->waiting = word << ((used + width) & ~7);
    w->position += width;
}

typedef struct {
    const uint8_t *bytes;
    Index position, end; /* in bits */
} Reader;

/* At least 57 bits from the position, at the top; or zeros past the end. */
INLINE uint64_t peek(const Reader *r) {
    uint64_t word = 0;
    if (r->position < r->end) memcpy(&word, r->bytes + (r->position >> 3), sizeof word);
    return as_big_endian(word) << (r->position & 7);
}

INLINE int64_t get(Reader *r, int width) {
    uint64_t number = peek(r) >> 1 >> (63 - width);
    r->position += width;
    return number;
}

static bool holds(const Task *task, Index size) { return size >= 0 && size_of(task, 'w') == size / 8 + 2; }

enum { OCTAVE = 256, MOST_LEVEL = 112 * OCTAVE, MOST_SHIFT = 12, LEAST_BITS = 4, MOST_BITS = 16 };

INLINE double at_level(const double *mantissas, int64_t level) {
    return mantissas[level & (OCTAVE - 1)] * power_of_two((level >> 8) - 16);
}

static Index size_of_logarithms(const Task *task, Index bits) {
    return 1 + 3 * size_of(task, 'i') + (size_of(task, 'i') * size_of(task, 'j') * bits + 7) / 8;
}

typedef struct {
    const double *values, *mantissas;
    Index bits;
    double *rounded;
    int64_t *words;
} EncodeLogarithmsArguments;

static Outcome run_encode_logarithms(Task *task) {
    const EncodeLogarithmsArguments *a = task->arguments;
    if (a->bits < LEAST_BITS || a->bits > MOST_BITS || size_of(task, 'm') != OCTAVE) return BAD_SIZES;
    if (!holds(task, size_of_logarithms(task, a->bits))) return BAD_SIZES;
    Index rows = size_of(task, 'i'), length = size_of(task, 'j');
    int64_t highest_code = (1 << a->bits) - 1;
    Writer w = new_writer(a->words, size_of(task, 'w'));
    w.bytes[0] = a->bits;
    w.position = 8 * (1 + 3 * rows);
    for (Index row = 0; row < rows; row++) {
        const double *values = a->values + row * length;
        double *rounded = a->rounded + row * length; /* it holds the levels at first */
        double highest = -MOST_LEVEL, lowest = MOST_LEVEL;
        for (Index j = 0; j < length; j++) {
            bool positive = values[j] > 0;
            rounded[j] = positive ? limited(floor(OCTAVE * log2(values[j]) + 0.5), MOST_LEVEL) : NAN;
            highest = larger(highest, rounded[j]);
            lowest = smaller(lowest, rounded[j]);
        }
        int shift = 0;
        while (highest - lowest > (highest_code - 1) << shift) shift++;
        int64_t half = 1 << shift >> 1, top = ((int64_t)highest + half) >> shift;
        uint8_t *header = w.bytes + 1 + 3 * row;
        header[0] = top & 255, header[1] = top >> 8 & 255, header[2] = shift;
        for (Index j = 0; j < length; j++) {
            bool positive = rounded[j] == rounded[j];
            int64_t level = positive ? ((int64_t)rounded[j] + half) >> shift : 0;
            put(&w, positive ? highest_code - (top - level) : 0, a->bits);
            rounded[j] = positive ? at_level(a->mantissas, level * (1 << shift)) : 0;
        }
    }
    return DONE;
}

KERNEL(ENCODE_LOGARITHMS) = {"encode_logarithms", run_encode_logarithms, {
    REQUIRED(EncodeLogarithmsArguments, values, "ij"),
    REQUIRED(EncodeLogarithmsArguments, mantissas, "m"),
    REQUIRED(EncodeLogarithmsArguments, bits, ""),
    REQUIRED(EncodeLogarithmsArguments, rounded, "ij"),
    REQUIRED(EncodeLogarithmsArguments, words, "w"),
}};

typedef struct {
    const int64_t *words;
    const double *mantissas;
    double *values;
} DecodeLogarithmsArguments;

/* If a number is out of range, the first value is −1. */
static Outcome run_decode_logarithms(Task *task) {
    const DecodeLogarithmsArguments *a = task->arguments;
    const uint8_t *bytes = (const uint8_t *)a->words;
    Index rows = size_of(task, 'i'), length = size_of(task, 'j'), bits = bytes[0], size = size_of_logarithms(task, bits);
    if (bits < LEAST_BITS || bits > MOST_BITS || size_of(task, 'm') != OCTAVE || !holds(task, size)) return BAD_SIZES;
    Reader r = {bytes, 8 * (1 + 3 * rows), 8 * size};
    bool sound = true;
    for (Index row = 0; row < rows && sound; row++) {
        const uint8_t *header = bytes + 1 + 3 * row;
        int64_t lowest = (int16_t)(header[0] | header[1] << 8) - ((1 << bits) - 1);
        sound = header[2] <= MOST_SHIFT;
        for (Index j = 0; j < length && sound; j++) {
            int64_t code = get(&r, bits), level = code ? (lowest + code) * (1 << header[2]) : 0;
            sound = -MOST_LEVEL <= level && level <= MOST_LEVEL;
            a->values[row * length + j] = code && sound ? at_level(a->mantissas, level) : 0;
        }
    }
    if (!sound) a->values[0] = -1;
    return DONE;
}

KERNEL(DECODE_LOGARITHMS) = {"decode_logarithms", run_decode_logarithms, {
    REQUIRED(DecodeLogarithmsArguments, words, "w"),
    REQUIRED(DecodeLogarithmsArguments, mantissas, "m"),
    REQUIRED(DecodeLogarithmsArguments, values, "ij"),
}};

enum { MOST_PARAMETER = 36, MOST_PLACES = 1 << 13, LEAST_BASE = -(1 << 15) };

/* The lists of a message that say which numbers are sent, and how. `lines` and `places` are those of one lane. */
typedef struct {
    Index lanes, lines, places;
    bool hollow;
    int64_t *lengths, *of_line, *of_place;
} RiceLayout;

static RiceLayout new_rice_layout(Workspace *space, const Task *task) {
    Index lanes = size_of(task, 'n'), lines = size_of(task, 'i'), places = size_of(task, 'j');
    int64_t *lists = reserve(space, lanes, 2 * lines + places, sizeof(int64_t));
    if (!lists) return (RiceLayout){0};
    return (RiceLayout){lanes, lines, places, false, lists, lists + lanes * lines, lists + 2 * lanes * lines};
}

INLINE int parameter_of(int64_t sum) { return sum < 0 ? 0 : sum > MOST_PARAMETER ? MOST_PARAMETER : sum; }

/* Run `body` for each number that is sent, with its index `at` among all parts and its Rice `parameter`. */
#define FOR_EACH_SENT(layout, body)                                                                        \
    for (Index lane = 0, line = 0; lane < layout.lanes; lane++) {                                          \
        const int64_t *of_place = layout.of_place + lane * layout.places;                                  \
        for (Index i = 0; i < layout.lines; i++, line++) {                                                 \
            Index skipped = layout.hollow ? i : -1, length = layout.lengths[line];                         \
            int64_t of_line = layout.of_line[line];                                                        \
            for (Index part = 0, at = 2 * line * layout.places; part < length; part++, at++) {             \
                if (part >> 1 == skipped) continue;                                                        \
                int parameter = parameter_of(of_line + of_place[part >> 1]);                               \
                body                                                                                       \
            }                                                                                              \
        }                                                                                                  \
    }

INLINE int64_t whole_log2(double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return (int64_t)(bits >> 52) - 1023;
}

/* The lengths and the parameters of one lane. `scratch` has room for two numbers for each place. */
static void fit_lane(RiceLayout layout, Index lane, const int64_t *folded, double rice_share, double *scratch) {
    Index lines = layout.lines, places = layout.places;
    int64_t *lengths = layout.lengths + lane * lines, *of_line = layout.of_line + lane * lines;
    int64_t *of_place = layout.of_place + lane * places;
    double *sums = scratch, *counts = scratch + places;
    memset(scratch, 0, 2 * places * sizeof *scratch);
    for (Index i = 0; i < lines; i++) {
        const int64_t *line = folded + 2 * i * places;
        Index length = 2 * places, skipped = layout.hollow ? i : -1;
        while (length && !line[length - 1]) length--;
        int64_t sum = 0, count = length - (layout.hollow && 2 * i < length ? 2 : 0);
        for (Index part = 0; part < length; part++) sum += line[part];
        lengths[i] = length;
        of_line[i] = count ? count : 1; /* until its parameter is known */
        double per_mean = 1 / ((double)sum / of_line[i] + 0.5);
        for (Index part = 0; part < length; part++) {
            if (part >> 1 == skipped) continue;
            sums[part >> 1] += (line[part] + 0.5) * per_mean;
            counts[part >> 1]++;
        }
    }
    for (Index j = 0; j < places; j++) {
        of_place[j] = counts[j] ? whole_log2(ROOT_OF_TWO * sums[j] / counts[j]) : 0;
        sums[j] = power_of_two(-of_place[j]);
    }
    for (Index i = 0; i < lines; i++) {
        const int64_t *line = folded + 2 * i * places;
        double sum = 0;
        for (Index j = 0; j < places; j++) sum += (line[2 * j] + line[2 * j + 1]) * sums[j];
        of_line[i] = sum > 0 ? whole_log2(rice_share * (sum / of_line[i])) : 0;
    }
}

static void put_list(Writer *w, const int64_t *numbers, Index count) {
    int64_t base = numbers[0], most = numbers[0];
    for (Index n = 1; n < count; n++) {
        base = numbers[n] < base ? numbers[n] : base;
        most = numbers[n] > most ? numbers[n] : most;
    }
    int width = most > base ? 64 - __builtin_clzll(most - base) : 0;
    put(w, base - LEAST_BASE, 16);
    put(w, width, 4);
    for (Index n = 0; n < count; n++) put(w, numbers[n] - base, width);
}

static void get_list(Reader *r, int64_t *numbers, Index count) {
    int64_t base = LEAST_BASE + get(r, 16);
    int width = get(r, 4);
    for (Index n = 0; n < count; n++) numbers[n] = base + get(r, width);
}

static bool all_within(const int64_t *numbers, Index count, int64_t least, int64_t most) {
    bool within = true;
    for (Index n = 0; n < count; n++) within &= least <= numbers[n] && numbers[n] <= most;
    return within;
}

static bool levels_in_range(RiceLayout layout, const int64_t *line_levels, const int64_t *place_levels) {
    return all_within(line_levels, layout.lanes * layout.lines, -MOST_STEP_LEVEL, MOST_STEP_LEVEL) &&
           all_within(place_levels, layout.lanes * layout.places, -MOST_STEP_LEVEL, MOST_STEP_LEVEL);
}

/* Both ends get their values from this one function. */
static void unfold(Complex *values, const int64_t *folded, RiceLayout layout, const int64_t *of_line, const int64_t *of_place) {
    for (Index line = 0, at = 0; line < layout.lanes * layout.lines; line++) {
        const int64_t *place_levels = of_place + line / layout.lines * layout.places;
        for (Index j = 0; j < layout.places; j++, at++) {
            double step = step_at(of_line[line] + place_levels[j]);
            int64_t of_re = folded[2 * at], of_im = folded[2 * at + 1];
            values[at].re = step * -((of_re >> 1) ^ -(of_re & 1));
            values[at].im = step * -((of_im >> 1) ^ -(of_im & 1));
        }
    }
}

typedef struct {
    const Complex *numbers;
    const int64_t *line_levels, *place_levels;
    Index hollow;
    double rice_share;
    Complex *values;
    int64_t *words;
} EncodeMultiplesArguments;

/* The last word gets the number of bytes. */
static Outcome run_encode_multiples(Task *task) {
    const EncodeMultiplesArguments *a = task->arguments;
    Workspace space = {0};
    RiceLayout layout = new_rice_layout(&space, task);
    Index lines = layout.lanes * layout.lines, places = layout.lanes * layout.places, entries = lines * layout.places;
    int64_t *folded = reserve(&space, entries, 2, sizeof *folded);
    double *scratch = reserve(&space, layout.places, 2, sizeof *scratch);
    if (space.failed) return release(&space);
    Index words = size_of(task, 'w');
    bool fits = layout.places <= MOST_PLACES && words == 2 * entries + lines + places + 4;
    if (!fits || !levels_in_range(layout, a->line_levels, a->place_levels)) return release(&space), BAD_SIZES;

    layout.hollow = a->hollow;
    for (Index n = 0; n < 2 * entries; n++) {
        int64_t negated = -(int64_t)limited(((const double *)a->numbers)[n], MOST_MULTIPLE);
        folded[n] = (2 * negated) ^ (negated >> 63);
    }
    for (Index lane = 0; lane < layout.lanes; lane++) {
        int64_t *own = folded + 2 * lane * layout.lines * layout.places;
        for (Index i = 0; layout.hollow && i < layout.lines && i < layout.places; i++) {
            own[2 * i * (layout.places + 1)] = own[2 * i * (layout.places + 1) + 1] = 0;
        }
        fit_lane(layout, lane, own, a->rice_share, scratch);
    }
    Writer w = new_writer(a->words, words - 1);
    put(&w, layout.hollow, 1);
    put_list(&w, a->line_levels, lines);
    put_list(&w, a->place_levels, places);
    put_list(&w, layout.lengths, lines);
    put_list(&w, layout.of_line, lines);
    put_list(&w, layout.of_place, places);
    FOR_EACH_SENT(layout, {
        int64_t zeros = folded[at] >> parameter;
        for (; zeros > 48; zeros -= 48) put(&w, 0, 48);
        put(&w, 1, zeros + 1);
    })
    FOR_EACH_SENT(layout, put(&w, folded[at] & (((int64_t)1 << parameter) - 1), parameter);)
    a->words[words - 1] = ((w.position > entries ? w.position : entries) + 7) / 8;
    unfold(a->values, folded, layout, a->line_levels, a->place_levels);
    release(&space);
    return w.position <= w.end ? DONE : BAD_SIZES;
}

KERNEL(ENCODE_MULTIPLES) = {"encode_multiples", run_encode_multiples, {
    REQUIRED(EncodeMultiplesArguments, numbers, "nij"),
    REQUIRED(EncodeMultiplesArguments, line_levels, "ni"),
    REQUIRED(EncodeMultiplesArguments, place_levels, "nj"),
    REQUIRED(EncodeMultiplesArguments, hollow, ""),
    REQUIRED(EncodeMultiplesArguments, rice_share, ""),
    REQUIRED(EncodeMultiplesArguments, values, "nij"),
    REQUIRED(EncodeMultiplesArguments, words, "w"),
}};

typedef struct {
    const int64_t *words;
    Index size;
    int64_t *fault;
    Complex *values;
} DecodeMultiplesArguments;

static int read_multiples(Reader r, RiceLayout layout, int64_t *levels, int64_t *folded, Complex *values) {
    Index lines = layout.lanes * layout.lines, places = layout.lanes * layout.places, entries = lines * layout.places;
    layout.hollow = get(&r, 1);
    get_list(&r, levels, lines);
    get_list(&r, levels + lines, places);
    get_list(&r, layout.lengths, lines);
    get_list(&r, layout.of_line, lines);
    get_list(&r, layout.of_place, places);
    if (r.position > r.end) return ENDS_TOO_SOON;
    if (!levels_in_range(layout, levels, levels + lines)) return OUT_OF_RANGE;
    if (!all_within(layout.lengths, lines, 0, 2 * layout.places)) return OUT_OF_RANGE;
    FOR_EACH_SENT(layout, {
        (void)parameter;
        Index first = r.position;
        uint64_t word;
        for (; !(word = peek(&r)); r.position += 56) {
            if (r.position >= r.end) return ENDS_TOO_SOON;
        }
        r.position += __builtin_clzll(word) + 1;
        folded[at] = r.position - first - 1;
    })
    bool in_range = true;
    FOR_EACH_SENT(layout, {
        int64_t low = get(&r, parameter);
        in_range &= folded[at] <= (2 * (int64_t)MOST_MULTIPLE - low) >> parameter;
        folded[at] = (uint64_t)folded[at] << parameter | low;
    })
    if (r.position > r.end) return ENDS_TOO_SOON;
    if (!in_range) return OUT_OF_RANGE;
    if (r.end / 8 != ((r.position > entries ? r.position : entries) + 7) / 8) return TOO_LONG;
    unfold(values, folded, layout, levels, levels + lines);
    return SOUND;
}

static Outcome run_decode_multiples(Task *task) {
    const DecodeMultiplesArguments *a = task->arguments;
    if (!holds(task, a->size)) return BAD_SIZES;
    Workspace space = {0};
    RiceLayout layout = new_rice_layout(&space, task);
    int64_t *levels = reserve(&space, layout.lanes, layout.lines + layout.places, sizeof *levels);
    int64_t *folded = reserve(&space, layout.lanes * layout.lines, 2 * layout.places, sizeof *folded);
    Reader r = {(const uint8_t *)a->words, 0, 8 * a->size};
    if (!space.failed) *a->fault = read_multiples(r, layout, levels, folded, a->values);
    return release(&space);
}

KERNEL(DECODE_MULTIPLES) = {"decode_multiples", run_decode_multiples, {
    REQUIRED(DecodeMultiplesArguments, words, "w"),
    REQUIRED(DecodeMultiplesArguments, size, ""),
    REQUIRED(DecodeMultiplesArguments, fault, "1"),
    REQUIRED(DecodeMultiplesArguments, values, "nij"),
}};
