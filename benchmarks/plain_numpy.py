"""Whole methods against the few lines of NumPy that a user would write in their place."""

import math
from collections.abc import Iterator
from functools import partial
from statistics import mean

import numpy as np

import vhetnet
from benchmarks.measure import Ratio, cpu_seconds, keep_freed_memory, middle, require_close, seconds
from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.common import kernel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import lanes_last
from vhetnet.common.scenario import load_scenario
from vhetnet.common.simulation.world import complex_normal

TRIALS = 15
WALKING_STATION = {"haps.count": 0, "macro.count": 1, "subcarriers": 273, "model.speed_mps": 1.4, "model.step_s": 0.001}
CSI_ERROR_DB = -30
SETTLING_FRAMES, WINDOW, WINDOWS = 100, 50, 5
"""A window of frames has one refresh of the prices."""


def _joint_zero_forcing(channels: list[Array], scales: list[float]) -> tuple[Array, Array]:
    """The beams and the SINR of `centralized-rzf`, for channels (subcarriers, antennas, users) and their √(P/σ²)."""
    stacked = np.concatenate([channel * scale for channel, scale in zip(channels, scales, strict=True)], axis=1)
    users, starts = stacked.shape[2], np.cumsum([0, *(channel.shape[1] for channel in channels[:-1])])
    adjoint = stacked.conj().mT
    beams = stacked @ np.linalg.inv(adjoint @ stacked + users / len(channels) * np.eye(users))
    by_station = np.add.reduceat(beams.real**2 + beams.imag**2, starts, axis=1)
    by_user = by_station.sum(1, keepdims=True)
    busiest = (by_station / by_user).sum(2, keepdims=True).max(1, keepdims=True)
    beams *= (by_user * busiest) ** -0.5
    received = np.abs(adjoint @ beams) ** 2
    return beams, received.diagonal(0, 1, 2) / (1 + (received * (1 - np.eye(users))).sum(2))


def zero_forcing() -> Iterator[Ratio]:
    """The solve alone; and the whole call, which also checks the input, releases the beams and scores them anew."""
    keep_freed_memory()
    channels, power_dbm, noise_dbm = vhetnet.draw_network(0, settings={"subcarriers": 256})
    root_watts = [math.sqrt(10 ** (power / 10 - 3) / 256) for power in power_dbm]
    scales = [root / math.sqrt(10 ** (noise_dbm / 10 - 3)) for root in root_watts]
    by_subcarrier = [np.ascontiguousarray(channel.transpose(2, 0, 1)) for channel in channels]
    ours = partial(vhetnet.solve, channels, power_dbm, noise_dbm, "centralized-rzf")

    def from_and_to_the_callers_arrays() -> tuple[list[Array], Array]:
        beams, sinr = _joint_zero_forcing([np.ascontiguousarray(h.transpose(2, 0, 1)) for h in channels], scales)
        parts = np.split(beams.transpose(1, 2, 0), np.cumsum([len(channel) for channel in channels[:-1]]))
        return [own * root for own, root in zip(parts, root_watts, strict=True)], np.log2(1 + sinr).mean(0)

    result, (beams, se) = ours(), from_and_to_the_callers_arrays()
    require_close(np.abs(result.se - se).max(), 0, 1e-6, "the SE")
    for found, expected in zip(result.beamformers, beams, strict=True):
        require_close(np.abs(found - expected).max() / np.abs(expected).max(), 0, 1e-6, "a beam")
    formula = partial(_joint_zero_forcing, by_subcarrier, scales)
    solves = [(ours().record["solve_seconds"], seconds(formula)) for _ in range(TRIALS)]
    calls = [(seconds(ours), seconds(from_and_to_the_callers_arrays)) for _ in range(TRIALS)]
    yield Ratio("centralized-rzf, 256 subcarriers / its formula and SINRs in NumPy", *middle(solves), most=1)
    yield Ratio("the whole call of solve(), centralized-rzf / the same in NumPy", *middle(calls), most=1)


