"""A study or a run that is resumed never mixes two kinds of results, and a refusal says what has changed."""

import importlib
import json
import sqlite3
import sys
import types
from contextlib import closing
from pathlib import Path

import pytest

import vhetnet
from vhetnet.common.scenario import build_scenario
from vhetnet.common.scenario_checks.stored_settings import EARLIER_DEFAULTS, setting_changes
from vhetnet.common.system.files import write_json
from vhetnet.common.system.own_code import code_digests
from vhetnet.coordinator.records.folder import Records
from vhetnet.studies import corrections, store
from vhetnet.studies.remarks import remarks
from vhetnet.studies.results import Results

SMALL = {"users": 2, "macro.count": 1, "macro.antennas": 2, "haps.antennas": 2}
METHOD = """
import numpy as np
import vhetnet
{imports}

class Station(vhetnet.StationSide):
    def answer(self, request):
        {inside}
        self.beams = self.beams * SHARE

class Mine(vhetnet.Method):
    discloses, station = "nothing", Station
    def coordinate(self, network):
        yield {{}}
"""
MODEL = """
import numpy as np
import vhetnet
from own_parts.outer import SHARE

class Flat(vhetnet.ChannelModel):
    def channel(self, now):
        return np.full(self.links.shape, 1e-6 * SHARE, complex)
"""


class Home:
    """The user's folder: own_code.py, which reaches own_parts/inner.py through own_parts/outer.py."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "own_parts").mkdir()
        (folder / "own_parts" / "__init__.py").touch()
        (folder / "own_parts" / "outer.py").write_text("from .inner import SHARE\n")
        self.write(METHOD.format(imports="from own_parts.outer import SHARE", inside=""))
        self.edit(0.5)

    def write(self, text):
        (self.folder / "own_code.py").write_text(text)

    def edit(self, share):
        (self.folder / "own_parts" / "inner.py").write_text(f"SHARE = {share}\n")

    def restart_python(self):
        for name in [name for name in sys.modules if name.startswith("own_")]:
            del sys.modules[name]
        vhetnet.common.methods.registry._loaded.pop("own_code:Mine", None)
        importlib.invalidate_caches()


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield (home := Home(tmp_path))
    home.restart_python()


def sweep(networks, methods="own_code:Mine", settings=(), **options):
    return vhetnet.sweep(methods=methods, networks=networks, settings=SMALL | dict(settings), out="out", **options)


@pytest.mark.parametrize(
    ("code", "study"),
    [
        (METHOD.format(imports="from own_parts.outer import SHARE", inside=""), {}),
        (METHOD.format(imports="", inside="from own_parts import outer; SHARE = outer.SHARE"), {}),
        (MODEL, {"methods": "mrt", "settings": {"model.terrestrial": "own_code:Flat"}}),
    ],
    ids=["method", "imported in a function", "channel model"],
)
def test_an_edit_of_what_own_code_imports_is_refused_by_name(home, code, study):
    home.write(code)
    sweep(1, **study)
    home.restart_python()
    (home.folder / "own_notes.py").write_text("# imported by nothing")
    assert [row["status"] for row in sweep(2, **study)] == ["converged"] * 2
    home.edit(0.25)
    home.restart_python()
    with pytest.raises(vhetnet.InputError, match=r": the module own_parts\.inner has changed\. Undo"):
        sweep(3, **study)
    assert Results(Path("out")).networks == 2


def test_code_that_python_loaded_before_its_edit_is_not_taken_for_the_edited_one(home):
    (old,) = sweep(1)
    home.edit(0.25)
    with pytest.warns(vhetnet.InputWarning, match="own_parts.inner was edited after Python loaded it"):
        assert sweep(1, overwrite=True)[0]["pf"] == old["pf"]
    home.restart_python()
    with pytest.raises(vhetnet.InputError, match=r"own_parts\.inner has changed"):
        sweep(2)


@pytest.mark.slow
def test_lasting_workers_do_not_go_on_with_the_code_of_an_earlier_study(home):
    before = sweep(4, workers=2)
    home.edit(0.25)
    home.restart_python()
    after = [row["pf"] for row in sweep(4, workers=2, overwrite=True)]
    assert after == [row["pf"] for row in sweep(4, overwrite=True)] != [row["pf"] for row in before]


def test_a_worker_with_another_copy_of_the_code_solves_nothing(home, monkeypatch):
    def claim_and_edit(*arguments):
        study = store.claim(*arguments)
        home.edit(0.25)
        home.restart_python()
        return study

    monkeypatch.setattr("vhetnet.studies.engine.claim", claim_and_edit)
    with pytest.warns(RuntimeWarning, match="another version of the module own_parts.inner"):
        assert sweep(1)[0]["status"] == "failed"


NOTEBOOK = """
import vhetnet
STEP, UNUSED = 0.5, 1
def helper(x, power=2): return x * STEP
class Base(vhetnet.StationSide):
    def answer(self, request): self.beams = helper(self.beams)
