"""A thread for calls that may wait or hang, so that they never hold up the agent's connection."""

import asyncio
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

Returned = TypeVar("Returned")


class Worker:
    """Makes the calls that it is given, one after the other.

    It starts a thread at the first call, unless it is `hosted`: then its owner lends it a thread by calling `serve`.
    Python's own executors do not serve here, since a process cannot end while one of their calls hangs.
    """

    def __init__(self, hosted: bool = False) -> None:
        self._calls: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = queue.SimpleQueue()
        self.hosted, self._needs_thread = hosted, not hosted
        self._starting = threading.Lock()
        self._call_began: float | None = None
        self._thread: threading.Thread | None = None

    @property
    def busy_s(self) -> float | None:
        """How long the current call has taken so far, or None between calls."""
        began = self._call_began
        return None if began is None else time.monotonic() - began

    def submit(self, call: Callable[[], Returned]) -> Future[Returned]:
        with self._starting:
            if self._needs_thread:
                self._needs_thread = False
                threading.Thread(target=self.serve, name="worker", daemon=True).start()
        future: Future[Returned] = Future()
        self._calls.put((call, future))
        return future

    async def run(self, call: Callable[[], Returned]) -> Returned:
        return await asyncio.wrap_future(self.submit(call))

    def call(self, call: Callable[[], Returned]) -> Returned:
        """Make the call in this worker's thread, and wait for it."""
        return call() if threading.current_thread() is self._thread else self.submit(call).result()

    def close(self) -> None:
        """End `serve` after the calls that have been submitted."""
        self._calls.put(None)

    def serve(self) -> None:
        self._thread = threading.current_thread()
        while (entry := self._calls.get()) is not None:
            call, future = entry
            if future.set_running_or_notify_cancel():
                with suppress(KeyboardInterrupt):  # the process is stopping, and nobody waits for the result
                    self._make(call, future)

    def _make(self, call: Callable[[], Any], future: Future[Any]) -> None:
        try:
            self._call_began = time.monotonic()
            result = call()
        except Exception as error:
            self._call_began = None
            future.set_exception(error)
        else:
            self._call_began = None
            future.set_result(result)
        finally:
            self._call_began = None
