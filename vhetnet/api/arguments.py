"""Checking what a caller passes from Python."""

import numbers
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vhetnet.bs_agent.channel_models.base import register_channel_model
from vhetnet.bs_agent.readers import Channel, arrange
from vhetnet.bs_agent.readers.gaps import MAX_AMPLITUDE
from vhetnet.common.basics.arrays import Array, all_below
from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.limits import check_channel_size
from vhetnet.common.methods import register_method
from vhetnet.common.methods.base import Method
from vhetnet.common.settings.csi import Csi

PerStation = float | Sequence[float | None] | Array
Matrices = Sequence[ArrayLike] | Array
"""One array per station, antennas × users or antennas × users × subcarriers."""
FilePath = str | PathLike[str]
MethodArgument = str | type[Method]


def station_arrays(arrays: Matrices, name: str) -> list[Channel]:
    """Each station's array, checked. `name` is that of the argument."""
    if isinstance(arrays, str | bytes | Mapping) or not hasattr(arrays, "__len__") or not len(arrays):
        raise InputError(f"`{name}` must be a list with one antennas x users array for each station")
    arranged = [_arranged(array, f"{name}[{index}]") for index, array in enumerate(arrays)]
    sizes = [(channel.values.shape[3], channel.values.shape[1]) for channel in arranged]
    for index, size in enumerate(sizes):
        if size != sizes[0]:
            raise InputError(
                f"{name}[{index}] has {size[0]} users and {size[1]} subcarriers, but {name}[0] has {sizes[0][0]} "
                f"and {sizes[0][1]}; each must be antennas x users (x subcarriers)"
            )
    return arranged


def _arranged(array: Any, what: str) -> Channel:
    """A plain array of usable numbers is not even copied. The readers take any other, and name its faults."""
    is_plain = type(array) is np.ndarray and array.ndim in (2, 3) and array.dtype.kind in "fc" and array.size
    if is_plain and all_below(array, MAX_AMPLITUDE):
        antennas, users, subcarriers = (*array.shape, 1)[:3]
        check_channel_size(antennas, users, subcarriers, what, 1)  # how many users it may serve is checked as it joins
        values = np.asarray(array, complex).reshape(antennas, users, subcarriers).transpose(2, 0, 1)
        return Channel(values[None], has_subcarriers=array.ndim == 3, has_snapshots=False)
    try:
        dimensions = np.ndim(array)
    except ValueError:
        dimensions = 0
    if dimensions not in (2, 3):
        raise InputError(
            f"{what} must be antennas x users (x subcarriers); pass a list with one such array per station"
        )
    axes = ("antenna", "user", "subcarrier")[:dimensions]
    return arrange(array, Csi(file="memory", axes=axes, allow_real=True), None, what)


def conventions(channels: Matrices, convention: str | None) -> list[str | None]:
    """Each station's: the one given, or else the one that `read_channel` read its array with, if it did."""
    found = [getattr(array, "convention", None) if convention is None else convention for array in channels]
    for each in found:
        if each is not None and (not isinstance(each, str) or each.strip().lower() not in ("hermitian", "hx")):
            raise InputError(f"`convention` must be 'hermitian' or 'hx', not {each!r:.40}")
    return [each and each.strip().lower() for each in found]


def for_each_station(value: PerStation | None, stations: int, name: str) -> list[float | None]:
    values = np.asarray(value, object).tolist()
    if values is None or isinstance(values, numbers.Real):
        values = [values] * stations
    if not isinstance(values, list) or len(values) != stations:
        raise InputError(f"`{name}` must be one number, or one for each of the {stations} stations")
    return values


def name_of(method: MethodArgument) -> str:
    if isinstance(method, type):
        return register_method(method)
    if not isinstance(method, str):
        raise InputError(
            f"a method is a name such as 'price', or a class that extends vhetnet.Method, not {method!r:.60}"
        )
    return method


def plain_value(value: Any) -> Any:
    """A setting with NumPy's numbers and arrays, tuples, ranges and paths as TOML would have given them."""
    if isinstance(value, type):  # no other setting is a class
        return register_channel_model(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, PathLike):
        return str(Path(value).absolute())
    if isinstance(value, Mapping):
        return {key: plain_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain_value(item) for item in value]
    return value


def plain_settings(settings: Mapping[str, Any] | None) -> dict[str, Any]:
    if settings is None:
        return {}
    if not isinstance(settings, Mapping) or not all(isinstance(key, str) for key in settings):
        raise InputError('`settings` must map scenario keys to values, as in {"price.tolerance": 1e-6}')
    return {key: plain_value(value) for key, value in settings.items()}
