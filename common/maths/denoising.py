"""Taking the noise out of an estimate whose true channel has few spatial modes.

A platform sees a whole town in a few directions. The estimate's error fills all the others, so the users seem easy to
keep apart. A design then sends its beams along that error, where nobody receives them, and with many more antennas
than users no allowance for error stops it. The cure is to shrink the estimate's singular values, by the rule of Gavish
and Donoho ("Optimal shrinkage of singular values", 2017) that minimizes the squared error.
"""

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import adjoint
from vhetnet.common.maths.steering import error_variance

LEAST_KEPT = 0.01
"""The amplitude that is left of a mode of noise. It misleads no design, and no user is left without a channel."""
FEWEST_MODES, MANY_MODES = 4, 0.3
"""An estimate with that many modes or more is mostly error if this share of them is weak, beyond chance."""
LEAST_ERROR_POWER = 0.3
"""Modes that are weaker than this on average show that the estimate is cleaner than is stated."""


def denoised(matrix: Array, nmse_db: float, most_error: Array | float = np.inf) -> Array:
    """The estimate (lanes, antennas, users) without the modes that its error alone can explain.

    A prediction has averaged some of that error away. `most_error` is then its measured variance for each user.
    """
    _, antennas, users = matrix.shape
    white, deviation = _with_unit_error(matrix, nmse_db, most_error)
    power, modes = np.linalg.eigh(_smaller_gram(white))
    aspect, edge = _aspect_and_edge(matrix)
    above = np.maximum(power, edge)
    kept = np.sqrt(np.maximum((above - aspect - 1) ** 2 - 4 * aspect, 0)) / above
    projection = (modes * np.maximum(kept, LEAST_KEPT)[:, None]) @ adjoint(modes)
    return (white @ projection if antennas >= users else projection @ white) * deviation


def is_mostly_error(matrix: Array, nmse_db: float) -> bool:
    """Whether many modes of the estimate (antennas, users) look like its error alone, so that `denoised` would help.

    Independent fading has weak modes too. Their share below a power x is at most 2·√x/π, by the quarter-circle law.
    """
    reached = matrix[None] if (is_reached := matrix.any(0)).all() else matrix[None, :, is_reached]
    if min(reached.shape[1:]) < FEWEST_MODES:
        return False
    power = np.linalg.eigvalsh(_smaller_gram(_with_unit_error(reached, nmse_db, np.inf)[0]))[0]
    edge, nmse = _aspect_and_edge(reached)[1], 10 ** (nmse_db / 10)
    weak, by_chance = power[power < edge], 2 / np.pi * (edge * nmse / (1 + nmse)) ** 0.5
    return bool(len(weak) / len(power) > by_chance + MANY_MODES and weak.mean() > LEAST_ERROR_POWER)


def _with_unit_error(matrix: Array, nmse_db: float, most_error: Array | float) -> tuple[Array, Array]:
    """The estimate with each column divided by the deviation of its error, and that deviation."""
    # An estimate has its error's power on top of the channel's.
    stated = error_variance(matrix, matrix.shape[1], nmse_db) / (1 + 10 ** (nmse_db / 10))
    deviation = np.sqrt(np.clip(most_error, 1e-4 * stated, stated))[:, None]
    return matrix * (1 / np.where(deviation > 0, deviation, 1)), deviation


def _smaller_gram(white: Array) -> Array:
    """Scaled so that the error's own modes have a mean power of 1."""
    _, antennas, users = white.shape
    return (adjoint(white) @ white if antennas >= users else white @ adjoint(white)) * (1 / max(antennas, users))


def _aspect_and_edge(matrix: Array) -> tuple[float, float]:
    """The ratio of its sides, and the most power that a mode of the error alone has."""
    aspect = min(matrix.shape[1:]) / max(matrix.shape[1:])
    return aspect, (1 + aspect**0.5) ** 2
