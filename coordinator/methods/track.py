"""`track` at the coordinator. The stations steer every frame by themselves, and an epoch refreshes their prices."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.sinr import spectral_efficiency
from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.tracking import STARTUP_REFRESHES
from vhetnet.common.wire.fields import Message, Status, widened
from vhetnet.common.wire.quantizer import quantizer_of
from vhetnet.common.wire.tracking import AskPace, EvaluateFrames, Means, Pace, Refresh, most_kept_frames
from vhetnet.coordinator.epoch.opening import CarryOver, Opening
from vhetnet.coordinator.epoch.skeleton import Procedure
from vhetnet.coordinator.epoch.solve import RoundLog
from vhetnet.coordinator.methods.track_prices import SlowPrices
from vhetnet.coordinator.records.epoch_record import EpochRecord, TrackFacts
from vhetnet.coordinator.roster.carriage import Carriage, TrackedCarriage
from vhetnet.coordinator.roster.member import Exchanges, Member, ask_all
from vhetnet.coordinator.scoring import quality
from vhetnet.coordinator.scoring.scorer import score, wants_far_power

SETTLING_EPOCHS = 2
"""From the epoch of this number on, the figures of a run no longer depend on its start."""
LEAST_GAIN_DB = 0.3
"""A prediction whose error is less than this far below that of holding the last estimate gains nothing."""
STATIONS_SCORED_IN_FULL = 32
"""Past this many, each keeps fewer frames, so that the evaluation of all of them takes no more memory."""


class Tracking(Procedure):
    """An epoch lets the prices settle if they need it, and then holds them for one period of `track.frames` frames.

    In each round the prices go down, the stations steer some frames on them, and the means of those frames come up.
    The record has the figures of the last period.
    """

    def __init__(self, scenario: Scenario, epoch: int, carried: CarryOver) -> None:
        super().__init__(scenario, epoch, carried)
        self._quantizer, self.steers_frames = quantizer_of(scenario), True
        self._rounds = self._frames = self._kept = 0

    @property
    def rounds(self) -> int:
        return self._rounds

    def own_status(self) -> Status:
        return "round_limit" if self._settling else "converged"

    def start(self, log: RoundLog) -> None:
        self._log, self._rounds, carried = log, 0, self.carried
        carried.method_state = carried.method_state or SlowPrices(
            self.scenario, self.opening.members[0].hello.subcarriers
        )
        self._prices: SlowPrices = carried.method_state
        self._frames_left = self._frames_in_recording()

    def requests(self) -> Sequence[Message]:
        prices, first_frame = self._prices, self.carried.next_frame or 0
        prices.use_network([member.hello.instance for member in self.opening.members], self.opening.serving)
        self._settling = prices.settling
        self._last_period = (
            not prices.settling or prices.frames >= self._frames_left or self._rounds == len(STARTUP_REFRESHES)
        )
        frames = int(min(prices.frames, self._frames_left))
        self._rounds, self._frames = self._rounds + 1, self._frames + frames
        self._frames_left, self.carried.next_frame = self._frames_left - frames, first_frame + frames
        keep = _frames_to_score(self.opening.members, frames) if self._last_period and self.may_evaluate else 0
        refresh = partial(
            Refresh,
            epoch=self.epoch,
            status=self.status,
            first_frame=first_frame,
            frames=frames,
            keep=keep,
            subbands=prices.subbands,
        )
        if _chooses_alone(self.scenario, self.opening):
            weights = None if self.scenario.weights is None else np.array([self.scenario.weights], float)
            refresh = partial(refresh, objective=self.scenario.utility.name, weights=weights)
        carriage = self._carriage()
        carries, self.links_in_use = carriage.for_agents(), carriage.links
        held = self.carried.held_prices
        self.prices_are_late = held is not None and not prices.settling and first_frame + frames / 2 < held[1]
        self._posted = held[0] if held is not None and self.prices_are_late else prices.prices
        if self._posted is None:
            return [refresh(carries=own) for own in carries]
        return self.opening.serving.post(self._quantizer.prices(self._posted), self._quantizer, refresh, carries)

    def take_replies(self, replies: list[Means]) -> None:
        prices = self._prices
        achieved = widened(np.concatenate([means.achieved for means in replies], axis=2))
        power = np.column_stack([np.ones(prices.subbands) if means.power is None else means.power for means in replies])
        if not self.prices_are_late:
            totals, self.carried.held_prices = self.opening.serving.totals(achieved, power), None
            prices.refresh(*totals, priced=any(means.priced for means in replies))
        self._round_trip_s = self.carried.clock.last_exchange_s
        if offered := [means.offered for means in replies if means.offered is not None]:
            carriage = self._carriage()
            carriage.note(widened(np.concatenate(offered))[None], self._coming_sinr())
            carriage.tighten()
        kept = {means.kept for means in replies}
        self._kept, self.finished = kept.pop() if len(kept) == 1 else 0, self._last_period
        if self._log.listening:
            value = float(prices.objective.value(prices.sinr, prices.weights)[0])
            self._log.write(self._rounds, "settle" if self._settling else "track", value, {"residual": prices.residual})

    def conclude(self, record: EpochRecord, started: float) -> Exchanges[None]:
        """The stations have released every frame already, so only their pace is left to ask for."""
        members = self.opening.members
        self._paces: list[Pace] = yield from ask_all(members, [AskPace(with_gain=m.revision >= 2) for m in members])
        record["frames"] = self._frames
        record["tracking"] = {member.name: _facts(pace) for member, pace in zip(members, self._paces, strict=True)}
        latencies = [pace.latency_median_s for pace in self._paces if pace.latency_median_s is not None]
        record["time_to_beams_seconds"] = max(latencies, default=record["solve_seconds"] / self._frames)
        if self.carried.clock.is_used:
            record["backhaul_seconds"] = self._round_trip_s
            self._hold_prices()
        _add_prediction_gain(record, self._paces)
        in_use = 1 - float(self.opening.empty.mean())
        _add_expectation(record, self.scenario, self._expected_sinr(), self._prices.reached, in_use)

    def evaluate(self, record: EpochRecord) -> Exchanges[bool]:
        """Score the frames that the stations have kept. The score has a row for each frame and subcarrier."""
        scenario, members, frames = self.scenario, self.opening.members, self._kept
        if not frames:
            return False
        far_power, antennas = wants_far_power(scenario, members), scenario.user_antennas
        requests = [
            EvaluateFrames(frames=frames, heard=member.hello.users, far_power=far_power, user_antennas=antennas)
            for member in members
        ]
        scored = score(scenario, members, (yield from ask_all(members, requests)), self.opening.serving, frames)
        quality.add_evaluation(record, scenario, members, scored, scored.reached)
        record["scored_frames"], self.links_in_use = frames, scored.links_in_use
        if (step_s := frame_s(scenario, members, self._paces)) is not None:
            record["on_air"] = quality.on_air(scenario, scored, scored.reached, scenario.track.lead * step_s)
        return True

    def _hold_prices(self) -> None:
        """Where no radio sets the pace, the old prices stay for the round trip of the new, to the nearest period."""
        step_s = frame_s(self.scenario, self.opening.members, self._paces)
        is_simulated = all(pace.frames_dropped is None for pace in self._paces)  # only a radio drops frames
        if step_s and is_simulated and self._posted is not None and not self.prices_are_late:
            self.carried.held_prices = self._posted, (self.carried.next_frame or 0) + self._round_trip_s / step_s

    def _carriage(self) -> Carriage:
        carriage, opening = self.carried.carriage, self.opening
        if carriage is None or carriage.serving is not opening.serving:
            self.carried.carriage = carriage = TrackedCarriage(
                self.scenario, opening.members, opening.serving, carriage
            )
        return carriage

    def _expected_sinr(self) -> Array:
        return self._prices.sinr

    def _coming_sinr(self) -> Array:
        """That of the next period, whose rates the backhaul will have to carry."""
        return self._prices.sinr

    def _frames_in_recording(self) -> float:
        """Count the frames until the shortest recording has no later snapshot. One that has ended starts over."""
        lead, frame = self.scenario.track.lead, self.carried.next_frame or 0
        lengths = [member.hello.snapshots or 0 for member in self.opening.members]
        shortest = min((length for length in lengths if length > lead), default=None)
        if shortest is None:
            return np.inf
        if frame % shortest >= shortest - lead:
            self.carried.next_frame = frame = frame + shortest - frame % shortest
        return shortest - lead - frame % shortest


def _chooses_alone(scenario: Scenario, opening: Opening) -> bool:
    """Whether one station can tell the objective from its own estimates, and so check its beams against holding."""
    is_alone = len(scenario.stations) == 1 and opening.serving.dense and opening.members[0].revision >= 2
    return is_alone and scenario.user_antennas == 1 and scenario.fairness == "subcarrier"


def _add_prediction_gain(record: EpochRecord, paces: Sequence[Pace]) -> None:
    if not (gains := [pace.prediction_gain_db for pace in paces if pace.prediction_gain_db is not None]):
        return
    record["prediction_gain_db"] = float(np.mean(gains))
    if record["prediction_gain_db"] < LEAST_GAIN_DB:
        record["warnings"] = [
            *record.get("warnings", ()),
            "The prediction gains nothing on this channel, so the beams only match holding the last estimate. If the "
            "users move, estimate their channel more often.",
        ]


def _frames_to_score(members: Sequence[Member], frames: int) -> int:
    """Return how many of a period's frames fit in one evaluation."""
    most = min(
        most_kept_frames(member.hello.subcarriers, member.hello.antenna_count, member.served_users, member.hello.users)
        for member in members
    )
    return min(frames, max(most * STATIONS_SCORED_IN_FULL // max(len(members), STATIONS_SCORED_IN_FULL), 1), most)


def _facts(pace: Pace) -> TrackFacts:
    facts = TrackFacts(frames=pace.frames, predicted_share=pace.predicted_share, prices_age_s=pace.prices_age_s)
    if pace.aligned_share is not None:
        facts["prediction_gain_db"], facts["aligned_share"] = pace.prediction_gain_db, pace.aligned_share
    if pace.frames_dropped is not None:
        facts["frames_dropped"], facts["frames_per_second"] = pace.frames_dropped, pace.frames_per_second
        facts["latency_median_s"], facts["latency_p99_s"] = pace.latency_median_s, pace.latency_p99_s
    return facts


def _add_expectation(record: EpochRecord, scenario: Scenario, sinr: Array, reached: Array, in_use: float) -> None:
    """The figures of S²/β, which has each predictor's measured error in it. They stand where nothing is evaluated.

    The stations average over the subcarriers in use, whose share is `in_use`; in a record the empty ones count as 0.
    """
    in_use /= float(quality.in_use(reached).mean())  # an empty subband is a row of zeros already
    design = quality.designed(scenario, sinr, reached, in_use)
    record.update(design)  # type: ignore[typeddict-item]
    record["sinr_kind"], record["design"], record["surrogate"] = "expected", design, design
    record["unserved"] = quality.unserved(scenario, reached)
    quality.add_objective(record, scenario, spectral_efficiency(sinr), reached)


def frame_s(scenario: Scenario, members: Sequence[Member], paces: Sequence[Pace]) -> float | None:
    """The length of a frame; None for a recording that does not state it."""
    if all(member.hello.world is not None for member in members):
        return scenario.model.step_s
    return max((pace.step_s for pace in paces if pace.step_s is not None), default=None)
