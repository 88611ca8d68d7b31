"""The predictor in C: c/prediction.c, c/packed.c, c/fit.c and c/jumps.c. The twins in bs_agent/tracking/ say more.

`history` is a ring of frames, complex64 (slots, subcarriers, antennas, users). The frame at lag j is in slot
(newest − j) mod slots. `words` and `units` are those of a `PackedRing`.
"""

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.kernel import native


def lagged_products(history: Array, newest: int, stride: int = 1, lags: int | None = None) -> Array:
    """Σ_antennas conj(h[lag j])·h[lag 0], as (every `stride`-th subcarrier, lags, users)."""
    slots, subcarriers, _, users = history.shape
    products = np.empty((len(range(0, subcarriers, stride or 1)), lags or slots, users), complex)
    native().lagged_products(history, newest, stride, products)
    return products


def extrapolate(
    history: Array,
    newest: int,
    coefficients: Array,
    corrections: Array | None = None,
    corrected_coefficients: Array | None = None,
) -> Array:
    """Σ_j (coefficients[u, j] + corrected_coefficients[u, j]·w[lag j]/w[lag 0])·h[lag j], w being `corrections`."""
    predicted = np.empty(history.shape[1:], complex)
    if corrected_coefficients is not None:
        corrected_coefficients = np.ascontiguousarray(corrected_coefficients, complex)
    coefficients = np.ascontiguousarray(coefficients, complex)
    native().extrapolate(history, newest, coefficients, corrections, corrected_coefficients, predicted)
    return predicted


def pack_frame(frame: Array, scale: float, newest: int, words: Array, units: Array) -> Array:
    """Put the frame in its slot, and return its products with lags 0 and 1. It is read in whatever order it has."""
    pair = np.empty((len(frame), 2, frame.shape[2]), complex)
    native().pack_frame(np.asarray(frame, complex), scale, newest, words, units, pair)
    return pair


def packed_products(words: Array, units: Array, newest: int, stride: int, users: int) -> Array:
    products = np.empty((len(range(0, len(words), stride or 1)), words.shape[2], users), complex)
    native().packed_products(words, units, newest, stride, products)
    return products


def packed_extrapolate(
    words: Array,
    units: Array,
    newest: int,
    coefficients: Array,
    corrections: Array | None,
    aligned: Array | None,
    count: int = 1,
    begun: Array | None = None,
) -> Array:
    """Return 1 or 4 forecasts, of which all but the first lack the frames to come. Or finish one that was `begun`."""
    shape = count, len(words), words.shape[3], len(coefficients)
    forecasts = np.empty(shape, np.complex64) if begun is None else begun[None]
    coefficients = np.ascontiguousarray(coefficients, complex)
    native().packed_extrapolate(words, units, newest, coefficients, corrections, aligned, begun, forecasts)
    return forecasts


def align(pair: Array, products: Array, fading: Array, newest: int, stride: int, *state: Array) -> Array:
    """Return the aligned products. `state` is the corrections, the last power and the jump rate, which all move on."""
    aligned = np.empty(products.shape, complex)
    native().align(np.ascontiguousarray(pair), products, fading, newest, stride, *state, aligned)
    return aligned


def detect_jumps(frame: tuple[Array | float, ...], *state: Array) -> Array:
    """Return the mask of the users who jump. `state` is the errors, their weight, the age and the frames left."""
    jumping = np.empty(len(state[-1]), bool)
    native().detect_jumps(*frame, *state, jumping)
    return jumping


def advance_gram(
    products: Array, fit: Array, power: Array, jump_factor: float, deepest: int, depth: Array, gram: Array
) -> Array:
    """Move `depth` and `gram` on by one frame, and return the misses (2, 2, users) of holding and of the fit."""
    misses = np.empty((2, 2, len(gram)))
    native().advance_gram(products, fit, power, jump_factor, deepest, depth, gram, misses)
    return misses


def learn(frame: tuple[Array | float | None, ...], means: tuple[Array, ...], state: tuple[Array, ...]) -> None:
    """Test a fit on a frame, and train it. The running `means` and the `state` move on; c/fit.c names their parts."""
    native().learn(*frame, *means, *state)


def choose_forecast(
    means: tuple[Array, ...], least_error: Array | None, depth: Array, samples: int, scatter: float, noise: float
) -> tuple[Array, Array, Array]:
    """`means` is the fit's errors, their weight, the errors of holding, and the fit's advantage."""
    judged = np.empty(len(depth), bool), np.empty(len(depth)), np.empty(len(depth))
    native().choose_forecast(*means, least_error, depth, samples, scatter, noise, *judged)
    return judged


def solve_fit(moments: Array, lead: int, reach: Array, ridge: Array) -> Array:
    fit = np.empty((len(moments), moments.shape[1] - lead), complex)
    native().solve_fit(moments, lead, reach, ridge, fit)
    return fit
