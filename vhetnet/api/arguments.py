"""Checking what a caller passes from Python, and turning it into a scenario's keys."""

import numbers
import pickle
from collections.abc import Mapping, Sequence
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vhetnet.bs_agent.channel_models.base import register_channel_model
from vhetnet.bs_agent.readers import Channel, arrange
from vhetnet.bs_agent.readers.gaps import MAX_AMPLITUDE
from vhetnet.common.arrays import Array
from vhetnet.common.documents import overridden
from vhetnet.common.errors import InputError
from vhetnet.common.limits import check_channel_size
from vhetnet.common.maths.batch import surely_below
from vhetnet.common.maths.stream_map import MAX_USER_ANTENNAS
from vhetnet.common.methods import register_method
from vhetnet.common.methods.base import Method
from vhetnet.common.scenario import build_scenario
from vhetnet.common.settings.csi import Csi
from vhetnet.memory import Setup

PerStation = float | Sequence[float | None] | Array
Matrices = Sequence[ArrayLike] | Array
"""One array per station, antennas × users or antennas × users × subcarriers."""
FilePath = str | PathLike[str]
MethodArgument = str | type[Method]
KEPT_SETUPS = 32
"""A loop over channels repeats its other arguments, and validating those takes as long as the joint design does."""
KEYS_WITH_FILES = "sites", "model"
"""These may name a file, which can change between two calls."""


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
    if is_plain and surely_below(array, MAX_AMPLITUDE):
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


def conventions(channels: Matrices, convention: str | None) -> list[str]:
    """Each station's: the one given, or else the one that `read_channel` read its array with."""
    found = [getattr(array, "convention", "hermitian") if convention is None else convention for array in channels]
    for each in found:
        if not isinstance(each, str) or each.strip().lower() not in ("hermitian", "hx"):
            raise InputError(f"`convention` must be 'hermitian' or 'hx', not {each!r:.40}")
    return [each.strip().lower() for each in found]


def for_each_station(value: PerStation | None, stations: int, name: str) -> list[float | None]:
    values = np.asarray(value, object).tolist()
    if values is None or isinstance(values, numbers.Real):
        values = [values] * stations
    if not isinstance(values, list) or len(values) != stations:
        raise InputError(f"`{name}` must be one number, or one for each of the {stations} stations")
    return values


def network_setup(
    channels: Matrices,
    arranged: Sequence[Channel],
    power_dbm: PerStation,
    noise_dbm: float | None,
    csi_error_db: PerStation | None,
    convention: str | None,
    keys: Mapping[str, Any],
    settings: Mapping[str, Any] | None,
    what: str,
) -> Setup:
    """The scenario of stations whose channels are in memory. The user's `settings` go over the caller's `keys`."""
    powers = for_each_station(power_dbm, len(arranged), "power_dbm")
    errors = for_each_station(csi_error_db, len(arranged), "csi_error_db")
    if None in powers:
        raise InputError("`power_dbm` needs a number for every station")
    stations = list(zip(powers, errors, conventions(channels, convention), strict=True))
    if arranged[0].user_antennas > 1:  # as `read_channel` has found it in the file
        keys = {"user_antennas": arranged[0].user_antennas, **keys}
    call = _Call(what, arranged[0].values.shape[3], stations, noise_dbm, dict(keys), plain_settings(settings))
    if any(key.lower().startswith(KEYS_WITH_FILES) for key in call.settings):
        return call.setup()
    try:
        pickled = pickle.dumps(tuple(call))  # which, unlike ==, tells True from 1
    except (pickle.PicklingError, TypeError, AttributeError):  # the scenario will name that value
        return call.setup()
    return _kept_setup(pickled)


class _Call(NamedTuple):
    """All that a call's scenario depends on."""

    what: str
    columns: int
    stations: list[tuple[float | None, float | None, str]]  # each one's power, error and convention
    noise_dbm: float | None
    keys: dict[str, Any]
    settings: dict[str, Any]

    def setup(self) -> Setup:
        stations = [
            {
                "name": f"station-{index}",
                "power_dbm": power_dbm,
                "csi_error_db": error_db,
                "csi": {"file": "memory", "convention": convention},
            }
            for index, (power_dbm, error_db, convention) in enumerate(self.stations)
        ]
        users = _users_in(self.columns, overridden(self.keys, self.settings).get("user_antennas"), self.what)
        noise = {} if self.noise_dbm is None else {"noise_dbm": self.noise_dbm}
        scenario = build_scenario(
            {"users": users, **noise, "stations": stations, **self.keys}, self.settings, self.what
        )
        if self.noise_dbm is None and scenario.radio.noise_figure_db is None:
            raise InputError(
                "`noise_dbm` must be a number from -250 to 150, unless `settings` has `radio.noise_figure_db`"
            )
        return Setup(scenario)


@lru_cache(KEPT_SETUPS)
def _kept_setup(pickled: bytes) -> Setup:
    return _Call(*pickle.loads(pickled)).setup()


def _users_in(columns: int, user_antennas: object, what: str) -> int:
    """How many users a channel holds. A value of `user_antennas` that is out of range is left to the scenario."""
    if type(user_antennas) is not int or not 1 <= user_antennas <= MAX_USER_ANTENNAS:
        return columns
    if columns % user_antennas:
        raise InputError(
            f"{what}: the channels have {columns} columns, which is no multiple of `user_antennas` = {user_antennas}; "
            "the columns are user 0's antennas, user 1's, and so on"
        )
    return columns // user_antennas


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
