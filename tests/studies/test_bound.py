"""The bound on the PF: against exhaustive search, closed forms, and every method."""

import itertools
import json

import numpy as np
import pytest
from support import gaussian

import vhetnet
from vhetnet.studies.results import Results
from vhetnet.terminal.study import study_summary

ONE_WATT = 30
SMALL = {"users": 3, "macro.count": 2, "macro.antennas": 2, "haps.antennas": 2}


def bound(channels, **options):
    """With budgets and noise of 1."""
    return vhetnet.bound(channels, ONE_WATT, ONE_WATT, **options)


def best_over_mixtures(rates, weights):
    """The most Σ weights·log₂ R of two users, over all points and all time shares between two of them."""
    tilts = np.linspace(0, np.pi / 2, 400)
    corners = rates[np.unique([(rates @ (np.cos(tilt), np.sin(tilt))).argmax() for tilt in tilts])]
    shares = np.linspace(0, 1, 101)[:, None, None, None]
    return (np.log2(np.maximum(shares * corners[:, None] + (1 - shares) * corners, 1e-30)) @ weights).max()


def dirty_paper_rates(channel, steps=25):
    """Two stations of one antenna, two users and a real channel: every pair of beams on a grid, in both orders."""
    angles, powers = np.linspace(0, 2 * np.pi, 4 * steps, endpoint=False), np.sqrt(np.linspace(0, 1, 4)[1:])
    row = (powers[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], 1)).reshape(-1, 2)
    beams = np.stack(np.broadcast_arrays(row[:, None], row[None]), 2).reshape(-1, 2, 2)
    received = (channel.T @ beams) ** 2
    own, other = received[:, [0, 1], [0, 1]], received[:, [0, 1], [1, 0]]
    return np.concatenate([np.log2(1 + own / (1 + other * hears)) for hears in ([0, 1], [1, 0])])


@pytest.mark.parametrize(
    ("seed", "gain", "weights"), [(0, 3, (1, 1)), (1, 1, (1, 1)), (2, 5, (3, 1)), (3, 0.3, (1, 2))]
)
def test_it_is_just_above_an_exhaustive_search_of_dirty_paper_coding(seed, gain, weights):
    channel = gain * np.random.default_rng(seed).standard_normal((2, 2))
    searched = best_over_mixtures(dirty_paper_rates(channel), np.array(weights))
    assert 0 <= bound([row[None] + 0j for row in channel], weights=weights) - searched < 0.02 * sum(weights)


def test_over_the_band_it_is_just_above_an_exhaustive_search_of_all_powers():
    """One antenna, two users and two subcarriers. On each, the stronger user cancels the weaker one's signal."""
    gains = np.array([[9.0, 2.0], [0.5, 4.0]])  # by subcarrier and user
    powers = np.array([each for each in itertools.product(range(41), repeat=3) if sum(each) <= 40]) / 40
    powers = np.column_stack([powers, 1 - powers.sum(1)]).clip(0).reshape(-1, 2, 2)
    is_weaker = gains < gains.max(1, keepdims=True)
    rates = np.log2(1 + gains * powers / (1 + is_weaker * gains * powers[..., ::-1])).mean(1)
    channel = np.sqrt(gains.T)[None] + 0j
    assert 0 <= bound([channel], settings={"fairness": "band"}) - best_over_mixtures(rates, np.ones(2)) < 0.01


def test_one_user_gets_the_sum_of_all_stations_amplitudes():
    channels = [gaussian(np.random.default_rng(n), n, 1) for n in (1, 2, 5)]
    best = np.log2(np.log2(1 + sum(map(np.linalg.norm, channels)) ** 2))
    assert 0 <= bound(channels) - best < 1e-6


def test_subcarriers_empty_ones_and_unreached_users_count_as_in_a_runs_pf():
    channel = 30 * gaussian(np.random.default_rng(0), 3, 3, 4)
    channel[..., 0] = channel[:, 2, 1] = 0
    parts = channel[:, :2, 1], channel[..., 2], channel[..., 3]
    assert bound([channel]) == pytest.approx(sum(bound([part / 2]) for part in parts) / 4)
    assert 0 < bound([channel]) - vhetnet.solve([channel], ONE_WATT, ONE_WATT, "centralized").pf < 1


