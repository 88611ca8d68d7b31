"""The studies of `reproduce` that the paper lacks: measured bytes, phase error and CSI error."""

import math

from matplotlib.axes import Axes

from vhetnet.common.basics.words import counted
from vhetnet.common.methods import METHODS
from vhetnet.reports.curves import crossing, curve
from vhetnet.reports.page import Chart, PageTable, Section
from vhetnet.reports.style import PANEL_INCHES, colour, legend_below, logarithmic, look, panels
from vhetnet.reports.warm_up import by_label, look_of
from vhetnet.studies import paper as setup
from vhetnet.studies.records import METRICS
from vhetnet.studies.results import Estimate, Results, Sample, estimate

ANTENNAS = [math.prod(map(int, array.split("x"))) for array in setup.ARRAYS]
AWARE = "compressed, phase_aware"
LABEL_PLACES = {
    "centralized": ((0, 7), "center"),
    "local-rzf": ((7, -3), "left"),
    "mrt": ((7, -3), "left"),
}
"""Offsets in points and alignments, chosen so that no two labels meet. The others stand below their marks."""


def traffic(results: Results) -> list[Section]:
    return [Section("PF against bytes", _traffic(results))]


def phase_error(results: Results) -> list[Section]:
    return [Section("Phase error", _phase_error(results))]


def csi_error(results: Results) -> list[Section]:
    return [Section("CSI error", _csi_error(results))]


def _traffic(results: Results) -> list[Chart | PageTable]:
    figure, (tradeoff, growth) = panels(2)
    _pf_against_bytes(results, tradeoff)
    samples: dict[str, list[Sample]] = {}
    for method in setup.TRAFFIC_METHODS:
        samples |= by_label(results, method, [setup.with_arrays(method, array) for array in setup.ARRAYS])
    scarcest = min((sample for own in samples.values() for sample in own), key=lambda sample: len(sample.solved))
    samples = {method: [sample.paired(scarcest)[0] for sample in own] for method, own in samples.items()}
    sizes = {method: [sample.estimate("total_bytes") for sample in own] for method, own in samples.items()}
    rows = []
    for method, own in sizes.items():
        even = "" if method == "centralized" else _break_even(own, sizes["centralized"])
        label = f"{method}: less from {even}" if even else f"{method}: ships the CSI"
        curve(growth, ANTENNAS, own, **look_of(method.split()[0], method, label=label))
        rows.append(["Bytes", method, *(size.text(0) for size in own), even])
    rows += [["PF", method, *(sample.estimate("pf").text() for sample in own), ""] for method, own in samples.items()]
    growth.set(
        title="The same array at all five stations", xlabel="Antennas per station", ylabel=METRICS["total_bytes"]
    )
    logarithmic(growth, "x", ticks=ANTENNAS)
    logarithmic(growth, "y", "B")
    growth.set_ylim(top=20 * growth.get_ylim()[1])  # room for the legend
    growth.legend(loc="upper center")
    caption = (
        "Total bytes are all that crosses the wire above TCP, setup included and evaluation left out. centralized "
        f"ships the CSI. The right panel is of {counted(len(scarcest.solved), 'network')}. Under 16 antennas, admm "
        "warms up with price."
    )
    columns = ["Figure", "Method", *(f"{n} antennas" for n in ANTENNAS), "Fewer bytes than centralized from"]
    table = PageTable("break-even", "By antennas per station, with 16 users.", columns, rows, keys=2)
    return [Chart("pf-vs-bytes", caption, figure), table, *_few_bits_table(results)]


def _break_even(own: list[Estimate], shipped: list[Estimate]) -> str:
    """The smallest array tried from which the mean stays below. Rounds fall too steeply near N = U to interpolate."""
    wins = [size.mean < other.mean for size, other in zip(own, shipped, strict=True)]
    if all(wins):
        return "the smallest array"
    return next((f"{count} antennas" for n, count in enumerate(ANTENNAS) if all(wins[n:])), "no array tried")


def _pf_against_bytes(results: Results, axes: Axes) -> None:
    """A method far below the others is named at the edge, so that the others can be told apart."""
    points = {}
    for method in METHODS:
        if (sample := results[setup.case(method)]).solved:
            points[method] = sample.estimate("total_bytes").mean, sample.estimate("pf").mean
    best = max((fairness for _, fairness in points.values()), default=1)
    edge = min((fairness for _, fairness in points.values() if fairness > 0.7 * best), default=0) - 1.5
    for method, (size, fairness) in points.items():
        axes.plot(size, max(fairness, edge), **look(method, markersize=7, markerfacecolor=colour(method)))
        text = method if fairness >= edge else f"{method}: {fairness:.1f}, off the scale ↓"
        offset, align = LABEL_PLACES.get(method, ((0, -13), "center"))
        axes.annotate(text, (size, max(fairness, edge)), offset, textcoords="offset points", ha=align, size=8)
    for method in setup.QUANTIZE_BITS:
        _few_bits_curve(results, axes, method)
    axes.set(title="The paper's network: 4 macro stations, a HAPS, 16 users", xlabel=METRICS["total_bytes"])
    axes.set(ylabel=METRICS["pf"], xscale="log")
    axes.margins(0.16, 0.1)
    logarithmic(axes, "x", "B")


