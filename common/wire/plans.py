"""The messages of `joint-track`. Fields travel in the order of their declaration, so new ones go last.

Plans are agreed in *letters*, which never hold up an epoch's requests or each other. Where a radio sets the pace, a
letter has the number 0 and is sent at once. Where the coordinator does, it sends its letters as requests, and fetches
the stations' with `advance`; `arrives` then says when a simulated backhaul would have delivered them.

A frame here is always the number of an estimate. The beams that are made for it go on the air `track.lead` later.
"""

from typing import Annotated, ClassVar

from pydantic import Field

from vhetnet.common.errors import ProtocolError
from vhetnet.common.limits import MAX_SERVED_USERS
from vhetnet.common.settings.tracking import LONGEST_DELAY, LONGEST_PLAN
from vhetnet.common.wire.fields import CheckedRequest, Complexes, Count, Lane, Message, NonNegative, Reals, Work
from vhetnet.common.wire.tracking import Means, Refresh, check_arrays

REPORTED = SIGNAL, MISSED, TRACK_SIGNAL, TRACK_LEAKAGE, DRIFT = range(5)
"""The rows of `Outlook.means`: s and the leakage beyond the offsets, at the joint prices; s and I of `track` on the
same frames; and the variance per antenna between the forecast that was sent and the channel that was steered on.
A station that stays out gives those of `track` twice, and no variance."""


class Letter(Work):
    """A message that may travel by itself, outside the requests of an epoch."""


class Outlook(Letter):
    """What a station sends unasked: its forecast for a plan, the means of its last frames, or both."""

    kind = "outlook"
    frame: Count
    numbered: bool  # whether `frame` is the radio's own number, and no mere count of the frames that have come
    late: Count  # frames since the last outlook in which a plan held, and its confirmation had yet to come
    factor: Complexes | None = None  # (subbands, users, rank): Rᵀ, with RᴴR the Gram matrix of the forecast
    turns: Reals | None = None  # (subbands, users): the phase of each estimate that jumps, and 0 for the others
    measured: Count | None = None  # in a report: the number of frames in its means, which may be 0
    means: Reals | None = None  # (5, users), as `REPORTED`
    power_price: NonNegative = 0.0  # λ + Σ μ·ε: its geometric mean in a report, or else that of a frame with no plan
    gain_error: NonNegative = 0.0  # the variance of what is left of the jumps of its estimates' gain, in Np²


class Receipt(Letter):
    """The answer to an invitation or to a plan."""

    kind = "receipt"
    serial: Count  # of that letter
    next_frame: Count  # the first that the letter could have an effect on
    held: bool = True  # False for a plan that the station cannot follow


class Order(Letter, CheckedRequest):
    """A letter from the coordinator."""

    answer: ClassVar[str] = Receipt.kind
    serial: Count  # it counts a coordinator's invitations and plans; a confirmation repeats that of its plan
    arrives: Count | None

    def check_reply(self, reply: Message, users: int, subcarriers: int) -> None:
        check_arrays(self, reply, self.answer, {}, optional={})


class Invite(Order):
    """A station's part until the next invitation, or until this one lapses."""

    kind = "invite"
    lasts: Count
    report_every: Annotated[int, Field(ge=1, le=1 << 20)]  # frames
    prices: Reals | None = None  # (1, 2, users): the joint ones; without them the station stays out, and only reports
    period: Annotated[int, Field(ge=1, le=LONGEST_PLAN)] = 1  # frames between forecasts
    lead: Annotated[int, Field(ge=1, le=LONGEST_DELAY + LONGEST_PLAN)] = 1  # of a forecast, in frames
    subbands: Lane = 1
    step: Annotated[float, Field(ge=1e-3, le=10)] = 1.0  # of the factor's rounding


class Plan(Order):
    """The offsets for the `period` frames from `frame + wait` on. They are sent on the air only once confirmed."""

    kind = "plan"
    invitation: Count  # the serial of the one whose prices it was made for
    frame: Count  # of the forecasts that it rests on
    wait: Annotated[int, Field(ge=1, le=LONGEST_DELAY)]
    offsets: Complexes  # (subbands, users, users)
    slopes: Reals | None = None  # (subbands, users): how fast this station's turns run ahead of the others', a frame
    signal_share: Annotated[float, Field(gt=0, le=1e3)] = 1.0  # the factor on the signal prices
    turned: Annotated[bytes, Field(max_length=MAX_SERVED_USERS // 8)] = b""  # a bit for each user whose jumps to follow


class Confirm(Order):
    """Every station holds the plan, so all follow it from the frame `first` to its end."""

    kind = "confirm"
    answer = "ack"
    first: Count


class OpenPeriod(Refresh):
    """A `refresh` whose frames are steered only as `advance` and `ask-means` call for them."""

    kind = "open-period"

    def check_reply(self, reply: Message, users: int, subcarriers: int) -> None:
        check_arrays(self, reply, "ack", {}, optional={})


class Advance(CheckedRequest):
    """Steer the period's frames up to this one, and hand over the outlook that is waiting, if there is one."""

    kind = "advance"
    phase = "optimization"
    frame: Count

    def check_reply(self, reply: Message, users: int, subcarriers: int) -> None:
        if reply.kind not in (Outlook.kind, "ack"):
            raise ProtocolError(f"'{self.kind}' calls for '{Outlook.kind}' or 'ack', not '{reply.kind}'")


class AskMeans(CheckedRequest):
    """Steer the rest of the period, and answer as to a `refresh`."""

    kind = "ask-means"
    phase = "optimization"

    def check_reply(self, reply: Message, users: int, subcarriers: int) -> None:
        check_arrays(self, reply, Means.kind, {"achieved": (1, 2, users)}, optional={})


UP: tuple[type[Message], ...] = (Outlook, Receipt)
DOWN: tuple[type[Message], ...] = (Invite, Plan, Confirm, OpenPeriod, Advance, AskMeans)
