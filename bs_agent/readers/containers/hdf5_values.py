"""Reading the picked entries of one HDF5 dataset."""

import math
from functools import cached_property
from itertools import product

import h5py
import numpy as np

from vhetnet.bs_agent.readers.containers import netcdf_conventions
from vhetnet.bs_agent.readers.containers.flat import from_zero
from vhetnet.bs_agent.readers.stored import Picks, check_entries, take
from vhetnet.common.basics.errors import InputError

_SMALL_READ = 1 << 16
"""Entries that are read sooner than skipped."""
_MOST_WASTE = 4
"""Entries that are read for each one that is wanted."""


class Values:
    def __init__(self, dataset: h5py.Dataset, is_netcdf: bool, what: str) -> None:
        self._dataset, self._is_netcdf, self._what = dataset, is_netcdf, what

    @cached_property
    def fills_with_zeros(self) -> bool:
        """NetCDF has no default fill value for a complex type, so its library leaves zeros where nothing is written.

        Zeros are true ones where the variable has another mark for a gap, or a chunk of its own for every entry.
        """
        dataset = self._dataset
        if not self._is_netcdf or dataset.dtype.kind not in "cV" or math.prod(dataset.chunks or (0,)) == 1:
            return False
        marks = dataset.fillvalue, dataset.attrs.get("_FillValue", 0)
        return not any(any(np.asarray(mark).tobytes()) for mark in marks)

    def load(self, picks: Picks) -> np.ndarray:
        dataset = self._dataset
        _check_fields(dataset.dtype)
        check_entries(dataset.chunks or (), f"a chunk of {self._what}", "repack the file with smaller chunks")
        self._check_filters()
        if not (self._is_all_written or self._unwritten_reads_as_missing() or self._is_written(picks)):
            raise InputError(
                f"{self._what} has parts that were never written; write every entry, zeros included, or leave those "
                "parts out with `select`"
            )
        attributes = {key: dataset.attrs[key] for key in netcdf_conventions.ATTRIBUTES if key in dataset.attrs}
        with np.errstate(all="ignore"):
            return netcdf_conventions.unpack(self._read(picks), attributes, self._is_netcdf)

    def _read(self, picks: Picks) -> np.ndarray:
        """Read the box around the picks; where that is far larger than they are, each half of a list of them."""
        box = [each if isinstance(each, range) else range(each[0], each[-1] + 1) for each in picks]
        if math.prod(map(len, box)) > max(_MOST_WASTE * math.prod(map(len, picks)), _SMALL_READ):
            axis = max(range(len(picks)), key=lambda axis: len(box[axis]) / len(picks[axis]))
            middle = len(picks[axis]) // 2
            halves = picks[axis][:middle], picks[axis][middle:]
            return np.concatenate([self._read((*picks[:axis], half, *picks[axis + 1 :])) for half in halves], axis)
        values = np.asarray(self._dataset[tuple(slice(each[0], each[-1] + 1, each.step) for each in box)])
        return take(values, tuple(range(len(each)) if isinstance(each, range) else from_zero(each) for each in picks))

    def _check_filters(self) -> None:
        filters = self._dataset.id.get_create_plist()
        for code in (filters.get_filter(n)[0] for n in range(filters.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise InputError(
                    f"{self._what} needs the HDF5 filter {code}; repack the file with `h5repack -f GZIP=4`"
                )

    @cached_property
    def _is_all_written(self) -> bool:
        dataset = self._dataset
        if not dataset.chunks:
            return dataset.id.get_storage_size() > 0
        grid = (-(-length // chunk) for length, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        return dataset.id.get_num_chunks() >= math.prod(grid)

    def _is_written(self, picks: Picks) -> bool:
        """Whether the file has every chunk that the picks touch. One that it lacks would read as zeros."""
        if not self._dataset.chunks:
            return False
        written: set[tuple[int, ...]] = set()
        self._dataset.id.chunk_iter(lambda chunk: written.add(chunk.chunk_offset))
        corners = ({n - n % chunk for n in each} for each, chunk in zip(picks, self._dataset.chunks, strict=True))
        return all(corner in written for corner in product(*corners))

    def _unwritten_reads_as_missing(self) -> bool:
        """Then the error for a missing value names the place."""
        dataset = self._dataset
        if (
            dataset.dtype.kind not in "iufc"
            or dataset.id.get_create_plist().get_fill_time() == h5py.h5d.FILL_TIME_NEVER
        ):
            return False
        attributes = {key: dataset.attrs[key] for key in netcdf_conventions.ATTRIBUTES if key in dataset.attrs}
        fill = np.array([dataset.fillvalue], dataset.dtype)
        return bool(np.isnan(netcdf_conventions.unpack(fill, attributes, self._is_netcdf)[0]))


def _check_fields(dtype: np.dtype) -> None:
    """h5py widens a damaged float type in place, and reading such a compound writes past the buffer."""
    end = dtype.itemsize
    for field, offset, *_ in sorted((dtype.fields or {}).values(), key=lambda entry: -entry[1]):
        if offset + field.itemsize > end:
            raise ValueError("the fields of a compound type overlap")
        end = offset
