"""What the coordinator's and the agent's processes share: signals, the limit on open files, and notices."""

import signal
import sys
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn, TypeVar

from vhetnet.common.errors import VhetnetError

Notice = Callable[[str], None]
Returned = TypeVar("Returned")

SPARE_FILES = 64
"""Descriptors for everything but connections: logs, modules and ZeroMQ's own."""
AMPLE_FILES = 10_240

_stop_asked = False


@contextmanager
def stop_on_signals(on_signal: Callable[[], object] = lambda: None) -> Iterator[None]:
    """Inside, SIGINT, SIGTERM and SIGHUP raise KeyboardInterrupt at once, also in the middle of a solve.

    A destructor, such as that of a ZeroMQ frame, swallows the exception, so call `raise_if_stopped` at every wait.
    """
    global _stop_asked

    def interrupt(*_: object) -> NoReturn:
        global _stop_asked
        _stop_asked = True
        on_signal()
        raise KeyboardInterrupt

    numbers = [signal.SIGINT, signal.SIGTERM]
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        numbers.append(signal.SIGHUP)
    previous = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        with _unprinted_interrupts():
            yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        _stop_asked = False


def raise_if_stopped() -> None:
    if _stop_asked:
        raise KeyboardInterrupt


def run_until_stopped(main: Coroutine[Any, Any, Returned]) -> Returned:
    """Run `main` under `stop_on_signals`. The loop's next turn raises again what a destructor has swallowed."""
    import asyncio

    running: asyncio.AbstractEventLoop | None = None

    def again() -> None:
        if running is not None:
            raise KeyboardInterrupt

    def on_signal() -> None:
        if running is not None:
            running.call_soon_threadsafe(again)

    # The selector loop is the only kind that can watch ZeroMQ's descriptors.
    with stop_on_signals(on_signal), asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.get_loop().set_exception_handler(lambda *_: None)  # what `main` raises reaches the caller
        try:
            running = runner.get_loop()
            return runner.run(main)
        finally:
            running = None


@contextmanager
def _unprinted_interrupts() -> Iterator[None]:
    """No traceback for a swallowed KeyboardInterrupt. Python reports one through one hook, and Cython through both."""
    unraisable, uncaught = sys.unraisablehook, sys.excepthook
    sys.unraisablehook = lambda lost: None if lost.exc_type is KeyboardInterrupt else unraisable(lost)
    sys.excepthook = lambda kind, error, trace: None if kind is KeyboardInterrupt else uncaught(kind, error, trace)
    try:
        yield
    finally:
        sys.unraisablehook, sys.excepthook = unraisable, uncaught


def allow_many_files(needed: int = 0, what: str = "this run") -> None:
    """Raise the soft limit on open files, often 1,024 or less, so that `what` can have `needed` for its connections."""
    if sys.platform == "win32":
        return
    import resource

    needed += SPARE_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return
    for wanted in (max(2 * needed, AMPLE_FILES), needed):
        allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        if allowed > soft:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
                soft = allowed
    if soft < needed:
        raise VhetnetError(
            f"{what} needs {needed:,} open files, but the limit is {soft:,}; raise it with `ulimit -n {needed}` "
            "(past the hard limit, as root), LimitNOFILE in a systemd unit, or --ulimit nofile for Docker"
        )


def printable(text: str) -> str:
    """A peer's words, with nothing in them that a terminal would obey."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def to_stderr(text: str) -> None:
    """A process goes on when nobody is left to read this."""
    if sys.stderr is not None:
        with suppress(OSError, ValueError):
            print(text, file=sys.stderr, flush=True)


def throttled(say: Notice, seconds: float = 10, most: int = 200) -> Notice:
    """Pass on each text once in a while, so that a peer that keeps failing cannot flood the output."""
    said: set[str] = set()
    since = time.monotonic()

    def notice(text: str) -> None:
        nonlocal since
        if time.monotonic() - since > seconds:
            said.clear()
            since = time.monotonic()
        if text not in said and len(said) < most:
            said.add(text)
            say(printable(text))

    return notice
