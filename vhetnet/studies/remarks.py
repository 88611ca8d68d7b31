"""What a reader of a study's means should know, in sentences."""

import math
from collections.abc import Iterator
from statistics import fmean

from vhetnet.common.basics.words import counted, listed
from vhetnet.studies.records import metric_of
from vhetnet.studies.results import Results

MOST_WARNINGS = 5


def remarks(results: Results) -> Iterator[str]:
    solved = [record for case in results.study.cases for record in results[case].solved.values()]
    yield from list(dict.fromkeys(text for record in solved for text in record.get("warnings", [])))[:MOST_WARNINGS]
    yield from results.study.warnings[:MOST_WARNINGS]
    yield from filter(None, [warm_up(results), unlike_columns(results)])
    if results.bound_failure:
        yield f"A bound is missing, since {results.bound_failure}."
    if results.study.with_bounds and any(case.tracks for case in results.study.cases):
        yield "The bound is that of the other methods' channel. A method that tracks is scored over many, and has none."
    if without_pf := sum(1 for record in solved if math.isnan(metric_of(record, "pf"))):
        yield f"Users are switched off in {counted(without_pf, 'solve')}, whose cases therefore have no PF."
    if full := sum(1 for record in solved if record.get("has_full_backhaul")):
        yield (
            f"In {full:,} of {counted(len(solved), 'solve')}, a site's backhaul or the HAPS's feeder is full, so some "
            "users get less than the air could carry."
        )
    if empty := max((record.get("empty_subcarriers", 0) for record in solved), default=0):
        yield f"The channels have up to {counted(empty, 'empty subcarrier')}, each 0 in the means."
    if any(record.get("on_air_measured") for record in solved):
        yield (
            "On-air figures are at the measured time of each solve in memory, which depends on this machine; "
            "set air.delay_s or a backhaul for figures that repeat."
        )
    if any("backhaul_seconds" in record for record in solved):
        resent = " The bytes include those that TCP would send again." * any(r.get("resent_bytes") for r in solved)
        yield f"The time on the backhaul is simulated, and leaves out the computing.{resent}"
    if earlier := results.facts["earlier_releases"]:
        yield f"Some solves are by vhetnet {', '.join(earlier)}, whose bytes and rounds may differ."


def warm_up(results: Results) -> str | None:
    """Where the figures of `admm` are in part those of `price`."""
    samples = [results[case] for case in results.study.cases if case.method == "admm"]
    solved = [record for sample in samples for record in sample.solved.values()]
    if warmed := [record for record in solved if record.get("warmup_rounds")]:
        count = sum(sample.warms_up for sample in samples)
        where = "" if count == len(samples) else f" in {count:,} of its {len(samples):,} cases"
        return (
            f"admm warmed up with price{where}, for {fmean(record['warmup_rounds'] for record in warmed):.1f} of its "
            f"{fmean(record['rounds'] for record in warmed):.1f} rounds. `admm.warmup_rounds = 0` gives the paper's "
            "algorithm alone."
        )
    if any("warmup_rounds" not in record for record in solved):
        return (
            "The release that solved admm did not record its warm-up. With CSI error, flawed transmitters or more "
            "users than antennas, most of its rounds are those of price."
        )
    return None


def unlike_columns(results: Results) -> str | None:
    """Where the users move, a method that tracks is always scored on the air, and the others in two ways."""
    cases = results.study.cases
    tracking = {case.method for case in cases if case.tracks}
    others = {case.method for case in cases if results[case].has("on_air_mean_se")} - tracking
    if not tracking or not others or results.study.kind != "sweep":
        return None
    columns = [metric for metric in ("on_air_pf", "on_air_mean_se", "on_air_median_mbps") if metric in results.metrics]
    return (
        f"The channel moves, so compare the methods on the air: {', '.join(columns)}. `pf`, `mean_se` and the like are "
        f"on the air for {listed(sorted(tracking))}, but for {listed(sorted(others))} on the channel of the design."
    )
