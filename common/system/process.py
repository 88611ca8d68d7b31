"""What the coordinator's and the agent's processes share: signals and notices."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from vhetnet.common.basics.words import plain

Notice = Callable[[str], None]

INSIST_AFTER_S = 1.0
"""A second signal this long after the first interrupts whatever is going on."""
GATHER_S, MOST_NAMES = 0.5, 3
"""Notices that come within this time are said together, after up to this many names."""


class _Stop:
    """Whether a signal has asked this process to stop, and whether it may be interrupted where it is."""

    asked_at: float | None = None
    at_once = False


@contextmanager
def stop_on_signals() -> Iterator[None]:
    """Inside, SIGINT, SIGTERM and SIGHUP raise KeyboardInterrupt, but never so that a record is left half made.

    It is raised by `raise_if_stopped`, which belongs at every wait, and at once inside `Interruptible`. If a
    destructor swallows it there, the next wait raises it again.
    """

    def interrupt(*_: object) -> None:
        now = time.monotonic()
        if _Stop.asked_at is None:
            _Stop.asked_at = now
        if _Stop.at_once or now - _Stop.asked_at > INSIST_AFTER_S:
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
        _Stop.asked_at = None


def raise_if_stopped() -> None:
    if _Stop.asked_at is not None:
        raise KeyboardInterrupt


class Interruptible:
    """A computation that a signal may cut short."""

    def __enter__(self) -> None:
        raise_if_stopped()
        _Stop.at_once = True

    def __exit__(self, *_: object) -> None:
        _Stop.at_once = False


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


def timestamped(text: str) -> str:
    return f"{time.strftime('%Y-%m-%d %H:%M:%S')} {text}"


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
            say(plain(text))

    return notice


class GroupedNotices:
    """Says once what several of a process's agents say at about the same time, after their names.

    The words of a lone agent are passed on at once, and as they are.
    """

    def __init__(self, say: Notice, agents: int) -> None:
        self._say, self._is_alone = say, agents == 1
        self._lock = threading.Lock()
        self._names_by_text: dict[str, list[str]] = {}

    def add(self, name: str, text: str) -> None:
        if self._is_alone:
            self._say(text)
            return
        with self._lock:
            if not self._names_by_text:
                timer = threading.Timer(GATHER_S, self.flush)
                timer.daemon = True
                timer.start()
            names = self._names_by_text.setdefault(text, [])
            if name not in names:
                names.append(name)

    def flush(self) -> None:
        with self._lock:
            gathered, self._names_by_text = self._names_by_text, {}
            for text, names in gathered.items():
                who = ", ".join(names[:MOST_NAMES])
                if len(names) > MOST_NAMES:
                    who += f" and {len(names) - MOST_NAMES} more"
                self._say(f"{who}: {text}")
