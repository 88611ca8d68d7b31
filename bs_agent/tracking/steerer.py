"""One frame at a station: predict the channel, form the beams at the prices that it holds, and release them."""

import math
from collections.abc import Callable

import numpy as np

from vhetnet.bs_agent.local.channel import Arrangement, LocalChannel, Snapshot, as_trusted, units
from vhetnet.bs_agent.local.release import Release
from vhetnet.bs_agent.local.sectors import Sectors
from vhetnet.bs_agent.solvers.response import PriceResponse, local_zero_forcing, signal_and_leakage
from vhetnet.bs_agent.sources.base import Source
from vhetnet.bs_agent.tracking.cancellation.steering import CancellationSteering, TrackedFrame
from vhetnet.bs_agent.tracking.contest import (
    CALM_TRIAL_INTERVAL,
    ON_ESTIMATE,
    ON_FORECAST,
    PRICED,
    TRIAL_INTERVAL,
    BeamContest,
)
from vhetnet.bs_agent.tracking.period import HeldPrices, Period, SteeredLayout
from vhetnet.bs_agent.tracking.predictor import Forecast, Predictor
from vhetnet.bs_agent.tracking.timing import Arrival
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.limits import MAX_SNR
from vhetnet.common.maths.layer_map import LayerMap
from vhetnet.common.maths.precision import FormedBeams, is_single
from vhetnet.common.maths.sinr import SIGNAL
from vhetnet.common.maths.steering import ScaledChannel, prepare
from vhetnet.common.maths.subcarriers import EACH_LANE_ALONE, designed_subcarriers, subband_of_lanes
from vhetnet.common.radio.transmitter import Transmitter
from vhetnet.common.settings.tracking import TrackSettings
from vhetnet.common.wire.messages import Welcome

MEASURED_SUBCARRIERS = 64
"""The means of s and I take in about this many subcarriers a frame: with more, all of them in every few frames."""
LONGEST_UNMEASURED = 4
NEARLY_FULL = 0.98
"""Beams that use this share of the budget are not worth scaling up."""


def check_finite(estimate: Array) -> None:
    if not np.isfinite(estimate).all():
        raise InputError("the channel holds a NaN or an infinity; write 0 where it is not known")


def _for_this_frame(layout: SteeredLayout, estimate: Array, terms: Welcome) -> SteeredLayout:
    """Take back into use the subcarriers that were empty when the epoch opened, and are not empty now."""
    if not estimate[layout.empty].any():
        return layout
    empty = np.asarray(~estimate.any((1, 2)))
    return layout._replace(designed=designed_subcarriers(len(empty), terms.subcarrier_group, empty), empty=empty)


def _steered_part(estimate: Array, layout: SteeredLayout) -> Array:
    if len(layout.designed) < len(estimate):
        estimate = estimate[layout.designed]
    return estimate[..., layout.columns] if len(layout.columns) < estimate.shape[2] else estimate


def _subband_means(achieved: Array, power: Array, subbands: int) -> tuple[Array, Array]:
    """The means of s, I and ‖V‖² over each subband's subcarriers in use."""
    shares = (subband_of_lanes(len(power), subbands) == np.arange(subbands)[:, None]) * 1.0
    shares /= np.maximum(shares @ achieved[:, SIGNAL].any(1), 1)[:, None]
    return (shares @ achieved.reshape(len(power), -1)).reshape(subbands, 2, -1), shares @ power


