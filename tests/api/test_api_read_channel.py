"""`vhetnet.read_channel`, and what its arrays tell `solve`."""

import pickle

import numpy as np
import pytest
from channel_writers import SMALL, H, gaussian, save_rows, save_v5
from support import sinr_of

import vhetnet


def test_the_axes_decide_the_nesting(tmp_path):
    stored, file = gaussian(4, 2, 6, 3, 5), tmp_path / "h.npy"
    np.save(file, stored)
    assert np.array_equal(vhetnet.read_channel(file, axes="1,0,0,user,antenna"), stored[1, 0, 0].T)
    stations = vhetnet.read_channel(file, axes=[1, "station", "subcarrier", "user", "antenna"])
    assert isinstance(stations, list) and np.array_equal(stations, stored[1].transpose(0, 3, 2, 1))
    frames = vhetnet.read_channel(file, axes="snapshot,station,0,user,antenna", select={"snapshot": slice(1, 3)})
    assert isinstance(frames[0], list) and np.array_equal(frames, stored[1:3, :, 0].swapaxes(2, 3))


def test_deepmimos_cells_need_no_keys(tmp_path):
    stored = gaussian(3, 1, 4, 2)
    save_v5(tmp_path / "h.mat", {"dataset": [{"user": [{"channel": own} for own in stored]}]})
    channel = vhetnet.read_channel(tmp_path / "h.mat")
    assert np.array_equal(channel, stored[:, 0].transpose(1, 0, 2))
    assert channel.convention == "hx"


def test_the_convention_reaches_the_beams(tmp_path):
    np.save(tmp_path / "h.npy", H)
    channel = vhetnet.read_channel(tmp_path / "h.npy", convention="hx")
    assert np.array_equal(channel, H)
    for derived in (channel, channel[:4], 2 * channel, channel.copy(), pickle.loads(pickle.dumps(channel))):
        result = vhetnet.solve([derived], 10, 0, "price")
        np.testing.assert_allclose(
            np.log2(1 + sinr_of([np.conj(np.asarray(derived))], result.beamformers, 0)), result.se
        )
    assert type(channel.conj()) is np.ndarray and type(channel.sum()) is np.complex128


def test_names_reach_solve(tmp_path):
    other = SMALL[::-1] * [1, 0.1]
    save_rows(tmp_path / "a.csv", "phone,laptop", SMALL)
    save_rows(tmp_path / "b.csv", "laptop,phone", other[:, ::-1])
    channels = [vhetnet.read_channel(tmp_path / name) for name in ("a.csv", "b.csv")]
    assert channels[1].user_names == ("laptop", "phone") and channels[1][:, :1].user_names is None
    np.testing.assert_allclose(vhetnet.solve(channels, 40, -100).se, vhetnet.solve([SMALL, other], 40, -100).se)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"axes": "antenna,usr"}, "did you mean 'user'"),
        ({"select": {"user": 1.5}}, "select.user"),
        ({"convention": "conjugate"}, "convention"),
        ({"users": [0, 1, 2]}, "use select"),
        ({"variable": "H"}, "leave `variable` out"),
    ],
)
def test_bad_arguments(tmp_path, keys, message):
    np.save(tmp_path / "h.npy", H)
    with pytest.raises(vhetnet.InputError, match=message):
        vhetnet.read_channel(tmp_path / "h.npy", **keys)
