"""One frame at a station: predict the channel, form the beams at the prices that it holds, and release them."""

import math
from collections.abc import Callable

import numpy as np

from vhetnet.bs_agent.site.channel import Arrangement, Site, Snapshot, as_trusted, units
from vhetnet.bs_agent.site.neighbours import with_far_price
from vhetnet.bs_agent.site.release import Release
from vhetnet.bs_agent.solvers.antenna_power import antenna_priced_beams, within_antenna_limit
from vhetnet.bs_agent.solvers.priced import first_guess, priced_beams
from vhetnet.bs_agent.sources.base import Source
from vhetnet.bs_agent.tracking.contest import (
    CALM_TRIAL_INTERVAL,
    ON_ESTIMATE,
    ON_FORECAST,
    PRICED,
    TRIAL_INTERVAL,
    BeamContest,
)
from vhetnet.bs_agent.tracking.period import HeldPrices, Period, SteeredLayout
from vhetnet.bs_agent.tracking.plan_steering import PlanSteering
from vhetnet.bs_agent.tracking.predictor import Forecast, Predictor
from vhetnet.bs_agent.tracking.timing import Arrival
from vhetnet.common.arrays import Array, some
from vhetnet.common.errors import InputError
from vhetnet.common.limits import MAX_SNR
from vhetnet.common.maths.precision import FormedBeams, is_single
from vhetnet.common.maths.sinr import SIGNAL
from vhetnet.common.maths.steering import ScaledChannel, achieved_by, error_variance, prepare, zero_forcing
from vhetnet.common.maths.stream_map import StreamMap
from vhetnet.common.radio.transmitter import Transmitter
from vhetnet.common.settings.tracking import TrackSettings
from vhetnet.common.subcarriers import EACH_LANE_ALONE, Band, designed_subcarriers, subband_of_lanes
from vhetnet.common.wire.messages import Welcome

