"""A channel that is stored in two halves: real and imaginary parts, or amplitudes and phases."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import lru_cache
from itertools import product

import numpy as np

from vhetnet.bs_agent.readers.names import WORD, words
from vhetnet.bs_agent.readers.stored import Picks, Shape, StoredArray, join
from vhetnet.common.basics.errors import InputError

MAX_UNMARKED_PHASE = 4 * np.pi
"""Sums and differences of two wrapped phases in radians stay within this."""


class Role(StrEnum):
    REAL = "real"
    IMAGINARY = "imaginary"
    AMPLITUDE = "amplitude"
    PHASE = "phase"


PARTNER = {
    Role.REAL: Role.IMAGINARY,
    Role.IMAGINARY: Role.REAL,
    Role.AMPLITUDE: Role.PHASE,
    Role.PHASE: Role.AMPLITUDE,
}
FIRST_HALVES = (Role.REAL, Role.AMPLITUDE)
_SPELLINGS = {
    Role.REAL: ("inphase", "real", "re", "i"),
    Role.IMAGINARY: ("quadrature", "imaginary", "imag", "im", "q"),
    Role.AMPLITUDE: ("amplitude", "magnitude", "ampl", "magn", "amp", "mag", "abs", "a"),
    Role.PHASE: ("phase", "angle", "phi", "ang", "arg", "ph", "φ"),
}
_PAIRS = [
    *((Role.REAL, real, imaginary) for real, imaginary in product(("real", "re"), ("imaginary", "imag", "im"))),
    *((Role.AMPLITUDE, *pair) for pair in product(_SPELLINGS[Role.AMPLITUDE][:-1], _SPELLINGS[Role.PHASE])),
    (Role.REAL, "r", "i"),
    (Role.REAL, "i", "q"),
]
"""What two names may differ in, with no separator around it: the role of the first, and both spellings."""
_UNITS = {"db": "db", "dbm": "db", "decibel": "db", "decibels": "db", "°": "deg"} | {
    word: word[:3] for word in ("deg", "degree", "degrees", "rad", "radian", "radians")
}


@dataclass(frozen=True)
class Half:
    """Half of a complex quantity: `phi_P1 (deg)` is the phase of `P1`, in degrees."""

    role: Role
    of: str
    """The words that are left of the name. Partners agree in them."""
    label: str
    """The same, as it is written."""
    unit: str | None
    is_spelled_out: bool
    """By more than one letter, which could as well name a user."""


@lru_cache(maxsize=4096)
def half_of(name: str) -> Half | None:
    """Read a name that has its role as a word of its own. A whole word counts before a single letter."""
    found = list(WORD.finditer(name))
    units = [word for word in found if word[0].lower() in _UNITS]
    unit = _UNITS[units[0][0].lower()] if units else None
    rest = [word for word in found if word not in units]
    for word in sorted(rest, key=lambda word: len(word[0]) == 1):
        spelling = word[0].lower()
        for role, spellings in _SPELLINGS.items():
            if spelling in spellings or (role, spelling, unit) == (Role.AMPLITUDE, "gain", "db"):
                of = " ".join(other[0].lower() for other in rest if other is not word)
                return Half(role, of, _without(name, [word, *units]), unit, len(spelling) > 1)
    return None


def _without(name: str, cut: list[re.Match[str]]) -> str:
    for word in sorted(cut, key=re.Match.start, reverse=True):
        name = name[: word.start()].rstrip("_ ") + name[word.end() :]
    return re.sub(r"[(\[]\s*[)\]]", "", name).strip("_ .-:()[]")


def joined_halves(names: Sequence[str]) -> dict[int, Half]:
    """The halves, by position, among names such as `Hr` and `Hi` or `realH` and `imagH`.

    Neither name shows its role alone. Two names are halves where they differ only in the two spellings.
    """
    plain = [_without_unit(name) for name in names]
    positions = {text: position for position, (text, _) in enumerate(plain)}
    halves: dict[int, Half] = {}
    for role, first, second in _PAIRS:
        # A single letter must start or end a word.
        spelling = re.compile(first if len(first) > 1 else rf"\b{first}|{first}\b")
        for position, (text, unit) in enumerate(plain):
            for found in spelling.finditer(text) if first in text else ():
                before, after = text[: found.start()], text[found.end() :]
                partner = positions.get(before + second + after)
                if partner is not None and position not in halves and partner not in halves:
                    of = " ".join(f"{before} {after}".split())
                    halves[position] = Half(role, of, of.replace(" ", ""), unit, True)
                    halves[partner] = replace(halves[position], role=PARTNER[role], unit=plain[partner][1])
    return halves


def _without_unit(name: str) -> tuple[str, str | None]:
    found = [part for word in words(name) for part in re.split(r"(db|deg|rad)$", word) if part]
    unit = next((_UNITS[word] for word in found if word in _UNITS), None)
    return " ".join(word for word in found if word not in _UNITS), unit


def _halves_of_pair(first: str, second: str) -> tuple[Half | None, Half | None]:
    joined = joined_halves([first, second])
    return (joined[0], joined[1]) if joined else (half_of(first), half_of(second))


@lru_cache(maxsize=64)
def cartesian_order(first: str, second: str) -> tuple[str, str] | None:
    """Two names as (real, imaginary), if they are these halves of one value."""
    roles = tuple(half and half.role for half in _halves_of_pair(first, second))
    if roles == (Role.REAL, Role.IMAGINARY):
        return first, second
    return (second, first) if roles == (Role.IMAGINARY, Role.REAL) else None


def find_pairs(arrays: Sequence[StoredArray], also_joined: bool) -> list[tuple[StoredArray, StoredArray]]:
    """The real arrays of one shape whose names mark them as halves, with the real part or the amplitude first."""
    by_shape: dict[Shape, list[StoredArray]] = defaultdict(list)
    for array in arrays:
        if not array.is_complex:
            by_shape[array.shape].append(array)
    pairs: list[tuple[StoredArray, StoredArray]] = []
    for alike in by_shape.values():
        if len(alike) < 2:
            continue
        joined = joined_halves([array.name for array in alike]) if also_joined else {}
        found: dict[tuple[Role, str], list[StoredArray]] = defaultdict(list)
        for position, array in enumerate(alike):
            if half := joined.get(position) or half_of(array.name):
                found[half.role, half.of].append(array)
        for (role, of), firsts in found.items():
            if role in FIRST_HALVES:
                pairs += zip(firsts, found.get((PARTNER[role], of), ()), strict=False)
    return pairs


def is_reversed_pair(first: str, second: str) -> bool:
    halves = _halves_of_pair(first, second)
    if halves[0] is None or halves[1] is None:
        return False
    return halves[1].role in FIRST_HALVES and halves[0].role is PARTNER[halves[1].role]


def join_halves(first: StoredArray, second: StoredArray, phase_unit: str | None, what: str) -> StoredArray:
    """Two real arrays of one shape as one complex array: polar where their names or units, or `phase_unit`, say so."""
    load_first, load_second = first.load, second.load
    assert load_first is not None and load_second is not None
    halves = _halves_of_pair(first.name, second.name)
    roles = tuple(half and half.role for half in halves)
    has_angles = _UNITS.get((second.unit or "").lower()) in ("deg", "rad")
    is_polar = roles != (Role.REAL, Role.IMAGINARY) and (roles[1] is Role.PHASE or has_angles or phase_unit is not None)

    def load(picks: Picks) -> np.ndarray:
        units = _unit(first, halves[0], what), _unit(second, halves[1], what)
        if not is_polar:
            if "db" in (_UNITS.get((array.unit or "").lower()) for array in (first, second)):
                raise InputError(f"{what} gives real and imaginary parts in dB; store them as linear amplitudes")
            return join(load_first(picks), load_second(picks))
        if second.unit is not None and not has_angles and second.unit not in ("1", "-") and phase_unit is None:
            raise InputError(
                f"{what}: the phases in '{second.name}' have the unit '{second.unit:.40}'; "
                "set `phase_unit` if that means radians or degrees, and else convert them"
            )
        return from_polar(load_first(picks), load_second(picks), units, phase_unit, what)

    def narrow(picks: Picks) -> StoredArray:
        assert first.narrow is not None and second.narrow is not None
        return join_halves(first.narrow(picks), second.narrow(picks), phase_unit, what)

    return replace(
        first,
        name=f"{first.name} + {second.name}",
        type="amplitude and phase" if is_polar else "real and imaginary",
        is_complex=True,
        load=load,
        unit=None,
        halves=(first.name, second.name),
        narrow=narrow if first.narrow and second.narrow else None,
    )


def _unit(array: StoredArray, half: Half | None, what: str) -> str | None:
    """ "db", "deg" or "rad", from the array's `units` attribute or its name."""
    stated, named = _UNITS.get((array.unit or "").lower()), None if half is None else half.unit
    if stated and named and stated != named:
        raise InputError(f"{what}: the name '{array.name}' contradicts its unit, '{array.unit}'; correct one of them")
    return stated or named


