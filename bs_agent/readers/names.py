"""What the name of a column, a variable or a dimension says about its content."""

import re
from dataclasses import dataclass

_WORDS = re.compile(r"[A-Z]{2,}(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_]|°")
_ROLES = {
    "real": ("re", "real", "i", "inphase"),
    "imaginary": ("im", "imag", "imaginary", "q", "quadrature"),
    "amplitude": ("a", "abs", "amp", "ampl", "amplitude", "mag", "magn", "magnitude"),
    "phase": ("ph", "phi", "phase", "ang", "angle", "arg", "φ"),
}
_UNITS = {"db": "db", "dbm": "db", "°": "deg"} | {
    word: word[:3] for word in ("deg", "degree", "degrees", "rad", "radian", "radians")
}
_AXES = {
    "antenna": ("ant", "antenna", "tx", "txant", "element", "tile"),
    "user": ("user", "ue", "rx"),
    "subcarrier": ("subcarrier", "sc", "carrier", "tone", "freq", "frequency"),
    "snapshot": ("snapshot", "epoch", "frame"),
    "part": ("complex", "reim", "ri", "iq"),
}
_FILLERS = ("id", "idx", "index", "no", "nr", "n", "num", "number", "name", "hz", "unit")
PARTNER = {"real": "imaginary", "imaginary": "real", "amplitude": "phase", "phase": "amplitude"}


@dataclass(frozen=True)
class Part:
    """Half of a complex quantity: `phi_P1 (deg)` is the phase of `p 1`, in degrees."""

    role: str
    of: str
    unit: str | None


def words(name: str) -> list[str]:
    return [word.lower() for word in _WORDS.findall(re.sub(r"dB(m?)", r" db\1 ", name))]


def part_of(name: str) -> Part | None:
    """Read a name as half of a complex quantity. A whole word counts before a single letter."""
    found = words(name)
    unit = next((_UNITS[word] for word in found if word in _UNITS), None)
    rest = [word for word in found if word not in _UNITS]
    for word in sorted(rest, key=lambda word: len(word) == 1):
        for role, spellings in _ROLES.items():
            if word in spellings or (role, word, unit) == ("amplitude", "gain", "db"):
                rest.remove(word)
                return Part(role, " ".join(rest), unit)
    return None


def axis_of(name: str) -> str | None:
    """The axis that a name such as `Antenna ID` or `n_users` stands for."""
    rest = [word.removesuffix("s") for word in words(name) if word not in _FILLERS]
    if rest[:1] in (["tx"], ["bs"], ["b"]) and rest[1:] in (["ant"], ["antenna"]):
        return "antenna"
    return next((axis for axis, spellings in _AXES.items() if "".join(rest) in spellings), None)


def is_identifier(name: str) -> bool:
    """Whether a column is called `ID`, `No.` or the like."""
    found = words(name)
    return bool(found) and all(word in _FILLERS for word in found)


def stem(name: str) -> str:
    """A name without its numbers: what `user 1` and `user 2` share."""
    return " ".join(word for word in words(name) if not word.isdecimal())


def numbered_order(names: list[str]) -> list[int]:
    """Positions of `names`: by number where they differ only in that, else as they come."""
    numbers = [re.findall(r"-?\d{1,18}" if not stem(name) else r"\d{1,18}", name) for name in names]
    if len({stem(name) for name in names}) > 1 or any(len(found) != 1 for found in numbers):
        return list(range(len(names)))
    return sorted(range(len(names)), key=lambda n: int(numbers[n][0]))
