"""How good an epoch's beams are, as its record states it. Arrays are (subcarriers or lanes, users).

An empty subcarrier counts as 0 in the means over subcarriers. It has no lowest SINR, and carries no floor.
"""

from collections.abc import Sequence

import numpy as np

from vhetnet.common.maths.batch import Array
from vhetnet.common.maths.utility import TINY_SINR, decibels
from vhetnet.common.scenario import Scenario
from vhetnet.coordinator.records.epoch_record import EpochRecord, Figures, NeighbourFacts, OnAir, Rates
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.roster.serving import ServingMap
from vhetnet.coordinator.scoring.scorer import Score, Throughput, wants_far_power
from vhetnet.coordinator.solvers import objectives


def users_in(mask: Array | np.bool) -> list[int]:
    return np.flatnonzero(mask).tolist()


def in_use(reached: Array) -> Array:
    """A mask of the subcarriers or lanes that are not empty; of all, if all are."""
    reaches_someone = reached.any(1)
    return np.asarray(reaches_someone if reaches_someone.any() else ~reaches_someone)


def rates(throughput: Throughput, data_mhz: float) -> Rates:
    """Each user's rate, where the subcarriers share `data_mhz` equally.

    A user sits at the top MCS if it has that on more than half of the subcarriers on which it gets any data.
    """
    rate = throughput.delivered_se.mean(0) * data_mhz
    median, low = np.percentile(rate, [50, 5]).tolist()
    at_top = users_in(2 * throughput.at_top_mcs.sum(0) > throughput.decoded.sum(0))
    return {"rate_mbps": rate.tolist(), "median_mbps": median, "p5_mbps": low, "top_mcs_users": at_top}


def designed(scenario: Scenario, sinr: Array, reached: Array, band_share: float = 1) -> Figures:
    """The figures of the SINR that the method optimized, which holds on `band_share` of the subcarriers."""
    sinr = np.where(reached, sinr, 0)
    found = _figures(scenario, Throughput.of([sinr], scenario.radio), reached, band_share=band_share)
    found["sinr_db"] = decibels(sinr[in_use(reached)].min(0)).tolist()
    return found


def on_air(scenario: Scenario, scored: Score, reached: Array, age_s: float) -> OnAir:
    """The figures of beams that were scored `age_s` after their channel."""
    return {**_figures(scenario, scored.throughput, reached, scored.frames), "age_s": age_s}


def add_evaluation(
    record: EpochRecord, scenario: Scenario, members: Sequence[Member], scored: Score, reached: Array
) -> None:
    """Fill in the true figures. `reached` marks the users that count on each subcarrier."""
    record.update(_figures(scenario, scored.throughput, reached, scored.frames))  # type: ignore[typeddict-item]
    lowest_sinr = np.expm1(scored.se[in_use(reached)] * np.log(2)).min(0)
    record["sinr_kind"], record["sinr_db"] = scored.kind, decibels(lowest_sinr).tolist()
    surrogate = Throughput.of([scored.surrogate_sinr], scenario.radio)
    record["surrogate"] = _figures(scenario, surrogate, reached, scored.frames)
    record["unserved"] = users_in(~reached.any(0))
    names = [member.name for member in members]
    if scored.serving.dense:
        watts = [(power.sum(0) / scored.frames).tolist() for power in scored.power]
        record["power_w"] = dict(zip(names, watts, strict=True))
    if (data_mhz := scenario.radio.data_mhz) is not None:
        record["user_data_mbps"] = {name: se * data_mhz for name, se in zip(names, scored.carried_se(), strict=True)}
    if scenario.min_sinr_db is not None:
        record["below_floor"] = users_in(lowest_sinr < 10 ** (scenario.min_sinr_db / 10) * (1 - 1e-6))
    add_objective(record, scenario, scored.se, reached)


def add_objective(record: EpochRecord, scenario: Scenario, se: Array, reached: Array) -> None:
    if scenario.objective != "pf":
        record["objective"] = scenario.objective
    if scenario.objective == "sum-rate":
        record["switched_off"] = users_in(objectives.switched_off(se).all(0) & reached.any(0))


def neighbour_facts(
    scenario: Scenario, members: Sequence[Member], serving: ServingMap, evaluated: bool
) -> NeighbourFacts:
    """Describe a serving map that is not dense, and how the links that it leaves out were scored."""
    most = scenario.users_per_station or max(member.terms.users_per_station or 0 for member in members)
    facts = NeighbourFacts(users_per_station=most, links=serving.links, evaluation=None)
    if evaluated:
        facts["evaluation"] = "far-power" if wants_far_power(scenario, members) else "exact"
    return facts


def figures(scenario: Scenario, se: Array, reached: Array) -> Figures:
    """For callers that do not use `on_air` yet."""
    return _figures(scenario, Throughput.of([np.expm1(se * np.log(2))], scenario.radio), reached)


def _figures(
    scenario: Scenario, throughput: Throughput, reached: Array, frames: int = 1, band_share: float = 1
) -> Figures:
    """Means over the subcarriers of each user's SE and of the PF, which leaves out users that nobody reaches."""
    se = np.where(reached, throughput.se, 0)
    utility = np.where(reached, np.log2(np.maximum(se, TINY_SINR)), 0)
    found: Figures = {"se": (band_share * se.mean(0)).tolist(), "pf": band_share * float(utility.sum(1).mean())}
    if scenario.weights is not None:
        found["weighted_pf"] = band_share * float((utility @ np.array(scenario.weights)).mean())
    if scenario.objective != "pf":
        weights = np.where(reached, scenario.weights or 1.0, 0)
        found["objective_value"] = band_share * float(objectives.value_of_se(scenario.objective, se, weights).mean())
    if len(se) > frames:
        found["pf_by_subcarrier"] = utility.sum(1).reshape(frames, -1).mean(0).tolist()
    if (data_mhz := scenario.radio.data_mhz) is not None:
        found.update(rates(throughput, band_share * data_mhz))  # type: ignore[typeddict-item]
    return found
