"""Beams point at their users, delays are positive, and a receding user is shifted down: against closed forms."""

import numpy as np
import pytest
from support import ROOT, simulate

import vhetnet
from vhetnet.bs_agent.channel_models.base import find_channel_model
from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.common.scenario import build_scenario

WAVELENGTH_M = 299_792_458 / 2.545e9
STANDARD = {"model.terrestrial": "uma", "model.aerial": "ntn-urban"}
MAST, HAPS = {"name": "mast", "position_m": [0, 0, 25]}, {"name": "haps", "position_m": [0, 0, 20_000]}
MODELS = {
    "uma": (MAST, STANDARD),
    "two rays": (MAST, {"model.terrestrial": "two_ray:TwoRay"}),
    "ntn": (HAPS, STANDARD),
    "rician beside uma": (HAPS, {"model.terrestrial": "uma"}),
}


def source_of(station, spot, users, settings):
    keys = {"users": users, "users_per_station": 1, "model.user_positions_m": [spot] * users, "stations": [station]}
    scenario = build_scenario({}, keys | settings)
    return Simulated(scenario, scenario.stations[0], ROOT / "examples")


@pytest.mark.parametrize(("station", "settings"), MODELS.values(), ids=MODELS)
def test_a_matched_beam_peaks_at_its_user(station, settings):
    """The field of each antenna lags by its own distance. Both arrays are rows along x, half a wavelength apart."""
    user = np.array([40, 80, 1.5] if station is MAST else [10_000, 0, 1.5])
    beams = source_of(station | {"antennas": "16x1", "bearing_deg": 0}, user[:2].tolist(), 200, settings).channel(0)[0]
    antennas = station["position_m"] + np.arange(16)[:, None] * [WAVELENGTH_M / 2, 0, 0]
    offset, cosines = user - station["position_m"], np.linspace(-0.99, 0.99, 199)
    far_points = station["position_m"] + 1e5 * np.stack([cosines, np.sqrt(1 - cosines**2), 0 * cosines], 1)
    lags = np.exp(-2j * np.pi * np.linalg.norm(far_points[:, None] - antennas, axis=2) / WAVELENGTH_M)
    pattern = (np.abs(lags @ (beams / np.linalg.norm(beams, axis=0))) ** 2).mean(1)
    assert cosines[pattern.argmax()] == pytest.approx(offset[0] / np.linalg.norm(offset), abs=0.02)


@pytest.mark.parametrize(
    ("station", "settings"), [*MODELS.values(), (MAST, {"model.aerial": "ntn-urban"})], ids=[*MODELS, "free-space"]
)
def test_echoes_come_after_the_first_path(station, settings):
    """A user receives hᴴw, so the transfer function is the conjugate of h. Its phase falls by 2π·τ a hertz."""
    spacing = {"subcarriers": 2, "model.subcarrier_spacing_khz": 30}
    transfer = source_of(station, [300, 0], 300, settings | spacing).channel(0).conj()
    transfer /= np.linalg.norm(transfer, axis=(0, 1))
    mean_delay_s = -np.angle(np.vdot(transfer[0], transfer[1])) / (2 * np.pi * 30e3)
    assert 2e-10 < mean_delay_s < 2e-6


@pytest.mark.parametrize("name", ["uma", "two rays", "ntn"])
def test_the_direct_ray_of_a_receding_user_is_shifted_down(name):
    station, settings = MODELS[name]
    moving = {"model.speed_mps": 10, "model.step_s": 1e-4, "model.area_m": 30_000}
    source = source_of(station, [20, 20] if station is MAST else [15_000, 15_000], 300, settings | moving)
    first, second = (source.channel(0, steps)[0].conj() for steps in (0, 1))
    shift_hz = np.angle((first.conj() * second).sum(0)) / (2 * np.pi * 1e-4)
    links = source._links(0, "clarke")
    receding_mps = (links.geometry(1).distance_m - links.start.distance_m) / 1e-4
    assert np.median(shift_hz / (-receding_mps / WAVELENGTH_M)) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("settings", [STANDARD, {"model.terrestrial": "uma"}, {"model.aerial": "ntn-urban"}])
def test_no_spectral_efficiency_depends_on_the_convention(settings, monkeypatch):
    flaws = {"csi_error_db": -15, "model.estimates": {"phase_deg": 10, "timing_ns": 500}}
    settings = settings | flaws | {"method": "local-rzf", "users": 4, "subcarriers": 2}
    physical = simulate(settings)["se"]
    for key in ("terrestrial", "aerial"):
        model = find_channel_model(build_scenario({}, settings).model, key)
        monkeypatch.setattr(model, "is_conjugated", lambda *_: False)
    assert simulate(settings)["se"] == pytest.approx(physical, rel=1e-9)


def test_the_papers_pair_of_models_keeps_the_printed_channel():
    printed, physical = (
        source_of(HAPS, [3000, 0], 2, keys | {"subcarriers": 2}) for keys in ({}, {"model.terrestrial": "uma"})
    )
    np.testing.assert_array_equal(printed.channel(0), physical.channel(0).conj())


def test_an_unknown_convention_is_refused():
    wrong = type("Wrong", (vhetnet.ChannelModel,), {"channel": lambda self, now: 0, "convention": "y=Hx"})
    with pytest.raises(vhetnet.InputError, match='give "hermitian" or "hx"'):
        vhetnet.draw_network(settings={"model.terrestrial": wrong})
