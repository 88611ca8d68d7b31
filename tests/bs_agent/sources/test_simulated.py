"""What a real radio adds to the estimates of a simulated channel."""

from types import SimpleNamespace

import numpy as np
import pytest

from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.common.scenario import build_scenario

TERMS = SimpleNamespace(seed=4, method="price", csi_error_db=None, noise_dbm=-100)


def stations(estimates, **settings):
    scenario = build_scenario({}, {"model.estimates": estimates, "macro.antennas": 2, "subcarriers": 3, **settings})
    return [Simulated(scenario, station) for station in scenario.stations[:2]]


def factors(source, packets=1):
    """What each estimate is multiplied by: packets × subcarriers × antennas × columns."""
    snapshots = [source.snapshot(epoch, TERMS) for epoch in range(packets)]
    return np.array([snapshot.estimate / snapshot.truth for snapshot in snapshots])


def test_phase_and_timing_are_new_for_each_user_and_packet_and_the_same_at_all_stations():
    first, second = (factors(each, 40) for each in stations({"phase_deg": 30, "timing_ns": 100}, user_antennas=2))
    np.testing.assert_allclose(first, second)
    np.testing.assert_allclose(first, np.repeat(first[:, :, :1, ::2], 2, axis=3) * np.ones((2, 1)))
    np.testing.assert_allclose(np.abs(first), 1)
    phase_deg = np.angle(first[:, 1, 0, ::2], deg=True)
    timing_ns = np.angle(first[:, 2, 0, ::2] / first[:, 1, 0, ::2]) / (2e-9 * np.pi * 30e3)
    for values, most in ((phase_deg, 30), (timing_ns, 100)):
        assert np.abs(values).max() <= most
        assert (values.std(0).mean(), values.std(1).mean()) == pytest.approx([most / np.sqrt(3)] * 2, rel=0.1)


def test_gains_step_and_jitter_at_each_station_apart():
    first, second = (20 * np.log10(abs(factors(each, 100)[:, 0, 0])) for each in stations({"gain_step_db": 3}))
    assert set(first.round(6).ravel()) == {-3, 0, 3}
    assert np.mean(abs(first) > 1) == pytest.approx(0.05, abs=0.015)
    assert not np.allclose(first, second)
    jitter_db = 20 * np.log10(abs(factors(stations({"gain_jitter_db": 1})[0], 50)))
    assert jitter_db.std() == pytest.approx(1, rel=0.1)


def test_the_true_channel_stays_as_it_is():
    flawed, ideal = (stations(estimates)[0] for estimates in ({"phase_deg": 180, "gain_jitter_db": 2}, {}))
    np.testing.assert_array_equal(flawed.snapshot(3, TERMS).truth, ideal.snapshot(3, TERMS).estimate)
    assert ideal.time_s(3) is None


def test_irregular_packets_show_the_channel_of_their_own_time():
    first, second = stations({"time_jitter": 1}, **{"model.speed_mps": 1.4})
    regular = stations({}, **{"model.speed_mps": 1.4})[0]
    truth, _ = first.snapshot(5, TERMS).truth, second.snapshot(0, TERMS)
    times = np.array([first.time_s(epoch) for epoch in range(100)])
    assert times.tolist() == [second.time_s(epoch) for epoch in range(100)]
    assert np.diff(times).min() > 0
    assert (times / 0.01 - np.arange(100)).std() == pytest.approx(1 / np.sqrt(12), rel=0.15)
    np.testing.assert_allclose(truth, regular.channel(4, times[5] / 0.01), rtol=1e-9)
    np.testing.assert_allclose(first.later(5, TERMS, times[6] - times[5]), first.snapshot(6, TERMS).truth, rtol=1e-9)
