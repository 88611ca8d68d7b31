"""A bad value is answered with its whole range, and a misplaced key with its table."""

import pytest

import vhetnet
from vhetnet.common.scenario import build_scenario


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
    ],
)
def test_the_error_names_the_fix(key, value, said):
    with pytest.raises(vhetnet.InputError) as caught:
        build_scenario({}, {key: value})
    assert said in str(caught.value)
