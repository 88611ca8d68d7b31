"""Rates in Mbit/s against figures worked by hand, and what designing for a real transmitter gains."""

import numpy as np
import pytest
from support import OPTIMIZING, ROOT, simulate

import vhetnet
from vhetnet.common.basics.errors import InputError, ProtocolError
from vhetnet.common.radio.mcs import SCHEMES, delivered_se
from vhetnet.common.scenario import build_scenario
from vhetnet.common.wire.messages import Hello
from vhetnet.coordinator.network.admission import admit
from vhetnet.coordinator.records.traffic import total

SMALL = {"users": 6, "macro.count": 2, "macro.antennas": 8, "haps.antennas": 8}
BAND = {"radio.bandwidth_mhz": 20}
MUNICH = ROOT.parent / "shared" / "channels" / "munich.npz"


def separate_users(snr_db):
    """A station for each user, with one antenna that reaches nobody else. `snr_db` is users x subcarriers."""
    gains = 10 ** (np.array(snr_db, float) / 20) * np.sqrt(len(snr_db[0]))
    return [(gains * (np.arange(len(gains)) == user)[:, None])[None] + 0j for user in range(len(gains))]


def test_every_scheme_lies_a_little_under_shannons_bound():
    thresholds = 10 ** (np.array([scheme.threshold_db for scheme in SCHEMES]) / 10)
    se = delivered_se(thresholds * 1.0001)
    assert (np.diff(se) > 0).all()
    assert se == pytest.approx(0.933 * np.log2(1 + thresholds / 10**0.12), abs=0.12)
    assert np.array_equal(delivered_se(thresholds * 0.9999), [0, *se[:-1]])


@pytest.mark.parametrize(
    ("top", "se", "at_top"),
    [
        (27, [0, 0.6016, 2.7305, 7.1602, 7.4063], [4]),
        ("64-QAM", [0, 0.6016, 2.7305, 5.1152, 5.1152], [3, 4]),
        (2, [0, 0.6016, 0.6016, 0.6016, 0.6016], [1, 2, 3, 4]),
    ],
)
def test_a_rate_is_the_highest_scheme_times_the_band_less_the_overhead(top, se, at_top):
    channels = separate_users([[-7], [0], [10], [25], [60]])
    settings = BAND | {"radio.overhead": 0.25, "radio.top_mcs": top}
    result = vhetnet.solve(channels, 0, 0, "mrt", settings=settings)
    scored = vhetnet.evaluate(channels, result.beamformers, 0, settings=settings)
    for found in (result, scored):
        assert found.rate_mbps == pytest.approx(15 * np.array(se), abs=2e-3)
        assert found.median_mbps == pytest.approx(15 * se[2], abs=2e-3)
        assert found.p5_mbps == pytest.approx(0.2 * 15 * se[1], abs=2e-3)
        assert found.top_mcs_users == at_top
    carried = [load["user_data_bps"] for load in result.record["backhaul"].values()]
    assert carried == pytest.approx(1e6 * result.rate_mbps)


def test_each_subcarrier_has_its_own_scheme_and_share_of_the_band():
    channels = separate_users([[30, 30, 10, -np.inf], [30, 10, 10, -np.inf]])
    result = vhetnet.solve(channels, 0, 0, "mrt", settings=BAND)
    assert result.rate_mbps == pytest.approx(
        14.73696 / 4 * np.array([2 * 7.40625 + 2.7305, 7.40625 + 2 * 2.7305]), 1e-4
    )
    assert result.top_mcs_users == [0]


def test_without_a_bandwidth_there_are_no_rates():
    result = vhetnet.solve(separate_users([[10]]), 0, 0, "mrt")
    assert (result.rate_mbps, result.median_mbps, result.top_mcs_users) == (None, None, None)
    assert not {"rate_mbps", "backhaul", "user_data_mbps"} & set(result.record)


def test_a_noise_figure_sets_the_noise_of_each_subcarrier():
    settings = SMALL | {"subcarriers": 4, "method": "mrt", "macro.power_dbm": -20, "haps.power_dbm": -20}
    by_figure = BAND | {"radio.noise_figure_db": 7}
    noise_dbm = -174 + 10 * np.log10(5e6) + 7
    assert simulate(settings | by_figure)["se"] == pytest.approx(
        simulate(settings | BAND | {"noise_dbm": noise_dbm})["se"]
    )
    channels, power_dbm, drawn_noise_dbm = vhetnet.draw_network(settings=settings | by_figure)
    assert drawn_noise_dbm == pytest.approx(noise_dbm)
    result = vhetnet.solve(channels, power_dbm, None, "mrt", settings=by_figure)
    assert vhetnet.evaluate(channels, result.beamformers, noise_dbm).se == pytest.approx(result.se)
    assert vhetnet.evaluate(channels, result.beamformers, None, settings=by_figure).se == pytest.approx(result.se)
    with pytest.raises(InputError, match="unless `settings` has"):
        vhetnet.solve(channels, power_dbm, None)


