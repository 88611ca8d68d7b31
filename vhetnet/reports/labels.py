"""Putting the user's own words in place of ours, in the figures and tables of one page."""

import re
from collections.abc import Mapping

from matplotlib.figure import Figure
from matplotlib.text import Text

from vhetnet.reports.style import key_label, method_label
from vhetnet.studies.records import METRICS, PER_USER

_BETWEEN_PARTS = re.compile(r"(, | = |: |\n| (?=with warm-up|alone))")


class Labels:
    """A label replaces a whole text, or a whole part of one such as `admm, with HAPS` or `users = 8`."""

    def __init__(self, given: Mapping[str, str]) -> None:
        self._given, self._unused = given, dict.fromkeys(given)
        ours: dict[str, str] = {str(name): label for name, label in [*PER_USER.items(), *METRICS.items()]}
        self._name_of = {
            shown: name
            for name in given
            for shown in (ours.get(name.replace("-", "_"), key_label(name)), method_label(name), name)
        }

    @property
    def unused(self) -> list[str]:
        return list(self._unused)

    @property
    def formulas(self) -> list[str]:
        """The labels that have one. In all other text, a $ is a letter like any other."""
        return [text for text in self._given.values() if "$" in text]

    def of(self, text: str) -> str:
        if not self._given:
            return text
        parts = [text] if text in self._name_of else _BETWEEN_PARTS.split(text)
        for name in (self._name_of[part] for part in parts if part in self._name_of):
            self._unused.pop(name, None)
        return "".join(self._given[self._name_of[part]] if part in self._name_of else part for part in parts)

    def put_on(self, figure: Figure) -> None:
        """Call it once for a figure."""
        if not self._given:
            return
        for axes in figure.axes:
            for axis in (axes.xaxis, axes.yaxis):
                names = [label.get_text() for label in axis.get_ticklabels()]
                if any(name in self._name_of and not _is_number(name) for name in names):
                    axis.set_ticks(axis.get_ticklocs(), [self.of(name) for name in names])
                    self.allow_formulas(axis.get_ticklabels())
            texts = [axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts]
            self.rewrite([*texts, *(legend.get_texts() if (legend := axes.get_legend()) else ())])
        self.rewrite([text for legend in figure.legends for text in legend.get_texts()])

    def rewrite(self, texts: list[Text]) -> None:
        for text in texts:
            text.set_text(self.of(text.get_text()))
        self.allow_formulas(texts)

    def allow_formulas(self, texts: list[Text]) -> None:
        for text in texts:
            text.set_parse_math(any(formula in text.get_text() for formula in self.formulas))


def _is_number(text: str) -> bool:
    return text.lstrip("−-").replace(".", "").isdigit()
