"""What both ends know about each method."""

from importlib.util import find_spec
from typing import NamedTuple

from common.errors import InputError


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


def check_solver(solver: str) -> None:
    if solver == "ecos" and find_spec("ecos") is None:
        raise InputError("ECOS is not installed, as it has no wheel for this platform; use --solver clarabel")
