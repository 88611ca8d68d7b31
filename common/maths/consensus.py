"""The ADMM variables that belong to a station: Block 3 and both multiplier updates.

An agent holds them for itself and the coordinator for all stations. Both advance them with these functions from
the same numbers, so they agree without sending them. Arrays are (lanes, stations, 2, users): signal, then leakage.

The paper's penalties apply to scaled variables, which amounts to one weight per entry. Unscaled, ADMM stalls far
from the optimum with residuals that look converged, since the entries span many orders of magnitude.
"""

from typing import NamedTuple

import numpy as np

from vhetnet.common.maths.batch import Array
from vhetnet.common.maths.utility import pair

MULTIPLIER_BOX = 1e6
"""Outer multipliers stay within this multiple of their first values, which no ordinary run comes near."""
MAX_PENALTY = 1e8
STIFFNESS = np.array([[0.1], [0.07]])
"""Of the signal and the leakage weights. Stiffer weights crawl where a user's interference must change manyfold."""
SIGN = np.array([[1.0], [-1.0]])
"""More signal is good, more leakage is bad."""


class Consensus(NamedTuple):
    local: Array  # s̄ and Ī
    slack: Array  # z
    inner_multiplier: Array  # ψ
    outer_multiplier: Array  # λ
    weight: Array  # w
    penalty: Array  # ρ_o, (lanes, 1, 1, 1)
    inner_penalty: Array  # ρ = δ·ρ_o·w
    bound: Array  # the box of the outer multipliers
    signal: Array  # S at the start, (lanes, 1, users)
    elasticity: Array  # e at the start, times the user's weight


def _weight(achieved: Array, signal: Array, interference: Array, elasticity: Array) -> Array:
    """The curvature of the utility, shared out in proportion to each station's part of S and of β."""
    own_signal, own_leakage = np.abs(achieved[:, :, 0]), achieved[:, :, 1]
    spread = pair(signal * (own_signal + 0.001 * signal), interference * (own_leakage + 0.01 * interference))
    return STIFFNESS * elasticity[:, :, None] / spread


def begin(achieved: Array, anchor: Array, penalty: float, delta: float) -> Consensus:
    """Start at what the stations have achieved. `anchor` is (lanes, 3, users): S, β and e there.

    The multipliers are the gradient of the utility, so the first Block 1 would return `achieved` itself.
    """
    signal, interference, elasticity = anchor[:, None, 0], anchor[:, None, 1], anchor[:, None, 2]
    weight = _weight(achieved, signal, interference, elasticity)
    multiplier = np.zeros_like(weight) + pair(-2 * elasticity / signal, elasticity / interference)
    penalties = np.full((len(weight), 1, 1, 1), penalty)
    inner_penalty = delta * penalties * weight
    bound = MULTIPLIER_BOX * np.abs(multiplier)
    slack = np.zeros_like(weight)
    return Consensus(
        achieved, slack, -multiplier, multiplier, weight, penalties, inner_penalty, bound, signal, elasticity
    )


def block1_targets(state: Consensus) -> Array:
    return state.local - state.slack - state.inner_multiplier / state.inner_penalty


def block2_targets(state: Consensus, proposed: Array) -> Array:
    return proposed + state.slack + state.inner_multiplier / state.inner_penalty


def advance(state: Consensus, proposed: Array, targets: Array, achieved: Array) -> Consensus:
    """Finish a round: s̄ = min(a, s) and Ī = max(d, I) of Block 2, then Block 3, then the inner multipliers."""
    local = SIGN * np.minimum(SIGN * targets, SIGN * achieved)
    pulled = state.inner_multiplier + state.inner_penalty * (proposed - local)
    slack = -(state.outer_multiplier + pulled) / (state.penalty * state.weight + state.inner_penalty)
    return Consensus(local, slack, pulled + state.inner_penalty * slack, *state[3:])


def next_outer(state: Consensus, achieved: Array, interference: Array, growth: Array, delta: float) -> Consensus:
    """Update the outer multipliers, multiply the penalty by `growth`, and refresh the weights for β (lanes, users).

    The weights stay as they are in a lane whose β is given as 0; the proof of convergence needs that in the end.
    """
    multiplier = state.outer_multiplier + state.penalty * state.weight * state.slack
    multiplier = np.minimum(np.maximum(multiplier, -state.bound), state.bound)
    penalty = np.minimum(state.penalty * growth[:, None, None, None], MAX_PENALTY)
    fresh = _weight(achieved, state.signal, np.maximum(interference[:, None], 1), state.elasticity)
    weight = np.where(interference[:, None, None] > 0, fresh, state.weight)
    return state._replace(
        inner_multiplier=-multiplier - penalty * weight * state.slack,
        outer_multiplier=multiplier,
        weight=weight,
        penalty=penalty,
        inner_penalty=delta * penalty * weight,
    )
