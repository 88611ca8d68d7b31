"""The subbands of the cancellation targets at a station: the lane that stands for each, and how many it needs."""

import math

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import column_power
from vhetnet.common.maths.steering import ScaledChannel
from vhetnet.common.maths.subcarriers import subband_of_lanes
from vhetnet.common.settings.joint_tuning import TUNING


def middle_lanes(empty: Array, subbands: int) -> Array:
    """For each subband, the lane nearest to its middle that is not empty."""
    subband = subband_of_lanes(len(empty), subbands)
    first, counts = np.searchsorted(subband, np.arange(subbands)), np.bincount(subband)
    distance = np.abs(np.arange(len(empty)) - (first + (counts - 1) / 2)[subband])
    return np.lexsort((distance, empty, subband))[first]


def needed_subbands(channel: ScaledChannel) -> int:
    """The fewest subbands, in steps of about √2, that are well within the coherence bandwidth of the user's channels.

    Targets are computed on the middle lane of a subband. So this measures how far the other lanes differ from that one,
    as a share of each user's power, and takes the mean over the users. The forecast's own error does not count, since
    narrower subbands would not reduce it. The lanes may have any spacing, and some may be empty.
    """
    matrix, lanes = channel.matrix[:, : TUNING.subband_antennas], len(channel.matrix)
    in_use, power = np.asarray(matrix.any((1, 2))), column_power(matrix).sum(0)
    if not (heard := power > 0).any():
        return 1
    # Both lanes of a difference have the forecast's error.
    noise = 2 * matrix.shape[1] * channel.error[in_use].sum(0) if channel.error.size else 0
    subbands = 1
    while subbands < lanes:
        middle = middle_lanes(~in_use, subbands)[subband_of_lanes(lanes, subbands)]
        difference = np.maximum(column_power(matrix - matrix[middle])[in_use].sum(0) - noise, 0)
        if np.mean(difference[heard] / power[heard]) <= TUNING.subband_error:
            return subbands
        subbands = max(round(math.sqrt(2) * subbands), subbands + 1)
    return lanes