def test_stale_beams_deliver_less_on_the_air():
    record = simulate(SMALL | BAND | {"method": "price", "model.speed_mps": 3, "air.delay_s": 0.005})
    on_air = record["on_air"]
    assert on_air["rate_mbps"] == pytest.approx(14.73696 * delivered_se(2 ** np.array(on_air["se"]) - 1))
    assert on_air["median_mbps"] < 0.7 * record["median_mbps"]


@pytest.mark.parametrize(("method", "period_s"), [("price", 0.002), ("track", 0.02)])
def test_the_coordination_is_an_epochs_bits_over_its_time(method, period_s):
    settings = {"method": method, "model.step_s": 0.002, "track.frames": 10, "users_per_station": 3}
    record = simulate(SMALL | BAND | settings, metered=True)
    size = total({"haps": record["traffic"]["haps"]}, "wire_bytes", "optimization")
    per_epoch = size / record["rounds"] if method == "track" else size
    assert record["backhaul"]["haps"]["coordination_bps"] == pytest.approx(8 * per_epoch / period_s)
    rates = np.sort(record["rate_mbps"])
    assert rates[:3].sum() <= record["backhaul"]["haps"]["user_data_bps"] / 1e6 * (1 + 1e-9) <= rates[3:].sum() * 1.001


@pytest.mark.parametrize("method", [*OPTIMIZING, "track"])
def test_every_method_that_optimizes_gains_by_designing_for_the_transmitter(method):
    flaws = {"radio.evm_percent": 8, "radio.calibration_error_deg": 3}
    settings = SMALL | BAND | flaws | {"method": method, "seed": 3, "macro.antennas": 4}
    settings["model"] = {"area_m": 300, "terrestrial": "uma-nlos"}
    aware, blind = (simulate(settings | {"robust": robust}) for robust in (True, False))
    assert aware["pf"] > blind["pf"] + 0.2
    assert sum(aware["rate_mbps"]) > sum(blind["rate_mbps"])
    assert np.mean(aware["design"]["se"]) == pytest.approx(np.mean(aware["se"]), abs=0.5)


@pytest.mark.skipif(not MUNICH.exists(), reason="needs the ray-traced channels")
def test_designing_for_evm_in_munich():
    stored = np.load(MUNICH)
    networks = [[*macro, haps] for macro, haps in zip(stored["macro"], stored["haps"], strict=True)]

    def delivered(robust):
        settings = {"radio": {"bandwidth_mhz": 1, "overhead": 0, "evm_percent": 3.5}, "robust": robust}
        solved = [vhetnet.solve(each, [43] * 4 + [52], -100, "price", settings=settings) for each in networks]
        return np.mean([result.rate_mbps for result in solved])

    assert delivered(robust=False) == pytest.approx(4.6, abs=0.1)
    assert delivered(robust=True) >= 5.4


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("bandwidth_mhz", 20e6, "in MHz from 0.001 to 100000"),
        ("overhead", 14, "from 0 to 0.99"),
        ("evm_percent", -1, "from 0 to 50"),
        ("calibration_error_deg", 90, "from 0 to 45"),
        ("calibration_error_db", -30, "from 0 to 6"),
        ("weight_bits", 1, "from 2 to 32"),
        ("top_mcs", "1024qam", 'from 0 to 27, or one of "qpsk"'),
        ("noise_figure_db", 7, "needs `bandwidth_mhz`"),
    ],
)
def test_a_bad_value_is_told_its_range(key, value, message):
    with pytest.raises(InputError, match=message):
        build_scenario({"radio": {key: value}})


def test_an_old_agent_serves_for_rates_but_cannot_score_a_transmitter():
    hello = Hello(
        name="haps", instance=bytes(8), users=16, antennas=(4).to_bytes(4, "little"), subcarriers=1, snapshots=None,
        power_dbm=None, csi_error_db=None, world=None, evaluates=True,
    )  # fmt: skip
    member = admit(build_scenario({}, BAND | {"radio.noise_figure_db": 7}), hello, "run", None, revision=1)
    assert member.terms.noise_dbm == pytest.approx(-93.99, abs=0.01)
    with pytest.raises(ProtocolError, match=r"transmitter.*too old"):
        admit(build_scenario({}, {"radio.evm_percent": 1}), hello, "run", None, revision=1)
