"""What a plan's study says: the rates with and without the HAPS, each user's, and each site's backhaul."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from vhetnet.common.arrays import Array
from vhetnet.common.errors import InputError
from vhetnet.common.radio.mcs import SCHEMES
from vhetnet.common.words import counted
from vhetnet.common.world import user_positions
from vhetnet.planning.cases import CELLULAR, JOINT, PlanCases
from vhetnet.planning.sites import PlannedSite, sites_of
from vhetnet.studies.records import Metric, PerUser, SolveRecord
from vhetnet.studies.results import Results, Sample
from vhetnet.studies.statistics import Estimate
from vhetnet.studies.study import Case

Verdict = Literal["helps", "adds little", "no difference", "mixed", "harms", "too few drops"]
VERDICTS: dict[Verdict, str] = {
    "helps": "A HAPS helps here.",
    "adds little": "A HAPS adds little here.",
    "no difference": "A HAPS makes no clear difference here.",
    "mixed": "A HAPS helps some users here, and costs others.",
    "harms": "A HAPS lowers the rates here.",
    "too few drops": "One drop cannot tell whether a HAPS helps here.",
}
WORTHWHILE = 0.05
"""A clear change of at least this share of a rate counts as help or harm."""
METHOD_LABELS = {CELLULAR: "Each station on its own", JOINT: "Joint design (compressed)"}


class RatePair(NamedTuple):
    """The median and the 5th percentile over all users, or their paired differences, in Mbit/s."""

    median: Estimate
    p5: Estimate


class ComparedCase(NamedTuple):
    label: str
    rates: RatePair
    gain: RatePair
    """Over the network without the HAPS, on the drops that both have."""
    drops: int


class UserRates(NamedTuple):
    """Every user of every drop."""

    drop: Array
    user: Array
    position_m: Array  # (users, 2)
    without_haps: Array
    with_haps: Array


class SiteBackhaul(NamedTuple):
    """In Mbit/s with the HAPS, as means over the drops.

    Both are sums over the site's sectors. Sectors share users, so the data is at most that of all users together.
    """

    site: PlannedSite
    coordination_mbps: float
    user_data_mbps: float


class Answer:
    def __init__(self, results: Results) -> None:
        self.results, self.cases = results, PlanCases.of(results.study)
        self.scenario = self.cases.with_haps.scenario(results.study.document)
        self.with_haps, self.without_haps = results[self.cases.with_haps].paired(results[self.cases.without_haps])
        self.drops = len(self.with_haps.solved)
        if not self.drops:
            raise InputError(f"no drop is solved both with and without the HAPS: {results.failures() or 'resume it'}")
        self.on_air = self.with_haps.has("on_air_median_mbps")
        """Whether the users move, so that the rates are those when the beams are sent."""
        self.quantity: PerUser = "on_air_rate_mbps" if self.on_air else "rate_mbps"
        self._metrics: tuple[Metric, Metric] = (
            ("on_air_median_mbps", "on_air_p5_mbps") if self.on_air else ("median_mbps", "p5_mbps")
        )
        self.before, self.after = self._rates(self.without_haps), self._rates(self.with_haps)
        self.gain = self._gain(self.with_haps)

    def _rates(self, sample: Sample) -> RatePair:
        return RatePair(*map(sample.figure, self._metrics))

    def _gain(self, sample: Sample) -> RatePair:
        return RatePair(*(sample.gain_over(self.without_haps, metric) for metric in self._metrics))

    def _compared(self, label: str, case: Case) -> ComparedCase:
        sample = self.results[case]
        return ComparedCase(label, self._rates(sample), self._gain(sample), len(sample.solved))

    @property
    def verdict(self) -> Verdict:
        return verdict_of(self.before, self.gain)

    @property
    def is_saturated(self) -> bool:
        """Whether the median user has the most that its radio can take, even without the HAPS."""
        radio = self.scenario.radio
        most_mbps = SCHEMES[radio.top_mcs].se * self.scenario.user_antennas * (radio.data_mhz or 0)
        return math.isclose(self.before.median.mean, most_mbps, rel_tol=1e-4)

    def sentences(self) -> Iterator[str]:
        """The answer in words."""
        yield VERDICTS[self.verdict]
        subjects = "The median user gets", "The 5th percentile, which stands for the weakest users, is"
        for subject, before, after, gain in zip(subjects, self.before, self.after, self.gain, strict=True):
            low, high = gain.interval
            interval = "" if math.isnan(gain.margin) else f" (95% interval {low:+z.1f} to {high:+z.1f})"
            yield (
                f"{subject} {before.mean:.1f} Mbit/s without it and {after.mean:.1f} with it, a difference of "
                f"{gain.mean:+z.1f}{interval}."
            )
        if self.is_saturated:
            yield (
                "The median user is already at the top MCS without it, so nothing can raise that rate. "
                "To plan for a busier hour, raise --users."
            )
        better = [each for each in self.arrays if verdict_of(self.before, each.gain) == "helps"]
        if better and self.verdict != "helps":
            median, p5 = (f"{gain.mean:+z.1f}" for gain in better[0].gain)
            yield f"With a {better[0].label} array it does help: {median} at the median, {p5} at the 5th percentile."

    def scope(self) -> str:
        """What was simulated, in one sentence."""
        sites, radio = sites_of(self.scenario), self.scenario.radio
        sectors = sum(len(site.stations) for site in sites)
        return (
            f"{counted(len(sites), 'site')} with {counted(sectors, 'sector')}, {counted(self.scenario.users, 'user')} "
            f"active at once on {radio.bandwidth_mhz:g} MHz, {counted(self.drops, 'drop')}, method "
            f"{self.scenario.method}."
        )

    @cached_property
    def arrays(self) -> list[ComparedCase]:
        """With each array on the HAPS, from the smallest to the largest."""
        cases = self.cases.with_haps, *self.cases.other_arrays
        sized = sorted(((self.array_of(case), case) for case in cases), key=lambda pair: math.prod(pair[0]))
        return [self._compared(f"{columns} × {rows}", case) for (columns, rows), case in sized]

    def array_of(self, case: Case) -> tuple[int, int]:
        stations = case.scenario(self.results.study.document).stations
        return next(station.antennas for station in stations if station.kind == "haps" and station.antennas)

    @cached_property
    def coordination(self) -> list[ComparedCase]:
        """Without the HAPS, from no coordination to the most."""
        cases = [self.cases.without_haps, *self.cases.other_methods]
        cases.sort(key=lambda case: (case.method != CELLULAR, case.method == JOINT))
        return [self._compared(METHOD_LABELS.get(c.method, f"Coordinated ({c.method})"), c) for c in cases]

    @cached_property
    def users(self) -> UserRates:
        scenario, drops = self.scenario, list(self.with_haps.solved)
        places = [user_positions(scenario.model, scenario.users, scenario.seed + drop) for drop in drops]
        return UserRates(
            np.repeat(drops, scenario.users),
            np.tile(np.arange(scenario.users), len(drops)),
            np.concatenate(places),
            self.without_haps.users(self.quantity),
            self.with_haps.users(self.quantity),
        )

    @cached_property
    def backhaul(self) -> list[SiteBackhaul]:
        def in_one_drop(site: PlannedSite, record: SolveRecord) -> tuple[float, float]:
            loads = [record["backhaul"][station.name] for station in site.stations]
            data = sum(load["user_data_bps"] or 0 for load in loads) / 1e6
            return sum(load["coordination_bps"] or 0 for load in loads) / 1e6, min(data, sum(record["rate_mbps"]))

        sites, drops = (*sites_of(self.scenario), *sites_of(self.scenario, "haps")), self.with_haps.solved.values()
        return [SiteBackhaul(site, *np.mean([in_one_drop(site, d) for d in drops], 0).tolist()) for site in sites]


def verdict_of(before: RatePair, gain: RatePair) -> Verdict:
    """A change is clear if its interval leaves out 0."""
    if math.isnan(gain.median.margin):
        return "too few drops"
    clear = [
        (change.mean, rate.mean) for rate, change in zip(before, gain, strict=True) if abs(change.mean) > change.margin
    ]
    signs = {change > 0 for change, rate in clear if abs(change) >= WORTHWHILE * rate}
    if signs:
        return "mixed" if len(signs) == 2 else "helps" if signs.pop() else "harms"
    return "adds little" if any(change > 0 for change, _ in clear) else "no difference"