@pytest.mark.parametrize("seed", range(12))
def test_no_method_passes_it_on_any_network(seed):
    rng = np.random.default_rng(seed)
    users, subcarriers = rng.integers(1, 6), rng.integers(1, 3)
    scales = 10 ** rng.uniform(-2, 4) * 10 ** rng.uniform(-1, 1, (3, 1, users, 1))
    channels = [scale * gaussian(rng, rng.integers(1, 4), users, subcarriers) for scale in scales[: rng.integers(1, 4)]]
    options = {"weights": rng.uniform(0.2, 5, users), "settings": {"fairness": ("band", "subcarrier")[seed % 2]}}
    ceiling = bound(channels, **options)
    for method in ("centralized", "price"):
        assert vhetnet.solve(channels, ONE_WATT, ONE_WATT, method, **options).record["weighted_pf"] <= ceiling


def test_on_the_papers_networks_it_is_within_0_35_of_centralized(tmp_path):
    rows = vhetnet.sweep(methods="centralized", networks=4, bound=True)
    assert all(0 < row["pf_bound"] - row["pf"] < 0.35 for row in rows)
    assert rows[3]["pf_bound"] == pytest.approx(vhetnet.bound(*vhetnet.draw_network(3)))


def test_a_stored_study_gains_the_bound_of_the_true_channel_without_solving_again(tmp_path):
    study = {"methods": ["price", "mrt"], "networks": 2, "out": tmp_path}
    study["settings"] = SMALL | {"csi_error_db": -5, "weights": [1, 2, 3]}
    before, after = vhetnet.sweep(**study), vhetnet.sweep(**study, bound=True)
    assert [row["cpu_seconds"] for row in before] == [row["cpu_seconds"] for row in after]
    network = vhetnet.draw_network(1, settings=SMALL)
    assert after[1]["pf_bound"] == after[3]["pf_bound"] == pytest.approx(vhetnet.bound(*network))
    assert after[1]["weighted_pf_bound"] == pytest.approx(vhetnet.bound(*network, weights=[1, 2, 3]))
    assert "its bound" in next(study_summary(Results(tmp_path)))


def test_it_does_not_depend_on_which_stations_are_one_agent():
    settings = SMALL | {"macro.sectors": 3}
    rows = vhetnet.sweep(None, {"cancel_within": ["station", "site"]}, "price", 1, settings=settings, bound=True)
    assert rows[0]["pf_bound"] == rows[1]["pf_bound"] > rows[1]["pf"]


def test_compare_matches_the_users_of_files_by_name(lab):
    first, second = 1e-4 * gaussian(np.random.default_rng(0), 2, 2, 3)
    np.save(lab.folder / "a.npy", first)
    np.save(lab.folder / "b.npy", second[:, ::-1])
    stations = (
        f'[[stations]]\nname = "{n}"\ncsi = {{ file = "{n}.npy", users = {u} }}\n'
        for n, u in (("a", list("xyz")), ("b", list("zyx")))
    )
    lab.scenario("users = 3\nmacro.power_dbm = 20\nprice.max_rounds = 99\nadmm.delta = 3\n" + "".join(stations))
    said = lab.start("compare", "s.toml", "--methods", "price,mrt", "--bound", "--no-report", "--out", "out").ends()
    expected = vhetnet.bound([first, second], 20, -100)
    assert json.loads((lab.out / "comparison.json").read_text())["pf_bound"] == pytest.approx(expected)
    assert f"can pass a PF of {expected:.2f} on these channels; price is" in said
    assert (said.count("No effect"), "admm.delta" in said, "price.max_rounds" in said) == (1, True, False)


@pytest.mark.parametrize(
    ("study", "reason"),
    [
        ({"settings": {"user_antennas": 2}}, "one antenna"),
        ({"settings": {"users": 600, "users_per_station": 8}}, "up to 512"),
        ({"settings": {"users": 40, "users_per_station": 4, "macro.heard_users": 8}}, "every link"),
        ({"methods": "track"}, "scored over many"),
    ],
)
def test_what_has_no_bound_says_why_before_any_solve(study, reason):
    with pytest.raises(vhetnet.InputError, match=reason):
        vhetnet.sweep(**{"methods": "price"} | study, networks=1, bound=True)


def test_a_sweep_warns_once_of_keys_that_none_of_its_cases_uses():
    with pytest.warns(vhetnet.InputWarning) as caught:
        vhetnet.sweep(methods=["price", "mrt"], networks=1, settings=SMALL | {"price.max_rounds": 99, "admm.delta": 3})
    (text,) = (str(each.message) for each in caught)
    assert "`admm.delta`" in text
    assert "price.max_rounds" not in text
