"""ADMM Block 2 as the paper states it, a second-order cone program, for one subcarrier."""

import cvxpy as cp
import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths import conic


class ConicBlock2:
    """Compiled once for a channel (rows, users); each round only sets its parameters.

    The local variables s̄ and Ī are scaled by √ρ, which makes the objective a plain sum of squares.
    """

    def __init__(self, matrix: Array, error: Array) -> None:
        rows, users = matrix.shape
        self._beams = cp.Variable((2 * rows, users))
        self._targets = cp.Parameter((2, users))
        self._signal_scale, self._leakage_scale = cp.Parameter(users), cp.Parameter(users)
        local, norm = cp.Variable((2, users)), cp.Variable(1)
        signal, leaked = conic.received(matrix, self._beams)
        if error.any():
            leaked.append(conic.column(cp.multiply(np.sqrt(error), norm)))
        constraints = [
            cp.norm(self._beams, "fro") <= norm,
            norm <= 1,
            local[0] <= cp.multiply(self._signal_scale, signal),
            conic.rows_within(leaked, self._leakage_scale, local[1]),
        ]
        self.problem = cp.Problem(cp.Minimize(cp.norm(local - self._targets, "fro")), constraints)

    def solve(self, targets: Array, penalties: Array, solver: str) -> Array:
        """The beams (rows, users) for targets and penalties of shape (2, users)."""
        scale = np.sqrt(penalties)
        self._targets.value = scale * targets
        self._signal_scale.value, self._leakage_scale.value = scale[0], np.sqrt(scale[1])
        conic.solve(self.problem, solver)
        return conic.complex_beams(self._beams.value)
