"""Which subcarriers are solved."""

import numpy as np

from vhetnet.common.maths.batch import Array


def designed_subcarriers(subcarriers: int, group: int, empty_at: Array | None = None) -> Array:
    """For each group, the subcarrier whose beams the whole group uses: the middle one, rounded down.

    `empty_at` counts the stations at which each subcarrier is empty. A group then takes, of its subcarriers with the
    lowest count, the one nearest to its middle.
    """
    first = np.arange(0, subcarriers, group)
    middle = (first + np.minimum(first + group, subcarriers) - 1) // 2
    if empty_at is None:
        return middle
    lane = np.arange(subcarriers) // group
    distance = np.abs(np.arange(subcarriers) - middle[lane])
    return np.lexsort((distance, empty_at, lane))[first]
