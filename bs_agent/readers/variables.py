"""Choosing the channel among a file's arrays."""

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice

from vhetnet.bs_agent.readers.halves import find_pairs, in_linear_units, is_reversed_pair, join_halves
from vhetnet.bs_agent.readers.stacks import QUADRIGA_TABLES, find_patterns, is_pattern, stack
from vhetnet.bs_agent.readers.stored import StoredArray, shape_text
from vhetnet.common.basics.errors import InputError
from vhetnet.common.scenario_parts.documents import toml_text
from vhetnet.common.settings.csi import Csi

MOST_SEARCHED_FOR_LABELS = 4096
"""Arrays that are still listed after the named ones have been found."""


def list_arrays(arrays: Iterable[StoredArray], csi: Csi) -> list[StoredArray]:
    """As many of a file's arrays as `choose` and the search for labels need."""
    wanted = set(_names(csi))
    if wanted and csi.times is not None:
        wanted.add(csi.times)
    remaining, listed = iter(arrays), []
    for array in remaining:
        listed.append(array)
        if array.name in wanted:
            wanted.remove(array.name)
            if not wanted:
                break
    return listed + list(islice(remaining, MOST_SEARCHED_FOR_LABELS))


def _names(csi: Csi) -> tuple[str, ...]:
    if csi.variable is None:
        return ()
    return (csi.variable,) if isinstance(csi.variable, str) else csi.variable


def choose(arrays: list[StoredArray], csi: Csi, what: str) -> StoredArray:
    """The array that `variable` names, or else the only one that can be a channel."""
    if csi.variable is None:
        return in_linear_units(_only_candidate(arrays, csi, what))
    if len(arrays) == 1 and not arrays[0].name:
        raise InputError(f"{what} holds one array without a name; leave `variable` out")
    found = [_find(arrays, name, csi, what) for name in _names(csi)]
    return in_linear_units(found[0]) if len(found) == 1 else _named_pair(found[0], found[1], csi.phase_unit, what)


def _only_candidate(arrays: list[StoredArray], csi: Csi, what: str) -> StoredArray:
    possible = candidates(arrays, csi, what)
    if len(possible) == 1:
        return possible[0]
    if len(arrays) == 1:
        return arrays[0]
    if not possible:
        raise InputError(f"{what} has no array of numbers; it holds {_listing(arrays)}. Save a complex array")
    pair = "" if possible[0].is_complex else ", or to the pair of real and imaginary parts"
    raise InputError(
        f"{what} has several arrays that could be the channel: {_listing(possible)}; set `variable` to one of them, "
        f"such as `variable = {toml_text(possible[0].halves or possible[0].name)}`{pair}"
    )


def candidates(arrays: Sequence[StoredArray], csi: Csi, what: str) -> list[StoredArray]:
    """What can be a whole channel: never one half, nor one entry of a stack.

    These are the complex arrays, stacks and pairs of halves; real ones if there are none or `csi` asks for them; and
    scalars as a last resort.
    """
    whole = _with_stacks([array for array in arrays if array.load is not None and array.size])
    whole = _with_pairs(whole, csi.phase_unit, what)
    whole = [array for array in whole if array.size > 1] or whole
    complex_arrays = [array for array in whole if array.is_complex]
    with_parts = [array for array in whole if not array.is_complex and len(array.shape) > 2 and array.shape[-1] == 2]
    if csi.allow_real or "part" in (csi.axes or ()):
        fitting = [array for array in whole if csi.axes is not None and len(array.shape) == len(csi.axes)]
        return fitting if len(fitting) == 1 else whole
    return complex_arrays or with_parts or whole


def _with_stacks(arrays: list[StoredArray]) -> list[StoredArray]:
    stacks, stacked = [], set()
    tables = [array for array in arrays if array.name in QUADRIGA_TABLES]
    for pattern, entries in find_patterns(arrays).items():
        if joined := stack(pattern, entries + tables):
            stacks.append(joined)
            stacked |= {entry.name for entry in entries}
    return [array for array in arrays if array.name not in stacked] + stacks


def _with_pairs(arrays: list[StoredArray], phase_unit: str | None, what: str) -> list[StoredArray]:
    """Names such as `Hr` and `Hi` count only in a file that holds nothing more clearly complex."""
    pairs = find_pairs(arrays, also_joined=False)
    clear = [array for array in arrays if array.is_complex] + [first for first, _ in pairs]
    if all(array.size == 1 for array in clear):
        pairs = find_pairs(arrays, also_joined=True)
    paired = {half.name for pair in pairs for half in pair}
    joined = [join_halves(first, second, phase_unit, what) for first, second in pairs]
    return [array for array in arrays if array.name not in paired] + joined


def _key(name: str) -> str:
    return name.strip().strip("/").replace("/", ".").casefold()


def _find(arrays: list[StoredArray], name: str, csi: Csi, what: str) -> StoredArray:
    """The array of this exact name; failing that, letter case and `/` for `.` do not matter."""
    key = _key(name)
    alike = [array for array in arrays if array.name == name] or [array for array in arrays if _key(array.name) == key]
    if len(alike) == 1:
        return alike[0]
    if is_pattern(name) and (joined := stack(name, arrays)):
        return joined
    for array in arrays:
        if array.dataset_path is not None and _key(array.dataset_path) == key:
            # `axes` beside the dataset's own path describes the dataset as HDF5 has it.
            return array if csi.axes is None else replace(array.reversed(), matlab=False)
    inside = [array for array in arrays if _key(array.name).startswith(tuple(key + mark for mark in ".{(["))]
    if not alike and len(only := candidates(inside, csi, what)) == 1:
        return only[0]
    by_name = {array.name: array for array in arrays}
    close = [by_name[other] for other in difflib.get_close_matches(name, by_name)]
    choices = alike or candidates(inside, csi, what) or close + [array for array in arrays if array not in close]
    raise InputError(f"{what} has no array named '{name}'; set `variable` to one of: {_listing(choices)}")


def _named_pair(first: StoredArray, second: StoredArray, phase_unit: str | None, what: str) -> StoredArray:
    halves = f"{what}: `variable` pairs {_listing([first, second])}"
    if not first.load or not second.load or first.is_complex or second.is_complex or first.shape != second.shape:
        raise InputError(f"{halves}; name two real arrays of one shape, or one complex array")
    if first.name == second.name:
        raise InputError(f"{halves}; name two different arrays")
    if is_reversed_pair(first.name, second.name):
        raise InputError(f"{halves} in the wrong order; set `variable = {toml_text([second.name, first.name])}`")
    return join_halves(first, second, phase_unit, what)


def _listing(arrays: list[StoredArray], most: int = 8) -> str:
    shown = ", ".join(f"'{array.name:.80}' ({shape_text(array.shape)}, {array.type})" for array in arrays[:most])
    more = f" and {len(arrays) - most} more, which `vhetnet inspect` lists" if len(arrays) > most else ""
    return shown + more or "nothing"
