"""The names that a scenario's `method` may have. A name is checked here, and its method is loaded only later."""

import re
from typing import Annotated

from pydantic import AfterValidator

from vhetnet.common.basics.errors import suggest

BUILT_IN_NAMES = (
    "admm", "price", "compressed", "centralized", "centralized-rzf", "local-rzf", "mrt", "track", "joint-track",
    "single-cell",
)  # fmt: skip
ENTRY_POINTS = "vhetnet.methods"
CLASS_PATH = re.compile(r"\w+(\.\w+)*:\w+")


def installed_methods() -> dict[str, str]:
    """The name and the module:Name of each method that an installed package offers. Nothing is imported."""
    from importlib.metadata import entry_points

    return {point.name.lower(): point.value for point in entry_points(group=ENTRY_POINTS)}


def method_name(text: str) -> str:
    """The name in its one spelling, or a `ValueError` if no method can have it. Nothing is imported."""
    if CLASS_PATH.fullmatch(text.strip()):
        return text.strip()
    name = text.strip().lower()
    if name not in BUILT_IN_NAMES and name not in (installed := installed_methods()):
        advice = suggest(name[:40], [*BUILT_IN_NAMES, *installed])
        raise ValueError(f"there is no method {name!r:.40}; {advice} (a method of your own is named as module:Name)")
    return name


MethodName = Annotated[str, AfterValidator(method_name)]
