/* Finding the users whose estimates jump, and aligning their frames. The references, with the same constants, are
 * `JumpDetector` in bs_agent/tracking/predictor.py and `EstimateHistory` in history.py. */
#include <string.h>

#include "interleaved.h"
#include "running_means.h"

static const double SMALLEST_JUMP = 1e-4, LONE_ANTENNA_JUMP = 0.01, CLEAR_JUMP = 2;
enum { ALIGNED_FRAMES = 200, TRIAL_FRAMES = 8 };

typedef struct {
    const double *whole, *without_jump;
    const int64_t *depth;
    const bool *in_use, *tested;
    Index interrupted, young_frames, freedom;
    double scatter;
    double *errors, *weight;
    int64_t *age, *frames_left;
    bool *jumping;
} DetectArguments;

static Outcome run_detect_jumps(Task *task) {
    const DetectArguments *a = task->arguments;
    Index users = size_of(task, 'u');
    RunningMeans errors = {a->errors, a->weight, 2, users, ERROR_FORGETTING};
    for (Index u = 0; u < users; u++) {
        a->age[u] = a->depth[u] > 0 && !a->interrupted ? a->age[u] + 1 : 0;
        if (a->age[u] == a->young_frames) forget_means(errors, u);
        if (a->tested[u]) {
            double whole = smaller(a->whole[(a->in_use[u] ? FIT : HOLD) * users + u], 1);
            double of_fit = a->in_use[u] ? a->without_jump[FIT * users + u] : 1;
            double without_jump = a->freedom ? smaller(a->without_jump[HOLD * users + u], of_fit) : LONE_ANTENNA_JUMP;
            add_values(errors, u, (double[]){whole, without_jump});
            double excess = smaller(whole, a->errors[u]) / (a->scatter * a->errors[users + u] + SMALLEST_JUMP);
            int64_t left = a->frames_left[u] - (a->frames_left[u] > 0);
            int64_t earned = excess > CLEAR_JUMP ? ALIGNED_FRAMES : left + TRIAL_FRAMES;
            int64_t most = a->age[u] >= a->young_frames ? ALIGNED_FRAMES : TRIAL_FRAMES;
            earned = earned < most ? earned : most;
            a->frames_left[u] = excess > 1 && earned > left ? earned : left;
        }
        a->jumping[u] = a->frames_left[u] > 0;
    }
    return DONE;
}

KERNEL(DETECT_JUMPS) = {"detect_jumps", run_detect_jumps, {
    REQUIRED(DetectArguments, whole, "2u"),
    REQUIRED(DetectArguments, without_jump, "2u"),
    REQUIRED(DetectArguments, depth, "u"),
    REQUIRED(DetectArguments, in_use, "u"),
    REQUIRED(DetectArguments, tested, "u"),
    REQUIRED(DetectArguments, interrupted, ""),
    REQUIRED(DetectArguments, young_frames, ""),
    REQUIRED(DetectArguments, freedom, ""),
    REQUIRED(DetectArguments, scatter, ""),
    REQUIRED(DetectArguments, errors, "2u"),
    REQUIRED(DetectArguments, weight, "u"),
    REQUIRED(DetectArguments, age, "u"),
    REQUIRED(DetectArguments, frames_left, "u"),
    REQUIRED(DetectArguments, jumping, "u"),
}};

static const double JITTERING = 0.3, JUMP_RATE_FRAMES = 20, WIDEST_GAIN = 1e15;

typedef struct {
    const Complex *pair, *products;
    const double *fading;
    Index newest, stride;
    SingleComplex *corrections;
    double *last_power, *jump_rate;
    Complex *aligned_products;
} AlignArguments;

/* One subcarrier's corrections. A user whose `gain` is 0, or who has no `overlap`, gets the `fallback`. */
static void correct_users(
    SingleComplex *restrict out, double *restrict by, const SingleComplex *last, const Complex *overlap,
    const double *gain, const double *fallback, Index users
) {
    for (Index u = 0; u < users; u++) {
        by[u] = gain[u] / sqrt(overlap[u].re * overlap[u].re + overlap[u].im * overlap[u].im);
    }
    for (Index u = 0; u < users; u++) {
        double re = overlap[u].re * by[u], im = overlap[u].im * by[u];
        out[u].re = last[u].re * re + last[u].im * im;
        out[u].im = last[u].im * re - last[u].re * im;
    }
    for (Index u = 0; u < users; u++) {
        if (!(by[u] > 0 && by[u] < HUGE_VAL)) out[u] = (SingleComplex){fallback[u], 0};
    }
}

