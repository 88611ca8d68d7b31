"""What the station's side of every method has."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from vhetnet.bs_agent.local.channel import LocalChannel
from vhetnet.bs_agent.solvers.response import local_zero_forcing
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.maths.batch import Lanes, where
from vhetnet.common.wire.messages import ACTIVE, GROW, KEEP, OUTER, Message, widened
from vhetnet.common.wire.quantizer import quantizer_of


class LaneFlags(NamedTuple):
    """What a request's flags, one byte a lane, ask of a station. The request has a row for each active lane."""

    active: Lanes
    rows: int
    active_mask: bytes  # equal for two requests with the same active lanes
    keep: Lanes | None  # the lanes whose last beams are the best so far, if any
    outer: Lanes | None  # the rows that start an outer iteration, if any
    penalty_grows: Array  # a mask of rows


class StationMethod:
    """A station that exchanges nothing and uses local regularized zero-forcing. It lives for one epoch.

    Other methods extend it, and fall back on these beams when an epoch ends before they have any.
    """

    def __init__(self, local_channel: LocalChannel) -> None:
        self.local_channel, self.terms = local_channel, local_channel.terms
        self.quantizer = quantizer_of(local_channel.terms)

    def answer(self, request: Message) -> Message:
        raise ProtocolError(f"'{request.kind}' has no place here in method {self.terms.method}")

    def beams(self, flags: LaneFlags) -> Array:
        """The committed beams, (lanes, antennas, users) with a budget of 1."""
        return self.zero_forcing()

    def zero_forcing(self) -> Array:
        return self.local_channel.at_antennas(
            local_zero_forcing(self.local_channel.budgets, self.local_channel.channel.matrix)
        )


def shaped(values: Array | None, *shape: int) -> Array:
    """A received array in double precision, if it has the right shape."""
    if values is None or values.shape != shape:
        raise ProtocolError(f"an array has shape {None if values is None else values.shape}, not {shape}")
    return widened(values)


def checked_prices(
    prices: Array | None, far_price: Array | None, local_channel: LocalChannel, rows: int
) -> tuple[Array, Array | None]:
    """c and μ, (rows, 2, users), and each sector's far price if the run has `users_per_station`."""
    prices, sectors = shaped(prices, rows, 2, local_channel.users), local_channel.terms.sector_antennas
    far_shape = (rows, len(sectors)) if sectors else (rows,)
    far_price = None if local_channel.terms.users_per_station is None else shaped(far_price, *far_shape)
    if not prices.min() > 0:
        raise ProtocolError("prices must be positive")
    if far_price is not None and far_price.min() < 0:
        raise ProtocolError("a far price cannot be negative")
    return prices, far_price


def read_flags(flags: bytes, lanes: int) -> LaneFlags:
    if len(flags) != lanes:
        raise ProtocolError(f"there are {len(flags)} flags for {lanes} solved subcarriers")
    return _parsed(flags)


@lru_cache(maxsize=64)
def _parsed(flags: bytes) -> LaneFlags:
    """A run repeats a few values, and reading one takes as long as steering a lane."""
    values = np.frombuffer(flags, np.uint8)
    active, keep = values & ACTIVE > 0, values & KEEP > 0
    of_rows = values[active]
    outer = of_rows & OUTER > 0
    return LaneFlags(
        active=where(active),
        rows=len(of_rows),
        active_mask=active.tobytes(),
        keep=where(keep) if keep.any() else None,
        outer=where(outer) if outer.any() else None,
        penalty_grows=of_rows & GROW > 0,
    )
