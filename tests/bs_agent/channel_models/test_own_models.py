"""The registry of channel models, a user's own model, and the digest by which agents are admitted."""

from importlib.metadata import EntryPoint

import numpy as np
import pytest
from support import ROOT, research_examples

import vhetnet
from vhetnet.common.scenario import build_scenario
from vhetnet.common.settings.model import CHANNEL_MODELS, ENTRY_POINTS

SOURCE = """
import vhetnet

class Flat(vhetnet.ChannelModel):
    options = {"gain": 1e-6}

    def __init__(self, links):
        super().__init__(links)
        self.fading = links.rayleigh()

    def channel(self, now):
        return self.links.options["gain"] * self.fading.at(now.seconds)
"""


class Distances(vhetnet.ChannelModel):
    def channel(self, now):
        return np.broadcast_to(1e-3 / now.distance_m, self.links.shape).astype(complex)


def test_a_new_model_is_one_class_and_one_line(monkeypatch):
    monkeypatch.setitem(CHANNEL_MODELS["aerial"], "distances", f"{__name__}:Distances")
    settings = {"model.aerial": "Distances", "users": 1, "model.user_positions_m": [[2000, 2000]]}
    channels, *budgets = vhetnet.draw_network(0, settings=settings)
    np.testing.assert_allclose(channels[4], np.full((64, 1), 1e-3 / 19_998.5))
    assert vhetnet.solve(channels, *budgets, method="price").status == "converged"


def test_an_installed_package_gives_its_model_a_short_name(monkeypatch):
    point = EntryPoint("Near", f"{__name__}:Distances", ENTRY_POINTS)
    monkeypatch.setattr("importlib.metadata.entry_points", lambda group: [point] if group == ENTRY_POINTS else [])
    assert (vhetnet.draw_network(settings={"model.terrestrial": "near"})[0][0].imag == 0).all()


@pytest.mark.slow
def test_a_model_beside_the_scenario_serves_a_run_and_a_sweep_that_knows_its_code(lab):
    (lab.folder / "home").mkdir()
    (module := lab.folder / "home" / "flat_model.py").write_text(SOURCE)
    scenario = 'method = "price"\nusers = 2\nmacro.count = 2\nhaps.count = 0\nmodel.terrestrial = "flat_model:Flat"\n'
    (lab.folder / "home" / "s.toml").write_text(scenario)
    lab.start("run", "home/s.toml", "--seed", 1, "--out", "out", "--no-report").ends()
    sweep = "sweep", "home/s.toml", "--networks", 2, "--workers", 1, "--out", "study", "--no-report"
    lab.start(*sweep).ends()
    assert f"{lab.result()['pf']:.3f}"[:-1] in (lab.folder / "study" / "networks.csv").read_text()
    module.write_text(SOURCE.replace("1e-6", "2.0e-6"))
    (edited := lab.start(*sweep)).ends(2)
    assert "holds a study with other settings" in edited.output


def test_the_manuals_model_and_the_example_are_seeded_and_local_to_each_station():
    [(_, block)] = research_examples("A channel model of your own")
    exec(block, names := {"__name__": "__main__"})
    assert [row["status"] for row in names["rows"]] == ["converged"] * 4
    more = {"subcarriers": 2, "user_antennas": 2, "macro.count": None}
    alone, together, other = (
        vhetnet.draw_network(seed, ROOT / "examples" / "two_ray.toml", more | {"haps.count": platforms})[0][0]
        for seed, platforms in ((1, 0), (1, 2), (2, 2))
    )
    np.testing.assert_array_equal(alone, together)
    assert alone.shape == (16, 32, 2)
    assert not np.allclose(alone, other, atol=0)


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        (lambda self, now: np.ones((16, 16)), r"shape \(16, 16\).*\(1, 16, 16\)"),
        (lambda self, now: None, r"shape \(\)"),
        (lambda self, now: np.full(self.links.shape, np.nan), "not finite"),
        (lambda self, now: 1 / 0, r"test_own_models.py, line \d+\): ZeroDivisionError"),
    ],
)
def test_a_model_that_goes_wrong_is_named_with_the_cause(channel, message):
    wrong = type("Wrong", (vhetnet.ChannelModel,), {"channel": channel})
    with pytest.raises(vhetnet.InputError, match=f"the channel model .*Wrong.*{message}"):
        vhetnet.draw_network(settings={"model.terrestrial": wrong})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model.aerial": "ntn-urbn"}, "did you mean 'ntn-urban'"),
        ({"model.terrestrial": "ntn-urban"}, "there is no terrestrial model"),
        ({"model.terrestrial": "nowhere:Model"}, "cannot load the channel model nowhere:Model"),
        ({"model.terrestrial": "json:JSONDecoder"}, "extends vhetnet.ChannelModel"),
        ({"model.terrestrial": vhetnet.ChannelModel}, "give it a method `channel"),
        ({"model.options.gain": 1}, "only a model of your own has options"),
    ],
)
def test_a_wrong_name_or_option_is_refused(settings, message):
    with pytest.raises(vhetnet.InputError, match=message):
        vhetnet.draw_network(settings=settings)


def digest(settings):
    scenario = build_scenario({}, settings)
    return scenario.world_digest(scenario.stations[-1]).hex()


def test_new_keys_at_their_defaults_leave_the_digest_of_release_0_2():
    defaults = {"model.aerial": "rician", "model.indoor_share": 0, "model.estimates.phase_deg": 0, "model.options": {}}
    assert digest({}) == digest(defaults) == "6654586d491b0e44"
    assert digest({"model.terrestrial": "uma-nlos"}) == "da68b5b8a56d5548"
    changes = {"model.aerial": "ntn-urban", "model.estimates.timing_ns": 5, "haps.tilt_deg": 80, "user_antennas": 2}
    assert len({digest({}), *(digest({key: value}) for key, value in changes.items())}) == 1 + len(changes)
