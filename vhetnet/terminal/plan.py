"""A plan's answer, for the terminal."""

from collections.abc import Iterator

from vhetnet.common.basics.words import plain
from vhetnet.planning import tables, wording
from vhetnet.planning.answer import Answer
from vhetnet.studies.remarks import remarks
from vhetnet.terminal.tables import table


def plan_summary(answer: Answer) -> Iterator[str]:
    yield from wording.sentences(answer)
    caveats = wording.caveats(answer)
    yield from (plain(f"Beware: {caveat}") for caveat in caveats)
    for listed in filter(
        None, [tables.cases(answer), *tables.groups(answer), tables.platforms(answer), tables.further_designs(answer)]
    ):
        yield ""
        yield table(listed.columns, listed.rows)
    yield ""
    yield plain(wording.scope(answer))
    yield from (plain(remark) for remark in remarks(answer.results) if remark not in caveats)
