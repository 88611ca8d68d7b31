"""The town of 57 sectors and 190 users: the time of each design against the same mathematics in plain NumPy.

Noise and budgets are 1 in the plain versions, and G is (stations, antennas, users). Each takes 30 steps.
"""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import vhetnet
from benchmarks.measure import Ratio, keep_freed_memory, middle, require_close
from vhetnet.common import kernel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.simulation.world import complex_normal

SCENARIO = Path(__file__).parents[1] / "deploy" / "scenarios" / "cooperation.toml"
KNOWN_USERS, CSI_ERROR_DB, EVM_PERCENT, STEPS, DESCENTS = 64, -25, 3.5, 30, 2
RADIO = {"radio.evm_percent": EVM_PERCENT}


class Links(NamedTuple):
    """What the stations know: their channels g to the users `known`, and what a unit of power adds at every user."""

    known: Array
    g: Array
    diffuse: Array


def _error(channels: Array) -> Array:
    return (10 ** (CSI_ERROR_DB / 10) + (EVM_PERCENT / 100) ** 2) * np.mean(np.abs(channels) ** 2, 1)


def _links(channels: Array) -> Links:
    gain = np.mean(np.abs(channels) ** 2, 1)
    known = np.argsort(-gain / gain.sum(0), 1)[:, :KNOWN_USERS]
    diffuse = gain.copy()
    np.put_along_axis(diffuse, known, np.take_along_axis(_error(channels), known, 1), 1)
    return Links(known, np.take_along_axis(channels, known[:, None], 2), diffuse)


def _next_prices(e: Array, mu: Array, signal: Array, interference: Array) -> tuple[Array, Array]:
    sinr = signal**2 / interference
    e = np.sqrt(e * sinr / ((1 + sinr) * np.log1p(sinr)))
    return e, np.sqrt(mu * e / interference)


def _plain_sparse(channels: Array, cancels: bool) -> Array:
    """`price`, or with `cancels` the joint design on the same links, by conjugate gradients."""
    (known, g, diffuse), (_, antennas, users) = _links(channels), channels.shape
    conjugate, others = g.conj().mT, 1 - np.eye(KNOWN_USERS)
    pairs = (known[:, :, None] * users + known[:, None]).ravel()

    def by_layer(x: Array, y: Array) -> Array:
        return np.bincount(known.ravel(), (x.conj() * y).real.sum(1).ravel(), users)

    def amplitudes(beams: Array) -> Array:
        terms = (conjugate @ beams * others).ravel()
        return np.bincount(pairs, terms.real, users**2) + 1j * np.bincount(pairs, terms.imag, users**2)

    def step(price: Array, mu: Array, last: Array | None) -> Array:
        inverse = np.linalg.inv((g * mu[:, None]) @ conjugate + price[:, None, None] * np.eye(antennas))
        common = inverse @ g
        shrink = 1 - mu * (g.conj() * common).real.sum(1)
        if not cancels or last is None:
            return np.asarray(common / shrink[:, None])

        def together(x: Array) -> Array:
            return g @ (mu[:, :, None] * amplitudes(x)[pairs].reshape(-1, *others.shape)) + price[:, None, None] * x

        def alone(x: Array) -> Array:
            return np.asarray(inverse @ x + common * (mu / shrink * (common.conj() * x).sum(1))[:, None])

        applied = together(last)
        fit = (by_layer(g, last) / by_layer(last, applied))[known][:, None]
        found, residual = last * fit, g - applied * fit
        search, size = np.zeros_like(g), np.ones(users)
        for _ in range(DESCENTS):
            preconditioned = alone(residual)
            size, before = by_layer(residual, preconditioned), size
            search = preconditioned + search * (size / np.maximum(before, 1e-300))[known][:, None]
            applied = together(search)
            length = (size / np.maximum(by_layer(search, applied), 1e-300))[known][:, None]
            found, residual = found + length * search, residual - length * applied
        return np.asarray(found)

    e = mu = np.full(users, 0.2)
    price, directions = np.maximum(diffuse @ mu, 1), None
    for _ in range(STEPS):
        directions = step(price, mu[known], directions)
        beams = directions * np.sqrt(e / by_layer(g, directions))[known][:, None]
        power = np.sum(np.abs(beams) ** 2, (1, 2))
        if cancels:
            leakage = np.sum(np.abs(amplitudes(beams).reshape(users, users)) ** 2, 1)
        else:
            leakage = np.bincount(known.ravel(), np.sum(np.abs(conjugate @ beams * others) ** 2, 2).ravel(), users)
        e, mu = _next_prices(e, mu, by_layer(g, beams), 1 + leakage + power @ diffuse)
        price = np.maximum(price * np.sqrt(power), diffuse @ mu)
    whole = np.zeros_like(channels)
    np.put_along_axis(whole, known[:, None], beams / np.sqrt(np.maximum(power, 1))[:, None, None], 2)
    return whole


