"""Which messages of wire.jsonl the flags of `vhetnet traffic` ask for."""

import re
from collections.abc import Collection, Container, Sequence
from pathlib import Path

from vhetnet.common.basics.errors import InputError, suggest
from vhetnet.common.wire.codec import KINDS
from vhetnet.coordinator.records.layout import RESULT, read_if_whole
from vhetnet.coordinator.records.logs import Line
from vhetnet.coordinator.records.traffic import DIRECTIONS, PHASES

ALL_KINDS = sorted({*KINDS["up"], *KINDS["down"], "handshake", "invalid"})


class Selection:
    """Each flag may be repeated, or list its values between commas. A message must match every flag that is given."""

    def __init__(self, run: Path, **flags: Sequence[str] | None) -> None:
        self._wanted: dict[str, list[Container[object]]] = {}
        for key, words in flags.items():
            if words and key in ("round", "epoch"):
                self._wanted[key] = [_numbers(key, item) for word in words for item in word.split(",")]
            elif words and key == "station":
                self._wanted[key] = [_stations(run, words)]
            elif words:
                known = {"kind": ALL_KINDS, "phase": PHASES, "direction": DIRECTIONS}[key]
                self._wanted[key] = [checked_words(key, words, known)]

    def __bool__(self) -> bool:
        return bool(self._wanted)

    def holds(self, line: Line) -> bool:
        return all(
            line[key] is not None and any(line[key] in each for each in wanted) for key, wanted in self._wanted.items()
        )


def checked_words(flag: str, words: Sequence[str], known: Collection[str]) -> list[str]:
    found = list(dict.fromkeys(item.strip().lower() for word in words for item in word.split(",")))
    for word in found:
        if word not in known:
            raise InputError(f"--{flag} does not take '{word}'; {suggest(word, known)}")
    return found


def _numbers(flag: str, text: str) -> range:
    found = re.fullmatch(r"(\d{1,18})(?:\s*[:-]\s*(\d{1,18}))?", text.strip())
    if not found or not (numbers := range(int(found[1]), int(found[2] or found[1]) + 1)):
        raise InputError(f"--{flag} does not take '{text}'; give a number from 0, a list such as 1,7, or a range: 1:7")
    return numbers


def _stations(run: Path, words: Sequence[str]) -> set[str]:
    """A name may hold a comma. They are checked against the run's result, if it has one yet."""
    result = read_if_whole(run / RESULT)
    if not isinstance(result, dict) or "traffic" not in result:
        return {name.strip() for word in words for name in (word, *word.split(","))}
    known = {name.casefold(): name for name in result["traffic"]}
    names = [item.strip() for word in words for item in ([word] if word.casefold() in known else word.split(","))]
    if unknown := [name for name in names if name.casefold() not in known]:
        for site, agent in result.get("stations", {}).items():
            if unknown[0].casefold() in map(str.casefold, agent.get("sectors", ())):
                raise InputError(f"'{unknown[0]}' is a sector, and its site sent as one agent; give --station {site}")
        raise InputError(f"the run has no station '{unknown[0]}'; {suggest(unknown[0], known.values()):.300}")
    return {known[name.casefold()] for name in names}
