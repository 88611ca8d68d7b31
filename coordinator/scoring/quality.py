"""How good an epoch's beams are, as its record states it. Arrays are (subcarriers or lanes, users).

An empty subcarrier counts as 0 in the means over subcarriers. It has no lowest SINR, and carries no floor.
"""

from collections.abc import Sequence

import numpy as np

from vhetnet.common.maths.batch import Array
from vhetnet.common.maths.utility import TINY_SINR, decibels, spectral_efficiency
from vhetnet.common.scenario import Scenario
from vhetnet.coordinator.records.epoch_record import EpochRecord, Figures
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.scoring.evaluation import Score
from vhetnet.coordinator.solvers import objectives


def users_in(mask: Array | np.bool) -> list[int]:
    return np.flatnonzero(mask).tolist()


def in_use(reached: Array) -> Array:
    """A mask of the subcarriers or lanes that are not empty; of all, if all are."""
    reaches_someone = reached.any(1)
    return np.asarray(reaches_someone if reaches_someone.any() else ~reaches_someone)


def figures(scenario: Scenario, se: Array, reached: Array) -> Figures:
    """Means over subcarriers of each user's SE and of the PF, which leaves out users that nobody reaches."""
    utility = np.where(reached, np.log2(np.maximum(se, TINY_SINR)), 0)
    found: Figures = {"se": np.where(reached, se, 0).mean(0).tolist(), "pf": float(utility.sum(1).mean())}
    if scenario.weights is not None:
        found["weighted_pf"] = float((utility @ np.array(scenario.weights)).mean())
    if scenario.objective != "pf":
        weights = np.where(reached, scenario.weights or 1.0, 0)
        found["objective_value"] = float(objectives.value_of_se(scenario.objective, se, weights).mean())
    if len(se) > 1:
        found["pf_by_subcarrier"] = utility.sum(1).tolist()
    return found


def designed(scenario: Scenario, sinr: Array, reached: Array) -> Figures:
    """In the SINR that the method optimized."""
    found = figures(scenario, spectral_efficiency(sinr), reached)
    found["sinr_db"] = decibels(np.where(reached, sinr, 0)[in_use(reached)].min(0)).tolist()
    return found


def add_evaluation(
    record: EpochRecord, scenario: Scenario, members: Sequence[Member], scored: Score, reached: Array
) -> None:
    """Fill in the true figures. `reached` marks the users that count on each subcarrier."""
    record.update(figures(scenario, scored.se, reached))  # type: ignore[typeddict-item]
    lowest_sinr = np.expm1(scored.se[in_use(reached)] * np.log(2)).min(0)
    record["sinr_kind"], record["sinr_db"] = scored.kind, decibels(lowest_sinr).tolist()
    record["surrogate"] = figures(scenario, spectral_efficiency(scored.surrogate_sinr), reached)
    record["unserved"] = users_in(~reached.any(0))
    if scenario.users_per_station is None:
        record["power_w"] = {member.name: power.tolist() for member, power in zip(members, scored.power, strict=True)}
    if scenario.min_sinr_db is not None:
        record["below_floor"] = users_in(lowest_sinr < 10 ** (scenario.min_sinr_db / 10) * (1 - 1e-6))
    add_objective(record, scenario, scored.se, reached)


def add_objective(record: EpochRecord, scenario: Scenario, se: Array, reached: Array) -> None:
    if scenario.objective != "pf":
        record["objective"] = scenario.objective
    if scenario.objective == "sum-rate":
        record["switched_off"] = users_in(objectives.switched_off(se).all(0) & reached.any(0))
