"""Holding the named arrays of a user's method to what that method has declared."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from vhetnet.common.arrays import Array
from vhetnet.common.errors import InputError, suggest
from vhetnet.common.limits import LARGEST, MOST_ARRAYS
from vhetnet.common.methods.base import Declaration
from vhetnet.common.plugins import blaming_own_code


class Sizes(NamedTuple):
    """The lengths that a declaration may name, at one station."""

    lanes: int
    users: int
    antennas: int

    def shape(self, declaration: Declaration) -> tuple[int, ...]:
        return tuple(length if isinstance(length, int) else getattr(self, str(length)) for length in declaration[1:])


def check_declarations(method: str, declared: Mapping[str, Declaration]) -> None:
    if not isinstance(declared, Mapping) or len(declared) > MOST_ARRAYS:
        raise InputError(f"`up` and `down` of the method {method} must each map up to {MOST_ARRAYS} names to arrays")
    for name, declaration in declared.items():
        if not (isinstance(name, str) and name.isidentifier() and len(name) <= 32 and _well_formed(declaration)):
            raise InputError(
                f"the method {method} declares {name!r} as {declaration!r}; use a name of up to 32 letters, and "
                'float or complex with up to three lengths, as in (float, "lanes", "users", 2)'
            )


def _well_formed(declaration: object) -> bool:
    if not (isinstance(declaration, tuple) and 1 <= len(declaration) <= 4 and declaration[0] in (float, complex)):
        return False
    return all(length in Sizes._fields or (type(length) is int and length >= 0) for length in declaration[1:])


def as_declared(arrays: object, declared: Mapping[str, Declaration], sizes: Sizes) -> dict[str, Array]:
    """Copies of the arrays in double precision, or a `ValueError` that says how one departs from its declaration."""
    if not isinstance(arrays, Mapping):
        raise ValueError(f"a message must be a dict of arrays, not a {type(arrays).__name__}")
    checked = {}
    for name, value in arrays.items():
        if name not in declared:
            advice = suggest(str(name), declared) if declared else "declare it in `up` or `down`"
            raise ValueError(f"the array {name!r:.40} is not declared; {advice}")
        array, shape = np.asarray(value), sizes.shape(declared[name])
        is_complex = declared[name][0] is complex
        if array.dtype.kind not in ("biufc" if is_complex else "biuf"):
            raise ValueError(
                f"the array '{name}' holds {array.dtype}, not {'complex' if is_complex else 'real'} numbers"
            )
        if array.shape != shape:
            raise ValueError(f"the array '{name}' has shape {array.shape}, but is declared as {shape}")
        checked[name] = array.astype(complex if is_complex else float, order="C")
        if not np.abs(checked[name]).max(initial=0) < LARGEST:
            raise ValueError(f"the array '{name}' holds a number that is not finite, or is absurdly large")
    return checked


def users_code(method: str, side: str) -> AbstractContextManager[None]:
    """Whatever a user's method raises becomes an `InputError` that names the place in the user's file."""
    return blaming_own_code(f"the method {method} failed at the {side}")
