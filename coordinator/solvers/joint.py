"""The true problem with every channel at hand: the network, and its beams at given prices.

All stations' channels stand one above the other in one matrix, in units of the noise and of each power budget.
A budget belongs to a station or, with a limit per antenna, to one row. The solvers take each stream as a user
of its own, and only the objective knows which streams belong together.
"""

from typing import NamedTuple

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.arrays import Array
from vhetnet.common.kernel import joint as in_c
from vhetnet.common.maths.batch import Lanes, adjoint, off_diagonal_power, squared
from vhetnet.common.maths.steering import prepare, steer
from vhetnet.common.subcarriers import EACH_LANE_ALONE, Band
from vhetnet.coordinator.solvers.phase_error import Coherence, aware_directions, expected_interference


class JointNetwork(NamedTuple):
    matrix: Array  # (lanes, rows, users): the stations' channels, or their triangular factors
    error: Array  # (lanes, budgets, users): variance of the estimation error per antenna
    weights: Array  # (lanes, users); 0 for an unserved user
    floor: Array  # (lanes, users): the SINR to aim for at least, or 0
    starts: Array  # (budgets,): the first row under each budget
    owner: Array  # (rows,): each row's budget
    coherence: Coherence | None = None  # None if the design takes the stations' phases as exact
    band: Band = EACH_LANE_ALONE  # over which each budget holds

    def lanes(self, lanes: Lanes) -> "JointNetwork":
        return self._replace(
            matrix=self.matrix[lanes], error=self.error[lanes], weights=self.weights[lanes], floor=self.floor[lanes]
        )

    def powers(self, beams: Array) -> Array:
        """The share of each budget that beams (lanes, rows, users) use, as (lanes, budgets)."""
        return np.add.reduceat(squared(beams).sum(2), self.starts, axis=1)

    def received(self, beams: Array, powers: Array) -> tuple[Array, Array]:
        """Each user's signal power, and its expected interference without the noise."""
        amplitudes = adjoint(self.matrix) @ beams
        interference = off_diagonal_power(amplitudes)
        if self.coherence is not None:
            interference = expected_interference(self.coherence, self.matrix, beams, interference)
        return squared(amplitudes.diagonal(0, 1, 2)), interference + (powers[:, None] @ self.error)[:, 0]

    def feasible(self, beams: Array) -> tuple[Array, Array]:
        """The beams and their SINR, scaled so that the fullest budget is just used up.

        One factor serves all stations: a factor for each would undo the nulls that they form together.
        """
        if kernel.compiled() and self.coherence is None and not self.band.shared:
            return in_c.feasible(self.matrix, self.starts, self.error, beams)
        return self.transmit(beams).feasible()

    def transmit(self, beams: Array) -> "Transmission":
        powers = self.powers(beams)
        return Transmission(beams, self.band.mean(powers), *self.received(beams, powers))


class JointPrices(NamedTuple):
    """The state of the fixed-point iteration. It travels as one row of logarithms per lane, in this order."""

    elasticity: Array  # e, (lanes, users)
    leakage: Array  # μ, (lanes, users)
    power: Array  # λ, (lanes, budgets)

    @classmethod
    def of(cls, logarithms: Array, users: int) -> "JointPrices":
        values = np.exp(logarithms)
        return cls(values[:, :users], values[:, users : 2 * users], values[:, 2 * users :])

    def logarithms(self) -> Array:
        return np.log(np.concatenate(self, axis=1))


class Transmission(NamedTuple):
    """The beams that some prices give, before any scaling to the budgets."""

    beams: Array  # (lanes, rows, users)
    powers: Array  # (lanes, budgets): the share of each budget that is used, over the band if that is shared
    signal: Array  # (lanes, users): S²
    interference: Array  # (lanes, users): β − 1

    def feasible(self) -> tuple[Array, Array]:
        return self.beams / np.sqrt(self._peak)[..., None], self.feasible_sinr()

    def feasible_sinr(self) -> Array:
        return self.signal / (self._peak + self.interference)

    @property
    def _peak(self) -> Array:
        return np.maximum(self.powers.max(1, keepdims=True), 1e-200)


def first_prices(network: JointNetwork, scatter: Array | float = 1) -> Array:
    """The logarithms of the prices of a network with no interference and an SINR near 60 dB, where e = weight/14."""
    budgets = len(network.starts)
    elasticity = np.where(network.weights > 0, network.weights, 1) / 14 * scatter
    total = network.band.mean(elasticity.sum(1, keepdims=True))
    return JointPrices(elasticity, elasticity, (total / budgets).repeat(budgets, 1)).logarithms()


def effective_power_price(network: JointNetwork, prices: JointPrices) -> Array:
    """λ + Σ_u μ_u·ε_u, (lanes, budgets): under estimation errors all power leaks, whatever its direction."""
    return prices.power + (network.error @ prices.leakage[..., None])[..., 0]


def beams_at(network: JointNetwork, prices: JointPrices) -> Transmission:
    """v_k = √(e_k/q_k) · B_k⁻¹ g_k, with q_k = g_kᴴ B_k⁻¹ g_k and B_k = diag(λ) + Σ_{u≠k} μ_u g_u g_uᴴ.

    Dividing each row by its √λ turns diag(λ) into the identity, which is the form that `steer` solves.
    """
    scale = (effective_power_price(network, prices) ** -0.5)[:, network.owner, None]
    scaled = network.matrix * scale
    if network.coherence is None:
        directions = steer(prepare(scaled), prices.leakage, np.ones((len(scaled), 1))).directions
    else:
        directions = aware_directions(network.coherence, scaled, prices.leakage)
    gain = np.abs(np.vecdot(scaled.mT, directions.mT))
    beams = directions * (scale * np.sqrt(prices.elasticity / np.where(gain > 0, gain, 1))[:, None])
    return network.transmit(beams)
