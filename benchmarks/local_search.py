"""The best PF that a general optimizer finds from random beams. It shares no code with our solvers."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from vhetnet.common.basics.arrays import Array


def best_pf(channels: Sequence[Array], power_dbm: Sequence[float], noise_dbm: float, starts: int) -> float:
    """L-BFGS on the true PF. Station b sends V_b = X_b·sin(‖X_b‖)/‖X_b‖, so any X keeps its budget."""
    scaled = [channel * 10 ** ((power - noise_dbm) / 20) for channel, power in zip(channels, power_dbm, strict=True)]
    stacked, rows = np.vstack(scaled), [len(channel) for channel in channels]
    first_rows, own = np.cumsum([0, *rows[:-1]]), np.eye(stacked.shape[1], dtype=bool)

    def over_station(values: Array) -> Array:
        return np.repeat(np.add.reduceat(values.sum(1), first_rows), rows)[:, None]

    def loss(reals: Array) -> tuple[float, Array]:
        free = reals.view(complex).reshape(stacked.shape)
        norm = np.sqrt(over_station(np.abs(free) ** 2))
        amplitudes = stacked.conj().T @ (free * np.sin(norm) / norm)
        power = np.abs(amplitudes) ** 2
        unwanted = 1 + np.where(own, 0, power).sum(1, keepdims=True)
        total = unwanted + power[own][:, None]
        nats = np.log1p(power[own][:, None] / unwanted)
        by_beams = 2 * stacked @ (amplitudes * (1 / total - np.where(own, 0, 1 / unwanted)) / nats)
        along = over_station((free.conj() * by_beams).real) / norm**2
        gradient = by_beams * np.sin(norm) / norm + free * along * (np.cos(norm) - np.sin(norm) / norm)
        return -float(np.log(nats / np.log(2)).sum()), -gradient.ravel().view(float)

    rng, options = np.random.default_rng(0), {"maxiter": 1500, "ftol": 1e-12}
    first_points = rng.standard_normal((starts, 2 * stacked.size)) * np.sqrt(len(rows) / stacked.size)
    found = [minimize(loss, point, jac=True, method="L-BFGS-B", options=options).fun for point in first_points]
    return float(-min(found) / np.log(2))
