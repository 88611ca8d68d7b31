"""What `joint-track` adds to a station's frame: the beams of a plan, their means, and the forecast for the next plan.

All arrays here have the users in the channel's own order. Letters have them in the run's.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vhetnet.bs_agent.solvers.offsets import missed_by, offset_beams
from vhetnet.bs_agent.solvers.priced import first_guess
from vhetnet.bs_agent.tracking.period import SteeredLayout
from vhetnet.bs_agent.tracking.plan_book import HeldPlan, PlanBook
from vhetnet.bs_agent.tracking.predictor import Predictor
from vhetnet.bs_agent.tracking.timing import Arrival
from vhetnet.common.arrays import Array
from vhetnet.common.maths.batch import column_power
from vhetnet.common.maths.sinr import LEAKAGE
from vhetnet.common.maths.steering import ScaledChannel, with_error, zero_forcing
from vhetnet.common.subcarriers import subband_of_lanes
from vhetnet.common.wire.coded_logarithms import coded_logarithms
from vhetnet.common.wire.coded_matrices import coded_factor
from vhetnet.common.wire.fields import widened
from vhetnet.common.wire.plans import DRIFT, MISSED, REPORTED, SIGNAL, TRACK_LEAKAGE, TRACK_SIGNAL, Invite, Outlook

MEANS_BITS = 8
TOLERANCE = 0.2
"""The relative error of λ. The beams are trimmed to the budget without missing their offsets, so it may be wide."""
MEASURED_SUBCARRIERS, LONGEST_UNMEASURED = 32, 8
"""As under `track`, but a frame that is measured here needs two sets of beams, so fewer are."""
LEVEL_SHARE, LEVEL_SLEW = 0.3, 0.03
"""A user's level moves by this share towards the gain of each estimate, but by at most so many nepers."""
LEVEL_MEMORY = 5.0
"""The variance of a level's error is about this many times that of its moves."""


class TurnMemory:
    """The jumps of each user's estimates, added up, so that a plan can follow them.

    A plan's offsets hold for the phases that the estimates had in the frame of its forecast. So a station takes each
    jump since then out of the channel, and turns the beams back by it. A jump of the gain is taken out for good.
    """

    def __init__(self) -> None:
        self.phase: Array | None = None
        """(subcarriers, users), of magnitude 1. It is None until some user's estimates have jumped."""
        self.gain: Array | float = 1.0
        """(users,): how far the newest estimate lies above the level of those before it."""
        self.gain_error = 0.0
        self.jumping: Array | None = None
        """A mask of the users whose estimates the predictor aligns now, if there are any."""
        self._last: tuple[Array, Array] | None = None  # the predictor's turn, and whom it had aligned
        self._excess: Array | float = 0.0  # ln(gain)

    def follow(self, predictor: Predictor, aligned: Array) -> None:
        last, self.jumping = self._last, aligned if aligned.any() else None
        self._last = None if self.jumping is None else (predictor.turn(), aligned)
        if last is None or self._last is None:
            self.gain, self._excess, self.gain_error = 1.0, 0.0, 0.0
            return
        jump = np.where(aligned & last[1], self._last[0] / last[0], 1)
        phase = jump if self.phase is None else self.phase * jump
        self.phase = phase / np.abs(phase)
        excess = self._excess + np.log(np.abs(jump[0]))
        move = np.clip(LEVEL_SHARE * excess, -LEVEL_SLEW, LEVEL_SLEW)
        self._excess = excess - move
        self.gain = np.exp(self._excess)
        self.gain_error += (LEVEL_MEMORY * float(np.mean(move**2)) - self.gain_error) / 20


class SentForecast(NamedTuple):
    channel: Array  # (subbands, antennas, users), at the level of the recent estimates
    phase: Array | None  # of the `TurnMemory` in its frame


class _Tried(NamedTuple):
    """One frame at the joint prices, as it is without the jumps since the plan's forecast."""

    channel: ScaledChannel
    beams: Array
    power_price: Array  # λ + Σ μ·ε, (lanes, 1)
    offsets: Array
    subband: Array  # of each lane
    sent: Array | None  # the forecast that the plan rests on


