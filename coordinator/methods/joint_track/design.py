"""The mathematics of plans: the offsets for the stations' forecasts, the joint prices, and whether they gain anything.

The joint prices are a second set beside those of `track`, which stay as they are for the frames without a plan. They
follow the same rule, on an interference that has three parts: what the plans leave uncancelled, what the members miss
of their offsets, and all the leakage of the stations that stay out.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from vhetnet.common.arrays import Array
from vhetnet.common.maths.batch import diagonal, squared, surely_below
from vhetnet.common.maths.offsets_rounding import missing_part
from vhetnet.common.maths.sinr import spectral_efficiency
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.coded_array import CodedArray
from vhetnet.common.wire.coded_logarithms import coded_logarithms
from vhetnet.common.wire.fields import widened
from vhetnet.common.wire.plans import DRIFT, MISSED, REPORTED, SIGNAL, TRACK_LEAKAGE, TRACK_SIGNAL, Outlook
from vhetnet.coordinator.methods.joint_track.turns import TurnPredictor
from vhetnet.coordinator.methods.track_prices import SlowPrices
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.solvers.offsets import Agreement, Drift, agree, coded_for_stations

FACTOR_STEP, OFFSETS_STEP = 0.1, 0.015
"""The steps of the rounding at `joint.coarseness = 1`. The drift hides what finer ones would gain."""
PRICE_BITS = 10
LARGEST_OFFSET = 1e15
"""No channel gives such an amplitude."""
GAIN_TO_START, GAIN_TO_GO_ON = 0.015, 0.005
"""The share by which the plans' SE must beat that of `track`."""
SPLIT_LOSS = 0.6
"""The share of its SE that a frame is taken to lose if some member misses its plan."""
MOST_PHASE_VARIANCE = 0.5
"""In rad². Stations that disagree by more cancel next to nothing, and what they expect of their beams is wrong too."""
LEAST_JUDGED = 3
"""No plan goes on the air before this many reports."""
JUDGED_FRAMES = 100
"""The comparison with `track` rests on about this many frames once the prices have settled."""
RESTLESS, RESTLESS_PLANS, RESTLESS_MARGIN = 0.15, 2, 0.08
"""Past this `residual` of the joint prices, the links' gains fade too fast for slow reports, as they do on a channel of
few modes. Reports then come every few plans, and plans must gain this much more, as the stations expect too much."""
FIRST_TRIES = 8
"""Reports come sooner until plans have begun, or the stations have been invited this often in vain."""
FUTILE_REPORTS, RESTING_REPORTS = 8, 40
"""After so many reports on settled prices without a gain, no plans are made for a while, which spares the backhaul."""


class StationMeans(NamedTuple):
    means: Array  # (5, users), as `REPORTED`
    gain_error: float
    under_plans: bool  # whether they are of frames with offsets


def _coded_in_turn(agreement: Agreement, step: float, first: int) -> list[CodedArray]:
    """The last station to be rounded cancels the others' errors and needs most bits, so they take turns at that."""
    order, coherence = np.roll(np.arange(agreement.offsets.shape[1]), -first), agreement.coherence
    if coherence is not None:
        coherence = coherence._replace(signal_share=coherence.signal_share[order])
    turned = agreement._replace(
        offsets=agreement.offsets[:, order], gains=agreement.gains[:, order], coherence=coherence
    )
    coded = coded_for_stations(turned, step)
    return [coded[place] for place in np.argsort(order)]


