"""The messages of `track`. Fields travel in the order of their declaration, so new ones go last."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.basics.limits import MAX_USERS
from vhetnet.common.settings.methods import UserAntennas
from vhetnet.common.settings.tracking import MOST_SUBBANDS
from vhetnet.common.wire.fields import (
    AgentSizes,
    Carries,
    CheckedRequest,
    Count,
    Message,
    NonNegative,
    Reals,
    Status,
    Work,
)

MOST_FRAMES = 100_000
FrameCount = Annotated[int, Field(ge=0, le=MOST_FRAMES)]
PacedBy = Literal["coordinator", "program", "radio"]
"""Who says when a frame is due: the coordinator's requests, the calls of a `Tracker`, or a live source."""
KEPT_ENTRIES = 1 << 17
"""Complex entries, 2 MiB. Neither the channels of the kept frames nor their evaluation take more, unless one does."""


def most_kept_frames(subcarriers: int, antennas: int, served: int, heard: int) -> int:
    return max(KEPT_ENTRIES // (subcarriers * max(antennas, served + 1) * heard), 1)


class Refresh(CheckedRequest):
    """New prices. The station answers once it has steered `frames` frames on them."""

    kind = "refresh"
    phase = "optimization"
    epoch: Count
    status: Status
    first_frame: Count  # of a simulation or a recording; a live source has its own count
    frames: Annotated[int, Field(ge=1, le=MOST_FRAMES)]
    keep: FrameCount  # this many of them, evenly spaced, for `evaluate-frames`
    prices: Reals | None = None  # (subbands, 2, users); without them the station goes on as it is
    far_price: Reals | None = None  # (subbands,)
    # From revision 2, to a station that is the only one of its epoch and may therefore choose its beams by itself:
    objective: Annotated[str, Field(max_length=100)] | None = None
    weights: Reals | None = None  # (1, users), unless they are all 1
    # From revision 2, with fairness over the band: the rows of the prices and of the means, in place of 1
    subbands: Annotated[int, Field(ge=1, le=MOST_SUBBANDS)] = 1
    carries: Carries = b""  # from revision 3

    def check_reply(self, reply: Message, sizes: AgentSizes) -> None:
        shapes: Shapes = {"achieved": (self.subbands, 2, sizes.users)}
        if self.carries:
            shapes["offered"] = (sizes.users,)
        check_arrays(self, reply, Means.kind, shapes, optional={"power": (self.subbands, *sizes.sectors)})

    def repeats(self, other: "Refresh") -> bool:
        return all(np.array_equal(mine, vars(other)[field]) for field, mine in vars(self).items())


class Means(Work):
    """Means over the frames since a `refresh`, and over the subcarriers in use of each subband."""

    kind = "means"
    achieved: Reals  # (subbands, 2, users): s and I
    priced: bool  # False while the station has no prices, and uses local zero-forcing
    kept: FrameCount  # a live source keeps none, since its true channel is not known
    power: Reals | None = None  # (subbands,): ‖V‖², with `users_per_station`
    offered: Reals | None = None  # from revision 3, with `carries`: s, had the station every user's data


class EvaluateFrames(CheckedRequest):
    """As `evaluate`, for the kept frames, each on the channel that its beams were sent on.

    The first axis of the reply's arrays runs over the frames and, within each, the subcarriers.
    """

    kind = "evaluate-frames"
    phase = "evaluation"
    frames: FrameCount
    heard: Annotated[int, Field(ge=1, le=MAX_USERS)]  # users in the station's channel
    far_power: bool = False
    user_antennas: UserAntennas = 1  # from revision 2

    def check_reply(self, reply: Message, sizes: AgentSizes) -> None:
        rows, users = self.frames * sizes.subcarriers, sizes.users
        shapes = {"amplitudes": (rows, users if self.far_power else self.heard, users), "power": (rows, users)}
        if self.far_power:
            shapes["far_power"] = rows, self.heard
        optional: Shapes = {"error_power": (rows, self.heard), "distortion": (rows, self.heard, self.user_antennas)}
        check_arrays(self, reply, "evaluation", shapes, optional)


class AskPace(CheckedRequest):
    kind = "ask-pace"
    # From revision 2:
    with_gain: bool = False  # asks for `prediction_gain_db` and `aligned_share`

    def check_reply(self, reply: Message, sizes: AgentSizes) -> None:
        check_arrays(self, reply, Pace.kind, {}, optional={})


class Pace(Message):
    """How a station's frames are going. Only a live source has dropped frames, a rate and latencies."""

    kind = "pace"
    next_frame: Count
    frames: Count  # steered since the station began
    predicted_share: Annotated[float, Field(ge=0, le=1)]  # of its users, in the last frame; the rest got the estimate
    prices_age_s: NonNegative | None
    step_s: NonNegative | None = None  # between the frames of a simulation or a recording
    frames_dropped: Count | None = None
    frames_per_second: NonNegative | None = None
    latency_median_s: NonNegative | None = None
    latency_p99_s: NonNegative | None = None
    # From revision 2:
    prediction_gain_db: Annotated[float, Field(ge=-1000, le=1000)] | None = None  # in error, over holding the estimate
    aligned_share: Annotated[float, Field(ge=0, le=1)] | None = None  # of its users: those whose estimates jump
    # From revision 2, under `joint-track` alone:
    planned_frames: Count | None = None  # of `frames`, those that were sent with cancellation
    paced_by: PacedBy | None = None


UP: tuple[type[Message], ...] = (Means, Pace)
DOWN: tuple[type[Message], ...] = (Refresh, EvaluateFrames, AskPace)

Shapes = dict[str, tuple[int, ...]]


def check_arrays(request: Message, reply: Message, kind: str, required: Shapes, optional: Shapes) -> None:
    if reply.kind != kind:
        raise ProtocolError(f"'{request.kind}' calls for '{kind}', not '{reply.kind}'")
    for field, value in vars(reply).items():
        shape, expected = getattr(value, "shape", None), required.get(field, optional.get(field))
        if shape != expected and (shape is not None or field in required):
            raise ProtocolError(f"'{field}' has shape {shape}, not {expected}")
