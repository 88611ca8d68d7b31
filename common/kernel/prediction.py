"""The predictor in C: c/prediction.c and c/fit.c. The twins in bs_agent/tracking/history.py and fit.py say more.

`history` is a ring of frames, complex64 (slots, subcarriers, antennas, users). The frame at lag j is in slot
(newest − j) mod slots. Sums are in double precision.
"""

import numpy as np

from vhetnet.common.kernel import native
from vhetnet.common.maths.batch import Array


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


def advance_gram(gram: Array, products: Array, fit: Array) -> Array:
    """Move `gram` on by one frame, in place, and return the errors (2, 2, users) of holding and of the fit."""
    errors = np.empty((2, 2, len(gram)))
    native().advance_gram(products, fit, gram, errors)
    return errors


def add_window(moments: Array, window: Array, decay: Array, share: Array) -> None:
    native().add_window(window, decay, share, moments)


def solve_fit(moments: Array, lead: int, reach: Array, ridge: Array) -> Array:
    fit = np.empty((len(moments), moments.shape[1] - lead), complex)
    native().solve_fit(moments, lead, reach, ridge, fit)
    return fit


def add_to_means(means: Array, weight: Array, values: Array, users: Array, forgetting: float) -> None:
    native().add_to_means(values, users.astype(float), forgetting, weight, means)
