"""The layouts in which Sionna, DeepMIMO, QuaDRiGa and MATLAB's 5G Toolbox leave a channel. All store h for y = Hx."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from vhetnet.bs_agent.readers.names import leaf
from vhetnet.bs_agent.readers.stored import Shape, StoredArray
from vhetnet.common.settings.csi import Axes

_SIONNA_RT: Axes = ("user", "user_antenna", "station", "antenna", "snapshot", "subcarrier")
_SIONNA_OFDM: Axes = ("snapshot", "user", "user_antenna", "station", "antenna", 0, "subcarrier")
_SIONNA_RT_PATHS: Axes = ("user", "user_antenna", "station", "antenna", "path", "snapshot")
_SIONNA_PATHS: Axes = ("snapshot", "user", "user_antenna", "station", "antenna", "path", 0)
_DEEPMIMO: Axes = ("user", "user_antenna", "antenna", "subcarrier")
_DEEPMIMO_COMPANIONS = {"rx_pos", "tx_pos", "aoa_az", "aod_az", "los", "inter", "inter_pos"}
_DEEPMIMO_2_FIELDS = {"LoS_status", "rotation", "pathloss", "distance"}
_SYMBOLS_PER_SLOT, _SUBCARRIERS_PER_BLOCK = (12, 14), 12


class Simulator(NamedTuple):
    name: str
    reason: str
    """What gives it away."""
    axes: Axes | None
    """One entry per axis, where the layout is known too."""
    is_certain: bool = False
    """Names of the tool's own settle the axes, and not only a shape."""
    other_axes: Axes | None = None
    """A second layout of the same tool that fits the array too."""

    def axes_for(self, shape: Shape) -> Axes:
        """A single station, subcarrier, snapshot or receive antenna needs no axis."""
        pairs = zip(self.axes or (), shape, strict=True)
        return tuple(axis if length > 1 or axis in ("antenna", "user", "path") else 0 for axis, length in pairs)


def recognise(array: StoredArray, others: Sequence[StoredArray], file_name: str) -> Simulator | None:
    """Names count before shapes. A real array is looked at without its axis of parts."""
    name = array.halves[0] if array.halves else array.name
    companions = {leaf(other.name) for other in others}
    named = re.search(r"(?i)sionna|deep_?mimo|quadriga", f"{name} {file_name}")
    hint = named[0].lower().replace("_", "") if named else None
    found = _deepmimo_cells(array, name, companions) or _quadriga_paths(array, name, companions)
    if found is None and hint == "quadriga":
        found = Simulator("QuaDRiGa", "a name says so", _quadriga_response(array))
    if found is None and hint in (None, "sionna"):
        found = _sionna(array, companions)
    if found is None and hint in (None, "deepmimo"):
        found = _deepmimo_array(array, companions, is_named=hint is not None)
    if found is None and hint is not None:
        found = Simulator("Sionna" if hint == "sionna" else "DeepMIMO", "a name says so", None)
    return found or _matlab_layouts(array, name)


def _links(array: StoredArray, both: Axes) -> Axes | None:
    """The axes of entries that are stored apart, one per link: users, or `both` users and stations."""
    snapshots = [array.axis_name(n).lower() == "snap" for n in range(array.entry_axes)]
    links = iter({1: ("user",), 2: both}.get(snapshots.count(False), ()))
    if snapshots.count(False) > 2:
        return None
    return tuple("snapshot" if is_snapshot else next(links) for is_snapshot in snapshots)


def _fitted(leading: Axes | None, inner: Axes, array: StoredArray) -> Axes | None:
    """MATLAB leaves out trailing axes of length 1."""
    if leading is None or len(array.shape) > len(leading + inner):
        return None
    return (leading + inner)[: len(array.shape)] if array.matlab or len(array.shape) == len(leading + inner) else None


def _deepmimo_cells(array: StoredArray, name: str, companions: set[str]) -> Simulator | None:
    """Up to version 3: a struct per station, with a cell per user in MATLAB and one array in Python."""
    if re.search(r"\buser\{(:|\d+)\}\.channel$", name):
        inner = array.shape[array.entry_axes :]
        is_first_version = len(inner) == 2 and inner[0] > 1 and not companions & _DEEPMIMO_2_FIELDS
        leading = _links(array, ("station", "user")) if "user{:}" in name else ("station",) * array.entry_axes
        axes = _fitted(leading, _DEEPMIMO[2:] if is_first_version else _DEEPMIMO[1:], array)
        return Simulator("DeepMIMO", "each user's channel is in user{n}.channel", axes, is_certain="user{:}" in name)
    if re.search(r"\buser[./]channel$", name) and array.entry_axes <= 1:
        axes = _fitted(("station",) * array.entry_axes, _DEEPMIMO, array)
        return Simulator("DeepMIMO", "the channels are in user.channel", axes, is_certain=True) if axes else None
    return None


