"""The coordinator's process: wait for the agents, run the epochs, and keep the records."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple, Protocol

from vhetnet.common.basics.errors import VhetnetError
from vhetnet.common.basics.words import plain
from vhetnet.common.methods import find_method
from vhetnet.common.settings.run import FOREVER_S
from vhetnet.common.system import start_up
from vhetnet.common.system.process import Interruptible, stop_on_signals
from vhetnet.common.wire.codec import prepare_validators
from vhetnet.common.wire.link import Heartbeat
from vhetnet.common.wire.messages import Bye
from vhetnet.coordinator.epoch.opening import CarryOver
from vhetnet.coordinator.epoch.skeleton import converse
from vhetnet.coordinator.monitoring.health import Health, some_names
from vhetnet.coordinator.network.listener import Listener
from vhetnet.coordinator.network.station_link import LONGEST_REASON, State
from vhetnet.coordinator.network.transport import ExchangeProgress, Transport
from vhetnet.coordinator.records.epoch_record import EpochRecord, RoundLine
from vhetnet.coordinator.records.folder import Records
from vhetnet.coordinator.records.result import RunResult
from vhetnet.coordinator.records.status import RunState
from vhetnet.coordinator.roster.member import Member

if TYPE_CHECKING:
    from vhetnet.coordinator.monitoring.metrics import Metrics

REJOIN_S = 2.0
"""A run that is resumed goes on this long after the latest agent has joined, without those that are still missing."""
NO_NEWS_S = 1.0
IDLE_PACE_S = 0.5
"""The least time between epochs that fail, or in which every channel is older than `NO_NEWS_S`."""


class Observer(Protocol):
    """Whoever shows the run to a person."""

    @property
    def notice(self) -> Callable[[str], None]: ...
    def opening(self, stations: int) -> None: ...
    def waiting(self, missing: Sequence[str]) -> None: ...
    def exchange(self, progress: ExchangeProgress) -> None: ...
    def round(self, line: RoundLine) -> None: ...
    def epoch(self, record: EpochRecord) -> None: ...


class Ending(NamedTuple):
    result: RunResult
    stopped: bool  # by a signal, which is the normal end of a continuous run


class Coordinator:
    """`supervise` is called while waiting, with whether the run could go on without an agent; it may raise."""

    def __init__(
        self,
        listener: Listener,
        records: Records,
        observer: Observer,
        metrics: "Metrics | None",
        supervise: Callable[[bool], None] = lambda _: None,
        announce: bool = False,
    ) -> None:
        self._listener, self._records, self._observer, self._supervise = listener, records, observer, supervise
        self._scenario, self._announce = records.scenario, announce
        self._epochs = self._scenario.run.epochs  # 0 is without end; None, as many as the channels have snapshots
        self._started = self._has_waited = False
        self.untold: list[str] = []
        """After a failure, the stations whose agents may not know of it."""
        prepare_validators()
        if self._scenario.solver != "native":
            import_module("vhetnet.coordinator.solvers.sca")  # now, so that it is no part of the solve's time
        self._transport = Transport(listener, records, self._tick)
        self._switchboard = self._transport.switchboard
        self._health = Health(records, self._switchboard.links, metrics)
        self._heartbeat = Heartbeat(self._beat, self._scenario.run.timeout_s)

    @property
    def _continuous(self) -> bool:
        return self._epochs not in (None, 1)

    @property
    def _resumable(self) -> bool:
        """Whether another coordinator could take the run up from here."""
        return self._continuous and self._records.last is not None

    @property
    def may_go_on(self) -> bool:
        """Whether the agents should wait for another coordinator, if this one fails."""
        return self._resumable or self._epochs == 0

    def run(self) -> Ending:
        """The result is saved however the run ends."""
        start_up.end()
        with stop_on_signals():
            try:
                self._begin()
                self._solve_epochs()
            except KeyboardInterrupt:
                if self._resumable:
                    return Ending(self._end("stopped"), stopped=True)
                self._fail("the run was interrupted", tell_agents=False)
                raise
            except VhetnetError as failure:
                self._fail(plain(str(failure)))
                raise type(failure)(plain(str(failure))) from None
            except Exception as crash:
                self._fail(plain(f"the coordinator crashed: {crash!r}"))
                raise
            assert self._records.last is not None
            return Ending(self._end("finished", Bye(status=self._records.last["status"], reason="")), stopped=False)

    def _begin(self) -> None:
        records, listener = self._records, self._listener
        without_key = listener.without_key(list(self._switchboard.by_name))
        reason = "its public key is gone; put it back, or remove the station from the scenario"
        for name in without_key:
            self._switchboard.by_name[name].not_admitted(reason, time.monotonic())
        records.begin(without_key)
        self._health.publish()
        if self._announce:
            keys = " with keys" if listener.encrypted else ""
            resumed = f", from epoch {records.epochs}" if records.epochs else ""
            self._observer.notice(f"listening on {listener.endpoint}{keys}; writing {records.folder}{resumed}")
        if self._health.metrics is not None:
            self._observer.notice(f"metrics at {self._health.metrics.url}")
        self._health.service.ready()

    def _end(self, state: RunState, bye: Bye | None = None, error: str | None = None) -> RunResult:
        self._health.service.stopping()
        self._heartbeat.stop()
        self._health.freeze_stations()
        with suppress(VhetnetError, KeyboardInterrupt):
            if bye is None:
                self._transport.collect_last_replies()
            else:
                self._transport.dismiss(bye)
        self._switchboard.close(time.monotonic())
        try:
            return self._records.finish(error)
        except VhetnetError as failure:
            state, error = "failed", error or str(failure)
            raise
        finally:
            with suppress(VhetnetError):
                self._health.conclude(state, error)

    def _fail(self, error: str, tell_agents: bool = True) -> None:
        """A goodbye would end the agents. Where the run can be resumed, they wait as for a killed coordinator."""
        tell_agents = tell_agents and not self.may_go_on
        gone = State.REFUSED, State.LEFT, State.LOST
        self.untold = [
            link.name
            for link in self._switchboard.links
            if (not tell_agents if link.connection else link.state not in gone and not self._has_waited)
        ]
        with suppress(VhetnetError):  # the first failure is the one to report
            self._end("failed", Bye(status="failed", reason=error[:LONGEST_REASON]) if tell_agents else None, error)

    def _tick(self) -> None:
        self._records.maintain()
        if self._health.state == "waiting":
            self._observer.waiting(self._missing())
        elif (progress := self._transport.progress()) is not None:
            self._health.under_way = progress.of_epoch
            self._observer.exchange(progress)
        self._health.publish()
        self._supervise(self._continuous and self._started)

    def _beat(self) -> None:
        """The heartbeat's thread calls this during a long computation."""
        self._switchboard.ping_idle(time.monotonic())
        self._health.publish()

    def _solve_epochs(self) -> None:
        records, settings = self._records, self._scenario.run
        self._gather()
        if self._epochs is None:
            snapshots = (member.hello.snapshots for member in self._transport.available())
            shortest = min((count for count in snapshots if count), default=1)
            self._epochs = find_method(self._scenario.method).epochs_in(self._scenario, shortest)
        self._started, last_epoch = True, self._epochs or math.inf
        carry_over = CarryOver(self._scenario, None if records.last is None else records.last.get("user_names"))
        self._switchboard.on_async_message = carry_over.take_async_message
        next_start = 0.0
        while records.epochs < last_epoch:
            if time.monotonic() < next_start:
                self._transport.serve(lambda: False, next_start)
            members = self._transport.available() or self._outwait_outage()
            self._health.state, started = "running", time.monotonic()
            record = self._solve_epoch(members, carry_over)
            if record["status"] == "failed" and not self._continuous:
                raise VhetnetError("every station was lost before the beams were committed; check the agents")
            self._tell_of_new_warnings(record)
            records.add_epoch(record, members)
            self._health.note_epoch(record, time.monotonic() - started, last_epoch - records.epochs)
            if self._continuous:
                self._observer.epoch(record)
            next_start = started + max(settings.interval_s, IDLE_PACE_S if _is_idle(record, members) else 0)

    def _solve_epoch(self, members: Sequence[Member], carry_over: CarryOver) -> EpochRecord:
        conversation = converse(self._scenario, members, self._records.epochs, carry_over, self._round)
        interruptible = Interruptible()
        try:
            exchange = next(conversation)
            while True:
                replies = self._transport.exchange(exchange)
                carry_over.clock.count(exchange, replies)
                with self._heartbeat, interruptible:
                    exchange = conversation.send(replies)
        except StopIteration as end:
            record: EpochRecord = end.value
        self._transport.close_epoch(served=record["status"] != "failed")
        return record

    def _round(self, line: RoundLine) -> None:
        self._records.add_round(line)
        if not self._continuous:
            self._observer.round(line)

    def _tell_of_new_warnings(self, record: EpochRecord) -> None:
        """The summary of a single solve shows them by itself."""
        last = self._records.last
        if "warnings" in record and (last is None or len(last.get("warnings", ())) < len(record["warnings"])):
            for warning in record["warnings"]:
                self._records.events.add("warning", None, f"warning: {warning}", shown=self._continuous)

    def _missing(self) -> list[str]:
        return [link.name for link in self._switchboard.links if link.connection is None]

    def _gather(self) -> None:
        """Wait for all stations. A continuous run starts without those that are late, and a resumed one soon."""
        board, patience = self._switchboard, self._scenario.run.join_timeout_s
        goes_on = self._continuous and self._records.epochs > 0
        hurried = goes_on and (self._epochs == 0 or patience == FOREVER_S)

        def gathered() -> bool:
            if board.connected == len(board.links):
                return True
            return hurried and board.connected > 0 and time.monotonic() - board.last_join > REJOIN_S

        self._transport.serve(gathered, time.monotonic() + patience)
        self._has_waited = True
        board.agree_on_subcarriers(time.monotonic())
        if not self._missing() or (goes_on and self._epochs == 0 and not board.connected):
            return
        if not self._continuous or not board.connected:
            raise self._nobody_joined(patience)
        text = f"no agent has joined as {some_names(self._missing())}{self._a_refusal()}; starting without"
        self._records.events.add("warning", None, text)

    def _outwait_outage(self) -> list[Member]:
        """Wait for any station. A run without an end waits for ever."""
        patience = math.inf if self._epochs == 0 else self._scenario.run.join_timeout_s
        self._health.state = "waiting"
        self._transport.serve(lambda: bool(self._transport.available()), time.monotonic() + patience)
        if not (members := self._transport.available()):
            raise self._nobody_joined(patience)
        return members

    def _nobody_joined(self, patience_s: float) -> VhetnetError:
        return VhetnetError(
            f"no agent joined as {some_names(self._missing())} within {patience_s:g} s{self._a_refusal()}; start "
            "`vhetnet agent --name NAME` for each, or raise --wait"
        )

    def _a_refusal(self) -> str:
        errors = (link.last_error for link in self._switchboard.links if link.state in (State.REFUSED, State.LEFT))
        return next((f" (refused: {error})" for error in errors), "")


def _is_idle(record: EpochRecord, members: Sequence[Member]) -> bool:
    """Whether another epoch at once would only repeat this one."""
    ages_s = record.get("channel_age_s", {})
    serving = {member.name for member in members}.difference(record["missing_stations"])
    return all(ages_s.get(name, 0) >= NO_NEWS_S for name in serving)
