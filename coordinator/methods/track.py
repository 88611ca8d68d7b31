"""`track` at the coordinator. The stations steer every frame by themselves, and an epoch refreshes their prices."""

import time
from collections.abc import Callable, Sequence

import numpy as np

from vhetnet.common.maths.batch import Array
from vhetnet.common.maths.utility import LEAKAGE, totals
from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.tracking import STARTUP_REFRESHES
from vhetnet.common.wire.fields import Status, rounded, widened
from vhetnet.common.wire.tracking import AskPace, Means, Refresh
from vhetnet.coordinator.epoch.opening import Opening, open_epoch
from vhetnet.coordinator.epoch.session import Session
from vhetnet.coordinator.epoch.skeleton import failed_epoch, missing_stations
from vhetnet.coordinator.methods import track_record
from vhetnet.coordinator.methods.track_prices import SlowPrices
from vhetnet.coordinator.records.epoch_record import EpochRecord, RoundLine
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.roster.neighbourhoods import Neighbourhoods
from vhetnet.coordinator.roster.turn import StationsLost, Turn, Turns, answering
from vhetnet.coordinator.solve import RoundLog
from vhetnet.coordinator.solvers.objectives import objective_value

SETTLING_EPOCHS = 2
"""From the epoch of this number on, the figures of a run no longer depend on its start."""


def converse(
    scenario: Scenario,
    members: Sequence[Member],
    epoch: int,
    session: Session,
    log: Callable[[RoundLine], None] | None = None,
) -> Turns[EpochRecord]:
    """Run an epoch and return its record. When a station is lost, the others settle their prices again without it."""
    if session.method_state is None:
        session.method_state = Tracking(scenario, (yield from _first_frame(scenario, members, epoch)))
    tracking: Tracking = session.method_state
    tracking.begin_epoch(epoch, RoundLog(log))
    while members:
        try:
            opening = yield from open_epoch(scenario, members, epoch, session, tracking.next_frame)
            record, kept = yield from tracking.run_epoch(opening)
            yield from track_record.complete(record, scenario, opening, tracking.prices, kept)
            opening.describe_in(record, session)
            track_record.warn_of_unused_delay(record, scenario)
            return record
        except StationsLost as loss:
            members = loss.left
    return failed_epoch(scenario, epoch, tracking.rounds)


def _first_frame(scenario: Scenario, members: Sequence[Member], epoch: int) -> Turns[int]:
    """A coordinator that takes a run up again goes on from where its stations have got to."""
    if not epoch:
        return 0
    paces = yield Turn(members, [AskPace()] * len(members))
    return max([epoch * scenario.track.frames, *(pace.next_frame for pace in paces if pace is not None)])


class Tracking:
    """What the coordinator keeps from one epoch to the next: the prices, and the count of frames."""

    def __init__(self, scenario: Scenario, first_frame: int) -> None:
        self._scenario, self.next_frame = scenario, first_frame
        self.prices = SlowPrices(scenario)
        self._agents: list[bytes] = []
        self.begin_epoch(0, RoundLog(None))

    def begin_epoch(self, epoch: int, log: RoundLog) -> None:
        self._epoch, self._log, self._started = epoch, log, time.perf_counter()
        self.rounds = self._frames = 0

    def run_epoch(self, opening: Opening) -> Turns[tuple[EpochRecord, int]]:
        """Settle the prices if they need it, then hold them for `track.frames` frames.

        Return the record as far as it needs no further message, and how many frames every station has kept.
        """
        members = opening.members
        if (agents := [member.hello.instance for member in members]) != self._agents:
            self._agents = agents
            self.prices.settle_again()
        left = self._frames_left(members)
        for _ in STARTUP_REFRESHES:
            if not self.prices.settling or self.prices.frames >= left:
                break
            left -= self.prices.frames
            yield from self._refresh(opening, self.prices.frames, keep=0)
        frames, status = int(min(self.prices.frames, left)), self._status(members)
        means = yield from self._refresh(opening, frames, track_record.frames_to_score(self._scenario, members, frames))
        record: EpochRecord = {
            "epoch": self._epoch,
            "status": status,
            "rounds": self.rounds,
            "frames": self._frames,
            "solve_seconds": time.perf_counter() - self._started,
            "missing_stations": missing_stations(self._scenario, members),
        }
        counts = {own.kept for own in means}
        return record, counts.pop() if len(counts) == 1 else 0

    def _frames_left(self, members: Sequence[Member]) -> float:
        """Until the shortest recording has no later snapshot to send beams on. One that has ended starts over."""
        lead = self._scenario.track.lead
        lengths = [member.hello.snapshots or 0 for member in members]
        shortest = min((length for length in lengths if length > lead), default=None)
        if shortest is None:
            return np.inf
        if self.next_frame % shortest >= shortest - lead:
            self.next_frame += shortest - self.next_frame % shortest
        return shortest - lead - self.next_frame % shortest

    def _status(self, members: Sequence[Member]) -> Status:
        if len(members) < len(self._scenario.stations):
            return "degraded"
        return "round_limit" if self.prices.settling else "converged"

    def _refresh(self, opening: Opening, frames: int, keep: int) -> Turns[list[Means]]:
        """One round: the prices go down, the stations steer `frames` frames on them, and their means come up."""
        members, stage = opening.members, "settle" if self.prices.settling else "track"
        request = Refresh(
            epoch=self._epoch, status=self._status(members), first_frame=self.next_frame, frames=frames, keep=keep
        )
        self.rounds += 1
        means = yield Turn(members, self._with_prices(request, len(members), opening.neighbourhoods), self.rounds)
        self.next_frame += frames
        self._frames += frames
        if len(left := answering(members, means)) < len(members):
            raise StationsLost(left)
        self.prices.refresh(*_totals(means, opening.neighbourhoods), priced=any(own.priced for own in means))
        if self._log.listening:
            value = float(objective_value(self._scenario.objective, self.prices.sinr, self.prices.weights)[0])
            self._log.write(self.rounds, stage, value, {"residual": self.prices.residual})
        return means

    def _with_prices(self, request: Refresh, stations: int, neighbourhoods: Neighbourhoods | None) -> list[Refresh]:
        if self.prices.prices is None:
            return [request] * stations
        single = self._scenario.float32
        prices = rounded(self.prices.prices, single)
        if neighbourhoods is None:
            return [request.model_copy(update={"prices": prices})] * stations
        far_prices = rounded(neighbourhoods.far_prices(prices[:, LEAKAGE]), single)
        return [
            request.model_copy(update={"prices": prices[..., users], "far_price": far_prices[:, station]})
            for station, users in enumerate(neighbourhoods.users)
        ]


def _totals(means: Sequence[Means], neighbourhoods: Neighbourhoods | None) -> tuple[Array, Array]:
    """S and β, each (1, users)."""
    achieved = [widened(own.achieved) for own in means]
    if neighbourhoods is None:
        return totals(np.stack(achieved, axis=1))
    power = [1.0 if own.power is None else own.power[0] for own in means]
    return neighbourhoods.totals(np.concatenate(achieved, axis=2), np.array([power]))