class Station(Base):
    gain = 3
"""


@pytest.mark.parametrize(
    ("before", "after", "changed"),
    [
        ("0.5, 1", "0.6, 1", ["STEP"]),
        ("x * STEP", "x / STEP", ["helper"]),
        ("power=2", "power=3", ["helper"]),
        ("helper(self.beams)", "-helper(self.beams)", ["Base.answer"]),
        ("gain = 3", "gain = 4", ["Station.gain"]),
        ("0.5, 1", "0.5, 2  # and a comment\n", []),
    ],
)
def test_a_notebooks_class_is_known_by_all_that_it_uses_and_nothing_else(before, after, changed):
    def digests(text):
        cells = types.ModuleType("__main__")
        exec(text, vars(cells))
        return code_digests([cells.Station])

    then, now = digests(NOTEBOOK), digests(NOTEBOOK.replace(before, after))
    assert [name for name in then if then[name] != now[name]] == changed


def test_a_refusal_names_the_settings_cases_and_lists_that_differ(home):
    def refusal(text="", methods="price,mrt", vary=None):
        Path("s.toml").write_text(f"users = 2\nmacro.antennas = 2\n{text}")
        with pytest.raises(vhetnet.InputError) as error:
            vhetnet.sweep("s.toml", vary or {"sites": ["a.csv", "b.csv"]}, methods, 1, out="out")
        return str(error.value)

    for name in "ab":
        Path(f"{name}.csv").write_text("name,latitude,longitude,height_m\nroof,45.4,-75.7,30\n")
    Path("s.toml").write_text("users = 2\nmacro.antennas = 2\n")
    vhetnet.sweep("s.toml", {"sites": ["a.csv", "b.csv"]}, "price,mrt", 1, out="out")
    both = refusal("noise_dbm = -90\nobjective = 'pf'\nprice.max_rounds = 7")
    assert "`noise_dbm` (-100, now -90); it had another `price.max_rounds` (500, now 7). Undo" in both
    assert "it has the cases 'mrt sites=a.csv', 'mrt sites=b.csv'" in refusal(methods="price")
    assert "it lacks the cases 'admm sites=a.csv'" in refusal(methods="price,mrt,admm")
    Path("b.csv").write_text("name,latitude,longitude,height_m\nroof,45.4,-75.7,31\n")
    assert ": b.csv has changed. Undo" in refusal()


def as_stored_by_an_early_release(folder):
    """It wrote out the overhead of 0.14 among the resolved settings alone, and kept one digest."""
    record = json.loads((folder / "study.json").read_text())
    record["document"].get("radio", {}).pop("overhead", None)
    for key in ("files", "lists", "code", "corrections"):
        del record[key]
    write_json(folder / "study.json", record)


@pytest.mark.parametrize("bandwidths", [[20, 100], [None, 20]])
def test_a_study_that_began_under_the_old_overhead_ends_under_it(home, bandwidths):
    def rates(networks, text, out):
        Path("s.toml").write_text(f"method = 'mrt'\nusers = 2\n{text}")
        rows = vhetnet.sweep("s.toml", {"radio.bandwidth_mhz": bandwidths}, networks=networks, out=out)
        return [row["mean_mbps"] for row in rows if row["radio.bandwidth_mhz"]]

    rates(1, "radio.overhead = 0.14", "out")
    as_stored_by_an_early_release(Path("out"))
    for networks in (2, 3):
        assert rates(networks, "", "out") == rates(networks, "radio.overhead = 0.14", None) != rates(networks, "", None)
        assert "`radio.overhead` was 0.14" in " ".join(remarks(Results(Path("out"))))
    rates(1, "", "new")
    assert rates(2, "", "new") == rates(2, "", None)


def test_solves_that_a_correction_touches_are_made_anew_once_and_the_old_ones_kept(home, monkeypatch):
    right = sweep(2, "price,mrt")
    with closing(sqlite3.connect("out/results.sqlite")) as database, database:
        database.execute("UPDATE solves SET record = json_set(record, '$.pf', 99)")
    fault = corrections.Correction("test", lambda scenario: scenario.method == "price", "price was wrong")
    monkeypatch.setattr(store, "CORRECTIONS", (fault,))
    with pytest.warns(vhetnet.InputWarning, match="solving 2 stored solves anew, since until now price was wrong"):
        assert [row["pf"] for row in sweep(2, "price,mrt")] == [right[0]["pf"], right[1]["pf"], 99, 99]
    sweep(2, "price,mrt")
    with closing(sqlite3.connect("out/results.sqlite")) as database:
        assert database.execute("SELECT json_extract(record, '$.pf') FROM superseded").fetchall() == [(99,), (99,)]


@pytest.mark.parametrize("stored", sorted(Path(__file__).parents[1].glob("release/samples/*/*/study.json")), ids=str)
def test_every_default_that_has_changed_since_a_release_is_listed(stored):
    record = json.loads(stored.read_text())
    first, listed = record["cases"][0], {default.key for default in EARLIER_DEFAULTS}
    today = build_scenario(record["document"], first["settings"] | {"method": first["method"]})
    assert setting_changes(record["settings"], today, lambda key: ".".join(key) in listed) == []


def run(settings, resume=True):
    """What a coordinator does with its folder before it waits for the stations."""
    notices = []
    with closing(
        Records(build_scenario({}, SMALL | settings), Path("run"), "r", False, notices.append, resume)
    ) as made:
        made.begin([])
        made.finish(None)
    return made.scenario, notices


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"seed": 3, "noise_dbm": -90}, r"`noise_dbm` \(-100, now -90\); it had another `seed` \(0, now 3\)"),
        ({"options.step": 2}, r"`options.step` \(unset, now 2\)"),
        ({"radio.downlink_share": 0.5}, "`radio.downlink_share`"),
    ],
)
def test_a_run_is_not_resumed_with_a_key_that_is_new_or_has_changed(home, change, said):
    run({}, resume=False)
    result = json.loads(Path("run/result.json").read_text())
    del result["settings"]["radio"]["downlink_share"]
    write_json(Path("run/result.json"), result)
    with pytest.raises(vhetnet.InputError, match=said):
        run(change)
    run({"run.epochs": 9, "macro.count": 2})


def test_a_run_is_not_resumed_after_an_edit_of_its_method(home):
    run({"method": "own_code:Mine"}, resume=False)
    run({"method": "own_code:Mine"})
    home.edit(0.25)
    home.restart_python()
    with pytest.raises(vhetnet.InputError, match=r"own_parts\.inner has changed"):
        run({"method": "own_code:Mine"})


def test_a_run_that_began_under_the_old_overhead_goes_on_under_it(home):
    run({"radio.bandwidth_mhz": 20, "radio.overhead": 0.14}, resume=False)
    scenario, notices = run({"radio.bandwidth_mhz": 20})
    assert scenario.radio.data_mhz == pytest.approx(17.2)
    assert "`radio.overhead` was 0.14" in notices[0]
