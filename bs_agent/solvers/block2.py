"""ADMM Block 2, a station's own problem:

    minimize Σ_u ρ_s/2·(a_u − s_u(V))₊² + ρ_I/2·(I_u(V) − d_u)₊²   over ‖V‖_F ≤ 1

Its dual has users + 1 variables, whatever the antennas. Newton's method on it runs in the C kernel, or else in
`block2_newton`, which also has the mathematics.
"""

from typing import NamedTuple

from vhetnet.bs_agent.solvers import block2_newton as in_numpy
from vhetnet.bs_agent.solvers.block2_newton import BARRIER, MAX_STEPS, Solution
from vhetnet.common import kernel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.kernel import admm as in_c
from vhetnet.common.maths.batch import take
from vhetnet.common.maths.directions import normalize
from vhetnet.common.maths.steering import ScaledChannel

TOLERANCE = 1e-6
"""The duality gap at which a solve ends, relative to the objective."""


class DualPrices(NamedTuple):
    prices: Array  # (lanes, users + 1): μ, then λ


Point = DualPrices | in_numpy.Point
"""The point at which a solve starts and ends. The kernel needs only the prices; NumPy also keeps their steering."""


def point_at(channel: ScaledChannel, prices: Array) -> Point:
    """A start at the prices (lanes, users + 1): μ, then λ."""
    return DualPrices(prices) if kernel.compiled() else _numpy_point(channel, prices)


def solve(
    channel: ScaledChannel, targets: Array, penalties: Array, start: Point, tolerance: float = TOLERANCE
) -> tuple[Solution, Point]:
    """`targets` (a, d) and `penalties` (ρ_s, ρ_I) are (lanes, 2, users). Solved beams keep the budget."""
    if isinstance(start, in_numpy.Point):
        return in_numpy.solve(channel, targets, penalties, start, tolerance)
    beams, achieved, prices, solved, sound = in_c.block2(
        channel.matrix, channel.error, targets, penalties, start.prices, tolerance, BARRIER, MAX_STEPS
    )
    if not sound.all():
        hard = ~sound
        part = take(channel, hard)
        again = _numpy_point(part, start.prices[hard])
        solution, end = in_numpy.solve(part, targets[hard], penalties[hard], again, tolerance)
        beams[hard], achieved[hard], solved[hard] = solution
        prices[hard] = end.prices
    return Solution(beams, achieved, solved), DualPrices(prices)


def _numpy_point(channel: ScaledChannel, prices: Array) -> in_numpy.Point:
    return in_numpy.point_at(normalize(channel.matrix), channel.error, prices)
