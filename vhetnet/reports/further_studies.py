"""The studies of `reproduce` that the paper lacks: measured bytes, phase error and CSI error."""

import math

from matplotlib.axes import Axes

from vhetnet.common.methods import METHODS
from vhetnet.reports.curves import crossing, curve
from vhetnet.reports.page import Chart, Section, Table
from vhetnet.reports.style import colour, legend_below, logarithmic, look, panels
from vhetnet.studies import paper as plan
from vhetnet.studies.results import METRICS, Estimate, Results

ANTENNAS = [math.prod(map(int, array.split("x"))) for array in plan.ARRAYS]
LABEL_PLACES = {"compressed": (-7, -3), "centralized": (0, 7), "local-rzf": (7, -3), "mrt": (7, -3)}
"""Offsets in points, chosen so that no two labels meet. The others stand below their marks."""


def sections(results: Results) -> list[Section]:
    return [
        Section("PF against bytes", _traffic(results)),
        Section("Phase error", _phase_error(results)),
        Section("CSI error", _csi_error(results)),
    ]


def _traffic(results: Results) -> list[Chart | Table]:
    figure, (tradeoff, growth) = panels(2)
    _pf_against_bytes(results, tradeoff)
    samples = {method: [results[plan.with_arrays(method, a)] for a in plan.ARRAYS] for method in plan.TRAFFIC_METHODS}
    scarcest = min((sample for own in samples.values() for sample in own), key=lambda sample: len(sample.solved))
    samples = {method: [sample.paired(scarcest)[0] for sample in own] for method, own in samples.items()}
    sizes = {method: [sample.estimate("total_bytes") for sample in own] for method, own in samples.items()}
    rows = []
    for method, own in sizes.items():
        even = "" if method == "centralized" else _break_even(own, sizes["centralized"])
        label = f"{method}: less from {even}" if even else f"{method}: ships the CSI"
        curve(growth, ANTENNAS, own, **look(method, label=label))
        rows.append(["Bytes", method, *(size.text(0) for size in own), even])
    rows += [["PF", method, *(sample.estimate("pf").text() for sample in own), ""] for method, own in samples.items()]
    growth.set(
        title="The same array at all five stations", xlabel="Antennas per station", ylabel=METRICS["total_bytes"]
    )
    logarithmic(growth, "x", ticks=ANTENNAS)
    logarithmic(growth, "y", "B")
    growth.set_ylim(top=3 * growth.get_ylim()[1])  # room for the legend
    growth.legend(loc="upper center")
    caption = (
        "Total bytes are all that crosses the wire above TCP, setup included and evaluation left out. centralized "
        f"ships the CSI. The right panel is of {len(scarcest.solved):,} networks."
    )
    columns = ["Figure", "Method", *(f"{n} antennas" for n in ANTENNAS), "Fewer bytes than centralized from"]
    table = Table("break-even", "By antennas per station, with 16 users.", columns, rows)
    return [Chart("pf-vs-bytes", caption, figure), table]


def _break_even(own: list[Estimate], shipped: list[Estimate]) -> str:
    """The smallest array tried from which the mean stays below. Rounds fall too steeply near N = U to interpolate."""
    wins = [size.mean < other.mean for size, other in zip(own, shipped, strict=True)]
    if all(wins):
        return "the smallest array"
    return next((f"{count} antennas" for n, count in enumerate(ANTENNAS) if all(wins[n:])), "no array tried")


def _pf_against_bytes(results: Results, axes: Axes) -> None:
    """A method far below the others is named at the edge, so that the others can be told apart."""
    points = {m: [results[plan.case(m)].estimate(key).mean for key in ("total_bytes", "pf")] for m in METHODS}
    points = {method: point for method, point in points.items() if not math.isnan(point[1])}
    best = max((fairness for _, fairness in points.values()), default=1)
    edge = min((fairness for _, fairness in points.values() if fairness > 0.7 * best), default=0) - 1.5
    for method, (size, fairness) in points.items():
        axes.plot(size, max(fairness, edge), **look(method, markersize=7, markerfacecolor=colour(method)))
        text = method if fairness >= edge else f"{method}: {fairness:.1f}, off the scale ↓"
        place = LABEL_PLACES.get(method, (0, -13))
        align = "left" if place[0] > 0 else "right" if place[0] else "center"
        axes.annotate(text, (size, max(fairness, edge)), place, textcoords="offset points", ha=align, size=8)
    axes.set(title="The paper's network: 4 macro stations, a HAPS, 16 users", xlabel=METRICS["total_bytes"])
    axes.set(ylabel=METRICS["pf"], xscale="log")
    axes.margins(0.16, 0.1)
    logarithmic(axes, "x", "B")


def _phase_error(results: Results) -> list[Chart | Table]:
    figure, (axes,) = panels()
    degrees = results.study.cases[0].phase_errors_deg
    means: dict[str, list[Estimate]] = {}
    for method in METHODS:
        sample = results[plan.case(method)]
        means[method] = [sample.estimate(lambda r, n=n: r["se_by_phase_error"][n]) for n in range(len(degrees))]  # type: ignore[misc]
        curve(axes, degrees, means[method], **look(method))
    axes.set(xlabel="Phase error per station, RMS (degrees)", ylabel=METRICS["mean_se"])
    logarithmic(axes, "x", ticks=degrees)
    legend_below(figure, 3)
    lead = [own.mean - other.mean for own, other in zip(means["compressed"], means["price"], strict=True)]
    rows = [
        [method, *(mean.text() for mean in (results[plan.case(method)].estimate("mean_se"), *own))]
        for method, own in means.items()
    ]
    caption = (
        "Mean SE in b/s/Hz per user. The phase error at which compressed falls to the SE of price, in degrees: "
        f"{crossing(degrees, lead, '.2g')} (interpolated)."
    )
    table = Table("phase-error", caption, ["Method", *(f"{value:g}°" for value in (0, *degrees))], rows)
    return [Chart("phase-error", "The same beams, sent with an independent Gaussian phase per station.", figure), table]


def _csi_error(results: Results) -> list[Chart | Table]:
    figure, (axes,) = panels()
    rows, networks = [], 0
    for method in plan.OPTIMIZERS:
        robust, naive = (
            [results[plan.with_csi_error(method, e, r)] for e in plan.CSI_ERRORS_DB] for r in (True, False)
        )
        for name, samples, dashes in (("designed for it", robust, "-"), ("ignoring it", naive, "--")):
            means = [sample.estimate("mean_se") for sample in samples]
            style = look(method, label=f"{method}, {name}", linestyle=dashes)
            curve(axes, plan.CSI_ERRORS_DB, means, **style)
            rows.append([method, name, *(mean.text() for mean in means)])
        rows.append([method, "gain", *(a.gain_over(b, "mean_se").text() for a, b in zip(robust, naive, strict=True))])
        networks = len(robust[0].records)
    axes.set(xlabel="CSI error, NMSE (dB)", ylabel=METRICS["mean_se"], xticks=plan.CSI_ERRORS_DB)
    legend_below(figure, 2)
    caption = f"Beams designed on an estimate and scored on the true channel, on {networks:,} networks."
    columns = ["Method", "Design", *(f"NMSE {error} dB" for error in plan.CSI_ERRORS_DB)]
    return [Chart("csi-error", caption, figure), Table("csi-error", "Mean SE in b/s/Hz per user.", columns, rows)]
