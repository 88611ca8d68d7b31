"""What the flags of a request, one byte for each lane, ask of a station."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from vhetnet.common.errors import ProtocolError
from vhetnet.common.maths.batch import Array, Lanes, where
from vhetnet.common.wire.messages import ACTIVE, GROW, KEEP, OUTER


class Flags(NamedTuple):
    """The request's arrays have a row for each active lane."""

    active: Lanes
    rows: int
    active_mask: bytes  # equal for two requests with the same active lanes
    keep: Lanes | None  # the lanes whose last beams are the best so far, if any
    outer: Lanes | None  # the rows that start an outer iteration, if any
    penalty_grows: Array  # a mask of rows


def read_flags(flags: bytes, lanes: int) -> Flags:
    if len(flags) != lanes:
        raise ProtocolError(f"there are {len(flags)} flags for {lanes} lanes")
    return _parsed(flags)


@lru_cache(maxsize=64)
def _parsed(flags: bytes) -> Flags:
    """A run repeats a few values, and reading one takes as long as steering a lane."""
    values = np.frombuffer(flags, np.uint8)
    active, keep = values & ACTIVE > 0, values & KEEP > 0
    of_rows = values[active]
    outer = of_rows & OUTER > 0
    return Flags(
        active=where(active),
        rows=len(of_rows),
        active_mask=active.tobytes(),
        keep=where(keep) if keep.any() else None,
        outer=where(outer) if outer.any() else None,
        penalty_grows=of_rows & GROW > 0,
    )
