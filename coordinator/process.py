"""The coordinator's process: wait for the agents, run the epochs, and keep the records."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any, Protocol

from vhetnet.common.errors import VhetnetError
from vhetnet.common.process import printable, run_until_stopped
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.codec import prepare_validators
from vhetnet.common.wire.messages import Bye
from vhetnet.coordinator.epoch import converse
from vhetnet.coordinator.network.listener import Listener
from vhetnet.coordinator.network.transport import Hub
from vhetnet.coordinator.records.folder import Records
from vhetnet.coordinator.records.logs import Line


class Observer(Protocol):
    """Whoever shows the run to a person."""

    def notice(self, text: str) -> None: ...
    def waiting(self, missing: list[str]) -> None: ...
    def round(self, line: Line) -> None: ...
    def epoch(self, record: Line) -> None: ...


class Coordinator:
    """`supervise` is called while waiting, with whether the run could go on without an agent; it may raise."""

    def __init__(
        self,
        scenario: Scenario,
        listener: Listener,
        records: Records,
        observer: Observer,
        supervise: Callable[[bool], None] = lambda _: None,
    ) -> None:
        self._scenario, self._records, self._observer, self._supervise = scenario, records, observer, supervise
        self._epochs, self._started = scenario.run.epochs, False
        prepare_validators()
        if scenario.solver != "native":
            import_module("vhetnet.coordinator.solvers.sca")  # now, so that it is no part of the solve's time
        self._hub = Hub(scenario, records.run, listener, records.meter, observer.notice, self._tick)

    @property
    def _continuous(self) -> bool:
        return self._epochs not in (None, 1)

    def run(self) -> dict[str, Any]:
        """Return the record of the run. It is saved also when the run fails or is interrupted."""
        error = None
        try:
            try:
                run_until_stopped(self._serve())
            finally:
                self._hub.close()
        except KeyboardInterrupt:
            # The agents of a continuous run get no goodbye, and wait for a coordinator to return.
            if not (self._continuous and self._records.last):
                error = "the run was interrupted"
                raise
        except VhetnetError as failure:
            error = printable(str(failure))
            raise type(failure)(error) from None
        finally:
            with suppress(*[VhetnetError] * bool(error)):  # the first failure is the one to report
                record = self._records.save(finished=True, error=error)
        return record

    def _tick(self) -> None:
        self._records.flush()
        self._supervise(self._continuous and self._started)

    async def _serve(self) -> None:
        try:
            await self._join(everyone=True)
            if self._epochs is None:
                self._epochs = min((m.hello.snapshots for m in self._hub.members() if m.hello.snapshots), default=1)
            self._started = True
            await self._solve_epochs(self._epochs or math.inf)
        except VhetnetError as error:
            with suppress(VhetnetError):
                await self._hub.dismiss(Bye(status="failed", reason=str(error)[:2000]))
            raise
        assert self._records.last is not None
        await self._hub.dismiss(Bye(status=self._records.last["status"], reason=""))

    async def _join(self, everyone: bool) -> None:
        """Wait for all stations, or for any. A continuous run starts without those that are late."""
        seats, patience = self._hub.seats.values(), self._scenario.run.join_timeout_s

        def missing() -> list[str]:
            return [seat.name for seat in seats if seat.connection is None]

        def ready() -> bool:
            self._observer.waiting(missing())
            return len(missing()) < (1 if everyone else len(seats))

        await self._hub.serve(ready, time.monotonic() + patience)
        if (everyone and missing()) or len(missing()) == len(seats):
            names = ", ".join(f"'{name}'" for name in missing()[:8]) + ", ..." * (len(missing()) > 8)
            reasons = "".join(f" (refused: {seat.refusal})" for seat in [s for s in seats if s.refusal][:1])
            text = f"no agent joined as {names} within {patience:g} s{reasons}"
            if not self._continuous or len(missing()) == len(seats):
                raise VhetnetError(f"{text}; start `vhetnet agent --name NAME` for each, or raise --wait")
            self._observer.notice(f"{text}; starting without")

    async def _solve_epochs(self, count: float) -> None:
        hub, records, memory, next_start = self._hub, self._records, dict[str, Any](), 0.0
        while records.epochs < count:
            await hub.serve(lambda: False, next_start)
            if not hub.members():
                await self._join(everyone=False)
            next_start, members = time.monotonic() + self._scenario.run.interval_s, hub.members()
            conversation = converse(self._scenario, members, records.epochs, memory, self._round)
            try:
                turn = next(conversation)
                while True:
                    replies = await hub.exchange(turn)
                    with hub.heartbeat:
                        turn = conversation.send(replies)
            except StopIteration as end:
                record = end.value
            hub.rest()
            if record["status"] == "failed":
                if not self._continuous:
                    raise VhetnetError("every station was lost before the beams were committed; check the agents")
                next_start = max(next_start, time.monotonic() + 0.5)
            records.add_epoch(record, members)
            if self._continuous:
                self._observer.epoch(record)

    def _round(self, line: Line) -> None:
        self._records.add_round(line)
        if not self._continuous:
            self._observer.round(line)
