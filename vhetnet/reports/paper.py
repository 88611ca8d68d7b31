"""The figures and tables of the paper's Section VI and Appendix A."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.methods import METHODS
from vhetnet.reports import complexity
from vhetnet.reports.curves import cdf, crossing, curve
from vhetnet.reports.page import Chart, PageTable, Section
from vhetnet.reports.style import DASHES, GREY, legend_below, logarithmic, look, panels, whole_numbers
from vhetnet.reports.warm_up import by_label, look_of
from vhetnet.studies import paper as setup
from vhetnet.studies.records import METRICS, Metric, SolveRecord, metric_of
from vhetnet.studies.results import Measure, Results, Sample, estimate

SOURCE = (
    'The paper is Shamsabadi, Yadav and Yanikomeroglu, "Two-Level Distributed Interference Management for Large-Scale '
    'HAPS-Empowered vHetNets" (arXiv 2507.08299). Its distributed algorithm is admm. Unless a figure says otherwise: '
    "4 macro stations and a HAPS, 16 users, free-space path loss, and the true SINR."
)
MODEL_NAMES = {"free-space": "Free space (the paper)", "uma-nlos": "Urban macro NLOS (3GPP TR 38.901)"}
ROUNDS_DRAWN, OUTERS_DRAWN = 30, 10


def convergence(results: Results) -> list[Section]:
    return [Section("Convergence", [*_convergence(results), _delta_table(results)])]


def methods(results: Results) -> list[Section]:
    return [
        Section("SE and PF", [_distributions(results), _methods_table(results)]),
        Section("Complexity and signalling", complexity.parts(results)),
        Section("Surrogate against true SINR", _surrogate_gap(results)),
    ]


def users(results: Results) -> list[Section]:
    return [Section("Number of users", _users(results))]


def stations(results: Results) -> list[Section]:
    return [Section("vHetNet against terrestrial", _stations(results))]


def haps_antennas(results: Results) -> list[Section]:
    return [Section("HAPS array", _haps(results, "antennas", setup.HAPS_ARRAYS, "HAPS array", "mean_se"))]


def haps_power(results: Results) -> list[Section]:
    return [Section("HAPS power", _haps(results, "power_dbm", setup.HAPS_POWERS_DBM, "HAPS power (dBm)", "min_se"))]


def _held(series: Sequence[Sequence[float]], length: int) -> Array:
    """(length, networks). A network that has ended keeps its last value, so every mean is over all of them."""
    return np.array([[values[min(n, len(values) - 1)] for values in series] for n in range(length)])


def _residuals(record: SolveRecord) -> list[float]:
    return [value for value in record["history"]["residual_sum"] if value is not None]


def _by_outer(record: SolveRecord) -> list[float]:
    """The objective at the start, then at the end of each outer iteration."""
    history = record["history"]
    last_of_each: dict[int, float] = {}
    for outer, objective in zip(history["outer"], history["objective"], strict=True):
        if objective is not None:
            last_of_each[outer or 0] = objective
    return list(last_of_each.values())


def _convergence(results: Results) -> list[Chart | PageTable]:
    figure, (inner, outer) = panels(2)
    for delta, dashes in zip(reversed(setup.DELTAS), DASHES, strict=False):
        residuals = _held(list(map(_residuals, results[setup.with_delta(delta)].solved.values())), ROUNDS_DRAWN)
        style = look("admm", label=f"δ = {delta}", linestyle=dashes, marker="")
        inner.plot(range(1, ROUNDS_DRAWN + 1), [estimate(row).mean for row in residuals], **style)
    inner.set(xlabel="Inner round, counted through the run", ylabel="Mean sum of scaled residuals")
    logarithmic(inner, "y")
    inner.legend()
    objectives = _held([_by_outer(record) for record in results[setup.case("admm")].solved.values()], OUTERS_DRAWN + 1)
    curve(outer, range(OUTERS_DRAWN + 1), [estimate(row) for row in objectives], **look("admm"))
    outer.set(xlabel="Outer iteration (0 is the start)", ylabel="Mean surrogate PF")
    whole_numbers(outer)
    caption = "Convergence of admm. A network that has converged keeps its last value."
    rows = [["Surrogate PF", *(f"{estimate(row).mean:.3f}" for row in objectives)]]
    columns = ["Outer iteration", *map(str, range(OUTERS_DRAWN + 1))]
    return [
        Chart("convergence", caption, figure),
        PageTable("convergence", "PF by outer iteration", columns, rows, True),
    ]


def _delta_table(results: Results) -> PageTable:
    samples = [results[setup.with_delta(delta)] for delta in setup.DELTAS]
    measures: dict[str, Measure] = {
        "Rounds in the first inner loop": lambda record: record["history"]["outer"].count(1),
        "Rounds per inner loop": lambda record: record["rounds"] / (record["outer_iterations"] or 1),
        "Outer iterations": lambda record: record["outer_iterations"] or 0,
        "Rounds in all": "rounds",
    }
    rows = [
        [name, *(sample.estimate(measure).within(0, math.inf).text() for sample in samples)]
        for name, measure in measures.items()
    ]
    rows.append(["PF", *(sample.estimate("pf").text() for sample in samples)])
    for name, position in (("first", 0), ("last", -1)):
        sums = ([_residuals(record)[position] for record in sample.solved.values()] for sample in samples)
        rows.append(
            [f"Sum of residuals, {name} round", *(estimate(values).within(0, math.inf).text(4) for values in sums)]
        )
    caption = "The inner penalty's ratio δ. Here and in the left panel, inner loops end by their tolerance alone."
    return PageTable("delta", caption, ["admm", *(f"δ = {delta}" for delta in setup.DELTAS)], rows)


def _distributions(results: Results) -> Chart:
    figure, (se, fairness) = panels(2)
    for method in ("centralized", "centralized-rzf", "price", "admm", "local-rzf"):
        style = look(method, linestyle="--" if method == "admm" else "-")
        cdf(se, results[setup.case(method)].users_se(), **style)
        cdf(fairness, results[setup.case(method)].values("pf"), **style)
    se.set(xlabel="SE of a user (b/s/Hz)")
    fairness.set(xlabel=METRICS["pf"])
    legend_below(figure)
    return Chart("cdf", "Distributions of SE and PF. compressed has the beams of centralized.", figure)


def _methods_table(results: Results) -> PageTable:
    digits: dict[Metric, int] = {"mean_se": 2, "min_se": 2, "pf": 2, "rounds": 1, "scalars": 0, "total_bytes": 0}
    rows = [
        [method, *(sample.estimate(metric).text(n) for metric, n in digits.items()), _spread(sample)]
        for method in METHODS
        for sample in [results[setup.case(method)]]
    ]
    columns = ["Method", *(METRICS[metric] for metric in digits), "Standard deviation of PF"]
    return PageTable(
        "methods", "Every method on the paper's network. Total bytes leave out the evaluation.", columns, rows
    )


def _spread(sample: Sample) -> str:
    return f"{sample.values('pf').std(ddof=1):.2f}" if len(sample.solved) > 1 else "no data"


def _users(results: Results) -> list[Chart | PageTable]:
    figure, axes = panels(2)
    curves = [
        (method, name, samples)
        for method in setup.OPTIMIZERS
        for name, samples in by_label(results, method, [setup.with_users(method, n) for n in setup.USERS]).items()
    ]
    rows = []
    metrics: tuple[Metric, ...] = "mean_se", "pf"
    for one, metric in zip(axes, metrics, strict=True):
        for method, name, own in curves:
            means = [sample.estimate(metric) for sample in own]
            curve(one, setup.USERS, means, **look_of(method, name))
            rows.append([METRICS[metric], name, *(mean.text() for mean in means)])
        one.set(xlabel="Users", ylabel=METRICS[metric], xticks=setup.USERS)
    legend_below(figure)
    table = PageTable(
        "users", "By number of users.", ["Figure", "Method", *(f"{n} users" for n in setup.USERS)], rows, keys=2
    )
    caption = (
        "SE and PF against the number of users. With more than a macro station's 16 antennas, admm warms up with price."
    )
    return [Chart("users", caption, figure), table]


def _stations(results: Results) -> list[Chart | PageTable]:
    figure, axes = panels(2)
    counts, rows = setup.MACRO_COUNTS, []
    for one, model in zip(axes, setup.MODELS, strict=True):
        for method in setup.HAPS_METHODS:
            ground, both = ([results[setup.with_stations(method, model, n, haps)] for n in counts] for haps in (0, 1))
            alone, helped = ([sample.estimate("mean_se") for sample in samples] for samples in (ground, both))
            curve(one, counts, helped, **look(method, label=f"{method}, with HAPS"))
            style = look(method, label=f"{method}, terrestrial only", linestyle="--", markerfacecolor="white")
            curve(one, counts, alone, **style)
            gains = [sample.gain_over(other, "mean_se") for sample, other in zip(both, ground, strict=True)]
            match = crossing(counts, [helped[0].mean - mean.mean for mean in alone], ".1f")
            for name, means, note in (
                ("terrestrial only", alone, match),
                ("with HAPS", helped, ""),
                ("gain", gains, ""),
            ):
                rows.append([model, method, name, *(mean.text() for mean in means), note])
        one.set(title=MODEL_NAMES[model], xlabel="Macro stations", ylabel=METRICS["mean_se"], xticks=counts)
    legend_below(figure)
    columns = ["Path loss", "Method", "Network", *(f"{n} macro" for n in counts), "Macro stations to match 4+1"]
    table = PageTable("stations", "Mean SE in b/s/Hz per user. The match is interpolated.", columns, rows, keys=3)
    return [Chart("stations", "Mean SE with and without the HAPS, under two terrestrial path losses.", figure), table]


def _haps(results: Results, key: str, values: Sequence[Any], label: str, metric: Metric) -> list[Chart | PageTable]:
    figure, axes = panels(2)
    rows = []
    for one, model in zip(axes, setup.MODELS, strict=True):
        for method in setup.HAPS_METHODS:
            samples = [results[setup.with_haps(method, model, key, value)] for value in values]
            means = [sample.estimate(metric) for sample in samples]
            curve(one, list(map(str, values)), means, **look(method))
            gain = samples[-1].gain_over(samples[0], metric)
            rows.append([model, method, *(mean.text() for mean in (*means, gain))])
        one.set(title=MODEL_NAMES[model], xlabel=label, ylabel=METRICS[metric])
    legend_below(figure)
    name, caption = f"haps-{key.removesuffix('_dbm')}", f"{METRICS[metric]} against {label}."
    columns = ["Path loss", "Method", *map(str, values), "Last less first"]
    return [Chart(name, caption, figure), PageTable(name, caption, columns, rows, keys=2)]


def _gap_db(record: SolveRecord) -> Array:
    true, surrogate = (np.expm1(np.array(se) * math.log(2)) for se in (record["se"], record["surrogate_se"]))
    return 10 * np.log10(surrogate / true)


def _surrogate_gap(results: Results) -> list[Chart | PageTable]:
    figure, (axes,) = panels()
    rows = []
    for method in ("admm", "price", "local-rzf", "centralized"):
        sample = results[setup.case(method)]
        if not (gaps := sample.values(_gap_db)).size:
            continue
        if METHODS[method].optimizes != "true":
            cdf(axes, gaps, **look(method))
        spread = [f"{value:.2f}" for value in np.percentile(gaps, (0, 1, 99, 100))]
        in_pf = sample.estimate(lambda record: metric_of(record, "surrogate_pf") - metric_of(record, "pf"))
        rows.append([method, estimate(gaps.mean(1)).text(3), *spread, f"{(gaps > 0).mean():.0%}", in_pf.text(3)])
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set(xlabel="Surrogate SINR over true SINR (dB)", xlim=(-1, 1))
    legend_below(figure)
    columns = "Beams of", "Mean (dB)", "Least", "1st percentile", "99th", "Most", "Users with surrogate higher", "In PF"
    return [
        Chart("surrogate-gap", "The gap of Appendix A, within ±1 dB. A bound would keep it left of 0.", figure),
        PageTable("surrogate-gap", "Surrogate less true, over users and networks.", columns, rows),
    ]
