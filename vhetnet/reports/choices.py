"""What the user may choose of a report: which figures, their words, and the width of those for a paper."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from vhetnet.common.basics.errors import InputError, suggest

ALL = "all"
COLUMN_MM = 89.0
"""IEEE's, 3.5 inches."""
FORMULA = re.compile(r"(\$[^$]+\$)")


@dataclass(frozen=True)
class Choices:
    figures: tuple[str, ...] = ()
    """The names of a sweep's figures, or `ALL`; with none, it draws its usual few."""
    labels: Mapping[str, str] = field(default_factory=dict)
    """The user's words for a method, a scenario key, a metric, or any text as a figure shows it."""
    column_mm: float = COLUMN_MM

    @classmethod
    def of_flags(cls, figures: Sequence[str] | None, labels: Sequence[str] | None, column_mm: float | None) -> Self:
        """They are checked here, before a study starts."""
        names = [name.strip().lower().replace("_", "-") for word in figures or () for name in word.split(",")]
        if names:
            from vhetnet.reports.sweep import FIGURES

            if unknown := [name for name in names if name not in (ALL, *FIGURES)]:
                raise InputError(
                    f"--figures: there is no figure '{unknown[0]}'; {suggest(unknown[0], [ALL, *FIGURES])}"
                )
        return cls(tuple(names), dict(map(_label, labels or ())), column_mm or COLUMN_MM)


def _label(assignment: str) -> tuple[str, str]:
    name, _, text = (part.strip() for part in assignment.partition("="))
    if not name or not text:
        raise InputError(f"--label {assignment}: write NAME=TEXT, such as admm=Proposed or 'users=Number of UEs'")
    if "$" in text:
        from matplotlib.mathtext import MathTextParser

        try:
            MathTextParser("path").parse(text)
        except ValueError:
            raise InputError(f"--label {name}: cannot set '{text}'; put a simple formula between two $ signs") from None
    return name, text
