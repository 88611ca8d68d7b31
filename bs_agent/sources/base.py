"""What every channel source offers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from vhetnet.bs_agent.local.channel import Snapshot
from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import lanes_last
from vhetnet.common.wire.messages import Welcome


class Shape(NamedTuple):
    """The size of a source's channel. `has_subcarriers`: the input has that axis, so the beams get it too."""

    antennas: int
    users: int
    subcarriers: int
    has_subcarriers: bool
    snapshots: int | None = None


class Source(ABC):
    shape: Shape
    world: bytes | None = None
    """The fingerprint of a simulated channel."""
    user_names: tuple[str, ...] | None = None
    """Of the channel's columns, where the source has them."""
    user_indices: tuple[int, ...] | None = None
    """Each column's user in the run, where the channel holds only some of them."""
    step_s: float | None = None
    """The time between snapshots of a moving channel whose future is known; see `later`."""
    calibration: Array | None = None
    """The factors (subcarriers or 1, antennas, 1) by which a measured source multiplies every estimate."""
    sectors: Mapping[str, Shape] = {}
    """Of a site: the stations whose antennas follow each other in the channel, by name."""
    network_layers: int | None = None
    """Of a simulation: how many columns the channel would have if it drew every link."""

    @property
    def sector_shapes(self) -> list[Shape]:
        """The shape of each station's part of the channel."""
        return [self.shape._replace(antennas=own.antennas) for own in self.sectors.values()] or [self.shape]

    @property
    def network_columns(self) -> Array | None:
        """The network's layer in each column of a simulated channel, or None if the channel has them all."""
        return None

    def hears_anew(self, epoch: int, seed: int) -> bool:
        """Whether an epoch that opens at this time needs other links than a simulated station has."""
        return False

    def choose_links(self, epoch: int, seed: int) -> None:
        """Choose the channel's columns, for the epoch that opens at this time and for all of its frames."""
        raise NotImplementedError

    @abstractmethod
    def snapshot(self, epoch: int, terms: Welcome) -> Snapshot: ...

    def later(self, epoch: int, terms: Welcome, seconds: float) -> Array | None:
        """The channel, laid out as a `Snapshot`'s, this long after that of the epoch; None where it is not known."""
        return None

    def time_s(self, epoch: int) -> float | None:
        """When that epoch's snapshot was measured, in seconds on the radio's own clock; None where no time is given.

        Only differences between times matter. A live source puts the time in each `Frame` instead, as `time_s`.
        """
        return None

    def frame_number(self) -> int | None:
        """The radio's own number for the last snapshot, where it has one."""
        return None

    def close(self) -> None:
        """Free what the source holds open."""
        return None

    def as_input(self, beams: Array, factor: float = 1) -> Array:
        """Beams (subcarriers, antennas, users), times a factor, as a new array of antennas × users (× subcarriers).

        They need no conjugate: for h·w input the design already ran on the conjugate of h.
        """
        return lanes_last(beams, factor) if self.shape.has_subcarriers else beams[0] * factor
