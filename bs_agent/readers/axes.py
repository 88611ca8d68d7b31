"""Which axis of a stored array is which: as `axes` says, as the file's own names say, or antennas × users."""

from dataclasses import replace

from vhetnet.bs_agent.readers.names import axis_of, words
from vhetnet.bs_agent.readers.stored import StoredArray, shape_text
from vhetnet.common.basics.errors import InputError
from vhetnet.common.scenario_parts.documents import toml_text
from vhetnet.common.settings.csi import Axes, Csi

_UNCERTAIN_NAMES = {"tx", "rx", "tile", "time", "path"}
"""An uplink measurement swaps tx and rx, so such names are only ever suggested."""


def find_axes(array: StoredArray, csi: Csi, users: int | None, what: str) -> Axes:
    """One entry per axis; for MATLAB, perhaps also for the trailing axes of length 1 that it has left out."""
    what = f"{what} ({shape_text(array.shape)})"
    axes = csi.axes
    if axes is None:
        axes = certain_axes(array)
    if axes is None and _ends_with_parts(array, csi):
        axes = (*_plain_axes(replace(array, shape=array.shape[:-1]), users, what, ("part",)), "part")
    _check_complex(array, axes or (), csi, what)
    if axes is None:
        axes = _plain_axes(array, users, what)
    if array.matlab and all(length == 1 for length in array.shape[len(axes) :]):
        axes += (0,) * (len(array.shape) - len(axes))
    if len(axes) < len(array.shape) or (len(axes) > len(array.shape) and not array.matlab):
        raise InputError(f"{what} has {len(array.shape)} axes, but `axes` has {len(axes)} entries; give one per axis")
    return axes


def named_axes(array: StoredArray) -> list[str | None]:
    """What the file's own name for each axis stands for; None where it says nothing, or the same as another's."""
    names = [array.axis_name(position) for position in range(len(array.shape))]
    found = ["snapshot" if name.lower() in ("time", "timestamp") else axis_of(name) for name in names]
    axes = [axis if found.count(axis) == 1 else None for axis in found]
    if "user_antenna" in axes and "user" not in axes:  # the receiver's antennas may stand for the users
        axes[axes.index("user_antenna")] = None
    if "part" in axes and (array.is_complex or array.shape[axes.index("part")] != 2):
        axes[axes.index("part")] = None
    is_matrix = len(axes) == 2 and not array.entry_axes
    if is_matrix and "station" in axes and names[axes.index("station")].lower() != "station":
        axes[axes.index("station")] = None  # access points in the rows of a matrix are its antennas
    return axes


def labelled_axes(array: StoredArray) -> Axes | None:
    """The axes as the file's own names give them, if these settle the antennas and the users."""
    axes = named_axes(array)
    lacking = [axis for axis in ("antenna", "user") if axis not in axes]
    unnamed = [n for n, axis in enumerate(axes) if axis is None and (array.shape[n] > 1 or len(axes) == 2)]
    if len(lacking) == 1 and len(unnamed) == 1:
        axes[unnamed[0]] = lacking[0]
    elif lacking and (unnamed or "station" not in axes or "user" in lacking):
        return None
    return tuple(axis or 0 for axis in axes)


def certain_axes(array: StoredArray) -> Axes | None:
    """The labelled axes, if the file has a name that leaves no doubt for every axis longer than 1."""
    axes, named = labelled_axes(array), named_axes(array)
    if axes is None:
        return None
    for position, length in enumerate(array.shape):
        name = array.axis_name(position)
        is_uncertain = set(words(name)) & _UNCERTAIN_NAMES and not {"ant", "antenna", "antennas"} & set(words(name))
        if length > 1 and (axes[position] == 0 or is_uncertain or (name and named[position] is None)):
            return None
    pairs = zip(axes, array.shape, strict=True)
    return tuple(axis if length > 1 or axis in ("antenna", "user") else 0 for axis, length in pairs)


def _ends_with_parts(array: StoredArray, csi: Csi) -> bool:
    """A real array that is not meant to be real has the two parts in a last axis of length 2, unless a first may."""
    if array.is_complex or csi.allow_real or csi.is_live or array.axis_names:
        return False
    return len(array.shape) > 2 and array.shape[-1] == 2 and array.shape[0] != 2


def _check_complex(array: StoredArray, axes: Axes, csi: Csi, what: str) -> None:
    if array.is_complex and "part" in axes:
        raise InputError(f'{what} is complex already; take "part" out of `axes`')
    if not (array.is_complex or "part" in axes or csi.allow_real):
        raise InputError(
            f"{what} has only real numbers, so the phases may be lost. If the imaginary parts are stored apart, set "
            '`variable = ["re", "im"]`, name their axis "part" in `axes`, or head CSV columns re_1, im_1, ...; '
            "if the channel is real, set `allow_real = true` (--allow-real)"
        )


def _plain_axes(array: StoredArray, users: int | None, what: str, further: Axes = ()) -> Axes:
    """Antennas × users, where nothing about the array leaves room for another reading."""
    shape = array.shape
    long = [n for n, length in enumerate(shape) if length > 1]
    named: dict[int, str] | None = None
    if array.entry_axes:
        named = None
    elif len(shape) == 2:
        named = {0: "antenna", 1: "user"}
    elif len(long) == 2 and shape[long[0]] != shape[long[1]]:
        named = {long[0]: "antenna", long[1]: "user"}
    elif len(long) == 1 and users is not None:
        named = {long[0]: "antenna" if users == 1 else "user"}
    elif not long:
        named = {}
    labelled = labelled_axes(array)
    if labelled and (named is None or any(labelled[n] != named.get(n) for n in long)):
        raise InputError(
            f"{what} is labelled {' x '.join(name or '?' for name in array.axis_names)}, not antennas x users; "
            f"set `axes = {toml_text(labelled + further)}`"
        )
    if named is None:
        raise InputError(
            f"{what} does not show which axis is which; set `axes` (--axes) with one entry per axis: "
            '"antenna", "user", "user_antenna", "station", "subcarrier", "snapshot", "part" or an index to pick '
            "(`vhetnet inspect` suggests them)"
        )
    return tuple(named.get(n, 0) for n in range(len(shape)))
