"""Logs of packets, snapshots with times, and users with several antennas, from `inspect` to the channel."""

import warnings

import h5py
import numpy as np
import pytest
from channel_writers import gaussian, read, save_v5, save_v73
from test_inspect import keys_of, network_of, pasted, run, stations_of

import vhetnet
from vhetnet.bs_agent.readers import channel as channel_module
from vhetnet.bs_agent.readers import read_channel
from vhetnet.common.basics.errors import InputError, InputWarning
from vhetnet.common.scenario import build_scenario
from vhetnet.launch.compose_slices import cut_slices
from vhetnet.launch.discovery import discover

TIMES_US = np.array([34470, 39603, 74972, 108216, 135891, 140840])
TIMED = gaussian(6, 4, 2)
AXES = ("snapshot", "antenna", "user")


def packets(count, short=(), name="packets", **fields):
    gains = gaussian(count, 2, 3, 30)
    listed = [
        {"gains": each[:1] if n in short else each}
        | {key: np.array([[values[n]]], float) for key, values in fields.items()}
        for n, each in enumerate(gains)
    ]
    return {name: listed}, gains.transpose(0, 3, 2, 1)


def test_a_log_with_short_packets_is_read_as_far_as_all_reach(tmp_path):
    variables, expected = packets(20, short=(3, 10, 17))
    save_v5(path := tmp_path / "log.mat", variables)
    output = run(path)
    assert "3 antennas x 1 user, 30 subcarriers, 20 snapshots" in output
    np.testing.assert_array_equal(pasted(output), expected[..., :1])
    axes = ("snapshot", "user", "antenna", "subcarrier")
    np.testing.assert_array_equal(read(path, 1, axes=axes, select={"user": "0:1"}).values, expected[..., :1])
    np.testing.assert_array_equal(read(path, 2, axes=axes, select={"snapshot": "4:10"}).values, expected[4:10])
    for users in ("0:2", [1], [-1]):
        with pytest.raises(InputError, match=r"'packets\{1\}.gains' is 2 x 3 x 30, but 'packets\{4\}.gains' is 1 x"):
            read(path, None, axes=axes, select={"user": users})
    assert "1 to 2 users" in run(path, "--axes", "station,user,antenna,subcarrier")


@pytest.mark.parametrize(
    "name, count, fields", [("csi_trace", 5, {}), ("H", 70, {}), ("H", 6, {"timestamp": TIMES_US})]
)
def test_packets_are_snapshots_by_their_name_number_or_times(tmp_path, name, count, fields):
    variables, expected = packets(count, name=name, **fields)
    save_v5(path := tmp_path / "log.mat", variables)
    np.testing.assert_array_equal(pasted(run(path)), expected)


def test_the_file_is_searched_for_labels_once_and_not_for_each_station(tmp_path, monkeypatch):
    save_v5(path := tmp_path / "log.mat", packets(30)[0])
    searches, find = [], channel_module.find_labels
    monkeypatch.setattr(channel_module, "find_labels", lambda *given: searches.append(given[2]) or find(*given))
    assert "30 stations" in run(path, "--axes", "station,user,antenna,subcarrier")
    assert sorted(searches) == ["station", "user"]


def timed_csv(path, times, heading="timestamp", by_link=False):
    indices = sorted(np.ndindex(TIMED.shape), key=lambda index: index[1:] if by_link else index)
    rows = [f"{times[t]},{n},{k},{TIMED[t, n, k].real},{TIMED[t, n, k].imag}" for t, n, k in indices]
    path.write_text("\n".join([f"{heading},antenna,user,re,im", *rows]))


def timed_netcdf(path):
    with h5py.File(path, "w") as file:
        file["H"], file["time"] = TIMED, TIMES_US / 1000
        file["time"].attrs["units"] = "milliseconds since 2024-05-01"
        for dimension, label in zip(file["H"].dims, ("time", "antenna", "user"), strict=True):
            dimension.label = label


def timed_packets(path):
    save_v73(
        path,
        {"c": tuple({"H": h, "timestamp_low": np.array([[t]], float)} for h, t in zip(TIMED, TIMES_US, strict=True))},
    )


