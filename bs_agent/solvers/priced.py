"""A station's best beams at given prices under one power limit, and the search for the price λ of that power.

The station maximizes Σ_k 2·c_k·s_k − Σ_{u≠k} μ_u·|g_uᴴ v_k − C_uk|² over ‖V‖_F ≤ 1. The leakage target C_uk is what
other stations cancel of layer k at user u, and it is 0 where nobody does. With B_k as in `maths.steering`,

    v_k = B_k⁻¹ Σ_{u≠k} μ_u C_uk g_u  +  c_k B_k⁻¹ g_k.

The first term follows the targets, and the second is the beam of `price`.
"""

from typing import NamedTuple

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.kernel import steering as in_c
from vhetnet.common.kernel import targets as with_targets_in_c
from vhetnet.common.maths.batch import Lanes, adjoint, diagonal, put, squared, take, total_power
from vhetnet.common.maths.directions import by_svd, find_directions, normalize
from vhetnet.common.maths.sinr import contribution
from vhetnet.common.maths.steering import ScaledChannel, with_error
from vhetnet.common.maths.subcarriers import EACH_LANE_ALONE, Band

TOLERANCE = 0.02
"""The relative error of λ at which the search ends. The beams are scaled to the budget, so it costs little."""
NEGLIGIBLE = 1e-9
"""λ counts as 0, and the budget as slack, below this share of the value of the signal."""
MOST_TRIM = 0.1
"""The share by which the second term alone may be scaled to meet the budget. Scaling both would miss the targets."""
MOST_STEPS = 60


class LeakageTargets(NamedTuple):
    """Several lanes may share one matrix."""

    matrices: Array  # C, (matrices, users, users); the diagonals are not read
    of_lane: Array  # each lane's index into them

    @classmethod
    def for_each_lane(cls, matrices: Array) -> "LeakageTargets":
        return cls(matrices, np.arange(len(matrices)))


class _Problem(NamedTuple):
    channel: ScaledChannel
    prices: Array
    targets: LeakageTargets | None

    def lanes(self, lanes: Lanes) -> "_Problem":
        targets = self.targets and self.targets._replace(of_lane=self.targets.of_lane[lanes])
        return _Problem(take(self.channel, lanes), self.prices[lanes], targets)


class Terms(NamedTuple):
    """The two terms of the beams at one λ, each (lanes, rows, users)."""

    following: Array  # F; 0 without targets
    priced: Array  # P
    sums: Array  # (lanes, 5): ‖F‖², Re⟨F, P⟩, ‖P‖², minus half the derivative of ‖F + P‖² in λ, and Σ c·s of P


def priced_beams(
    channel: ScaledChannel,
    prices: Array,
    guess: Array,
    steps: int = MOST_STEPS,
    band: Band = EACH_LANE_ALONE,
    targets: LeakageTargets | None = None,
    tolerance: float = TOLERANCE,
) -> tuple[Array, Array]:
    """Return V and the power price λ (lanes, 1), which is searched for from `guess`.

    `prices` is (lanes, 2, users): c, then μ. Over a shared `band`, it is the mean of ‖V‖² that is at most 1, and all
    lanes have one λ. The kernel runs the whole search of a lane that stands alone.
    """
    problem = _Problem(channel, prices, targets)
    if band.shared or not kernel.compiled():
        return _search(problem, band.mean(guess), steps, band, tolerance)
    if targets is None:
        beams, power_price, sound = in_c.priced_beams(*channel, prices, guess, tolerance, NEGLIGIBLE, steps)
    else:
        limits = tolerance, NEGLIGIBLE, MOST_TRIM, steps
        beams, power_price, sound = with_targets_in_c.beams_for_targets(*channel, prices, *targets, guess, *limits)
    if not sound.all():
        beams[~sound], power_price[~sound] = _search(problem.lanes(~sound), guess[~sound], steps, band, tolerance)
    return beams, power_price


def _search(problem: _Problem, guess: Array, steps: int, band: Band, tolerance: float) -> tuple[Array, Array]:
    """Newton's method on 1/√power(λ), which is concave and nearly linear. A lane that has settled keeps its λ."""
    for steps_left in range(steps, -1, -1):
        following, priced, sums = _terms(problem, guess)
        of_following, crossed, of_priced, slope, value = band.mean(sums).T[..., None]
        power = of_following + 2 * crossed + of_priced + 1e-100
        power_price = np.maximum(guess + (np.sqrt(power) - 1) * power / (slope + 1e-200), 1e-3 * guess)
        tight = np.abs(power_price - guess) < tolerance * guess
        slack = (power < 1) & (power_price <= 0.1 * guess) & ((guess < NEGLIGIBLE * value) | (value == 0))
        settled = tight | slack | ~np.isfinite(power_price)
        if settled.all() or not steps_left:
            break
        guess = np.where(settled, guess, power_price)
    if problem.targets is None:
        priced /= np.sqrt(np.where(tight, power, np.maximum(power, 1))).astype(priced.real.dtype)[..., None]
        beams = priced
    else:
        with np.errstate(invalid="ignore", divide="ignore"):
            trim = (np.sqrt(crossed**2 + of_priced * (1 - of_following)) - crossed) / of_priced
        trimmed = ~slack & (np.abs(trim - 1) < MOST_TRIM)
        beams = following + priced * np.where(trimmed, trim, 1)[..., None]
        beams /= np.where(trimmed, 1, np.sqrt(np.maximum(power, 1)))[..., None]
    return beams.astype(problem.channel.matrix.dtype, copy=False), np.where(slack, guess, power_price)