def _plain_dense(channels: Array) -> Array:
    stations, antennas, users = channels.shape
    stacked, error = channels.reshape(-1, users), _error(channels)
    e = mu = np.full(users, 0.2)
    price = np.maximum(error @ mu, 1)
    for _ in range(STEPS):
        scaled = stacked / price.repeat(antennas)[:, None]
        inverse = np.linalg.inv(stacked.conj().T @ scaled + np.diag(1 / mu))
        directions = scaled @ (inverse / inverse.diagonal())
        beams = directions * np.sqrt(e / (stacked.conj() * directions).real.sum(0))
        power = np.sum(np.abs(beams.reshape(stations, -1)) ** 2, 1)
        received = np.abs(stacked.conj().T @ beams) ** 2
        interference = 1 + received.sum(1) - received.diagonal() + power @ error
        e, mu = _next_prices(e, mu, np.sqrt(received.diagonal()), interference)
        price = np.maximum(price * np.sqrt(power), error @ mu)
    return np.asarray(beams.reshape(channels.shape) / np.sqrt(np.maximum(power, 1))[:, None, None])


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.process_time()
    found = work()
    return time.process_time() - started, found


def town() -> Iterator[Ratio]:
    """Whole calls of `solve` on one thread. The geometric mean SE may be at most 1% under the plain version's."""
    keep_freed_memory()
    drawn, power_dbm, noise_dbm = vhetnet.draw_network(0, SCENARIO)
    truth = np.array(drawn) * 10 ** ((power_dbm[0] - noise_dbm) / 20)
    spread = np.sqrt(10 ** (CSI_ERROR_DB / 10) * np.mean(np.abs(truth) ** 2, 1, keepdims=True))
    estimate = truth + spread * complex_normal(np.random.default_rng(0), *truth.shape)

    def ratio(case: str, method: str, known: int | None, plain: Callable[[], Array], most: float) -> Ratio:
        def ours() -> list[Array]:
            settings = RADIO | {"users_per_station": known}
            return vhetnet.solve(estimate, 30, 30, method, csi_error_db=CSI_ERROR_DB, settings=settings).beamformers

        runs = [(_timed(ours), _timed(plain)) for _ in range(3)]
        found, expected = (2 ** (vhetnet.evaluate(truth, beams, 30, settings=RADIO).pf / 190) for _, beams in runs[0])
        require_close(min(found / expected, 1), 1, 0.01, "the geometric mean SE")
        return Ratio(f"the town, {case} / plain NumPy", *middle([(a[0], b[0]) for a, b in runs]), most=most)

    with threadpool_limits(1), kernel.using(kernel.path()):
        yield ratio("price", "price", KNOWN_USERS, lambda: _plain_sparse(estimate, cancels=False), 0.5)
        yield ratio("centralized", "centralized", None, lambda: _plain_dense(estimate), 0.8)
        yield ratio("compressed, 64 users", "compressed", KNOWN_USERS, lambda: _plain_sparse(estimate, True), 0.5)
