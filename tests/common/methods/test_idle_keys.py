"""Keys with no effect: the table is whole, it agrees with what the methods do, and its warning is one sentence."""

import typing

import pytest
from support import ROOT

from vhetnet import load_run
from vhetnet.common.methods import BUILT_IN, refusal
from vhetnet.common.methods.idle_keys import Key, idle_keys, idle_warnings
from vhetnet.common.methods.key_needs import NEEDS
from vhetnet.common.scenario import Scenario, build_scenario, load_scenario
from vhetnet.common.scenario_parts.documents import parse_overrides
from vhetnet.common.settings.table import Table
from vhetnet.coordinator.records.traffic import total
from vhetnet.memory import MemoryNetwork

SMALL = {"users": 3, "macro.count": 1, "macro.antennas": 4, "haps.antennas": 4, "noise_dbm": -70}


def keys_of(table, prefix=""):
    def tables_in(annotation):
        if isinstance(annotation, type) and issubclass(annotation, Table):
            return [annotation]
        return [found for part in typing.get_args(annotation) for found in tables_in(part)]

    for name, field in table.model_fields.items():
        if inner := tables_in(field.annotation):
            yield from keys_of(inner[0], f"{prefix}{name}.")
        else:
            yield prefix + name


def scenario_of(text, **more):
    return build_scenario({}, SMALL | more | parse_overrides(text.split()))


def idle_in(text, caller="run"):
    return {key.name for key in idle_keys([scenario_of(text)], caller)}


def test_every_key_has_a_line_and_every_line_a_key():
    keys = [Key(name) for name in keys_of(Scenario)]
    assert [key.name for key in keys if key.needs is None] == [], "give it a line in common/methods/key_needs.py"
    assert [name for name in NEEDS if not any(f"{key.general}.".startswith(f"{name}.") for key in keys)] == []


@pytest.mark.parametrize(
    ("text", "idle"),
    [
        ("method=price solver=clarabel", "solver"),
        ("method=admm solver=clarabel", ""),
        ("method=track run.deadline_s=1 run.warm_start=false", "run.deadline_s run.warm_start"),
        ("method=price run.deadline_s=1 run.warm_start=false run.epochs=3", ""),
        ("method=price options.step=2", "options.step"),
        ("method=joint-track quantize=true quantize_bits=10", "quantize_bits"),
        ("method=compressed solver=clarabel centralized.starts=3", "centralized.starts"),
        ("price.tolerance=0.1 run.epochs=2", ""),
        ("haps.count=0 model.aerial=ntn-urban", "haps.antennas model.aerial"),
        ("macro.csi_error_db=-20 haps.csi_error_db=-30 csi_error_db=-10", "csi_error_db"),
        ("macro.max_age_s=1 run.timeout_s=5 macro.backhaul.delay_ms=2", "macro.max_age_s"),
        ("radio.bandwidth_mhz=20 radio.noise_figure_db=7", "noise_dbm"),
    ],
)
def test_these_keys_are_idle_in_a_run(text, idle):
    assert idle_in(text) == set(idle.split())


def test_a_study_has_no_sockets_and_no_epochs_of_its_own():
    text = "run.timeout_s=5 run.epochs=3 macro.backhaul.delay_ms=2"
    assert idle_in(text, "study") == {"run.timeout_s", "run.epochs"}


def test_the_agents_of_a_coordinator_may_have_errors_of_their_own():
    scenario = scenario_of("robust=false")
    exact = {each.name: {"simulated": True, "subcarriers": 1, "csi_error_db": None} for each in scenario.stations}
    assert idle_keys([scenario], "coordinator") == {}
    assert list(idle_keys([scenario], "coordinator", exact)) == [Key("robust")]
    assert idle_keys([scenario], "coordinator", exact | {"haps": exact["haps"] | {"csi_error_db": -20}}) == {}


def test_one_sentence_names_them_all_with_their_stations():
    stations = [{"name": name, "csi": "h.npy", "tilt_deg": 5} for name in "ab"]
    scenario = build_scenario({"stations": stations, "method": "price", "solver": "clarabel", "admm": {"delta": 3}})
    assert idle_warnings([scenario], "run") == [
        "No effect: `solver`, `admm.delta` (not used by price); `tilt_deg` of a, b (only for simulated channels)."
    ]


