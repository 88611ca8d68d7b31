"""ADMM Block 2 by Newton's method on its dual, in NumPy: the kernel's reference and fallback.

For leakage prices μ ≥ 0 and a power price λ ≥ 0, the minimizing beams are v_k = c_k·w_k (see `steering`) with
c = a₊/(2/ρ_s + q) and q_k = g_kᴴ w_k. The dual, Σ a₊·c − μ·d − Σ μ²/(2ρ_I) − λ, is concave. The duality gap
certifies each answer.

That dual is only as exact as the directions. An exact w_k has w_kᴴ B_k w_k = q_k, and to first order the difference
between the two is the error of q_k. The certificate counts this error against the answer.
"""

from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import adjoint, diagonal, put, take, where
from vhetnet.common.maths.directions import Directions, Normalized, by_svd, find_directions, normalize
from vhetnet.common.maths.steering import ScaledChannel, with_error

BARRIER = 1e-13
"""The weight of the logarithmic barrier that keeps the prices positive, relative to the objective at V = 0."""
MAX_STEPS = 100
MAX_BACKTRACKS = 25
MOST_GAIN_ERROR = 1e-9
"""Where a q_k is off by more than this share, the directions are found again by the SVD."""


class Point(NamedTuple):
    """All that depends on the channel and the prices alone. The next round starts from it with no new inverse."""

    prices: Array  # (lanes, users + 1): μ, then λ
    directions: Array  # these four as in `Directions`
    shrink: Array
    overlap: Array
    curvature: Array
    amplitudes: Array  # (lanes, users, users): g_uᴴ w_k
    crossed: Array  # their conjugates, with 0 for u = k
    gain: Array  # (lanes, users): q
    usage: Array  # (lanes, users + 1, users): leakage to user u, or power, per unit of c_k²
    gain_error: Array  # (lanes, users): |w_kᴴ B_k w_k − q_k|


class DualProblem(NamedTuple):
    wanted: Array  # (lanes, users): a₊
    signal_compliance: Array  # (lanes, users): 2/ρ_s
    allowed: Array  # (lanes, users + 1): d, then the budget
    inverse_penalty: Array  # (lanes, users + 1): 1/ρ_I, then 0
    barrier: Array  # (lanes, 1)
    error: Array  # as in `ScaledChannel`


class DualValue(NamedTuple):
    amplitude: Array  # (lanes, users): c
    used: Array  # (lanes, users + 1): I(V), then the power
    dual: Array  # (lanes,)


class Solution(NamedTuple):
    beams: Array  # (lanes, rows, users)
    achieved: Array  # (lanes, 2, users): s(V) and I(V)
    solved: Array  # (lanes,): whether the gap closed


def point_at(channel: Normalized, error: Array, prices: Array) -> Point:
    leakage_price = prices[:, :-1]
    power_price = with_error(error, leakage_price, prices[:, -1:])
    point = _point(channel, error, prices, find_directions(channel, leakage_price, power_price))
    exact = point.gain_error <= MOST_GAIN_ERROR * point.gain
    if exact.all():
        return point
    hard = where(~np.asarray(exact.all(1)))
    part = take(channel, hard)
    found = by_svd(part, leakage_price[hard], power_price[hard])
    return put(point, hard, _point(part, error[hard], prices[hard], found))


def _point(channel: Normalized, error: Array, prices: Array, found: Directions) -> Point:
    amplitudes = adjoint(channel.matrix) @ found.directions
    crossed = amplitudes.conj()
    diagonal(crossed)[:] = 0
    norms = found.overlap.diagonal(0, 1, 2).real[:, None]
    usage = np.concatenate([(amplitudes * crossed).real, norms], axis=1)
    if error.size:
        usage[:, :-1] += error[..., None] * norms
    gain = amplitudes.diagonal(0, 1, 2).real.copy()
    return Point(prices, *found, amplitudes, crossed, gain, usage, np.abs((prices[:, None] @ usage)[:, 0] - gain))


def problem_for(targets: Array, penalties: Array, error: Array) -> DualProblem:
    lanes, _, users = targets.shape
    wanted, signal_compliance = np.maximum(targets[:, 0], 0), 2 / penalties[:, 0]
    allowed, inverse_penalty = np.empty((2, lanes, users + 1))
    allowed[:, :-1], allowed[:, -1] = targets[:, 1], 1
    inverse_penalty[:, :-1], inverse_penalty[:, -1] = 1 / penalties[:, 1], 0
    barrier = BARRIER * (np.vecdot(wanted, wanted / signal_compliance)[:, None] + 1e-6)
    return DualProblem(wanted, signal_compliance, allowed, inverse_penalty, barrier, error)


def solve(
    channel: ScaledChannel, targets: Array, penalties: Array, start: Point, tolerance: float
) -> tuple[Solution, Point]:
    """Solve Block 2 in NumPy. The arguments and results are those of `block2.solve`."""
    problem = problem_for(targets, penalties, channel.error)
    return _descend(normalize(channel.matrix), problem, start, value_at(problem, start), tolerance, MAX_STEPS)


