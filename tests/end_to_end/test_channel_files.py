"""From files as people have them to results: empty subcarriers, names, units, and one file for a whole network."""

import json
import os
import shlex

import numpy as np
import pytest
from channel_writers import SMALL, H, gaussian, save_rows, save_v5
from support import sinr_of

import vhetnet
from vhetnet.bs_agent.sources import source_of
from vhetnet.common.basics.errors import InputError
from vhetnet.common.scenario import build_scenario
from vhetnet.launch.discovery import discover
from vhetnet.memory import MemoryNetwork

SECOND = np.array([[3e-6 + 3e-6j, 6e-8j], [3e-6 - 3e-6j, 3e-8], [-3e-6j, 6e-8]])


def scenario_of(*sources, **keys):
    """A station for each `csi`, with what `vhetnet run` finds in the files."""
    stations = [{"name": f"s{n}", "csi": json.loads(json.dumps(csi, default=str))} for n, csi in enumerate(sources)]
    document = {"stations": stations, **keys}
    return build_scenario(document, discover(document, {}))


def solved(*sources, **keys):
    return MemoryNetwork(scenario_of(*sources, **keys)).epoch()


def links(path, channel, users):
    rows = [(antenna, users[u], z.real, z.imag) for (antenna, u), z in np.ndenumerate(channel)]
    save_rows(path, "antenna,user,re,im", rows)
    return path


@pytest.mark.parametrize("floor", [None, -30])
@pytest.mark.parametrize("group", [1, 2, 3, 4])
def test_an_empty_subcarrier_represents_no_group_and_carries_no_floor(tmp_path, group, floor):
    np.save(tmp_path / "h.npy", SMALL[..., None] * [1, 1, 0, 1])
    csi = {"file": tmp_path / "h.npy", "axes": ["antenna", "user", "subcarrier"]}
    outcome = solved(csi, subcarrier_group=group, min_sinr_db=floor)
    record = outcome.record
    assert (record["status"], record["empty_subcarriers"]) == ("converged", 1)
    assert (np.mean(record["se"]), record["pf"]) == pytest.approx((6.405, 4.641), abs=2e-3)
    power_w = (abs(outcome.beams[0]) ** 2).sum((0, 1))
    np.testing.assert_allclose(power_w, 10**1.3 / 4 * np.array([1, 1, 0, 1]), rtol=1e-6)


def test_users_are_matched_by_name(tmp_path):
    first = links(tmp_path / "a.csv", SMALL, ["phone", "laptop"])
    same = solved(first, links(tmp_path / "b.csv", SECOND, ["phone", "laptop"]))
    swapped = solved(first, links(tmp_path / "b.csv", SECOND[:, ::-1], ["laptop", "phone"]))
    for record in (same.record, swapped.record):
        assert record["user_names"] == ["phone", "laptop"]
        assert (min(record["se"]), record["pf"]) == pytest.approx((11.13, 7.194), abs=5e-3)
    np.testing.assert_allclose(swapped.beams[1], same.beams[1][:, ::-1])  # in the order of that station's file
    with pytest.raises(InputError, match=r"'tablet', 'phone'.*'phone', 'laptop'"):
        solved(first, links(tmp_path / "b.csv", SECOND, ["tablet", "phone"]))


def test_users_that_are_counted_out_of_order_are_matched_too(tmp_path):
    np.savez(tmp_path / "a.npz", H=SMALL, user_id=[1, 2])
    np.savez(tmp_path / "b.npz", H=SECOND[:, ::-1], user_id=[2, 1])
    outcome = solved(tmp_path / "a.npz", tmp_path / "b.npz")
    true_se = np.log2(1 + sinr_of([SMALL, SECOND], [outcome.beams[0], outcome.beams[1][:, ::-1]], -100))
    np.testing.assert_allclose(outcome.record["se"], true_se)
    assert outcome.record["pf"] == pytest.approx(7.194, abs=5e-3)


def test_a_watched_file_may_reorder_its_users_but_not_change_them(tmp_path):
    def rewrite(channel, users):
        os.replace(links(tmp_path / "new.csv", channel, users), tmp_path / "a.csv")

    rewrite(SMALL, ["phone", "laptop"])
    source = source_of(scenario_of({"file": tmp_path / "a.csv", "watch": True}, users=2), "s0")
    rewrite(SECOND[:, ::-1], ["laptop", "phone"])
    assert np.array_equal(source.receive(0).estimate[0], SECOND)
    rewrite(SECOND, ["tablet", "phone"])
    with pytest.raises(InputError, match="now has the users 'tablet', 'phone', but had 'phone', 'laptop'"):
        source.receive(0)


