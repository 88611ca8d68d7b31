"""Sweeps and the paper's cases: planning, solving, storing and the CSV files."""

import csv
import json
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from vhetnet.cli.study_command import conduct
from vhetnet.common.basics.errors import InputError, VhetnetError
from vhetnet.common.scenario import build_scenario
from vhetnet.coordinator.records.traffic import total
from vhetnet.memory import MemoryNetwork
from vhetnet.studies import paper
from vhetnet.studies.export import write_csv
from vhetnet.studies.fingerprint import fingerprint
from vhetnet.studies.grid import build_sweep, parse_methods, parse_vary
from vhetnet.studies.results import Results, estimate
from vhetnet.studies.study import Case, Study

SMALL = {"users": 3, "macro": {"count": 2, "antennas": 4}, "haps": {"antennas": 4}}


def plan(vary=("users=2,3",), methods="price,mrt", networks=4, document=SMALL, **overrides):
    return build_sweep(document, overrides, parse_vary(vary), parse_methods([methods]), networks)


def run(study, folder, overwrite=False):
    conduct(study, folder, overwrite, workers=1, scheduler=None, report=False)
    return Results(folder)


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("users=8,16, 24", [8, 16, 24]),
        ("users=8:24:8", [8, 16, 24]),
        ("x=0.1:0.3:0.1", [0.1, 0.2, 0.3]),
        ("x=-10:-35:-10,none", [-10, -20, -30, None]),
        ("x=4x4,[8, 2]", ["4x4", [8, 2]]),
        ("x=true,false", [True, False]),
    ],
)
def test_values_and_ranges(text, values):
    assert list(parse_vary([text]).values()) == [values]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vary": ["user=2,3"]}, "did you mean 'users'"),
        ({"vary": ["users"]}, "KEY=VALUES"),
        ({"vary": ["users=2,,3"]}, "empty value"),
        ({"vary": ["users=2,0"]}, "with users=0"),
        ({"vary": ["users=2,2.0"]}, "twice"),
        ({"vary": ["users=2", "USERS=3"]}, "varied twice"),
        ({"vary": ["users=2:8"]}, "FIRST:LAST:STEP"),
        ({"vary": ["users=8:2:1"]}, "never lead"),
        ({"vary": ["users=2:8:0"]}, "never lead"),
        ({"vary": ["users=1:1e99:1"]}, "larger step"),
        ({"vary": ["noise_dbm=nan"]}, "finite"),
        ({"vary": ["users=1:200:1", "noise_dbm=-100:0:1"]}, "limit"),
        ({"vary": ["method=admm,price"]}, "--method"),
        ({"vary": ["seed=1,2"]}, "--networks"),
        ({"vary": ["haps.backhaul.loss=0,5"]}, "loss"),
        ({"methods": "prise"}, "did you mean 'price'"),
        ({"users": 3}, "both set and varied"),
        ({"evaluate": False}, "evaluate"),
    ],
)
def test_a_bad_sweep_is_refused_while_planning(change, message):
    with pytest.raises(InputError, match=message):
        plan(**change)


def test_a_sweep_gives_what_single_runs_give(tmp_path):
    run(plan(seed=7), tmp_path)
    single = [
        MemoryNetwork(build_scenario(SMALL, {"method": "price", "seed": seed}), metered=True).epoch().record
        for seed in range(7, 11)
    ]
    solves = [row for row in rows(tmp_path / "networks.csv") if (row["users"], row["method"]) == ("3", "price")]
    assert [int(row["seed"]) for row in solves] == [7, 8, 9, 10]
    assert [int(row["optimization_bytes"]) for row in solves] == [
        total(record["traffic"], "wire_bytes", "optimization") for record in single
    ]
    summary = {(row["users"], row["method"], row["metric"]): row for row in rows(tmp_path / "summary.csv")}
    fairness, row = [record["pf"] for record in single], summary["3", "price", "pf"]
    assert float(row["mean"]) == pytest.approx(np.mean(fairness))
    interval = stats.ttest_1samp(fairness, 0).confidence_interval()
    assert (float(row["ci_low"]), float(row["ci_high"])) == pytest.approx(interval)


def test_all_methods_are_those_that_serve_every_case(capsys):
    study = plan(vary=["objective=pf,max-min"], methods="compressed,all")
    assert [case.method for case in study.cases] == ["compressed", "price", "centralized"] * 2
    assert "admm is left out" in capsys.readouterr().err


def test_too_few_networks_give_no_interval():
    assert (estimate([2.0]).text(), estimate([]).text()) == ("2.00", "no data")


def test_more_networks_solve_only_the_new_ones(tmp_path, monkeypatch):
    run(plan(networks=2), tmp_path)
    seeds = []
    monkeypatch.setattr(MemoryNetwork, "epoch", _watched(seeds.append))
    assert run(plan(networks=3), tmp_path).networks == 3
    assert seeds == [2] * 4


def _watched(see):
    unwatched = MemoryNetwork.epoch

    def epoch(self, *arguments, **keywords):
        see(self._scenario.seed)
        return unwatched(self, *arguments, **keywords)

    return epoch


