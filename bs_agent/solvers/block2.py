"""ADMM Block 2 by Newton's method on its dual, which has users + 1 variables whatever the antennas.

    minimize Σ_u ρ_s/2·(a_u − s_u(V))₊² + ρ_I/2·(I_u(V) − d_u)₊²   over ‖V‖_F ≤ 1

For leakage prices μ ≥ 0 and a power price λ ≥ 0, the minimizing beams are v_k = c_k·w_k (see `steering`) with
c = a₊/(2/ρ_s + q) and q_k = g_kᴴ w_k. The dual, Σ a₊·c − μ·d − Σ μ²/(2ρ_I) − λ, is concave. The duality gap
certifies each answer.
"""

from typing import NamedTuple

import numpy as np

from vhetnet.common.maths.batch import Array, diagonal, every, put, take, where
from vhetnet.common.maths.steering import Channel, steer, with_error

TOLERANCE = 1e-6
"""Duality gap, relative to the objective."""
BARRIER = 1e-13
MAX_STEPS = 100


class Point(NamedTuple):
    """Everything that depends on the prices alone. The next round starts from it with no new decomposition."""

    prices: Array  # (lanes, users + 1): μ, then λ
    directions: Array
    shrink: Array
    overlap: Array
    bend: Array
    amplitudes: Array  # g_uᴴ w_k
    crossed: Array  # their conjugates, with 0 for u = k
    gain: Array  # q
    usage: Array  # (lanes, users + 1, users): leakage to user u, or power, per unit of c_k²


class Problem(NamedTuple):
    wanted: Array  # a₊
    softness: Array  # 2/ρ_s
    allowed: Array  # (lanes, users + 1): d, then the budget
    give: Array  # (lanes, users + 1): 1/ρ_I, then 0
    barrier: Array  # (lanes, 1): keeps the prices positive


class Value(NamedTuple):
    amplitude: Array  # c
    used: Array  # (lanes, users + 1): I(V), then the power
    dual: Array


class Solution(NamedTuple):
    beams: Array
    achieved: Array  # (lanes, 2, users): s(V) and I(V)
    solved: Array  # (lanes,): whether the gap closed


def point_at(channel: Channel, prices: Array) -> Point:
    leakage_price = prices[:, :-1]
    steering = steer(channel, leakage_price, with_error(channel, leakage_price, prices[:, -1:]))
    amplitudes = channel.conjugate @ steering.directions
    crossed = amplitudes.conj()
    diagonal(crossed)[:] = 0
    norms = steering.overlap.diagonal(0, 1, 2).real[:, None]
    usage = np.concatenate([(amplitudes * crossed).real, norms], axis=1)
    if channel.error.size:
        usage[:, :-1] += channel.error[..., None] * norms
    return Point(prices, *steering, amplitudes, crossed, amplitudes.diagonal(0, 1, 2).real.copy(), usage)


def problem_for(targets: Array, penalties: Array) -> Problem:
    lanes, _, users = targets.shape
    wanted, softness = np.maximum(targets[:, 0], 0), 2 / penalties[:, 0]
    allowed, give = np.empty((2, lanes, users + 1))
    allowed[:, :-1], allowed[:, -1], give[:, :-1], give[:, -1] = targets[:, 1], 1, 1 / penalties[:, 1], 0
    return Problem(wanted, softness, allowed, give, BARRIER * (np.vecdot(wanted, wanted / softness)[:, None] + 1e-6))


def solve(
    channel: Channel, targets: Array, penalties: Array, start: Point, tolerance: float = TOLERANCE
) -> tuple[Solution, Point]:
    """`targets` (a, d) and `penalties` (ρ_s, ρ_I) are (lanes, 2, users). The beams always keep the budget."""
    problem = problem_for(targets, penalties)
    return _descend(channel, problem, start, value_at(problem, start), tolerance, MAX_STEPS)


def _descend(
    channel: Channel, problem: Problem, point: Point, value: Value, tolerance: float, steps: int
) -> tuple[Solution, Point]:
    """Take Newton steps; when some lanes are done, go on with the others alone."""
    for remaining in range(steps, 0, -1):
        point, value = _line_search(channel, problem, point, value, _newton_step(channel, problem, point, value))
        scale, achieved, solved = _certify(problem, point, value, tolerance)
        if remaining == 1 or np.count_nonzero(solved):
            break
    solution = Solution(point.directions * (scale * value.amplitude)[:, None], achieved, solved)
    if remaining == 1 or every(solved):
        return solution, point
    rest = where(~solved)
    parts = take(channel, rest), take(problem, rest), take(point, rest), take(value, rest)
    rest_solution, rest_point = _descend(*parts, tolerance, remaining - 1)
    return put(solution, rest, rest_solution), put(point, rest, rest_point)


