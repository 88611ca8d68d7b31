"""What `joint-track` adds to a station's frame: the beams that follow its targets, their means, and the next forecast.

All arrays here have the users in the channel's own order. Messages have them in the run's.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from vhetnet.bs_agent.solvers.priced import LeakageTargets, first_guess, missed_by, priced_beams
from vhetnet.bs_agent.tracking.cancellation.antennas import antenna_target_beams
from vhetnet.bs_agent.tracking.cancellation.book import HeldTargets, TargetBook
from vhetnet.bs_agent.tracking.cancellation.jumps import JumpMemory
from vhetnet.bs_agent.tracking.cancellation.subbands import middle_lanes, needed_subbands
from vhetnet.bs_agent.tracking.period import SteeredLayout
from vhetnet.bs_agent.tracking.predictor import Predictor
from vhetnet.bs_agent.tracking.timing import Arrival
from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import column_power, total_power
from vhetnet.common.maths.sinr import LEAKAGE
from vhetnet.common.maths.steering import ScaledChannel, with_error, with_far_price, zero_forcing
from vhetnet.common.maths.subcarriers import Band, subband_of_lanes
from vhetnet.common.settings.joint_tuning import TUNING
from vhetnet.common.wire.cancellation import (
    DRIFT,
    MISSED,
    REPORTED,
    SIGNAL,
    TRACK_LEAKAGE,
    TRACK_SIGNAL,
    CsiReport,
    Invite,
)
from vhetnet.common.wire.coded_logarithms import coded_logarithms
from vhetnet.common.wire.coded_matrices import coded_factor
from vhetnet.common.wire.fields import widened
from vhetnet.common.wire.messages import Welcome


class SentForecast(NamedTuple):
    channel: Array  # (subbands, antennas, users), at the level of the recent estimates
    phase: Array | None  # of the `JumpMemory` in its frame


class TrackedFrame(NamedTuple):
    """What the beams of `track` give in a frame that has measured them."""

    achieved: Array  # s and I, (lanes, 2, users)
    power: Array  # ‖V‖², (lanes,)


class _JointFrame(NamedTuple):
    """One frame at the joint prices, with the jumps since the targets' forecast taken out."""

    channel: ScaledChannel
    beams: Array
    power_price: Array  # λ + Σ μ·ε, (lanes, 1); with a limit for each antenna, the mean of their λ
    targets: Array
    subband: Array  # of each lane
    sent: Array | None  # the forecast that the targets rest on


