"""The page of a plan. It leads with the answer in words."""

from collections.abc import Sequence
from pathlib import Path

from vhetnet.planning.answer import WORTHWHILE, Answer, ComparedCase
from vhetnet.planning.cases import CELLULAR, HAPS_ARRAYS, JOINT
from vhetnet.planning.files import write_plan_files
from vhetnet.reports.curves import cdf, curve
from vhetnet.reports.page import ABSENT, Chart, Page, PageTable, Section
from vhetnet.reports.plan_maps import rate_maps
from vhetnet.reports.style import GREY, legend_above, panels
from vhetnet.studies.results import Results

TITLE = "Should you add a HAPS?"
WITHOUT, WITH = "#0072B2", "#D55E00"
BEAMWIDTH = 0.886
"""The half-power width of a uniform array's beam, in radians, times its aperture in wavelengths."""
MOST_UNFOLDED_SITES = 30


def page(results: Results, out: Path) -> Page:
    """The plan's page. Its figures are written as files beside it."""
    answer = Answer(results)
    write_plan_files(answer, out)
    return Page(TITLE, tiles(answer), sections(answer), lead=[*answer.sentences(), answer.scope()])


def tiles(answer: Answer) -> dict[str, str]:
    found = {}
    for name, before, after in zip(("Median", "5th percentile"), answer.before, answer.after, strict=True):
        found[f"{name} without the HAPS"] = f"{before.mean:,.1f} Mbit/s"
        found[f"{name} with it"] = f"{after.mean:,.1f} Mbit/s"
    return found


def sections(answer: Answer) -> list[Section]:
    legend = "Dots are sites, with a stroke for each sector. The star is the point under the HAPS."
    return [
        Section("Maps", [legend, *rate_maps(answer)]),
        Section("Distributions", [_distributions(answer)]),
        _arrays(answer),
        _coordination(answer),
        _backhaul(answer),
        Section("What this assumes", _assumptions(answer)),
    ]


def _distributions(answer: Answer) -> Chart:
    figure, (rates, differences) = panels(2)
    users = answer.users
    cdf(rates, users.without_haps, color=WITHOUT, label="Without the HAPS", linewidth=2.2)
    cdf(rates, users.with_haps, color=WITH, label="With the HAPS")
    cdf(differences, users.with_haps - users.without_haps, color="black")
    differences.axvline(0, color=GREY, linewidth=0.8)
    rates.set(xlabel="Rate of a user (Mbit/s)")
    differences.set(xlabel="A user's gain from the HAPS (Mbit/s)")
    legend_above(rates)
    return Chart("distributions", "Over all users of all drops.", figure)


def _rows(cases: Sequence[ComparedCase]) -> list[list[str]]:
    return [
        [
            case.label,
            *(rate.text(1, ABSENT) for rate in case.rates),
            *(ABSENT if gain == (0, 0) else gain.text(1, ABSENT, signed=True) for gain in case.gain),
            str(case.drops),
        ]
        for case in cases
    ]


_COLUMNS = "Median (Mbit/s)", "5th percentile (Mbit/s)", "Change of the median", "Change of the 5th percentile", "Drops"


