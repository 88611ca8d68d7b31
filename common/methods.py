"""What both ends know about each method."""

from importlib.util import find_spec
from typing import Annotated, NamedTuple

from pydantic import AfterValidator

from vhetnet.common.errors import InputError, suggest
from vhetnet.common.settings.table import Word


class MethodInfo(NamedTuple):
    optimizes: str | None  # which SINR: "surrogate", "true", or None for a fixed rule
    needs_consent: bool  # whether the channel, or something equivalent, leaves the station
    discloses: str


METHODS = {
    "admm": MethodInfo("surrogate", False, "signal, leakage"),
    "price": MethodInfo("surrogate", False, "signal, leakage"),
    "compressed": MethodInfo("true", True, "channel up to a rotation"),
    "centralized": MethodInfo("true", True, "whole channel"),
    "centralized-rzf": MethodInfo(None, True, "whole channel"),
    "local-rzf": MethodInfo(None, False, "nothing"),
    "mrt": MethodInfo(None, False, "nothing"),
}


def _method(name: str) -> str:
    if name not in METHODS:
        raise ValueError(f"there is no method {name!r:.40}; {suggest(name[:40], METHODS)}")
    return name


Method = Annotated[str, Word, AfterValidator(_method)]


def check_solver(solver: str) -> None:
    if solver == "ecos" and find_spec("ecos") is None:
        raise InputError("ECOS is not installed, as it has no wheel for this platform; use --solver clarabel")
