"""Many epochs on one connection: snapshots, a watched file, plug-ins and sinks."""

import io
import threading
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from support import ROOT, SMALL, eventually, gaussian

import vhetnet
from vhetnet.bs_agent.sources.watched import WatchedFile
from vhetnet.common.settings.csi import Csi
from vhetnet.coordinator.records.traffic import total

ONE = 'users = 3\nnoise_dbm = 0\nmethod = "centralized"\n[[stations]]\nname = "a"\npower_dbm = 20\n'
CHANNELS = gaussian(np.random.default_rng(0), 4, 5, 3)


def pf_for(channel):
    return pytest.approx(vhetnet.solve([channel], 20, 0, "centralized").pf, abs=1e-4)


def test_each_snapshot_of_a_file_is_an_epoch(lab):
    np.save(lab.folder / "h.npy", CHANNELS)
    lab.scenario(ONE + 'csi = { file = "h.npy", axes = ["snapshot", "antenna", "user"] }')
    assert "4 epochs" in lab.run().ends()
    assert [line["pf"] for line in lab.log("epochs")] == [pf_for(channel) for channel in CHANNELS]
    assert sum(line["kind"] == "hello" for line in lab.log("wire")) == 1


@pytest.mark.parametrize("name", ["h.npy", "h.csv"])
def test_a_half_written_file_is_waited_for(tmp_path, name):
    def saved(channel):
        (np.save if name == "h.npy" else lambda *both: np.savetxt(*both, delimiter=","))(
            buffer := io.BytesIO(), channel
        )
        return buffer.getvalue()

    path, terms = tmp_path / name, SimpleNamespace(timeout_s=10, max_age_s=None)
    path.write_bytes(saved(CHANNELS[0]))
    source = WatchedFile(Csi(file=str(path), watch=True), 3, 5, 10, print)
    np.testing.assert_allclose(source.snapshot(0, terms).estimate[0], CHANNELS[0])
    for epoch, channel in enumerate(CHANNELS[1:], 1):
        whole = saved(channel)
        path.write_bytes(whole[: (0, len(whole) * 3 // 5, -5)[epoch - 1]])
        threading.Timer(0.15, path.write_bytes, [whole]).start()
        np.testing.assert_allclose(source.snapshot(epoch, terms).estimate[0], channel)
    path.write_bytes(saved(CHANNELS[0, :4]))
    with pytest.raises(vhetnet.InputError, match="restart the agent"):
        source.snapshot(9, SimpleNamespace(timeout_s=0.2, max_age_s=None))


def test_a_run_follows_a_watched_file(lab):
    lab.scenario(ONE + 'csi = { file = "h.npy", watch = true }')
    run = lab.run("--epochs", 0)
    for channel in CHANNELS[:2]:
        np.save(lab.folder / "h.npy", channel)
        eventually(lambda expected=pf_for(channel): [line["pf"] for line in lab.log("epochs")][-1:] == [expected])  # noqa: B008
    run.terminate()
    assert "converged" in run.ends()


def test_the_example_driver(lab):
    output = lab.start("run", ROOT / "examples" / "radio.toml", "--out", "out", "--no-report").ends()
    assert all(f"roof: epoch {epoch}, converged, 0.100 W" in output for epoch in range(5))
    assert "muting" not in output


def test_a_failing_plugin_costs_one_epoch(lab):
    (lab.folder / "rig.py").write_text(
        "import numpy as np\ndef read(station, epoch):\n    return np.eye(6, 4) * 1e-5j * (1 / (epoch != 2))"
    )
    lab.scenario(SMALL + 'csi = { plugin = "rig:read" }')
    assert "ZeroDivisionError" in lab.run("--epochs", 4).ends()
    assert [line["status"] for line in lab.log("epochs")] == ["converged", "converged", "degraded", "converged"]
    assert "cannot load the plug-in rig:absent" in lab.run("--overwrite", "--set", "stations.a.sink=rig:absent").ends(2)


@pytest.mark.slow
def test_many_epochs_keep_memory_flat_and_rotate_the_logs(lab):
    run = lab.run("--epochs", 0, "--method", "mrt", "--set", "run.log_mb=0.1", "--set", "run.keep_logs=2")
    sizes = []
    for epoch in (200, 900):
        eventually(lambda epoch=epoch: lab.station("a").get("epoch", 0) > epoch, 120)
        family = [launcher := psutil.Process(run.pid), *launcher.children()]
        sizes.append(np.array([process.memory_info().rss for process in family]))
    run.terminate()
    run.ends()
    assert (sizes[1] - sizes[0] < 5e5).all()
    assert len(list(lab.out.glob("wire.*.jsonl"))) == 2
    assert 0 < sum(line["wire_bytes"] for line in lab.log("wire")) < total(lab.result()["traffic"], "wire_bytes")
    assert "oldest parts" in lab.start("traffic", "out").ends()