class PlanSteering:
    """A `Steerer` calls `begin_frame`, releases the frame's beams, and then calls `end_frame`."""

    _measured: int  # frames since the last report
    _sums: Array  # over those, as `REPORTED`
    _log_prices: float

    def __init__(self, lead: int) -> None:
        self.book: PlanBook[SentForecast] = PlanBook()
        self._outlooks: deque[Outlook] = deque(maxlen=1)
        self.post: Callable[[Outlook], None] = self._outlooks.append
        """Where outlooks go. It must not wait. Until it is replaced, the newest is kept for `waiting_outlook`."""
        self.planned_frames = 0
        self.is_measured = False
        """Whether the current frame counts in the means, for which `end_frame` needs what `track` would achieve."""
        self._lead, self._turns = lead, TurnMemory()
        self._layout: SteeredLayout | None = None
        self._power_price: Array | None = None  # λ of the last frame that was tried, (lanes, 1)
        self._tried: _Tried | None = None
        self._takes_part = False  # in the frames of the sums
        self._clear_sums()

    def waiting_outlook(self) -> Outlook | None:
        return self._outlooks.popleft() if self._outlooks else None

    def begin_frame(
        self, arrival: Arrival, channel: ScaledChannel, predictor: Predictor, aligned: Array, layout: SteeredLayout
    ) -> Array | None:
        """Return the beams to send in place of those of `track`, if there are any."""
        if self._layout is not None and not np.array_equal(self._layout.in_messages, layout.in_messages):
            self.book.forget()
        self._layout, self._tried = layout, None
        self._turns.follow(predictor, aligned)
        book, frame = self.book, arrival.frame
        held = book.begin_frame(frame, arrival.numbered)
        self.is_measured = held is not None and _is_measured(frame, len(channel.matrix), held.terms.period)
        on_air, terms = held is not None and held.is_on_air(frame), book.terms if held is None else held.terms
        if terms is None or not (on_air or self.is_measured or book.forecast_is_due):
            return None
        with np.errstate(all="ignore"):
            beams = self._beams(frame, channel, terms, held, np.argsort(layout.in_messages))
        if not math.isfinite(np.vdot(beams, beams).real):  # prices or offsets that are far out of scale
            self._power_price, self._tried, self.is_measured = None, None, False
            return None
        self.planned_frames += on_air
        return beams if on_air else None

    def end_frame(self, arrival: Arrival, predictor: Predictor, tracked: Array | None) -> None:
        """`tracked` is s and I of the beams of `track`, (lanes, 2, users), in any frame that has measured them."""
        book = self.book
        if book.takes_part != self._takes_part:
            self._takes_part = book.takes_part
            self._clear_sums()
        if tracked is not None and (self.is_measured if self._takes_part else book.terms is not None):
            self._measure(tracked)
        fields = self._report() if book.report_is_due else {}
        if book.forecast_is_due and book.terms is not None and self._tried is not None:
            fields = self._forecast(arrival.frame, predictor, book.terms, self._tried) | fields
        if fields:
            self.post(Outlook(frame=arrival.frame, numbered=arrival.numbered, late=book.late_frames(), **fields))

    def _beams(
        self, frame: int, channel: ScaledChannel, terms: Invite, held: HeldPlan[SentForecast] | None, own_order: Array
    ) -> Array:
        """Without a plan the offsets are 0. Such beams only show the power price, which the first plan needs."""
        turns = self._turns
        assert terms.prices is not None
        lanes, _, users = channel.matrix.shape
        prices = widened(terms.prices)[..., own_order].repeat(lanes, 0)
        subband, offsets, turn = np.zeros(lanes, int), np.zeros((1, users, users), complex), None
        if held is not None:
            subband, plan = subband_of_lanes(lanes, terms.subbands), held.plan
            offsets = widened(plan.offsets)[:, own_order[:, None], own_order]
            prices[:, 0] *= plan.signal_share
            if turns.phase is not None and plan.slopes is not None:
                turn = turns.phase if held.forecast.phase is None else turns.phase * held.forecast.phase.conj()
                elapsed = frame - plan.frame + self._lead / 2
                turn = turn * np.exp(-1j * elapsed * widened(plan.slopes)[:, own_order])[subband]
                turn = np.where(np.unpackbits(np.frombuffer(plan.turned, np.uint8), count=users)[own_order], turn, 1)
            if turn is not None or np.any(turns.gain != 1):
                turned_back = np.ones((lanes, users)) / turns.gain if turn is None else turn.conj() / turns.gain
                channel = channel._replace(matrix=channel.matrix * turned_back.astype(channel.matrix.dtype)[:, None])
        if self._power_price is None:
            self._power_price = first_guess(channel, prices, zero_forcing(channel))
        # One Newton step a frame, as under `track`, is too few: beams that are scaled to the budget miss their offsets.
        beams, self._power_price = offset_beams(
            channel, prices, offsets, self._power_price, plan_of_lane=subband, tolerance=TOLERANCE
        )
        whole_price = with_error(channel.error, prices[:, LEAKAGE], self._power_price)
        self._tried = _Tried(
            channel, beams, whole_price, offsets, subband, None if held is None else held.forecast.channel
        )
        return beams if turn is None else beams * turn.astype(beams.dtype)[:, None]

    def _measure(self, tracked: Array) -> None:
        if not (in_use := tracked[:, 0].any(1)).any():
            return
        means = np.zeros((len(REPORTED), tracked.shape[2]))
        means[[SIGNAL, MISSED]] = means[[TRACK_SIGNAL, TRACK_LEAKAGE]] = tracked[in_use].mean(0)
        if self._takes_part and self._tried is not None:
            channel, beams, power_price, offsets, subband, sent = self._tried
            assert sent is not None
            means[[SIGNAL, MISSED]] = missed_by(channel, beams, offsets, subband)[in_use].mean(0)
            means[DRIFT] = column_power(channel.matrix - sent[subband])[in_use].mean(0) / sent.shape[1]
            self._log_prices += float(np.log(power_price[in_use]).mean())
        self._measured, self._sums = self._measured + 1, self._sums + means

    def _clear_sums(self) -> None:
        self._measured, self._sums, self._log_prices = 0, np.zeros(()), 0.0

    def _report(self) -> dict:
        assert self._layout is not None
        measured, sums, log_prices = self._measured, self._sums, self._log_prices
        self._clear_sums()
        if not measured:
            return {"measured": 0}
        return {
            "measured": measured,
            "means": coded_logarithms(sums[:, self._layout.in_messages] / measured, MEANS_BITS),
            "power_price": min(math.exp(log_prices / measured), 1e12) if self._takes_part else 0.0,
            "gain_error": self._turns.gain_error,
        }

    def _forecast(self, frame: int, predictor: Predictor, terms: Invite, tried: _Tried) -> dict:
        assert self._layout is not None and terms.prices is not None
        layout, turns = self._layout, self._turns
        lanes = _middle_lanes(layout.empty[layout.designed], terms.subbands)
        sent = predictor.ahead(terms.lead, lanes) / turns.gain
        self.book.keep_forecast(frame, SentForecast(sent, turns.phase))
        floor = tried.power_price[lanes] / widened(terms.prices)[:, LEAKAGE]
        fields: dict = {"factor": coded_factor(sent[..., layout.in_messages], floor, terms.step)}
        if tried.sent is None:
            fields["power_price"] = min(math.exp(np.log(tried.power_price[lanes]).mean()), 1e12)
        if turns.jumping is not None and turns.phase is not None:
            fields["turns"] = (np.angle(turns.phase[lanes]) * turns.jumping)[:, layout.in_messages].astype(np.float32)
        return fields


def _is_measured(frame: int, lanes: int, period: int) -> bool:
    """The frames that are measured take each place within a plan in turn."""
    interval = min(math.ceil(lanes / MEASURED_SUBCARRIERS), LONGEST_UNMEASURED)
    while math.gcd(interval, period) > 1:
        interval -= 1
    return frame % interval == 0


def _middle_lanes(empty: Array, subbands: int) -> Array:
    """For each subband, the lane nearest to its middle that is not empty."""
    subband = subband_of_lanes(len(empty), subbands)
    first, counts = np.searchsorted(subband, np.arange(subbands)), np.bincount(subband)
    distance = np.abs(np.arange(len(empty)) - (first + (counts - 1) / 2)[subband])
    return np.lexsort((distance, empty, subband))[first]
