"""Classic NetCDF: CDF-1, CDF-2 (64-bit offsets) and CDF-5 (64-bit data).

SciPy's reader loads or maps the whole file. This one parses the header, and then reads only the picked entries.
"""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np

from vhetnet.bs_agent.readers.containers.flat import gather, row_major_strides
from vhetnet.bs_agent.readers.containers.netcdf_conventions import unit_of, unpack
from vhetnet.bs_agent.readers.stored import MAX_DEPTH, ItemCounter, Picks, Shape, StoredArray, typed

_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12
_TYPES = dict(enumerate(("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"), 1))
_UNLIMITED = 0
"""The stated length of the dimension along which records are appended."""
_LARGEST_FIELD = 1 << 24


@dataclass(frozen=True)
class _NetcdfVariable:
    name: str
    dimensions: tuple[str, ...]
    shape: Shape
    attributes: dict[str, Any]
    dtype: np.dtype
    start: int

    @property
    def has_records(self) -> bool:
        return self.shape[:1] == (_UNLIMITED,)

    @property
    def record_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize


class _Header:
    """The fields of the header in their order. All are big-endian, and padded to four bytes."""

    def __init__(self, file: IO[bytes], what: str) -> None:
        self._file, self._counter = file, ItemCounter(what)
        file.seek(0)
        version = self._bytes(4)[3]
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8
        self.records = int.from_bytes(self._bytes(self._count_bytes), signed=True)
        """Negative while the file is streamed."""
        self._dimensions = [(self._name(), self._count()) for _ in self._list(_DIMENSIONS)]
        self._attributes()
        self.variables = [self._variable() for _ in self._list(_VARIABLES)]

    def _bytes(self, count: int) -> bytes:
        padded = count + -count % 4
        data = self._file.read(min(padded, _LARGEST_FIELD))
        if len(data) < padded:
            raise EOFError("its header ends early")
        return data[:count]

    def _count(self) -> int:
        return int.from_bytes(self._bytes(self._count_bytes))

    def _name(self) -> str:
        return self._bytes(self._count()).decode(errors="replace")

    def _type(self) -> np.dtype:
        code = int.from_bytes(self._bytes(4))
        if code not in _TYPES:
            raise ValueError(f"{code} is not the code of a type")
        return np.dtype(_TYPES[code])

    def _list(self, expected_tag: int) -> Iterator[None]:
        tag, length = int.from_bytes(self._bytes(4)), self._count()
        if length and tag != expected_tag:
            raise ValueError("the lists of its header are out of order")
        for _ in range(length):
            self._counter.count(0)
            yield

    def _attributes(self) -> dict[str, Any]:
        attributes = {}
        for _ in self._list(_ATTRIBUTES):
            name, dtype = self._name(), self._type()
            data = self._bytes(self._count() * dtype.itemsize)
            attributes[name] = data.rstrip(b"\0") if dtype.kind == "S" else np.frombuffer(data, dtype)
        return attributes

    def _variable(self) -> _NetcdfVariable:
        name, rank = self._name(), self._count()
        if rank > MAX_DEPTH:
            raise ValueError(f"a variable has {rank} axes")
        dimensions = [self._dimensions[self._count()] for _ in range(rank)]
        attributes, dtype = self._attributes(), self._type()
        self._count()  # the size in bytes, which the shape gives too
        start = int.from_bytes(self._bytes(self._offset_bytes))
        names, shape = tuple(name for name, _ in dimensions), tuple(length for _, length in dimensions)
        return _NetcdfVariable(name, names, shape, attributes, dtype, start)


def arrays(file: IO[bytes], what: str) -> Iterator[StoredArray]:
    size, header = file.seek(0, os.SEEK_END), _Header(file, what)
    # A record holds one slab of each variable that has records. Slabs are padded unless there is only one.
    slabs = [variable.record_bytes for variable in header.variables if variable.has_records]
    record_bytes = slabs[0] if len(slabs) == 1 else sum(slab + -slab % 4 for slab in slabs)
    records = header.records
    if records < 0 and record_bytes:
        records = (size - min(variable.start for variable in header.variables if variable.has_records)) // record_bytes
    for variable in header.variables:
        shape, strides = variable.shape, row_major_strides(variable.shape, variable.dtype.itemsize)
        if variable.has_records:
            shape, strides = (max(records, 0), *shape[1:]), (record_bytes, *strides[1:])
        last = variable.start + sum((length - 1) * stride for length, stride in zip(shape, strides, strict=True))
        if math.prod(shape) and last + variable.dtype.itemsize > size:
            raise EOFError(f"it has {size} of at least {last + variable.dtype.itemsize} bytes")
        load = partial(_load, file, variable, strides)
        unit = unit_of(variable.attributes)
        yield typed(variable.name, shape, variable.dtype, load, axis_names=variable.dimensions, unit=unit)


def _load(file: IO[bytes], variable: _NetcdfVariable, strides: Shape, picks: Picks) -> np.ndarray:
    return unpack(gather(file, variable.start, variable.dtype, strides, picks), variable.attributes, is_netcdf=True)