ANTENNA_STEPS = 32
"""The steps of the search for the antennas' power prices in one frame. The next frame goes on from where it stopped."""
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

    Under `joint-track`, `plans` may have other beams for a frame. Those of `track` are then formed only for the means.
    """

    def __init__(
        self,
        name: str,
        source: Source,
        terms: Welcome,
        settings: TrackSettings,
        release: Callable[[Release], None],
        plans: PlanSteering | None = None,
    ) -> None:
        self._plans = plans
        self._name, self._source, self.terms, self.settings, self._release = name, source, terms, settings, release
        watts, self._scale = units(terms, source.shape.subcarriers)
        self._root_watts = math.sqrt(watts)
        self._band = Band.of(terms.fairness, source.shape.subcarriers, terms.subcarrier_group)
        self._layout: SteeredLayout | None = None
        self._predictor: Predictor | None = None
        self._power_price: Array | None = (
            None  # λ of the last frame, for each subcarrier or each subcarrier and antenna
        )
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
        """Until the coordinator's first word, the station zero-forces by itself on its strongest users."""
        site = Site(Snapshot(estimate), self.terms)
        if self.terms.users_per_station is not None:
            streams = StreamMap(site.users // self.terms.user_antennas, self.terms.user_antennas)
            strongest = np.argsort(-streams.by_user(site.snr.sum(0)), kind="stable")[: self.terms.users_per_station]
            site = Site(site.snapshot, self.terms, Arrangement(streams.streams_of(strongest)))
        return Period(SteeredLayout.of(site))

    def check(self, estimate: Array) -> None:
        """Refuse a frame that would spoil the history."""
        flat = estimate.ravel("K")
        with np.errstate(over="ignore", invalid="ignore"):
            total_snr = float(np.vdot(flat, flat).real) * self._scale**2
        if not total_snr < MAX_SNR * len(estimate):
            check_finite(estimate)
            raise InputError("the channel gives an SNR over 250 dB; check its units, power_dbm and noise_dbm")

    def steer(self, estimate: Array, arrival: Arrival, period: Period, prices_age_s: float | None) -> None:
        """Release the beams for a checked estimate (subcarriers, antennas, users)."""
        layout = period.layout
        if self.terms.subcarrier_group > 1:
            layout = _for_this_frame(layout, estimate, self.terms)
        estimate = _steered_part(estimate, layout)
        forecast = self._predict(estimate, arrival, layout)
        channel = self._channel(forecast)
        plans, predictor, planned = self._plans, self._predictor, None
        assert predictor is not None
        is_measured = period.steered % min(math.ceil(len(estimate) / MEASURED_SUBCARRIERS), LONGEST_UNMEASURED) == 0
        if plans is not None:
            planned = plans.begin_frame(arrival, channel, predictor, forecast.aligned, layout)
            is_measured = plans.is_measured or (is_measured if planned is None else not period.steered)
        interval = TRIAL_INTERVAL if some(forecast.aligned) else CALM_TRIAL_INTERVAL
        is_trial = period.goal is not None and period.steered % interval == 0
        self._kind = PRICED if period.goal is None else self._contest.judge(arrival.frame, estimate, period.goal)
        if planned is not None:
            self._send(FormedBeams.of(planned, self._band), layout, arrival.frame, period, prices_age_s)
        is_priced = (self._kind == PRICED and planned is None) or is_measured or is_trial
        if is_priced:
            priced = self._beams(channel, period.prices, not (period.steered and self._priced_last_frame))
            # A network's only station harms nobody by using its whole budget on every subcarrier.
            if period.goal is not None and self.terms.power_limit == "station" and priced.mean_power < NEARLY_FULL:
                priced = priced.at_full_power()
        self._priced_last_frame = is_priced

        def tried_beams(kind: int, part: slice) -> Array:
            if kind == PRICED:
                return priced.finished(lanes=part)
            return self._zero_forcing(channel.matrix[part] if kind == ON_FORECAST else estimate[part] * self._scale)

        if planned is None:
            if self._kind == PRICED:
                beams = priced
            else:
                matrix = channel.matrix if self._kind == ON_FORECAST else predictor.newest()
                beams = FormedBeams.of(self._zero_forcing(matrix), EACH_LANE_ALONE)
            self._send(beams, layout, arrival.frame, period, prices_age_s)
        self.frames, self._forecast = self.frames + 1, forecast
        if is_trial:
            self._contest.enter(arrival.frame, estimate, tried_beams)
        achieved = achieved_by(channel, priced.values) if is_measured else None
        if achieved is not None:
            period.add(*_subband_means(achieved, priced.power, period.subbands))
        if plans is not None:
            plans.end_frame(arrival, predictor, achieved)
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
                places = np.minimum(np.searchsorted(before, layout.columns), len(before) - 1)
                self._predictor.keep_users(places, before[places] == layout.columns)
        self._layout = layout
        return self._predictor.step(estimate, arrival.dropped, arrival.time_s)

    def _channel(self, forecast: Forecast) -> ScaledChannel:
        """What the beams are designed on. Its error ε is that of the prediction, and what the transmitter spreads."""
        subcarriers, antennas, _ = forecast.channel.shape
        error = forecast.error[None].repeat(subcarriers, 0) if self.terms.robust else None
        if error is not None and (share := self._transmitter.error_share):
            error += error_variance(forecast.channel, antennas, 10 * math.log10(share))
        return self._prepared(as_trusted(forecast.channel, self.terms, forecast.error), error)

    def _prepared(self, matrix: Array, error: Array | None = None) -> ScaledChannel:
        """A forecast in single precision is steered so, but the search for the antennas' prices needs double."""
        keeps_single = is_single(matrix) and self.terms.power_limit == "station"
        return prepare(matrix, error, np.complex64 if keeps_single else complex)

    def _beams(self, channel: ScaledChannel, prices: HeldPrices | None, search_anew: bool) -> FormedBeams:
        """Local zero-forcing stands in where there are no prices, or prices so far out of scale that they give none."""
        if prices is not None:
            with np.errstate(all="ignore"):
                beams = FormedBeams.of(self._priced_beams(channel, prices, search_anew), self._band)
            if math.isfinite(beams.mean_power):
                return beams
        self._power_price = None
        return FormedBeams.of(self._zero_forcing(channel.matrix), EACH_LANE_ALONE)

    def _zero_forcing(self, matrix: Array) -> Array:
        beams = zero_forcing(self._prepared(matrix))
        return within_antenna_limit(beams) if self.terms.power_limit == "antenna" else beams

    def _priced_beams(self, channel: ScaledChannel, held: HeldPrices, search_anew: bool) -> Array:
        """v_k = c_k·(λI + Σ_u μ_u·ε_u·I + Σ_{u≠k} μ_u g_u g_uᴴ)⁻¹ g_k, with λ such that the budget holds.

        While the prices stand, λ moves with the fading alone, and one Newton step a frame follows it.
        """
        if self._by_lane is None or self._by_lane[0] is not held:
            subband = subband_of_lanes(len(channel.matrix), len(held.values))
            self._by_lane = held, held.values[subband], None if held.far is None else held.far[subband]
        _, prices, far = self._by_lane
        if self._power_price is None:
            self._power_price = first_guess(channel, prices, zero_forcing(channel))
        if far is not None:
            channel = with_far_price(channel, prices, far)
        if self.terms.power_limit == "antenna":
            beams, self._power_price = antenna_priced_beams(
                channel, prices, self._power_price, ANTENNA_STEPS, self._band
            )
        elif search_anew:
            beams, self._power_price = priced_beams(channel, prices, self._power_price, band=self._band)
        else:
            beams, self._power_price = priced_beams(channel, prices, self._power_price, steps=0, band=self._band)
        return beams

    def _in_watts(self, beams: FormedBeams, layout: SteeredLayout) -> Array:
        """The beams of the solved subcarriers in √W, as the radio holds them on all."""
        loaded = self._transmitter.loaded(beams.finished(self._root_watts), self.terms.power_limit == "antenna")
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
