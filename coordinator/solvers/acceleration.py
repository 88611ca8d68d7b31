"""Speeding up a fixed-point iteration x ← F(x), lane by lane."""

import numpy as np

from vhetnet.common.maths.batch import Array, diagonal

DEPTH = 3
MIXING_STEPS = 30


class Accelerator:
    """Anderson mixing first, which halves the steps of most problems but can cycle on interference-limited ones.

    Those that are left after `MIXING_STEPS` go on with momentum, which restarts whenever the objective falls.
    No entry moves more than 1 beyond F(x), so x should be a logarithm.
    """

    def __init__(self, lanes: int, size: int) -> None:
        self._steps = 0
        self._past = np.zeros((lanes, 2, size))  # F(x) and F(x) − x of the last step
        self._changes = np.zeros((lanes, 2, DEPTH, size))  # of both, over the last few steps
        self._objective, self._streak = np.zeros(lanes), np.zeros(lanes)

    def keep(self, lanes: Array) -> None:
        self._past, self._changes = self._past[lanes], self._changes[lanes]
        self._objective, self._streak = self._objective[lanes], self._streak[lanes]

    def next(self, point: Array, mapped: Array, objective: Array) -> Array:
        """The next x, from x, F(x) and the objective at x; each has a row per lane."""
        self._steps += 1
        residual, past = mapped - point, self._past
        self._past = np.stack([mapped, residual], axis=1)
        fell, self._objective = objective < self._objective, objective
        if self._steps <= 2:  # the first step is far from the linear regime
            return mapped
        if self._steps > MIXING_STEPS:
            velocity = mapped - past[:, 0]
            self._streak = np.where(fell | (np.vecdot(residual, velocity) < 0), 0, self._streak + 1)
            return mapped + np.clip((self._streak / (self._streak + 3))[:, None] * velocity, -1, 1)
        self._changes[:, :, self._steps % DEPTH] = self._past - past
        self._changes[np.vecdot(residual, residual) > 4 * np.vecdot(past[:, 1], past[:, 1])] = 0
        moves, differences = self._changes[:, 0], self._changes[:, 1]
        gram = differences @ differences.mT
        diagonal(gram)[:] += 1e-8 * diagonal(gram).sum(1, keepdims=True) + 1e-100
        correction = (np.linalg.solve(gram, differences @ residual[..., None]).mT @ moves)[:, 0]
        return mapped - correction / np.maximum(np.abs(correction).max(1, keepdims=True), 1)
