"""A fair comparison between methods that steer frame by frame and methods that solve one channel in each epoch.

The first kind runs first. Each of the others then solves every one of the same frames, as an epoch, and its figures are
the means over the frames on which the first kind was scored.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from vhetnet.common.methods import find_method
from vhetnet.common.scenario import Scenario
from vhetnet.coordinator.records.logs import read_log_backwards
from vhetnet.coordinator.records.result import RunResult

MEANS = "se", "pf", "weighted_pf", "objective_value", "rate_mbps"
"""The figures that are averaged over the frames."""


def steers_frames(scenario: Scenario) -> bool:
    return find_method(scenario.method).frame_by_frame


def with_same_fading(scenarios: Sequence[Scenario]) -> list[Scenario]:
    """Left to itself, the simulation picks its fading in time by the method. Here all get that of one that predicts."""
    model = scenarios[0].model
    if model.fading is not None or not model.moves or not any(map(steers_frames, scenarios)):
        return list(scenarios)
    model = model.model_copy(update={"fading": "clarke"})
    return [each.model_copy(update={"model": model}) for each in scenarios]


def scored_frames(scenario: Scenario, tracked: RunResult) -> list[int]:
    """The frames whose beams a frame-by-frame run was scored on, rising; none if its channel stood still."""
    count, recorded = tracked.get("scored_frames"), any("snapshots" in each for each in tracked["stations"].values())
    if not count or not (recorded or scenario.model.moves):
        return []
    steered = max(station["frames"] for station in tracked["tracking"].values())
    period = count if recorded else scenario.track.frames  # a recording may end within a period
    return sorted(steered - 1 - n * period // count for n in range(count))


def on_frames(scenario: Scenario, frames: Sequence[int], tracked: RunResult) -> Scenario:
    """The scenario of a method that solves one channel at a time, so that its epochs are the tracked run's frames.

    Its beams go on the air as late as the tracked ones, unless the scenario says how late.
    """
    air = scenario.air
    if air.delay_s is None and "on_air" in tracked:
        air = air.model_copy(update={"delay_s": tracked["on_air"]["age_s"]})
    run = scenario.run.model_copy(update={"epochs": frames[-1] + 1})
    return scenario.model_copy(update={"air": air, "run": run})


def over_frames(result: RunResult, folder: Path, frames: Sequence[int]) -> RunResult:
    """The result of a run of `on_frames`, with the means over those epochs in place of the last epoch's figures."""
    if not frames or "tracking" in result:
        return result
    wanted, epochs = set(frames), []
    for line in read_log_backwards(folder, "epochs"):
        if line["epoch"] < frames[0]:
            break
        if line["epoch"] in wanted and line.get("se"):
            epochs.append(line)
    averaged = {**result, **_means(epochs)}
    if len(epochs) < len(frames) and result["se"]:
        basis = f"means over only {len(epochs):,}" if epochs else "of the last frame alone, and no means over any"
        averaged["warnings"] = [
            *result.get("warnings", []),
            f"The figures of {result['method']} are {basis} of the {len(frames):,} frames that are compared, as its "
            "log has no score of the others; if the log was rotated, raise run.keep_logs.",
        ]
    if "on_air" in result:
        averaged["on_air"] = {**result["on_air"], **_means([line["on_air"] for line in epochs if "on_air" in line])}
    return cast(RunResult, averaged)


def remarks(frames: Sequence[int]) -> list[str]:
    """What a reader of the table has to know, if the methods ran on such frames."""
    if not frames:
        return []
    return [
        f"Every method ran on the same {frames[-1] + 1:,} frames, and its SE and PF are means over {len(frames):,} of "
        "the last. On the air all beams are equally late, unless air.delay_s is set.",
        "Compare the figures on the air. The others are on the air too for a method that tracks, but for the rest on "
        "the channel of the design.",
    ]


def _means(figures: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    keys = [key for key in MEANS if figures and all(key in each for each in figures)]
    means = {key: np.mean([each[key] for each in figures], axis=0).tolist() for key in keys}
    if rates := means.get("rate_mbps"):
        means["median_mbps"], means["p5_mbps"] = np.percentile(rates, [50, 5]).tolist()
    return means