@pytest.mark.parametrize(
    "save",
    [
        lambda path: np.savez(path, H=TIMED, timestamp=TIMES_US / 1e6),
        lambda path: timed_csv(path, TIMES_US),
        lambda path: timed_csv(path, TIMES_US / 1e6, "t", by_link=True),
        lambda path: timed_csv(path, TIMES_US * 1000, "Time (ns)"),
        lambda path: timed_csv(path, [f"1970-01-01 00:00:00.{t:06}" for t in TIMES_US]),
        timed_netcdf,
        timed_packets,
    ],
)
def test_snapshots_come_at_the_files_own_times(tmp_path, save):
    save(path := tmp_path / "timed.npz")
    with warnings.catch_warnings(action="error"):
        output = run(path)
        channel = read_channel(network_of(output).stations[0].csi, 2)
    assert "4 antennas x 2 users, 6 snapshots" in output
    np.testing.assert_array_equal(channel.values[:, 0], TIMED)
    np.testing.assert_allclose(channel.times_s, TIMES_US / 1e6, rtol=1e-12)


def test_a_unit_that_is_guessed_gets_a_warning_and_a_counter_may_wrap(tmp_path):
    timed_csv(path := tmp_path / "timed.csv", (TIMES_US - 100_000) % 2**32)
    with pytest.warns(InputWarning, match="states no unit, and is read in us.*27.7 ms apart"):
        np.testing.assert_allclose(np.diff(read(path, 2).times_s), np.diff(TIMES_US) / 1e6)
    snapshots = vhetnet.read_channel(path, time_unit="ms", select={"snapshot": "1:3"})
    assert snapshots[1].time_s - snapshots[0].time_s == pytest.approx(35.369)


def test_a_spreadsheets_days_are_not_silently_taken_for_seconds(tmp_path):
    np.savez(path := tmp_path / "timed.npz", H=TIMED, time=45413.5 + np.arange(6) / 86_400)
    with pytest.warns(InputWarning, match="0.012 ms apart.*if it counts days"):
        read(path, 2, axes=AXES)
    np.savez(path, H=TIMED, time=45413.5 + np.arange(6) / 1000)
    with warnings.catch_warnings(action="error"):
        assert np.diff(read(path, 2, axes=AXES).times_s) == pytest.approx([1e-3] * 5)


def test_times_that_cannot_be_used_stop_only_who_asks_for_them(tmp_path):
    path = tmp_path / "timed.npz"
    np.savez(path, H=TIMED, time=np.arange(6), clock=[0, 0.1, 0.1, 0.2, 0.3, 0.4])
    assert read(path, 2, axes=AXES).times_s is None  # they only count
    with pytest.raises(InputError, match="'clock' do not rise at snapshot 2"):
        read(path, 2, axes=AXES, times="clock")
    assert read(path, 2, axes=AXES, times="clock", select={"snapshot": "2:"}).times_s.tolist() == [0.1, 0.2, 0.3, 0.4]
    with pytest.raises(InputError, match="'when' is no list of as many times; choose from 'time', 'clock'"):
        read(path, 2, axes=AXES, times="when")
    np.savez(path, H=TIMED, time=[0, 0.1, np.nan, 0.2, 0.3, 0.4])
    with pytest.warns(InputWarning, match="lack that of snapshot 2"):
        assert read(path, 2, axes=AXES).times_s is None
    np.savez(path, H=TIMED, time=TIMES_US / 1e6)
    assert read(path, 2, axes=AXES, step_s=0.01).times_s is None


@pytest.mark.parametrize("name", ["deepmimo_times.npy", "h.npy"])
def test_deepmimo_with_times(tmp_path, name):
    h = gaussian(6, 1, 8, 12, 5).astype("c8")
    np.save(tmp_path / name, h)
    np.testing.assert_array_equal(pasted(run(tmp_path / name)), h[:, 0].transpose(3, 2, 1, 0))


def test_deepmimos_other_reading_is_named_and_users_choose_it(tmp_path):
    np.save(path := tmp_path / "deepmimo.npy", gaussian(3, 2, 4, 8, 12))
    output = run(path)
    assert keys_of(output)["axes"] == ["user", "user_antenna", "antenna", "subcarrier", "snapshot"]
    assert 'fits too: axes = ["station", "user", "user_antenna", "antenna", "subcarrier"]' in output
    assert keys_of(run(path, "--users", 2))["axes"][0] == "station"


