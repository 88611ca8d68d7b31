"""A study's stored results, as samples with confidence intervals."""

import math
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from vhetnet.common.maths.batch import Array
from vhetnet.studies.store import open_store, read_study
from vhetnet.studies.study import Case

Record = dict[str, Any]
METRICS = {
    "mean_se": "Mean SE (b/s/Hz per user)",
    "min_se": "Minimum SE (b/s/Hz)",
    "pf": "PF, Σ log₂ SE",
    "surrogate_pf": "Surrogate PF",
    "unserved": "Unserved users",
    "rounds": "Rounds",
    "scalars": "Real scalars, both ways",
    "optimization_bytes": "Bytes of the optimization",
    "total_bytes": "Total bytes, both ways",
    "cpu_seconds": "CPU time (s)",
}
"""What every solve gives. Only the last depends on the machine."""


class Estimate(NamedTuple):
    """A mean over networks, and half the width of its 95% Student-t interval. Either is NaN for want of data."""

    mean: float
    margin: float

    def text(self, digits: int = 2) -> str:
        if math.isnan(self.mean):
            return "no data"
        return f"{self.mean:,.{digits}f}" + ("" if math.isnan(self.margin) else f" ± {self.margin:,.{digits}f}")


def estimate(values: ArrayLike) -> Estimate:
    sample = np.asarray(values, float)
    if len(sample) < 2:
        return Estimate(float(sample[0]) if len(sample) else math.nan, math.nan)
    error = sample.std(ddof=1) / math.sqrt(len(sample))
    return Estimate(float(sample.mean()), float(stdtrit(len(sample) - 1, 0.975) * error))


class Sample:
    """One case on its networks. Figures come from the `solved` ones; `statuses` counts them all."""

    def __init__(self, records: dict[int, Record]) -> None:
        self.records = records
        self.statuses = Counter(record["status"] for record in records.values())
        self.solved = {network: record for network, record in records.items() if record["status"] != "failed"}
        for record in self.solved.values():
            record.update(mean_se=sum(record["se"]) / len(record["se"]), min_se=min(record["se"]))

    def values(self, metric: str | Callable[[Record], Any]) -> Array:
        return np.array([metric(record) if callable(metric) else record[metric] for record in self.solved.values()])

    def estimate(self, metric: str | Callable[[Record], float]) -> Estimate:
        return estimate(self.values(metric))

    def paired(self, other: "Sample") -> tuple["Sample", "Sample"]:
        """Both samples on the networks that both have solved."""
        shared = [network for network in self.solved if network in other.solved]
        return Sample({n: self.solved[n] for n in shared}), Sample({n: other.solved[n] for n in shared})

    def gain_over(self, other: "Sample", metric: str) -> Estimate:
        own, theirs = self.paired(other)
        return estimate(own.values(metric) - theirs.values(metric))


class Results:
    """Only networks on which every case has run count, so an unfinished study still compares like with like."""

    def __init__(self, folder: Path) -> None:
        self.study, self.definition = read_study(folder)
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

    def summary(self) -> str:
        """One sentence on how much has run, and how it ended."""
        planned = "" if self.networks == self.study.networks else f" of {self.study.networks:,} planned"
        ended = ", ".join(f"{count:,} {status}" for status, count in self.statuses.most_common())
        return f"{self.networks:,} networks{planned}, {self.statuses.total():,} solves: {ended or 'none yet'}."
