"""From a request to the station's reply, without letting a source or a sink hold up the process."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import TypeVar

from vhetnet.bs_agent.output.delivery import Output
from vhetnet.bs_agent.sources.live import LiveSource
from vhetnet.bs_agent.station import Station
from vhetnet.common.errors import InputError, ProtocolError, VhetnetError
from vhetnet.common.methods.registry import find_method
from vhetnet.common.wire.messages import Bye, Commit, Epoch, Fault, Message, Welcome
from vhetnet.common.worker import Worker

Returned = TypeVar("Returned")
LONGEST_REASON = 2000
DISK_PATIENCE_S = 60
"""At the end of a run, for the beams to be written."""


class Hung(InputError):
    """A source or a sink has not returned in time."""


def fault(reason: object, final: bool) -> Fault:
    return Fault(reason=str(reason)[:LONGEST_REASON], final=final)


class Responder:
    """What only computes is answered in the event loop, and what may wait for the radio in another thread.

    `worker` makes the calls to the source and the sink. `on_sitting_out` gets the reason when the station misses an
    epoch, and None when it has made beams. A responder outlives connections.
    """

    def __init__(
        self, station: Station, output: Output, worker: Worker, on_sitting_out: Callable[[str | None], None]
    ) -> None:
        self.station = station
        self._output, self._worker, self._on_sitting_out = output, worker, on_sitting_out
        self._is_live = isinstance(station.source, LiveSource)
        self._frame_by_frame = False
        self._frame_waiter = Worker()  # not `worker`, which those frames need

    def accept(self, terms: Welcome, revision: int) -> None:
        """Take the terms of a run, unless the owner's policy or the beams of an earlier run stand against it."""
        self._output.files.claim(terms.run)
        self.station.accept(terms, revision)
        self._frame_by_frame = find_method(terms.method).frame_by_frame

    async def reply(self, request: Message) -> Message:
        """In a continuous run, a bad snapshot or a failing sink costs one epoch and no more."""
        try:
            if self._frame_by_frame:
                return await self._between_frames(request)
            if isinstance(request, Epoch):
                return await self._open_epoch(request)
            if isinstance(request, Commit):
                return await self._commit(request)
            return self.station.answer(request)
        except (InputError, ProtocolError) as error:
            if not self.station.terms.continuous:
                raise
            self._on_sitting_out(str(error))
            return fault(error, final=False)

    async def conclude(self, bye: Bye) -> None:
        """When the coordinator hears that a run has ended well, the beams are on disk."""
        stops_following_radio = self._is_live and self._frame_by_frame
        self._output.end(stale=bye.status == "failed" or stops_following_radio)
        if bye.status != "failed":
            try:
                await asyncio.wait_for(asyncio.wrap_future(self._output.flush()), DISK_PATIENCE_S)
            except TimeoutError:
                raise VhetnetError(f"the beams are not written after {DISK_PATIENCE_S} s; check the disk") from None
            self._output.check_files()

    async def _open_epoch(self, request: Epoch) -> Message:
        self._check_health()
        if not self._is_live:
            return self.station.answer(request)
        return await self._in_time(self._worker.submit(partial(self.station.answer, request)))

    async def _commit(self, request: Commit) -> Message:
        reply = self.station.answer(request)
        if self._output.delivery is not None:
            await self._in_time(self._output.delivery)
        self._on_sitting_out(None)
        return reply

    async def _between_frames(self, request: Message) -> Message:
        self._check_health()
        if self._is_live or self._output.sink_may_wait:
            reply = await self._in_time(self._frame_waiter.submit(partial(self.station.answer, request)))
            self._output.check_sink()
        else:
            reply = self.station.answer(request)
        if request.phase == "optimization":
            self._on_sitting_out(None)
        return reply

    def _check_health(self) -> None:
        self._output.check_files()
        if self._time_left_s() <= 0:
            raise self._hung()

    async def _in_time(self, call: Future[Returned]) -> Returned:
        result = asyncio.wrap_future(call)
        try:
            while not result.done():
                if (left_s := self._time_left_s()) <= 0:
                    raise self._hung()
                await asyncio.wait([result], timeout=left_s)
            return result.result()
        finally:
            result.cancel()

    def _time_left_s(self) -> float:
        """The time counts from when the worker began the call that it is in, which may be for an earlier request."""
        return self.station.terms.timeout_s - (self._worker.busy_s or 0)

    def _hung(self) -> Hung:
        culprit = "sink" if self._output.sink_is_busy else "channel source"
        timeout_s = self.station.terms.timeout_s
        return Hung(f"the {culprit} has not returned for {timeout_s:g} s (run.timeout_s); check the radio")
