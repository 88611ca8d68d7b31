"""The attributes by which NetCDF packs values and marks missing ones (NetCDF User's Guide, appendix A).

Complex NetCDF-4 has no default fill value, so without one of its own a zero counts as missing. A user who is 0 at every
antenna is read as no link, with a warning, and a lone zero among whole numbers as a value.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vhetnet.bs_agent.readers.stored import as_text, compound_fields, join

ATTRIBUTES = (
    "_FillValue", "missing_value", "valid_min", "valid_max", "valid_range", "_Unsigned", "scale_factor", "add_offset",
)  # fmt: skip
DEFAULT_FILL: dict[str, int | float] = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.9692099683868690e36,
    "f8": 9.9692099683868690e36,
}
"""What the library leaves where nothing was written. Every value of a byte is valid, so bytes have none."""


def default_fill(dtype: np.dtype) -> int | float | None:
    return DEFAULT_FILL.get(f"{dtype.kind}{dtype.itemsize}")


def unit_of(attributes: Mapping[str, Any]) -> str | None:
    if "units" not in attributes or np.size(attributes["units"]) != 1:
        return None
    return as_text(np.ravel(attributes["units"])[0]).strip() or None


def unpack(stored: np.ndarray, attributes: Mapping[str, Any], is_netcdf: bool) -> np.ndarray:
    """stored·scale_factor + add_offset, and NaN where a value is marked as missing or lies outside the valid range.

    Marks and bounds are compared with the stored values. In plain HDF5 the default fill values mean nothing.
    """
    if stored.dtype.kind in "cV":
        return _without_complex_marks(stored, attributes)
    if stored.dtype.kind not in "iuf" or not (is_netcdf or attributes):
        return stored
    numbers = {key: np.ravel(attributes[key]) for key in ATTRIBUTES if key in attributes}
    numbers = {key: value for key, value in numbers.items() if value.dtype.kind in "iuf" and value.size}
    is_unsigned = _is_unsigned(stored.dtype, attributes, numbers)
    if is_unsigned:
        numbers |= {key: _unsigned(value) for key, value in numbers.items() if _is_stored_like(key, value, stored)}
        stored = _unsigned(stored)
    elif is_netcdf and "_FillValue" not in numbers and (fill := default_fill(stored.dtype)) is not None:
        numbers["_FillValue"] = np.array([fill], stored.dtype)

    values = stored.astype(float) * numbers.get("scale_factor", [1])[0] + numbers.get("add_offset", [0])[0]
    missing = np.zeros(stored.shape, bool)
    for key in ("_FillValue", "missing_value"):
        if key in numbers:
            missing |= np.isin(stored, numbers[key].astype(stored.dtype) if stored.dtype.kind == "f" else numbers[key])
    is_packed = stored.dtype.kind != "f" and ("scale_factor" in numbers or "add_offset" in numbers)
    for bound, is_outside in _bounds(numbers):
        in_unpacked_units = is_packed and bound.dtype.kind == "f"  # as its type shows
        missing |= is_outside(values if in_unpacked_units else stored, bound)
    return np.where(missing, np.nan, values)


def _without_complex_marks(stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """NaN for complex values, or records of two parts, that are marked as missing. A real mark may fill both parts."""
    marks = [np.ravel(attributes[key]) for key in ("_FillValue", "missing_value") if key in attributes]
    fields = compound_fields(stored.dtype)
    if not marks or (stored.dtype.kind == "V" and fields is None):
        return stored

    def as_complex(values: np.ndarray) -> np.ndarray:
        own = compound_fields(values.dtype)
        return values if own is None else join(values[own[0]], values[own[1]])

    values = as_complex(stored)
    missing = np.zeros(values.shape, bool)
    for mark in map(as_complex, marks):
        if mark.dtype.kind in "iufc":
            both_parts = mark if mark.dtype.kind == "c" else np.r_[mark, join(mark, mark)]
            missing |= np.isin(values, both_parts.astype(values.dtype))
    values = np.where(missing, np.nan, values)
    return values if fields is None else values.view([(field, values.real.dtype) for field in fields])


def _is_unsigned(dtype: np.dtype, attributes: Mapping[str, Any], numbers: Mapping[str, np.ndarray]) -> bool:
    """Classic NetCDF has only signed integers. `_Unsigned`, or a valid range past 127 for bytes, says otherwise."""
    if dtype.kind != "i":
        return False
    if "_Unsigned" in attributes:
        return as_text(np.ravel(attributes["_Unsigned"])[0]).strip().lower() == "true"
    highest = numbers.get("valid_range", numbers.get("valid_max"))
    return dtype.itemsize == 1 and highest is not None and highest.dtype.kind in "iu" and highest[-1] > 127


def _is_stored_like(key: str, value: np.ndarray, stored: np.ndarray) -> bool:
    """Whether an attribute holds stored values, in their type."""
    return key not in ("scale_factor", "add_offset") and value.dtype.kind == "i" and value.itemsize == stored.itemsize


def _unsigned(values: np.ndarray) -> np.ndarray:
    return values.astype(f"u{values.itemsize}")


def _bounds(numbers: Mapping[str, np.ndarray]) -> list[tuple[np.generic, np.ufunc]]:
    """Each bound of the valid range, with the comparison that finds the values beyond it."""
    if "valid_range" in numbers and numbers["valid_range"].size == 2:
        return [(numbers["valid_range"][0], np.less), (numbers["valid_range"][1], np.greater)]
    comparisons: dict[str, np.ufunc] = {"valid_min": np.less, "valid_max": np.greater}
    return [(numbers[key][0], comparison) for key, comparison in comparisons.items() if key in numbers]
