"""Binary channel files, written by NumPy, SciPy and h5py, and arrays in memory."""

import io
import json
import pickle
import re
import struct
import subprocess
import sys
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from channel_writers import (
    WRITERS,
    H,
    gaussian,
    matrix,
    read,
    save_hdf5,
    save_netcdf3,
    save_netcdf4,
    save_numpy,
    save_octave,
    save_v5,
    save_v73,
)

from vhetnet.bs_agent.readers import arrange
from vhetnet.common.basics.errors import InputError
from vhetnet.common.settings.csi import Csi

ROOT = Path(__file__).resolve().parents[3]


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_is_found_by_content_and_read_as_stored(path, kind):
    WRITERS[kind](path)
    np.testing.assert_allclose(matrix(path, convention="hx"), H, rtol=1e-13)


@pytest.mark.parametrize("save", [save_v5, save_v73, save_octave])
def test_matlab_structs_cells_and_axes(path, save):
    drive = gaussian(2, 5, 3, 4)
    save(path, {"run": {"cells": ["label", H, 2 * H], "drive": drive}, "bs": ({"H": 3 * H}, {"H": 4 * H})})
    assert np.array_equal(matrix(path, variable="run.cells{3}"), 2 * H)
    assert np.array_equal(matrix(path, variable="BS(2).h"), 4 * H)
    assert np.array_equal(matrix(path, variable="bs(1).H", axes=["antenna", "user", 0]), 3 * H)
    channel = read(path, variable="run/drive", axes=[1, "antenna", "user", "subcarrier"])
    assert channel.has_subcarriers and not channel.has_snapshots
    assert np.array_equal(channel.values[0], drive[1].transpose(2, 0, 1))
    with pytest.raises(InputError, match=r"several arrays.*'run\.cells\{:\}' \(3 x 5 x 3, complex .*`variable"):
        read(path)
    with pytest.raises(InputError, match=r"no array named 'run'.*'run\.drive'"):
        read(path, variable="run")
    with pytest.raises(InputError, match="holds text"):
        read(path, variable="run.cells{1}")


@pytest.mark.parametrize(
    "name", ["testcomplex_4.2c_SOL2.mat", "testcomplex_6.1_SOL2.mat", "testcomplex_7.4_GLNX86.mat"]
)
def test_files_from_matlab_in_both_byte_orders(name):
    source = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data" / name
    if not source.exists():
        pytest.skip("this SciPy comes without its test data")
    np.testing.assert_allclose(matrix(source, 9), [np.exp(1j * np.pi / 4 * np.arange(9))], atol=1e-15)


@pytest.mark.parametrize(
    ("tool", "layout", "save"),
    [
        ("Sionna OFDM", "tur.a.f", lambda path, h: save_numpy(np.save, path, h)),
        ("Sionna RT", "ur.atf", lambda path, h: save_numpy(np.save, path, (h.real, h.imag))),
        ("DeepMIMO", "uraf", lambda path, h: save_numpy(np.save, path, h.astype(np.complex64))),
        ("QuaDRiGa", "uaft", lambda path, h: save_v73(path, {"H": h})),
        ("MATLAB 5G", "f.ua", lambda path, h: save_v5(path, {"H": h})),
    ],
)
def test_the_documented_axes_read_each_tools_layout(path, tool, layout, save):
    """In `layout`, t, f, a, u and r are time, frequency, antenna, user and a user's antenna. A dot is picked from."""
    page = (ROOT / "docs" / "channels.md").read_text(encoding="utf-8")
    axes = json.loads(re.search(rf"^\| {tool}.*`(\[.*\])`", page, re.MULTILINE)[1])
    stored = gaussian(*({"t": 4, "f": 6, "a": 5, "u": 3, "r": 2, ".": 2}[letter] for letter in layout))
    save(path, stored)
    picked = stored[tuple(0 if letter == "." else slice(None) for letter in layout)]
    expected = np.einsum(f"{layout.replace('.', '')}->{'t' * ('t' in layout)}fau{'r' * ('r' in layout)}", picked)
    expected = expected.reshape(-1, 6, 5, 6 if "r" in layout else 3)
    first_station = {"select": {"station": 0}} if "station" in axes else {}
    np.testing.assert_allclose(read(path, axes=axes, **first_station).values, expected, rtol=1e-6)


def test_pairs_of_variables(path):
    save_hdf5(path, x=H.real, y=H.imag, h_re=H.real, h_im=H.imag, size=abs(H), turn=np.angle(H, True), short=H.real[1:])
    assert np.array_equal(matrix(path, variable=["x", "y"]), H)
    np.testing.assert_allclose(matrix(path, variable=["size", "turn"], phase_unit="deg"), H)
    for variable, message in [
        (["h_im", "h_re"], "wrong order"),
        (["x", "short"], "one shape"),
        (["x", "x"], "two different"),
        ("h_re", "allow_real"),
    ]:
        with pytest.raises(InputError, match=message):
            read(path, variable=variable)


@pytest.mark.parametrize("save", [save_netcdf3, save_netcdf4])
def test_dimension_names_reveal_a_transposed_square(path, save):
    square = gaussian(3, 3)
    save(path, square.T, ("user", "antenna"))
    assert np.array_equal(matrix(path), square)
    assert np.array_equal(matrix(path, axes=["user", "antenna"]), square)
    save(path, square.T, ("rx", "tx"))  # an uplink measurement would swap them
    with pytest.raises(InputError, match=r'axes = \["user", "antenna"\]'):
        read(path)