def in_linear_units(array: StoredArray) -> StoredArray:
    """A real array whose `units` attribute says dB, as the amplitudes 10^(x/20). Any other array stays as it is."""
    load = array.load
    if load is None or array.is_complex or _UNITS.get((array.unit or "").lower()) != "db":
        return array
    return replace(array, load=lambda picks: 10 ** (load(picks).astype(float) / 20), unit=None)


def from_polar(
    amplitude: np.ndarray, phase: np.ndarray, units: tuple[str | None, str | None], phase_unit: str | None, what: str
) -> np.ndarray:
    """amplitude·exp(j·phase), in the `units` that the file gives them, else linear and in `phase_unit`."""
    amplitude, phase = np.asarray(amplitude, float), np.asarray(phase, float)
    marked = units[1] if units[1] in ("deg", "rad") else None
    if marked and phase_unit and marked != phase_unit:
        raise InputError(f'{what} marks its phases as {marked}, but `phase_unit` is "{phase_unit}"; leave that out')
    unit = marked or phase_unit
    largest = np.abs(phase[np.isfinite(phase)]).max(initial=0)
    if unit is None and largest > MAX_UNMARKED_PHASE:
        raise InputError(
            f'{what} has phases up to {largest:g}, which may be degrees; set `phase_unit = "deg"`, '
            'or "rad" for unwrapped radians (--phase-unit)'
        )
    if units[0] != "db" and (amplitude < 0).any():
        raise InputError(
            f"{what} has the negative amplitude {amplitude[amplitude < 0][0]:g}; "
            "if the amplitudes are in dB, add _dB to their names"
        )
    with np.errstate(all="ignore"):  # what is not finite is reported later, with its position
        linear = 10 ** (amplitude / 20) if units[0] == "db" else amplitude
        return linear * np.exp(1j * (np.deg2rad(phase) if unit == "deg" else phase))
