"""The mathematics of `joint-track` at the coordinator: the joint prices, and the targets for the stations' forecasts.

The joint prices stand beside those of `track`, which stay as they are for the frames without targets. They follow the
same rule, on an interference that has three parts: what the targets leave uncancelled, what the members miss of their
targets, and all the leakage of the stations that take no part or do not know the user.

Arrays here have all of the run's layers. Those that a station does not know are 0 in its parts, and never travel.

There is one set of prices, or one for each of `track.subbands` under fairness over the band. Each subband of the
targets lies within one price set.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import diagonal, squared
from vhetnet.common.maths.sinr import LEAKAGE, spectral_efficiency
from vhetnet.common.maths.subcarriers import subband_of_lanes
from vhetnet.common.maths.target_rounding import missing_part
from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.joint_tuning import TUNING
from vhetnet.common.wire.cancellation import DRIFT, MISSED, REPORTED, SIGNAL, TRACK_LEAKAGE, TRACK_SIGNAL, CsiReport
from vhetnet.common.wire.coded_array import CodedArray
from vhetnet.common.wire.coded_logarithms import coded_logarithms
from vhetnet.common.wire.fields import widened
from vhetnet.common.wire.rounding import steps_of_tracking
from vhetnet.coordinator.methods.joint_track.clocks import PhaseErrors, clock_of
from vhetnet.coordinator.methods.joint_track.comparison import Comparison
from vhetnet.coordinator.methods.joint_track.phase_jumps import JumpPredictor
from vhetnet.coordinator.methods.track_prices import SlowPrices
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.roster.serving import ServingMap
from vhetnet.coordinator.solvers.leakage_targets import Agreement, Drift, agree, coded_for_stations

MOST_POWER_PRICE_FALL = 4
"""The factor by which a station's λ may fall from one report to the next. With power to spare in a single frame it
reports nearly 0, and targets that took its power as free would ask far more of it than it has."""
LEAST_FIRST_POWER_PRICE = 0.1
"""For the same reason, its first λ is at least this share of the members' median."""


class StationMeans(NamedTuple):
    means: Array  # (5, price sets, layers), as `REPORTED`
    gain_error: float
    with_targets: bool  # whether they are of frames that had targets
    power: Array = np.ones((2, 1))  # as in `CsiReport`


def _first_joint_prices(tracked: SlowPrices) -> SlowPrices:
    """The prices of `track`, with new ones for the users that its objective has switched off.

    Cancellation may make room for them, yet they would never return by themselves, since no station protects a user
    who is switched off. They get the highest prices of any other user, as weak users have.
    """
    joint, served = copy.deepcopy(tracked), tracked.sinr >= TUNING.given_up_sinr
    if joint.objective.utility.switches_off and joint.prices is not None and served.any():
        highest = joint.prices.swapaxes(0, 1)[:, served].max(1, keepdims=True)
        joint.prices = np.where(served[:, None], joint.prices, highest)
    return joint


