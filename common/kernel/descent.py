"""The steps of conjugate gradients in C: c/descent.c. `maths.descent` has the references, with the shapes."""

from collections.abc import Sequence

import numpy as np

from vhetnet.common.basics.arrays import Array, doubles
from vhetnet.common.kernel import native


def leaked_products(basis: Sequence[Array], weights: Array, stream: Array, streams: int) -> Array:
    products = np.empty((len(weights), streams, 6))
    native().leaked_products(*basis, weights, stream, products)
    return products


def take_step(current: Array, last_step: Array, search: Array, mix: Array, stream: Array) -> None:
    native().take_step(search, doubles(mix), stream, current, last_step)
