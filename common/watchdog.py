"""Signs of life for systemd (sd_notify). Without its NOTIFY_SOCKET, nothing here does anything."""

import asyncio
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

FEEDS_PER_TIMEOUT = 4
_next_feed = 0.0


def notify(state: str) -> None:
    """Send a line such as READY=1 to the service manager. A failure must not stop the service."""
    path = os.environ.get("NOTIFY_SOCKET")
    if not path:
        return
    if path.startswith("@"):  # in the abstract namespace
        path = "\0" + path[1:]
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.setblocking(False)
        manager.sendto(state.encode(), path)


def period_s() -> float | None:
    """How often to feed the watchdog, or None if none watches this process."""
    timeout_us = os.environ.get("WATCHDOG_USEC", "")
    watched = os.environ.get("WATCHDOG_PID", str(os.getpid()))
    if not timeout_us.isdecimal() or int(timeout_us) == 0 or watched != str(os.getpid()):
        return None
    return int(timeout_us) / 1e6 / FEEDS_PER_TIMEOUT


def feed() -> None:
    """Say that the process is working. Any thread may call this, as often as it likes."""
    global _next_feed
    if time.monotonic() < _next_feed:
        return
    period = period_s()
    if period is not None:
        _next_feed = time.monotonic() + period / 2
        notify("WATCHDOG=1")


@contextmanager
def fed_by_loop(loop: asyncio.AbstractEventLoop | None = None) -> Iterator[None]:
    """Say that the service is up, and feed the watchdog from the event loop, so that a loop that hangs starves it."""
    notify("READY=1")
    period = period_s()
    if period is None:
        yield
        return
    feeding_loop = loop or asyncio.get_running_loop()
    timer: asyncio.Handle

    def feed_and_repeat() -> None:
        nonlocal timer
        feed()
        timer = feeding_loop.call_later(period, feed_and_repeat)

    timer = feeding_loop.call_soon(feed_and_repeat)
    try:
        yield
    finally:
        timer.cancel()
