"""How good an epoch's beams are, as its record states it. Arrays are (subcarriers or lanes, layers).

An empty subcarrier counts as 0 in the means over subcarriers. It has no lowest SINR, and carries no floor.
"""

import math
from collections.abc import Sequence

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.layer_map import LayerMap
from vhetnet.common.maths.sinr import TINY_SINR, decibels
from vhetnet.common.objectives import switched_off
from vhetnet.common.radio.mcs import delivered_se
from vhetnet.common.scenario import Scenario
from vhetnet.coordinator.records.epoch_record import EpochRecord, Figures, NeighbourFacts, OnAir, Rates
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.roster.serving import ServingMap
from vhetnet.coordinator.scoring.scorer import Score, Throughput, wants_far_power

MOST_SCHEDULE_ENTRIES = 1 << 13
MOST_SCHEDULE_ROWS = 128
"""Beyond either limit, a row of the recorded schedule is the mean over several neighbouring subcarriers."""


def users_in(mask: Array) -> list[int]:
    return mask.nonzero()[0].tolist()


def in_use(reached: Array) -> Array:
    """A mask of the subcarriers or lanes that are not empty; of all, if all are."""
    if reached.all():
        return reached[:, 0]
    reaches_someone = reached.any(1)
    return np.asarray(reaches_someone if reaches_someone.any() else ~reaches_someone)


def _on_used(values: Array, reached: Array) -> Array:
    return values if reached.all() else values[in_use(reached)]


def unserved(scenario: Scenario, reached: Array) -> list[int]:
    """The users of whom no layer is reached on any subcarrier."""
    return [] if reached.all() else users_in(~np.any(scenario.layer_map.of_users(reached), (0, 2)))


def rates(throughput: Throughput, layers: LayerMap, data_mhz: float) -> Rates:
    """Each user's rate, where the subcarriers share `data_mhz` equally.

    A user sits at the top MCS if it has that on more than half of the layers and subcarriers that bring it any data.
    """
    rate = layers.by_user(throughput.delivered_se.mean(0)) * data_mhz
    median, low = np.percentile(rate, [50, 5]).tolist()
    at_top = users_in(layers.by_user(2 * throughput.at_top_mcs.sum(0) - throughput.decoded.sum(0)) > 0)
    return {"rate_mbps": rate.tolist(), "median_mbps": median, "p5_mbps": low, "top_mcs_users": at_top}


def judged_se(scenario: Scenario, se: Array, reached: Array) -> tuple[Array, Array]:
    """The users' SE on which the objective is taken, and a mask of the users that count.

    Both have a row for each subcarrier, or with `fairness = "band"` one row for the whole band.
    """
    layers = scenario.layer_map
    se = layers.by_user(np.where(reached, se, 0))
    counts = reached if layers.antennas == 1 else layers.by_user(reached) > 0
    return (se.mean(0, keepdims=True), np.asarray(counts.any(0))[None]) if scenario.fairness == "band" else (se, counts)


def designed(scenario: Scenario, sinr: Array, reached: Array, band_share: float = 1) -> Figures:
    """The figures of the SINR that the method optimized, which holds on `band_share` of the subcarriers."""
    sinr = np.where(reached, sinr, 0)
    found = _figures(scenario, Throughput.of(sinr, scenario.radio), reached, band_share=band_share)
    found["sinr_db"] = decibels(_lowest_sinr(scenario, _on_used(sinr, reached))).tolist()
    return found


def true_pf(scenario: Scenario, scored: Score, reached: Array) -> float:
    return _figures(scenario, scored.throughput, reached, scored.frames)["pf"]


def on_air(scenario: Scenario, scored: Score, reached: Array, age_s: float) -> OnAir:
    """The figures of beams that were scored `age_s` after their channel."""
    return {**_figures(scenario, scored.throughput, reached, scored.frames), "age_s": age_s}


def add_evaluation(
    record: EpochRecord, scenario: Scenario, members: Sequence[Member], scored: Score, reached: Array
) -> None:
    """Fill in the true figures. `reached` marks the layers that count on each subcarrier."""
    record.update(_figures(scenario, scored.throughput, reached, scored.frames))  # type: ignore[typeddict-item]
    sinr = np.expm1(_on_used(scored.se, reached) * math.log(2))
    lowest_sinr = _lowest_sinr(scenario, sinr)
    record["sinr_kind"], record["sinr_db"] = scored.kind, decibels(lowest_sinr).tolist()
    surrogate = Throughput.of(scored.surrogate_sinr, scenario.radio)
    record["surrogate"] = _figures(scenario, surrogate, reached, scored.frames)
    record["unserved"] = unserved(scenario, reached)
    if scenario.min_sinr_db is not None:
        record["below_floor"] = users_in(lowest_sinr < 10 ** (scenario.min_sinr_db / 10) * (1 - 1e-6))
    add_objective(record, scenario, scored.se, reached)
    _add_stations(record, scenario, [member.name for member in members], scored)
    _add_schedule(record, scenario, scored, sinr)