class TargetDesigner:
    """`tracked` holds the prices of `track`, which the joint ones start from."""

    subbands: int
    comparison: Comparison
    _drift_state: Array | None  # of the last agreement

    def __init__(
        self, scenario: Scenario, stations: Sequence[Member], serving: ServingMap, tracked: SlowPrices
    ) -> None:
        self._scenario, self._settings, self._tracked = scenario, scenario.joint, tracked
        self._stations = {member.name: member for member in stations}
        self._lanes, self._sets = stations[0].lanes, tracked.subbands
        self._joint: SlowPrices | None = None
        self._reports: dict[str, StationMeans] = {}
        self._needed_subbands: dict[str, int] = {}
        self._power_prices: dict[str, Array] = {}  # λ + Σ μ·ε, for each price set
        self._fresh: set[str] = set()  # the stations that have reported since the last refresh
        self._paused = self._tries = self._first_rounded = 0
        self.prices: Array | None = None
        self.use_links(serving, None)
        self._regroup([])

    def use_links(self, serving: ServingMap, links: Array | None) -> None:
        """Take the newest far gains, and a mask of the links that carry data, if not all do."""
        self.serving, self._known = serving, dict(zip(self._stations, serving.served, strict=True))
        self._carried: dict[str, Array] | None = None  # each station's mask of layers, unless all carry all
        if links is not None or not serving.dense:
            each = serving.by_agent(np.ones(serving.links, bool) if links is None else links)
            self._carried = {name: self._spread(name, own) for name, own in zip(self._stations, each, strict=True)}

    @property
    def gains(self) -> bool:
        return self.comparison.gains

    def report_every(self, delay: int) -> int:
        """While the joint prices settle, they are refreshed on the schedule of `track`, with periods in place of
        frames.

        A report must be of the newest prices, or they would overshoot, so late targets make for slow reports.
        """
        period = self._settings.frames
        periods = math.ceil(self._scenario.track.frames / period)
        if self._joint is None:
            is_eager = not self._paused and self._tries < TUNING.first_tries
            return period * (min(TUNING.first_periods, periods) if is_eager else periods)
        if self._joint.settling:
            periods = min(periods, self._joint.frames)
        if self.comparison.is_restless:
            periods = min(periods, TUNING.restless_periods)
        return period * max(periods, math.ceil(TUNING.report_delays * delay / period))

    def invitation(self, station: str) -> dict[str, Any]:
        """The fields of an invitation that say how the station is to report."""
        fields: dict[str, Any] = {"price_sets": self._sets}
        if station in self._members:
            if not self.serving.dense and self.prices is not None:
                far_prices = self.serving.far_prices(widened(self.prices)[:, LEAKAGE])
                fields["far_price"] = far_prices[:, list(self._stations).index(station)].astype(np.float32)
                fields["prices"] = coded_logarithms(widened(self.prices)[..., self._known[station]], TUNING.price_bits)
            return fields | {"subbands": self.subbands, "step": steps_of_tracking(self._settings.coarseness).factor}
        is_open = self._settings.subbands is None and self._lanes > self._sets
        return fields | {"asks_subbands": is_open and self._stations[station].revision >= 3}

    def take_report(self, station: str, report: CsiReport) -> None:
        if report.needed_subbands is not None:
            self._needed_subbands[station] = report.needed_subbands
        means, shape = report.means, (len(REPORTED), len(self._known[station]))
        if means is None or means.shape != (shape if self._sets == 1 else (self._sets, *shape)) or means.min() < 0:
            return
        power = np.ones((2, self._sets)) if report.power is None else widened(report.power)
        if power.shape != (2, self._sets) or power.min() < 0:
            return
        means = self._spread(station, widened(means).reshape(self._sets, *shape).swapaxes(0, 1))
        power_prices = self._power_prices_in(report)  # which only frames with targets give, even if nothing drifts
        with_targets = power_prices is not None or bool(means[DRIFT].any())
        self._reports[station] = StationMeans(means, report.gain_error, with_targets, power)
        self._fresh.add(station)
        if power_prices is not None:
            before = self._power_prices.get(station, power_prices)
            self._power_prices[station] = np.maximum(np.sqrt(before * power_prices), before / MOST_POWER_PRICE_FALL)

    def refresh(self, members: Sequence[str], split_share: float) -> None:
        """Move the prices on the reports so far. `members` are the stations that can take part from now on.

        `split_share` is the share of the frames with targets in which only some stations have followed them.
        """
        self._paused = max(self._paused - 1, 0)
        shared = self._carried is None or bool(np.max(sum(self._carried[name] for name in members)) > 1)
        if not members or not shared or self._paused or (self._joint is None and self._tracked.settling):
            self._joint, self.prices, self._tries = None, None, self._tries + (not self._tracked.settling)
            self._regroup([])
            self.comparison.futile_reports = TUNING.futile_reports if self._paused else 0
            self.comparison.has_shared_layer = shared
            return
        if self._joint is None:
            self._joint, self._reports, self._power_prices = _first_joint_prices(self._tracked), {}, {}
        if list(members) != self._members:
            self._regroup(list(members))
            self._joint.settle_again()
        elif self._periods and self._fresh.issuperset(members) and self._reports.keys() == self._stations.keys():
            self._move_prices(self._joint, split_share)
        assert self._joint.prices is not None
        self.prices = coded_logarithms(self._joint.prices, TUNING.price_bits)

    def targets(self, forecasts: Mapping[str, CsiReport], wait: int) -> dict[str, dict[str, Any]] | None:
        """Return the fields of each member's `Targets`; None if the forecasts give none."""
        told = {name: own for name, each in forecasts.items() if (own := self._power_prices_in(each)) is not None}
        for name, own in told.items():
            least = LEAST_FIRST_POWER_PRICE * np.median([*told.values()], 0)
            self._power_prices.setdefault(name, np.maximum(own, least))
        if self.prices is None or not all(self._fits(*pair) for pair in forecasts.items()):
            return None
        forecasts = {name: forecasts[name] for name in sorted(forecasts, key=partial(clock_of, self._scenario))}
        unknown = StationMeans(np.zeros((len(REPORTED), self._sets, self._scenario.layers)), 0, False)
        reports, price_set = [self._reports.get(name, unknown) for name in forecasts], self._price_set
        slopes, followed, variance = self._jump_errors(forecasts, wait)
        errors = PhaseErrors.of(self._scenario, list(forecasts), variance + [report.gain_error for report in reports])
        self.comparison.is_coherent = errors.least_between_two < TUNING.most_phase_variance
        drift = Drift(
            np.stack([report.means[DRIFT] for report in reports], 1)[price_set],
            np.array([self._stations[name].hello.antenna_count for name in forecasts]),
            self._drift_state,
        )
        factors = [
            self._spread(name, widened(own.factor).mT) for name, own in forecasts.items() if own.factor is not None
        ]
        power_price = np.stack([self._power_prices[name] for name in forecasts], 1)[price_set]
        carried = None if self._carried is None else np.array([self._carried[name] for name in forecasts])
        prices, self._drift_state = widened(self.prices)[price_set], None
        try:
            with np.errstate(all="ignore"):
                degrees, clocks = errors.for_design()
                agreement = agree(factors, prices, power_price, degrees, drift, clocks, carried)
                if not np.abs(agreement.targets).max() < TUNING.largest_target or agreement.drift is None:
                    return None
                targets = dict(zip(forecasts, self._rounded(agreement, list(forecasts)), strict=True))
                sent = np.stack([self._spread(name, self._spread(name, own).mT).mT for name, own in targets.items()], 1)
                if not np.abs(sent).max() < TUNING.largest_target:
                    return None
                self._note_expected(agreement, sent, errors)
        except np.linalg.LinAlgError:  # only a station that reports absurd values leads here
            return None
        self._drift_state = agreement.drift.state
        return {
            name: {
                "offsets": targets[name],
                "slopes": None if slopes is None else slopes[index][:, self._known[name]].astype(np.float32),
                "turned": b"" if slopes is None else np.packbits(followed[self._known[name]]).tobytes(),
                "signal_share": float(np.clip(agreement.signal_share[index], 1e-3, 1e3)),
            }
            for index, name in enumerate(forecasts)
        }

    def _spread(self, station: str, values: Array) -> Array:
        """From a last axis of the station's layers to one of all."""
        if self.serving.dense:
            return values
        spread = np.zeros((*values.shape[:-1], self._scenario.layers), values.dtype)
        spread[..., self._known[station]] = values
        return spread

    def _regroup(self, members: list[str]) -> None:
        self._members, self.comparison, self._drift_state = members, Comparison(), None
        self._jumps = JumpPredictor(self._settings.frames, self._scenario.layers)
        self.subbands = self._choose_subbands()
        self._price_set = subband_of_lanes(self.subbands, self._sets)  # of each subband
        self._clear_sums()

    def _choose_subbands(self) -> int:
        """As many as are set, or as the member with the most selective channel needs; a multiple of the price sets."""
        measured = [self._needed_subbands[name] for name in self._members if name in self._needed_subbands]
        if len(measured) < len(self._members):
            measured.append(TUNING.unmeasured_subbands)
        wanted = self._settings.subbands or min(max(measured, default=1), TUNING.most_subbands)
        return min(math.ceil(wanted / self._sets) * self._sets, self._lanes)

    def _clear_sums(self) -> None:
        self._periods, self._uncancelled, self._allowed = 0, np.zeros(()), np.zeros(())
        self._fresh.clear()

    def _power_prices_in(self, report: CsiReport) -> Array | None:
        told = np.array([report.power_price]) if report.power_prices is None else widened(report.power_prices)
        return told if told.shape == (self._sets,) and told.min() > 0 else None

    def _fits(self, station: str, forecast: CsiReport) -> bool:
        """Whether the station has told its power price, and its forecast has the shape that it was asked for."""
        shape = self.subbands, len(self._known[station])
        return (
            station in self._power_prices
            and forecast.factor is not None
            and forecast.factor.shape == (*shape, self._stations[station].rank)
            and (forecast.turns is None or forecast.turns.shape == shape)
        )

    def _jump_errors(self, forecasts: Mapping[str, CsiReport], wait: int) -> tuple[Array | None, Array, Array]:
        """The stations' phase slopes, the users whose jumps to follow, and each station's remaining phase variance.

        Only a jump that all members see is followed. One that a single station sees is its own fading, and a jump that
        none follows costs some power, but no cancellation.
        """
        still, period = np.zeros((self.subbands, self._scenario.layers)), self._settings.frames
        phases = np.array(
            [still if own.turns is None else self._spread(name, own.turns) for name, own in forecasts.items()]
        )
        aligned = np.asarray(phases.any(1).all(0))
        if not aligned.any():
            return None, aligned, np.zeros(len(forecasts))
        slopes = self._jumps.slopes(next(iter(forecasts.values())).frame, phases, aligned)
        # The error grows with the time since the forecast, and each target is rotated by the errors of two users.
        elapsed = (wait + np.arange(period) + self._scenario.track.lead / 2) / period
        variance = min(2 * self._jumps.variance * np.mean(elapsed**2), math.pi**2)
        return slopes, self._jumps.followed & aligned, np.full(len(forecasts), variance)

    def _rounded(self, agreement: Agreement, names: list[str]) -> list[CodedArray]:
        """The last station to be rounded cancels the others' errors and needs most bits, so that role rotates."""
        stations, coherence = agreement.targets.shape[1], agreement.coherence
        self._first_rounded = (self._first_rounded + 1) % stations
        order = np.roll(np.arange(stations), -self._first_rounded)
        if coherence is not None:
            coherence = coherence._replace(signal_share=coherence.signal_share[order])
        reordered = agreement._replace(
            targets=agreement.targets[:, order], gains=agreement.gains[:, order], coherence=coherence
        )
        known = None if self.serving.dense else [self._known[names[place]] for place in order]
        coded = coded_for_stations(reordered, steps_of_tracking(self._settings.coarseness).targets, known)
        return [coded[place] for place in np.argsort(order)]

    def _note_expected(self, agreement: Agreement, sent: Array, errors: PhaseErrors) -> None:
        """Add up what these targets leave uncancelled, and how far they let each member's leakage lie from them."""
        root = np.sqrt(agreement.leakage_price)[:, None, :, None]
        rounding = sent - agreement.targets  # of which a station follows only the part that costs it little power
        unfollowed = missing_part(agreement.gains * (root * root.mT)) @ (rounding * root) / root
        leakage = agreement.amplitudes + rounding - unfollowed
        diagonal(leakage.reshape(-1, *leakage.shape[2:]))[:] = 0
        in_set = self._price_set == np.arange(self._sets)[:, None]
        shares = in_set / in_set.sum(1, keepdims=True)
        self._periods += 1
        self._uncancelled = self._uncancelled + shares @ errors.mean_interference(leakage)
        self._allowed = self._allowed + shares @ squared(leakage - sent).sum(3).swapaxes(0, 1)

    def _move_prices(self, joint: SlowPrices, split_share: float) -> None:
        if not all(report.with_targets == (name in self._members) for name, report in self._reports.items()):
            return
        total = np.sum([report.means for report in self._reports.values()], 0)
        missed = np.array([self._reports[name].means[MISSED] for name in self._members])
        powers = np.stack([self._reports[name].power for name in self._stations], 2)
        from_afar, tracked_from_afar = map(self.serving.far_leakage, powers)
        interference = 1 + from_afar + total[MISSED] + self._uncancelled / self._periods
        interference -= np.minimum(self._allowed / self._periods, missed).sum(0)
        self._clear_sums()
        if not (np.isfinite(interference) & (interference > 0)).all():
            return
        sinr = total[[SIGNAL, TRACK_SIGNAL]] ** 2 / [interference, 1 + tracked_from_afar + total[TRACK_LEAKAGE]]
        self.comparison.take_se(spectral_efficiency(sinr), joint, split_share)
        joint.refresh(total[SIGNAL], interference)
        self.comparison.take_residual(joint.residual)
        if self.comparison.futile_reports >= TUNING.futile_reports:
            self._paused = TUNING.paused_reports