class Steerer:
    """All that `track` does in a frame, whatever brings the frames. It exchanges no message and never waits.

    Under `joint-track`, `cancellation` may have other beams for a frame. Those of `track` are then formed only for the
    means.
    """

    def __init__(
        self,
        name: str,
        source: Source,
        terms: Welcome,
        settings: TrackSettings,
        release: Callable[[Release], None],
        cancellation: CancellationSteering | None = None,
    ) -> None:
        self._cancellation = cancellation
        self._name, self._source, self.terms, self.settings, self._release = name, source, terms, settings, release
        watts, self._scale = units(terms, source.shape.subcarriers)
        self._root_watts = math.sqrt(watts)
        self._sectors = Sectors(terms, source.shape.subcarriers, source.shape.antennas)
        self._budgets = self._sectors.budgets
        self._layout: SteeredLayout | None = None
        self._predictor: Predictor | None = None
        self._response, self._response_to_all = PriceResponse(self._budgets), PriceResponse(self._budgets)
        self._harmless: Array | None = None  # the part of ε that the last measured beams made harmless
        self.last: Release | None = None
        self.frames = 0
        self._forecast: Forecast | None = None  # the last one
        self._transmitter = Transmitter.of(terms)
        self._sent: tuple[FormedBeams, SteeredLayout] | None = None  # in the last frame
        self._contest = BeamContest(settings.lead, self._scale, self._transmitter.error_share)
        self._kind = PRICED  # of the last beams
        self._priced_last_frame = False
        self._by_lane: tuple[HeldPrices, Array, Array | None] | None = None  # the prices and far price of each lane

    @property
    def predicted_share(self) -> float:
        """The share of the users whose last beams were made for a prediction."""
        return 0.0 if self._forecast is None or self._kind == ON_ESTIMATE else float(self._forecast.predicted.mean())

    def merits(self) -> dict[str, float | None]:
        """What the prediction gains over holding, and for which share of the users it aligns, as fields of a `Pace`."""
        if self._predictor is None or self._forecast is None:
            return {}
        gain_db = self._predictor.gain_db
        return {
            "prediction_gain_db": 0.0 if self._kind == ON_ESTIMATE and gain_db is not None else gain_db,
            "aligned_share": float(self._forecast.aligned.mean()),
        }

    def first_period(self, estimate: Array) -> Period:
        """Until its first `refresh`, the station zero-forces by itself on its strongest users."""
        local_channel = LocalChannel(Snapshot(estimate), self.terms)
        if self.terms.users_per_station is not None:
            layers = LayerMap(local_channel.users // self.terms.user_antennas, self.terms.user_antennas)
            snr = layers.by_user(local_channel.snr.sum(0))
            strongest = np.argsort(-snr, kind="stable")[: self.terms.users_per_station]
            local_channel = LocalChannel(local_channel.snapshot, self.terms, Arrangement(layers.layers_of(strongest)))
        return Period(SteeredLayout.of(local_channel))

    def check(self, estimate: Array) -> None:
        """Refuse a frame that would spoil the history."""
        flat = estimate.ravel("K")
        with np.errstate(over="ignore", invalid="ignore"):
            total_snr = float(np.vdot(flat, flat).real) * self._scale**2
        if not total_snr < MAX_SNR * len(estimate):
            check_finite(estimate)
            raise InputError("the channel gives an SNR over 250 dB; check its units, power_dbm and noise_dbm")

    def steer(
        self, estimate: Array, arrival: Arrival, period: Period, prices_age_s: float | None, error: Array | None = None
    ) -> None:
        """Release the beams for a checked estimate (subcarriers, antennas, users). `error` is a `Snapshot`'s."""
        layout = period.layout
        if self.terms.subcarrier_group > 1:
            layout = _for_this_frame(layout, estimate, self.terms)
        estimate = self._sectors.at_own_power(_steered_part(estimate, layout))
        forecast = self._predict(estimate, arrival, layout)
        channel = self._channel(forecast, None if error is None else error[..., layout.columns])
        cancellation, predictor, joint_beams = self._cancellation, self._predictor, None
        assert predictor is not None
        is_measured = period.steered % min(math.ceil(len(estimate) / MEASURED_SUBCARRIERS), LONGEST_UNMEASURED) == 0
        if cancellation is not None:
            joint_beams = cancellation.begin_frame(
                arrival, channel, predictor, forecast.aligned, layout, period.carried
            )
            is_measured = cancellation.is_measured or (is_measured if joint_beams is None else not period.steered)
        interval = TRIAL_INTERVAL if forecast.aligned.any() else CALM_TRIAL_INTERVAL
        is_trial = period.goal is not None and period.steered % interval == 0
        self._kind = PRICED if period.goal is None else self._contest.judge(arrival.frame, estimate, period.goal)
        if joint_beams is not None:
            self._send(FormedBeams.of(joint_beams, self._budgets.band), layout, arrival.frame, period, prices_age_s)
        is_priced = (self._kind == PRICED and joint_beams is None) or is_measured or is_trial
        if is_priced:
            priced = self._beams(channel, period, follows=bool(period.steered and self._priced_last_frame))
            # A network's only station harms nobody by using its whole budget on every subcarrier.
            if period.goal is not None and self._budgets.is_single and priced.mean_power < NEARLY_FULL:
                priced = priced.at_full_power()
        self._priced_last_frame = is_priced

        def tried_beams(kind: int, part: slice) -> Array:
            if kind == PRICED:
                return priced.finished(lanes=part)
            return self._zero_forcing(channel.matrix[part] if kind == ON_FORECAST else estimate[part] * self._scale)

        if joint_beams is None:
            if self._kind == PRICED:
                beams = priced
            else:
                matrix = channel.matrix if self._kind == ON_FORECAST else predictor.newest()
                beams = FormedBeams.of(self._zero_forcing(matrix), EACH_LANE_ALONE)
            self._send(beams, layout, arrival.frame, period, prices_age_s)
        self.frames, self._forecast = self.frames + 1, forecast
        if is_trial:
            self._contest.enter(arrival.frame, estimate, tried_beams)
        achieved = self._measure(channel, priced, period) if is_measured else None
        if cancellation is not None:
            cancellation.end_frame(
                arrival, predictor, None if achieved is None else TrackedFrame(achieved, priced.power)
            )
        period.count_frame()

    def last_beams(self) -> Array:
        """The last frame's beams as V, (subcarriers, antennas, served users), with a mean budget of 1."""
        assert self._sent is not None
        return self._in_watts(*self._sent) / self._root_watts

    def _predict(self, estimate: Array, arrival: Arrival, layout: SteeredLayout) -> Forecast:
        if self._predictor is None:
            noise = 0 if self.terms.csi_error_db is None else 10 ** (self.terms.csi_error_db / 10)
            self._predictor = Predictor(estimate.shape, self.settings.order, self.settings.lead, noise, self._scale)
        if self._layout is not None and self._layout is not layout:
            before = self._layout.columns
            if not np.array_equal(before, layout.columns):
                self._harmless = None
                places = np.minimum(np.searchsorted(before, layout.columns), len(before) - 1)
                self._predictor.keep_users(places, before[places] == layout.columns)
        self._layout = layout
        return self._predictor.step(estimate, arrival.dropped, arrival.time_s)

    def _channel(self, forecast: Forecast, stated_error: Array | None) -> ScaledChannel:
        """What the beams are designed on. Its error ε is that of the prediction, and what the transmitter spreads."""
        matrix = as_trusted(forecast.channel, self._sectors, forecast.error)
        if not self.terms.robust:
            return self._prepared(matrix)
        error, share, is_site = forecast.error, self._transmitter.error_share, self._budgets.is_site
        gains = self._sectors.mean_gains(forecast.channel) if share or is_site else np.zeros((len(matrix), 1))
        if is_site:  # the predictor has one error for all antennas, and each sector's follows its gain
            of_sectors = gains.mean(0)
            error = error * of_sectors / np.maximum(np.average(of_sectors, 0, self._budgets.sector_antennas), 1e-200)
        if stated_error is not None:  # the predictor measures the noise itself, but takes contamination for channel
            error = np.maximum(error, self._sectors.link_error(stated_error) * self._scale**2)
        error = error + share * gains
        return self._prepared(matrix, error if self._harmless is None else np.maximum(error - self._harmless, 0))

    def _prepared(self, matrix: Array, error: Array | None = None) -> ScaledChannel:
        """A forecast in single precision is steered in single precision, but the search under several limits needs
        double.
        """
        return prepare(matrix, error, np.complex64 if is_single(matrix) and self._budgets.is_single else complex)

    def _beams(self, channel: ScaledChannel, period: Period, follows: bool) -> FormedBeams:
        """Local zero-forcing stands in where there are no prices, or prices so far out of scale that they give none."""
        if period.prices is not None:
            prices, far_price = self._prices_by_lane(period.prices, len(channel.matrix))
            with np.errstate(all="ignore"):
                priced = self._response.beams(channel, prices, far_price, period.carried, follows=follows)
                beams = FormedBeams.of(priced, self._budgets.band)
            if math.isfinite(beams.mean_power):
                return beams
        self._response.forget()
        fallback = self._zero_forcing(channel.matrix)
        return FormedBeams.of(fallback if period.carried is None else fallback * period.carried, EACH_LANE_ALONE)

    def _zero_forcing(self, matrix: Array) -> Array:
        return local_zero_forcing(self._budgets.in_each_lane(), self._prepared(matrix).matrix)

    def _prices_by_lane(self, held: HeldPrices, lanes: int) -> tuple[Array, Array | None]:
        if self._by_lane is None or self._by_lane[0] is not held:
            subband = subband_of_lanes(lanes, len(held.values))
            self._by_lane = held, held.values[subband], None if held.far is None else held.far[subband]
        return self._by_lane[1:]

    def _measure(self, channel: ScaledChannel, beams: FormedBeams, period: Period) -> Array:
        """Add the frame to the period's means, and return its s and I."""
        budgets = self._budgets
        achieved = signal_and_leakage(budgets, channel, beams.values)
        power = budgets.powers(beams.values) if budgets.is_site else beams.power
        offered = 0 if period.carried is None else self._offered_signal(channel, period)
        period.add(*_subband_means(achieved, power, period.subbands), offered)
        if self._sectors.has_harmless_error:
            self._harmless = self._sectors.harmless_error(channel.matrix, beams.values)
        return achieved

    def _offered_signal(self, channel: ScaledChannel, period: Period) -> Array:
        """The signal that each user would get if the station had everyone's data, by which its sites are chosen."""
        if period.prices is None:
            beams = self._zero_forcing(channel.matrix)
        else:
            with np.errstate(all="ignore"):
                beams = self._response_to_all.beams(channel, *self._prices_by_lane(period.prices, len(channel.matrix)))
        signal = np.vecdot(channel.matrix.mT, beams.mT).real.mean(0, dtype=float)
        if not np.isfinite(signal).all():
            self._response_to_all.forget()
        return np.nan_to_num(signal, posinf=0, neginf=0)

    def _in_watts(self, beams: FormedBeams, layout: SteeredLayout) -> Array:
        """The beams of the solved subcarriers in √W, as the radio holds them on all."""
        loaded = self._sectors.as_loaded(beams.finished(self._root_watts), 1)
        if len(loaded) == len(layout.empty):  # an empty subcarrier gets no beams by itself
            return loaded
        spread = loaded[np.arange(len(layout.empty)) // self.terms.subcarrier_group]
        spread[layout.empty] = 0
        return spread

    def _send(
        self, beams: FormedBeams, layout: SteeredLayout, frame: int, period: Period, prices_age_s: float | None
    ) -> None:
        """With subcarriers the release is a transposed view: a sink that needs another order has to copy it anyway."""
        self._sent, in_watts, columns = (beams, layout), self._in_watts(beams, layout), layout.columns
        self.last = Release(
            self._name,
            self.terms.run,
            period.epoch,
            period.status,
            in_watts.transpose(1, 2, 0) if self._source.shape.has_subcarriers else in_watts[0],
            users=None if len(columns) == self._source.shape.users else tuple(columns.tolist()),
            frame=frame,
            prices_age_s=prices_age_s,
        )
        self._release(self.last)
