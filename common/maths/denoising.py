"""Taking the noise out of an estimate whose true channel has few spatial modes.

A platform sees a whole town in a few directions. The estimate's error fills all the others, so the users seem easy to
keep apart. A design then sends its beams along that error, where nobody receives them, and with many more antennas
than users no allowance for error stops it. The cure is to shrink the estimate's singular values, by the rule of Gavish
and Donoho ("Optimal shrinkage of singular values", 2017) that minimizes the squared error.
"""

import numpy as np

from vhetnet.common.maths.batch import Array, adjoint
from vhetnet.common.maths.steering import error_variance

LEAST_KEPT = 0.01
"""The amplitude that is left of a mode of noise. It misleads no design, and no user is left without a channel."""


def denoised(matrix: Array, nmse_db: float, most_error: Array | float = np.inf) -> Array:
    """The estimate (lanes, antennas, users) without the modes that its error alone can explain.

    A prediction has averaged some of that error away. `most_error` is then its measured variance for each user.
    """
    _, antennas, users = matrix.shape
    larger, aspect = max(antennas, users), min(antennas, users) / max(antennas, users)
    # An estimate has its error's power on top of the channel's.
    stated = error_variance(matrix, antennas, nmse_db) / (1 + 10 ** (nmse_db / 10))
    deviation = np.sqrt(np.clip(most_error, 1e-4 * stated, stated))[:, None]
    white = matrix / np.where(deviation > 0, deviation, 1)
    tall = white if antennas >= users else adjoint(white)
    power, modes = np.linalg.eigh(adjoint(tall) @ tall / larger)
    edge = (1 + aspect**0.5) ** 2  # of the error's own modes
    above = np.maximum(power, edge)
    kept = np.sqrt(np.maximum((above - aspect - 1) ** 2 - 4 * aspect, 0)) / above
    projection = (modes * np.maximum(kept, LEAST_KEPT)[:, None]) @ adjoint(modes)
    return (white @ projection if antennas >= users else projection @ white) * deviation
