"""The joint design's view of a network: prices go in, and beams come out.

There are two kinds. In a `DenseNetwork` every station knows, carries and cancels for everyone, and the beams have a
closed form. A `SparseNetwork` takes any cooperation, at a cost that grows with the stations alone.

Noise and budgets are 1. A budget belongs to a station or, with a limit per antenna, to one antenna. Each layer counts
as a user of its own, and only the objective knows which layers belong together.
"""

from typing import NamedTuple, Protocol, Self

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import Lanes
from vhetnet.common.maths.subcarriers import Band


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

    beams: Array  # (lanes, rows, users) in a dense network, and (lanes, entries, 1) in a sparse one
    powers: Array  # (lanes, budgets): the share of each budget that is used, over the band if that is shared
    signal: Array  # (lanes, users): S²
    interference: Array  # (lanes, users): β − 1
    diffuse_price: Array | float = 0  # (lanes, budgets): what power cost beside λ, as it leaks in every direction
    inexact: Array | float = 0  # (lanes,): about the share of the SINRs that better beams at these prices would gain

    def feasible(self) -> tuple[Array, Array]:
        """The beams and their SINR, scaled so that the fullest budget is just used up.

        One factor serves all stations: a factor for each would undo the nulls that they form together.
        """
        return self.beams * self._peak[..., None] ** -0.5, self.feasible_sinr()

    def feasible_sinr(self) -> Array:
        return self.signal / (self._peak + self.interference)

    @property
    def _peak(self) -> Array:
        return np.maximum(self.powers.max(1, keepdims=True), 1e-200)


class JointNetwork(Protocol):
    @property
    def weights(self) -> Array:
        """(lanes, users); 0 for an unserved user."""

    @property
    def band(self) -> Band:
        """The lanes over which each budget holds."""

    @property
    def budgets(self) -> int: ...

    def lanes(self, lanes: Lanes) -> Self: ...

    def no_beams(self) -> Array: ...

    def beams_at(self, prices: JointPrices) -> Transmission:
        """v_k = √(e_k/q_k) · B_k⁻¹ g_k, with q_k = g_kᴴ B_k⁻¹ g_k and B_k = diag(λ) + Σ_{u≠k} μ_u g_u g_uᴴ."""

    def scatter_price(self, leakage_price: Array, beams: Array) -> Array | float:
        """What a unit of each budget costs through calibration error, which harms all users but the beam's own.

        That depends on how the power is shared out, for which `beams` stand. It is to be added to λ.
        """


def first_prices(network: JointNetwork, scatter: Array | float = 1) -> Array:
    """The logarithms of the prices of a network with no interference and an SINR near 60 dB, where e = weight/14."""
    elasticity = np.where(network.weights > 0, network.weights, 1) / 14 * scatter
    total = network.band.mean(elasticity.sum(1, keepdims=True))
    return JointPrices(elasticity, elasticity, (total / network.budgets).repeat(network.budgets, 1)).logarithms()
