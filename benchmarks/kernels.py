"""`python -m benchmarks.kernels`: each kernel's time on every path that is built; `make kernel-all` builds them all.

The times are those of the Python functions, with their checks and their copying.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

import vhetnet
from benchmarks.measure import Ratio, keep_freed_memory, middle, seconds
from benchmarks.solvers import block2_calls
from vhetnet.bs_agent.solvers import block2
from vhetnet.bs_agent.solvers.priced import priced_beams
from vhetnet.bs_agent.tracking import rings
from vhetnet.common import kernel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.layer_map import LayerMap
from vhetnet.common.maths.steering import achieved_by, prepare, steer
from vhetnet.common.objectives import PF, Objective
from vhetnet.common.simulation.world import complex_normal
from vhetnet.coordinator.pricing.goal import Goal
from vhetnet.coordinator.solvers.dense_network import DenseNetwork
from vhetnet.coordinator.solvers.fixed_point import Allowance, begin
from vhetnet.coordinator.solvers.joint import first_prices
from vhetnet.terminal.tables import table

LANES, USERS, ORDER, FIT_STRIDE, JOINT_STEPS = 273, 16, 24, 9, 10
TRIALS = 21


class Work(NamedTuple):
    name: str
    run: Callable[[], object]


def _batch(rows: int) -> Array:
    return 30 * complex_normal(np.random.default_rng(0), LANES, rows, USERS)


def _steering_work() -> Iterator[Work]:
    prices, power_price = np.ones((LANES, 2, USERS)), np.ones((LANES, 1))
    for rows in (16, 64):
        run = partial(steer, prepare(_batch(rows)), prices[:, 1], power_price)
        yield Work(f"steering, {LANES} x {rows} x 16", run)
    channel = prepare(_batch(16))
    beams, power_price = priced_beams(channel, prices, power_price)
    step = partial(priced_beams, channel, prices, power_price, 0)
    yield Work(f"a step of the power search, {LANES} x 16 x 16", step)
    yield Work("signal and leakage, the same", partial(achieved_by, channel, beams))
    single = prepare(channel.matrix, precision=np.complex64)
    step = partial(priced_beams, single, prices, power_price, 0)
    yield Work("that step in single precision", step)


def _predictor_work() -> Iterator[Work]:
    rng = np.random.default_rng(0)
    frames = complex_normal(rng, ORDER + 1, LANES, 16, USERS).astype(np.complex64)
    run = partial(rings.extrapolate, frames, 0, complex_normal(rng, USERS, ORDER))
    yield Work(f"prediction of order {ORDER}, the same", run)
    run = partial(rings.lagged_products, frames, 0, FIT_STRIDE)
    yield Work("the predictor's correlations", run)
    packed, taps = rings.PackedRing(*frames.shape), rings.Taps(complex_normal(rng, USERS, ORDER))
    for frame in frames:
        packed.push(frame, 1)
    yield Work("that prediction from 16 bits", partial(packed.combine, taps))


def _block2_work() -> Work:
    """One Newton step in a real run: the dual at two points, its curvature, and the real system for the step."""
    channel, targets, penalties, start, _ = block2_calls()[-1]
    point = block2.point_at(channel, start.prices)
    return Work("Block 2, one step", partial(block2.solve, channel, targets, penalties, point, 1))


def _joint_work() -> Work:
    channels, power_dbm, noise_dbm = vhetnet.draw_network(0)
    scaled = [channel * 10 ** ((power - noise_dbm) / 20) for channel, power in zip(channels, power_dbm, strict=True)]
    rows, weights = [len(channel) for channel in channels], np.ones((1, USERS))
    starts, owner = np.cumsum([0, *rows[:-1]]), np.repeat(np.arange(len(rows)), rows)
    network = DenseNetwork(np.concatenate(scaled)[None], np.zeros((1, len(rows), USERS)), weights, starts, owner)

    def run() -> None:
        allowance = Allowance(0, JOINT_STEPS)
        begin(network, Goal(Objective(PF, LayerMap(16))), first_prices(network), allowance)
        assert allowance.steps == JOINT_STEPS

    name = f"the joint fixed point, {JOINT_STEPS} steps of {sum(rows)} x 16"
    return Work(name, run)


def all_work() -> list[Work]:
    keep_freed_memory()
    return [*_steering_work(), _block2_work(), _joint_work(), *_predictor_work()]


def least_seconds(run: Callable[[], object]) -> float:
    return min(seconds(run) for _ in range(TRIALS))


def threads() -> Iterator[Ratio]:
    def on(count: int) -> float:
        with kernel.using(kernel.path(), count):
            return least_seconds(work.run)

    if kernel.compiled():
        work = next(_steering_work())
        yield Ratio(f"{work.name}: 1 thread / 2", *middle([(on(1), on(2)) for _ in range(5)]))


if __name__ == "__main__":
    microseconds: dict[str, list[float]] = {}
    for path in kernel.paths():
        with kernel.using(path):
            for work in all_work():
                microseconds.setdefault(work.name, []).append(1e6 * least_seconds(work.run))
    headings = ["kernel", *(f"{path}\nµs" for path in kernel.paths())]
    print(table(headings, [[name, *times] for name, times in microseconds.items()]))
