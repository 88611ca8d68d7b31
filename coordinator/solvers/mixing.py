"""The joint design's beams in a shorter form: V_b = G_b·A·diag(d_b), with one Hermitian A for all stations.

With M = diag(μ) and the stacked channel G, (diag(λ) + G M Gᴴ)⁻¹ G = diag(λ)⁻¹ G A M⁻¹ for A = (M⁻¹ + Gᴴ diag(λ)⁻¹ G)⁻¹.
Each beam is a multiple of a column of that, so d_b is one vector over λ_b. The form does not hold for a phase-aware
design, and its product can cancel badly, so the coordinator checks the beams that the stations would get from it.
"""

from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.limits import LARGEST
from vhetnet.common.maths.batch import adjoint, diagonal, squared, within_budget
from vhetnet.common.wire.messages import widened
from vhetnet.common.wire.quantizer import Quantizer
from vhetnet.common.wire.triangles import hermitian, packed
from vhetnet.coordinator.solvers.dense_network import DenseNetwork
from vhetnet.coordinator.solvers.joint import JointPrices

MOST_LOSS, MOST_LOSS_IF_ROUNDED = 1e-6, 1e-4
"""The share of its SINR that a user may lose to the shorter form."""


class Mix(NamedTuple):
    """The shorter form, rounded as it travels on the wire."""

    diagonal: Array  # of A, (lanes, users)
    upper: Array  # of A
    scales: Array  # d, (lanes, stations, users)


def is_shorter(rank: int, users: int) -> bool:
    """Whether U² + U scalars are fewer than the 2rU of the beams themselves."""
    return users + 1 < 2 * rank


def mix_for(
    network: DenseNetwork, beams: Array, logarithms: Array, takers: list[bool], quantizer: Quantizer
) -> Mix | None:
    """The shorter form of the beams that these prices gave, or None if it would cost SINR.

    `takers` says which stations would get it; the others get their beams as they are.
    """
    prices = JointPrices.of(logarithms, beams.shape[2])
    power_price = network.whole_power_price(prices)
    scaled = network.matrix / power_price[:, network.owner, None]
    system = adjoint(network.matrix) @ scaled
    diagonal(system)[:] += 1 / prices.leakage
    scale = system.diagonal(0, 1, 2).real ** -0.5
    try:
        # A column's own factor goes into d, which keeps every number within the range of single precision.
        inverse = np.linalg.inv(system * scale[:, None] * scale[..., None])
    except np.linalg.LinAlgError:
        return None
    scale /= scale.max(1, keepdims=True)
    parts = [quantizer.rounded(part) for part in packed(inverse * scale[:, None] * scale[..., None])]
    matrix = hermitian(*map(widened, parts))
    directions = scaled @ matrix
    lengths = np.vecdot(directions.mT, beams.mT).real / np.maximum(squared(directions).sum(1), 1e-300)
    scales = lengths[:, None] / power_price[..., None]
    if not np.abs(scales).max() < LARGEST:
        return None
    mix = Mix(parts[0], parts[1], quantizer.rounded(scales))

    rebuilt = np.split(beams, network.starts[1:], axis=1)
    for station, own in enumerate(np.split(network.matrix, network.starts[1:], axis=1)):
        if takers[station]:
            rebuilt[station] = within_budget(own @ matrix * widened(mix.scales[:, None, station]), network.band)
    before, after = _sinr(network, beams), _sinr(network, np.concatenate(rebuilt, axis=1))
    most_loss = MOST_LOSS if quantizer.lossless else MOST_LOSS_IF_ROUNDED
    return mix if (after >= (1 - most_loss) * before - 1e-12).all() else None


def _sinr(network: DenseNetwork, beams: Array) -> Array:
    signal, interference = network.received(beams, network.powers(beams))
    return signal / (1 + interference)
