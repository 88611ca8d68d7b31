"""How plain HDF5, NetCDF-4, MAT v7.3 and Octave lay their variables out. Links to other files are not followed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import h5py
import numpy as np

from vhetnet.bs_agent.readers.containers.hdf5_values import Values
from vhetnet.bs_agent.readers.containers.netcdf_conventions import unit_of
from vhetnet.bs_agent.readers.stored import (
    MAX_ITEMS,
    MAX_LABEL_BYTES,
    ItemCounter,
    Shape,
    StoredArray,
    as_text,
    element_name,
    rows_of_characters,
    strings,
    typed,
)
from vhetnet.common.basics.errors import InputError

_MATLAB_NUMBERS = ("double", "single", "int", "uint")
_SPARSE = "a sparse matrix, which full() converts"
_NETCDF_MARKS = ("_Netcdf4Coordinates", "_Netcdf4Dimid")


@dataclass(frozen=True)
class _Place:
    """Where the walk stands: an item's name for the user, and what encloses it."""

    name: str = ""
    ancestors: tuple[Any, ...] = ()
    cell_shapes: tuple[Shape, ...] = ()

    def member(self, key: str, separator: str) -> "_Place":
        return replace(self, name=f"{self.name}{separator}{key}" if self.name else key)

    def element(self, position: int, shape: Shape, brackets: str) -> "_Place":
        name = element_name(self.name, position, math.prod(shape), brackets)
        return self if name == self.name else replace(self, name=name, cell_shapes=(*self.cell_shapes, shape))


