"""A plan's tables, the same in the terminal and on the page. A heading has a line break where a terminal needs one."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from vhetnet.planning.answer import Answer
from vhetnet.planning.cases import MAIN_WAYS, Way
from vhetnet.planning.outcomes import Effect, Outcome
from vhetnet.planning.wording import LABELS, group_label, watts
from vhetnet.studies.statistics import Estimate

ABSENT = "-"
_CHANGES = {
    "haps_uncoordinated": "Adding a HAPS in the same band",
    "haps_own_band": "Adding a HAPS in its own band",
    "coordination": "Coordinating the masts",
    "haps_coordinated": "Adding a HAPS to coordinated masts",
}
_PLATFORMS: dict[Way, str] = {
    "haps_uncoordinated": "This HAPS, same band",
    "haps_own_band": "This HAPS, own band",
    "haps_coordinated": "This HAPS, coordinated",
    "known_directions": "The same, told users' directions",
    "light_own_band": "Light platform, own band",
    "light_coordinated": "Light platform, coordinated",
}
_LOSING = "Lose over a fifth\nof {} rate"


class Table(NamedTuple):
    name: str
    columns: list[str]
    rows: list[list[str]]


def cases(answer: Answer) -> Table:
    return _of_cases("cases", "All users", answer, answer.outcomes)


def groups(answer: Answer) -> Iterator[Table]:
    for name, outcomes in answer.groups.items():
        share = len(outcomes["coordinated"].rate_mbps) / len(answer.outcomes["coordinated"].rate_mbps)
        yield _of_cases(name.replace("_", "-"), f"{group_label(name)} ({share:.0%} of all)", answer, outcomes)


def _of_cases(name: str, title: str, answer: Answer, outcomes: Mapping[Way, Outcome]) -> Table:
    rows = []
    for way in (way for way in MAIN_WAYS if way in outcomes):
        has_before = way != "today" and "today" in outcomes
        losing = _percent(Effect.between(outcomes["today"], outcomes[way]).losing) if has_before else ABSENT
        rows.append([LABELS[way], *_cells(outcomes[way]), losing])
    return Table(name, [title, *_headings(answer), _LOSING.format("today's")], rows)


def effects(answer: Answer) -> Table:
    rows = []
    for name, effect in answer.effects.items():
        served, *rates = effect.gain
        points = Estimate(100 * served.mean, 100 * served.margin)
        gains = (gain.text(1, ABSENT, signed=True) for gain in (points, *rates))
        rows.append([_CHANGES[name], *gains, _percent(effect.losing), effect.verdict])
    columns = ["Change", "Users served\n(points)", *_headings(answer)[1:], _LOSING.format("their"), "Verdict"]
    return Table("effects", columns, rows)


def platforms(answer: Answer) -> Table:
    rows = []
    for way, platform in answer.platforms.items():
        served, median, _ = answer.outcomes[way].figures
        array = ["{} × {}".format(*platform.antennas), "{:.2f} × {:.2f}".format(*platform.size_m)]
        power = [watts(platform.budget_w), ABSENT if platform.used_w is None else watts(platform.used_w)]
        results = [f"{platform.feeder_mbps:,.0f}", _percent(served), f"{median.mean:,.1f}"]
        rows.append([_PLATFORMS[way], *array, *power, *results])
    facts = ["Platform", "Antennas", "Array\n(m)", "Power\nallowed", "Power\nused", "Feeder\n(Mbit/s)"]
    return Table("platforms", [*facts, *_headings(answer)[:2]], rows)


def further_designs(answer: Answer) -> Table | None:
    """Those that run on request."""
    arrays = answer.arrays if len(answer.arrays) > 1 else {}
    found = {
        f"Coordinated, with {columns} × {rows} antennas on the HAPS": each for (columns, rows), each in arrays.items()
    }
    if "joint" in answer.outcomes:
        found["The masts alone, designed jointly"] = answer.outcomes["joint"]
    rows = [[label, *_cells(outcome), str(len(outcome.drops))] for label, outcome in found.items()]
    return Table("further-designs", ["Further designs", *_headings(answer), "Drops"], rows) if rows else None


def _headings(answer: Answer) -> list[str]:
    return [f"Users with\n{answer.question.target_mbps:g} Mbit/s", "Median\n(Mbit/s)", "5th percentile\n(Mbit/s)"]


def _cells(outcome: Outcome) -> list[str]:
    served, *rates = outcome.figures
    low, high = served.interval
    interval = "" if math.isnan(served.margin) else f" ({100 * low:.0f} to {100 * high:.0f})"
    return [_percent(served) + interval, *(rate.text(1, ABSENT) for rate in rates)]


def _percent(share: Estimate) -> str:
    return ABSENT if math.isnan(share.mean) else f"{share.mean:.0%}"
