"""The record of an epoch of `track`: what the stations expected, what their beams gave on the air, and their pace."""

from collections.abc import Sequence

import numpy as np

from vhetnet.common.maths.utility import spectral_efficiency
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.tracking import AskPace, EvaluateFrames, Pace, most_kept_frames
from vhetnet.coordinator.epoch.opening import Opening
from vhetnet.coordinator.epoch.skeleton import neighbour_facts
from vhetnet.coordinator.methods.track_prices import SlowPrices
from vhetnet.coordinator.records.epoch_record import EpochRecord, Figures, TrackFacts
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.roster.turn import Turns, ask_all
from vhetnet.coordinator.scoring import quality
from vhetnet.coordinator.scoring.evaluation import Score, score
from vhetnet.coordinator.scoring.neighbour_evaluation import score_neighbourhoods, wants_far_power

STATIONS_SCORED_IN_FULL = 32
"""Past this many, each keeps fewer frames, so that the evaluation of all of them takes no more memory."""


def frames_to_score(scenario: Scenario, members: Sequence[Member], frames: int) -> int:
    """All of a period's frames, or as many as fit in one evaluation."""
    if not scenario.evaluate or not all(member.hello.evaluates for member in members):
        return 0
    most = min(
        most_kept_frames(member.hello.subcarriers, member.hello.antenna_count, member.served_users, member.hello.users)
        for member in members
    )
    return min(frames, max(most * STATIONS_SCORED_IN_FULL // max(len(members), STATIONS_SCORED_IN_FULL), 1), most)


def complete(record: EpochRecord, scenario: Scenario, opening: Opening, prices: SlowPrices, kept: int) -> Turns[None]:
    """Add the figures of the epoch's last period, of which every station has `kept` frames to evaluate."""
    members = opening.members
    paces: list[Pace] = yield from ask_all(members, AskPace())
    record["tracking"] = {member.name: _facts(pace) for member, pace in zip(members, paces, strict=True)}
    if latencies := [pace.latency_median_s for pace in paces if pace.latency_median_s is not None]:
        record["time_to_beams_seconds"] = max(latencies)
    else:
        record["time_to_beams_seconds"] = record["solve_seconds"] / record["frames"]
    _add_expectation(record, scenario, prices, in_use=1 - float(opening.empty.mean()))
    if opening.neighbourhoods is not None:
        record["neighbours"] = neighbour_facts(scenario, members, opening.neighbourhoods, evaluated=kept > 0)
    if not kept:
        return
    scored = yield from _score(scenario, opening, kept)
    quality.add_evaluation(record, scenario, members, scored, scored.reached)
    on_air = quality.figures(scenario, scored.se, scored.reached)
    for figures in (record, record["surrogate"], on_air):
        _average_over_frames(figures, kept)
    record["scored_frames"] = kept
    if (step_s := _frame_s(scenario, members, paces)) is not None:
        record["on_air"] = {**on_air, "age_s": scenario.track.lead * step_s}


def warn_of_unused_delay(record: EpochRecord, scenario: Scenario) -> None:
    if "on_air" in record and (scenario.air.delay_s or 0) > 1.001 * record["on_air"]["age_s"]:
        record["warnings"] = [
            *record.get("warnings", ()),
            f"air.delay_s does not apply to track, which waits for no solve: its beams were scored "
            f"{1e3 * record['on_air']['age_s']:g} ms after their estimate. For a slower radio, raise track.lead.",
        ]


def _facts(pace: Pace) -> TrackFacts:
    facts = TrackFacts(frames=pace.frames, predicted_share=pace.predicted_share, prices_age_s=pace.prices_age_s)
    if pace.frames_dropped is not None:
        facts["frames_dropped"], facts["frames_per_second"] = pace.frames_dropped, pace.frames_per_second
        facts["latency_median_s"], facts["latency_p99_s"] = pace.latency_median_s, pace.latency_p99_s
    return facts


def _add_expectation(record: EpochRecord, scenario: Scenario, prices: SlowPrices, in_use: float) -> None:
    """The figures of S²/β, which has each predictor's measured error in it. They stand where nothing is evaluated.

    The stations average over the subcarriers in use, whose share is `in_use`; in a record the empty ones count as 0.
    """
    design = quality.designed(scenario, prices.sinr, prices.reached)
    design["se"], design["pf"] = [in_use * se for se in design["se"]], in_use * design["pf"]
    if "weighted_pf" in design:
        design["weighted_pf"] *= in_use
    if "objective_value" in design:
        design["objective_value"] *= in_use
    record.update(design)  # type: ignore[typeddict-item]
    record["sinr_kind"], record["design"], record["surrogate"] = "expected", design, design
    record["unserved"], record["infeasible_users"], record["fallbacks"] = quality.users_in(~prices.reached[0]), [], 0
    quality.add_objective(record, scenario, spectral_efficiency(prices.sinr), prices.reached)


def _score(scenario: Scenario, opening: Opening, frames: int) -> Turns[Score]:
    """Its arrays have a row for each frame and subcarrier, and its power is a mean over the frames."""
    members, far_power = opening.members, wants_far_power(scenario, opening.members)
    requests = [EvaluateFrames(frames=frames, heard=member.hello.users, far_power=far_power) for member in members]
    replies = yield from ask_all(members, requests)
    if opening.neighbourhoods is None:
        scored = score(scenario, members, replies)
    else:
        scored = score_neighbourhoods(scenario, members, replies, opening.neighbourhoods)
    return scored._replace(power=[power / frames for power in scored.power])


def _average_over_frames(figures: Figures | EpochRecord | None, frames: int) -> None:
    if figures is not None and "pf_by_subcarrier" in figures:
        by_subcarrier = np.reshape(figures.pop("pf_by_subcarrier"), (frames, -1)).mean(0)
        if len(by_subcarrier) > 1:
            figures["pf_by_subcarrier"] = by_subcarrier.tolist()


def _frame_s(scenario: Scenario, members: Sequence[Member], paces: Sequence[Pace]) -> float | None:
    """The length of a frame; None for a recording that does not state it."""
    if all(member.hello.world is not None for member in members):
        return scenario.model.step_s
    return max((pace.step_s for pace in paces if pace.step_s is not None), default=None)
