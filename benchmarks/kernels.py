"""Each kernel's arithmetic against the core's peak. `python -m benchmarks.kernels` gives its time on every path.

Only the operations that the mathematics needs are counted, 8 for a complex multiply-add. The times are those of the
Python functions, with their checks and their copying.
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
from vhetnet.common.arrays import Array
from vhetnet.common.maths.steering import achieved_by, prepare, steer
from vhetnet.common.maths.stream_map import StreamMap
from vhetnet.common.objectives import PF, Objective
from vhetnet.common.world import complex_normal
from vhetnet.coordinator.solvers.fixed_point import Allowance, Goal, settle_plainly
from vhetnet.coordinator.solvers.joint import JointNetwork, first_prices
from vhetnet.terminal.tables import table

LANES, USERS, ORDER, FIT_STRIDE, JOINT_STEPS = 273, 16, 24, 9, 10
TRIALS = 21


class Work(NamedTuple):
    name: str
    run: Callable[[], object]
    operations: float
    is_single: bool = False  # so the peak is twice that of doubles


def _product(rows: int) -> float:
    """Of a rows × users and a users × users matrix. A Hermitian result takes half."""
    return 8 * rows * USERS**2


def _steering(rows: int) -> float:
    """GᴴG, its Cholesky factor, two substitutions, and the product with G."""
    return 1.5 * _product(rows) + (1 / 6 + 1 / 6 + 1 / 2) * _product(USERS)


def _batch(rows: int) -> Array:
    return 30 * complex_normal(np.random.default_rng(0), LANES, rows, USERS)


def _steering_work() -> Iterator[Work]:
    prices, power_price = np.ones((LANES, 2, USERS)), np.ones((LANES, 1))
    for rows in (16, 64):
        run = partial(steer, prepare(_batch(rows)), prices[:, 1], power_price)
        yield Work(f"steering, {LANES} x {rows} x 16", run, LANES * _steering(rows))
    channel = prepare(_batch(16))
    beams, power_price = priced_beams(channel, prices, power_price)
    step = partial(priced_beams, channel, prices, power_price, 0)
    yield Work(f"a step of the power search, {LANES} x 16 x 16", step, LANES * (_steering(16) + _product(16) / 2))
    yield Work("signal and leakage, the same", partial(achieved_by, channel, beams), LANES * _product(16))
    single = prepare(channel.matrix, precision=np.complex64)
    step = partial(priced_beams, single, prices, power_price, 0)
    yield Work("that step in single precision", step, LANES * (_steering(16) + _product(16) / 2), True)


def _predictor_work() -> Iterator[Work]:
    rng = np.random.default_rng(0)
    frames = complex_normal(rng, ORDER + 1, LANES, 16, USERS).astype(np.complex64)
    run = partial(rings.extrapolate, frames, 0, complex_normal(rng, USERS, ORDER))
    yield Work(f"prediction of order {ORDER}, the same", run, 8 * ORDER * frames[0].size)
    run = partial(rings.lagged_products, frames, 0, FIT_STRIDE)
    yield Work("the predictor's correlations", run, 8 * frames[:, ::FIT_STRIDE].size)
    packed, taps = rings.PackedRing(*frames.shape), rings.Taps(complex_normal(rng, USERS, ORDER))
    for frame in frames:
        packed.push(frame, 1)
    yield Work("that prediction from 16 bits", partial(packed.combine, taps), 8 * ORDER * frames[0].size, True)


def _block2_work() -> Work:
    """One Newton step in a real run: the dual at two points, its curvature, and the real system for the step."""
    channel, targets, penalties, start, _ = block2_calls()[-1]
    point = block2.point_at(channel, start.prices)
    two_points = 2 * (_steering(16) + _product(16)) - _product(16) / 2
    step = 1.5 * _product(16) + 2 * USERS**3 + 2 / 3 * USERS**3
    return Work("Block 2, one step", partial(block2.solve, channel, targets, penalties, point, 1), two_points + step)


def _joint_work() -> Work:
    channels, power_dbm, noise_dbm = vhetnet.draw_network(0)
    scaled = [channel * 10 ** ((power - noise_dbm) / 20) for channel, power in zip(channels, power_dbm, strict=True)]
    rows, weights = [len(channel) for channel in channels], np.ones((1, USERS))
    starts, owner = np.cumsum([0, *rows[:-1]]), np.repeat(np.arange(len(rows)), rows)
    network = JointNetwork(
        np.concatenate(scaled)[None], np.zeros((1, len(rows), USERS)), weights, 0 * weights, starts, owner
    )

    def run() -> None:
        allowance = Allowance(JOINT_STEPS)
        settle_plainly(network, Goal(Objective(PF, StreamMap(16)), tolerance=0), first_prices(network), allowance)
        assert allowance.steps == JOINT_STEPS

    name = f"the joint fixed point, {JOINT_STEPS} steps of {sum(rows)} x 16"
    return Work(name, run, JOINT_STEPS * (_steering(sum(rows)) + _product(sum(rows))))


def all_work() -> list[Work]:
    keep_freed_memory()
    return [*_steering_work(), _block2_work(), _joint_work(), *_predictor_work()]


def least_seconds(run: Callable[[], object]) -> float:
    return min(seconds(run) for _ in range(TRIALS))


def peak() -> float:
    """Operations a second, of independent multiply-adds in registers."""
    counts = np.empty(2)
    spent = least_seconds(partial(kernel.native().multiply_adds, 200_000, counts))
    return float(counts[0] / spent)


def arithmetic() -> Iterator[Ratio]:
    if kernel.compiled():
        for work in all_work():
            rate, most = work.operations / least_seconds(work.run), (1 + work.is_single) * peak()
            yield Ratio(f"{work.name} / the core's peak", rate, most, "GFLOP/s")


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
