"""The hot loops of one step of conjugate gradients toward the joint beams of a sparse network.

It runs in the C kernel where that is built: c/descent.c. Matrices are (lanes, stations, rows, users).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.basics.arrays import Array, doubles
from vhetnet.common.kernel import descent as in_c
from vhetnet.common.maths.batch import adjoint, sums_by

PRODUCTS = (3, 0), (3, 1), (3, 2), (0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2)
"""Re(xᴴy) of each link, among its direction, last step, search direction and channel. All but the first three have the
power price between x and y."""
LEAST_RIDGE, LEAST_SHRINK = 1e-13, 1e-12
"""A preconditioner may be inexact, but must stay positive. The first is a share of its largest diagonal entry."""


class Descent(NamedTuple):
    search: Array
    products: Array  # (lanes, stations, 9, users), as `PRODUCTS`


def descend(
    matrix: Array,
    leakage_price: Array,
    power_price: Array,
    carried: Array,
    sums: Array,
    heard: Array,
    directions: Array,
    last_step: Array,
    search_sums: Array,
) -> Descent:
    """Find each link's search direction B_k⁻¹·(g_k − Λ·d_k − Σ_u heard_uk·g_u), with the station's own B_k.

    The prices are (lanes, stations, users) and (lanes, stations, rows), and `carried` is a mask (stations, users).
    `sums` (cancellations, stations, users, users) names each term's places in `heard`, (lanes, sums), which holds the
    priced amplitudes of `directions`. Those of the search directions are added to `search_sums`.
    """
    lanes, stations, rows, users = matrix.shape
    if kernel.compiled():
        found = Descent(np.empty(matrix.shape, complex), np.empty((lanes, stations, len(PRODUCTS), users)))
        prices, known = map(doubles, (leakage_price, power_price)), map(np.ascontiguousarray, (directions, last_step))
        kernel.native().descend(
            matrix, *prices, carried, sums, heard, *known, LEAST_RIDGE, LEAST_SHRINK, search_sums, *found
        )
        return found
    conjugate, power_price = adjoint(matrix), power_price[..., None]
    residual = matrix - matrix @ heard[:, sums].sum(1) - power_price * directions
    system = (matrix * leakage_price[:, :, None]) @ conjugate
    ridge = LEAST_RIDGE * system.diagonal(0, 2, 3).real.max(2)[..., None, None]
    inverse = np.linalg.inv(system + np.eye(rows) * (power_price + ridge))
    common = inverse @ matrix  # B_k⁻¹ = B⁻¹ + (μ_k/τ_k)·B⁻¹g_k·g_kᴴB⁻¹
    shrink = np.maximum(1 - leakage_price * np.vecdot(matrix.mT, common.mT).real, LEAST_SHRINK)
    search = inverse @ residual + common * (leakage_price / shrink * np.vecdot(common.mT, residual.mT))[:, :, None]
    search *= carried[:, None]
    terms = (conjugate @ search).reshape(lanes, -1)
    for places in sums:
        search_sums += sums_by(places.ravel(), terms, search_sums.shape[1])
    basis = directions, last_step, search, matrix
    products = [np.vecdot((basis[i] if i == 3 else power_price * basis[i]).mT, basis[j].mT).real for i, j in PRODUCTS]
    return Descent(search, np.stack(products, 2))


@kernel.replaced_by(in_c.leaked_products)
def leaked_products(basis: Sequence[Array], weights: Array, layer: Array, layers: int) -> Array:
    """Σ weight·Re(x̄y) over each layer's sums, (lanes, layers, 6), for the last six pairs of `PRODUCTS`.

    `basis` has the sums of the directions, of the last step and of the search, each (lanes, sums) as `weights` is.
    """
    return np.stack([sums_by(layer, (basis[i].conj() * basis[j]).real * weights, layers) for i, j in PRODUCTS[3:]], 2)


@kernel.replaced_by(in_c.take_step)
def take_step(current: Array, last_step: Array, search: Array, mix: Array, layer: Array) -> None:
    """In place, last step ← β·last step + γ·search, and current ← α·current + that.

    The arrays are (lanes, entries), and `mix` (lanes, layers, 3) has α, β and γ for each entry's `layer`.
    """
    last_step[:] = mix[:, layer, 1] * last_step + mix[:, layer, 2] * search
    current[:] = mix[:, layer, 0] * current + last_step
