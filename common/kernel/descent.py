"""The steps of conjugate gradients in C: c/descent.c. `maths.descent` has the references, with the shapes."""

from collections.abc import Sequence

import numpy as np

from vhetnet.common.basics.arrays import Array, doubles
from vhetnet.common.kernel import native


def leaked_products(basis: Sequence[Array], weights: Array, layer: Array, layers: int) -> Array:
    products = np.empty((len(weights), layers, 6))
    native().leaked_products(*basis, weights, layer, products)
    return products


def take_step(current: Array, last_step: Array, search: Array, mix: Array, layer: Array) -> None:
    native().take_step(search, doubles(mix), layer, current, last_step)