def _arrays(answer: Answer) -> Section:
    figure, (axes,) = panels()
    places = range(len(answer.arrays))
    curve(axes, places, [case.gain.median for case in answer.arrays], color=WITHOUT, marker="o", label="Median")
    beside = [place + 0.03 for place in places]
    curve(axes, beside, [case.gain.p5 for case in answer.arrays], color=WITH, marker="s", label="5th percentile")
    axes.axhline(0, color=GREY, linewidth=0.8)
    # The band keeps the axis from magnifying a negligible gain into a trend.
    small = WORTHWHILE * answer.before.median.mean
    axes.axhspan(-small, small, color=GREY, alpha=0.15, linewidth=0, zorder=0)
    axes.set_xticks(places, [case.label for case in answer.arrays])
    axes.set(xlabel="Antennas on the HAPS", ylabel="Gain over no HAPS (Mbit/s)", xlim=(-0.3, len(places) - 0.7))
    legend_above(axes)
    model, haps = answer.scenario.model, next(s for s in answer.scenario.stations if s.kind == "haps")
    assert haps.antennas is not None and haps.position_m is not None
    beam_km = BEAMWIDTH / (max(haps.antennas) * model.antenna_spacing) * haps.position_m[2] / 1000
    text = (
        f"From {haps.position_m[2] / 1000:g} km up, one beam of the {haps.antennas[0]} × {haps.antennas[1]} array is "
        f"about {beam_km:.1f} km wide, and the users spread over {model.area_m / 1000:.1f} km. Users within one beam "
        "share it, and it interferes with all of them. Twice the antennas on a side halve that width."
    )
    if len(answer.arrays) < len(HAPS_ARRAYS):
        text += " A larger array is left out, since its channel would pass the size limits."
    table = PageTable(
        "arrays", "Changes are against no HAPS, on the same users.", ["Array", *_COLUMNS], _rows(answer.arrays)
    )
    caption = f"Bars are 95% intervals. The grey band is ±{WORTHWHILE:.0%} of the median rate without the HAPS."
    return Section("The HAPS's array", [text, Chart("arrays", caption, figure), table])


def _coordination(answer: Answer) -> Section:
    cases, methods = answer.coordination, {case.method for case in answer.cases.other_methods}
    texts = ["These are without the HAPS."]
    if CELLULAR in methods:
        texts.append(
            "On its own, a station serves the users for which it is the strongest, with zero-forcing and equal power "
            "among them, and ignores all others."
        )
    if JOINT in methods:
        texts.append(
            "The joint design cancels one station's interference with another's. It needs their channels at the "
            "coordinator, and their phases locked to each other; phase_error_deg shows what an error costs."
        )
    if len(methods) < 2:
        texts.append("A comparison that this network's size or settings rule out is left out.")
    caption = f"Changes are against {answer.scenario.method}, on the drops that both have."
    table = PageTable("coordination", caption, ["Stations", *_COLUMNS], _rows(cases))
    return Section("What coordination is worth", [" ".join(texts), table])


def _backhaul(answer: Answer) -> Section:
    scenario, loads = answer.scenario, answer.backhaul
    rows = [
        (load.site.name, len(load.site.stations), f"{load.coordination_mbps:,.1f}", f"{load.user_data_mbps:,.0f}")
        for load in loads
    ]
    text = (
        "With the HAPS, as means over the drops. The coordination is both ways, if the beams are designed anew every "
        f"{1000 * scenario.model.step_s:g} ms (model.step_s). A station must also get the data of every user that it "
        "helps to serve, so several sites carry the same user's data; macro.users_per_station limits that. A site's "
        "sectors share users, so its figure is an upper bound."
    )
    columns = "Site", "Sectors", "Coordination (Mbit/s)", "Users' data (Mbit/s)"
    table = PageTable("backhaul", "Each site's backhaul", columns, rows, folded=len(rows) > MOST_UNFOLDED_SITES)
    return Section("Backhaul", [text, table])


def _assumptions(answer: Answer) -> list[str]:
    scenario, radio = answer.scenario, answer.scenario.radio
    model, error_db = scenario.model, scenario.csi_error_db
    estimates = "exact channels" if error_db is None else f"channel estimates with an error of {error_db:g} dB"
    return [
        f"The channels are the statistical models {model.terrestrial} and {model.aerial} at {model.carrier_ghz:g} GHz, "
        "on level ground. They know your sites' places, heights and bearings, but not your streets or hills. "
        f"{model.indoor_share or 0:.0%} of the users are indoors.",
        f"Every user always has data to receive. The stations have {estimates} and an EVM of {radio.evm_percent:g}%. "
        f"Rates follow 5G's table of modulation and coding, less an overhead of {radio.overhead:.0%}. "
        + ("They are those on the air, as the users move." if answer.on_air else "The users stand still."),
        "A difference is taken on the same users and channels, and ± is its 95% interval over the drops. A change is "
        f"clear if its interval leaves out 0, and it counts as help or harm from {WORTHWHILE:.0%} of the rate.",
    ]
