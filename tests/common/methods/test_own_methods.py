"""A method in the user's own file: the shipped example, and the mistakes that one makes while writing one."""

import json
import os
import shutil
import sys
import tomllib

import numpy as np
import pytest
from support import ROOT, SMALL, gaussian, pf_of, research_examples, simulate, sinr_of, within_budgets

import vhetnet
from vhetnet.common.methods import BUILT_IN, find_method
from vhetnet.common.settings.method_names import BUILT_IN_NAMES

EXAMPLE = ROOT / "examples" / "wmmse.py"
CHANNELS = [gaussian(np.random.default_rng(station), 3, 4) for station in range(2)]


@pytest.fixture
def wmmse(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    return find_method("wmmse:Wmmse", EXAMPLE.parent).name


def test_the_example_is_short():
    assert len(EXAMPLE.read_text().splitlines()) < 80


def test_the_example_reaches_the_joint_optimum(wmmse):
    found = vhetnet.solve(
        CHANNELS, 30, 25, wmmse, settings={"options.sweeps": 150, "options.tolerance": 0}, details=True
    )
    assert within_budgets(found.beamformers, 30)
    assert found.pf == pytest.approx(pf_of(sinr_of(CHANNELS, found.beamformers, 25)))
    assert found.pf == pytest.approx(vhetnet.solve(CHANNELS, 30, 25, "centralized").pf, abs=2e-3)
    assert found.pf == pytest.approx(found.record["design"]["pf"])  # the beams that were offered are those released
    assert found.pf == pytest.approx(max(line["best_objective"] for line in found.history))


def test_the_example_allows_for_csi_error_and_converges_on_standard_channels(wmmse):
    realistic = tomllib.loads((ROOT / "deploy" / "scenarios" / "realistic.toml").read_text()) | {"subcarriers": 1}
    found, joint = (simulate(realistic | {"method": method}) for method in (wmmse, "compressed"))
    assert found["status"] == "converged" and found["pf"] > joint["pf"] - 0.5
    assert found["pf"] > simulate(realistic | {"method": wmmse, "robust": False})["pf"] + 1


def test_the_example_with_subcarriers_weights_and_a_limit_per_antenna(wmmse):
    channels = [gaussian(np.random.default_rng(station), 3, 4, 2) for station in range(2)]
    plain = vhetnet.solve(channels, 30, 20, wmmse)
    weighted = vhetnet.solve(channels, 30, 20, wmmse, weights=[5, 1, 1, 1])
    assert weighted.se[0] > plain.se[0] + 0.5
    for beams in vhetnet.solve(channels, 30, 20, wmmse, settings={"power_limit": "antenna"}).beamformers:
        assert (np.abs(beams) ** 2).sum((1, 2)).max() <= (1 + 1e-9) / 3


@pytest.mark.slow
def test_the_example_runs_as_processes_and_its_arrays_are_counted(lab, wmmse):
    shutil.copy(EXAMPLE, lab.folder)
    lab.scenario('method = "wmmse:Wmmse"\noptions = { sweeps = 3 }\n' + SMALL)
    lab.start("run", "s.toml", "--out", "out").ends()
    result, in_memory = lab.result(), lab.in_memory(metered=True)
    assert result["pf"] == pytest.approx(in_memory.record["pf"], abs=1e-9)
    users, rounds = 4, result["rounds"]
    assert rounds >= 3
    for name, moves in ("a", (rounds + 1) // 2), ("b", rounds // 2):  # the stations take turns
        lines = [line for line in lab.log("wire") if (line["station"], line["phase"]) == (name, "optimization")]
        sent = {way: sum(line["scalars"] for line in lines if line["direction"] == way) for way in ("up", "down")}
        assert sent == {"up": (1 + moves) * (2 * users**2 + users), "down": moves * (2 * users**2 + 3 * users)}
    assert "amplitude at each user" in (lab.out / "report.html").read_text()


def test_the_example_is_compared_with_ours(lab):
    shutil.copy(EXAMPLE, lab.folder)
    lab.start("compare", "s.toml", "--methods", "local-rzf,wmmse:Wmmse", "--out", "out", "--no-report").ends()
    start, own = json.loads((lab.out / "comparison.json").read_text())["rows"]
    assert own["method"] == "wmmse:Wmmse" and own["pf"] > start["pf"]


@pytest.mark.slow
def test_an_installed_method_is_found_by_its_entry_point(lab):
    site = lab.folder / "site"
    (site / "mine-1.0.dist-info").mkdir(parents=True)
    (site / "mine-1.0.dist-info" / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1.0\n")
    (site / "mine-1.0.dist-info" / "entry_points.txt").write_text("[vhetnet.methods]\nmy-wmmse = mine:Wmmse\n")
    shutil.copy(EXAMPLE, site / "mine.py")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(site), os.environ.get("PYTHONPATH", "")])}
    lab.run("--method", "my-wmmse", env=environment).ends()
    assert (lab.result()["method"], lab.result()["status"]) == ("my-wmmse", "converged")


