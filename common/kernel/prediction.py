"""The predictor's passes over a channel's history in C: c/prediction.c.

`history` is a ring of frames, complex64 (slots, lanes, antennas, users). The frame at lag j is in slot
(newest − j) mod slots. Sums are in double precision.
"""

import numpy as np

from vhetnet.common.kernel import native
from vhetnet.common.maths.batch import Array


def lagged_products(history: Array, newest: int, stride: int = 1) -> Array:
    """(users, slots): [u, j] is Σ conj(h[lag j])·h[lag 0], over every `stride`-th lane and all antennas."""
    products = np.empty((history.shape[-1], len(history)), complex)
    native().lagged_products(history, newest, stride, products)
    return products


def extrapolate(history: Array, newest: int, coefficients: Array) -> Array:
    """(lanes, antennas, users): Σ_j coefficients[u, j]·h[lag j], for coefficients (users, order ≤ slots)."""
    predicted = np.empty(history.shape[1:], complex)
    native().extrapolate(history, newest, np.ascontiguousarray(coefficients, complex), predicted)
    return predicted
