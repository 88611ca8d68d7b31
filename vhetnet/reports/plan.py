"""The page of a plan. The answer, who is served and the assumptions come first, in plain words."""

from collections.abc import Iterator
from pathlib import Path

from vhetnet.planning import tables, wording
from vhetnet.planning.answer import Answer
from vhetnet.planning.files import write_plan_files
from vhetnet.planning.outcomes import WORTHWHILE
from vhetnet.reports.curves import cdf
from vhetnet.reports.page import Chart, Page, PageTable, Section
from vhetnet.reports.plan_assumptions import assumptions
from vhetnet.reports.plan_maps import service_maps
from vhetnet.reports.style import GREY, legend_below, panels
from vhetnet.studies.results import Results

TITLE = "Should you add a HAPS?"
BEAMWIDTH = 0.886
"""The half-power width of a uniform array's beam, in radians, times its aperture in wavelengths."""
MOST_UNFOLDED_SITES = 12
TILES = {
    "today": "Today",
    "haps_uncoordinated": "HAPS, same band",
    "haps_own_band": "HAPS, own band",
    "coordinated": "Coordination alone",
    "haps_coordinated": "Coordination and HAPS",
}
CURVES = {
    "today": ("#000000", "-"),
    "haps_uncoordinated": ("#D55E00", "-"),
    "haps_own_band": ("#E69F00", "--"),
    "coordinated": ("#0072B2", "-"),
    "haps_coordinated": ("#009E73", "--"),
}


def page(results: Results, out: Path) -> Page:
    """The plan's page. Its figures are written as files beside it."""
    answer = Answer(results)
    write_plan_files(answer, out)
    terms = (
        "A HAPS is a base station on an aircraft or airship in the stratosphere. Stations coordinate when they shape "
        "their signals together, so as to disturb each other's users less."
    )
    today, *changes = wording.comparison(answer)
    sections = [
        Section("Who is served", [*service_maps(answer), f"{wording.scope(answer)} {terms}"]),
        Section("The answer in full", [*changes, *wording.further_findings(answer)]),
        Section("What this assumes", list(assumptions(answer))),
        _figures(answer),
        _platforms(answer),
        _backhaul(answer),
        Section("What was read", answer.question.account),
    ]
    tiles = {
        TILES[way]: f"{outcome.figures.served.mean:.0%} get {outcome.target_mbps:g} Mbit/s"
        for way, outcome in answer.complete_outcomes.items()
    }
    return Page(TITLE, tiles, sections, wording.caveats(answer), lead=[wording.headline(answer), today])


def _on_page(table: tables.Table, caption: str) -> PageTable:
    return PageTable(table.name, caption, [column.replace("\n", " ") for column in table.columns], table.rows)


def _figures(answer: Answer) -> Section:
    further = tables.further_designs(answer)
    explanation = (
        "Half of the users get more than the median, and one in twenty gets less than the 5th percentile. Ranges and ± "
        "are 95% intervals over the drops."
    )
    verdicts = (
        f"Each change is taken on the same users. It is help or harm if its interval leaves out 0, and it reaches "
        f"{WORTHWHILE:.0%} of the users or of the median rate."
    )
    joint = "A joint design needs all channels in one place, locked phases, and a backhaul without limit."
    return Section(
        "The figures",
        [
            _on_page(tables.cases(answer), explanation),
            *(_on_page(table, "The same for these users alone.") for table in tables.groups(answer)),
            _on_page(tables.effects(answer), verdicts),
            further and _on_page(further, joint if "joint" in answer.outcomes else "On the same users."),
            _distributions(answer),
        ],
    )


def _distributions(answer: Answer) -> Chart:
    figure, (axes,) = panels()
    figure.set_size_inches(7, 3.8)
    for way, outcome in answer.complete_outcomes.items():
        colour, dashes = CURVES[way]
        cdf(axes, outcome.rate_mbps, color=colour, linestyle=dashes, label=wording.LABELS[way])
    axes.axvline(answer.question.target_mbps, color=GREY, linewidth=0.8)
    axes.set(xlabel="Download rate (Mbit/s)", ylabel="Share of the users below that rate")
    axes.yaxis.set_major_formatter("{x:.0%}")
    legend_below(figure, 2)
    return Chart("distributions", "A curve further to the right is better. The grey line is the target.", figure)


def _platforms(answer: Answer) -> Section:
    model, haps = answer.scenario.model, next(s for s in answer.scenario.stations if s.kind == "haps")
    assert haps.antennas is not None and haps.position_m is not None
    beam_km = BEAMWIDTH / (max(haps.antennas) * model.antenna_spacing) * haps.position_m[2] / 1000
    text = (
        f"From {haps.position_m[2] / 1000:g} km up, one beam of the {haps.antennas[0]} × {haps.antennas[1]} array is "
        f"about {beam_km:.1f} km wide, and the plan's area is {model.area_m / 1000:.1f} km across. Users within one "
        "beam share it, and it interferes with all of them."
    )
    if "light_coordinated" in answer.outcomes:
        text += " The light platform stands for a solar aircraft that carries a few kilograms."
    caption = (
        "Power is what the antennas radiate. The feeder is the link that brings the users' data up to the HAPS."
        " Under coordination it carries the data of all users that the HAPS helps, however little."
    )
    return Section("A large or a light platform", [text, _on_page(tables.platforms(answer), caption)])


def _backhaul(answer: Answer) -> Section:
    rows = [
        (load.site.name, len(load.site.working), f"{load.coordination_mbps:,.1f}", f"{load.user_data_mbps:,.0f}")
        for load in answer.backhaul
    ]
    columns = "Site", "Sectors", "Coordination (Mbit/s)", "Users' data (Mbit/s)"
    table = PageTable("backhaul", "Each site's backhaul", columns, rows, folded=len(rows) > MOST_UNFOLDED_SITES)
    return Section("What coordination asks of the backhaul", [" ".join(_about_backhaul(answer)), table])


def _about_backhaul(answer: Answer) -> Iterator[str]:
    masts = [load for load in answer.backhaul if load.site.kind == "macro"]
    yield (
        f"With coordination and the HAPS, the busiest site needs {max(load.user_data_mbps for load in masts):,.0f} "
        "Mbit/s for its users' data, since several sites may send to one user."
    )
    yield (
        f"Coordinating takes up to {max(load.coordination_mbps for load in masts):,.0f} Mbit/s more, both ways "
        f"together, if the beams are designed anew every {1000 * answer.scenario.model.step_s:g} ms (model.step_s)."
    )