def value_at(problem: Problem, point: Point) -> Value:
    amplitude = problem.wanted / (problem.softness + point.gain)
    used = (point.usage @ (amplitude * amplitude)[..., None])[..., 0]
    cost = np.vecdot(point.prices, problem.allowed + 0.5 * problem.give * point.prices)
    return Value(amplitude, used, np.vecdot(problem.wanted, amplitude) - cost)


def _certify(problem: Problem, point: Point, value: Value, tolerance: float) -> tuple[Array, Array, Array]:
    """Scale the beams to a feasible point; return the scale, its s and I, and whether the duality gap is closed."""
    signal, power = value.amplitude * point.gain, value.used[:, -1]
    # Where the budget binds, scaling up to it makes the gap second order in the prices' error.
    room = point.prices[:, -1] * power / (np.vecdot(signal, signal / problem.softness) + 1e-200)
    scale = np.minimum((power + 1e-200) ** -0.5, 1 + room)[:, None]
    achieved = np.empty((len(signal), 2, signal.shape[1]))
    achieved[:, 0], achieved[:, 1] = scale * signal, scale * scale * value.used[:, :-1]
    short = np.maximum(problem.wanted - achieved[:, 0], 0)
    over = np.maximum(achieved[:, 1] - problem.allowed[:, :-1], 0)
    primal = np.vecdot(short, short / problem.softness) + 0.5 * np.vecdot(over, over / problem.give[:, :-1])
    attainable = 10 * point.prices.shape[1] * problem.barrier[:, 0]
    return scale, achieved, primal - value.dual <= tolerance * primal + attainable


def curvature(channel: Channel, problem: Problem, point: Point, value: Value) -> Array:
    """Minus the Hessian of the dual in (μ, λ), without the diagonal 1/ρ_I."""
    demand = 2 * value.amplitude * value.amplitude
    leaked = point.crossed * demand[:, None]
    result = np.empty((*point.prices.shape, point.prices.shape[1]))
    np.multiply(
        (point.amplitudes * (leaked @ point.crossed.conj().mT)).real, point.shrink[:, None], result[:, :-1, :-1]
    )
    result[:, -1, :-1] = result[:, :-1, -1] = point.shrink * np.vecdot(leaked, point.overlap.mT).real
    result[:, -1, -1] = np.vecdot(demand, point.bend)
    if channel.error.size:  # λ enters as λ + μ·ε
        result[:, :-1] += channel.error[..., None] * result[:, -1:]
        result[:, :, :-1] += channel.error[:, None] * result[:, :, -1:]
    own = demand * (point.prices[:, :-1] * point.shrink - 1 / (problem.softness + point.gain))
    result += (point.usage * own[:, None]) @ point.usage.mT
    return result


def _newton_step(channel: Channel, problem: Problem, point: Point, value: Value) -> Array:
    """The step, relative to each price."""
    prices, system = point.prices, curvature(channel, problem, point, value)
    gradient, push = value.used - problem.allowed - problem.give * prices, problem.barrier / prices
    # A price that is heading for 0 gets the curvature that an interior-point method would give it.
    pivots = diagonal(system)
    pivots += problem.give + (push - np.minimum(gradient, 0)) / prices
    scale = np.abs(pivots) ** -0.5  # of the rows alone: the columns' scale does not change the pivoting
    system *= scale[..., None]
    return np.linalg.solve(system, (scale * (gradient + push))[..., None])[..., 0] / prices


def _line_search(
    channel: Channel, problem: Problem, point: Point, value: Value, step: Array, tries: int = 25
) -> tuple[Point, Value]:
    factor = np.maximum(1 + step, 0.01)
    trial = point_at(channel, point.prices * factor)
    trial_value = value_at(problem, trial)
    barrier = problem.barrier[:, 0]
    better = trial_value.dual - value.dual + barrier * np.log(factor).sum(1) >= -barrier
    if not tries or every(better):
        return trial, trial_value
    back = where(~better)
    parts = take(channel, back), take(problem, back), take(point, back), take(value, back)
    shorter, shorter_value = _line_search(*parts, 0.4 * step[back], tries - 1)
    return put(trial, back, shorter), put(trial_value, back, shorter_value)
