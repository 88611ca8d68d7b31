"""What the coordinator's and the agent's processes share: the event loop, signals and notices."""

import asyncio
import signal
import sys
import time
from collections.abc import Callable, Coroutine
from typing import Any, NoReturn, TypeVar

Notice = Callable[[str], None]
Returned = TypeVar("Returned")


def run_until_stopped(main: Coroutine[Any, Any, Returned]) -> Returned:
    """Run `main`. SIGINT and SIGTERM both raise KeyboardInterrupt at once, also in the middle of a solve."""

    def interrupt(*_: object) -> NoReturn:
        raise KeyboardInterrupt

    previous = {number: signal.signal(number, interrupt) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:  # the only kind that ZeroMQ can use
            runner.get_loop().set_exception_handler(lambda *_: None)  # what `main` raises reaches the caller
            return runner.run(main)
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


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