def test_quadriga_lib_from_python_is_not_reversed(tmp_path):
    h = gaussian(4, 8, 5)
    np.savez(path := tmp_path / "h.npz", coeff_re=h.real, coeff_im=h.imag)
    np.testing.assert_allclose(pasted(run(path))[0, 0], h.sum(2).T)


def test_sionnas_receive_antennas_become_each_users_columns(tmp_path):
    h = gaussian(3, 2, 2, 4, 1, 12)  # rx, rx antenna, tx, tx antenna, time, frequency
    np.save(path := tmp_path / "cfr.npy", h)
    output = run(path)
    network = network_of(output)
    assert "2 stations of 4 antennas x 3 users with 2 antennas each" in output
    assert (network.users, network.user_antennas) == (3, 2)
    stations = stations_of(output)
    arrays = vhetnet.read_channel(path, axes="user,rx_antenna,station,antenna,0,subcarrier")
    for user, antenna, station in np.ndindex(3, 2, 2):
        np.testing.assert_array_equal(stations[station, 0, :, :, 2 * user + antenna].T, h[user, antenna, station, :, 0])
        np.testing.assert_array_equal(arrays[station][:, 2 * user + antenna], h[user, antenna, station, :, 0])
    assert arrays[0].user_antennas == (2 * arrays[0]).user_antennas == 2


def test_of_many_receive_antennas_four_are_proposed(tmp_path):
    np.save(path := tmp_path / "deepmimo.npy", gaussian(3, 8, 16, 2))
    assert network_of(run(path)).user_antennas == 4
    with pytest.raises(
        InputError, match=r'8 antennas for each user, but a user may have 4 at most.*user_antenna = "0:4"'
    ):
        read(path, None, axes="user,user_antenna,antenna,subcarrier")


def discovered(document):
    return build_scenario(document, discover(document, {}))


def test_a_scenario_takes_the_antennas_from_an_axis_or_splits_plain_columns(tmp_path):
    h = gaussian(5, 3, 2)
    np.savez(tmp_path / "axis.npz", H=h, user_names=["a", "b", "c"])
    np.save(tmp_path / "plain.npy", h.reshape(5, 6))
    axis, plain = {"file": str(tmp_path / "axis.npz"), "axes": "antenna,user,user_antenna"}, str(tmp_path / "plain.npy")
    stations = [{"name": "roof", "csi": plain}, {"name": "mast", "csi": axis}]
    for document in ({"stations": stations}, {"csi": plain, "user_antennas": 2}):
        scenario = discovered(document)
        assert (scenario.users, scenario.user_antennas) == (3, 2)
        for station in scenario.stations:
            np.testing.assert_array_equal(read_channel(station.csi, 3).values[0, 0], h.reshape(5, 6))
    named = read_channel(discovered({"csi": axis}).stations[0].csi, 3)
    np.testing.assert_array_equal(named.in_order_of(("c", "a", "b"), None, "")[0, 0], h[:, [2, 0, 1]].reshape(5, 6))
    assert discovered({"csi": plain}).users == 6
    with pytest.raises(InputError, match="6 columns, which is no whole number of users with 4 antennas"):
        discovered({"csi": plain, "user_antennas": 4})
    with pytest.raises(InputError, match="2 antennas for each user, but the network's users have 1; set `user_ant"):
        read_channel(discovered({"csi": axis, "user_antennas": 1}).stations[0].csi, 3)


def test_a_slice_for_a_container_keeps_the_times_and_the_users_antennas(tmp_path):
    np.savez(tmp_path / "h.npz", H=gaussian(6, 2, 4, 3, 2), time_us=TIMES_US)
    scenario = discovered(
        {"csi": {"file": str(tmp_path / "h.npz"), "axes": "snapshot,station,antenna,user,user_antenna"}}
    )
    station = scenario.stations[1]
    (cut,) = cut_slices(scenario, {"agent": station}, tmp_path).values()
    cut.save()
    again = read_channel(cut.csi(str(cut.file)).shared(station.csi.sharing), 3)
    np.testing.assert_array_equal(again.values, read_channel(station.csi, 3).values)
    np.testing.assert_allclose(again.times_s, TIMES_US / 1e6)
