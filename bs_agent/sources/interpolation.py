"""The channel between the snapshots of a recording.

A receiver may give each snapshot of a user a new gain, and a new phase on each subcarrier. No SINR depends on those,
but a sum of such snapshots fades where the channel does not. So where they jump, neighbours are first matched to the
snapshot before the wanted time.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vhetnet.bs_agent.readers.gaps import GapError
from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import squared

NEIGHBOURS = 3
"""Snapshots on each side from which the channel between two of them is interpolated."""
MOST_AMPLIFICATION = 3
"""Uneven times can make the weights large, and the noise with them. Fewer neighbours keep Σ|weight| below this."""
STRETCH = 32
"""Whether a user's snapshots jump is judged anew for each run of this many."""
JUDGED_SUBCARRIERS = 16
LEAST_ROUGHNESS = 0.01
"""Snapshots count as smooth if their roughness is under this share of the power of the steps between them."""
LONE_ANTENNA_ROUGHNESS = 0.01
"""One antenna on one subcarrier jumps if its roughness is over this share of its power."""


class Interpolator:
    """`times` has the rising time of each snapshot, in any unit."""

    def __init__(self, times: Array) -> None:
        self._times = times
        self._judged: tuple[int, Array] | None = None  # a stretch, and its users who jump

    def after(self, start: int, delay: float, snapshot: Callable[[int], Array]) -> Array | None:
        """The channel this long after a snapshot, by Lagrange's polynomial; None past the last snapshot.

        `snapshot(n)` reads one as (subcarriers, antennas, users).
        """
        times = self._times
        wanted, tolerance = times[start] + delay, 1e-9 * (times[-1] - times[0]) / len(times)
        before = int(np.searchsorted(times, wanted + tolerance, "right")) - 1
        if wanted - times[before] <= tolerance:
            return snapshot(before)
        if before == len(times) - 1:
            return None
        for reach in range(min(NEIGHBOURS, before + 1, len(times) - 1 - before), 0, -1):
            nodes = range(before + 1 - reach, before + 1 + reach)
            weights = [math.prod((wanted - times[m]) / (times[n] - times[m]) for m in nodes if m != n) for n in nodes]
            if sum(map(abs, weights)) <= MOST_AMPLIFICATION:
                break
        neighbours = np.array([snapshot(node) for node in nodes])
        if (jumping := self._jumping(before, snapshot)).any():
            neighbours[..., jumping] = _matched(neighbours[..., jumping], neighbours[reach - 1][..., jumping])
        return np.tensordot(weights, neighbours, 1)

    def _jumping(self, near: int, snapshot: Callable[[int], Array]) -> Array:
        first = max(min(near - near % STRETCH, len(self._times) - STRETCH), 0)
        if self._judged is None or self._judged[0] != first:
            stretch = {}
            for number in range(first, min(first + STRETCH, len(self._times))):
                with suppress(GapError):
                    values = snapshot(number)
                    stretch[number] = values[:: len(values) // JUDGED_SUBCARRIERS + 1].copy()
            self._judged = first, _jumps(np.array(list(stretch.values())), self._times[list(stretch)])
        return self._judged[1]


def _matched(snapshots: Array, reference: Array) -> Array:
    """The snapshots with each user's power, and its phase on each subcarrier, as near to the reference's as can be."""
    phase = np.exp(1j * np.angle(np.vecdot(snapshots.mT, reference.mT)))
    power = squared(snapshots).sum((-3, -2))
    wanted = squared(reference).sum((-3, -2))
    gain = np.sqrt(np.divide(wanted, power, out=np.ones_like(power), where=(power > 0) & (wanted > 0)))
    return snapshots * (phase * gain[..., None, :])[..., None, :]


def _jumps(snapshots: Array, times: Array) -> Array:
    """The users whose snapshots are rough in time, and far smoother once each is matched to the one before it."""
    subcarriers, antennas = snapshots.shape[1:3]
    size = min(2 * NEIGHBOURS, len(snapshots))
    nodes = sliding_window_view(times - times[0], size) / (times[-1] - times[0])
    weights = 1 / np.prod(nodes[:, :, None] - nodes[:, None] + np.eye(size), axis=2)  # of a divided difference
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)

    def power(values: Array) -> Array:
        return squared(values).sum((1, 2)).mean(0)

    def roughness(values: Array) -> Array:
        """A high-pass measure in time: white noise keeps its power, and smooth fading gives almost 0."""
        return power(np.einsum("tk,tfnuk->tfnu", weights, sliding_window_view(values, size, 0)))

    rough = roughness(snapshots)
    if subcarriers * antennas == 1:  # matching would leave nothing to compare
        return rough > LONE_ANTENNA_ROUGHNESS * power(snapshots)
    matched = list(snapshots[:1])
    for snapshot in snapshots[1:]:
        matched.append(_matched(snapshot, matched[-1]))
    left_of_noise = 1 - (subcarriers + 1) / (2 * subcarriers * antennas)
    is_rough = rough > LEAST_ROUGHNESS * power(np.diff(snapshots, axis=0))
    return is_rough & (roughness(np.array(matched)) < 0.5 * left_of_noise * rough)
