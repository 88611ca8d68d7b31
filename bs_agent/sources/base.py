"""What every channel source offers."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from bs_agent.site import Snapshot
from common.maths.batch import Array
from common.wire.messages import Welcome


class Shape(NamedTuple):
    antennas: int
    users: int
    subcarriers: int
    has_subcarriers: bool
    snapshots: int | None = None


class Source(ABC):
    shape: Shape
    world: bytes | None = None
    """The fingerprint of a simulated channel."""
    may_block = False

    @abstractmethod
    def snapshot(self, epoch: int, terms: Welcome) -> Snapshot: ...

    def as_input(self, beams: Array) -> Array:
        """Beams (subcarriers, antennas, users) as antennas × users (× subcarriers).

        They need no conjugate: for h·w input the design already ran on the conjugate of h.
        """
        return np.ascontiguousarray(beams.transpose(1, 2, 0)) if self.shape.has_subcarriers else beams[0]


class Stored(Source):
    """Snapshots (snapshots, subcarriers, antennas, users) in memory. Epochs past the last start over.

    `conjugated` says that they are h for y = h·w, and so the conjugate of the paper's.
    """

    def __init__(self, values: Array, has_subcarriers: bool, has_snapshots: bool = False, conjugated: bool = False):
        snapshots, subcarriers, antennas, users = values.shape
        self.shape = Shape(antennas, users, subcarriers, has_subcarriers, snapshots if has_snapshots else None)
        self._values, self._conjugated = values, conjugated

    def snapshot(self, epoch: int, terms: Welcome) -> Snapshot:
        values = self._values[epoch % len(self._values)]
        return Snapshot(values.conj() if self._conjugated else values)
