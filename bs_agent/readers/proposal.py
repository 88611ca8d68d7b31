"""The `csi` keys that seem to read a file, tried on its values."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from vhetnet.bs_agent.readers.channel import ArrayLayout, StationSlice
from vhetnet.bs_agent.readers.channel_file import ChannelFile
from vhetnet.bs_agent.readers.gaps import GapError
from vhetnet.bs_agent.readers.guess import guess_layout
from vhetnet.bs_agent.readers.halves import half_of
from vhetnet.bs_agent.readers.names import leaf
from vhetnet.bs_agent.readers.read import title
from vhetnet.bs_agent.readers.simulators import Simulator
from vhetnet.bs_agent.readers.stored import StoredArray, listing
from vhetnet.bs_agent.readers.variables import candidates, choose
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.limits import MAX_SERVED_USERS
from vhetnet.common.maths.batch import squared
from vhetnet.common.maths.layer_map import MAX_USER_ANTENNAS
from vhetnet.common.settings.csi import Axes, Csi, Select

TRIED_ENTRIES = 1 << 24
"""Of a longer recording, only the first snapshots are tried."""
PROPOSED_USERS = 16
"""Out of more than a station can serve."""
_MOST_REPAIRS = 8


@dataclass
class Trial:
    """What reading every station's slice has shown."""

    stations: list[str]
    slices: list[StationSlice]
    gains: list[Array] = field(default_factory=list)
    """For each station, ‖h‖² as (subcarriers, users), in the first snapshot."""
    snapshots: int = 1
    """How many were read."""


@dataclass(frozen=True)
class CsiProposal:
    csi: Csi
    trial: Trial
    simulator: Simulator | None
    notes: list[str]


def propose(file: ChannelFile, arrays: Sequence[StoredArray], given: Csi, users: int | None) -> CsiProposal:
    """Complete `given`, whose keys stay as they are. `users` is their number, if the caller knows it."""
    array, notes = _choose(list(arrays), given, users, str(file.path))
    keys: dict[str, Any] = {}
    if array.name:
        keys["variable"] = array.halves or array.name
    selects_users = given.select is not None and given.select.user is not None
    guess = guess_layout(array, arrays, file.path.name, None if selects_users else users, given.allow_real)
    axes = given.axes or guess.axes
    if given.axes is None:
        notes += guess.notes
    if given.axes is not None or axes != ("antenna", "user") or array.entry_axes:
        keys["axes"] = axes
    if guess.simulator is not None and "convention" not in given.model_fields_set:
        keys["convention"] = "hx"
    if array.load is not None and not array.is_complex and "part" not in axes and not given.allow_real:
        _check_is_no_half(array, arrays, given, title(array, file))
        keys["allow_real"] = True
        notes.append("The array has only real numbers. Keep allow_real only if no imaginary parts or phases were lost.")
    csi = given.model_copy(update=keys)
    if not selects_users and (fewer := _fewer_users(array, axes)):
        csi = _selecting(csi, {"user": fewer})
        notes.append(f"A station serves at most {MAX_SERVED_USERS} users, so `select` takes a few; choose your own.")
    selects_antennas = given.select is not None and given.select.user_antenna is not None
    if not selects_antennas and dict(zip(axes, array.shape, strict=False)).get("user_antenna", 1) > MAX_USER_ANTENNAS:
        csi = _selecting(csi, {"user_antenna": f"0:{MAX_USER_ANTENNAS}"})
        notes.append(f"A user has at most {MAX_USER_ANTENNAS} antennas, so `select` takes the first ones.")
    for repairs in range(_MOST_REPAIRS + 1):
        try:
            layout = ArrayLayout(array, arrays, csi, users, title(array, file))
            if (times := layout.times) is not None:
                csi = csi.model_copy(update={"times": times.name, "time_unit": csi.time_unit or times.guessed_unit})
                layout = ArrayLayout(array, arrays, csi, users, layout.what)
            trial = _try(layout)
            break
        except GapError as gap:
            if not gap.select or repairs == _MOST_REPAIRS:
                raise
            csi, users = _selecting(csi, gap.select), None
            notes.append(f"{gap.finding}. `select` leaves those {next(iter(gap.select))}s out.")
    if csi.time_unit != given.time_unit:
        notes.append(f"Guessed that '{csi.times}' is in {csi.time_unit}; time_unit may be s, ms, us or ns.")
    return CsiProposal(csi, trial, guess.simulator, notes)


def _choose(arrays: list[StoredArray], given: Csi, users: int | None, what: str) -> tuple[StoredArray, list[str]]:
    """Naming one half stands for the pair."""
    possible = candidates(arrays, given, what)
    if given.variable is None and len(possible) > 1:
        best = max(possible, key=lambda array: (users in array.shape, "basestation{" not in array.name, array.size))
        named = given.model_copy(update={"variable": best.halves or best.name})
        note = f"Guessed '{best.name}' among {len(possible)} candidates; --variable picks another."
        return choose(arrays, named, what), [note]
    for array in possible:
        if array.halves and given.variable in (array.name, *array.halves) and not given.allow_real:
            return array, []
    return choose(arrays, given, what), []


def _check_is_no_half(array: StoredArray, arrays: Sequence[StoredArray], given: Csi, what: str) -> None:
    """A real array is not proposed where its name, or a twin beside it, suggests that it is half of a channel."""
    half = half_of(leaf(array.name))
    twins = [
        other.name
        for other in arrays
        if other.load and not other.is_complex and other.shape == array.shape and other.name != array.name
    ]
    if half is not None and half.is_spelled_out:
        problem = f"is only the {half.role} half of a channel, by its name"
    elif twins and given.variable is None:
        problem = f"is real and has the shape of {listing(twins, 4)}, so it may be half of a channel"
    else:
        return
    pair = f"{array.name},{twins[0]}" if twins else "REAL,IMAGINARY"
    raise InputError(
        f"{what} {problem}; name both halves, the real part or the amplitude first, as in --variable {pair}; "
        "if the channel is real, add --allow-real"
    )


def _fewer_users(array: StoredArray, axes: Axes) -> str | None:
    users = dict(zip(axes, array.shape, strict=False)).get("user", 1)
    step = -(-users // PROPOSED_USERS)
    return f"0:{users}:{step}" if users > MAX_SERVED_USERS else None


def _selecting(csi: Csi, choices: dict[str, Any]) -> Csi:
    return csi.model_copy(update={"select": Select(**(csi.select.choices() if csi.select else {}) | choices)})


def _try(layout: ArrayLayout) -> Trial:
    trial = Trial(list(layout.stations), [StationSlice(layout, index) for index in layout.stations.values()])
    per_snapshot = sum(each.entries_per_snapshot for each in trial.slices)
    trial.snapshots = min(max(TRIED_ENTRIES // per_snapshot, 1), trial.slices[0].snapshots)
    for each in trial.slices:
        gains = squared(each.read(slice(trial.snapshots)).values[0]).sum(1)
        trial.gains.append(gains.reshape(len(gains), each.users, each.user_antennas).mean(2))
    return trial