def add_objective(record: EpochRecord, scenario: Scenario, se: Array, reached: Array) -> None:
    """Name an objective other than PF, and the users that it has left without any rate."""
    if not scenario.utility.reported_as_pf:
        record["objective"] = scenario.objective
    if scenario.utility.switches_off:
        user_se, counts = judged_se(scenario, se, reached)
        record["switched_off"] = users_in(np.logical_and.reduce(switched_off(user_se)) & counts.any(0))


def neighbour_facts(
    scenario: Scenario, members: Sequence[Member], serving: ServingMap, evaluated: bool
) -> NeighbourFacts:
    """Describe a serving map that is not dense, and how the links that it leaves out were scored."""
    most = scenario.users_per_station or max(member.terms.users_per_station or 0 for member in members)
    facts = NeighbourFacts(users_per_station=most, links=serving.links, evaluation=None)
    if evaluated:
        facts["evaluation"] = "far-power" if wants_far_power(scenario, members) else "exact"
    if any(member.draws_some_links(scenario.layers) for member in members):
        facts["drawn_links"] = sum(member.hello.users for member in members)
    return facts


def _figures(
    scenario: Scenario, throughput: Throughput, reached: Array, frames: int = 1, band_share: float = 1
) -> Figures:
    """Each user's SE as a mean over the subcarriers, and the objectives, which leave out users that nobody reaches."""
    se, counts = judged_se(scenario, throughput.se, reached)
    share = band_share
    if scenario.fairness == "band":  # the empty subcarriers lower the rates, and not the objective of the others
        se, share = se * band_share, 1
    terms = np.where(counts, np.log2(np.maximum(se, TINY_SINR)), 0)
    pf = np.add.reduce(terms, 1)
    found: Figures = {"se": [share * own for own in se.mean(0).tolist()], "pf": share * float(pf.mean())}
    if scenario.weights is not None:
        found["weighted_pf"] = share * float((terms @ np.array(scenario.weights)).mean())
    if not scenario.utility.reported_as_pf:
        weights = np.where(counts, scenario.weights or 1.0, 0)
        found["objective_value"] = share * float(scenario.utility.value(se, weights).mean())
    if len(se) > frames:
        found["pf_by_subcarrier"] = pf.reshape(frames, -1).mean(0).tolist()
    if (data_mhz := scenario.radio.data_mhz) is not None:
        found.update(rates(throughput, scenario.layer_map, band_share * data_mhz))
    return found


def _lowest_sinr(scenario: Scenario, sinr: Array) -> Array:
    """Each user's lowest SINR.

    Where a design may switch layers or subcarriers off, only those count that can carry data, or else the best one.
    """
    if scenario.fairness != "band" and scenario.user_antennas == 1:
        return sinr[0] if len(sinr) == 1 else sinr.min(0)
    by_user = scenario.layer_map.of_users(sinr)
    lowest = by_user.min((0, 2), where=delivered_se(by_user) > 0, initial=np.inf)
    return np.minimum(lowest, by_user.max((0, 2)))


def _add_stations(record: EpochRecord, scenario: Scenario, names: Sequence[str], scored: Score) -> None:
    """Record the power that each station spends, and where it knows every user, on whom."""
    record["sent_w"] = {name: float(own.sum()) / scored.frames for name, own in zip(names, scored.power, strict=True)}
    if scored.serving.dense:
        watts = scenario.layer_map.by_user(np.add.reduce(scored.power, 1)) / scored.frames
        record["power_w"] = dict(zip(names, watts.tolist(), strict=True))


def _add_schedule(record: EpochRecord, scenario: Scenario, scored: Score, sinr: Array) -> None:
    """Record which layers and subcarriers the design has left on. `sinr` is that of the subcarriers in use."""
    subcarriers = len(scored.se) // scored.frames
    scheduled = scenario.fairness == "band" and subcarriers > 1
    if not scheduled and scenario.user_antennas == 1:
        return
    layers_on = scenario.layer_map.by_user((delivered_se(sinr) > 0).astype(int))
    if scenario.user_antennas > 1:
        record["streams"] = (layers_on.sum(0) / np.maximum(np.count_nonzero(layers_on, axis=0), 1)).tolist()
    if scheduled:
        record["users_per_subcarrier"] = np.count_nonzero(layers_on) / len(layers_on)
        se = scenario.layer_map.by_user(scored.se).reshape(scored.frames, subcarriers, -1).mean(0)
        most_rows = min(MOST_SCHEDULE_ROWS, max(MOST_SCHEDULE_ENTRIES // scenario.users, 8))
        starts = np.arange(0, subcarriers, math.ceil(subcarriers / most_rows))
        means = np.add.reduceat(se, starts) / np.diff(starts, append=subcarriers)[:, None]
        record["se_by_subcarrier"] = means.round(2).tolist()
