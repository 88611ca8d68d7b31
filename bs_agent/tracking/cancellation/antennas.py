"""A station's beams for given leakage targets, under a power limit for each antenna.

The beams are those of `priced_beams`, with a power price λ_n for each antenna in place of the one λ. Targets fix most
of a beam, so an antenna's power answers only weakly to its own price, and mostly to the differences between prices.
The search that serves `track`, in which each price follows its own antenna's load, is then far too slow. This one
takes Newton's steps on all prices together.
"""

from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import adjoint, diagonal, squared
from vhetnet.common.maths.steering import ScaledChannel, prepare, steer, with_error
from vhetnet.common.maths.subcarriers import Band
from vhetnet.common.settings.joint_tuning import TUNING


class _Response(NamedTuple):
    beams: Array  # (lanes, antennas, users)
    power: Array  # (lanes, antennas)
    slopes: Array  # (lanes, antennas, antennas): minus half the derivative of each antenna's power in each λ_n


def antenna_target_beams(
    channel: ScaledChannel, prices: Array, targets: Array, guess: Array, band: Band
) -> tuple[Array, Array]:
    """Return V, with each of N antennas within 1/N of the budget, and the power prices (lanes, antennas).

    `targets` is (lanes, users, users). `guess` holds the last call's power prices, or one λ for each lane. Over a
    shared `band`, the limits hold for the mean, and all lanes have the same prices.
    """
    lanes, antennas, _ = channel.matrix.shape
    error_price = with_error(channel.error, prices[:, 1], np.zeros((lanes, 1)))
    power_price, identity = np.broadcast_to(band.mean(guess), (lanes, antennas)), np.eye(antennas)
    for steps_left in range(TUNING.antenna_steps, -1, -1):
        beams, power, slopes = _response(channel.matrix, prices, targets, power_price + error_price)
        power, whole_price = band.mean(power), power_price + band.mean(error_price)
        load, least = antennas * power, TUNING.least_antenna_price * whole_price.max(1, keepdims=True)
        binds = (load > 1) | (power_price > 2 * least)
        if not steps_left or not (np.abs(load - 1) * binds).max() > TUNING.antenna_tolerance:
            break
        slopes = band.mean(slopes.reshape(lanes, -1)).reshape(slopes.shape)
        diagonal(slopes)[:] += TUNING.antenna_damping * (power + 1e-30) / whole_price
        # As for one limit, the step is Newton's on 1/√power, which is nearly linear in the prices.
        system = np.where(binds[:, None] & binds[..., None], slopes, identity)
        step = np.linalg.solve(system, (binds * power * (np.sqrt(load) - 1))[..., None])[..., 0]
        reach = TUNING.antenna_reach
        power_price = np.maximum(power_price + step.clip((1 / reach - 1) * whole_price, reach * whole_price), least)
    return beams / np.sqrt(np.maximum(load.max(1), 1))[:, None, None], np.array(power_price)


def _response(matrix: Array, prices: Array, targets: Array, whole_price: Array) -> _Response:
    """On the channel over √price, all power costs 1, and B_k⁻¹ = I − Σ_u μ_u τ_u w_u g_uᴴ + μ_k τ_k w_k w_kᴴ."""
    signal_price, leakage_price, scale = prices[:, 0], prices[:, 1], whole_price[..., None] ** -0.5
    scaled = prepare(matrix * scale)
    directions, shrink = steer(scaled, leakage_price, np.ones((len(matrix), 1)))
    weighted = directions * (leakage_price * shrink)[:, None]
    common = weighted @ (targets * (1 - np.eye(targets.shape[1])))
    beams = common + directions * (signal_price + leakage_price * np.vecdot(scaled.matrix.mT, common.mT))[:, None]
    inverse = np.eye(matrix.shape[1]) - weighted @ scaled.conjugate
    slopes = inverse * (beams.conj() @ beams.mT) + (beams.conj() * weighted) @ adjoint(beams.conj() * directions)
    return _Response(beams * scale, squared(beams * scale).sum(2), slopes.real * (scale * scale.mT) ** 2)
