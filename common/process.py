"""What the coordinator's and the agent's processes share: the event loop, signals and notices."""

import asyncio
import signal
import sys
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

Notice = Callable[[str], None]
Returned = TypeVar("Returned")


def run_until_stopped(main: Coroutine[Any, Any, Returned]) -> Returned:
    """Run `main`. SIGINT and SIGTERM both raise KeyboardInterrupt at once, also in the middle of a solve.

    A destructor, such as that of a ZeroMQ frame, swallows the exception, so the loop's next turn raises it again.
    """
    running: asyncio.AbstractEventLoop | None = None

    def again() -> None:
        if running is not None:
            raise KeyboardInterrupt

    def interrupt(*_: object) -> NoReturn:
        if running is not None:
            running.call_soon_threadsafe(again)
        raise KeyboardInterrupt

    previous = {number: signal.signal(number, interrupt) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        # The selector loop is the only kind that can watch ZeroMQ's descriptors.
        with _unprinted_interrupts(), asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.get_loop().set_exception_handler(lambda *_: None)  # what `main` raises reaches the caller
            try:
                running = runner.get_loop()
                return runner.run(main)
            finally:
                running = None
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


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


def printable(text: str) -> str:
    """A peer's words, with nothing in them that a terminal would obey."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def to_stderr(text: str) -> None:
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
