"""Beams as they leave a station."""

from dataclasses import dataclass

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError

INT16_SCALE = 1 << 15


@dataclass(frozen=True)
class Release:
    """Beams that the coordinator has committed, as a sink receives them."""

    station: str
    """The station's name."""
    run: str
    """The run that the beams come from."""
    epoch: int
    """Their epoch. Its number repeats if it is solved again after a fault."""
    status: str
    """How that epoch ended."""
    beams: Array
    """antennas × users (× subcarriers, if the input has that axis), in √W, in the convention of the input."""
    stale: bool = False
    """Set when the last beams come again as a warning: the run has failed, or this agent is cut off, stopping, sitting
    out or restarted, and the others may have moved on."""
    users: tuple[int, ...] | None = None
    """With `users_per_station`: for each column of `beams`, that user's column in the station's channel."""
    frame: int | None = None
    """With `track` or a feed of estimates: the number of the frame whose estimate led to these beams."""
    prices_age_s: float | None = None
    """With `track`: the time since the coordinator last refreshed the prices."""
    full_scale: float | None = None
    """Where the station's beams leave as integers: the weight in √W that 32,768 stands for. No I or Q exceeds it."""

    def as_int16(self) -> Array:
        """The beams as 16-bit integers, with a last axis for I and Q. A weight is (I + jQ) / 32,768 · `full_scale`."""
        if self.full_scale is None:
            raise InputError("these beams have no full scale; give their station a `full_scale` (--full-scale)")
        parts = np.stack([self.beams.real, self.beams.imag], -1) * (INT16_SCALE / self.full_scale)
        return np.rint(parts).clip(-INT16_SCALE, INT16_SCALE - 1).astype("<i2", order="C")

    def for_all_users(self, users: int) -> Array:
        """The beams in the shape of a channel with this many columns; 0 for the users that are not served."""
        if self.users is None:
            return self.beams
        full = np.zeros((len(self.beams), users, *self.beams.shape[2:]), self.beams.dtype)
        full[:, list(self.users)] = self.beams
        return full
