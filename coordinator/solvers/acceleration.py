"""Speeding up a fixed-point iteration x ← F(x), lane by lane."""

import numpy as np

from vhetnet.common.maths.batch import Array, diagonal


class AndersonMixing:
    """Step to the mix of the last `depth` values of F whose residuals F(x) − x cancel best.

    Mixing at every step is fastest near a solution. Mixing only once in `period` steps cycles far less often on
    interference-limited networks. No entry moves more than 1 beyond F(x), so x should be a logarithm.
    """

    def __init__(self, lanes: int, size: int, depth: int, period: int) -> None:
        self._steps, self._depth, self._period = 0, depth, period
        self._mapped, self._residual = np.zeros((2, lanes, size))  # F(x) and F(x) − x of the last step
        self._mapped_changes, self._residual_changes = np.zeros((2, lanes, depth, size))

    def keep(self, lanes: Array) -> None:
        """Go on with these lanes alone."""
        self._mapped, self._residual = self._mapped[lanes], self._residual[lanes]
        self._mapped_changes, self._residual_changes = self._mapped_changes[lanes], self._residual_changes[lanes]

    def next(self, point: Array, mapped: Array) -> Array:
        """The next x, from x and F(x); each has a row per lane."""
        self._steps += 1
        residual, last_mapped, last_residual = mapped - point, self._mapped, self._residual
        self._mapped, self._residual = mapped, residual
        if self._steps <= 2:  # the first step is far from the linear regime
            return mapped
        moves, differences = self._mapped_changes, self._residual_changes
        moves[:, self._steps % self._depth] = mapped - last_mapped
        differences[:, self._steps % self._depth] = residual - last_residual
        doubled = np.vecdot(residual, residual) > 4 * np.vecdot(last_residual, last_residual)
        moves[doubled] = differences[doubled] = 0
        if self._steps % self._period:
            return mapped
        gram = differences @ differences.mT
        diagonal(gram)[:] += 1e-8 * diagonal(gram).sum(1, keepdims=True) + 1e-100
        correction = (np.linalg.solve(gram, differences @ residual[..., None]).mT @ moves)[:, 0]
        return mapped - correction / np.maximum(np.abs(correction).max(1, keepdims=True), 1)
