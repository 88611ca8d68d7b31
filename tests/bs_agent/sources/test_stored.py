"""A saved recording as a source: its later channel, and reading a long one in blocks."""

import tracemalloc
from contextlib import closing

import numpy as np
import pytest
from channel_writers import H, gaussian, save_hdf5, save_numpy
from support import sinr_of

from vhetnet.bs_agent.readers import arrange
from vhetnet.bs_agent.sources import stored
from vhetnet.common.basics.errors import InputError
from vhetnet.common.scenario import build_scenario
from vhetnet.common.settings.csi import Csi
from vhetnet.memory import MemoryNetwork

AXES = ["snapshot", "antenna", "user"]
STEP_S = 0.01
DOPPLER_HZ = np.random.default_rng(0).uniform(-10, 10, H.shape)


def moving(seconds):
    return H * np.exp(2j * np.pi * DOPPLER_HZ * seconds)


FRAMES = np.array([moving(n * STEP_S) for n in range(12)])


@pytest.fixture
def path(tmp_path):
    np.save(tmp_path / "h.npy", FRAMES)
    return tmp_path / "h.npy"


@pytest.fixture
def in_blocks(monkeypatch):
    monkeypatch.setattr(stored, "HELD_ENTRIES", H.size)
    monkeypatch.setattr(stored, "BLOCK_ENTRIES", 4 * H.size)


def opened(path, **csi):
    return closing(stored.open_file(Csi(file=str(path), axes=AXES, **csi), 3))


def test_the_later_channel_is_that_of_the_motion(path):
    with opened(path, step_s=STEP_S, convention="hx") as source:
        assert np.array_equal(source.later(2, None, 3 * STEP_S)[0], FRAMES[5].conj())
        assert np.array_equal(source.later(12 + 8, None, 0.03)[0], FRAMES[11].conj())
        np.testing.assert_allclose(source.later(4, None, 0.014)[0], moving(0.054).conj(), rtol=1e-3)
        np.testing.assert_allclose(source.later(0, None, 0.004)[0], moving(0.004).conj(), rtol=0.06)
        assert source.later(11, None, 0.001) is None


def test_a_recording_gives_the_rates_on_the_air(path):
    def run(**csi):
        station = {"name": "a", "power_dbm": 0, "csi": {"file": str(path), "axes": AXES, **csi}}
        document = {"users": 3, "noise_dbm": -10, "method": "price", "air": {"delay_s": 0.02}, "stations": [station]}
        return MemoryNetwork(build_scenario(document)).epoch(3)

    outcome = run(step_s=STEP_S)
    expected = np.log2(1 + sinr_of([FRAMES[5]], outcome.beams, -10))
    np.testing.assert_allclose(outcome.record["on_air"]["se"], expected, rtol=1e-6)
    assert "on_air" not in run().record


def test_a_step_needs_snapshots(path):
    with pytest.raises(InputError, match="one snapshot"):
        opened(path, step_s=STEP_S, select={"snapshot": 0})


@pytest.mark.parametrize(
    "save", [lambda path: save_numpy(np.save, path, FRAMES), lambda path: save_hdf5(path, H=FRAMES)]
)
def test_blocks_give_what_the_whole_gives(path, in_blocks, save):
    save(path)
    whole = stored.Stored(arrange(FRAMES, Csi(file="memory", axes=AXES), 3, ""), "hermitian", STEP_S)
    with opened(path, step_s=STEP_S) as source:
        assert source.shape == whole.shape
        for epoch in [*range(14), 9, 2]:
            assert np.array_equal(source.snapshot(epoch, None).estimate[0], FRAMES[epoch % 12])
            assert np.array_equal(source.later(epoch, None, 0.015), whole.later(epoch, None, 0.015))


def test_a_gap_in_a_long_recording_costs_only_its_epoch(path, in_blocks):
    np.save(path, np.where(FRAMES[5, 1, 2] == FRAMES, np.nan, FRAMES))
    with opened(path, step_s=STEP_S) as source:
        assert np.array_equal(source.snapshot(4, None).estimate[0], FRAMES[4])
        assert source.later(4, None, STEP_S) is None
        with pytest.raises(InputError, match=r"snapshot 5, antenna 1, user 2.*`select"):
            source.snapshot(5, None)
        assert np.array_equal(source.snapshot(6, None).estimate[0], FRAMES[6])


def test_a_long_recording_that_is_overwritten_says_so(path, in_blocks):
    with opened(path) as source:
        np.save(path, gaussian(13, 5, 3))
        with pytest.raises(InputError, match="changed while it was read"):
            source.snapshot(8, None)


def test_a_long_recording_is_not_held_in_memory(tmp_path):
    snapshots = 3_000_000  # 360 MB, nearly all of it a hole in the file
    with open(tmp_path / "h.cf32", "wb") as file:
        file.seek((snapshots - 1) * H.size * 8)
        file.write(H.astype(np.complex64).tobytes())
    tracemalloc.start()
    try:
        with opened(tmp_path / "h.cf32", shape=[-1, 5, 3]) as source:
            assert source.shape.snapshots == snapshots
            assert not source.snapshot(1000, None).estimate.any()
            np.testing.assert_allclose(source.snapshot(snapshots - 1, None).estimate[0], H, rtol=1e-6)
        assert tracemalloc.get_traced_memory()[1] < 64 << 20
    finally:
        tracemalloc.stop()