class Walk:
    def __init__(self, root: h5py.File, is_matlab: bool, what: str) -> None:
        self._root, self._is_matlab, self._what, self._counter = root, is_matlab, what, ItemCounter(what)
        self._is_netcdf = "_NCProperties" in root.attrs or "_nc3_strict" in root.attrs

    def arrays(self) -> Iterator[StoredArray]:
        return self._visit(self._root, _Place())

    def _visit(self, item: Any, place: _Place) -> Iterator[StoredArray]:
        self._counter.count(len(place.ancestors))
        if item.id in place.ancestors:
            return
        place = replace(place, ancestors=(*place.ancestors, item.id))
        if isinstance(item, h5py.Dataset):
            if item.shape is None:
                return
            if item.external or item.is_virtual:
                yield StoredArray(place.name, item.shape, "values that lie in other files")
            elif self._is_matlab:
                yield from self._matlab_dataset(item, place)
            elif not as_text(item.attrs.get("NAME", "")).startswith("This is a netCDF dimension but not"):
                yield self._plain_dataset(item, place)
        elif not isinstance(item, h5py.Group):
            return
        elif self._is_matlab:
            yield from self._matlab_group(item, place)
        elif "OCTAVE_NEW_FORMAT" in item.attrs and {"type", "value"} <= self._own_keys(item):
            yield from self._octave_variable(item, place)
        else:
            for key in item:
                yield from self._member(item, key, place.member(as_text(key), "/"))

    def _own_keys(self, group: h5py.Group) -> set[str]:
        return {key for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink)}

    def _member(self, group: h5py.Group, key: str, place: _Place) -> Iterator[StoredArray]:
        link = group.get(key, getlink=True)
        if isinstance(link, h5py.HardLink):
            yield from self._visit(group[key], place)
        else:
            self._counter.count(len(place.ancestors))
            target = f"{link.path} in {getattr(link, 'filename', 'this file')}"
            yield StoredArray(place.name, (), f"a link to {target}, which is not followed")

    def _numbers(self, dataset: h5py.Dataset, place: _Place, **extra: Any) -> StoredArray:
        is_netcdf = self._is_netcdf or any(mark in dataset.attrs for mark in _NETCDF_MARKS)
        values = Values(dataset, is_netcdf, f"{self._what}, variable '{place.name}',")
        array = typed(place.name, dataset.shape, dataset.dtype, values.load, cell_shapes=place.cell_shapes, **extra)
        return replace(array, fills_with_zeros=array.is_complex and values.fills_with_zeros)

    def _characters(self, dataset: h5py.Dataset, place: _Place, is_reversed: bool) -> StoredArray:
        """A character matrix: UTF-16 from MATLAB, whose axes are reversed, and UTF-8 from Octave."""

        def text() -> list[str]:
            codes = dataset[()]
            return rows_of_characters(codes.T) if is_reversed else strings(np.ascontiguousarray(codes.T).view("S1"))

        readable = dataset.ndim == 2 and 0 < dataset.nbytes <= MAX_LABEL_BYTES
        shape = dataset.shape[::-1]
        return StoredArray(place.name, shape, "text", text=text if readable else None, cell_shapes=place.cell_shapes)

    # Plain HDF5 and NetCDF-4

    def _plain_dataset(self, dataset: h5py.Dataset, place: _Place) -> StoredArray:
        if dataset.dtype.kind != "O":
            return self._numbers(dataset, place, axis_names=self._axis_names(dataset), unit=unit_of(dataset.attrs))
        if h5py.check_string_dtype(dataset.dtype) is None or dataset.size > MAX_ITEMS:
            return StoredArray(place.name, dataset.shape, "text or references")
        return StoredArray(place.name, dataset.shape, "text", text=lambda: strings(np.asarray(dataset[()], object)))

    def _axis_names(self, dataset: h5py.Dataset) -> tuple[str, ...]:
        """HDF5's labels, or NetCDF-4's dimensions."""
        if "DIMENSION_LABELS" in dataset.attrs:
            names = [as_text(label) for label in dataset.attrs["DIMENSION_LABELS"]]
        else:
            scales = dataset.attrs.get("DIMENSION_LIST", ())
            names = [as_text(self._root[refs[0]].name).rpartition("/")[2] if len(refs) else "" for refs in scales]
        return tuple(names) if len(names) == dataset.ndim else ()

    # MAT v7.3: axes are reversed, and cells are references

    def _matlab_group(self, group: h5py.Group, place: _Place) -> Iterator[StoredArray]:
        if as_text(group.attrs.get("MATLAB_class", "struct")) != "struct":
            yield StoredArray(place.name, (), _SPARSE if "MATLAB_sparse" in group.attrs else "a MATLAB object")
            return
        own_keys = self._own_keys(group)
        for key in group:
            if key in ("#refs#", "#subsystem#"):
                continue
            member = group[key] if key in own_keys else None
            if place.name and _is_references(member) and "MATLAB_class" not in group[key].attrs:  # of a struct array
                for position, target in enumerate(self._targets(member)):
                    element = place.element(position, group[key].shape[::-1], "()")
                    yield from self._visit(target, element.member(as_text(key), "."))
            else:
                yield from self._member(group, key, place.member(as_text(key), "."))

    def _matlab_dataset(self, dataset: h5py.Dataset, place: _Place) -> Iterator[StoredArray]:
        kind, shape = as_text(dataset.attrs.get("MATLAB_class", "")), dataset.shape[::-1]
        if _is_references(dataset):
            for position, target in enumerate(self._targets(dataset)):
                yield from self._visit(target, place.element(position, shape, "{}"))
        elif dataset.attrs.get("MATLAB_empty", 0):
            yield StoredArray(place.name, (0, 0), "no values")
        elif kind == "char":
            yield self._characters(dataset, place, is_reversed=True)
        elif dataset.dtype.kind == "O" or (kind and not kind.startswith(_MATLAB_NUMBERS)):
            yield StoredArray(place.name, shape, "logical values" if kind == "logical" else "a MATLAB object")
        else:
            array = self._numbers(dataset, place, matlab=True).reversed()
            if kind and array.load is not None:
                array = replace(array, type=f"complex {kind}" if array.is_complex else kind)
            yield array

    def _targets(self, references: h5py.Dataset) -> Iterator[Any]:
        """What a cell array points to. HDF5's row order over reversed axes is MATLAB's column order."""
        if max(references.size, math.prod(references.chunks or ())) > MAX_ITEMS:
            raise InputError(
                f"{self._what} has a cell or struct array over the limit of {MAX_ITEMS} elements; "
                "save the channel in a file of its own"
            )
        return (self._root[reference] for reference in np.ravel(references[()]))

    # Octave's `save -hdf5`: a variable is a group of its `type` and its `value`, whose axes are reversed

    def _octave_variable(self, group: h5py.Group, place: _Place) -> Iterator[StoredArray]:
        kind, value = _octave_type(group), group["value"]
        if isinstance(value, h5py.Dataset):
            yield self._octave_dataset(value, kind, place)
        elif kind == "cell":
            for position, shape, key in self._octave_cells(value):
                yield from self._member(value, key, place.element(position, shape, "{}"))
        elif kind == "scalar struct":
            for field in value:
                yield from self._member(value, field, place.member(field, "."))
        elif kind == "struct":  # each field is a cell array with an entry for every element
            for field in sorted(self._own_keys(value)):
                cells = value[field]["value"]
                for position, shape, key in self._octave_cells(cells):
                    yield from self._member(cells, key, place.element(position, shape, "()").member(field, "."))
        else:
            yield StoredArray(place.name, (), _SPARSE if kind.startswith("sparse") else f"an Octave {kind:.40}")

    def _octave_cells(self, cells: Any) -> list[tuple[int, Shape, str]]:
        """The position, the cell array's shape and the key of each cell. An empty cell array is a dataset."""
        if not isinstance(cells, h5py.Group):
            return []
        keys = self._own_keys(cells)
        if "dims" not in keys or cells["dims"].size > 32:
            raise ValueError("a cell array has no size")
        shape = tuple(int(length) for length in cells["dims"][()][::-1])
        return sorted((int(key.removeprefix("_")), shape, key) for key in keys - {"dims"})

    def _octave_dataset(self, dataset: h5py.Dataset, kind: str, place: _Place) -> StoredArray:
        if dataset.external or dataset.is_virtual or dataset.shape is None:
            return StoredArray(place.name, (), "values that lie in other files")
        if any("OCTAVE_EMPTY_MATRIX" in item.attrs for item in (dataset, dataset.parent)):
            return StoredArray(place.name, (0, 0), "no values")
        if kind.endswith("string"):
            return self._characters(dataset, place, is_reversed=False)
        if kind.startswith("bool") or not kind.endswith(("matrix", "scalar")):
            return StoredArray(place.name, (), "logical values" if kind.startswith("bool") else f"an Octave {kind:.40}")
        return self._numbers(dataset, place, matlab=True, dataset_path=dataset.name.strip("/")).reversed()


def _is_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is h5py.Reference


def _octave_type(group: h5py.Group) -> str:
    dataset = group["type"]
    if not isinstance(dataset, h5py.Dataset) or dataset.shape != () or dataset.external:
        raise ValueError("a variable has no type")
    return as_text(dataset[()])
