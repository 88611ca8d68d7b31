"""The part of a report on Mbit/s: each user's rate, and each station's backhaul."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from vhetnet.common.basics.words import bit_rate, duration
from vhetnet.coordinator.records.epoch_record import Rates
from vhetnet.reports.curves import cdf
from vhetnet.reports.page import ABSENT, Chart, PageTable
from vhetnet.reports.run_folder import RunFolder
from vhetnet.reports.style import GREY, MOST_BARS, MOST_NAMED, ON_AIR, colour, legend_above, legend_below, look, panels
from vhetnet.reports.user_charts import user_axis
from vhetnet.terminal import findings, rates

METHOD_NOTE = (
    "On each subcarrier, a layer carries the highest of 5G's modulation and coding schemes (MCS) whose SINR it meets."
)


def tiles(run: RunFolder) -> dict[str, str]:
    if not (known := rates.best_known(run.result)):
        return {}
    name, figures = known
    found = {
        f"Median {name.lower()} (Mbit/s)": rates.mbps(figures["median_mbps"]),
        "5th percentile (Mbit/s)": rates.mbps(figures["p5_mbps"]),
    }
    if (on_air := findings.separate_on_air(run.result)) and "median_mbps" in on_air:
        found["Median on the air (Mbit/s)"] = rates.mbps(on_air["median_mbps"])
    return found | {"Users at the top MCS": f"{len(figures['top_mcs_users']):,} of {len(figures['rate_mbps']):,}"}


def parts(run: RunFolder) -> list[Chart | PageTable | str | None]:
    if not (known := rates.best_known(run.result)):
        return []
    sentences = [text if text.endswith(".") else f"{text}." for text in rates.rate_sentences(run.result)]
    return [" ".join(sentences), METHOD_NOTE, _rate_chart(run, *known), _backhaul_table(run)]


def _rate_chart(run: RunFolder, name: str, figures: Rates) -> Chart:
    figure, (axes,) = panels()
    each, label = figures["rate_mbps"], f"{name} (Mbit/s)"
    on_air = (findings.separate_on_air(run.result) or Rates()).get("rate_mbps")
    if len(each) > MOST_BARS:
        cdf(axes, each, color=colour(run.method))
        if on_air:
            cdf(axes, on_air, color=ON_AIR, linestyle="--", label="on the air")
        axes.set(xlabel=label, ylabel="Share of users with less")
        mark, caption = axes.axvline, f"The distribution of rates over the {len(each):,} users."
    else:
        _rate_bars(axes, run, figures, on_air)
        axes.set(ylabel=label)
        mark, caption = axes.axhline, "Each user's rate."  # type: ignore[assignment]
    mark(figures["median_mbps"], color=GREY, linestyle="-", linewidth=1, label="median")
    mark(figures["p5_mbps"], color=GREY, linestyle=":", label="5th percentile")
    legend_above(axes)
    return Chart("rates", caption, figure)


def _rate_bars(axes: Axes, run: RunFolder, figures: Rates, on_air: Sequence[float] | None) -> None:
    each, at_top = figures["rate_mbps"], figures["top_mcs_users"]
    axes.bar(range(len(each)), each, color=colour(run.method), alpha=0.55 if at_top else 1)
    if at_top:
        axes.bar(at_top, [each[user] for user in at_top], color=colour(run.method), label="at the top MCS")
    if on_air:
        axes.plot(on_air, "o", color="white", markeredgecolor=ON_AIR, label="on the air")
    user_axis(run, axes)


def _backhaul_table(run: RunFolder) -> PageTable | None:
    if not (loads := run.result.get("site_backhaul") or run.result.get("backhaul")):
        return None
    rows = [
        {"Site": name, "Users' data": _load(own["user_data_bps"]), "Coordination": _load(own["coordination_bps"])}
        for name, own in loads.items()
    ]
    caption = (
        "Each site's backhaul. It carries the data of every user that one of its stations sends to. Coordination is "
        f"the optimization's bytes, both ways, at an epoch every {duration(run.result['epoch_s'])}."
    )
    return PageTable.of_records("backhaul", caption, rows, folded=len(rows) > MOST_NAMED)


def _load(bits_per_second: float | None) -> str:
    return ABSENT if bits_per_second is None else bit_rate(bits_per_second)


def comparison_cells(run: RunFolder) -> dict[str, str]:
    """A method's cells in the table of a comparison."""
    if "rate_mbps" not in (result := run.result):
        return {}
    on_air = result.get("on_air")
    return {
        "Median (Mbit/s)": rates.mbps(result["median_mbps"]),
        "5th percentile (Mbit/s)": rates.mbps(result["p5_mbps"]),
        "Median on the air (Mbit/s)": rates.mbps(on_air["median_mbps"]) if on_air else ABSENT,
        "Users at the top MCS": f"{len(result['top_mcs_users']):,}",
    }


def distributions(runs: Sequence[RunFolder]) -> Chart | None:
    """Every method's rates in one figure."""
    if not (rated := [run for run in runs if "rate_mbps" in run.result]):
        return None
    figure, (axes,) = panels()
    for run in rated:
        cdf(axes, run.result["rate_mbps"], **look(run.method))
    axes.set(xlabel="Rate of a user (Mbit/s)", ylabel="Share of users with less")
    legend_below(figure, 3)
    return Chart("rates", "The distribution of rates over the users.", figure)