def test_the_guides_method_works():
    [(_, code)] = research_examples("A method of your own")
    names = {"__name__": "guide"}
    exec(code, names)
    channels, power_dbm, noise_dbm = vhetnet.draw_network(0)
    assert names["result"].pf > vhetnet.solve(channels, power_dbm, noise_dbm, "local-rzf").pf


def method_that(reply=None, request=None, beams=None, **stated):
    """A method of one round, with one thing of the caller's in it."""

    class Station(vhetnet.StationSide):
        def answer(self, request):
            if beams is not None:
                self.beams = beams(self.beams)
            return None if reply is None else reply()

    def coordinate(self, network):
        yield request

    body = {"discloses": "gains", "station": Station, "coordinate": coordinate, "options": {"step": 0.5}}
    body |= {"up": {"gain": (float, "users")}, "down": {"price": (float, "lanes", 2)}}
    return type("Trial", (vhetnet.Method,), body | stated)


@pytest.mark.parametrize(
    ("mistake", "said"),
    [
        ({"reply": lambda: {"gian": np.ones(4)}}, "'gian' is not declared; did you mean 'gain'"),
        ({"reply": lambda: {"gain": np.ones(5)}}, r"shape \(5,\), but is declared as \(4,\)"),
        ({"reply": lambda: {"gain": np.ones(4) * 1j}}, "not real numbers"),
        ({"reply": lambda: {"gain": np.full(4, np.nan)}}, "not finite"),
        ({"reply": lambda: np.ones(4)}, "must be a dict of arrays"),
        ({"reply": lambda: 1 / 0}, r"at the station \(.*test_own_methods.py, line \d+\): ZeroDivisionError"),
        ({"request": {"price": np.ones(2)}}, "at the coordinator.*'price' has shape"),
        ({"request": [{}]}, "1 requests for 2 stations"),
        ({"beams": lambda beams: beams[0]}, "'beams' has shape"),
        ({"beams": lambda beams: beams * np.inf}, "'beams' holds a number that is not finite"),
        ({"coordinate": lambda self, network: None}, "must `yield`"),
        ({"discloses": None}, "does not state what leaves a station"),
        ({"station": object}, "extends vhetnet.StationSide"),
        ({"up": {"gain": (str, "users")}}, "float, complex"),
        ({"up": {"gain": (float, "user")}}, "float, complex"),
        ({"serves": {"fariness"}}, "did you mean 'fairness'"),
        ({"serves": "objective"}, "must be a set of keys"),
        ({"up": {"gain": (int, "users")}, "reply": lambda: {"gain": np.ones(4)}}, "not whole numbers"),
        ({"up": {"gain": (np.uint8, 1)}, "reply": lambda: {"gain": [256]}}, "from 0 to 255"),
        ({"up": {"gain": (int, 1)}, "reply": lambda: {"gain": [-(2**31)]}}, "outside its type's range"),
    ],
    ids=lambda value: "" if isinstance(value, str) else next(iter(value)),
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_mistake_is_named(mistake, said):
    with pytest.raises(vhetnet.InputError, match=said):
        vhetnet.solve(CHANNELS, 30, 25, method_that(**mistake))


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"options.stpe": 1}, "did you mean 'step'"),
        ({"options.step": "long"}, "takes a value like 0.5"),
        ({"objective": "max-min"}, "cannot serve .*use --method price"),
        ({"users_per_station": 2}, "cannot serve `users_per_station = 2`"),
    ],
)
def test_what_a_method_does_not_serve_is_refused(settings, said):
    with pytest.raises(vhetnet.InputError, match=said):
        vhetnet.solve(CHANNELS, 30, 25, method_that(), settings=settings)


