"""What the name of a column, a variable or an axis says about its content."""

import re
from collections.abc import Sequence
from functools import lru_cache

WORD = re.compile(r"dBm?|(?:(?!dB)[A-Z]){2,}(?![a-z])|[A-Z]?(?:(?!dB)[a-z])+|\d+|[^\W\d_]|°")
_AXES = {
    "antenna": ("ant", "antenna", "tx", "txant", "txantenna", "bsant", "bsantenna", "element", "tile"),
    "user": ("user", "ue", "rx"),
    "user_antenna": ("rxant", "rxantenna", "receiveantenna", "userantenna", "userant", "ueant", "ueantenna"),
    "subcarrier": ("subcarrier", "sc", "carrier", "tone", "freq", "frequency"),
    "snapshot": ("snapshot", "snap", "epoch", "frame"),
    "station": ("station", "bs", "basestation", "ap", "gnb", "enb"),
    "part": ("complex", "pfnccomplex", "cplx", "reim", "realimag", "ri", "iq", "part"),
    "path": ("path",),
}
_TIME_WORDS = ("time", "timestamp", "tstamp", "datetime", "tsf")
_LOG_WORDS = ("packet", "pkt", "trace", "log", "capture", "record", "recording", "measurement", "sample", "time")
_COUNT_WORDS = ("n", "num", "number")
_IDENTIFIER_WORDS = ("id", "idx", "index", "no", "nr", "name", "label")
_FILLERS = (*_COUNT_WORDS, *_IDENTIFIER_WORDS, "hz", "unit")


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """`phi_P1 (deg)` has the words phi, p, 1 and deg."""
    return tuple(word.lower() for word in WORD.findall(name))


def _singular_words(name: str) -> list[str]:
    return [word.removesuffix("s") if len(word) > 2 else word for word in words(name)]


def axis_of(name: str) -> str | None:
    """The axis that a name such as `Antenna ID` or `n_users` stands for."""
    rest = "".join(word for word in _singular_words(name) if word not in _FILLERS)
    return next((axis for axis, spellings in _AXES.items() if rest in spellings), None)


def is_time(name: str) -> bool:
    """Whether a name such as `timestamp_low`, `Time (ms)` or `t` is that of the snapshots' times."""
    found = _singular_words(name)
    is_other_quantity = any(word in ("step", "delta", "interval", "offset", "delay", *_COUNT_WORDS) for word in found)
    is_short_form = found[:1] in (["t"], ["ts"]) and set(found[1:]) <= {"s", "ms", "us", "ns"}
    return is_short_form or (not is_other_quantity and any(word in _TIME_WORDS for word in found))


def is_log(name: str) -> bool:
    """Whether a list with a name such as `packets` or `csi_trace` holds one measurement after another."""
    return any(word in _LOG_WORDS for word in _singular_words(name))


def is_identifier(name: str) -> bool:
    """Whether a column is called `ID`, `No.` or the like."""
    found = words(name)
    return bool(found) and all(word in _FILLERS for word in found)


def identifies(name: str) -> bool:
    """Whether a name such as `user_ids` says that it tells entries apart."""
    return any(word in _IDENTIFIER_WORDS for word in _singular_words(name))


def leaf(name: str) -> str:
    """The last part of a path such as `run.H` or `drop/1/H`."""
    return re.split(r"[./]", name)[-1]


def stem(name: str) -> str:
    """A name without its numbers: what `user 1` and `user 2` share."""
    return " ".join(word for word in words(name) if not word.isdecimal())


def numbers_of(names: Sequence[str]) -> list[int] | None:
    """The one number in which the names differ; None where they differ in anything else."""
    if len({stem(name) for name in names}) != 1:
        return None
    pattern = r"\d{1,18}" if stem(names[0]) else r"-?\d{1,18}"
    found = [re.findall(pattern, name) for name in names]
    if len({len(numbers) for numbers in found}) != 1 or not found[0]:
        return None
    varying = [column for column in zip(*found, strict=True) if len(set(column)) > 1]
    if len(varying) > 1:
        return None
    return [int(number) for number in (varying[0] if varying else [numbers[-1] for numbers in found])]


def numbered_order(names: Sequence[str]) -> list[int]:
    """Positions of `names`: by number where they differ only in that, else as they come."""
    numbers = numbers_of(names)
    if numbers is None:
        return list(range(len(names)))
    return sorted(range(len(names)), key=numbers.__getitem__)
