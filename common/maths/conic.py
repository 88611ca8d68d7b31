"""Calling ECOS or Clarabel through CVXPY. Importing this module loads CVXPY, which takes a second."""

import warnings
from functools import cache

import cvxpy as cp
import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import VhetnetError

OPTIONS: dict[str, dict[str, str | float]] = {"ecos": {}, "clarabel": {"direct_solve_method": "qdldl"}}
"""Clarabel's default factorization starts threads, which takes three times as long at these sizes."""
CAUTIOUS = {**OPTIONS["clarabel"], "max_step_fraction": 0.8}
"""Shorter steps keep Clarabel away from the edge of an exponential cone, where both solvers can stall."""


@cache
def installed() -> tuple[str, ...]:
    return tuple(name for name in ("ecos", "clarabel") if name.upper() in cp.installed_solvers())


def solve(problem: cp.Problem, solver: str) -> None:
    """Solve with the named solver and, should it give up, with the other. `native` means whichever is there."""
    attempts = [(name, OPTIONS[name]) for name in sorted(installed(), key=lambda name: name != solver)]
    for name, options in [*attempts, ("clarabel", CAUTIOUS)]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                problem.solve(solver=name.upper(), **options)
        except cp.SolverError:
            continue
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return
    raise VhetnetError("the conic solver found no solution; try --solver native, or check the channels' scale")


def real_rows(matrix: Array) -> tuple[Array, Array]:
    """For G (rows, users) and beams stacked as [Re V; Im V]: the real matrices that give Re(GᴴV) and Im(GᴴV)."""
    return np.vstack([matrix.real, matrix.imag]).T, np.vstack([-matrix.imag, matrix.real]).T


def complex_beams(stacked: Array) -> Array:
    real, imaginary = np.split(stacked, 2)
    return real + 1j * imaginary


def received(matrix: Array, beams: cp.Expression) -> tuple[cp.Expression, list[cp.Expression]]:
    """Each user's signal Re(g_uᴴ v_u), and blocks whose row u holds its interference amplitudes."""
    real, imaginary = real_rows(matrix)
    others = 1 - np.eye(matrix.shape[1])
    signal = cp.sum(cp.multiply(real.T, beams), axis=0)
    return signal, [cp.multiply(others, real @ beams), cp.multiply(others, imaginary @ beams)]


def column(vector: cp.Expression) -> cp.Expression:
    return cp.reshape(vector, (vector.size, 1), order="C")


def rows_within(blocks: list[cp.Expression], scale: cp.Expression, bound: cp.Expression) -> cp.Constraint:
    """scale_u² · ‖row u of the blocks‖² ≤ bound_u for every u, as second-order cones."""
    scaled = cp.multiply(column(scale), cp.hstack(blocks))
    return cp.SOC(bound + 1, cp.hstack([2 * scaled, column(bound - 1)]), axis=1)
