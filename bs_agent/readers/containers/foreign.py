"""Formats that are recognised but not read, each with a way to convert it."""

import re
from collections.abc import Sequence
from pathlib import Path

_SAVE_ARRAY = "save the channel with numpy.save"
_SAVE_SHEET = "save the sheet as CSV"
_USE_CAPTURE_TOOL = f"read it with CSIKit or csiread, and {_SAVE_ARRAY}"
_UNPACK = "unpack it first"
_TORCH = 'convert it with numpy.save("h.npy", torch.load(FILE).numpy())'

_BY_START = {
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded; save it with numpy.save",
    rb"\x1f\x8b\x08": f"compressed with gzip; {_UNPACK}",
    rb"BZh[1-9]1AY": f"compressed with bzip2; {_UNPACK}",
    rb"\xfd7zXZ": f"compressed with xz; {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard; {_UNPACK}",
    rb"\x04\x22\x4d\x18": f"compressed with LZ4; {_UNPACK}",
    rb"7z\xbc\xaf": f"a 7-Zip archive; {_UNPACK}",
    rb"Rar!\x1a": f"a RAR archive; {_UNPACK}",
    rb".{257}ustar": f"a tar archive; {_UNPACK}",
    rb"\xd0\xcf\x11\xe0": f"an Excel workbook; {_SAVE_SHEET}",
    rb"PAR1[\x00-\x1f]": 'a Parquet table; convert it with pandas.read_parquet(FILE).to_csv("h.csv")',
    rb"ARROW1\0|FEA1[\x00-\x1f]": (
        'an Arrow or Feather table; convert it with pandas.read_feather(FILE).to_csv("h.csv")'
    ),
    rb"SQLite format 3\0": "an SQLite database; export the table with `sqlite3 -header -csv`",
    rb".{4}\0{4}\{\".*\"dtype\"": f"a safetensors file; read it with safetensors.numpy.load_file, and {_SAVE_ARRAY}",
    rb"\x0e\x03\x13\x01": "HDF4; convert it with h4toh5",
    rb"TDSm": f"a LabVIEW TDMS file; read it with the npTDMS package, and {_SAVE_ARRAY}",
    rb"SIMPLE  =": f"a FITS file; read it with astropy.io.fits, and {_SAVE_ARRAY}",
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x4d\x3c\xb2\xa1|\n\r\r\n.{4}\x4d\x3c\x2b\x1a": (
        f"a packet capture (pcap); for Nexmon's CSI, {_USE_CAPTURE_TOOL}"
    ),
    rb"[\x00-\x02].\xbb.{6}\0\0[\x01-\x03]{2}": f"a log of the Intel 5300 CSI Tool; {_USE_CAPTURE_TOOL}",
    rb"(?:.*\n)?CSI_DATA,(?:AP|STA|PASSIVE|\d+),": f"an ESP32's log of CSI; {_USE_CAPTURE_TOOL}",
    rb"# Created by Octave": "in Octave's text format; write it with `save -v7`",
    rb"Octave-1-[LB]": "in Octave's binary format; write it with `save -v7`",
    rb"(?:\s*![^\n]*\n)*\s*#\s*(?i:[kmg]?hz\s+[syzhg]\s+(?:ma|db|ri)\b)": (
        f"a Touchstone file; read it with scikit-rf, and {_SAVE_ARRAY}"
    ),
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file with `git lfs pull`",
    rb"\s*<(?i:!doctype html|html)": "a web page; download the raw file that it shows",
    rb"\s*<\?xml": f"XML; {_SAVE_ARRAY} or as CSV",
    rb"%PDF-|\x89PNG|\xff\xd8\xff[\xe0\xe1]|GIF8[79]a": f"a picture or a PDF document; {_SAVE_ARRAY}",
}
_BY_SUFFIX = {
    (".tfrecord", ".tfrecords"): f"a TensorFlow record file; read it with tf.data.TFRecordDataset, and {_SAVE_ARRAY}",
    (".csi",): f"a PicoScenes capture; read it with csiread or the PicoScenes toolbox, and {_SAVE_ARRAY}",
}
_BY_MEMBER = {
    "xl/workbook": f"an Excel workbook; {_SAVE_SHEET}",
    "content.xml": f"an OpenDocument spreadsheet; {_SAVE_SHEET}",
    "data.pkl": f"a PyTorch file, which holds a pickle and is never loaded; {_TORCH}",
    ".zarray": f"a Zarr store; open it with zarr, and {_SAVE_ARRAY}",
    "zarr.json": f"a Zarr store; open it with zarr, and {_SAVE_ARRAY}",
}
RAW_SUFFIXES = (".cf32", ".fc32", ".c64", ".cfile", ".sigmf-data")


def describe(head: bytes) -> str | None:
    """What a file that starts with these bytes is, and how to convert it."""
    return next((text for start, text in _BY_START.items() if re.match(start, head, re.DOTALL)), None)


def describe_archive(names: Sequence[str]) -> str:
    """The same for a ZIP archive without NumPy arrays, from the names of its members."""
    for member, text in _BY_MEMBER.items():
        if any(member in name for name in names):
            return text
    return f"a ZIP archive without NumPy arrays; {_UNPACK}"


def describe_binary(path: Path) -> str:
    """The same for binary data with no header that is known."""
    for suffixes, text in _BY_SUFFIX.items():
        if path.suffix.lower() in suffixes:
            return text
    samples, rest = divmod(path.stat().st_size, 8)
    count = "" if rest else f", whose lengths multiply to {samples}"
    return (
        "binary data with no header that is known. If it is raw complex64, as GNU Radio's file sink writes it, "
        f"state `shape = [antennas, users]` (--shape){count}. If it is a Wi-Fi card's log of CSI (Intel, Atheros, "
        "Nexmon, FeitCSI), read it with CSIKit or csiread. Otherwise read it with the tool that wrote it. Then save "
        "the channel as .npy, MAT, HDF5, NetCDF, JSON or CSV"
    )
