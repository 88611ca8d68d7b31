"""What all stations of a simulation share: the random streams and where the users are."""

from functools import lru_cache

import numpy as np

from vhetnet.common.geography.users import placed
from vhetnet.common.maths.batch import Array
from vhetnet.common.settings.model import ModelSettings
from vhetnet.common.settings.placement import Placement


def stream(seed: int, *purpose: str) -> np.random.Generator:
    """A generator that depends on the seed and the words alone, so no draw moves another."""
    return np.random.default_rng([seed, int.from_bytes("\0".join(purpose).encode(), "little")])


def complex_normal(rng: np.random.Generator, *shape: int) -> Array:
    """Circular Gaussian entries of variance 1."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def user_positions(model: ModelSettings, users: int, seed: int, epoch: float = 0) -> Array:
    """(users, 2) in metres, at the time `epoch`·`model.step_s`.

    Users start where `model.placement` puts them, or else uniformly over the area. They walk straight, and bounce off
    its edges.
    """
    spots, headings = _user_draws(users, seed)
    if model.user_positions_m is not None:
        start = np.array(model.user_positions_m)
    elif model.placement is not None:
        start = _placed_users(model.placement, model.area_m, users, seed).copy()
    else:
        start = spots * model.area_m
    walked = model.speed_mps * model.step_s * epoch
    if not walked:
        return start
    free = start + walked * headings
    inside = ((start >= 0) & (start <= model.area_m)).all(1, keepdims=True)
    return np.where(inside, model.area_m - np.abs(free % (2 * model.area_m) - model.area_m), free)


@lru_cache(maxsize=4)
def _placed_users(placement: Placement, area_m: float, users: int, seed: int) -> Array:
    return placed(placement, area_m, _user_draws(users, seed)[0], stream(seed, "placement"))


@lru_cache(maxsize=4)
def _user_draws(users: int, seed: int) -> tuple[Array, Array]:
    """Each user's spot in the unit square and its heading as a unit vector, both (users, 2)."""
    draws = stream(seed, "users").random((users, 3))
    angle = 2 * np.pi * draws[:, 2]
    return draws[:, :2], np.stack([np.cos(angle), np.sin(angle)], axis=1)