def _deepmimo_array(array: StoredArray, companions: set[str], is_named: bool) -> Simulator | None:
    """Version 4.0.5 adds a last axis of times, and users stack the stations in front, so five axes can be either."""
    has_companions = len({name.lower() for name in companions} & _DEEPMIMO_COMPANIONS) > 1
    layouts = [_DEEPMIMO, (*_DEEPMIMO, "snapshot")] * (not array.entry_axes)
    layouts += [("station", *_DEEPMIMO), ("station", *_DEEPMIMO, "snapshot")] * (array.entry_axes <= 1)
    readings = [dict(zip(axes, array.shape, strict=True)) for axes in layouts if len(axes) == len(array.shape)]
    readings.sort(key=lambda sizes: (not _is_usual_link(sizes), sizes["user_antenna"]))
    if not readings:
        return None
    sizes, *others = readings
    if is_named or has_companions:
        reason = "a name says so" if is_named else "its rx_pos, los and the like are there"
        other_axes = next((tuple(other) for other in others if other["user_antenna"] < other["antenna"]), None)
        return Simulator("DeepMIMO", reason, tuple(sizes), other_axes=other_axes)
    is_single = array.type in ("complex64", "complex single", "complex float32")
    has_one_receiver = sizes["user_antenna"] == 1 and not array.matlab
    if "station" in sizes or not _is_usual_link(sizes):
        return None
    if "snapshot" in sizes and is_single and has_one_receiver:
        reason = "the array has its five axes (user, rx antenna, tx antenna, subcarrier, time)"
        return Simulator("DeepMIMO", reason, tuple(sizes))
    if "snapshot" not in sizes and (is_single or has_one_receiver):
        reason = "the array has its four axes (user, rx antenna, tx antenna, subcarrier)"
        return Simulator("DeepMIMO", reason, tuple(sizes))
    return None


def _is_usual_link(sizes: dict[str | int, int]) -> bool:
    return sizes["user"] > 1 and sizes["user_antenna"] < sizes["antenna"]


def _quadriga_paths(array: StoredArray, name: str, companions: set[str]) -> Simulator | None:
    inner = (_receivers(array), "antenna", "path", "snapshot")
    if leaf(name) == "coeff_re":
        links, reason = _links(array, ("station", "user")), "quadriga-lib writes coeff_re and coeff_im"
        is_certain = "ChannelDims" in companions
        if array.matlab:
            return Simulator("QuaDRiGa", reason, _fitted(links, inner, array), is_certain)
        if is_certain or re.search(r"\b(channel|Snap)_(\d+|\*)/", name):  # its own HDF5 files have the axes reversed
            return Simulator("QuaDRiGa", reason, _fitted(links, inner[2::-1], array), is_certain)
        axes = _fitted(links, inner[:3], array) or _fitted(links, inner, array)
        return Simulator("QuaDRiGa", reason, axes, other_axes=_fitted(links, ("snapshot", *inner[:3]), array))
    if leaf(name) == "coeff" and "delay" in companions:
        axes = _fitted(_links(array, ("user", "station")), inner, array)
        return Simulator("QuaDRiGa", "its channels have the fields coeff and delay", axes)
    return None


def _receivers(array: StoredArray) -> str:
    """QuaDRiGa's receive antennas are a user's own where each link is stored apart, and else they are the users."""
    has_links = any(array.axis_name(n).lower() != "snap" for n in range(array.entry_axes))
    return "user_antenna" if has_links else "user"


def _quadriga_response(array: StoredArray) -> Axes | None:
    inner = (_receivers(array), "antenna", "subcarrier", "snapshot")
    return _fitted(_links(array, ("user", "station")), inner, array)


def _sionna(array: StoredArray, companions: set[str]) -> Simulator | None:
    if array.entry_axes or len(array.shape) not in (6, 7):
        return None
    has_batch, has_paths = len(array.shape) == 7, "tau" in companions
    last = "path, time" if has_paths else "symbol, subcarrier" if has_batch else "time, frequency"
    listed = f"{'batch, ' if has_batch else ''}rx, rx antenna, tx, tx antenna, {last}"
    if has_paths:
        axes = _SIONNA_PATHS if has_batch else _SIONNA_RT_PATHS
    else:
        axes = _SIONNA_OFDM if has_batch else _SIONNA_RT
    return Simulator("Sionna" if has_batch else "Sionna RT", f"the array has its {len(axes)} axes ({listed})", axes)


def _matlab_layouts(array: StoredArray, name: str) -> Simulator | None:
    inner = array.shape[array.entry_axes :]
    if not array.matlab or len(inner) not in (3, 4):
        return None
    is_slot = inner[0] % _SUBCARRIERS_PER_BLOCK == 0 and inner[1] in _SYMBOLS_PER_SLOT
    if is_slot and len(inner) == 4 and not array.entry_axes:
        reason = "the array starts with whole resource blocks and the symbols of a slot"
        return Simulator("MATLAB's 5G Toolbox", reason, ("subcarrier", 0, "user", "antenna"))
    is_response = re.search(r"(?i)(\b|_)(fr|freq_?response|qd)(\b|_)", name) is not None
    if is_response or (len(inner) == 4 and inner[0] <= inner[1] < inner[2] and inner[2] >= _SUBCARRIERS_PER_BLOCK):
        reason = "the array has the axes of its fr() (rx antenna, tx antenna, carrier, snapshot)"
        return Simulator("QuaDRiGa", reason, _quadriga_response(array))
    return None
