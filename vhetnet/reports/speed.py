"""The study of `reproduce` on users who move: what each method delivers on the air, against their speed."""

from vhetnet.reports.curves import curve
from vhetnet.reports.page import Chart, PageTable, Section
from vhetnet.reports.style import PANEL_INCHES, legend_below, look, panels
from vhetnet.studies import paper as setup
from vhetnet.studies.records import METRICS, Metric
from vhetnet.studies.results import Estimate, Results, Sample


def _on_air(sample: Sample, speed_mps: float) -> Estimate:
    """A channel that stands still is the same on the air, so its solves have no figure of their own for that."""
    metric: Metric = "on_air_mean_se" if speed_mps else "mean_se"
    return sample.estimate(metric)


def sections(results: Results) -> list[Section]:
    figure, (axes,) = panels()
    figure.set_size_inches(1.4 * PANEL_INCHES[0], 1.2 * PANEL_INCHES[1])
    rows = []
    for method, delay_s in setup.DELAYS_S.items():
        samples = [results[setup.with_speed(method, speed)] for speed in setup.SPEEDS_MPS]
        on_air = [_on_air(sample, speed) for sample, speed in zip(samples, setup.SPEEDS_MPS, strict=True)]
        curve(
            axes, setup.SPEEDS_MPS, on_air, **look(method, label=f"{method}, {1000 * delay_s:g} ms after its estimate")
        )
        rows.append([method, "on the air", *(mean.text() for mean in on_air)])
        if method != "track":  # which designs for the frame in which it sends
            rows.append([method, "as designed", *(sample.estimate("mean_se").text() for sample in samples)])
    axes.set_xscale("symlog", linthresh=setup.SPEEDS_MPS[1], linscale=0.35)
    axes.set_xticks(setup.SPEEDS_MPS, [f"{speed:g}" for speed in setup.SPEEDS_MPS])
    axes.minorticks_off()
    axes.set(xlabel="Users' speed (m/s)", ylabel=METRICS["on_air_mean_se"], xlim=(-0.1, 1.15 * setup.SPEEDS_MPS[-1]))
    axes.set_ylim(bottom=0)
    legend_below(figure, 2)
    networks = len(results[setup.with_speed("track", 0)].records)
    caption = (
        f"Beams scored on the true channel at the time that they are sent, on {networks:,} networks, with estimates "
        f"at {setup.MOVING_CSI_ERROR_DB} dB. A station that steers alone needs one frame; price and compressed need "
        "their rounds over the network."
    )
    columns = ["Method", "Mean SE", *(f"{speed:g} m/s" for speed in setup.SPEEDS_MPS)]
    table = PageTable("speed", "In b/s/Hz per user.", columns, rows, keys=2)
    return [Section("On-air SE against speed", [Chart("speed", caption, figure), table])]
