/* Beam directions w_k = B_k⁻¹ g_k, with B_k = λI + Σ_{u≠k} μ_u g_u g_uᴴ. The reference is maths/directions.py.
 *
 * With B = B_k + μ_k g_k g_kᴴ, B⁻¹ g_k = τ_k w_k, so one Cholesky factor serves all users. It is that of a
 * users × users system, or of B itself where there are fewer rows than users. A lane whose system is ill-conditioned
 * is reported as not sound, and Python hands it to double precision and then to the SVD.
 */
#pragma once

#include "lanes.h"

static const scalar MAX_CONDITION = BY_PRECISION(1e7, 1e5), MAX_CANCELLATION = BY_PRECISION(1e7, 1e3);
static const scalar LEAST_SHRINK = BY_PRECISION(1e-7, 3e-4); /* where τ is found as a difference from 1 */
/* A price near 0 would overflow the ridge λ/μ in single precision. Against the largest ‖g‖², this one is as good. */
static const scalar MAX_RIDGE = BY_PRECISION(HUGE_VAL, 1e24), MAX_GAIN = BY_PRECISION(HUGE_VAL, 1e18);
static const scalar INFINITE = HUGE_VAL;

typedef struct {
    Index rows, users;
    Matrix channel;    /* G, rows × users */
    Matrix directions; /* W, rows × users */
    real *shrink;      /* τ_k */
    real *power;       /* ‖w_k‖² */
    real *curvature;   /* w_kᴴ B⁻¹ w_k, after `find_curvature` */
    real *scale;
    Matrix factor;
    Matrix gram, mix, overlap;        /* by users: GᴴG, the M of W = G·M, and WᴴW */
    Matrix conjugate, priced, solved; /* by rows: Gᴴ, diag(μ)·Gᴴ, and R⁻ᴴW */
} Steering;

INLINE bool by_users(const Steering *s) { return s->rows >= s->users; }

static Steering new_steering(Workspace *space, Index rows, Index users) {
    Steering s = {.rows = rows, .users = users};
    s.channel = new_matrix(space, rows, users);
    s.directions = new_matrix(space, rows, users);
    s.shrink = new_reals(space, users);
    s.power = new_reals(space, users);
    s.curvature = new_reals(space, users);
    s.scale = new_reals(space, users);
    if (by_users(&s)) {
        s.factor = new_matrix(space, users, users);
        s.gram = new_matrix(space, users, users);
        s.mix = new_matrix(space, users, users);
        s.overlap = new_matrix(space, users, users);
    } else {
        s.factor = new_matrix(space, rows, rows);
        s.conjugate = new_matrix(space, users, rows);
        s.priced = new_matrix(space, users, rows);
        s.solved = new_matrix(space, rows, users);
    }
    return s;
}

/* What depends on the channel alone. Call it whenever that changes. */
static void prepare(Steering *s) {
    if (by_users(s)) {
        multiply_adjoint(&s->gram, &s->channel, &s->channel, UPPER_TRIANGLE);
    } else {
        adjoint(&s->conjugate, &s->channel);
    }
}

/* With X = (GᴴG + diag(λ/μ))⁻¹: τ_k = X_kk·λ/μ_k and w_k = G·x_k / (λ·X_kk). Nothing cancels.
 * This finds τ and the M of W = G·M from the Gram matrix alone. */
INLINE mask find_mix(Steering *s, const real *leakage_price, real power_price) {
    copy(&s->factor, &s->gram);
    for (Index k = 0; k < s->users; k++) {
        s->shrink[k] = smaller(power_price / leakage_price[k], constant(MAX_RIDGE));
        re(&s->factor, k)[k] += s->shrink[k];
    }
    factorize(&s->factor);
    invert(&s->mix, &s->factor);
    mask sound = everywhere();
    for (Index k = 0; k < s->users; k++) {
        real pivot = re(&s->mix, k)[k];
        sound &= (pivot > 0) & (pivot * (re(&s->gram, k)[k] + s->shrink[k]) < MAX_CONDITION);
        sound &= re(&s->gram, k)[k] < MAX_GAIN;
        s->shrink[k] *= pivot;
        s->scale[k] = 1 / (power_price * pivot);
    }
    scale_columns(&s->mix, s->scale);
    return sound;
}

static mask steer_by_users(Steering *s, const real *leakage_price, real power_price) {
    mask sound = find_mix(s, leakage_price, power_price);
    multiply(&s->directions, &s->channel, &s->mix);
    column_products(s->power, &s->directions, &s->directions);
    /* The sum that gives w_k has the term g_k/λ. It cancels where g_k lies in the span of users with higher prices. */
    real tolerated = MAX_CANCELLATION * power_price;
    for (Index k = 0; k < s->users; k++) sound &= re(&s->gram, k)[k] <= tolerated * tolerated * s->power[k];
    return sound;
}

