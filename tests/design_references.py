"""Independent answers to the designs' problems: CVXPY programs and a textbook WMMSE, in units of noise and budget."""

import warnings

import cvxpy as cp
import numpy as np


def normalized(channels, power_dbm, noise_dbm):
    powers = np.broadcast_to(power_dbm, len(channels))
    return [h * 10 ** ((power - noise_dbm) / 20) for h, power in zip(channels, powers, strict=True)]


def _power_limits(beams, per_antenna, bound=1):
    if per_antenna:
        return [cp.norm(v, 2, axis=1) <= bound / np.sqrt(v.shape[0]) for v in beams]
    return [cp.norm(v, "fro") <= bound for v in beams]


def _solve(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver=cp.CLARABEL)
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


class LeastPower:
    """The least factor on all budgets' amplitudes with which every user reaches a given SINR: a cone program.

    Two stations' interference adds up with the correlation `coherence`: 1 gives the true SINR, and 0 the surrogate.
    """

    def __init__(self, channels, coherence=1.0, per_antenna=False):
        users = channels[0].shape[1]
        beams = [cp.Variable(g.shape, complex=True) for g in channels]
        self._bound, self._inverse_root = cp.Variable(), cp.Parameter(users, nonneg=True)
        own = [g.conj().T @ v for g, v in zip(channels, beams, strict=True)]
        others, total = 1 - np.eye(users), sum(own)
        parts = [np.sqrt(coherence) * total] if coherence > 0 else []
        parts += [np.sqrt(1 - coherence) * part for part in own if coherence < 1]
        unwanted = cp.hstack([np.ones((users, 1)), *(cp.multiply(others, part) for part in parts)])
        signal = cp.real(cp.sum(cp.multiply(np.eye(users), total), axis=1))
        reached = cp.norm(unwanted, 2, axis=1) <= cp.multiply(self._inverse_root, signal)
        self._problem = cp.Problem(cp.Minimize(self._bound), [reached, *_power_limits(beams, per_antenna, self._bound)])

    def __call__(self, sinr):
        self._inverse_root.value = np.asarray(sinr, float) ** -0.5
        try:
            return self._bound.value if _solve(self._problem) else np.inf
        except cp.SolverError:  # on the edge of what any power can reach
            return np.inf


def max_min_by_bisection(channels, weights=1.0, floor=0.0, **options):
    """The largest t for which every user can have an SE of weight · t, and the floor."""
    least_power, weights = LeastPower(channels, **options), np.broadcast_to(weights, channels[0].shape[1])
    alone = np.log2(1 + sum(np.linalg.norm(g, axis=0) for g in channels) ** 2)
    low, high = 0.0, (alone / weights).min()
    while high - low > 2e-4 * high:
        middle = (low + high) / 2
        reachable = least_power(np.maximum(2 ** (weights * middle) - 1, floor)) <= 1
        low, high = (middle, high) if reachable else (low, middle)
    return low


def best_priced_value(channel, signal_price, leakage_price, error):
    """max Σ 2·c·s − μ·I for one station with a limit per antenna."""
    beams, users = cp.Variable(channel.shape, complex=True), channel.shape[1]
    received = channel.conj().T @ beams
    signal = cp.real(cp.sum(cp.multiply(np.diag(signal_price), received)))
    leakage = cp.sum_squares(cp.multiply(np.sqrt(leakage_price)[:, None] * (1 - np.eye(users)), received))
    objective = 2 * signal - leakage - (leakage_price @ error) * cp.sum_squares(beams)
    problem = cp.Problem(cp.Maximize(objective), _power_limits([beams], per_antenna=True))
    assert _solve(problem)
    return problem.value


def wmmse_sum_rate(channels, weights=1.0, steps=300):
    """The weighted sum rate of Shi, Razaviyayn, Luo and He's WMMSE, from regularized zero-forcing.

    Each station in turn minimizes the weighted MSE within its own budget, by bisection on its multiplier.
    """
    stacked, users = np.vstack(channels), channels[0].shape[1]
    start = stacked @ np.linalg.inv(stacked.conj().T @ stacked + users / len(channels) * np.eye(users))
    beams = np.split(start / np.linalg.norm(start, axis=0), np.cumsum([len(g) for g in channels])[:-1])
    peak = max(np.linalg.norm(v) for v in beams)
    beams = [v / peak for v in beams]
    for step in range(steps + 1):
        received = stacked.conj().T @ np.vstack(beams)
        total = 1 + (np.abs(received) ** 2).sum(1)
        receiver, mse = received.diagonal() / total, 1 - np.abs(received.diagonal()) ** 2 / total
        if step == steps:
            return float(np.sum(weights * -np.log2(mse)))
        mse_weight = weights / mse
        curvature = mse_weight * np.abs(receiver) ** 2
        for station, g in enumerate(channels):
            from_others = received - g.conj().T @ beams[station]
            values, vectors = np.linalg.eigh((g * curvature) @ g.conj().T)
            rotated = vectors.conj().T @ g @ (np.diag(mse_weight * receiver) - curvature[:, None] * from_others)
            mass, values = (np.abs(rotated) ** 2).sum(1), np.maximum(values, 0)
            high = np.sqrt(mass.sum())
            low = 1e-12 * high
            for _ in range(30):
                middle = np.sqrt(low * high)
                low, high = (middle, high) if (mass / (values + middle) ** 2).sum() > 1 else (low, middle)
            beams[station] = vectors @ (rotated / (values + high)[:, None])
            received = from_others + g.conj().T @ beams[station]
