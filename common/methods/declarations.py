"""Holding the named arrays of a user's method to what that method has declared."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError, suggest
from vhetnet.common.basics.limits import LARGEST, MOST_ARRAYS, MOST_INTEGER
from vhetnet.common.methods.base import Declaration
from vhetnet.common.system.plugins import blaming_own_code

INTEGERS: dict[object, type[np.integer]] = {
    int: np.int64,
    **{each: each for each in (np.int8, np.uint8, np.int16, np.uint16, np.int32, np.uint32)},
}
"""The type in which each kind of whole numbers travels. The codec sends int64 in its code `int`."""


class Sizes(NamedTuple):
    """The lengths that a declaration may name, at one station."""

    lanes: int
    users: int
    antennas: int
    sectors: int = 1

    def shape(self, declaration: Declaration) -> tuple[int, ...]:
        return tuple(length if isinstance(length, int) else getattr(self, str(length)) for length in declaration[1:])


def check_declarations(method: str, declared: Mapping[str, Declaration]) -> None:
    if not isinstance(declared, Mapping) or len(declared) > MOST_ARRAYS:
        raise InputError(f"`up` and `down` of the method {method} must each map up to {MOST_ARRAYS} names to arrays")
    for name, declaration in declared.items():
        if not (isinstance(name, str) and name.isidentifier() and len(name) <= 32 and _well_formed(declaration)):
            raise InputError(
                f"the method {method} declares {name!r} as {declaration!r}; use a name of up to 32 letters, and "
                'float, complex, "log", int or a NumPy integer type of up to 32 bits, with up to three lengths, as in '
                '(float, "lanes", "users", 2)'
            )


def _well_formed(declaration: object) -> bool:
    if not (
        isinstance(declaration, tuple)
        and 1 <= len(declaration) <= 4
        and declaration[0] in (float, complex, "log", *INTEGERS)
    ):
        return False
    return all(length in Sizes._fields or (type(length) is int and length >= 0) for length in declaration[1:])


def as_declared(arrays: object, declared: Mapping[str, Declaration], sizes: Sizes) -> dict[str, Array]:
    """Copies of the arrays at full width, or a `ValueError` that says how one departs from its declaration."""
    if not isinstance(arrays, Mapping):
        raise ValueError(f"a message must be a dict of arrays, not a {type(arrays).__name__}")
    copies = {}
    for name, value in arrays.items():
        if name not in declared:
            advice = suggest(str(name), declared) if declared else "declare it in `up` or `down`"
            raise ValueError(f"the array {name!r:.40} is not declared; {advice}")
        kind, shape = declared[name][0], sizes.shape(declared[name])
        copies[name] = checked(value, shape, f"the array '{name}'", kind, "but is declared as")
    return copies


def checked(value: object, shape: tuple[int, ...], what: str, kind: object = float, instead: str = "not") -> Array:
    """A copy of an array from the user's code, with 64 bits to a number, or a `ValueError` that starts with `what`."""
    array = np.asarray(value)
    allowed, words = (
        ("biu", "whole") if kind in INTEGERS else ("biufc", "complex") if kind is complex else ("biuf", "real")
    )
    if array.dtype.kind not in allowed:
        raise ValueError(f"{what} holds {array.dtype}, not {words} numbers")
    if array.shape != shape:
        raise ValueError(f"{what} has shape {array.shape}, {instead} {shape}")
    if kind in INTEGERS:
        limits = np.iinfo(INTEGERS[kind])
        low, high = (-MOST_INTEGER, MOST_INTEGER) if kind is int else (limits.min, limits.max)
        if not low <= int(array.min(initial=0)) <= int(array.max(initial=0)) <= high:
            raise ValueError(f"{what} holds a number outside its type's range, from {low:,} to {high:,}")
        return array.astype(np.int64, order="C")
    array = array.astype(complex if kind is complex else float, order="C")
    if not np.abs(array).max(initial=0) < LARGEST:
        raise ValueError(f"{what} holds a number that is not finite, or is absurdly large")
    return array


def needs_revision_3(declaration: Declaration) -> bool:
    return declaration[0] not in (float, complex) or "sectors" in declaration[1:]


def users_code(method: str, side: str) -> AbstractContextManager[None]:
    """Whatever a user's method raises becomes an `InputError` that names the place in the user's file."""
    return blaming_own_code(f"the method {method} failed at the {side}")