def test_no_method_exceeds_a_budget():
    found = vhetnet.solve(CHANNELS, 30, 25, method_that(beams=lambda beams: 100 * beams))
    assert within_budgets(found.beamformers, 30)
    assert found.pf == pytest.approx(vhetnet.solve(CHANNELS, 30, 25, "local-rzf").pf)


@pytest.mark.parametrize(
    ("name", "said"), [("absent_module:Method", "cannot load the method"), ("json:JSONDecoder", "is not a method")]
)
def test_a_name_that_leads_to_no_method(name, said):
    with pytest.raises(vhetnet.InputError, match=said):
        vhetnet.solve(CHANNELS, 30, 25, name)


def ending(*arguments):
    class Ending(vhetnet.Method):
        discloses = "nothing"

        def coordinate(self, network):
            if arguments:
                network.set_status(*arguments)
            yield {}
            yield {}

    return vhetnet.solve(CHANNELS, 30, 25, Ending)


@pytest.mark.parametrize("said", [(), ("converged",), ("round_limit",), ("infeasible", [3, 1])])
def test_a_method_says_how_it_ended(said):
    found = ending(*said)
    assert (found.status, found.rounds) == (said[0] if said else "converged", 1)
    assert found.infeasible_users == ([1, 3] if len(said) == 2 else [])


@pytest.mark.parametrize("said", [("done",), ("infeasible",), ("infeasible", [4]), ("converged", [0])])
def test_an_ending_that_makes_no_sense_is_refused(said):
    with pytest.raises(vhetnet.InputError, match=r"test_own_methods.py, line .*(`set_status` takes|from 0 to 3)"):
        ending(*said)


def test_the_example_says_when_it_has_too_few_sweeps(wmmse):
    ends = [vhetnet.solve(CHANNELS, 30, 25, wmmse, settings={"options.sweeps": count}).status for count in (2, 40)]
    assert ends == ["round_limit", "converged"]


def test_a_method_is_told_what_the_built_in_ones_are():
    sides, views = [], []

    class Side(vhetnet.StationSide):
        seed = "its own"

        def __init__(self, channel, beams, options):
            super().__init__(channel, beams, options)
            sides.append(
                (self.csi_error_db, self.power_dbm, self.seed, self.error_variance / (abs(channel) ** 2).mean(1))
            )

    class Curious(vhetnet.Method):
        discloses, station = "nothing", Side

        def coordinate(self, network):
            views.append((network.csi_error_db, network.antennas, network.min_sinr_db, dict(network.warm_start)))
            network.warm_start["epochs"] = len(views)
            yield {}

    tracker = vhetnet.Tracker([30, 33], 25, Curious, [-20, -30], {"min_sinr_db": -3})
    for channels in (CHANNELS, CHANNELS, [CHANNELS[0], None]):
        tracker.step(channels)
    assert views == [([-20, -30], [3, 3], -3, {}), ([-20, -30], [3, 3], -3, {"epochs": 1}), ([-20], [3], -3, {})]
    assert [side[:3] for side in sides[:2]] == [(-20, 30, "its own"), (-30, 33, "its own")]
    np.testing.assert_allclose([side[3] for side in sides[:2]], np.ones((2, 1, 4)) * [[[1e-2]], [[1e-3]]], rtol=0.02)


def test_a_scenario_knows_the_name_of_every_built_in_method():
    assert tuple(BUILT_IN) == BUILT_IN_NAMES
