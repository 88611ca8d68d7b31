"""The messages of `joint-track`. Fields travel in the order of their declaration, so new ones go last.

The stations agree on cancellation targets through asynchronous messages, which never hold up an epoch's requests or
each other. Where a radio sets the pace, such a message has the number 0 and is sent at once. Where the coordinator sets
it, commands travel as requests, and `advance` fetches the stations' CSI reports. `arrives` then says when a simulated
backhaul would have delivered a command.

A frame here is always the number of an estimate. The beams that are made for it go on the air `track.lead` later.
"""

from typing import Annotated, ClassVar

from pydantic import Field

from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.basics.limits import MAX_SERVED_USERS
from vhetnet.common.settings.tracking import LONGEST_DELAY, LONGEST_PERIOD, MOST_SUBBANDS
from vhetnet.common.wire.fields import (
    AgentSizes,
    CheckedRequest,
    Complexes,
    Count,
    Lane,
    Message,
    NonNegative,
    Reals,
    Work,
)
from vhetnet.common.wire.tracking import Means, Refresh, Shapes, check_arrays

REPORTED = SIGNAL, MISSED, TRACK_SIGNAL, TRACK_LEAKAGE, DRIFT = range(5)
"""The rows of `CsiReport.means`: s, and the leakage measured from its targets, at the joint prices; s and I of `track`
on the same frames; and the variance per antenna between the forecast that was sent and the channel that was steered on.
A station that takes no part gives those of `track` twice, and no variance."""


class AsyncMessage(Work):
    """A message that may travel by itself, outside the requests of an epoch."""


class CsiReport(AsyncMessage):
    """What a station sends unasked: its forecast of the channel, the means of its last frames, or both."""

    kind = "outlook"
    frame: Count
    numbered: bool  # whether `frame` is the radio's own number, and not the agent's count of frames
    late: Count  # frames since the last report that were sent without their targets, as the confirmation came late
    factor: Complexes | None = None  # (subbands, users, rank): Rᵀ, with RᴴR the Gram matrix of the forecast
    turns: Reals | None = None  # (subbands, users): the sum of each user's phase jumps, or 0 where there are none
    measured: Count | None = None  # with means: the number of frames in them, which may be 0
    means: Reals | None = None  # (5, users), as `REPORTED`; with several price sets, (sets, 5, users)
    power_price: NonNegative = 0.0  # λ + Σ μ·ε: its geometric mean beside `means`, or that of a frame with no targets
    gain_error: NonNegative = 0.0  # the variance of what is left of the jumps of its estimates' gain, in Np²
    # From revision 3:
    needed_subbands: Lane | None = None  # if the invitation asks: the fewest within which its channel is flat enough
    power_prices: Reals | None = None  # (sets,): with several price sets, in place of `power_price`
    power: Reals | None = None  # (2, sets): beside `means` under `users_per_station`, ‖V‖² and that of `track`


class CommandAck(AsyncMessage):
    """A station's acknowledgement of an invitation or of targets."""

    kind = "receipt"
    serial: Count  # of that command
    next_frame: Count  # the first that the command could have an effect on
    held: bool = True  # False for targets that the station cannot follow


class Command(AsyncMessage, CheckedRequest):
    """An asynchronous message from the coordinator."""

    answer: ClassVar[str] = CommandAck.kind
    serial: Count  # it counts a coordinator's invitations and targets; a confirmation repeats that of its targets
    arrives: Count | None

    def check_reply(self, reply: Message, sizes: AgentSizes) -> None:
        check_arrays(self, reply, self.answer, {}, optional={})


class Invite(Command):
    """Sets how a station takes part in cancellation, until the next invitation comes or this one expires."""

    kind = "invite"
    lasts: Count
    report_every: Annotated[int, Field(ge=1, le=1 << 20)]  # frames
    prices: Reals | None = None  # (sets, 2, users): the joint ones; without them the station only reports
    period: Annotated[int, Field(ge=1, le=LONGEST_PERIOD)] = 1  # frames between forecasts
    lead: Annotated[int, Field(ge=1, le=LONGEST_DELAY + LONGEST_PERIOD)] = 1  # of a forecast, in frames
    subbands: Lane = 1
    step: Annotated[float, Field(ge=1e-3, le=10)] = 1.0  # of the factor's rounding
    # From revision 3:
    asks_subbands: bool = False  # for `needed_subbands` in each report of means
    price_sets: Annotated[int, Field(ge=1, le=MOST_SUBBANDS)] = 1  # as `subbands` in `refresh`
    far_price: Reals | None = None  # (sets,): beside `prices` under `users_per_station`


class Targets(Command):
    """The cancellation targets for the `period` frames from `frame + wait` on. They go on the air once confirmed."""

    kind = "plan"
    invitation: Count  # the serial of the one whose prices they were made for
    frame: Count  # of the forecasts that they rest on
    wait: Annotated[int, Field(ge=1, le=LONGEST_DELAY)]
    offsets: Complexes  # (subbands, users, users): C, the amplitude that each layer should leak to each user
    slopes: Reals | None = None  # (subbands, users): how far this station's phases gain on the others' in a frame
    signal_share: Annotated[float, Field(gt=0, le=1e3)] = 1.0  # the factor on the signal prices
    turned: Annotated[bytes, Field(max_length=MAX_SERVED_USERS // 8)] = b""  # a bit for each user whose jumps to follow


class Confirm(Command):
    """Every station holds the targets, so all follow them from the frame `first` to their end."""

    kind = "confirm"
    answer = "ack"
    first: Count


class OpenPeriod(Refresh):
    """A `refresh` whose frames are steered only as `advance` and `ask-means` call for them."""

    kind = "open-period"

    def check_reply(self, reply: Message, sizes: AgentSizes) -> None:
        check_arrays(self, reply, "ack", {}, optional={})


class Advance(CheckedRequest):
    """Steer the period's frames up to this one, and hand over the CSI report that is waiting, if there is one."""

    kind = "advance"
    phase = "optimization"
    frame: Count

    def check_reply(self, reply: Message, sizes: AgentSizes) -> None:
        if reply.kind not in (CsiReport.kind, "ack"):
            raise ProtocolError(f"'{self.kind}' calls for '{CsiReport.kind}' or 'ack', not '{reply.kind}'")


class AskMeans(CheckedRequest):
    """Steer the rest of the period, and answer as to a `refresh`."""

    kind = "ask-means"
    phase = "optimization"
    # From revision 3:
    subbands: Annotated[int, Field(ge=1, le=MOST_SUBBANDS)] = 1  # as in that `refresh`
    with_offered: bool = False  # whether that has `carries`

    def check_reply(self, reply: Message, sizes: AgentSizes) -> None:
        offered: Shapes = {"offered": (sizes.users,)} if self.with_offered else {}
        required = {"achieved": (self.subbands, 2, sizes.users), **offered}
        check_arrays(self, reply, Means.kind, required, optional={"power": (self.subbands,)})


UP: tuple[type[Message], ...] = (CsiReport, CommandAck)
DOWN: tuple[type[Message], ...] = (Invite, Targets, Confirm, OpenPeriod, Advance, AskMeans)
