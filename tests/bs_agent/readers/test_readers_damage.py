"""Cut and corrupted files of every format give a message or a finite channel, never a crash, a hang or a traceback."""

import struct

import h5py
import numpy as np
import pytest
from channel_writers import (
    WRITERS,
    H,
    classic_netcdf,
    matrix,
    read,
    save_json,
    save_octave,
    save_v5,
    save_v73,
)

from vhetnet.common.basics.errors import InputError

SINGLE = H.astype(np.complex64)
USERS = tuple({"name": name, "h": H[:, [n]]} for n, name in enumerate("abc"))
BY_USER = {"variable": "ue(:).h", "axes": ["user", "antenna"]}
RECORDS = {name: (("snapshot", "user"), part, {"valid_max": 9.0}) for name, part in (("re", H.real), ("im", H.imag))}
FIXTURES = {kind: (write, {}) for kind, write in WRITERS.items() if kind != "mat73-early"} | {
    "raw": (lambda path: SINGLE.tofile(path), {"shape": [5, 3]}),
    "mat5-structs": (lambda path: save_v5(path, {"ue": USERS}), BY_USER),
    "mat73-structs": (lambda path: save_v73(path, {"ue": USERS}), BY_USER),
    "octave-structs": (lambda path: save_octave(path, {"ue": USERS}), BY_USER),
    "netcdf3-records": (
        lambda path: classic_netcdf(path, {"snapshot": None, "user": 3}, RECORDS),
        {"axes": ["antenna", "user"]},
    ),
    "json-objects": (
        lambda path: save_json(path, {"ue": [{"id": n, "h": list(map(str, H[:, n]))} for n in range(3)]}),
        {"variable": "ue[:].h", "axes": ["user", "antenna"]},
    ),
}
WITH_CHECKSUMS = ("npz", "npz-compressed", "npz-polar", "mat5-compressed")


def written(kind, path):
    write, settings = FIXTURES[kind]
    write(path)
    np.testing.assert_allclose(matrix(path, **settings), H, rtol=1e-6)
    return path.read_bytes(), settings


@pytest.mark.parametrize("kind", FIXTURES)
def test_a_cut_file_is_refused(path, kind):
    whole, settings = written(kind, path)
    for length in {0, 3, len(whole) - 1, *np.random.default_rng(0).integers(len(whole), size=12).tolist()}:
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"channel\.dat"):
            read(path, **settings)


def corrupted(whole, rng):
    """Flip a byte, overwrite a stretch with zeros, ones or noise, or lose a stretch. Padding is not aimed at."""
    damaged = bytearray(whole)
    start, length = int(rng.choice(np.flatnonzero(np.frombuffer(whole, "u1")))), int(rng.integers(1, 9))
    match rng.integers(5):
        case 0:
            del damaged[start : start + length]
        case 1:
            damaged[start : start + length] = [bytes(length), b"\xff" * length, rng.bytes(length)][rng.integers(3)]
        case _:
            damaged[start] ^= int(rng.integers(1, 256))
    return damaged


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", FIXTURES)
def test_a_corrupted_file_gives_a_message_or_a_finite_channel(path, kind):
    (whole, settings), rng, refused = written(kind, path), np.random.default_rng(1), 0
    for _ in range(10 if h5py.is_hdf5(path) else 100):
        path.write_bytes(corrupted(whole, rng))
        try:
            values = read(path, **settings).values
        except InputError as error:
            assert "channel.dat" in str(error)
            refused += 1
        else:
            assert np.isfinite(values).all()
            assert kind not in WITH_CHECKSUMS or np.allclose(values, H, rtol=1e-12)
    assert refused


def test_hdf5_with_a_damaged_float_type(path):
    WRITERS["hdf5"](path)
    double = struct.pack("<4BI", 52, 11, 0, 52, 1023)  # the places of exponent and mantissa, and the exponent's bias
    path.write_bytes(path.read_bytes().replace(double, double[:4] + struct.pack("<I", 5000), 1))
    with pytest.raises(InputError, match=r"damaged.*overlap"):
        read(path)


def with_a_text_attribute(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("H", data=H).attrs["units"] = "1"
    return path.read_bytes()


@pytest.mark.slow
def test_hdf5_that_sends_the_library_into_a_loop(path):
    whole = with_a_text_attribute(path)
    objects = whole.index(b"GCOL") + 16  # of the global heap: one of no size makes a walk through it stand still
    path.write_bytes(whole[:objects] + bytes(16) + whole[objects + 16 :])
    with pytest.raises(InputError, match=r"channel\.dat is a damaged or half-written HDF5 file"):
        read(path)
    path.write_bytes(whole)
    assert np.array_equal(matrix(path), H)


def test_hdf5_that_crashes_the_library(path):
    whole = with_a_text_attribute(path)
    text_type = b"\x19\x01\x01\x00\x10\x00\x00\x00"  # variable length, a string, UTF-8, 16 bytes
    assert whole.count(text_type) == 1
    path.write_bytes(whole.replace(text_type, b"\x19\x0f" + text_type[2:]))
    with pytest.raises(InputError, match=r"channel\.dat is a damaged or half-written HDF5 file"):
        read(path)
    path.write_bytes(whole)
    assert np.array_equal(matrix(path), H)