class PlanDesigner:
    """`tracked` holds the prices of `track`, which the joint ones start from."""

    _drift_state: Array | None  # of the last agreement

    def __init__(self, scenario: Scenario, stations: Sequence[Member], tracked: SlowPrices) -> None:
        self._scenario, self._settings, self._tracked = scenario, scenario.joint, tracked
        self._stations = {member.name: member for member in stations}
        self._subbands = min(self._settings.subbands, stations[0].lanes)
        self._members: list[str] = []
        self._joint: SlowPrices | None = None
        self._reports: dict[str, StationMeans] = {}
        self._power_prices: dict[str, float] = {}  # λ + Σ μ·ε
        self._fresh: set[str] = set()  # the stations that have reported since the last refresh
        self._futile = self._resting = self._tries = self._rotation = 0
        self.prices: Array | None = None
        self.gains = False
        self.se: Array | None = None
        """(2, users): the SE that the stations expect under plans, and under `track` on the same frames."""
        self._regroup([])

    def report_every(self, delay: int) -> int:
        """While the joint prices settle, they count plans as those of `track` count frames.

        A report must be of the newest prices, or they would overshoot, so slow plans make for slow reports.
        """
        period, plans = self._settings.frames, math.ceil(self._scenario.track.frames / self._settings.frames)
        if self._joint is None:
            return period * (plans if self._resting or self._tries >= FIRST_TRIES else min(2, plans))
        settling = self._joint.frames if self._joint.settling else plans
        if self._restlessness > RESTLESS:
            settling = min(settling, RESTLESS_PLANS)
        return period * max(min(settling, plans), math.ceil(1.5 * delay / period))

    @property
    def why_no_gain(self) -> str:
        if not self._is_coherent:
            return "the stations disagree too much about the phases"
        if self._resting or self._futile:
            return "they gain nothing over track on this channel; they are tried again now and then"
        return "they are being tried, and are not yet known to gain"

    def coding(self) -> dict[str, Any]:
        """The fields of an invitation that say how to code a forecast."""
        return {"subbands": self._subbands, "step": FACTOR_STEP * self._settings.coarseness}

    def take_report(self, station: str, report: Outlook) -> None:
        means = report.means
        if means is None or means.shape != (len(REPORTED), self._scenario.streams) or means.min() < 0:
            return
        self._reports[station] = StationMeans(widened(means), report.gain_error, bool(means[DRIFT].any()))
        self._fresh.add(station)
        if report.power_price > 0:
            before = self._power_prices.get(station, report.power_price)
            self._power_prices[station] = math.sqrt(before * report.power_price)

    def refresh(self, members: Sequence[str], split_share: float) -> None:
        """Move the prices on the reports so far. `members` are the stations that can take part from now on.

        `split_share` is that of the plans' frames in which only some stations have followed them.
        """
        self._resting = max(self._resting - 1, 0)
        if not members or self._resting or (self._joint is None and self._tracked.settling):
            self._joint, self.prices, self._tries = None, None, self._tries + (not self._tracked.settling)
            self._regroup([])
            return
        if self._joint is None:
            self._joint, self._reports, self._power_prices = copy.deepcopy(self._tracked), {}, {}
        if list(members) != self._members:
            self._regroup(list(members))
            self._joint.settle_again()
        elif self._plans and self._fresh.issuperset(members) and self._reports.keys() == self._stations.keys():
            self._move_prices(self._joint, split_share)
        assert self._joint.prices is not None
        self.prices = coded_logarithms(self._joint.prices, PRICE_BITS)

    def plan(self, forecasts: Mapping[str, Outlook], wait: int) -> dict[str, dict[str, Any]] | None:
        """Return the fields of each member's plan; None if the forecasts give none."""
        if self.prices is None or not all(self._fits(*pair) for pair in forecasts.items()):
            return None
        for name, forecast in forecasts.items():
            self._power_prices.setdefault(name, forecast.power_price)
        unknown = StationMeans(np.zeros((len(REPORTED), self._scenario.streams)), 0, False)
        subbands, reports = self._subbands, [self._reports.get(name, unknown) for name in forecasts]
        slopes, turned, variance = self._turn_errors(forecasts, wait)
        variance += [report.gain_error for report in reports]
        variance += np.radians([self._scenario.station(name).phase_error_deg or 0 for name in forecasts]) ** 2
        self._is_coherent = bool(np.sort(variance)[1] < MOST_PHASE_VARIANCE)
        drift = Drift(
            np.array([[report.means[DRIFT] for report in reports]]).repeat(subbands, 0),
            np.array([self._stations[name].hello.antenna_count for name in forecasts]),
            self._drift_state,
        )
        factors = [widened(forecast.factor).mT for forecast in forecasts.values() if forecast.factor is not None]
        power_price = np.array([[self._power_prices[name] for name in forecasts]]).repeat(subbands, 0)
        self._drift_state = None
        try:
            with np.errstate(all="ignore"):
                prices = widened(self.prices).repeat(subbands, 0)
                agreement = agree(factors, prices, power_price, np.degrees(np.sqrt(variance)), drift)
                if not surely_below(agreement.offsets, LARGEST_OFFSET) or agreement.drift is None:
                    return None
                self._rotation = (self._rotation + 1) % len(forecasts)
                offsets = _coded_in_turn(agreement, OFFSETS_STEP * self._settings.coarseness, self._rotation)
                if not surely_below(sent := np.stack(offsets, 1), LARGEST_OFFSET):
                    return None
                self._note_expected(agreement, sent, np.exp(-variance))
        except np.linalg.LinAlgError:  # only a station that reports absurd values leads here
            return None
        self._drift_state = agreement.drift.state
        return {
            name: {
                "offsets": offsets[index],
                "slopes": None if slopes is None else slopes[index].astype(np.float32),
                "turned": b"" if slopes is None else np.packbits(turned).tobytes(),
                "signal_share": float(np.clip(agreement.signal_share[index], 1e-3, 1e3)),
            }
            for index, name in enumerate(forecasts)
        }

    def _regroup(self, members: list[str]) -> None:
        self._members, self.gains, self.se, self._futile, self._judged = members, False, None, 0, 0
        self._turns, self._is_coherent = TurnPredictor(self._settings.frames, self._scenario.streams), True
        self._drift_state, self._restlessness = None, 0.0
        self._forget_plans()

    def _forget_plans(self) -> None:
        self._plans, self._uncancelled, self._allowed = 0, np.zeros(()), np.zeros(())
        self._fresh.clear()

    def _fits(self, station: str, forecast: Outlook) -> bool:
        """Whether the station has told its power price, and its forecast has the shape that it was asked for."""
        shape = self._subbands, self._scenario.streams
        return (
            (station in self._power_prices or forecast.power_price > 0)
            and forecast.factor is not None
            and forecast.factor.shape == (*shape, self._stations[station].rank)
            and (forecast.turns is None or forecast.turns.shape == shape)
        )

    def _turn_errors(self, forecasts: Mapping[str, Outlook], wait: int) -> tuple[Array | None, Array, Array]:
        """The slopes of the plans, the users to turn, and the phase variance that is left for each station.

        Only a jump that all members see is followed. One that a single station sees is its own fading, and a jump that
        none follows costs some power, but no cancellation.
        """
        still, period = np.zeros((self._subbands, self._scenario.streams)), self._settings.frames
        turns = np.array([still if forecast.turns is None else forecast.turns for forecast in forecasts.values()])
        turned = np.asarray(turns.any(1).all(0))
        if not turned.any():
            return None, turned, np.zeros(len(forecasts))
        slopes = self._turns.slopes(next(iter(forecasts.values())).frame, turns, turned)
        # The error grows with the time since the forecast, and an offset is turned by that of two users.
        elapsed = (wait + np.arange(period) + self._scenario.track.lead / 2) / period
        return (
            slopes,
            self._turns.followed & turned,
            np.full(len(forecasts), min(2 * self._turns.variance * np.mean(elapsed**2), math.pi**2)),
        )

    def _note_expected(self, agreement: Agreement, sent: Array, coherent: Array) -> None:
        """Add up what this plan leaves uncancelled, and how far it lets each member's leakage lie from its offsets."""
        root = np.sqrt(agreement.leakage_price)[:, None, :, None]
        rounding = sent - agreement.offsets  # of which a station follows only the part that costs it little power
        unfollowed = missing_part(agreement.gains * (root * root.mT)) @ (rounding * root) / root
        leakage = agreement.amplitudes + rounding - unfollowed
        diagonal(leakage.reshape(-1, *leakage.shape[2:]))[:] = 0
        together = squared(np.tensordot(leakage, np.sqrt(coherent), (1, 0))).sum(2)
        scattered = np.tensordot(squared(leakage).sum(3), 1 - coherent, (1, 0))
        self._plans += 1
        self._uncancelled = self._uncancelled + (together + scattered).mean(0)
        self._allowed = self._allowed + squared(leakage - sent).sum(3).mean(0)

    def _move_prices(self, joint: SlowPrices, split_share: float) -> None:
        if not all(report.under_plans == (name in self._members) for name, report in self._reports.items()):
            return
        total = np.sum([report.means for report in self._reports.values()], 0)
        missed = np.array([self._reports[name].means[MISSED] for name in self._members])
        interference = 1 + total[MISSED] + self._uncancelled / self._plans
        interference -= np.minimum(self._allowed / self._plans, missed).sum(0)
        if not (np.isfinite(interference) & (interference > 0)).all():
            self._forget_plans()
            return
        sinr = total[[SIGNAL, TRACK_SIGNAL]] ** 2 / [interference, 1 + total[TRACK_LEAKAGE]]
        self._judge(spectral_efficiency(sinr), joint, split_share)
        joint.refresh(total[None, SIGNAL], interference[None])
        self._restlessness += 0.3 * (joint.residual - self._restlessness)
        self._forget_plans()

    def _judge(self, se: Array, joint: SlowPrices, split_share: float) -> None:
        self._judged += 1
        share = 0.5 if joint.settling else min(joint.frames / JUDGED_FRAMES, 1)
        self.se = se if self.se is None else self.se + share * (se - self.se)
        doubt = RESTLESS_MARGIN if self._restlessness > RESTLESS and not joint.settling else 0
        kept = max(1 - SPLIT_LOSS * split_share - doubt, 0)
        handicap = np.array([[kept], [1 + (GAIN_TO_GO_ON if self.gains else GAIN_TO_START)]])
        planned, tracked = joint.objective.value(np.exp2(self.se * handicap) - 1, joint.weights.repeat(2, 0))
        self.gains = bool(planned > tracked) and self._judged >= LEAST_JUDGED and self._is_coherent
        self._futile = 0 if self.gains or joint.settling else self._futile + 1
        if self._futile >= FUTILE_REPORTS:
            self._resting = RESTING_REPORTS
