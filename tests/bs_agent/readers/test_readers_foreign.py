"""Raw complex64, and formats that are not read: each is named, with a way to convert it."""

import bz2
import gzip
import io
import lzma
import sqlite3
import tarfile
import zipfile
from contextlib import closing

import numpy as np
import pytest
from channel_writers import SMALL, H, gaussian, matrix, read

from vhetnet.common.basics.errors import InputError


def zipped(*names):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as file:
        for name in names:
            file.writestr(name, "1")
    return content.getvalue()


def tarred():
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w") as file:
        file.addfile(tarfile.TarInfo("h.csv"))
    return content.getvalue()


def database():
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.execute("create table h (re, im)")
        return connection.serialize()


FOREIGN = {
    "Intel 5300 CSI Tool; read it with CSIKit or csiread": b"\x01\x89\xbb\xa6\x86\0\0\x01\0\0\0\x03\x02" + bytes(382),
    "log of CSI; read it with CSIKit": b"type,role,mac\nCSI_DATA,AP,3C:71:BF:6D:2A:78,-73,[101 -48 5 0]\n",
    r"Atheros, Nexmon, FeitCSI., read it with CSIKit or csiread": b"\x00\x07\x9b\x01" * 99,
    "gzip; unpack": gzip.compress(b"1+2i,3\n"),
    "bzip2; unpack": bz2.compress(b"1+2i,3\n"),
    "xz; unpack": lzma.compress(b"1+2i,3\n"),
    "tar archive; unpack": tarred(),
    "ZIP archive.*unpack": zipped("h.csv"),
    "Excel workbook.*CSV": zipped("[Content_Types].xml", "xl/workbook.xml"),
    "PyTorch.*torch.load": zipped("h/data.pkl", "h/data/0"),
    "SQLite.*-csv": database(),
    "Parquet.*read_parquet": b"PAR1\x15\x04\x15\x20",
    "pcap.*CSIKit": b"\xd4\xc3\xb2\xa1\x02\x00\x04\x00" + bytes(16),
    "Octave's text format.*-v7": b"# Created by Octave 7.3.0\n# name: H\n# rows: 1\n# columns: 2\n (1,2) (3,4)\n",
    "Touchstone.*scikit-rf": b"! two ports\n# GHz S RI R 50\n1.0 0.1 0.2 0.3 0.4\n",
    "Git LFS pointer.*git lfs pull": b"version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n",
    "web page": b"\n<!DOCTYPE html>\n<html><body>1,2</body></html>\n",
}


@pytest.mark.parametrize("message", FOREIGN)
def test_a_foreign_format_is_named_and_not_called_damaged(path, message):
    path.write_bytes(FOREIGN[message])
    with pytest.raises(InputError, match=message) as raised:
        read(path)
    assert "damaged" not in str(raised.value).replace(str(path), "")


def test_raw_complex64_needs_its_shape(path):
    rng = np.random.default_rng(3)
    for _ in range(200):
        shape = tuple(rng.integers((2, 1), 6).tolist())
        values = (gaussian(*shape) * 10 ** rng.uniform(-7, 3)).astype(np.complex64)
        values = np.round(values) + 1 if rng.random() < 0.2 else values
        values.tofile(path)
        with pytest.raises(InputError, match=rf"raw complex64.*`shape.*multiply to {values.size}\."):
            read(path)
        assert np.array_equal(matrix(path, None, shape=shape), values)


def test_a_raw_recording(path):
    frames = np.array([SMALL, 2 * SMALL], np.complex64)
    frames.tofile(path)
    assert np.array_equal(read(path, 2, shape=[-1, 3, 2], axes=["snapshot", "antenna", "user"]).values[:, 0], frames)
    for shape, message in [([3, 2], r"2 arrays of 3 x 2.*\[-1, 3, 2\]"), ([5, 2], "no multiple of the 80")]:
        with pytest.raises(InputError, match=message):
            read(path, 2, shape=shape)


def test_a_shape_is_refused_for_a_file_that_has_its_own(tmp_path):
    np.save(tmp_path / "h.npy", H)
    with pytest.raises(InputError, match="a shape of its own"):
        read(tmp_path / "h.npy", shape=[-1, 1])