def _on_few_bits(results: Results, method: str) -> dict[int, tuple[Estimate, Estimate]]:
    """For each `quantize_bits` that has run: the total bytes, and the PF gained over the same networks unrounded."""
    samples = {bits: results[setup.on_few_bits(method, bits)] for bits in setup.QUANTIZE_BITS[method]}
    return {
        bits: (sample.estimate("total_bytes"), sample.gain_over(results[setup.case(method)], "pf"))
        for bits, sample in samples.items()
        if sample.solved
    }


def _few_bits_curve(results: Results, axes: Axes, method: str) -> None:
    """These cases may have fewer networks, so they stand at the method's own PF plus their paired difference."""
    if not (points := _on_few_bits(results, method)):
        return
    unrounded = results[setup.case(method)].estimate("pf").mean
    sizes, fairness = zip(*((size.mean, unrounded + gain.mean) for size, gain in points.values()), strict=True)
    axes.plot(sizes, fairness, **look(method, markersize=4, markerfacecolor="white", linestyle="-"))
    bits = f"\n{min(points)} to {max(points)} bits" if len(points) > 1 else ""
    place = sizes[0], fairness[0]
    axes.annotate(
        f"{method},\nquantize{bits}", place, (0, -7), textcoords="offset points", ha="center", va="top", size=8
    )


def _few_bits_table(results: Results) -> list[PageTable]:
    rows = [
        [method, str(bits), size.text(0), gain.text(3)]
        for method in setup.QUANTIZE_BITS
        for bits, (size, gain) in _on_few_bits(results, method).items()
    ]
    columns = ["Method", "quantize_bits", "Total bytes", "PF less that without quantize"]
    return [PageTable("few-bits", "With quantize, on the paper's network.", columns, rows)] if rows else []


def _phase_error(results: Results) -> list[Chart | PageTable]:
    figure, (axes,) = panels()
    figure.set_size_inches(1.4 * PANEL_INCHES[0], 1.3 * PANEL_INCHES[1])
    degrees = setup.PHASE_ERRORS_DEG
    means: dict[str, list[Estimate]] = {}  # with no phase error, then at each of the others
    for method in METHODS:
        sample = results[setup.case(method)]
        by_error = sample.values(lambda record: record["se_by_phase_error"]).reshape(-1, len(degrees)).T
        means[method] = [sample.estimate("mean_se"), *(estimate(se).within(0, math.inf) for se in by_error)]
        curve(axes, degrees, means[method][1:], **look(method))
    aware = [results[setup.phase_aware(error)] for error in degrees]
    if any(sample.solved for sample in aware):  # without phase error, its design is that of compressed
        means[AWARE] = [means["compressed"][0], *(sample.estimate("mean_se") for sample in aware)]
        style = look("compressed", label=AWARE, linestyle="--", linewidth=2, markersize=5)
        curve(axes, degrees, means[AWARE][1:], **style | {"markerfacecolor": colour("compressed")})
    axes.set(xlabel="Phase error per station, RMS (degrees)", ylabel=METRICS["mean_se"])
    logarithmic(axes, "x", ticks=degrees)
    legend_below(figure, 3)
    lead = [own.mean - other.mean for own, other in zip(means["compressed"][1:], means["price"][1:], strict=True)]
    caption = (
        "Mean SE in b/s/Hz per user. The phase error at which compressed falls to the SE of price, in degrees: "
        f"{crossing(degrees, lead, '.2g')} (interpolated)."
    )
    rows = [[label, *(mean.text() for mean in own)] for label, own in means.items()]
    table = PageTable("phase-error", caption, ["Method", *(f"{value:g}°" for value in (0, *degrees))], rows)
    caption = "Beams sent with an independent Gaussian phase per station."
    if AWARE in means:
        caption += " Only phase_aware designs for it, knowing its spread but not the phases."
    return [Chart("phase-error", caption, figure), table]


def _csi_error(results: Results) -> list[Chart | PageTable]:
    figure, (axes,) = panels()
    figure.set_size_inches(1.4 * PANEL_INCHES[0], 1.3 * PANEL_INCHES[1])
    rows, networks = [], 0
    for method in setup.OPTIMIZERS:
        robust, naive = (
            [results[setup.with_csi_error(method, e, r)] for e in setup.CSI_ERRORS_DB] for r in (True, False)
        )
        designed = by_label(results, method, [setup.with_csi_error(method, e, True) for e in setup.CSI_ERRORS_DB])
        curves = [(name, "designed for it", samples, "-") for name, samples in designed.items()]
        for name, design, samples, dashes in [*curves, (method, "ignoring it", naive, "--")]:
            means = [sample.estimate("mean_se") for sample in samples]
            curve(
                axes, setup.CSI_ERRORS_DB, means, **look_of(method, name, label=f"{name}, {design}", linestyle=dashes)
            )
            rows.append([name, design, *(mean.text() for mean in means)])
        rows.append([method, "gain", *(a.gain_over(b, "mean_se").text() for a, b in zip(robust, naive, strict=True))])
        networks = len(robust[0].records)
    axes.set(xlabel="CSI error, NMSE (dB)", ylabel=METRICS["mean_se"], xticks=setup.CSI_ERRORS_DB)
    legend_below(figure, 2)
    caption = f"Beams designed on an estimate and scored on the true channel, on {networks:,} networks."
    caption += " Where admm designs for the error, it warms up with price."
    columns = ["Method", "Design", *(f"NMSE {error} dB" for error in setup.CSI_ERRORS_DB)]
    return [
        Chart("csi-error", caption, figure),
        PageTable("csi-error", "Mean SE in b/s/Hz per user.", columns, rows, keys=2),
    ]
