"""Studies of channels that move, and of parts of one file."""

import numpy as np
import pytest
from support import gaussian

import vhetnet
from vhetnet.common.scenario import build_scenario
from vhetnet.memory import MemoryNetwork
from vhetnet.studies.results import Results

SMALL = {"users": 2, "macro.count": 1, "macro.antennas": 3, "haps.antennas": 3}
WALKING = SMALL | {"model.speed_mps": 1.4, "model.step_s": 0.001, "track.frames": 10}


def recording(folder, channels, **csi):
    """Settings for channels of snapshots × stations × antennas × users."""
    np.save(folder / "h.npy", channels)
    axes = ["snapshot", "station", "antenna", "user"]
    return {"csi": {"file": folder / "h.npy", "axes": axes, **csi}, "macro.power_dbm": 30, "noise_dbm": 10}


def test_track_is_scored_and_counted_in_an_epoch_after_it_has_settled():
    (row,) = vhetnet.sweep(methods="track", networks=1, settings=WALKING)
    *_, settled = MemoryNetwork(build_scenario({}, WALKING | {"method": "track"})).epochs(3)
    assert row["on_air_mean_se"] == pytest.approx(np.mean(settled.record["on_air"]["se"]))
    assert (row["rounds"], row["scalars"], row["on_air_age_s"]) == (1, 2 * 4 * SMALL["users"], 0.001)


def test_networks_of_track_share_no_snapshot_of_a_recording(tmp_path):
    channels = gaussian(np.random.default_rng(0), 1, 2, 3, 2) * np.exp(0.01j * np.arange(170))[:, None, None, None]
    before = vhetnet.sweep(methods="track", settings=recording(tmp_path, channels) | {"track.frames": 10})
    channels[80:] *= 10
    after = vhetnet.sweep(methods="track", settings=recording(tmp_path, channels) | {"track.frames": 10})
    assert [row["status"] for row in before] == ["converged"] * 2
    assert after[0]["mean_se"] == before[0]["mean_se"]
    assert after[1]["mean_se"] > before[1]["mean_se"] + 5


def test_the_on_air_mean_of_a_recording_is_over_the_snapshots_that_have_a_later_one(tmp_path):
    channels = gaussian(np.random.default_rng(0), 3, 2, 3, 2)
    settings = recording(tmp_path, channels, step_s=0.01) | {"air.delay_s": 0.01}
    rows = vhetnet.sweep(methods="price", settings=settings, out=tmp_path / "out")
    beams = [vhetnet.solve(now, 30, 10, "price").beamformers for now in channels[:2]]
    expected = [vhetnet.evaluate(later, own, 10).se.mean() for later, own in zip(channels[1:], beams, strict=True)]
    assert [row["on_air_mean_se"] for row in rows] == pytest.approx([*expected, np.nan], nan_ok=True)
    results = Results(tmp_path / "out")
    assert results[results.study.cases[0]].estimate("on_air_mean_se").mean == pytest.approx(np.mean(expected))


@pytest.mark.slow
def test_the_command_varies_which_users_and_stations_of_one_file_are_read(lab):
    channels = gaussian(np.random.default_rng(0), 2, 3, 4)
    np.save(lab.folder / "h.npy", channels)
    flags = "--csi h.npy --axes station,antenna,user --power-dbm 30 --noise-dbm 10 --method price --workers 1"
    varied = "--vary csi.select.user=0:2,1:4 --vary csi.select.station=0:1,0:2 --no-report --out out"
    lab.start("sweep", *flags.split(), *varied.split()).ends()
    results = Results(lab.out)
    parts = channels[:1, :, :2], channels[:, :, :2], channels[:1, :, 1:], channels[:, :, 1:]
    assert [results[case].estimate("pf").mean for case in results.study.cases] == pytest.approx(
        [vhetnet.solve(part, 30, 10, "price").pf for part in parts]
    )


def test_beside_track_every_method_gets_its_fading(tmp_path):
    late = WALKING | {"air.delay_s": 0.02}
    (alone,) = vhetnet.sweep(methods="price", networks=1, settings=late | {"model.fading": "clarke"})
    for _ in "started", "resumed":
        beside, _ = vhetnet.sweep(methods=["price", "track"], networks=1, settings=late, out=tmp_path)
        assert beside["on_air_mean_se"] == alone["on_air_mean_se"]


def test_a_study_that_began_with_other_fading_for_track_resumes_with_a_warning(tmp_path, monkeypatch):
    options = {"methods": ["price", "track"], "settings": WALKING | {"air.delay_s": 0.02}, "out": tmp_path}
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr("vhetnet.api.studies.on_the_same_networks", lambda study, _: study)
        first, _ = vhetnet.sweep(networks=1, **options)
    with pytest.warns(vhetnet.InputWarning, match="other fading"):
        assert vhetnet.sweep(networks=1, **options)[0]["on_air_mean_se"] == first["on_air_mean_se"]
