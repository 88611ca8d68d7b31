"""The simulated channel: path loss, arrays, and fading in frequency and time."""

import numpy as np
import pytest
from scipy.special import j0

import vhetnet
from vhetnet.bs_agent.channel_models import propagation
from vhetnet.bs_agent.channel_models.fading import Fading, path_count
from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.common.scenario import build_scenario
from vhetnet.common.settings.model import ModelSettings


def one_link(kind, seed=0, **model):
    """A station's channel to 400 users who all stand 3 km east and 4 km north of it."""
    settings = {f"model.{key}": value for key, value in model.items()} | {"model.user_positions_m": [[3e3, 4e3]] * 400}
    station = {"name": "s", "kind": kind, "position_m": [0, 0, 12_001.5 if kind == "haps" else 25]}
    return vhetnet.draw_network(seed, settings=settings | {"users": 400, "stations": [station]})[0][0]


def friis(metres):
    return (299_792_458 / 2.545e9 / (4 * np.pi * metres)) ** 2


def test_macro_channels_follow_friis_with_shadowing():
    assert np.mean(np.abs(one_link("macro", shadowing_db=0)) ** 2) == pytest.approx(friis(5000), rel=0.05)
    for shadowing, spread in (("amplitude", 16), ("power", 8)):
        ratio = one_link("macro", shadowing=shadowing)[0] / one_link("macro", shadowing_db=0)[0]
        assert np.std(20 * np.log10(np.abs(ratio))) == pytest.approx(spread, rel=0.1)


def test_the_haps_channel_is_rician_on_a_planar_array():
    channel = one_link("haps") / np.sqrt(friis(13_000))
    direct = np.kron(*(np.exp(1j * np.pi * np.arange(8) * cosine) for cosine in (3 / 13, 4 / 13)))
    np.testing.assert_allclose(channel.mean(1), np.sqrt(10 / 11) * direct, atol=0.06)
    assert channel.var(1).mean() == pytest.approx(1 / 11, rel=0.05)


def test_urban_macro_loss_by_hand():
    expected = 13.54 + 39.08 * 3 + 20 * np.log10(2.545)
    assert propagation.urban_macro_loss_db(np.array(1000.0), 2.545, 25, 1.5) == pytest.approx(expected)


def test_a_stations_channel_depends_on_the_seed_and_on_no_other_station():
    alone, together, other = (
        vhetnet.draw_network(s, settings={"macro.count": n})[0][-1] for s, n in ((1, 0), (1, 9), (2, 9))
    )
    np.testing.assert_array_equal(alone, together)
    assert not np.allclose(alone, other, atol=0)


def doppler_phase(speed_mps, seconds):
    return 2 * np.pi * speed_mps * 2.545e9 / 299_792_458 * seconds


@pytest.mark.parametrize("process", ["clarke", "sinusoids"])
def test_fading_has_clarkes_correlation_at_any_lag(process):
    fading = Fading(np.random.default_rng(0), ModelSettings(speed_mps=1.4), process, (1, 10, 2000))
    for start, lag in ((0, 0.02), (1, 0), (1, 0.01), (1, 0.03), (1, 0.3), (1, 0.9), (50, 5)):
        correlation = np.mean(fading.at(start + lag) * fading.at(start).conj())
        assert correlation == pytest.approx(j0(doppler_phase(1.4, lag)), abs=0.025)


@pytest.mark.parametrize(("speed_mps", "step_s"), [(1.4, 0.005), (30, 0.001), (25, 0.005)])
def test_one_users_fading_is_as_hard_to_predict_as_clarkes(speed_mps, step_s):
    """Over the antennas of one user, the covariance of 17 frames is J₀'s, which a few sinusoids cannot give."""
    model = ModelSettings(speed_mps=speed_mps, step_s=step_s)
    fading = Fading(np.random.default_rng(1), model, "clarke", (1, 2_000_000 // path_count(model), 1))
    frames = np.array([fading.at(2 + n * step_s).ravel() for n in range(17)])
    lags = np.subtract.outer(np.arange(17), np.arange(17)) * step_s
    covariance = frames @ frames.conj().T / frames.shape[1]
    np.testing.assert_allclose(covariance, j0(doppler_phase(speed_mps, lags)), atol=3.5 / np.sqrt(frames.shape[1]))


def test_fading_has_the_delay_spread():
    tones = Fading(np.random.default_rng(0), ModelSettings(), "clarke", (4, 100, 100)).at(0)
    lost = 1 - abs(np.vdot(tones[0], tones[3])) ** 2 / np.prod([np.vdot(tones[n], tones[n]).real for n in (0, 3)])
    assert np.sqrt(lost) / (2 * np.pi * 90e3) == pytest.approx(300e-9, rel=0.05)


@pytest.mark.parametrize("process", ["clarke", "sinusoids"])
def test_paths_that_do_not_fit_in_memory_give_the_same_fading(process):
    model = ModelSettings(speed_mps=3)
    kept, redrawn = (Fading(np.random.default_rng(0), model, process, (2, 16, 30), room) for room in (np.inf, 0))
    for seconds in (0.3, 0.1):
        np.testing.assert_array_equal(kept.at(seconds), redrawn.at(seconds))


def haps(settings):
    scenario = build_scenario({}, settings | {"subcarriers": 2})
    return Simulated(scenario, scenario.stations[-1])


def test_a_moving_channel_starts_as_the_still_one_and_depends_on_the_time_alone():
    still, moving, restarted = (haps({"model.speed_mps": speed}) for speed in (0, 1.4, 1.4))
    assert (still.step_s, moving.step_s) == (None, 0.01)
    np.testing.assert_array_equal(still.channel(5, 9), moving.channel(5, 0))
    np.testing.assert_allclose(moving.channel(5, 1e-9), moving.channel(5, 0), rtol=1e-6)
    assert not np.allclose(moving.channel(5, 3), moving.channel(5, 0), rtol=0.1, atol=0)
    np.testing.assert_array_equal(moving.channel(5, 7), restarted.channel(5, 7))


def test_the_later_channel_is_that_of_a_later_epoch():
    class Terms:
        seed, method = 2, "price"

    source = haps({"model.speed_mps": 1.4})
    np.testing.assert_allclose(source.later(3, Terms, 0.02), haps({"model.speed_mps": 1.4}).channel(2, 5), rtol=1e-9)


def test_a_method_that_predicts_gets_clarkes_fading_unless_the_scenario_chooses():
    def channel(fading, method):
        return haps({"model.speed_mps": 1.4, "model.fading": fading}).channel(2, 5, method)

    np.testing.assert_array_equal(channel(None, "track"), channel("clarke", "price"))
    np.testing.assert_array_equal(channel(None, "price"), channel("sinusoids", "track"))
    assert not np.allclose(channel(None, "track"), channel(None, "price"), rtol=0.01, atol=0)
