"""What must never do harm: allowing for a flaw, more power, a station, an antenna. And nobody starves."""

import numpy as np
import pytest
from support import gaussian, simulate

import vhetnet
from vhetnet.common.scenario import build_scenario
from vhetnet.memory import MemoryNetwork

pytestmark = [pytest.mark.solver, pytest.mark.filterwarnings("ignore::vhetnet.InputWarning")]


@pytest.mark.parametrize("users", [1, 2, 5])
@pytest.mark.parametrize("method", ["price", "admm", "centralized", "compressed", "track"])
def test_a_design_that_allows_for_calibration_error_is_never_under_a_plain_one(method, users):
    settings = {"users": users, "radio.calibration_error_deg": 5, "track.frames": 2}
    robust = simulate(settings | {"method": method})["pf"]
    for plain in {"method": method, "robust": False}, {"method": "local-rzf"}:
        assert robust > simulate(settings | plain)["pf"] - 0.01 * users


@pytest.mark.parametrize("seed", range(24))
def test_more_power_a_station_or_an_antenna_does_no_harm(seed):
    """The problems are not convex, so a larger one may end at another local optimum. It may lose 2% of the rates."""
    rng, objective = np.random.default_rng(seed), ["sum-rate", "pf", "max-min"][seed % 3]
    stations, antennas, users = rng.integers(1, 3), rng.integers(1, 3), rng.integers(2, 5)
    channels = gaussian(rng, stations + 1, antennas + 1, users) * 10 ** rng.uniform(0, 1.5, (stations + 1, 1, users))
    settings = {"objective": objective} | (
        {"radio.evm_percent": 1, "radio.calibration_error_deg": 1} if seed % 2 else {}
    )

    def level(stations, antennas, power_dbm):
        record = vhetnet.solve(
            list(channels[:stations, :antennas]), power_dbm, 30, "centralized", settings=settings
        ).record
        return record.get("objective_value") or 2 ** (record["pf"] / users)

    least = 0.98 * level(stations, antennas, 30)
    assert (
        min(level(stations, antennas, 36), level(stations + 1, antennas, 30), level(stations, antennas + 1, 30)) > least
    )


def test_admm_alone_does_not_say_converged_far_from_the_optimum():
    """With more users than a station has antennas, its penalty grows until nothing moves."""
    settings = {"users": 20, "macro.count": 2, "macro.antennas": 8, "haps.antennas": 32}
    alone = simulate(settings | {"admm.warmup_rounds": 0, "admm.max_rounds": 400})
    assert alone["status"] == "round_limit" or alone["pf"] > simulate(settings | {"method": "price"})["pf"] - 0.2


def test_a_tracked_user_does_not_starve_when_the_stations_change_their_users():
    settings = {"method": "track", "fairness": "band", "users_per_station": 4, "users": 6, "seed": 2, "subcarriers": 8}
    settings |= {"haps.count": 0, "macro.count": 3, "macro.antennas": 4, "model.speed_mps": 1.4, "model.step_s": 1e-3}
    se = np.array([each.record["se"] for each in MemoryNetwork(build_scenario({}, settings)).epochs(5)])
    assert (se > 0.4 * np.median(se, 0)).all()