class CancellationSteering:
    """A `Steerer` calls `begin_frame`, releases the frame's beams, and then calls `end_frame`."""

    _channel: ScaledChannel  # of the current frame
    _measured: int  # frames since the last report
    _sums: Array  # over those, (price sets, 5, users)
    _log_prices: Array  # likewise, (price sets,)
    _powers: Array  # likewise, (2, price sets)

    def __init__(self, terms: Welcome, subcarriers: int, lead: int) -> None:
        self.book: TargetBook[SentForecast] = TargetBook()
        self._reports: deque[CsiReport] = deque(maxlen=1)
        self.post: Callable[[CsiReport], None] = self._reports.append
        """Where reports go. It must not wait. Until it is replaced, the newest is kept for `waiting_report`."""
        self.planned_frames = 0
        """The number of frames that were sent with cancellation."""
        self.is_measured = False
        """Whether the current frame counts in the means, for which `end_frame` needs what `track` would achieve."""
        self._lead, self._jumps = lead, JumpMemory()
        self._band = Band.of(terms.fairness, subcarriers, terms.subcarrier_group)
        self._means_bits = (
            TUNING.pooled_means_bits if self._band.shared or terms.user_antennas > 1 else TUNING.means_bits
        )
        self._per_antenna, self._has_far_users = terms.power_limit == "antenna", terms.users_per_station is not None
        self._layout: SteeredLayout | None = None
        self._power_price: Array | None = None  # λ of the last frame at the joint prices
        self._joint: _JointFrame | None = None
        self._summed_for = False, 1  # in the frames of the sums: whether it took part, and the price sets
        self._clear_sums()

    def waiting_report(self) -> CsiReport | None:
        return self._reports.popleft() if self._reports else None

    def begin_frame(
        self,
        arrival: Arrival,
        channel: ScaledChannel,
        predictor: Predictor,
        aligned: Array,
        layout: SteeredLayout,
        carried: Array | None,
    ) -> Array | None:
        """Return the beams to send in place of those of `track`, if there are any.

        A user who is not `carried` gets none, even under targets that were made before its handover.
        """
        if self._layout is not None and not layout.has_users_of(self._layout):
            self.book.forget()
            self._jumps = JumpMemory()
            self._clear_sums()
        self._layout, self._channel, self._joint = layout, channel, None
        self._jumps.follow(predictor, aligned)
        book, frame = self.book, arrival.frame
        held = book.begin_frame(frame, arrival.numbered)
        self.is_measured = held is not None and _is_measured(frame, len(channel.matrix), held.terms.period)
        on_air, terms = held is not None and held.is_on_air(frame), book.terms if held is None else held.terms
        if terms is None or not (on_air or self.is_measured or book.forecast_is_due):
            return None
        with np.errstate(all="ignore"):
            beams = self._beams(frame, channel, terms, held, np.argsort(layout.in_messages), carried)
        if not math.isfinite(np.vdot(beams, beams).real):  # prices or targets that are far out of scale
            self._power_price, self._joint, self.is_measured = None, None, False
            return None
        self.planned_frames += on_air
        return beams if on_air else None

    def end_frame(self, arrival: Arrival, predictor: Predictor, tracked: TrackedFrame | None) -> None:
        book, terms = self.book, self.book.terms
        if (part := (book.takes_part, self._summed_for[1] if terms is None else terms.price_sets)) != self._summed_for:
            self._summed_for = part
            self._clear_sums()
        if tracked is not None and terms is not None and (self.is_measured or not book.takes_part):
            self._measure(tracked, terms.price_sets)
        fields = self._means() if book.report_is_due else {}
        if fields and terms is not None and terms.asks_subbands:
            fields["needed_subbands"] = needed_subbands(self._channel)
        if book.forecast_is_due and terms is not None and self._joint is not None:
            fields = self._forecast(arrival.frame, predictor, terms, self._joint) | fields
        if fields:
            self.post(CsiReport(frame=arrival.frame, numbered=arrival.numbered, late=book.late_frames(), **fields))

    def _beams(
        self,
        frame: int,
        channel: ScaledChannel,
        terms: Invite,
        held: HeldTargets[SentForecast] | None,
        own: Array,
        carried: Array | None,
    ) -> Array:
        """`own` puts a message's users in the channel's order.

        Until the first targets come, they count as 0. Such beams only show the power price, which those targets need.
        """
        assert terms.prices is not None
        lanes, _, users = channel.matrix.shape
        prices = widened(terms.prices)[..., own][subband_of_lanes(lanes, terms.price_sets)]
        subband, targets, rotation = np.zeros(lanes, int), np.zeros((1, users, users), complex), None
        if held is not None:
            subband, gain = subband_of_lanes(lanes, terms.subbands), self._jumps.gain
            targets = widened(held.targets.offsets)[:, own[:, None], own]
            prices[:, 0] *= held.targets.signal_share
            rotation = self._rotation_since(held, frame, subband, own)
            if rotation is not None or np.any(gain != 1):
                undone = np.ones((lanes, users)) / gain if rotation is None else rotation.conj() / gain
                channel = channel._replace(matrix=channel.matrix * undone.astype(channel.matrix.dtype)[:, None])
        if carried is not None:
            prices[:, 0], targets = prices[:, 0] * carried, targets * carried
        steered = channel
        if terms.far_price is not None:
            far_price = widened(terms.far_price)[subband_of_lanes(lanes, terms.price_sets)]
            steered = channel._replace(error=with_far_price(channel.error, prices[:, LEAKAGE], far_price))
        if self._power_price is None:
            self._power_price = first_guess(channel, prices, zero_forcing(channel))
        if self._per_antenna:
            beams, self._power_price = antenna_target_beams(
                steered, prices, targets[subband], self._power_price, self._band
            )
        else:  # One Newton step a frame, as under `track`, is too few: beams that are scaled down miss their targets.
            beams, self._power_price = priced_beams(
                steered, prices, self._power_price,
                band=self._band, targets=LeakageTargets(targets, subband), tolerance=TUNING.power_price_tolerance,
            )  # fmt: skip
        whole_price = with_error(steered.error, prices[:, LEAKAGE], self._power_price.mean(1, keepdims=True))
        sent = None if held is None else held.forecast.channel
        self._joint = _JointFrame(channel, beams, whole_price, targets, subband, sent)
        return beams if rotation is None else beams * rotation.astype(beams.dtype)[:, None]

    def _rotation_since(self, held: HeldTargets[SentForecast], frame: int, subband: Array, own: Array) -> Array | None:
        """(lanes, users): the phase jumps since the targets' forecast, for the users whose jumps are followed."""
        phase, targets = self._jumps.phase, held.targets
        if phase is None or targets.slopes is None:
            return None
        rotation = phase if held.forecast.phase is None else phase * held.forecast.phase.conj()
        elapsed = frame - targets.frame + self._lead / 2
        rotation = rotation * np.exp(-1j * elapsed * widened(targets.slopes)[:, own])[subband]
        return np.where(np.unpackbits(np.frombuffer(targets.turned, np.uint8), count=len(own))[own], rotation, 1)

    def _measure(self, frame: TrackedFrame, sets: int) -> None:
        tracked, powers = frame.achieved, [frame.power] * 2
        if not (in_use := np.asarray(tracked[:, 0].any(1))).any():
            return
        values, shares = np.zeros((len(tracked), len(REPORTED), tracked.shape[2])), _shares_of_sets(in_use, sets)
        values[:, [SIGNAL, MISSED]] = values[:, [TRACK_SIGNAL, TRACK_LEAKAGE]] = tracked
        if self.book.takes_part and self._joint is not None:
            channel, beams, power_price, targets, subband, sent = self._joint
            assert sent is not None
            values[:, [SIGNAL, MISSED]] = missed_by(channel, beams, LeakageTargets(targets, subband))
            values[:, DRIFT] = column_power(channel.matrix - sent[subband]) / sent.shape[1]
            powers[0] = total_power(beams)
            self._log_prices = self._log_prices + shares @ np.log(power_price[:, 0])
        self._measured, self._sums = self._measured + 1, self._sums + np.tensordot(shares, values, 1)
        self._powers = self._powers + powers @ shares.T

    def _clear_sums(self) -> None:
        self._measured, self._sums, self._log_prices, self._powers = 0, np.zeros(()), np.zeros(()), np.zeros(())

    def _means(self) -> dict[str, Any]:
        assert self._layout is not None
        measured, sums, log_prices, powers = self._measured, self._sums, self._log_prices, self._powers
        self._clear_sums()
        if not measured:
            return {"measured": 0}
        means = sums[..., self._layout.in_messages] / measured
        return {
            "measured": measured,
            "means": coded_logarithms(means[0] if len(means) == 1 else means, self._means_bits),
            "power": (powers / measured).astype(np.float32) if self._has_far_users else None,
            "gain_error": self._jumps.gain_error,
            **(_power_price_fields(log_prices / measured) if log_prices.ndim else {}),
        }

    def _forecast(self, frame: int, predictor: Predictor, terms: Invite, joint: _JointFrame) -> dict[str, Any]:
        assert self._layout is not None and terms.prices is not None
        layout, jumps = self._layout, self._jumps
        empty = layout.empty[layout.designed]
        lanes = middle_lanes(empty, terms.subbands)
        sent = predictor.ahead(terms.lead, lanes) / jumps.gain
        self.book.keep_forecast(frame, SentForecast(sent, jumps.phase))
        leakage_price = widened(terms.prices)[subband_of_lanes(len(empty), terms.price_sets)[lanes], LEAKAGE]
        floor = joint.power_price[lanes] / leakage_price
        fields: dict[str, Any] = {"factor": coded_factor(sent[..., layout.in_messages], floor, terms.step)}
        if joint.sent is None:
            fields |= _power_price_fields(_shares_of_sets(~empty, terms.price_sets) @ np.log(joint.power_price[:, 0]))
        if jumps.jumping is not None and jumps.phase is not None:
            fields["turns"] = (np.angle(jumps.phase[lanes]) * jumps.jumping)[:, layout.in_messages].astype(np.float32)
        return fields


def _is_measured(frame: int, lanes: int, period: int) -> bool:
    """Choose the measured frames so that each position within a period is measured equally often."""
    interval = min(math.ceil(lanes / TUNING.measured_subcarriers), TUNING.longest_unmeasured)
    while math.gcd(interval, period) > 1:
        interval -= 1
    return frame % interval == 0


def _shares_of_sets(in_use: Array, sets: int) -> Array:
    """(price sets, lanes): the weights of the mean over each set's lanes in use. A set with none gets zeros."""
    counted = (subband_of_lanes(len(in_use), sets) == np.arange(sets)[:, None]) & in_use
    return counted / np.maximum(counted.sum(1, keepdims=True), 1)


def _power_price_fields(logarithms: Array) -> dict[str, Any]:
    prices = np.exp(np.minimum(logarithms, math.log(1e11)))  # within the range of the wire
    return {"power_price": float(prices[0])} if len(prices) == 1 else {"power_prices": prices.astype(np.float32)}