@pytest.mark.parametrize("way", ["indices", "names", "named in the file", "counted from 0", "counted from 1"])
def test_files_that_hold_only_the_users_that_a_station_hears(tmp_path, way):
    heard = [[0, 1, 2], [4, 3, 2]]
    channels = [H * 1e-6, gaussian(4, 3) * 1e-6]
    sources, whole = [], []
    for n, (users, channel) in enumerate(zip(heard, channels, strict=True)):
        np.save(tmp_path / f"{n}.npy", channel)
        names = {"counted from 0": users, "counted from 1": np.add(users, 1)}.get(way, [f"ue{u}" for u in users])
        if way in ("indices", "names"):
            sources.append({"file": tmp_path / f"{n}.npy", "users": users if way == "indices" else names})
        else:
            sources.append(links(tmp_path / f"{n}.csv", channel, names))
        whole.append(np.zeros((len(channel), 5), complex))
        whole[-1][:, users] = channel
    record = solved(*sources, method="price", users_per_station=3).record
    expected = vhetnet.solve(whole, 43, -100, "price", settings={"users_per_station": 3})
    np.testing.assert_allclose(record["se"], expected.se, rtol=1e-6)


@pytest.mark.parametrize(("gain", "snr_db"), [(4e5, 148), (1e-6, -84), (1, None)])
def test_an_implausible_snr_is_warned_of(tmp_path, gain, snr_db):
    np.save(tmp_path / "h.npy", SMALL * gain)
    warnings = solved(tmp_path / "h.npy").record.get("warnings", [])
    assert len(warnings) == (0 if snr_db is None else 1)
    assert all(f"{snr_db} dB" in text and "noise_dbm" in text and "power_dbm" in text for text in warnings)


def test_the_command_that_inspect_prints_gives_beams_for_y_equals_hx(lab):
    stored = gaussian(2, 3, 1, 4, 2) * 1e-5  # station, user, rx antenna, tx antenna, subcarrier
    save_v5(lab.folder / "my drop.mat", {"set": [{"user": [{"channel": h} for h in each]} for each in stored]})
    command = shlex.split(lab.start("inspect", "my drop.mat").ends().splitlines()[-1])
    assert command[:2] == ["vhetnet", "run"]
    lab.start(*command[1:], "--out", "out", "--no-report").ends()
    beams = [lab.beams(f"station-{n}") for n in range(2)]
    se = [
        np.log2(1 + sinr_of([h[:, 0, :, k].conj().T for h in stored], [w[..., k] for w in beams], -90)) for k in (0, 1)
    ]
    np.testing.assert_allclose(lab.result()["se"], np.mean(se, 0), rtol=1e-6)
    assert sum((abs(w) ** 2).sum() for w in beams) == pytest.approx(2, rel=0.05)


def test_one_file_in_compare_and_sweep(lab):
    np.save(lab.folder / "h.npy", np.stack([SMALL, SECOND], 1))
    flags = ["--csi", "h.npy", "--axes", "antenna,station,user", "--power-dbm", 30, "--noise-dbm", -95, "--no-report"]
    expected = vhetnet.solve([SMALL, SECOND], 30, -95, "price").pf
    compare = lab.start("compare", *flags, "--methods", "price", "--out", "compared")
    sweep = lab.start("sweep", *flags, "--methods", "price", "--out", "swept")
    compare.ends(), sweep.ends()
    assert json.loads((lab.folder / "compared/price/result.json").read_text())["pf"] == pytest.approx(expected)
    assert f"{expected:.4f}"[:-1] in (lab.folder / "swept/summary.csv").read_text()


def test_names_are_matched_where_no_process_sees_two_files(lab):
    lab.scenario('users = 2\n[[stations]]\nname = "a"\n[[stations]]\nname = "Tür"\n')
    links(lab.folder / "a.csv", SMALL, ["<b>Zoë", "=laptop"])
    links(lab.folder / "b.csv", SECOND[:, ::-1], ["=laptop", "<b>Zoë"])
    coordinator = lab.coordinator()
    agents = [lab.agent(name, "--csi", file, scenario=()) for name, file in (("a", "a.csv"), ("Tür", "b.csv"))]
    assert "<b>Zoë, =laptop" in coordinator.ends()
    assert [agent.wait(90) for agent in agents] == [0, 0]
    assert lab.result()["user_names"] == ["<b>Zoë", "=laptop"]
    assert lab.result()["pf"] == pytest.approx(7.194, abs=5e-3)


def test_a_name_that_the_locale_cannot_spell(lab):
    np.save(lab.folder / "h.npy", SMALL)
    (lab.folder / "s.toml").write_text('[[stations]]\nname = "Tür"\ncsi = "h.npy"\n', encoding="utf-8")
    lab.run(env=os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}).ends()
    assert list(lab.result()["stations"]) == ["Tür"]
    assert len(list(lab.out.glob("stations/*/beamformers.npy"))) == 1