/* With B = RᴴR: τ_k = 1 − μ_k·‖R⁻ᴴ g_k‖² and w_k = B⁻¹ g_k / τ_k. */
static mask steer_by_rows(Steering *s, const real *leakage_price, real power_price) {
    for (Index k = 0; k < s->users; k++) scale_row(&s->priced, &s->conjugate, k, leakage_price[k]);
    multiply_adjoint(&s->factor, &s->conjugate, &s->priced, UPPER_TRIANGLE);
    real largest = constant(0);
    for (Index row = 0; row < s->rows; row++) {
        re(&s->factor, row)[row] += power_price;
        largest = larger(largest, re(&s->factor, row)[row]);
    }
    factorize(&s->factor);
    mask sound = everywhere();
    for (Index row = 0; row < s->rows; row++) {
        real reciprocal = re(&s->factor, row)[row];
        sound &= largest * reciprocal * reciprocal < MAX_CONDITION;
    }
    copy(&s->directions, &s->channel);
    substitute_forward(&s->factor, &s->directions);
    column_products(s->shrink, &s->directions, &s->directions);
    for (Index k = 0; k < s->users; k++) {
        s->shrink[k] = 1 - leakage_price[k] * s->shrink[k];
        sound &= s->shrink[k] > LEAST_SHRINK;
        s->scale[k] = 1 / s->shrink[k];
    }
    substitute_backward(&s->factor, &s->directions);
    scale_columns(&s->directions, s->scale);
    column_products(s->power, &s->directions, &s->directions);
    return sound;
}

/* Find the directions, their power and τ, for prices μ > 0 and λ > 0. Return which lanes are sound. */
static mask steer(Steering *s, const real *leakage_price, real power_price) {
    mask sound = (by_users(s) ? steer_by_users : steer_by_rows)(s, leakage_price, power_price);
    for (Index k = 0; k < s->users; k++) sound &= s->power[k] < INFINITE;
    return sound;
}

static void find_curvature(Steering *s) {
    if (by_users(s) && ACROSS_LANES) { /* as below, with each entry of one triangle of WᴴW serving twice */
        multiply_adjoint(&s->overlap, &s->directions, &s->directions, UPPER_TRIANGLE);
        for (Index k = 0; k < s->users; k++) s->curvature[k] = s->shrink[k] * re(&s->mix, k)[k] * s->power[k];
        for (Index u = 0; u < s->users; u++) {
            real own = constant(0), shrink = s->shrink[u];
            for (Index k = u + 1; k < s->users; k++) {
                real of_re = re(&s->overlap, u)[k], of_im = im(&s->overlap, u)[k];
                s->curvature[k] += shrink * (re(&s->mix, u)[k] * of_re + im(&s->mix, u)[k] * of_im);
                own += s->shrink[k] * (re(&s->mix, k)[u] * of_re - im(&s->mix, k)[u] * of_im);
            }
            s->curvature[u] += own;
        }
    } else if (by_users(s)) { /* B⁻¹W = W·diag(τ)·M */
        multiply_adjoint(&s->overlap, &s->directions, &s->directions, WHOLE);
        for (Index k = 0; k < s->users; k++) scale_row(&s->mix, &s->mix, k, s->shrink[k]);
        column_products(s->curvature, &s->mix, &s->overlap);
    } else {
        copy(&s->solved, &s->directions);
        substitute_forward(&s->factor, &s->solved);
        column_products(s->curvature, &s->solved, &s->solved);
    }
}

INLINE real inner_product(const real *a, const real *b, Index count) {
    real sum = constant(0);
    for (Index i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

/* What each user receives of beams V. */
typedef struct {
    Matrix crossed;              /* [k, u] = v_kᴴ g_u, with 0 for k = u */
    real *signal_re, *signal_im; /* v_uᴴ g_u */
    real *leakage;               /* Σ_{k≠u} |v_kᴴ g_u|² */
} Reception;

static Reception new_reception(Workspace *space, Index users) {
    return (Reception){
        new_matrix(space, users, users), new_reals(space, users), new_reals(space, users), new_reals(space, users),
    };
}

/* The signal is left out of the leakage, and not subtracted, which would cancel. */
static void receive(Reception *r, const Matrix *channel, const Matrix *beams) {
    multiply_adjoint(&r->crossed, beams, channel, WHOLE);
    for (Index u = 0; u < channel->columns; u++) {
        r->signal_re[u] = re(&r->crossed, u)[u];
        r->signal_im[u] = im(&r->crossed, u)[u];
        re(&r->crossed, u)[u] = im(&r->crossed, u)[u] = constant(0);
    }
    column_products(r->leakage, &r->crossed, &r->crossed);
}