/* out = products·conj(older)·newest */
INLINE void align_users(
    Complex *out, const Complex *products, const SingleComplex *older, const SingleComplex *newest, Index users
) {
    for (Index at = 0, left = 2 * users; left > 0; at += WIDTH, left -= WIDTH) {
        pack entries = {0};
        if (left >= WIDTH) entries = *(const loose_pack *)((const double *)products + at);
        else memcpy(&entries, (const double *)products + at, left * sizeof(double));
        Factor back = as_factor(widen((const float *)older + at, left));
        back.im = -back.im;
        entries = times(times(entries, back), as_factor(widen((const float *)newest + at, left)));
        store_pack((double *)out + at, entries, left);
    }
}

static Outcome run_align(Task *task) {
    const AlignArguments *a = task->arguments;
    Index slots = size_of(task, 's'), lanes = size_of(task, 'm'), users = size_of(task, 'u');
    if (a->newest < 0 || a->newest >= slots || slots < 2 || a->stride < 1) return BAD_SIZES;
    if (size_of(task, 'k') != (lanes - 1) / a->stride + 1) return BAD_SIZES;
    Workspace space = {0};
    double *power = new_reals(&space, users), *gain = new_reals(&space, users), *fallback = new_reals(&space, users);
    double *scratch = new_reals(&space, users);
    if (space.failed) return release(&space);
    SingleComplex *newest = a->corrections + a->newest * users;
    const SingleComplex *last = a->corrections + (a->newest + slots - 1) % slots * users;
    for (Index lane = 0; lane < lanes; lane++) {
        for (Index u = 0; u < users; u++) power[u] += a->pair[2 * lane * users + u].re;
    }
    for (Index u = 0; u < users; u++) {
        double matching = sqrt(a->last_power[u] / power[u]), change = log(matching);
        bool has_jumped = !(change * change <= a->fading[u]);
        a->jump_rate[u] += (has_jumped - a->jump_rate[u]) / JUMP_RATE_FRAMES;
        matching = has_jumped || a->jump_rate[u] > JITTERING ? matching : 1;
        double total = matching * hypot(last[u].re, last[u].im);
        bool is_usable = total < WIDEST_GAIN && total > 1 / WIDEST_GAIN;
        gain[u] = is_usable ? matching : 0;
        fallback[u] = is_usable ? total : 1;
        a->last_power[u] = power[u];
    }
    for (Index lane = 0, per_lane = slots * users; lane < lanes; lane++) {
        Index at = lane * per_lane;
        for (Index u = 0; u <= users; u += CACHE_LINE / sizeof *last) {
            fetch_soon(last + at, (8 * per_lane + u) * sizeof *last);
            fetch_soon(newest + at, (8 * per_lane + u) * sizeof *last);
        }
        correct_users(newest + at, scratch, last + at, a->pair + (2 * lane + 1) * users, gain, fallback, users);
    }
    for (Index k = 0; k < size_of(task, 'k'); k++) {
        for (Index slot = 0, at = k * a->stride * slots * users; slot < slots; slot++) {
            Index row = (k * slots + a->newest - slot + (slot > a->newest) * slots) * users;
            const SingleComplex *older = a->corrections + at + slot * users;
            align_users(a->aligned_products + row, a->products + row, older, newest + at, users);
        }
    }
    return release(&space);
}

KERNEL(ALIGN) = {"align", run_align, {
    REQUIRED(AlignArguments, pair, "m2u"),
    REQUIRED(AlignArguments, products, "ksu"),
    REQUIRED(AlignArguments, fading, "u"),
    REQUIRED(AlignArguments, newest, ""),
    REQUIRED(AlignArguments, stride, ""),
    REQUIRED(AlignArguments, corrections, "msu"),
    REQUIRED(AlignArguments, last_power, "u"),
    REQUIRED(AlignArguments, jump_rate, "u"),
    REQUIRED(AlignArguments, aligned_products, "ksu"),
}};
