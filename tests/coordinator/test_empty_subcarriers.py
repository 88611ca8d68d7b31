"""Guard bands and DC: they represent no group, carry no floor, and count as 0 in the means."""

import numpy as np
import pytest
from support import METHODS, OPTIMIZING, gaussian, sinr_of

import vhetnet

pytestmark = pytest.mark.solver
FLAT = [gaussian(np.random.default_rng(station), 3, 2) for station in range(2)]
IN_USE = np.array([0, 0, 1, 1, 0, 1, 1, 0], bool)  # guard bands and DC; the middle of the whole band is empty


def with_gaps(in_use):
    return [channel[..., None] * in_use for channel in FLAT]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("group", [1, 2, 3, 4, 8])
def test_a_flat_channel_gives_the_same_for_every_group_size(method, group):
    found = vhetnet.solve(with_gaps(IN_USE), 30, 0, method, settings={"subcarrier_group": group})
    one = vhetnet.solve(FLAT, 30 - 10 * np.log10(len(IN_USE)), 0, method)  # a subcarrier's equal share of the power
    np.testing.assert_allclose(found.se, one.se * IN_USE.mean(), atol=1e-3)
    assert found.pf == pytest.approx(one.pf * IN_USE.mean(), abs=1e-3)
    assert (found.record["empty_subcarriers"], found.unserved) == (4, [])
    assert not any(beams[..., ~IN_USE].any() for beams in found.beamformers)


@pytest.mark.parametrize("method", OPTIMIZING)
@pytest.mark.parametrize("group", [1, 4])
def test_they_carry_no_floor(method, group):
    found = vhetnet.solve(with_gaps(IN_USE), 30, 0, method, min_sinr_db=-30, settings={"subcarrier_group": group})
    assert (found.status, found.infeasible_users, found.record["below_floor"]) == ("converged", [], [])
    assert min(found.record["sinr_db"]) > 0


@pytest.mark.parametrize("method", ["price", "compressed", "centralized"])
@pytest.mark.parametrize("objective", ["sum-rate", "max-min"])
def test_they_keep_no_objective_from_converging(method, objective):
    settings = {"objective": objective}
    found = vhetnet.solve(with_gaps(IN_USE), 30, 0, method, settings=settings)
    one = vhetnet.solve(FLAT, 30 - 10 * np.log10(len(IN_USE)), 0, method, settings=settings)
    assert found.status == "converged"
    np.testing.assert_allclose(found.se, one.se * IN_USE.mean(), atol=1e-3)


def test_stations_with_different_gaps_solve_the_same_subcarrier():
    rng = np.random.default_rng(1)
    channels = [gaussian(rng, 3, 2, 4) * in_use for in_use in ([1, 0, 0, 1], [0, 0, 1, 1])]
    found = vhetnet.solve(channels, 30, 0, "centralized", settings={"subcarrier_group": 4})
    shared = [channel[..., 3] for channel in channels]
    alone = vhetnet.solve(shared, 30 - 10 * np.log10(4), 0, "centralized")
    np.testing.assert_allclose(
        np.log2(1 + sinr_of(shared, [beams[..., 3] for beams in found.beamformers], 0)), alone.se, atol=1e-6
    )
    assert found.record["empty_subcarriers"] == 1


def test_the_summary_counts_them(lab):
    np.save(lab.folder / "h.npy", with_gaps(IN_USE)[0] * 1e-6)
    axes = '["antenna", "user", "subcarrier"]'
    lab.scenario(
        f'users = 2\nsubcarrier_group = 8\n[[stations]]\nname = "a"\ncsi = {{ file = "h.npy", axes = {axes} }}'
    )
    assert "4 empty subcarriers of 8" in lab.run().ends()
    assert lab.result()["se"] == pytest.approx(lab.in_memory({"subcarrier_group": 1}).record["se"], abs=1e-6)