def _descend(
    channel: Normalized, problem: DualProblem, point: Point, value: DualValue, tolerance: float, steps: int
) -> tuple[Solution, Point]:
    """Take Newton steps; when some lanes are done, go on with the others alone."""
    for remaining in range(steps, 0, -1):
        point, value = _line_search(channel, problem, point, value, _newton_step(problem, point, value))
        scale, achieved, solved = _certify(problem, point, value, tolerance)
        if remaining == 1 or np.count_nonzero(solved):
            break
    solution = Solution(point.directions * (scale * value.amplitude)[:, None], achieved, solved)
    if remaining == 1 or solved.all():
        return solution, point
    rest = where(~solved)
    parts = take(channel, rest), take(problem, rest), take(point, rest), take(value, rest)
    rest_solution, rest_point = _descend(*parts, tolerance, remaining - 1)
    return put(solution, rest, rest_solution), put(point, rest, rest_point)


def value_at(problem: DualProblem, point: Point) -> DualValue:
    """The minimizing amplitudes at the prices, what they use, and the dual."""
    amplitude = problem.wanted / (problem.signal_compliance + point.gain)
    used = (point.usage @ (amplitude * amplitude)[..., None])[..., 0]
    cost = np.vecdot(point.prices, problem.allowed + 0.5 * problem.inverse_penalty * point.prices)
    return DualValue(amplitude, used, np.vecdot(problem.wanted, amplitude) - cost)


def _certify(problem: DualProblem, point: Point, value: DualValue, tolerance: float) -> tuple[Array, Array, Array]:
    """Scale the beams to a feasible point; return the scale, its s and I, and whether the duality gap is closed."""
    signal, power = value.amplitude * point.gain, value.used[:, -1]
    # Where the budget binds, scaling up to it makes the gap second order in the prices' error.
    room = point.prices[:, -1] * power / (np.vecdot(signal, signal / problem.signal_compliance) + 1e-200)
    scale = np.minimum((power + 1e-200) ** -0.5, 1 + room)[:, None]
    achieved = np.empty((len(signal), 2, signal.shape[1]))
    achieved[:, 0], achieved[:, 1] = scale * signal, scale * scale * value.used[:, :-1]
    shortfall = np.maximum(problem.wanted - achieved[:, 0], 0)
    excess = np.maximum(achieved[:, 1] - problem.allowed[:, :-1], 0)
    primal = np.vecdot(shortfall, shortfall / problem.signal_compliance)
    primal += 0.5 * np.vecdot(excess, excess / problem.inverse_penalty[:, :-1])
    attainable = 10 * point.prices.shape[1] * problem.barrier[:, 0]
    doubt = 2 * np.vecdot(value.amplitude * value.amplitude, point.gain_error)
    return scale, achieved, primal - value.dual + doubt <= tolerance * primal + attainable


def curvature(problem: DualProblem, point: Point, value: DualValue) -> Array:
    """Minus the Hessian of the dual in (μ, λ), without the diagonal 1/ρ_I."""
    demand = 2 * value.amplitude * value.amplitude
    leaked = point.crossed * demand[:, None]
    result = np.empty((*point.prices.shape, point.prices.shape[1]))
    np.multiply(
        (point.amplitudes * (leaked @ point.crossed.conj().mT)).real, point.shrink[:, None], result[:, :-1, :-1]
    )
    result[:, -1, :-1] = result[:, :-1, -1] = point.shrink * np.vecdot(leaked, point.overlap.mT).real
    result[:, -1, -1] = np.vecdot(demand, point.curvature)
    if problem.error.size:  # λ enters as λ + μ·ε
        result[:, :-1] += problem.error[..., None] * result[:, -1:]
        result[:, :, :-1] += problem.error[:, None] * result[:, :, -1:]
    own = demand * (point.prices[:, :-1] * point.shrink - 1 / (problem.signal_compliance + point.gain))
    result += (point.usage * own[:, None]) @ point.usage.mT
    return result


def _newton_step(problem: DualProblem, point: Point, value: DualValue) -> Array:
    """The step, relative to each price."""
    prices, system = point.prices, curvature(problem, point, value)
    gradient = value.used - problem.allowed - problem.inverse_penalty * prices
    barrier_slope = problem.barrier / prices
    # A price that is heading for 0 gets the curvature that an interior-point method would give it.
    pivots = diagonal(system)
    pivots += problem.inverse_penalty + (barrier_slope - np.minimum(gradient, 0)) / prices
    scale = np.abs(pivots) ** -0.5  # of the rows alone: the columns' scale does not change the pivoting
    system *= scale[..., None]
    return np.linalg.solve(system, (scale * (gradient + barrier_slope))[..., None])[..., 0] / prices


def _line_search(
    channel: Normalized,
    problem: DualProblem,
    point: Point,
    value: DualValue,
    step: Array,
    backtracks: int = MAX_BACKTRACKS,
) -> tuple[Point, DualValue]:
    """Move along the step until the dual with its barrier does not fall."""
    factor = np.maximum(1 + step, 0.01)
    trial = point_at(channel, problem.error, point.prices * factor)
    trial_value = value_at(problem, trial)
    barrier = problem.barrier[:, 0]
    better = trial_value.dual - value.dual + barrier * np.log(factor).sum(1) >= -barrier
    if not backtracks or better.all():
        return trial, trial_value
    back = where(~better)
    parts = take(channel, back), take(problem, back), take(point, back), take(value, back)
    shorter, shorter_value = _line_search(*parts, 0.4 * step[back], backtracks - 1)
    return put(trial, back, shorter), put(trial_value, back, shorter_value)
