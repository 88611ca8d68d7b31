"""From the full record of a solve to what a study keeps of it."""

import math
from collections.abc import Iterable

from vhetnet.common.basics.errors import VhetnetError
from vhetnet.common.wire.messages import Phase
from vhetnet.coordinator.records.result import RunResult, backhaul_loads, meaningful_pf, site_loads, utility_of
from vhetnet.coordinator.records.traffic import CountName, Traffic, total
from vhetnet.memory import Outcome
from vhetnet.studies.records import RoundHistory, SolveRecord, StationDetails

FULL_BACKHAUL = "The backhaul of "
"""How that warning begins."""


def condensed(result: RunResult, earlier_traffic: Traffic) -> SolveRecord:
    """`earlier_traffic` is that of the epochs before this one, which is left out."""
    se, pf = result["se"], result["pf"]
    if se is None or pf is None or not math.isfinite(pf + sum(se)):
        raise VhetnetError(f"the solve ended as '{result['status']}' with no finite SE")

    def spent(count: CountName, phase: Phase | None = None) -> int:
        return total(result["traffic"], count, phase) - total(earlier_traffic, count, phase)

    resent = result.get("resent_bytes", {})
    has_pf, surrogate = meaningful_pf(result) is not None, result.get("surrogate")
    record = SolveRecord(
        status=result["status"],
        se=_rounded(se),
        pf=pf if has_pf else None,
        surrogate_pf=surrogate["pf"] if surrogate and has_pf else None,
        unserved=len(result["unserved"]),
        rounds=result["rounds"],
        outer_iterations=result.get("outer_iterations"),
        fallbacks=result.get("fallbacks", 0),
        scalars=spent("scalars", "optimization"),
        optimization_bytes=spent("wire_bytes", "optimization") + resent.get("optimization", 0),
        total_bytes=spent("wire_bytes") - spent("wire_bytes", "evaluation") + sum(resent.values()),
    )
    if "backhaul_seconds" in result:
        record["backhaul_seconds"], record["resent_bytes"] = result["backhaul_seconds"], sum(resent.values())
    if result["method"] == "admm":
        record["warmup_rounds"] = result.get("warmup_rounds", 0)
    if has_pf and "weighted_pf" in result:
        record["weighted_pf"] = result["weighted_pf"]
    if "objective_value" in result:
        record["objective_value"] = result["objective_value"]
    if utility_of(result).switches_off:
        record["switched_off"] = len(result.get("switched_off", []))
    if "rate_mbps" in result:
        record["rate_mbps"], record["top_mcs_users"] = _rounded(result["rate_mbps"]), len(result["top_mcs_users"])
        record["backhaul"] = backhaul_loads(result, epochs=1)
        platforms = [name for name, station in result["stations"].items() if station["kind"] == "haps"]
        record["sent_w"] = {name: result["sent_w"][name] for name in platforms}
        record["site_backhaul"] = site_loads(result, epochs=1)
    if on_air := result.get("on_air"):
        record["on_air_se"] = _rounded(on_air["se"])
        if "rate_mbps" in on_air:
            record["on_air_rate_mbps"] = _rounded(on_air["rate_mbps"])
        record["on_air_pf"] = on_air["pf"] if has_pf else None
        record["on_air_age_s"] = on_air["age_s"]
    if "empty_subcarriers" in result:
        record["empty_subcarriers"] = result["empty_subcarriers"]
    # That of a full backhaul has other figures in every solve, so a study counts it and says it once.
    if warnings := [text for text in result.get("warnings", ()) if not text.startswith(FULL_BACKHAUL)]:
        record["warnings"] = warnings
    if len(warnings) < len(result.get("warnings", ())):
        record["has_full_backhaul"] = True
    return record


def details(outcome: Outcome) -> SolveRecord:
    """What a detailed case keeps as well."""
    result, lines = outcome.record, outcome.history
    stations = {
        name: StationDetails(
            kind=station["kind"],
            antennas=station["antennas"],
            up=result["traffic"][name]["up"]["by_phase"]["optimization"],
            down=result["traffic"][name]["down"]["by_phase"]["optimization"],
        )
        for name, station in result["stations"].items()
    }
    history = RoundHistory(
        objective=[line.get("objective") for line in lines],
        outer=[line.get("outer") for line in lines],
        residual_sum=[line.get("residual_sum") for line in lines],
        wire_bytes=[line.get("wire_bytes") for line in lines],
    )
    surrogate = result["surrogate"]
    return SolveRecord(surrogate_se=_rounded(surrogate["se"] if surrogate else []), stations=stations, history=history)


def _rounded(values: Iterable[float]) -> list[float]:
    return [float(f"{value:.8g}") for value in values]
