"""A study's stored results, as samples with confidence intervals."""

import math
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from vhetnet.common.arrays import Array
from vhetnet.common.words import counted
from vhetnet.studies.records import COMMON_METRICS, METRICS, PERCENTILES, Metric, PerUser, SolveRecord, metric_of
from vhetnet.studies.statistics import Estimate, PooledPercentile, estimate
from vhetnet.studies.store import open_store, read_study
from vhetnet.studies.study import Case

Measure = Metric | Callable[[SolveRecord], ArrayLike]
"""A metric by its name, or any other function of a solve."""
MOST_WARNINGS = 5


class Sample:
    """One case on its networks. Figures come from the `solved` ones; `statuses` counts them all.

    A metric that one of the solves lacks has no mean, since a mean over the others would be of a chosen few.
    """

    def __init__(self, records: dict[int, SolveRecord]) -> None:
        self.records = records
        self.statuses = Counter(record["status"] for record in records.values())
        self.solved = {network: record for network, record in records.items() if record["status"] != "failed"}
        self._pooled: dict[Metric, PooledPercentile] = {}

    def values(self, measure: Measure) -> Array:
        if callable(measure):
            return np.array([measure(record) for record in self.solved.values()])
        records = list(self.solved.values())
        if measure.startswith("on_air"):  # a recording ends before its last snapshots' beams are sent
            records = [record for record in records if "on_air_se" in record]
        return np.array([metric_of(record, measure) for record in records])

    def estimate(self, measure: Measure) -> Estimate:
        return estimate(self.values(measure))

    def has(self, metric: Metric) -> bool:
        return any(not math.isnan(metric_of(record, metric)) for record in self.solved.values())

    def users(self, quantity: PerUser) -> Array:
        """That figure of every user of every network, in one row."""
        return np.concatenate([[], *self._by_network(quantity)])

    def users_se(self) -> Array:
        return self.users("se")

    def pooled(self, metric: Metric) -> PooledPercentile:
        """One of `PERCENTILES`, taken over the users of all networks together."""
        if metric not in self._pooled:
            quantity, percent = PERCENTILES[metric]
            self._pooled[metric] = PooledPercentile(self._by_network(quantity), percent)
        return self._pooled[metric]

    def figure(self, metric: Metric) -> Estimate:
        """What a paper would quote: a percentile over all users, or else the mean over networks."""
        return self.pooled(metric).estimate() if metric in PERCENTILES else self.estimate(metric)

    def _by_network(self, quantity: PerUser) -> list[list[float]]:
        return [values for record in self.solved.values() if (values := record.get(quantity))]

    def paired(self, other: "Sample") -> tuple["Sample", "Sample"]:
        """Both samples on the networks that both have solved."""
        if list(self.solved) == list(other.solved):
            return self, other
        shared = [network for network in self.solved if network in other.solved]
        return Sample({n: self.solved[n] for n in shared}), Sample({n: other.solved[n] for n in shared})

    def gain_over(self, other: "Sample", metric: Metric) -> Estimate:
        """The paired difference of the two `figure`s."""
        own, theirs = self.paired(other)
        if metric in PERCENTILES:
            return own.pooled(metric).gain_over(theirs.pooled(metric))
        values, subtracted = own.values(metric), theirs.values(metric)
        return estimate(values - subtracted if len(values) == len(subtracted) else [])


class Results:
    """Only networks on which every case has run count, so an unfinished study still compares like with like."""

    def __init__(self, folder: Path) -> None:
        self.study, self.facts = read_study(folder)
        with open_store(folder) as store:
            stored = {case.key: store.records(case.key, self.study.networks_of(case)) for case in self.study.cases}
        begun = set().union(*stored.values())
        finished = {n for n in begun if all(n in stored[case.key] for case in self.study.cases_of(n))}
        self.networks = len(finished)
        self._samples = {
            key: Sample({network: record for network, record in records.items() if network in finished})
            for key, records in stored.items()
        }
        self.statuses = sum((sample.statuses for sample in self._samples.values()), Counter())

    def __getitem__(self, case: Case) -> Sample:
        return self._samples.get(case.key) or Sample({})

    @cached_property
    def metrics(self) -> list[Metric]:
        """Those of every study, then the others that some solve of this one has."""
        samples = self._samples.values()
        return [metric for metric in METRICS if metric in COMMON_METRICS or any(s.has(metric) for s in samples)]

    def objective(self, case: Case) -> str:
        return str(case.settings.get("objective") or self.facts["settings"].get("objective", "pf")).lower()

    def summary(self) -> str:
        """One sentence on how much has run, and how it ended."""
        planned = "" if self.networks == self.study.networks else f" of {self.study.networks:,} planned"
        ended = ", ".join(f"{count:,} {status}" for status, count in self.statuses.most_common())
        solves = counted(self.statuses.total(), "solve")
        return f"{counted(self.networks, 'network')}{planned}, {solves}: {ended or 'none yet'}."

    def failures(self) -> str | None:
        """How many solves failed, and why the first did; None if none did."""
        records = (record for sample in self._samples.values() for record in sample.records.values())
        first = next((record["error"] for record in records if record["status"] == "failed"), None)
        if first is None:
            return None
        return f"{self.statuses['failed']:,} of {self.statuses.total():,} solves failed (the first: {first})"

    def remarks(self) -> list[str]:
        """What a reader of the means should know, in sentences."""
        solved = [record for sample in self._samples.values() for record in sample.solved.values()]
        found = list(dict.fromkeys(text for record in solved for text in record.get("warnings", [])))[:MOST_WARNINGS]
        found += self.study.warnings[:MOST_WARNINGS]
        if without_pf := sum(1 for record in solved if math.isnan(metric_of(record, "pf"))):
            found.append(f"Users are switched off in {counted(without_pf, 'solve')}, whose cases therefore have no PF.")
        if empty := max((record.get("empty_subcarriers", 0) for record in solved), default=0):
            found.append(f"The channels have up to {counted(empty, 'empty subcarrier')}, each 0 in the means.")
        if any(record.get("on_air_measured") for record in solved):
            found.append(
                "On-air figures are at the measured time of each solve in memory, which depends on this machine; "
                "set air.delay_s for figures that repeat."
            )
        if earlier := self.facts.get("earlier_releases"):
            found.append(f"Some solves are by vhetnet {', '.join(earlier)}, whose bytes and rounds may differ.")
        return found
