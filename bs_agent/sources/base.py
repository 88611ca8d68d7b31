"""What every channel source offers."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from vhetnet.bs_agent.site import Snapshot
from vhetnet.common.maths.batch import Array
from vhetnet.common.wire.messages import Welcome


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

    @abstractmethod
    def snapshot(self, epoch: int, terms: Welcome) -> Snapshot: ...

    def as_input(self, beams: Array) -> Array:
        """Beams (subcarriers, antennas, users) as antennas × users (× subcarriers).

        They need no conjugate: for h·w input the design already ran on the conjugate of h.
        """
        return np.ascontiguousarray(beams.transpose(1, 2, 0)) if self.shape.has_subcarriers else beams[0]
