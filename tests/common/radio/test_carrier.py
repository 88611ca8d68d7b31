"""A layer at the top MCS delivers what a 5G carrier of that width does."""

import numpy as np
import pytest

import vhetnet
from vhetnet.common.basics.errors import InputError
from vhetnet.common.radio.carrier import carrier_overhead
from vhetnet.common.scenario import build_scenario
from vhetnet.terminal.rates import radio_of


def top_rate_mbps(**radio):
    return vhetnet.solve([np.array([[1e3]])], 0, 0, "mrt", settings={"radio": radio}).median_mbps


@pytest.mark.parametrize(
    ("radio", "mbps"),
    [
        ({"bandwidth_mhz": 10}, 51.4),
        ({"bandwidth_mhz": 20}, 109.1),
        ({"bandwidth_mhz": 100}, 584.3),
        ({"bandwidth_mhz": 400}, 8 * 948 / 1024 * 12 * 264 * 14_000 * 2**3 * 0.82 / 1e6),
        ({"bandwidth_mhz": 20, "downlink_share": 52 / 70}, 81.1),
        ({"bandwidth_mhz": 20, "overhead": 0.14}, 127.4),
        ({"bandwidth_mhz": 20, "overhead": 0, "downlink_share": 0.5}, 74.1),
    ],
)
def test_the_top_rate_is_that_of_ts_38_306(radio, mbps):
    assert top_rate_mbps(**radio) == pytest.approx(mbps, abs=0.05)


def test_a_wider_band_carries_more_at_any_width():
    widths = np.geomspace(0.001, 100_000, 2000)
    overheads = np.array([carrier_overhead(width) for width in widths])
    assert (np.diff(widths * (1 - overheads)) > 0).all()
    assert 0.2 < overheads.min() < overheads.max() < 0.37
    assert carrier_overhead(15) > carrier_overhead(18) > carrier_overhead(20)


def test_a_stored_scenario_keeps_the_overhead_that_it_ran_with():
    stored = build_scenario({"radio": {"bandwidth_mhz": 20}}).model_dump(mode="json", exclude={"macro", "haps"})
    assert stored["radio"]["overhead"] == pytest.approx(0.263, abs=5e-4)
    stored["radio"] = {"bandwidth_mhz": 20.0, "overhead": 0.14}  # as release 0.3.0 wrote it
    for radio in (build_scenario(stored).radio, radio_of({"settings": stored})):
        assert radio.data_mhz == pytest.approx(17.2)


def test_a_downlink_share_in_percent_is_refused():
    with pytest.raises(InputError, match=r"downlink_share.*from 0\.01 to 1, not 74"):
        build_scenario({"radio": {"downlink_share": 74}})
