"""Which method serves which option: the manual's table, the refusals, and the ready scenarios."""

import re

import pytest
from support import ROOT, simulate

from vhetnet import InputError
from vhetnet.common.methods import check_method
from vhetnet.common.methods.built_in import BEST_FIRST, BUILT_IN
from vhetnet.common.methods.choice import DESIGNS
from vhetnet.common.scenario import build_scenario, load_scenario
from vhetnet.common.scenario_parts.documents import parse_overrides

SMALL = {"users": 3, "macro.count": 1, "macro.antennas": 2, "haps.antennas": 4, "phase_error_deg": 5, "noise_dbm": -60}
SO_THAT_IT_MATTERS = {
    "fairness": {"subcarriers": 2},
    "cancel_within": {"macro.sectors": 2},
    "backhaul_data_mbps": {"radio.bandwidth_mhz": 20, "noise_dbm": -85},
}
CHANGES_THE_BEAMS = {"yes": True, "scales": True, "ignores": False, "default": False, "caps": False}
SCENARIOS = sorted((ROOT / "deploy" / "scenarios").glob("*.toml"))


def table_of_options():
    """{a setting as it is written: {method: its cell}}."""
    section = (ROOT / "docs" / "methods.md").read_text().split("## Methods and options")[1].split("\n\n")[1]
    head, _, *rows = ([cell.strip(" `") for cell in row.split("|")] for row in re.findall(r"^\|(.*)\|$", section, re.M))
    return {row[0]: dict(zip(head[1:], row[1:], strict=True)) for row in rows}


def test_the_table_has_every_method_and_design():
    table = table_of_options()
    assert {*DESIGNS, "cancel_within", "backhaul_data_mbps"} <= parse_overrides(table).keys()
    assert all(cells.keys() == BUILT_IN.keys() for cells in table.values())


@pytest.mark.slow
@pytest.mark.parametrize("setting", table_of_options())
def test_the_table_is_true(setting):
    cells, option = table_of_options()[setting], parse_overrides([setting])
    [key] = option
    able = sorted(method for method in BUILT_IN if cells[method] != "no")
    for method, cell in cells.items():
        settings = SMALL | SO_THAT_IT_MATTERS.get(key, {}) | {"method": method}
        if cell == "no":
            with pytest.raises(InputError, match=rf"method {method} .*`\[?{key.partition('.')[0]}") as refused:
                simulate(settings | option)
            assert sorted(str(refused.value).split("--method ")[1].split(" or ")) == able
            continue
        if method == "joint-track":  # whose column has a test of its own, with targets on the air
            continue
        record, plain = simulate(settings | option), simulate(settings)
        assert record["status"] == "converged"
        changes_the_beams = record["se"] != pytest.approx(plain["se"], rel=1e-13)
        assert changes_the_beams == CHANGES_THE_BEAMS[cell], method
        if cell == "caps":
            assert max(record["site_data_mbps"].values()) <= option[key] < max(plain["site_data_mbps"].values())
        if cell == "default":
            assert BUILT_IN[method].cancels_within[0] == option[key]


@pytest.mark.parametrize(
    "settings",
    [
        {"objective": "fair"},
        {"power_limit": "sector"},
        {"phase_aware": 2},
        {"users_per_station": 0},
        {"centralized.starts": 0},
    ],
    ids=str,
)
def test_a_value_out_of_range_is_refused_by_its_key(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        build_scenario({}, settings)


def test_every_design_has_a_ready_scenario_that_its_method_serves():
    scenarios = [load_scenario(path) for path in SCENARIOS]
    for scenario in scenarios:
        check_method(scenario)
    assert all(any(getattr(each, key) != usual for each in scenarios) for key, usual in DESIGNS.items())
    assert {each.objective for each in scenarios} == {"pf", "sum-rate", "max-min"}


def refused(settings):
    with pytest.raises(InputError) as error:
        check_method(build_scenario({}, settings))
    return str(error.value)


def test_a_refusal_names_every_key_at_once():
    text = refused({"method": "joint-track", "cancel_within": "site", "min_sinr_db": 3, "solver": "clarabel"})
    assert 'cannot serve `cancel_within = "site"`, `min_sinr_db` and `solver = "clarabel"`; use --method price' in text


def test_the_best_method_is_advised_first():
    assert sorted(BEST_FIRST) == sorted(BUILT_IN)
    assert "use --method price or centralized or track or " in refused({"power_limit": "antenna"})
    assert "use --method track or joint-track or " in refused({"power_limit": "antenna", "model.speed_mps": 1.4})
    assert "use --method track or price" in refused({"method": "joint-track", "cancel_within": "site"})


def test_where_no_method_serves_the_nearest_is_named():
    text = refused(
        {"phase_aware": True, "power_limit": "antenna", "cancel_within": "site", "min_sinr_db": 3, "solver": "clarabel"}
    )
    assert text.endswith("so drop one: price serves all but `phase_aware = true`")
