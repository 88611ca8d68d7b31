"""What all stations of a simulation share: the random streams and where the users are."""

import numpy as np

from vhetnet.common.maths.batch import Array
from vhetnet.common.settings.model import ChannelModel


def stream(seed: int, *purpose: str) -> np.random.Generator:
    """A generator that depends on the seed and the words alone, so no draw moves another."""
    return np.random.default_rng([seed, int.from_bytes("\0".join(purpose).encode(), "little")])


def user_positions(model: ChannelModel, users: int, seed: int, epoch: int = 0) -> Array:
    """(users, 2) in metres. Users start uniformly over the area, walk straight, and bounce off its edges."""
    draws = stream(seed, "users").random((users, 3))
    start = draws[:, :2] * model.area_m if model.user_positions_m is None else np.array(model.user_positions_m)
    walked = model.speed_mps * model.step_s * epoch
    if not walked:
        return start
    heading = 2 * np.pi * draws[:, 2]
    free = start + walked * np.stack([np.cos(heading), np.sin(heading)], axis=1)
    inside = ((start >= 0) & (start <= model.area_m)).all(1, keepdims=True)
    return np.where(inside, model.area_m - np.abs(free % (2 * model.area_m) - model.area_m), free)
