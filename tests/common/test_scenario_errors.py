"""A bad value is answered with its whole range, and a misplaced key with its table."""

import pytest

import vhetnet
from vhetnet.common.scenario import build_scenario, load_scenario


@pytest.mark.parametrize(
    ("key", "value", "said"),
    [
        ("user_antennas", 0, "user_antennas: give a whole number from 1 to 4, not 0"),
        ("user_antennas", 1.5, "user_antennas: give a whole number from 1 to 4, not 1.5"),
        ("noise_dbm", float("nan"), "give a number from -250 to 150, not nan"),
        ("macro.tilt_deg", "steep", "macro.tilt_deg: give a number from -90 to 90, not 'steep'"),
        ("haps.csi_error_db", 25, "give a number from -100 to 0, not 25"),
        ("weights", [1, 0], "weights[1]: give a number from 0.001 to 1000, not 0"),
        ("model.centre_deg", [0, 200], "model.centre_deg[1]: give a number from -180 to 180, not 200"),
        ("stations", [{"name": "roof", "sectors": 9}], "stations[0].sectors: give a whole number from 1 to 6, not 9"),
        ("seed", -1, f"give a whole number from 0 and below {2**63}, not -1"),
        ("evm_percent", 3.5, "it belongs under [radio], as radio.evm_percent"),
        ("radio.fairness", "band", "it belongs at the top level"),
        ("macro.beam_format", "oran", "it belongs under [[stations]]"),
        ("radio.bandwith_mhz", 20, "did you mean 'bandwidth_mhz'?"),
        ("loss", 0.1, "as macro.backhaul.loss, or in `haps.backhaul`"),
        ("haps.delay_ms", 5, "it belongs in `haps.backhaul`, as haps.backhaul.delay_ms"),
        ("stations", [{"name": "roof", "delay_ms": 5}], "it belongs in `backhaul`, as backhaul.delay_ms"),
        ("stations", [{"name": "roof", "users": 5}], "it belongs at the top level"),
        ("user", 4, "did you mean 'users'?"),
        ("haps.backhaul", 5, "this is a table, and cannot be 5; its keys are delay_ms, jitter_ms"),
        ("quantize", "maybe", "give true or false, not 'maybe'"),
        ("weights", "1,2", "give a list in square brackets, not '1,2'"),
        ("admm.inner_tolerance", 0, "give a number above 0, not 0"),
        ("radio.bandwidth_mhz", "20MHz", "give a number, not '20MHz'"),
        ("stations", [{"name": "roof", "position_m": [1, 2]}], "[1, 2] is too short; give a list of 3 entries"),
        ("model.user_positions_m", [[1]], "[1] is too short; give a list of 2 entries"),
        ("stations.haps.power_dbm", 40, "list the stations as [[stations]], or set all of one kind"),
    ],
)
def test_the_error_names_the_fix(key, value, said):
    with pytest.raises(vhetnet.InputError) as caught:
        build_scenario({}, {key: value})
    assert said in str(caught.value)


def test_a_mistyped_name_in_capitals_is_recognised():
    with pytest.raises(vhetnet.InputError, match="did you mean 'TOWER'"):
        build_scenario({"stations": [{"name": "TOWER"}, {"name": "roof"}]}, {"stations.TOWR.power_dbm": 40})


def test_a_file_of_data_in_the_scenarios_place_is_pointed_to_its_flag(tmp_path):
    (tmp_path / "h.csv").write_text("1+2j,3-1j\n")
    with pytest.raises(vhetnet.InputError, match="give a channel as --csi FILE"):
        load_scenario(tmp_path / "h.csv")
