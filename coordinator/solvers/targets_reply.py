"""The reply of `compressed` on few bits: the joint design's beams as prices and targets, with room for the rounding."""

from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import squared
from vhetnet.common.maths.sinr import LEAKAGE, SIGNAL, pair
from vhetnet.common.maths.target_rounding import missing_part
from vhetnet.common.objectives import PF, Objective
from vhetnet.common.wire.coded_array import CodedArray
from vhetnet.common.wire.rounding import TargetSteps
from vhetnet.coordinator.solvers.dense_network import DenseNetwork
from vhetnet.coordinator.solvers.joint import JointPrices
from vhetnet.coordinator.solvers.leakage_targets import Agreement, agreement_of, coded_for_stations

SPARE_POWER = 0.005
"""Under max-min, what a user may get beyond its need, as a share of what an average user costs."""
POWER_ERROR = 0.8
"""On its exact channel, a station's power is off by about this · the factor's step / √rank."""
ROUNDING_POWER = 0.03
"""The share of its budget that a station may spend on following the rounding errors of its targets."""
LEAST_POWER_PRICE = 1e-4
"""As a share of the highest. A station with power to spare has λ near 0, which would leave its gains no digits."""
LEAST_GIVE = 1e-6
MOST_RESERVE = 0.5


class TargetsReply(NamedTuple):
    prices: Array  # c and μ, (lanes, 2, users), not yet rounded
    signal_share: Array  # (stations,): the factor on each station's c
    targets: list[CodedArray]


def reply_for(network: DenseNetwork, objective: Objective, logarithms: Array, steps: TargetSteps) -> TargetsReply:
    """What gives the stations the joint design's beams at these prices, within their budgets."""
    prices = JointPrices.of(logarithms, network.weights.shape[1])
    sent = network.beams_at(prices)
    reached = sent.signal > 0
    # What each user's rate is worth to the objective. Under proportional fairness, that is the user's weight.
    worth = objective.layers.for_layers(objective.rates(prices.elasticity / PF.elasticity(sent.feasible_sinr())))
    mean_worth = worth.mean(1, keepdims=True)
    cheapness = np.ones_like(worth) if objective.utility.switches_off else np.maximum(mean_worth / worth, 1)

    # Max-min holds a strong user down to a faint beam, which rounding disturbs the most. More power costs it little.
    boost = np.sqrt(1 + SPARE_POWER * (cheapness - 1)) if objective.utility.balances else np.ones_like(worth)
    beams, signal_price = sent.beams * boost[:, None], boost * prices.elasticity
    # A cheap user has a low μ, and would take the leakage of every other user's rounding. It gets the μ of an average
    # user, and targets that are closer to the station's leakage, which leaves the beams the same.
    posted = pair(signal_price / np.sqrt(np.where(reached, sent.signal, 1)), prices.leakage * cheapness)
    # The prices of a user without a channel do nothing, so they are set where they widen no range on the wire.
    posted = np.where(reached[:, None], posted, posted.max(2, where=reached[:, None], initial=1e-30, keepdims=True))

    power_price, powers = network.whole_power_price(prices), network.powers(beams)
    power_price = np.maximum(power_price, LEAST_POWER_PRICE * power_price.max(1, keepdims=True))
    root = np.sqrt(power_price)[:, network.owner, None]
    share = 1 if network.coherence is None else network.coherence.signal_share[network.owner, None]
    matrix = network.matrix / (root * share)
    agreement = agreement_of(matrix, beams * root, network.starts[1:], posted[:, LEAKAGE], network.coherence)

    reserve = _reserve(network, agreement, powers * power_price, steps.factor)
    scale = np.maximum((network.band.mean(powers) / (1 - reserve)).max(1, keepdims=True), 1e-200) ** -0.5
    leakage = agreement.amplitudes * (1 - np.eye(worth.shape[1]))
    targets = (leakage + (agreement.targets - leakage) / cheapness[:, None, :, None]) * scale[..., None, None]
    posted[:, SIGNAL] *= scale

    # Following the rounding errors takes the power (step·users)²/(6λ). Where that is too much, λ counts as higher.
    step = steps.targets * np.sqrt(mean_worth)
    discount = np.minimum(6 * ROUNDING_POWER * power_price / (step * worth.shape[1]) ** 2, 1)
    agreement = agreement._replace(targets=targets, gains=agreement.gains * discount[..., None, None])
    coded = coded_for_stations(agreement, step / np.sqrt(cheapness))
    return TargetsReply(posted, agreement.signal_share, coded)


def _reserve(network: DenseNetwork, agreement: Agreement, cost: Array, step: float) -> Array:
    """The share of each budget to leave unused, (lanes, stations). `cost` is λ·‖V‖², of the same shape.

    A station whose exact channel needs more power raises its λ. That does no harm if its power responds to λ. That
    sensitivity is −d ln‖V‖²/d ln λ = 2λ·Σ v_kᴴ B_k⁻¹ v_k/‖V‖². But targets can fix all of a beam, as with fewer
    antennas than users at a high SNR, and then the station must miss them. The reserve weighs that risk against the
    power left unused.
    """
    root = np.sqrt(agreement.leakage_price)[:, None, :, None]
    missing, amplitudes = missing_part(agreement.gains * (root * root.mT)), agreement.amplitudes * root
    left = missing @ amplitudes
    along_own = (squared(left.diagonal(0, 2, 3)) / missing.diagonal(0, 2, 3).real).sum(2)
    slope = cost - (amplitudes.conj() * left).real.sum((2, 3)) + along_own
    slope, cost = network.band.mean(slope), network.band.mean(cost) + 1e-200
    give = np.maximum(2 * slope / cost, LEAST_GIVE)

    ranks = np.minimum(np.bincount(network.owner), amplitudes.shape[2])
    error = POWER_ERROR * step / np.sqrt(ranks * (len(cost) if network.band.shared else 1))
    risk = 0.4 * error / give * cost / cost.sum(1, keepdims=True)  # a Gaussian's positive part has the mean 0.4·σ
    return np.minimum(error * np.sqrt(2 * np.log(np.maximum(risk, 1))), MOST_RESERVE)