def test_in_a_study_a_key_is_idle_only_if_no_case_uses_it():
    cases = [scenario_of("solver=clarabel track.lead=2", method=method) for method in ("price", "admm", "mrt")]
    assert idle_warnings(cases, "study") == ["No effect: `track.lead` (not used by price or admm or mrt)."]


@pytest.mark.parametrize("method", BUILT_IN)
def test_defaults_that_are_written_out_draw_no_warning(method):
    scenario = build_scenario({"method": method, "radio": {"bandwidth_mhz": 20}, "subcarriers": 4})
    assert idle_warnings([build_scenario(scenario.model_dump(mode="json"))], "study") == []
    assert idle_warnings([build_scenario(build_scenario({"method": method}).model_dump(mode="json"))], "run") == []


@pytest.mark.parametrize("path", sorted((ROOT / "deploy" / "scenarios").glob("*.toml")), ids=lambda path: path.name)
def test_no_ready_scenario_sets_a_key_in_vain(path):
    assert idle_warnings([load_scenario(path)], "coordinator") == []


QUICK = {"track.frames": 5, "admm.max_rounds": 6, "model.step_s": 0.001, "model.speed_mps": 1, "air.delay_s": 0.001}
TRIALS = (
    "admm.penalty=3", "price.max_rounds=2", "price.tolerance=0.5", "centralized.max_steps=1", "track.order=2",
    "joint.frames=2", "float32=true", "quantize=true", "quantize_bits=10", "quantize=true quantize_bits=6",
    "robust=false", "csi_error_db=-9 robust=false", "denoise=true", "phase_aware=true", "fairness=band",
    "subcarrier_group=2", "subcarriers=2 subcarrier_group=2", "weights=[4,1,1]", "run.deadline_s=1e-9",
    "run.warm_start=false", "air.delay_s=0.02", "radio.top_mcs=3", "neighbours.evaluation=far-power",
    "subcarriers=4 track.subbands=2", "joint.subbands=2",
)  # fmt: skip
MODEL_TRIALS = (
    "model.rician_k=1", "model.aerial=ntn-urban model.rician_k=1", "model.terrestrial=uma model.shadowing=power",
    "model.terrestrial=uma model.shadowing_db=1", "model.delay_spread_ns=9", "subcarriers=2 model.delay_spread_ns=9",
    "model.high_loss_share=1", "model.indoor_share=1 model.high_loss_share=1", "model.orbit_speed_mps=9",
    "model.subcarrier_spacing_khz=900", "macro.element=isotropic macro.element_beamwidth_deg=9",
)  # fmt: skip


def outcome(scenario):
    network = MemoryNetwork(scenario, metered=True)
    record = [*network.epochs(3 if BUILT_IN[scenario.method].sends_targets else 1)][-1].record
    return record["se"], record.get("on_air", {}).get("se"), total(record["traffic"], "wire_bytes", "optimization")


def trials(method, texts):
    """For the last key of each text: whether the table calls it idle, and whether a solve gives the same without it."""
    known = {}
    for text in texts:
        base, _, last = text.rpartition(" ")
        without, scenario = (scenario_of(each, method=method, **QUICK) for each in (base, text))
        if refusal(BUILT_IN[method], scenario) is None:
            known[base] = known.get(base) or outcome(without)
            is_idle = Key(last.partition("=")[0]) in idle_keys([scenario], "study")
            yield text, is_idle, outcome(scenario) == known[base]


@pytest.mark.parametrize("method", BUILT_IN)
def test_the_table_agrees_with_what_each_method_does(method):
    assert [(text, is_idle) for text, is_idle, same in trials(method, TRIALS) if is_idle != same] == []


def test_the_table_agrees_with_what_each_channel_model_does():
    assert [(text, is_idle) for text, is_idle, same in trials("mrt", MODEL_TRIALS) if is_idle != same] == []


def test_a_run_prints_and_stores_the_warning(lab):
    settings = [f"--set={key}={value}" for key, value in SMALL.items()]
    said = lab.start("run", "--method=price", "--solver=clarabel", "--no-report", "--out=one", *settings).ends(0)
    assert said.count(warning := "No effect: `solver` (not used by price).") == 1
    assert "price on 2 stations" in said
    assert warning in load_run(lab.folder / "one").record["warnings"]
