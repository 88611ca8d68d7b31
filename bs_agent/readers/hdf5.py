"""HDF5 and the formats built on it: NetCDF-4 and MAT v7.3. Links to other files are not followed."""

import math
import sys
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from vhetnet.bs_agent.readers.mat5 import element_name
from vhetnet.bs_agent.readers.netcdf3 import PACKING, unpack
from vhetnet.bs_agent.readers.stored import MAX_ITEMS, Census, Index, Stored, check_entries, typed
from vhetnet.common.errors import InputError

_MATLAB_NUMBERS = ("double", "single", "int", "uint")


def arrays(file: BinaryIO, matlab: bool, what: str, stack: ExitStack) -> Generator[Stored, None, None]:
    """The file's datasets; `stack` keeps it open for their `load`."""
    import h5py

    _check_unlocked(file, what)
    root = stack.enter_context(h5py.File(file, "r"))
    yield from _Walk(root, matlab, what).visit(root, "", ())


def _check_unlocked(file: BinaryIO, what: str) -> None:
    """Refuse a file that an HDF5 writer has open. No lock is kept, since that would make the next writer fail."""
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        fcntl.flock(file, fcntl.LOCK_UN)
    except BlockingIOError:
        raise InputError(f"{what} is still open for writing; close it in the program that writes it") from None
    except OSError:  # a file system without locks
        return


def _check_fields(dtype: np.dtype) -> None:
    """h5py widens a damaged float type in place, and reading such a compound writes past the buffer."""
    end = dtype.itemsize
    for field, offset, *_ in sorted((dtype.fields or {}).values(), key=lambda entry: -entry[1]):
        if offset + field.itemsize > end:
            raise ValueError("the fields of a compound type overlap")
        end = offset


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class _Walk:
    def __init__(self, root: Any, matlab: bool, what: str) -> None:
        self._root, self._matlab, self._what, self._census = root, matlab, what, Census(what)

    def visit(self, item: Any, name: str, ancestors: tuple[Any, ...]) -> Iterator[Stored]:
        import h5py

        self._census.count(len(ancestors))
        if item.id in ancestors:
            return
        ancestors += (item.id,)
        kind = _text(item.attrs.get("MATLAB_class", "")) if self._matlab else ""
        if isinstance(item, h5py.Group):
            if kind not in ("", "struct"):
                sparse = "MATLAB_sparse" in item.attrs
                yield Stored(name, (), "a sparse matrix, which full() converts" if sparse else "a MATLAB object")
            else:
                yield from self._members(item, name, ancestors)
        elif not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        elif item.external or item.is_virtual:
            yield Stored(name, item.shape, "values that lie in other files")
        elif self._is_references(item):
            for n, target in enumerate(self._targets(item)):
                yield from self.visit(target, element_name(name, n, item.size, "{}"), ancestors)
        elif not _text(item.attrs.get("NAME", "")).startswith("This is a netCDF dimension but not"):
            yield self._dataset(item, name, kind)

    def _members(self, group: Any, name: str, ancestors: tuple[Any, ...]) -> Iterator[Stored]:
        import h5py

        for key in group:
            if self._matlab and key in ("#refs#", "#subsystem#"):
                continue
            path = f"{name}{'.' if self._matlab else '/'}{_text(key)}" if name else _text(key)
            link = group.get(key, getlink=True)
            if not isinstance(link, h5py.HardLink):
                self._census.count(len(ancestors))
                target = f"{link.path} in {getattr(link, 'filename', 'this file')}"
                yield Stored(path, (), f"a link to {target}, which is not followed")
                continue
            member = group[key]
            if name and self._is_references(member) and "MATLAB_class" not in member.attrs:  # a struct array's field
                for n, target in enumerate(self._targets(member)):
                    yield from self.visit(target, f"{element_name(name, n, member.size, '()')}.{key}", ancestors)
            else:
                yield from self.visit(member, path, ancestors)

    def _is_references(self, item: Any) -> bool:
        import h5py

        return self._matlab and isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is h5py.Reference

    def _targets(self, references: Any) -> Iterator[Any]:
        """What a cell array points to. HDF5's row order over reversed axes is MATLAB's column order."""
        if max(references.size, math.prod(references.chunks or ())) > MAX_ITEMS:
            raise InputError(
                f"{self._what} has a cell or struct array over the limit of {MAX_ITEMS} elements; "
                "save the channel in a file of its own"
            )
        return (self._root[reference] for reference in np.ravel(references[()]))

    def _dataset(self, dataset: Any, name: str, kind: str) -> Stored:
        load = partial(self._load, dataset, f"{self._what}, variable '{name}',")
        if dataset.dtype.kind == "O":
            return Stored(name, dataset.shape, "text or references")
        if not self._matlab:
            return typed(name, dataset.shape, dataset.dtype, load, labels=self._labels(dataset))
        if dataset.attrs.get("MATLAB_empty", 0):
            return Stored(name, (0, 0), "no values")
        shape = dataset.shape[::-1]
        if kind and not kind.startswith(_MATLAB_NUMBERS):
            return Stored(name, shape, {"char": "text", "logical": "logical values"}.get(kind, "a MATLAB object"))
        stored = typed(name, shape, dataset.dtype, lambda index: load(index[::-1]).T, matlab=True)
        return replace(stored, type="complex " * stored.is_complex + kind) if kind and stored.load else stored

    def _labels(self, dataset: Any) -> tuple[str, ...]:
        """The names of the axes: HDF5's labels, or NetCDF-4's dimensions."""
        if "DIMENSION_LABELS" in dataset.attrs:
            labels = [_text(label) for label in dataset.attrs["DIMENSION_LABELS"]]
        else:
            scales = dataset.attrs.get("DIMENSION_LIST", ())
            labels = [_text(self._root[refs[0]].name).rpartition("/")[2] if len(refs) else "" for refs in scales]
        return tuple(labels) if len(labels) == dataset.ndim else ()

    def _load(self, dataset: Any, what: str, index: Index) -> np.ndarray:
        import h5py

        _check_fields(dataset.dtype)
        check_entries(dataset.chunks or (), f"a chunk of {what}")
        if dataset.chunks:  # what was never written would read as zeros
            grid = (-(-length // chunk) for length, chunk in zip(dataset.shape, dataset.chunks, strict=True))
            written = dataset.id.get_num_chunks() >= math.prod(grid)
        else:
            written = dataset.id.get_storage_size() > 0
        if not written:
            raise InputError(f"{what} has parts that were never written; write every entry, zeros included")
        filters = dataset.id.get_create_plist()
        for code in (filters.get_filter(n)[0] for n in range(filters.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise InputError(f"{what} needs the HDF5 filter {code}; repack the file with `h5repack -f GZIP=4`")
        attributes = {key: dataset.attrs[key] for key in PACKING if key in dataset.attrs}
        return unpack(np.asarray(dataset[index]), attributes)
