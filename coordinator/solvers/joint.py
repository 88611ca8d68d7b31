"""The true problem with every channel at hand, by a damped iteration on its KKT conditions."""

from typing import NamedTuple

import numpy as np

from vhetnet.common.maths.batch import Array, adjoint, off_diagonal_power, squared
from vhetnet.common.maths.steering import prepare, steer, zero_forcing
from vhetnet.common.maths.utility import elasticity


class Network(NamedTuple):
    matrix: Array  # (lanes, rows, users): the stations' channels, or their factors, one above the other
    error: Array  # (lanes, stations, users): variance of the estimation error per antenna
    weights: Array  # (lanes, users); 0 for an unserved user
    floor: Array  # (lanes, users): the least SINR, or 0
    starts: Array  # (stations,): each station's first row
    owner: Array  # (rows,): each row's station

    def lanes(self, lanes: Array) -> "Network":
        return self._replace(**{key: getattr(self, key)[lanes] for key in ("matrix", "error", "weights", "floor")})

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


class Step(NamedTuple):
    beams: Array  # before any scaling to the budgets
    powers: Array
    signal: Array
    leaked: Array


def first_prices(network: Network) -> Array:
    """Those of a network with no interference and an SINR near 60 dB.

    Prices are one row of logarithms per lane: of e and μ for each user, then of λ for each station.
    """
    stations = len(network.starts)
    pull = np.where(network.weights > 0, network.weights, 1) / 14
    return np.log(np.concatenate([pull, pull, np.repeat(pull.sum(1, keepdims=True) / stations, stations, 1)], axis=1))


def _unpack(prices: Array, users: int) -> tuple[Array, Array, Array]:
    values = np.exp(prices)
    return values[:, :users], values[:, users : 2 * users], values[:, 2 * users :]


def beams_at(network: Network, prices: Array) -> Step:
    """Stack G_b/√λ_b into one channel, steer with λ = 1 and c = √(e/q), and undo the 1/√λ_b."""
    pull, leakage_price, power_price = _unpack(prices, network.matrix.shape[2])
    scale = ((power_price + (network.error @ leakage_price[..., None])[..., 0]) ** -0.5)[:, network.owner, None]
    channel = prepare(network.matrix * scale)
    directions = steer(channel, leakage_price, np.ones((len(scale), 1))).directions
    gain = np.abs(np.vecdot(channel.matrix.mT, directions.mT))
    beams = directions * (scale * np.sqrt(pull / np.where(gain > 0, gain, 1))[:, None])
    powers = network.powers(beams)
    return Step(beams, powers, *network.received(beams, powers))


def next_prices(prices: Array, step: Step, weights: Array) -> tuple[Array, Array]:
    """Move halfway, in the logarithm, to the prices that `step` asks for. Also return how far they were off."""
    users, interference = weights.shape[1], 1 + step.leaked
    pull, _, power_price = _unpack(prices, users)
    wanted = np.where(weights > 0, weights * elasticity(step.signal / interference), pull)
    least = 1e-12 * power_price.sum(1, keepdims=True) + 1e-30
    asked = np.concatenate([wanted, wanted / interference, np.maximum(power_price * step.powers, least)], axis=1)
    move = np.log(asked) - prices
    error = np.abs(move)
    # A station whose budget is slack is settled once its price no longer matters.
    error[:, 2 * users :] *= np.where(step.powers > 1, 1, power_price / pull.sum(1, keepdims=True))
    return prices + 0.5 * move, error.max(1)


def joint_zero_forcing(network: Network) -> Array:
    """Regularized zero-forcing over all antennas with equal power per user, before any scaling to the budgets."""
    return zero_forcing(prepare(network.matrix), budget=len(network.starts))
