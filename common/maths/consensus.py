"""The ADMM variables that belong to a station, and the steps of the paper's Algorithms 2 and 3 that change them.

An agent holds them for itself and the coordinator for all stations. Both take these steps with the same numbers, so
they agree without sending them. Arrays are (lanes, stations, 2, users), with rows SIGNAL and LEAKAGE.

The paper's penalties apply to scaled variables, which amounts to one weight per entry. Unscaled, ADMM stalls far
from the optimum with residuals that look converged, since the entries span many orders of magnitude.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import Lanes
from vhetnet.common.maths.sinr import LEAKAGE, SIGNAL, pair

POWER_COLUMN = 0
"""With `users_per_station`, the leakage row of this further column is ‖V‖², from which the far leakage follows."""
MULTIPLIER_BOX = 1e6
"""Outer multipliers stay within this multiple of their first values, which no ordinary run comes near."""
MAX_PENALTY = 1e8
STIFFNESS = np.array([[0.1], [0.07]])
"""The factors of the signal's and the leakage's weights. Larger ones are slow where interference changes manyfold."""


class StartingPoint(NamedTuple):
    """The network's totals where ADMM starts. The `anchor` message stacks them in this order.

    Each is (lanes, users), or (lanes, stations, users) where the stations serve different users.
    """

    signal: Array
    """S."""
    interference: Array
    """β."""
    elasticity: Array
    """e, times the user's weight."""


class Consensus:
    """The variables of the ADMM, each (lanes, stations, 2, users). A station holds one for itself alone.

    It starts at what the stations have achieved, with the utility's gradient as the multipliers. The first Block 1
    would then return `achieved` itself.
    """

    options: ClassVar[Mapping[str, Any]] = {}
    """Those of the user's own method that has this as its `consensus`."""

    def __init__(self, achieved: Array, start: StartingPoint, penalty: float, delta: float) -> None:
        signal, interference, elasticity = (_by_station(values) for values in start)
        self._first_signal, self._first_elasticity, self.delta = signal, elasticity, delta
        self.weight = _weight(achieved, signal, interference, elasticity)
        """w, the weight that scales each entry."""
        self.local = achieved
        """s̄ and Ī, the stations' side of the consensus."""
        self.slack = np.zeros_like(self.weight)
        """z, the slack between the two sides."""
        self.outer_multiplier = self.slack + pair(-2 * elasticity / signal, elasticity / interference)
        """λ, the multiplier of z = 0."""
        self.inner_multiplier = -self.outer_multiplier
        """ψ, the multiplier of x − x̄ + z = 0."""
        self.penalty = np.full((len(achieved), 1, 1, 1), penalty, float)
        """ρ_o, the outer penalty of each lane."""
        self.inner_penalty = delta * self.penalty * self.weight
        """ρ = δ·ρ_o·w."""
        self._box = MULTIPLIER_BOX * np.abs(self.outer_multiplier)

    def keep_lanes(self, lanes: Lanes) -> None:
        """Drop the lanes that have converged."""
        if not isinstance(lanes, slice):
            vars(self).update({name: value[lanes] for name, value in vars(self).items() if np.ndim(value)})

    # Algorithm 2, the inner level. `proposed` is Block 1's s and I.

    def block1_targets(self) -> Array:
        """Return the s and I that would minimize the penalty terms alone."""
        return self.local - self.slack - self.inner_multiplier / self.inner_penalty

    def block2_targets(self, proposed: Array) -> Array:
        """Return the s̄ and Ī that would minimize the penalty terms alone: (a, d) = x + z + ψ/ρ."""
        return proposed + self.slack + self.inner_multiplier / self.inner_penalty

    def finish_block2(self, targets: Array, achieved: Array) -> None:
        """s̄ = min(a, s(V)) and Ī = max(d, I(V)), from what Block 2's beams achieve."""
        self.local = np.minimum(targets, achieved)
        np.maximum(targets[:, :, LEAKAGE], achieved[:, :, LEAKAGE], out=self.local[:, :, LEAKAGE])

    def block3(self, proposed: Array) -> None:
        """z = −(λ + ψ + ρ·(x − x̄)) / (ρ_o·w + ρ)."""
        slope = self.outer_multiplier + self.inner_multiplier + self.inner_penalty * (proposed - self.local)
        self.slack = -slope / (self.penalty * self.weight + self.inner_penalty)

    def update_inner_multipliers(self, proposed: Array) -> None:
        """ψ ← ψ + ρ·r."""
        self.inner_multiplier = self.inner_multiplier + self.inner_penalty * self.residual(proposed)

    def residual(self, proposed: Array) -> Array:
        """r = x − x̄ + z."""
        return proposed - self.local + self.slack

    # Algorithm 3, the outer level. Each step is for the lanes whose inner loop has ended.

    def update_outer_multipliers(self, lanes: Lanes) -> None:
        """λ ← Proj(λ + ρ_o·w·z)."""
        moved = self.outer_multiplier[lanes] + self.penalty[lanes] * self.weight[lanes] * self.slack[lanes]
        self.outer_multiplier[lanes] = np.minimum(np.maximum(moved, -self._box[lanes]), self._box[lanes])

    def grow_penalty(self, lanes: Lanes, growth: float) -> None:
        """ρ_o ← γ·ρ_o."""
        self.penalty[lanes] = np.minimum(self.penalty[lanes] * growth, MAX_PENALTY)

    def refresh_weights(self, lanes: Lanes, achieved: Array, interference: Array) -> None:
        """Scale the variables anew, for these lanes' s and I and their β. This step is not the paper's.

        The weights stay as they are where β is given as 0; the proof of convergence needs that in the end.
        """
        signal, elasticity = self._first_signal[lanes], self._first_elasticity[lanes]
        interference = _by_station(interference)
        fresh = _weight(achieved, signal, np.maximum(interference, 1), elasticity)
        self.weight[lanes] = np.where(interference[:, :, None] > 0, fresh, self.weight[lanes])

    def start_inner_loop(self, lanes: Lanes) -> None:
        """Algorithm 2's initialization: ρ = δ·ρ_o·w, and ψ such that λ + ρ_o·w·z + ψ = 0."""
        outer_penalty = self.penalty[lanes] * self.weight[lanes]
        self.inner_penalty[lanes] = self.delta * outer_penalty
        self.inner_multiplier[lanes] = -self.outer_multiplier[lanes] - outer_penalty * self.slack[lanes]


def _by_station(values: Array) -> Array:
    return values[:, None] if values.ndim == 2 else values


def _weight(achieved: Array, signal: Array, interference: Array, elasticity: Array) -> Array:
    """The curvature of the utility, shared out in proportion to each station's part of S and of β."""
    own_signal, own_leakage = np.abs(achieved[:, :, SIGNAL]), achieved[:, :, LEAKAGE]
    spread = pair(signal * (own_signal + 0.001 * signal), interference * (own_leakage + 0.01 * interference))
    return STIFFNESS * elasticity[:, :, None] / spread
