"""The true problem with every channel at hand, by a damped iteration on its KKT conditions."""

from typing import NamedTuple

import numpy as np

from common.maths.batch import Array, adjoint, off_diagonal_power, squared
from common.maths.steering import prepare, steer, zero_forcing
from common.maths.utility import elasticity


class Network(NamedTuple):
    matrix: Array  # (lanes, rows, users): the stations' channels, or their factors, one above the other
    error: Array  # (lanes, stations, users): variance of the estimation error per antenna
    weights: Array  # (lanes, users); 0 for an unserved user
    floor: Array  # (lanes, users): the least SINR, or 0
    starts: Array  # (stations,): each station's first row

    def lanes(self, lanes: Array) -> "Network":
        return Network(self.matrix[lanes], self.error[lanes], self.weights[lanes], self.floor[lanes], self.starts)

    def powers(self, beams: Array) -> Array:
        return np.add.reduceat(squared(beams).sum(2), self.starts, axis=1)

    def received(self, beams: Array, powers: Array) -> tuple[Array, Array]:
        """Each user's signal power, and its interference without the noise."""
        amplitudes = adjoint(self.matrix) @ beams
        leaked = off_diagonal_power(amplitudes) + (powers[:, None] @ self.error)[:, 0]
        return squared(amplitudes.diagonal(0, 1, 2)), leaked

    def feasible(self, beams: Array) -> tuple[Array, Array]:
        """The beams and their SINR, scaled so that the busiest station is at its budget.

        One factor serves all stations: a factor for each would undo the nulls that they form together.
        """
        powers = self.powers(beams)
        peak = np.maximum(powers.max(1, keepdims=True), 1e-200)
        signal, leaked = self.received(beams, powers)
        return beams / np.sqrt(peak)[..., None], signal / (peak + leaked)


class Prices(NamedTuple):
    pull: Array  # (lanes, users): e, the weighted elasticity
    leakage: Array  # (lanes, users): μ
    power: Array  # (lanes, stations): λ


class Step(NamedTuple):
    beams: Array  # before any scaling to the budgets
    powers: Array
    signal: Array
    leaked: Array


def first_prices(network: Network) -> Prices:
    """The prices of a network with no interference and an SINR near 60 dB."""
    lanes, stations, _ = network.error.shape
    pull = np.where(network.weights > 0, network.weights, 1) / 14
    return Prices(pull, pull, np.ones((lanes, stations)) * pull.sum(1, keepdims=True) / stations)


def beams_at(network: Network, prices: Prices) -> Step:
    """Stack G_b/√λ_b into one channel, steer with λ = 1 and c = √(e/q), and undo the 1/√λ_b."""
    power_price = prices.power + (network.error @ prices.leakage[..., None])[..., 0]
    scale = np.repeat(power_price**-0.5, np.diff(network.starts, append=network.matrix.shape[1]), axis=1)[..., None]
    channel = prepare(network.matrix * scale)
    directions = steer(channel, prices.leakage, np.ones((len(scale), 1))).directions
    gain = np.abs(np.vecdot(channel.matrix.mT, directions.mT))
    beams = directions * (scale * np.sqrt(prices.pull / np.where(gain > 0, gain, 1))[:, None])
    powers = network.powers(beams)
    return Step(beams, powers, *network.received(beams, powers))


def next_prices(prices: Prices, step: Step, weights: Array) -> tuple[Prices, Array]:
    """Move halfway, in the logarithm, to the prices that `step` asks for. Also return how far they were off."""
    interference = 1 + step.leaked
    pull = np.where(weights > 0, weights * elasticity(step.signal / interference), prices.pull)
    ratios = pull / prices.pull, pull / (interference * prices.leakage)
    total = prices.power.sum(1, keepdims=True)
    power = np.maximum(prices.power * np.sqrt(step.powers), 1e-12 * total + 1e-30)
    # A station whose budget is slack is settled once its price no longer matters.
    budget_error = np.where(
        step.powers > 1, step.powers - 1, (1 - step.powers) * prices.power / prices.pull.sum(1, keepdims=True)
    )
    error = np.maximum(np.abs(np.log(ratios)).max((0, 2)), budget_error.max(1))
    return Prices(prices.pull * np.sqrt(ratios[0]), prices.leakage * np.sqrt(ratios[1]), power), error


def joint_zero_forcing(network: Network) -> Array:
    """Regularized zero-forcing over all antennas with equal power per user, before any scaling to the budgets."""
    return zero_forcing(prepare(network.matrix), budget=len(network.starts))
