"""`vhetnet.sweep`, and a user's own method in it and in `solve`."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from own_method import Matched, MatchedStation
from support import gaussian, sinr_of

import vhetnet
from vhetnet import InputError, sweep
from vhetnet.reports import write_report

SMALL = {"macro.count": 2, "macro.antennas": 4, "haps.antennas": 4}
THREE_USERS = SMALL | {"users": 3}


def test_rows_go_into_a_data_frame_and_equal_single_solves(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(
        sweep(vary={"users": np.arange(2, 4)}, methods=["price", "mrt"], networks=2, seed=5, settings=SMALL)
    )
    assert len(frame) == 8
    assert frame.dtypes["users"] == frame.dtypes["rounds"] == np.int64
    row = frame.set_index(["users", "method", "seed"]).loc[3, "price", 6]
    single = vhetnet.solve(*vhetnet.draw_network(6, settings=THREE_USERS), "price")
    assert (row["mean_se"], row["pf"], row["rounds"]) == pytest.approx((single.se.mean(), single.pf, single.rounds))
    assert list(tmp_path.iterdir()) == []


def test_a_file_with_a_station_axis_gives_a_network_per_snapshot(tmp_path):
    channels = 1e-5 * gaussian(np.random.default_rng(0), 3, 2, 4, 2)
    np.save(tmp_path / "h.npy", channels)
    csi = {"file": tmp_path / "h.npy", "axes": ("snapshot", "station", "antenna", "user")}
    rows = sweep(methods="price", settings={"csi": csi, "macro.power_dbm": 20, "noise_dbm": -90})
    assert [row["pf"] for row in rows] == pytest.approx([vhetnet.solve(h, 20, -90, "price").pf for h in channels])


def test_an_own_method_in_solve():
    channels, power_dbm, noise_dbm = vhetnet.draw_network(settings=THREE_USERS)
    result = vhetnet.solve(channels, power_dbm, noise_dbm, Matched, settings={"options.share": 0.25})
    watts = 0.25 * 10 ** (np.array(power_dbm) / 10 - 3)
    beams = [h / np.linalg.norm(h, axis=0) * np.sqrt(p / 3) for h, p in zip(channels, watts, strict=True)]
    assert result.se == pytest.approx(np.log2(1 + sinr_of(channels, beams, noise_dbm)))


@pytest.mark.slow
def test_a_scripts_own_method_reaches_the_workers_and_the_report(tmp_path):
    """Its classes are in `__main__`, as a notebook's are, so no worker can import them."""
    call = f"rows = vhetnet.sweep(methods=[Matched, 'mrt'], networks=3, settings={THREE_USERS}, workers=2, out='out')"
    script = f"{(Path(__file__).parent / 'own_method.py').read_text()}\n{call}\nprint([row['pf'] for row in rows[:3]])"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    here = sweep(methods=Matched, networks=3, settings=THREE_USERS)
    assert done.stdout.strip() == str([row["pf"] for row in here])
    assert "__main__:Matched" in write_report(tmp_path / "out").read_text("utf-8")


@pytest.mark.slow
def test_an_edited_method_is_not_mixed_with_its_earlier_solves(lab):
    module = Path(shutil.copy(Path(__file__).parent / "own_method.py", lab.folder / "mine.py"))
    words = (
        "sweep",
        "s.toml",
        "--method",
        "mine:Matched",
        "--networks",
        1,
        "--workers",
        1,
        "--no-report",
        "--out",
        "out",
    )
    assert "1 converged" in lab.start(*words).ends()
    module.write_text(module.read_text().replace('"share": 1.0', '"share": 0.75'))
    assert "other settings, methods" in lab.start(*words).ends(2)


def test_a_failed_solve_keeps_its_row_and_warns():
    class BrokenStation(MatchedStation):
        def answer(self, request):
            raise ZeroDivisionError("my mistake")

    class Broken(Matched):
        station = BrokenStation

    with pytest.warns(RuntimeWarning, match="1 of 2 solves failed"):
        broken, sound = sweep(methods=[Broken, "mrt"], networks=1, settings=THREE_USERS)
    assert (broken["status"], sound["status"], list(broken)) == ("failed", "converged", list(sound))
    assert "my mistake" in broken["error"]
    assert np.isnan(broken["pf"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenario": {"users": [2, 3]}}, "vary="),
        ({"vary": {"users": 8}}, "lists of values"),
        ({"vary": {"users": []}}, "no values"),
        ({"vary": {"user": [2]}}, "did you mean 'users'"),
        ({"methods": [print]}, "extends vhetnet.Method"),
        ({"methods": dict}, "not a method"),
        ({"networks": 0}, "`networks`"),
        ({"workers": 1.5}, "`workers`"),
        ({"settings": ["users=3"]}, "`settings`"),
        ({"methods": "admm", "settings": {"objective": "max-min"}}, "cannot serve"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        sweep(**arguments)
