"""Errors that reach the user as one message and no traceback."""

import difflib
from collections.abc import Iterable

from pydantic import ValidationError


class VhetnetError(Exception):
    """A run could not go on. The text names the cause and, where there is one, the fix."""

    exit_code = 1


class InputError(VhetnetError, ValueError):
    """A scenario, flag, array or file of the user's is wrong."""

    exit_code = 2


class InputWarning(UserWarning):
    """A file of the user's can be read, but something in it seems wrong or had to be assumed."""


class ProtocolError(VhetnetError):
    """The peer sent something that the protocol forbids."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Point from a mistyped word to the nearest choice, or list all of them."""
    known = list(choices)
    spelled = {choice.lower(): choice for choice in known}
    close = difflib.get_close_matches(word.lower(), spelled, n=1)
    return f"did you mean '{spelled[close[0]]}'?" if close else f"choose from {', '.join(known)}"


def first_problem(error: ValidationError, in_other_words: str | None = None) -> str:
    """The first complaint of a validation, as `key.path: what is wrong`."""
    problem = error.errors(include_url=False)[0]
    path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in problem["loc"]).lstrip(".")
    text = problem["msg"].removeprefix("Value error, ")
    if in_other_words is not None:
        text = in_other_words
    elif problem["type"] == "missing":
        text = "this key is required"
    elif problem["type"] != "value_error":
        text = f"{text[0].lower()}{text[1:]}, not {problem['input']!r:.60}"
    return f"{path}: {text}" if path else text
