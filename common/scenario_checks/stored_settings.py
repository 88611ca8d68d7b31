"""The settings that a run or a study has stored, against those with which it is resumed."""

import json
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from vhetnet.common.scenario import Scenario

LONGEST_VALUE = 40
"""Characters. A longer value, such as a list of positions, is not quoted."""


class EarlierDefault(NamedTuple):
    """A default that has changed. A run or study that began with the old value keeps it when it is resumed."""

    key: str
    """Of a table, such as `radio.overhead`."""
    value: Any
    matters_in: Callable[[Scenario], bool]
    effect: str

    def is_left_to_default(self, scenario: Scenario) -> bool:
        name, key = self.key.split(".")
        table = getattr(scenario, name)
        return key not in table.model_fields_set and getattr(table, key) != self.value

    def set_in(self, scenario: Scenario) -> Scenario:
        name, key = self.key.split(".")
        return scenario.model_copy(update={name: getattr(scenario, name).model_copy(update={key: self.value})})

    def warning(self, what: str) -> str:
        return (
            f"This {what} began when `{self.key}` was {self.value} by default, and keeps that value: {self.effect}. "
            f"A new {what} takes today's default."
        )


EARLIER_DEFAULTS = (
    EarlierDefault(
        "radio.overhead",
        0.14,
        lambda scenario: scenario.radio.bandwidth_mhz is not None,
        "it leaves out the guard bands and the cyclic prefix, so the rates are above those of a 5G carrier",
    ),
    EarlierDefault(
        "joint.subbands",
        16,
        lambda scenario: scenario.method == "joint-track",
        "on a wide band those subbands are too wide to cancel in",
    ),
)


def stored_defaults(stored: Mapping[str, Any], scenarios: Sequence[Scenario]) -> list[EarlierDefault]:
    """The earlier defaults that the `stored` keys have, where one of the scenarios would take today's."""

    def is_stored(default: EarlierDefault) -> bool:
        table, key = default.key.split(".")
        return bool(stored.get(table, {}).get(key, ...) == default.value)

    return [each for each in EARLIER_DEFAULTS if is_stored(each) and any(map(each.is_left_to_default, scenarios))]


def setting_changes(
    stored: Mapping[str, Any], scenario: Scenario, ignored: Callable[[Sequence[str]], bool]
) -> list[str]:
    """Each difference in words. `ignored` is asked about the parts of a dotted key, such as stations, roof, antennas.

    A key that the storing release did not have counts as changed only if it is off its default.
    """
    now, off_default = (scenario.model_dump(mode="json", exclude_defaults=only) for only in (False, True))
    changes = _changes((), *map(_with_stations_by_name, (stored, now, off_default)))
    return [_in_words(*change) for change in changes if not ignored(change[0])]


def refusal_text(changes: Collection[str], most: int = 6) -> str:
    more = [f"and {len(changes) - most:,} more"] if len(changes) > most else []
    return "; ".join([*list(changes)[:most], *more])


def _with_stations_by_name(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {**settings, "stations": {station["name"]: station for station in settings.get("stations", [])}}


def _changes(key: tuple[str, ...], then: Any, now: Any, off_default: Any) -> Iterator[tuple[tuple[str, ...], Any, Any]]:
    if isinstance(then, dict) and isinstance(now, dict):
        off_default = off_default or {}
        for name in dict.fromkeys([*then, *off_default]):
            is_new_table = name not in then and isinstance(now[name], dict) and key != ("stations",)
            earlier = {} if is_new_table else then.get(name)
            yield from _changes((*key, name), earlier, now.get(name), off_default.get(name))
    elif not _holds(now, then):
        yield key, then, now


def _holds(now: Any, then: Any) -> bool:
    """Equality, but for keys that a later release has added to the tables of a list."""
    if isinstance(now, dict) and isinstance(then, dict):
        return all(_holds(now.get(key), value) for key, value in then.items())
    if isinstance(now, list) and isinstance(then, list):
        return len(now) == len(then) and all(map(_holds, now, then))
    return bool(now == then)


def _in_words(key: Sequence[str], then: Any, now: Any) -> str:
    if len(key) == 2 and key[0] == "stations":
        return f"station '{key[1]}' is {'new' if then is None else 'gone'}"
    before, after = ("unset" if value is None else json.dumps(value).removesuffix(".0") for value in (then, now))
    values = f" ({before}, now {after})" if max(len(before), len(after)) <= LONGEST_VALUE else ""
    return f"it had another `{'.'.join(key)}`{values}"