def test_hdf5_that_is_not_finished_or_lies_elsewhere(path, tmp_path):
    save_hdf5(tmp_path / "other.h5", H=H)
    with h5py.File(path, "w") as file:
        file.create_dataset("blank", H.shape, complex)
        file.create_dataset("half", H.shape, complex, chunks=(1, 3))[:2] = H[:2]
        file["linked"], file["loop"] = h5py.ExternalLink("other.h5", "H"), file["/"]
        file.flush()
        if sys.platform != "win32":
            with pytest.raises(InputError, match="still open for writing"):
                read(path)
    for variable, message in [("blank", "never written"), ("half", "never written"), ("linked", "not followed")]:
        with pytest.raises(InputError, match=message):
            read(path, variable=variable)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(path, tmp_path):
    trap = np.array([Trap(tmp_path / "ran")])
    for write in (
        lambda: save_numpy(np.save, path, trap),
        lambda: save_numpy(np.savez, path, H=trap),
        lambda: path.write_bytes(pickle.dumps(trap)),
    ):
        write()
        with pytest.raises(InputError, match="pickle"):
            read(path)
    assert not (tmp_path / "ran").exists()


def npy_header(shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": shape})
    return header.getvalue()


def huge_npz(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("H.npy", npy_header((1 << 30, 3)))


def huge_mat(path, value=H):
    save_v5(path, {"H": value})
    raw = bytearray(path.read_bytes())
    raw[160:168] = struct.pack("<ii", 1 << 30, 3)
    packed = zlib.compress(raw[128:])
    path.write_bytes(raw[:128] + struct.pack("<II", 15, len(packed)) + packed)


def huge_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("H", (1 << 30, 3), complex, compression="gzip")


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_bytes(npy_header((1 << 30, 3))), "1073741824 antennas"),
        (lambda path: path.write_bytes(npy_header((1 << 20, 3))), "1048576 antennas"),
        (huge_npz, "1073741824 antennas"),
        (huge_mat, "1073741824 antennas"),
        (lambda path: huge_mat(path, ["a", H]), "damaged"),
        (huge_hdf5, "1073741824 antennas"),
    ],
)
def test_declared_sizes_are_refused_before_allocating(path, write, message):
    write(path)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 4 << 20
    finally:
        tracemalloc.stop()


def test_paths_that_hold_no_channel(path, tmp_path):
    for missing, message in [(path, "check the path"), (tmp_path, "folder"), ("a\0b", "check the path")]:
        with pytest.raises(InputError, match=message):
            read(missing)
    save_numpy(lambda file: (np.save(file, H), np.save(file, H)), path)
    with pytest.raises(InputError, match="one array per file"):
        read(path)
    save_numpy(np.save, path, 0 * H)
    assert not matrix(path).any()
    with pytest.raises(InputError, match="not written yet"):
        read(path, watch=True)
    with pytest.raises(InputError, match="leave `variable` out"):
        read(path, variable="H")


def test_npy_needs_neither_scipy_nor_h5py(path):
    WRITERS["npy"](path)
    code = (
        "import sys; from vhetnet.bs_agent.readers import read_channel; from vhetnet.common.settings.csi import Csi;"
        "read_channel(Csi(file=sys.argv[1]), 3); print({'scipy', 'h5py'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True).strip() == "set()"


def arranged(array, users=3, **settings):
    return arrange(array, Csi(plugin="radio:measure", **settings), users, "the plug-in's array")


def test_arrange_orders_axes_and_copies():
    stored = gaussian(3, 2, 5, 4, 6)
    channel = arranged(stored, axes=["user", 1, "antenna", "subcarrier", "snapshot"])
    assert channel.has_subcarriers and channel.has_snapshots
    assert np.array_equal(channel.values, stored[:, 1].transpose(3, 2, 1, 0))
    assert not np.shares_memory(arranged(H).values, H)


@pytest.mark.parametrize(
    ("array", "users", "settings", "expected"),
    [
        (H.tolist(), None, {}, H),
        (H[None, :, None, :], 3, {}, H),
        (H[:, 0], 1, {}, H[:, :1]),
        (H[0], 3, {}, H[:1]),
        (H.real, 3, {"allow_real": True}, H.real),
        ((H.real, H.imag), 3, {"axes": ["part", "antenna", "user"]}, H),
        (np.stack([H.real.T, H.imag.T], -1), 3, {"axes": ["user", "antenna", "Part"]}, H),
    ],
)
def test_arrange_accepts(array, users, settings, expected):
    assert np.array_equal(arranged(array, users, **settings).values, expected[None, None])


@pytest.mark.parametrize(
    ("array", "settings", "message"),
    [
        (H.T, {}, r'transposed, set `axes = \["user", "antenna"\]`'),
        (H[:, :2], {}, "has 2 users, but the network has 3"),
        (H.real, {}, "allow_real"),
        (gaussian(2, 5, 3), {}, "set `axes`"),
        (gaussian(3, 1, 3, 1), {}, "set `axes`"),
        (H, {"axes": ["antenna", "user", 0]}, "one per axis"),
        (H[None], {"axes": [1, "antenna", "user"]}, "from 0 to 0"),
        (H[None].real, {"axes": ["part", "antenna", "user"]}, "length 2"),
        (np.where(H[1, 2] == H, np.nan, H), {}, "NaN.*antenna 1, user 2"),
        (np.ma.masked_where(H[1, 2] == H, H), {}, "NaN.*antenna 1, user 2"),
        (np.where(H[1, 2] == H, np.inf, H), {}, "infinite"),
        (H * 1e200, {}, r"over 1e\+30"),
        (H[:0], {}, "empty"),
        ([[1j, 2], [3]], {}, "not an array"),
        (None, {}, "NoneType"),
        ("H", {}, "text"),
    ],
)
def test_arrange_refuses(array, settings, message):
    with pytest.raises(InputError, match=f"^the plug-in's array.*{message}"):
        arranged(array, **settings)
