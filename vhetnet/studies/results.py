"""A study's stored results, as samples with confidence intervals."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.words import counted
from vhetnet.common.radio.mcs import SCHEMES
from vhetnet.common.settings.radio import RadioSettings
from vhetnet.studies.curves import MeanPoint, mean_curve
from vhetnet.studies.records import (
    COMMON_METRICS,
    METRICS,
    PERCENTILES,
    SIGNED,
    Metric,
    PerUser,
    SolveRecord,
    metric_of,
)
from vhetnet.studies.statistics import Estimate, PooledPercentile, estimate
from vhetnet.studies.store import open_store, read_study
from vhetnet.studies.study import Case, Study

Measure = Metric | Callable[[SolveRecord], ArrayLike]
"""A metric by its name, or any other function of a solve."""


class Sample:
    """One case on its networks. Figures come from the `solved` ones; `statuses` counts them all.

    A metric that one of the solves lacks has no mean, since a mean over the others would be of a chosen few.
    """

    def __init__(self, records: dict[int, SolveRecord], ceilings: Mapping[Metric, float] | None = None) -> None:
        self.records, self._ceilings = records, ceilings or {}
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
        found = estimate(self.values(measure))
        return found if callable(measure) else self._in_range(found, measure)

    @property
    def warms_up(self) -> bool:
        """Whether these are solves of `admm` that began with rounds of `price`."""
        return any(record.get("warmup_rounds") for record in self.solved.values())

    def has(self, metric: Metric) -> bool:
        return any(not math.isnan(metric_of(record, metric)) for record in self.solved.values())

    def users(self, quantity: PerUser) -> Array:
        """That figure of every user of every network, in one row."""
        return np.concatenate([[], *self._by_network(quantity)])

    def mean_curve(self) -> list[MeanPoint]:
        return mean_curve([record["curve"] for record in self.solved.values() if "curve" in record])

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
        return (
            self._in_range(self.pooled(metric).estimate(), metric) if metric in PERCENTILES else self.estimate(metric)
        )

    def _in_range(self, found: Estimate, metric: Metric) -> Estimate:
        return found.within(-math.inf if metric in SIGNED else 0, self._ceilings.get(metric, math.inf))

    def _by_network(self, quantity: PerUser) -> list[list[float]]:
        return [values for record in self.solved.values() if (values := record.get(quantity))]

    def paired(self, other: "Sample") -> tuple["Sample", "Sample"]:
        """Both samples on the networks that both have solved."""
        if list(self.solved) == list(other.solved):
            return self, other
        shared = [network for network in self.solved if network in other.solved]
        return self._on(shared), other._on(shared)

    def _on(self, networks: list[int]) -> "Sample":
        return Sample({network: self.solved[network] for network in networks}, self._ceilings)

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
            stored = {case.key: store.records(case.key, self.study.networks_of(case)) for case in self.study.work}
        begun = set().union(*stored.values())
        finished = {n for n in begun if all(n in stored[case.key] for case in self.study.cases_of(n))}
        self.networks = len(finished)
        self.bound_failure = _add_bounds(self.study, stored)
        self._samples = {
            case.key: Sample(
                {n: record for n, record in stored[case.key].items() if n in finished}, self._ceilings(case)
            )
            for case in self.study.cases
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

    def _ceilings(self, case: Case) -> dict[Metric, float]:
        """What no user's rate and no count of users can pass. It builds no scenario, whose files may be gone."""
        stored = self.facts["settings"]
        radio = stored.get("radio", {}) | {
            key.lower().removeprefix("radio."): value
            for key, value in case.settings.items()
            if key.lower().startswith("radio.")
        }
        has_own_overhead = "overhead" in self.study.document.get("radio", {}) or "radio.overhead" in case.settings
        if "code" in self.facts and not has_own_overhead:  # it follows the bandwidth since release 0.3.0
            del radio["overhead"]
        settings = RadioSettings.model_validate(radio)
        users, antennas = (case.settings.get(key) or stored.get(key, 1) for key in ("users", "user_antennas"))
        top_mbps = SCHEMES[settings.top_mcs].se * antennas * (settings.data_mhz or math.inf)
        rates: dict[Metric, float] = {metric: top_mbps for metric in METRICS if metric.endswith("_mbps")}
        return rates | {"top_mcs_users": users, "switched_off": users, "unserved": users}


def _add_bounds(study: Study, stored: dict[str, dict[int, SolveRecord]]) -> str | None:
    """Give each solve the bound of its network. Return why the first bound failed, if any did."""
    failure = None
    for case in study.cases:
        bound = study.bound_of(case)
        for network, found in stored[bound.key].items() if bound else ():
            failure = failure or found.get("error")
            for key in ("pf_bound", "weighted_pf_bound"):
                if key in found and network in stored[case.key]:
                    stored[case.key][network][key] = found[key]
    return failure