def test_a_failed_network_is_counted_and_tried_again(tmp_path, monkeypatch):
    def fail_on_one(seed):
        if seed == 1:
            raise np.linalg.LinAlgError("SVD did not converge")

    study = plan(vary=[], methods="price")
    with monkeypatch.context() as patch, pytest.raises(VhetnetError, match=r"1 of 4 solves failed.*SVD"):
        patch.setattr(MemoryNetwork, "epoch", _watched(fail_on_one))
        run(study, tmp_path)
    assert {(row["networks"], row["failed"]) for row in rows(tmp_path / "summary.csv")} == {("3", "1")}
    assert [row["error"] for row in rows(tmp_path / "networks.csv")][1] == "LinAlgError: SVD did not converge"
    assert run(study, tmp_path).statuses == {"converged": 4}


def test_a_solve_at_its_round_limit_is_counted_and_kept(tmp_path):
    run(plan(vary=["admm.max_rounds=1"], methods="admm"), tmp_path)
    assert {(row["networks"], row["round_limit"]) for row in rows(tmp_path / "summary.csv")} == {("4", "4")}


def test_an_unfinished_study_counts_whole_networks_only(tmp_path):
    study = plan()
    run(study, tmp_path)
    with closing(sqlite3.connect(tmp_path / "results.sqlite")) as database, database:
        database.execute("""DELETE FROM solves WHERE network = 3 AND "case" = 'mrt users=2'""")
    results = Results(tmp_path)
    assert [list(results[case].records) for case in study.cases] == [[0, 1, 2]] * 4
    assert "3 networks of 4 planned" in results.summary()


def test_earlier_results_are_never_replaced_unasked(tmp_path):
    run(plan(), tmp_path / "study")
    (tmp_path / "study" / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="other settings"):
        run(plan(noise_dbm=-90), tmp_path / "study")
    with pytest.raises(InputError, match="no study"):
        run(plan(), tmp_path, overwrite=True)
    assert run(plan(noise_dbm=-90, networks=1), tmp_path / "study", overwrite=True).statuses.total() == 4
    assert (tmp_path / "study" / "notes.txt").read_text() == "mine"


def test_damaged_or_newer_results_are_refused(tmp_path):
    run(plan(networks=1), tmp_path)
    (tmp_path / "results.sqlite").write_text("not a database" * 100)
    with pytest.raises(InputError, match="damaged"):
        Results(tmp_path)
    (tmp_path / "study.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(InputError, match="upgrade"):
        Results(tmp_path)


def test_each_network_is_a_snapshot_of_the_channel_files(tmp_path):
    path, channels = tmp_path / "h.npy", 1e-5 * np.random.default_rng(0).standard_normal((3, 4, 2, 2)) @ [1, 1j]
    np.save(path, channels)
    csi = {"file": str(path), "axes": ["snapshot", "antenna", "user"]}
    document = {"users": 2, "stations": [{"name": "a", "csi": csi}]}
    study = plan([], "price", None, document)
    replayed = [MemoryNetwork(build_scenario(document, {"method": "price"})).epoch(n).record["pf"] for n in range(3)]
    assert run(study, tmp_path / "out")[study.cases[0]].values("pf") == pytest.approx(replayed)
    assert len(set(replayed)) == 3
    with pytest.raises(InputError, match="hold 3"):
        plan([], "price", 4, document)
    np.save(path, 2 * channels)
    with pytest.raises(InputError, match="channel files"):
        run(study, tmp_path / "out")


def test_rescoring_under_phase_error_equals_solving_under_it(tmp_path):
    case = Case("compressed", phase_errors_deg=(1, 10))
    (rescored,) = run(Study("sweep", SMALL, (case,), 1), tmp_path)[case].values(lambda r: r["se_by_phase_error"])
    scenarios = [build_scenario(SMALL, {"method": "compressed", "phase_error_deg": value}) for value in (1, 10)]
    assert rescored == pytest.approx([np.mean(MemoryNetwork(scenario).epoch().record["se"]) for scenario in scenarios])
    assert rescored[1] < rescored[0]


def test_text_in_a_csv_is_no_formula(tmp_path):
    write_csv(tmp_path / "t.csv", ["=a", "b", "c", "d", "e"], [["@SUM(1)", "-1+cmd|x", "-20", -1.5, "-0.1 ± 0.2"]])
    assert rows(tmp_path / "t.csv") == [
        {"'=a": "'@SUM(1)", "b": "'-1+cmd|x", "c": "-20", "d": "-1.5", "e": "-0.1 ± 0.2"}
    ]


def test_reproduce_solves_no_scenario_twice():
    def resolved(case):
        return case.scenario({}).model_dump_json(exclude={"macro", "haps"})

    cases = paper.build_reproduction(1000).cases
    assert len(set(map(resolved, cases))) == len(cases)
    assert resolved(Case("admm", paper.DEFAULTS)) == resolved(Case("admm"))


def test_a_quick_reproduction_can_grow_into_the_full_one():
    quick, full = paper.build_reproduction(paper.QUICK_NETWORKS), paper.build_reproduction(paper.NETWORKS)
    assert fingerprint(quick) == fingerprint(full) != fingerprint(replace(full, document={"seed": 1}))


def test_a_later_key_changes_the_fingerprint_only_away_from_its_default():
    def of(document):
        return fingerprint(Study("sweep", document, (Case("price"),), 1))

    assert of({}) == of({"objective": "pf", "track": {"frames": 50}, "air": {}})
    assert len({of({}), of({"objective": "max-min"}), of({"track": {"frames": 7}}), of({"air": {"delay_s": 1}})}) == 4
