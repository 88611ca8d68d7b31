"""A network in which all stations cooperate fully. Their channels stand one above the other in one matrix."""

from typing import NamedTuple

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.kernel import joint as in_c
from vhetnet.common.maths.batch import Lanes, adjoint, off_diagonal_power, squared
from vhetnet.common.maths.layer_map import LayerMap
from vhetnet.common.maths.steering import prepare, steer
from vhetnet.common.maths.subcarriers import EACH_LANE_ALONE, Band
from vhetnet.coordinator.solvers.joint import JointPrices, Transmission
from vhetnet.coordinator.solvers.phase_error import Coherence, aware_directions, expected_interference


class DenseNetwork(NamedTuple):
    """A `JointNetwork`."""

    matrix: Array  # (lanes, rows, users): the stations' channels, or their triangular factors
    error: Array  # (lanes, budgets, users): what a unit of a budget adds to each user's interference
    weights: Array
    starts: Array  # (budgets,): the first row under each budget
    owner: Array  # (rows,): each row's budget
    coherence: Coherence | None = None  # None if the design takes the stations' phases as exact
    band: Band = EACH_LANE_ALONE
    scatter: Array | None = None  # as `error`, for calibration error, which a user's own beams do not add to
    user_antennas: int = 1

    @property
    def budgets(self) -> int:
        return len(self.starts)

    @property
    def suits_kernel(self) -> bool:
        return kernel.compiled() and self.coherence is None and self.scatter is None and not self.band.shared

    def lanes(self, lanes: Lanes) -> "DenseNetwork":
        scatter = None if self.scatter is None else self.scatter[lanes]
        return self._replace(
            matrix=self.matrix[lanes], error=self.error[lanes], weights=self.weights[lanes], scatter=scatter
        )

    def no_beams(self) -> Array:
        return np.zeros_like(self.matrix)

    def powers(self, beams: Array) -> Array:
        """The share of each budget that beams (lanes, rows, users) use, as (lanes, budgets)."""
        return np.add.reduceat(np.vecdot(beams, beams).real, self.starts, axis=1)

    def received(self, beams: Array, powers: Array) -> tuple[Array, Array]:
        """Each user's signal power, and its expected interference without the noise."""
        amplitudes = adjoint(self.matrix) @ beams
        interference = off_diagonal_power(amplitudes)
        if self.coherence is not None:
            interference = expected_interference(self.coherence, self.matrix, beams, interference)
        if self.scatter is not None:
            interference = interference + (powers[:, None] @ self._harmful_scatter(beams))[:, 0]
        return squared(amplitudes.diagonal(0, 1, 2)), interference + (powers[:, None] @ self.error)[:, 0]

    def transmit(self, beams: Array) -> Transmission:
        powers = self.powers(beams)
        return Transmission(beams, self.band.mean(powers), *self.received(beams, powers))

    def feasible(self, beams: Array) -> tuple[Array, Array]:
        """`Transmission.feasible` for any beams."""
        if self.suits_kernel:
            return in_c.feasible(self.matrix, self.starts, self.error, beams)
        return self.transmit(beams).feasible()

    def whole_power_price(self, prices: JointPrices) -> Array:
        """λ + Σ_u μ_u·ε_u, (lanes, budgets): under estimation errors all power leaks, whatever its direction."""
        return prices.power + (self.error @ prices.leakage[..., None])[..., 0]

    def beams_at(self, prices: JointPrices) -> Transmission:
        """Dividing each row by its √λ turns diag(λ) into the identity, which is the form that `steer` solves."""
        whole_price = self.whole_power_price(prices)
        scale = (whole_price**-0.5)[:, self.owner, None]
        scaled = self.matrix * scale
        if self.coherence is None:
            directions = steer(prepare(scaled), prices.leakage, np.ones((len(scaled), 1))).directions
        else:
            directions = aware_directions(self.coherence, scaled, prices.leakage)
        gain = np.abs(np.vecdot(scaled.mT, directions.mT))
        directions *= scale * np.sqrt(prices.elasticity / np.where(gain > 0, gain, 1))[:, None]
        return self.transmit(directions)._replace(diffuse_price=whole_price - prices.power)

    def scatter_price(self, leakage_price: Array, beams: Array) -> Array | float:
        return 0 if self.scatter is None else (self._harmful_scatter(beams) @ leakage_price[..., None])[..., 0]

    def _harmful_scatter(self, beams: Array) -> Array:
        layers = LayerMap(beams.shape[2] // self.user_antennas, self.user_antennas)
        own = layers.by_user(np.add.reduceat(squared(beams), self.starts, axis=1))
        return self.scatter * layers.for_layers(1 - own / np.maximum(own.sum(2, keepdims=True), 1e-200))
