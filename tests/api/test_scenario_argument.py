"""`scenario=` of `solve`, `evaluate` and `Tracker`, and the warnings of a call."""

import warnings

import numpy as np
import pytest

import vhetnet
from vhetnet import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::vhetnet.InputWarning")

NETWORK = """
users = 4
method = "price"
subcarriers = 2
fairness = "band"
[model]
terrestrial = "uma"
area_m = 600
[radio]
bandwidth_mhz = 20
noise_figure_db = 7
evm_percent = 3.5
[macro]
count = 1
sectors = 2
antennas = 4
[haps]
antennas = 8
users_per_station = 2
"""


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "network.toml").write_text(NETWORK)
    return path


@pytest.fixture
def drawn(file):
    return vhetnet.draw_network(3, file)


def test_solve_gives_what_a_study_does(file, drawn):
    (row,) = vhetnet.sweep(file, networks=1, seed=3, per_user=True)
    for found in vhetnet.solve(*drawn, scenario=file), vhetnet.solve(drawn[0], scenario=str(file)):
        assert found.se == pytest.approx(row["se"], rel=1e-4)
        assert found.rate_mbps == pytest.approx(row["rate_mbps"], rel=1e-4)
        assert list(found.record["stations"]) == ["mbs-1-1", "mbs-1-2", "haps"]
        assert np.count_nonzero(found.beamformers[2].any((0, 2))) <= 2


def test_evaluate_scores_as_solve_does(file, drawn):
    found = vhetnet.solve(*drawn, scenario=file)
    scored = vhetnet.evaluate(drawn[0], found.beamformers, scenario=file)
    assert scored.rate_mbps == pytest.approx(found.rate_mbps)
    with pytest.warns(InputWarning, match="lacks: `fairness`, .*`radio.evm_percent`"):
        assert vhetnet.evaluate(drawn[0], found.beamformers, drawn[2]).se.sum() > scored.se.sum()


def test_arguments_go_over_the_file_and_settings_over_both(file, drawn):
    channels, _, noise_dbm = drawn
    settings = {"stations.haps.power_dbm": 20}
    file.write_text(NETWORK.replace("count = 1\n", "") + "[[stations]]\nname = 'a'\n[[stations]]\nname = 'haps'\n")
    record = vhetnet.solve(channels, 30, noise_dbm, "track", None, None, -20, scenario=file, settings=settings).record
    assert record["method"] == "track"
    stations = [(each["power_dbm"], each["csi_error_db"]) for each in record["stations"].values()]
    assert stations == [(30, -20), (30, -20), (20, -20)]


def test_the_noise_argument_goes_over_the_files_noise_figure(file, drawn):
    channels, power_dbm, noise_dbm = drawn
    noisier = vhetnet.solve(channels, power_dbm, noise_dbm + 10, scenario=file)
    same = vhetnet.solve(channels, scenario=file, settings={"radio.noise_figure_db": 17})
    assert noisier.se == pytest.approx(same.se)


def test_tracker_takes_the_files_method_or_else_tracks(file, drawn):
    assert vhetnet.Tracker(scenario=file).step(drawn[0]).se == pytest.approx(vhetnet.solve(*drawn, scenario=file).se)
    file.write_text(NETWORK.replace('method = "price"', ""))
    tracker = vhetnet.Tracker(scenario=file)
    assert tracker.step(drawn[0]).record is None
    assert tracker.warnings == []


def test_a_forgotten_scenario_is_named(drawn):
    lacks = "lacks: `fairness`, .*`radio.evm_percent`, `haps.users_per_station`; give `solve` the same `scenario=`"
    with pytest.warns(InputWarning, match=lacks) as caught:
        found = vhetnet.solve(*drawn, "price")
    assert (found.warnings[0], caught[0].filename) == (str(caught[0].message), __file__)
    with pytest.warns(InputWarning, match="lacks") as caught:
        vhetnet.Tracker(*drawn[1:]).step(drawn[0])
    assert caught[0].filename == __file__


def test_keys_that_only_shape_the_channels_are_neither_missed_nor_idle():
    settings = {"users": 3, "model.terrestrial": "uma", "haps.antennas": 4, "macro.power_dbm": 30, "noise_dbm": -90}
    drawn = vhetnet.draw_network(1, settings=settings)
    vhetnet.solve(*drawn, "mrt")
    vhetnet.solve(*drawn, "mrt", settings=settings)
    with pytest.warns(InputWarning, match="No effect: `model.terrestrial`"):
        vhetnet.solve(list(drawn[0]), *drawn[1:], "mrt", settings=settings)


def test_idle_keys_are_among_the_warnings():
    drawn = vhetnet.draw_network(settings={"users": 3, "macro.count": 1})
    with warnings.catch_warnings(action="ignore"):
        found = vhetnet.solve(*drawn, "price", "clarabel")
        tracker = vhetnet.Tracker(*drawn[1:], settings={"run.deadline_s": 1})
        tracker.step(drawn[0])
    assert found.warnings == ["No effect: `solver` (not used by price)."]
    assert tracker.warnings == ["No effect: `run.deadline_s` (not used by track)."]


def test_a_table_that_asks_by_being_there_is_not_passed_over(file):
    file.write_text('users = 3\nmethod = "mrt"\n[pilots]\n')
    with pytest.warns(InputWarning, match="No effect: `pilots`"):
        vhetnet.solve(*vhetnet.draw_network(0, file), scenario=file)


def test_the_stations_must_be_those_of_the_file(file, drawn):
    with pytest.raises(InputError, match=r"has 3 stations \(mbs-1-1, mbs-1-2, haps\), but there are channels for 2"):
        vhetnet.solve(drawn[0][:2], scenario=file)
    with pytest.raises(InputError, match="must be the path of a file"):
        vhetnet.solve(*drawn, scenario={"users": 4})


def test_a_file_that_describes_no_stations_serves_any_number(file, drawn):
    file.write_text('method = "mrt"\ncsi = { file = "h.npy", convention = "hx" }\n[radio]\nevm_percent = 5\n')
    channels = [channel.conj() for channel in drawn[0]]
    found = vhetnet.solve(channels, *drawn[1:], scenario=file)
    same = vhetnet.solve(channels, *drawn[1:], "mrt", convention="hx", settings={"radio.evm_percent": 5})
    assert np.array_equal(found.beamformers[0], same.beamformers[0])


class Idle(vhetnet.Method):
    discloses = "nothing"


@pytest.mark.parametrize("method", [Idle, "mrt"])
def test_users_under_the_floor_are_named_whatever_the_method(method):
    channels, power_dbm, noise_dbm = vhetnet.draw_network()
    found = vhetnet.solve(channels, power_dbm, noise_dbm, method, min_sinr_db=60)
    below = np.flatnonzero(vhetnet.evaluate(channels, found.beamformers, noise_dbm).sinr_db < 60)
    assert len(below) > 8
    assert f"miss the floor of 60 dB at users {', '.join(map(str, below))} (from 0)" in found.warnings[-1]
    assert vhetnet.solve(channels, power_dbm, noise_dbm, method, min_sinr_db=-90).warnings == []
