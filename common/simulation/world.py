"""What all stations of a simulation share: the random generators, where the users are, and a fingerprint of that."""

import hashlib
import json
from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.geography.users import placed
from vhetnet.common.settings.model import ModelSettings
from vhetnet.common.settings.placement import Placement

Function = TypeVar("Function", bound=Callable[..., Any])


class _Same:
    """A key that equals another only if both hold the very same object."""

    def __init__(self, held: object) -> None:
        self.held = held

    def __hash__(self) -> int:
        return id(self.held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.held is self.held


def while_same(function: Function) -> Function:
    """Keep a function's last few results, for as long as its first argument is the same table of a scenario.

    Every station asks for them, and a table may list all users or stations, so it takes too long to compare.
    """

    @lru_cache(maxsize=4)
    def kept(table: _Same, *rest: Hashable) -> Any:
        return function(table.held, *rest)

    return cast(Function, wraps(function)(lambda table, *rest: kept(_Same(table), *rest)))


def seeded_rng(seed: int, *purpose: str) -> np.random.Generator:
    """A generator that depends only on the seed and the `purpose`, so that draws for one purpose change no others."""
    return np.random.default_rng([seed, int.from_bytes("\0".join(purpose).encode(), "little")])


def complex_normal(rng: np.random.Generator, *shape: int) -> Array:
    """Circular Gaussian entries of variance 1."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def user_positions(
    model: ModelSettings, users: int, seed: int, epoch: float = 0, only: Array | slice = slice(None)
) -> Array:
    """(users, 2) in metres, at the time `epoch`·`model.step_s`, of all users or `only` of those with these numbers.

    Users start where `model.placement` puts them, or else uniformly over the area. They walk straight, and bounce off
    its edges. Do not write to the array.
    """
    start = _starting_positions(model, users, seed)[only]
    walked = model.speed_mps * model.step_s * epoch
    if not walked:
        return start
    free = start + walked * _user_draws(users, seed)[1][only]
    inside = ((start >= 0) & (start <= model.area_m)).all(1, keepdims=True)
    return np.where(inside, model.area_m - np.abs(free % (2 * model.area_m) - model.area_m), free)


def world_digest(model: ModelSettings, of_station: list[Any]) -> bytes:
    """Eight bytes of the SHA-256 of a JSON list: the model's keys, and then what is said of one station."""
    digest = _model_digest(model).copy()
    digest.update(f", {_numbers_alike(of_station)[1:]}".encode())
    return digest.digest()[:8]


@while_same
def _model_digest(model: ModelSettings) -> "hashlib._Hash":
    return hashlib.sha256(f"[{_numbers_alike(model.digested())}".encode())


def _numbers_alike(value: Any) -> str:
    """JSON in which 25 and 25.0 are the same."""
    return json.dumps(json.loads(json.dumps(value), parse_int=float))


@while_same
def _starting_positions(model: ModelSettings, users: int, seed: int) -> Array:
    if model.user_positions_m is not None:
        return np.array(model.user_positions_m)
    if model.placement is not None:
        return _placed_users(model.placement, model.area_m, users, seed)
    return _user_draws(users, seed)[0] * model.area_m


@lru_cache(maxsize=4)
def _placed_users(placement: Placement, area_m: float, users: int, seed: int) -> Array:
    return placed(placement, area_m, _user_draws(users, seed)[0], seeded_rng(seed, "placement"))


@lru_cache(maxsize=4)
def _user_draws(users: int, seed: int) -> tuple[Array, Array]:
    """Each user's spot in the unit square and its heading as a unit vector, both (users, 2)."""
    draws = seeded_rng(seed, "users").random((users, 3))
    angle = 2 * np.pi * draws[:, 2]
    return draws[:, :2], np.stack([np.cos(angle), np.sin(angle)], axis=1)
