"""Classic NetCDF, and the attributes by which NetCDF of any version packs values and marks missing ones."""

import io
import os
import warnings
from collections.abc import Generator, Mapping
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from vhetnet.bs_agent.readers.stored import Census, Index, Stored, typed

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")


def unpack(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Turn marked values into NaN, and apply `scale_factor` and `add_offset`."""
    if not attributes or values.dtype.kind not in "iuf":
        return values
    missing = np.zeros(values.shape, bool)
    for key in ("_FillValue", "missing_value"):
        if key in attributes:
            missing |= np.isin(values, np.asarray(attributes[key]).astype(values.dtype))
    scale, offset = np.ravel(attributes.get("scale_factor", 1))[0], np.ravel(attributes.get("add_offset", 0))[0]
    return np.where(missing, np.nan, values.astype(float) * scale + offset)


class _Bounded(io.RawIOBase):
    """A file that refuses to read past its end, so that a damaged header cannot make SciPy allocate."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._size = file, file.seek(0, os.SEEK_END)
        self._budget = 2 * self._size
        file.seek(0)

    def read(self, size: int = -1, /) -> bytes:
        self._budget -= size
        if not 0 <= size <= self._size - self.tell() or self._budget < 0:
            raise EOFError(f"its header declares more than its {self._size} bytes")
        return self._file.read(size)

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        return self._file.seek(offset, whence)

    def tell(self) -> int:
        return self._file.tell()


def arrays(file: BinaryIO, what: str) -> Generator[Stored, None, None]:
    from scipy.io import netcdf_file

    census = Census(what)
    with warnings.catch_warnings(action="ignore"), netcdf_file(_Bounded(file), mmap=False) as dataset:
        variables = dict(dataset.variables)
    for name, variable in variables.items():
        census.count(0)
        data = variable.data
        yield typed(name, data.shape, data.dtype, partial(_load, variable), labels=variable.dimensions)


def _load(variable: Any, index: Index) -> np.ndarray:
    attributes = {key: getattr(variable, key) for key in PACKING if hasattr(variable, key)}
    return unpack(np.asarray(variable.data[index]), attributes)
