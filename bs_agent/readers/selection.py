"""Which entries of an axis are read: those that `select` names, and a station's own slice."""

from collections.abc import Callable, Sequence
from itertools import pairwise

from vhetnet.bs_agent.readers.labels import only_count
from vhetnet.bs_agent.readers.stored import Labels, listing
from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.words import counted
from vhetnet.common.settings.csi import Choice, Csi, parse_slice
from vhetnet.common.settings.stations import station_name

_LONGEST_LIST = 32
"""Of indices in a suggested `select`."""


def chosen_indices(
    choice: Choice, axis: str, length: int, labels: Callable[[], Labels | None], what: str
) -> Sequence[int]:
    """The indices, in the order given, that `choice` selects among `length` entries."""
    if isinstance(choice, str):
        indices = range(length)[parse_slice(choice) or slice(None)]
        if not indices:
            raise InputError(f'{what} has {counted(length, axis)}, of which `select` "{choice}" leaves none; widen it')
        return indices
    needs_labels = any(isinstance(entry, str) or not -length <= entry < length for entry in choice)
    known = (labels() if needs_labels else None) or ()
    positions = {label: position for position, label in enumerate(known)}
    picked = [_index(entry, axis, length, positions, what) for entry in choice]
    if len(set(picked)) < len(picked):
        raise InputError(f"{what}: `select` names one {axis} twice, in two ways; remove one")
    return picked


def _index(entry: int | str, axis: str, length: int, positions: dict[str, int], what: str) -> int:
    if isinstance(entry, str):
        if entry in positions:
            return positions[entry]
        alike = [position for label, position in positions.items() if label.casefold() == entry.strip().casefold()]
        if len(alike) == 1:
            return alike[0]
        if positions:
            raise InputError(f"{what} has no {axis} '{entry:.60}'; `select` from {listing(list(positions))}")
        if not entry.isdecimal():
            raise InputError(
                f"{what} has no labels for its {axis}s, so '{entry:.60}' names none; `select` indices from 0, "
                'or a slice such as "0:4"'
            )
        entry = int(entry)
    if not -length <= entry < length:
        as_label = f', or the label as text, "{entry}"' if str(entry) in positions else ""
        raise InputError(
            f"{what} has {counted(length, axis)}, but `select` picks index {entry}; "
            f"choose from 0 to {length - 1}{as_label}"
        )
    return entry % length


def as_choice(indices: Sequence[int]) -> Choice:
    """Indices as `select` spells them. Of very many scattered ones, the longest unbroken run stands for all."""
    steps = {second - first for first, second in pairwise(indices)}
    if len(steps) == 1 and (step := steps.pop()) > 0 and (step == 1 or len(indices) > 2):
        return f"{indices[0]}:{indices[-1] + 1}" if step == 1 else f"{indices[0]}:{indices[-1] + 1}:{step}"
    if len(indices) <= _LONGEST_LIST:
        return tuple(indices)
    breaks = [0, *(n for n in range(1, len(indices)) if indices[n] != indices[n - 1] + 1), len(indices)]
    start, end = max(pairwise(breaks), key=lambda run: run[1] - run[0])
    return as_choice(indices[start:end] if end - start > _LONGEST_LIST else indices[:_LONGEST_LIST])


def station_names(indices: Sequence[int], labels: Labels | None) -> dict[str, int]:
    """The index of each selected station under its name: its label, or `station-N` for a number or none."""
    if labels is not None:
        names = [f"station-{labels[n]}" if labels[n].isdecimal() else labels[n] for n in indices]
        try:
            if len({station_name(name).casefold() for name in names}) == len(names):
                return dict(zip(names, indices, strict=True))
        except ValueError:
            pass  # a label that cannot name a station
    return {f"station-{n}": n for n in indices}


def own_station(stations: dict[str, int], labels: Labels | None, csi: Csi, what: str) -> int:
    """The index of the slice that is this station's: the one of its name, or else the one at its place in the list."""
    readers = () if csi.sharing is None else csi.sharing.names
    is_chosen = csi.select is not None and csi.select.station is not None
    if len(stations) == 1 and (is_chosen or len(readers) <= 1):
        return next(iter(stations.values()))
    by_name = {name.casefold(): index for name, index in stations.items()}
    if labels is not None:
        by_name |= {labels[index].casefold(): index for index in stations.values()}
    if csi.sharing is not None:
        known = [name for name in readers if name.casefold() in by_name]
        if len(known) == len(readers):
            return by_name[csi.sharing.name.casefold()]
        names_conflict = bool(known) and labels is not None and not only_count(labels)
        if len(readers) == len(stations) and not names_conflict:
            return list(stations.values())[readers.index(csi.sharing.name)]
    who = f", but is read by {listing(readers)}" if readers else ""
    raise InputError(
        f"{what} holds {counted(len(stations), 'station')} ({listing(list(stations))}){who}; use these names, pick "
        "one with `select = { station = 0 }` (--select station=0), or let the file give the stations: put `csi` at "
        "the top of a scenario with no [[stations]]"
    )