def _terms(problem: _Problem, power_price: Array) -> Terms:
    """Compute the two terms in the C kernel, and in NumPy for the lanes that are too ill-conditioned for it."""
    if not kernel.compiled():
        return _terms_in_numpy(problem, power_price)
    (matrix, error), prices, targets = problem
    if targets is None:
        priced, demand, sound = in_c.power_demand(matrix, error, prices, power_price)
        terms = _without_targets(priced, demand)
    else:
        whole = np.asarray(matrix, complex)
        *parts, sound = with_targets_in_c.terms_for_targets(whole, error, prices, *targets, power_price)
        terms = Terms(*parts)
    hard = np.flatnonzero(~sound)
    return put(terms, hard, _terms_in_numpy(problem.lanes(hard), power_price[hard])) if len(hard) else terms


def _without_targets(priced: Array, demand: Array) -> Terms:
    return Terms(np.zeros(len(priced)), priced, np.hstack([np.zeros((len(priced), 2)), demand]))


def _terms_in_numpy(problem: _Problem, power_price: Array) -> Terms:
    """The directions w give all of it, as B⁻¹ g_k = τ_k w_k and B_k⁻¹ = B⁻¹ + μ_k τ_k w_k w_kᴴ."""
    channel, (signal_price, leakage_price) = normalize(problem.channel.matrix), problem.prices.swapaxes(0, 1)
    matrix, whole_price = channel.matrix, with_error(problem.channel.error, leakage_price, power_price)
    find = find_directions if problem.targets is None else by_svd  # whose nulls stay deep under any targets
    directions, shrink, overlap, curvature = find(channel, leakage_price, whole_price)
    priced = directions * signal_price[:, None]
    value = np.vecdot(signal_price, np.vecdot(matrix.mT, priced.mT).real)
    if problem.targets is None:
        norms = overlap.diagonal(0, 1, 2).real
        slope = np.vecdot(signal_price**2, curvature + leakage_price * shrink * norms * norms)
        return _without_targets(priced, np.stack([np.vecdot(signal_price**2, norms), slope, value], 1))
    targets = problem.targets.matrices[problem.targets.of_lane]
    mix = np.array(targets * (shrink * leakage_price)[..., None], complex, order="C")
    diagonal(mix)[:] = 0
    common = directions @ mix
    following = common + directions * (leakage_price * np.vecdot(matrix.mT, common.mT))[:, None]
    beams = following + priced
    left, values, _ = np.linalg.svd(matrix * np.sqrt(leakage_price)[:, None], full_matrices=False)
    slope = (squared(adjoint(left) @ beams).sum(2) / (whole_price + values**2)).sum(1)
    slope += np.vecdot(leakage_price * shrink, squared(np.vecdot(directions.mT, beams.mT)))
    crossed = np.vecdot(following.mT, priced.mT).real.sum(1)
    return Terms(following, priced, np.stack([total_power(following), crossed, total_power(priced), slope, value], 1))


def first_guess(channel: ScaledChannel, prices: Array, beams: Array) -> Array:
    """λ as it would be if the given beams' directions leaked nothing: √Σ_u (c_u·|g_uᴴ w_u|)², for unit w_u."""
    beams = np.asarray(beams, complex)
    signal = squared(np.vecdot(channel.matrix.mT, beams.mT)) / (np.vecdot(beams.mT, beams.mT).real + 1e-200)
    guess = np.sqrt(np.vecdot(prices[:, 0] ** 2, signal))[:, None]
    return np.where(guess > 0, guess, 1)


def missed_by(channel: ScaledChannel, beams: Array, targets: LeakageTargets) -> Array:
    """The signal s_u, and Σ_{k≠u} |g_uᴴ v_k − C_uk|² + ε_u·‖V‖² in place of the leakage, as (lanes, 2, users)."""
    if kernel.compiled():
        return with_targets_in_c.missed(*channel, beams, *targets)
    error_power = channel.error * total_power(beams)[:, None] if channel.error.size else 0
    hollow = np.asarray(targets.matrices) * (1 - np.eye(beams.shape[2]))
    return contribution(channel.conjugate @ beams - hollow[targets.of_lane], error_power)