def regularized_inverse(matrix: Array) -> Array:
    return matrix @ np.linalg.inv(matrix.conj().mT @ matrix + np.eye(matrix.shape[2]))


def _walking_frames(jumping: bool) -> Iterator[tuple[Array, Array]]:
    """Each frame's truth and estimate. A jumping estimate has a new phase and timing offset for each user."""
    scenario, rng = load_scenario(None, WALKING_STATION), np.random.default_rng(0)
    source = Simulated(scenario, scenario.stations[0])
    for frame in range(SETTLING_FRAMES + WINDOWS * WINDOW):
        truth = source.channel(0, frame, "track")
        spread = np.sqrt(10 ** (CSI_ERROR_DB / 10) * (np.abs(truth) ** 2).mean(1, keepdims=True))
        estimate = truth + spread * complex_normal(rng, *truth.shape)
        if jumping:
            phase, slope = rng.random((2, truth.shape[2]))
            estimate *= np.exp(2j * np.pi * (phase + slope * np.linspace(0, 1, len(truth))[:, None, None]))
        yield truth, estimate


def _tracked_frame(jumping: bool, error_db: float | None, **settings: str) -> tuple[float, float]:
    """The mean CPU time of a frame, ours and NumPy's. While it settles, the tracker is held to its twin on NumPy."""
    scenario = load_scenario(None, WALKING_STATION)
    power_dbm, noise_dbm = scenario.stations[0].power_dbm or 0, scenario.noise_dbm
    scale = math.sqrt(10 ** ((power_dbm - noise_dbm) / 10) / 273)
    tracker, reference = (vhetnet.Tracker(power_dbm, noise_dbm, "track", error_db, settings) for _ in "ab")
    times = []
    for frame, (truth, estimate) in enumerate(_walking_frames(jumping)):
        given = [lanes_last(estimate)]
        if frame >= SETTLING_FRAMES:
            ours = cpu_seconds(partial(tracker.step, given))
            times.append((ours, cpu_seconds(partial(regularized_inverse, scale * estimate))))
            continue
        found = tracker.step(given).beamformers
        with kernel.using(kernel.NUMPY):
            expected = reference.step(given).beamformers
        if error_db is None:
            require_close(np.abs(found[0] - expected[0]).max() / np.abs(expected[0]).max(), 0, 1e-4, "a beam")
        elif frame % 10 == 9:
            se = [vhetnet.evaluate([lanes_last(truth)], beams, noise_dbm).se for beams in (found, expected)]
            require_close(np.abs(se[0] - se[1]).max(), 0, 0.02, "a user's SE in single and in double precision")
    windows = [times[first : first + WINDOW] for first in range(0, len(times), WINDOW)]
    return middle([(mean(ours for ours, _ in window), mean(theirs for _, theirs in window)) for window in windows])


def tracker_step() -> Iterator[Ratio]:
    """One station with 16 antennas and 16 walking users. NumPy gets each frame scaled, and in its best order."""
    keep_freed_memory()
    name = "Tracker.step, 16 x 16 x 273, aligning phases / G @ inv(GᴴG + I) in NumPy"
    yield Ratio(name, *_tracked_frame(True, CSI_ERROR_DB), most=0.5)
    if kernel.path() == "avx512":
        with kernel.using("avx2"):
            on_avx2 = _tracked_frame(True, CSI_ERROR_DB)
        yield Ratio("the same on AVX2", *on_avx2)
    yield Ratio("the same with fairness over the band", *_tracked_frame(True, CSI_ERROR_DB, fairness="band"))
    yield Ratio("the same with steady phases", *_tracked_frame(False, CSI_ERROR_DB), most=0.5)
    yield Ratio("with steady phases and no stated error, so in doubles", *_tracked_frame(False, None), most=1.5)
