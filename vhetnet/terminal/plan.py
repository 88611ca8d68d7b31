"""A plan's answer, for the terminal."""

from collections.abc import Iterator

from vhetnet.common.words import plain
from vhetnet.planning.answer import Answer, ComparedCase
from vhetnet.terminal.tables import table


def plan_summary(answer: Answer) -> Iterator[str]:
    def row(label: str, case: ComparedCase) -> list[object]:
        return [label, *(figure.text(1, "-") for figure in case.rates), case.drops]

    yield from answer.sentences()
    rows = [row(f"No HAPS. {case.label}", case) for case in answer.coordination]
    rows += [row(f"HAPS with {case.label} antennas", case) for case in answer.arrays]
    yield ""
    yield table(["", "median\nMbit/s", "5th percentile\nMbit/s", "drops"], rows)
    yield ""
    yield plain(answer.scope())
    yield from map(plain, answer.results.remarks())
