"""Choosing the channel among a file's arrays, and joining one that is stored in two halves."""

import difflib
from collections.abc import Iterable

import numpy as np

from vhetnet.bs_agent.readers.names import PARTNER, Part, part_of
from vhetnet.bs_agent.readers.polar import from_polar
from vhetnet.bs_agent.readers.stored import Index, Stored, join, shape_text, toml_text
from vhetnet.common.errors import InputError
from vhetnet.common.settings.csi import Csi


def choose(arrays: Iterable[Stored], csi: Csi, what: str) -> Stored:
    """The array that `variable` names, or else the only one that can be a channel."""
    if csi.variable is not None:
        names = (csi.variable,) if isinstance(csi.variable, str) else csi.variable
        found = _find(arrays, names, what)
        return found[0] if len(found) == 1 else _joined(found[0], found[1], csi.phase_unit, what)
    listed = list(arrays)
    possible = candidates(listed, csi.allow_real or "part" in (csi.axes or ()), csi.phase_unit, what)
    if len(possible) == 1:
        return possible[0]
    if len(listed) == 1:
        return listed[0]
    if not possible:
        raise InputError(f"{what} has no array of numbers; it holds {_listing(listed)}. Save a complex array")
    pair = "" if possible[0].is_complex else ", or to the pair of real and imaginary parts"
    raise InputError(
        f"{what} has several arrays that could be the channel: {_listing(possible)}; set `variable` to one of them, "
        f"such as `variable = {toml_text(possible[0].parts or possible[0].name)}`{pair}"
    )


def candidates(arrays: list[Stored], real_too: bool, phase_unit: str | None, what: str) -> list[Stored]:
    """The complex arrays and pairs of halves; real arrays if there are none, and scalars as a last resort."""
    numeric = [array for array in arrays if array.load and array.size]
    halves: dict[tuple[str, str, tuple[int, ...]], list[Stored]] = {}
    for array in numeric:
        if not array.is_complex and (part := part_of(array.name)):
            halves.setdefault((part.role, part.of, array.shape), []).append(array)
    pairs = [
        _joined(first, second, phase_unit, what)
        for (role, of, shape), firsts in halves.items()
        if role in ("real", "amplitude")
        for first, second in zip(firsts, halves.get((PARTNER[role], of, shape), ()), strict=False)
    ]
    paired = {name for pair in pairs for name in pair.parts or ()}
    whole = [array for array in numeric if array.name not in paired] + pairs
    whole = [array for array in whole if array.size > 1] or whole
    return [array for array in whole if array.is_complex or real_too] or whole


def _key(name: str) -> str:
    return name.strip().strip("/").replace("/", ".").casefold()


def _find(arrays: Iterable[Stored], names: tuple[str, ...], what: str) -> list[Stored]:
    """Look no further than the exact names; failing those, letter case and `/` for `.` do not matter."""
    seen: dict[str, Stored] = {}
    for array in arrays:
        if not array.name:
            raise InputError(f"{what} holds one array without a name; leave `variable` out")
        seen[array.name] = array
        if all(name in seen for name in names):
            break
    found = []
    for name in names:
        alike = [seen[name]] if name in seen else [array for array in seen.values() if _key(array.name) == _key(name)]
        if len(alike) != 1:
            inside = [
                array for array in seen.values() if _key(array.name).startswith(tuple(_key(name) + c for c in ".{("))
            ]
            close = [seen[other] for other in difflib.get_close_matches(name, seen)]
            choices = alike or inside or close + [array for array in seen.values() if array not in close]
            raise InputError(f"{what} has no array named '{name}'; set `variable` to one of: {_listing(choices)}")
        found.append(alike[0])
    return found


def _joined(first: Stored, second: Stored, phase_unit: str | None, what: str) -> Stored:
    """Real and imaginary parts, or amplitudes and phases where the names or `phase_unit` say so."""
    load_first, load_second = first.load, second.load
    halves = f"{what}: `variable` pairs {_listing([first, second])}"
    if not load_first or not load_second or first.is_complex or second.is_complex or first.shape != second.shape:
        raise InputError(f"{halves}; name two real arrays of one shape, or one complex array")
    if first.name == second.name:
        raise InputError(f"{halves}; name two different arrays")
    parts = part_of(first.name), part_of(second.name)
    roles = tuple(part.role if part else None for part in parts)
    if roles in (("imaginary", "real"), ("phase", "amplitude")):
        raise InputError(f"{halves} in the wrong order; set `variable = {toml_text([second.name, first.name])}`")
    polar = roles != ("real", "imaginary") and (roles[1] == "phase" or phase_unit is not None)

    def load(index: Index) -> np.ndarray:
        if not polar:
            return join(load_first(index), load_second(index))
        units = parts[0] or Part("amplitude", "", None), parts[1] or Part("phase", "", None)
        return from_polar(load_first(index), load_second(index), units, phase_unit, what)

    kind = "amplitude and phase" if polar else "real and imaginary"
    names = first.name, second.name
    return Stored(" + ".join(names), first.shape, kind, True, load, first.labels, first.matlab, names)


def _listing(arrays: list[Stored], most: int = 8) -> str:
    shown = ", ".join(f"'{array.name:.80}' ({shape_text(array.shape)}, {array.type})" for array in arrays[:most])
    more = f" and {len(arrays) - most} more, which `vhetnet inspect` lists" if len(arrays) > most else ""
    return shown + more or "nothing"
