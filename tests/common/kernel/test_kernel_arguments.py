"""The extension refuses whatever would make it read or write outside an array."""

import sys
import threading

import numpy as np
import pytest
from kernel_support import COMPILED, needs_kernel
from numpy.testing import assert_array_equal
from support import gaussian

from vhetnet.common import kernel
from vhetnet.common.kernel import admm, codes, joint, prediction, steering, targets
from vhetnet.common.maths import batch, precision
from vhetnet.common.maths.descent import descend, leaked_products, take_step

pytestmark = needs_kernel
LANES, ROWS, USERS, SLOTS = 5, 6, 3, 4
MATRIX = gaussian(np.random.default_rng(0), LANES, ROWS, USERS)
HISTORY = np.stack([MATRIX] * SLOTS).astype(np.complex64)
PER_USER, PAIRS, PER_LANE = np.ones((LANES, USERS)), np.ones((LANES, 2, USERS)), np.ones((LANES, 1))
GRAM, PRODUCTS = np.zeros((USERS, SLOTS, SLOTS), complex), np.ones((LANES, SLOTS, USERS), complex)
NETWORK = MATRIX, np.array([0, 2]), PAIRS
TARGETS = np.ones((2, USERS, USERS), complex), np.zeros(LANES, int)
BY_STATION, LEVELS = np.ones((LANES, 2, USERS, USERS), complex), np.zeros((LANES, USERS), int)
SINGLE, FIT = MATRIX.astype(np.complex64), np.ones((USERS, SLOTS - 1), complex)
WORDS, UNITS = np.ones((LANES, 1, SLOTS, ROWS, 8), np.int32), np.ones((LANES, 1, SLOTS, 8), np.float32)
CORRECTIONS = np.ones((LANES, SLOTS, USERS), np.complex64)
LAYERS, MIX = np.zeros(USERS, np.int32), np.ones((LANES, 2, 3))
SUMS = np.zeros((1, 1, USERS, USERS), np.int32)
EACH, TWO, COUNTS = np.ones(USERS), np.ones((2, USERS)), np.arange(USERS)


def fresh(*arrays):
    return tuple(array.copy() for array in arrays)


CALLS = {
    "steer": lambda: steering.steer(MATRIX, PER_USER, PER_LANE),
    "zero_forcing": lambda: steering.zero_forcing(MATRIX, 1.0),
    "achieved": lambda: steering.achieved(MATRIX, PER_USER, MATRIX),
    "priced_beams": lambda: steering.priced_beams(MATRIX, PER_USER, PAIRS, PER_LANE, 0.02, 1e-9, 5),
    "power_demand": lambda: steering.power_demand(MATRIX, PER_USER, PAIRS, PER_LANE),
    "beams_for_targets": lambda: targets.beams_for_targets(
        MATRIX, PER_USER, PAIRS, *TARGETS, PER_LANE, 0.02, 1e-9, 0.1, 5
    ),
    "terms_for_targets": lambda: targets.terms_for_targets(MATRIX, PER_USER, PAIRS, *TARGETS, PER_LANE),
    "missed": lambda: targets.missed(MATRIX, PER_USER, MATRIX, *TARGETS),
    "round_factor": lambda: codes.round_factor(MATRIX, PER_USER, 0.1, (1e-12, 16), 1e-14),
    "round_targets": lambda: codes.round_targets(*[BY_STATION] * 3, np.ones(2), PER_USER, np.ones(LANES), LEVELS, 1, 0),
    "encode_logarithms": lambda: codes.encode_logarithms(PER_USER, np.ones(256), 8, 31),
    "decode_logarithms": lambda: codes.decode_logarithms(b"\x08" * 31, np.ones(256), LANES, USERS),
    "encode_multiples": lambda: codes.encode_multiples(MATRIX, np.zeros((LANES, ROWS), int), LEVELS, False, 1),
    "decode_multiples": lambda: codes.decode_multiples(bytes(20), MATRIX.shape),
    "block1": lambda: admm.block1(PAIRS, PAIRS, PER_USER, PER_USER, PER_USER, 1.0, 1e-4, 5),
    "block2": lambda: admm.block2(MATRIX, PER_USER, PAIRS, PAIRS, np.ones((LANES, USERS + 1)), 1e-3, 1e-13, 5),
    "joint_fixed_point": lambda: joint.joint_fixed_point(
        *NETWORK, PER_USER, np.zeros((LANES, 2 * USERS + 2)), 1.0, 0.1, 5
    ),
    "feasible": lambda: joint.feasible(*NETWORK, MATRIX),
    "lagged_products": lambda: prediction.lagged_products(HISTORY, 1),
    "extrapolate": lambda: prediction.extrapolate(HISTORY, 1, np.ones((USERS, SLOTS), complex)),
    "pack_frame": lambda: prediction.pack_frame(MATRIX, 1.0, 1, WORDS.copy(), UNITS.copy()),
    "packed_products": lambda: prediction.packed_products(WORDS, UNITS, 1, 1, 8),
    "packed_extrapolate": lambda: prediction.packed_extrapolate(WORDS, UNITS, 1, FIT, CORRECTIONS, EACH > 0, 4),
    "align": lambda: prediction.align(PAIRS + 0j, PRODUCTS, EACH, 1, 1, CORRECTIONS.copy(), *fresh(EACH, EACH)),
    "detect_jumps": lambda: prediction.detect_jumps(
        (TWO, TWO, COUNTS, EACH > 0, EACH > 0, False, 5, 9, 1.5), *fresh(TWO, EACH, COUNTS, COUNTS)
    ),
    "advance_gram": lambda: prediction.advance_gram(PRODUCTS, FIT, EACH, 1.0, SLOTS, *fresh(COUNTS, GRAM)),
    "learn": lambda: prediction.learn(
        (TWO, TWO, GRAM, GRAM, EACH, 1, 1.0),
        fresh(TWO, EACH, TWO, EACH, TWO[:1], EACH),
        fresh(COUNTS, COUNTS, EACH, EACH, GRAM),
    ),
    "choose_forecast": lambda: prediction.choose_forecast((TWO, EACH, TWO, TWO[:1]), EACH, COUNTS, 4, 1.5, 0.0),
    "solve_fit": lambda: prediction.solve_fit(GRAM, 1, np.arange(USERS), PER_USER[0]),
    "single_power": lambda: precision.exact_power(SINGLE),
    "scale_single": lambda: precision.scaled_lanes(SINGLE, PER_LANE[:, 0]),
    "column_power": lambda: batch.column_power(MATRIX),
    "off_diagonal_power": lambda: batch.off_diagonal_power(GRAM),
    "adjoint_product": lambda: batch.adjoint_product(MATRIX, MATRIX),
    "transpose": lambda: batch.lanes_first(MATRIX),
    "leaked_products": lambda: leaked_products([PER_USER + 0j] * 3, PER_USER, LAYERS, 2),
    "take_step": lambda: take_step(PER_USER + 0j, PER_USER + 0j, PER_USER + 0j, MIX, LAYERS),
    "descend": lambda: descend(
        MATRIX[:, None],
        PER_USER[:, None],
        np.ones((LANES, 1, ROWS)),
        np.ones((1, USERS), bool),
        SUMS,
        PER_USER + 0j,
        MATRIX[:, None],
        MATRIX[:, None],
        PER_USER + 0j,
    ),
}
FREE_AXES = {
    "lagged_products": (0, 2),
    "extrapolate": (0,),
    "advance_gram": (0,),
    "column_power": (1,),
    "descend": (0,),
    "leaked_products": (1,),
    "take_step": (1,),
    "packed_products": (3,),
    "single_power": (1, 2),
}
FREE_AXES |= {"round_factor": (1,), "decode_multiples": (0, 1, 2)}
FREE_AXES |= dict.fromkeys(("beams_for_targets", "terms_for_targets", "missed"), (0,))
"""No other argument has these axes, so any length fits."""
each_kernel = pytest.mark.parametrize("name", CALLS)


@pytest.fixture(autouse=True)
def best_path():
    with kernel.using(COMPILED[0]):
        yield


def good_call(name):
    """The extension's function, and arguments that it has accepted."""
    function, given = getattr(kernel.native(), name), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernel.native(), name, lambda *arguments: given.extend(arguments))
        CALLS[name]()
    function(*given)
    return function, given


def with_each_array(arguments, change):
    for place, argument in enumerate(arguments):
        if isinstance(argument, np.ndarray):
            for changed in change(argument):
                yield [*arguments[:place], changed, *arguments[place + 1 :]]


def misaligned(array):
    moved = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    moved[...] = array
    return moved


def test_every_kernel_is_listed_here():
    functions = {name for name, value in vars(kernel.native()).items() if callable(value)}
    assert functions == {*CALLS, "configure", "instruction_sets"}


@each_kernel
def test_wrong_shapes_are_refused(name):
    def reshaped(array):
        yield from (array[None], array.ravel()[:1].reshape(()))
        owners = (TARGETS[0],) if hasattr(targets, name) else (HISTORY, PRODUCTS, MATRIX, PAIRS, WORDS, SINGLE, SUMS)
        is_owner = (
            array.ndim == 3
            if name in ("decode_multiples", "leaked_products", "take_step")
            else any(array is given for given in owners)
        )
        free = FREE_AXES.get(name, ()) if is_owner else ()
        yield from (np.concatenate([array, array], axis) for axis in range(array.ndim) if axis not in free)
        yield from (array.take([], axis) for axis in range(array.ndim))

    function, arguments = good_call(name)
    for wrong in with_each_array(arguments, reshaped):
        with pytest.raises(ValueError, match=r"axes|axis|do not fit"):
            function(*wrong)


@each_kernel
def test_wrong_types_are_refused(name):
    def retyped(array):
        others = "f8" if array.dtype == "f4" else "f4", "u8", "i1", ">f8", ">c16", object
        yield from (np.zeros(array.shape, dtype) for dtype in others)
        yield from (array.tolist(), array.tobytes(), "text")

    function, arguments = good_call(name)
    for wrong in [*with_each_array(arguments, retyped), arguments[:-1], [*arguments, None], [None] * len(arguments)]:
        with pytest.raises((TypeError, BufferError)):
            function(*wrong)


@each_kernel
def test_results_go_only_to_plain_writable_arrays(name):
    function, (*inputs, result) = good_call(name)
    locked = result.copy()
    locked.flags.writeable = False
    for wrong in (locked, result[::-1], np.repeat(result, 2, 0)[::2]):
        with pytest.raises(ValueError, match=r"contiguous|read-only"):
            function(*inputs, wrong)


@pytest.mark.parametrize("layout", [np.asfortranarray, misaligned, lambda array: array[::-1].copy()[::-1]])
def test_inputs_may_lie_in_memory_in_any_way(layout):
    assert_array_equal(steering.zero_forcing(layout(MATRIX), 1.0)[0], steering.zero_forcing(MATRIX, 1.0)[0])
    pairs = [prediction.pack_frame(frame, 1.0, 1, *fresh(WORDS, UNITS)) for frame in (layout(MATRIX), MATRIX)]
    assert_array_equal(*pairs)


@pytest.mark.parametrize("starts", [[1, 2], [0, 0], [0, -1], [0, ROWS], [0, 1 << 62], [3, 0]], ids=str)
def test_stations_must_divide_the_rows(starts):
    with pytest.raises(ValueError, match="do not fit"):
        joint.feasible(MATRIX, np.array(starts), PAIRS, MATRIX)
    with pytest.raises(ValueError, match="do not fit"):
        joint.joint_fixed_point(
            MATRIX, np.array(starts), PAIRS, PER_USER, np.zeros((LANES, 2 * USERS + 2)), 1.0, 0.1, 5
        )


@pytest.mark.parametrize("newest", [-1, SLOTS, sys.maxsize, -sys.maxsize])
def test_the_newest_frame_must_be_in_the_ring(newest):
    with pytest.raises(ValueError, match="do not fit"):
        prediction.lagged_products(HISTORY, newest)
    with pytest.raises(ValueError, match="do not fit"):
        prediction.extrapolate(HISTORY, newest, np.ones((USERS, 2)))
    with pytest.raises(ValueError, match="do not fit"):
        prediction.pack_frame(MATRIX, 1.0, newest, WORDS.copy(), UNITS.copy())
    with pytest.raises(ValueError, match="do not fit"):
        prediction.packed_products(WORDS, UNITS, newest, 1, USERS)
    with pytest.raises(ValueError, match="do not fit"):
        prediction.packed_extrapolate(WORDS, UNITS, newest, FIT, None, None)
    with pytest.raises(ValueError, match="do not fit"):
        prediction.align(PAIRS + 0j, PRODUCTS, EACH, newest, 1, *fresh(CORRECTIONS, EACH, EACH))


def test_a_channel_and_its_beams_have_one_precision():
    for matrix, beams in [(SINGLE, MATRIX), (MATRIX, SINGLE)]:
        with pytest.raises(TypeError, match=f"beams must be an array of {matrix.dtype}"):
            kernel.native().zero_forcing(matrix, 1.0, beams.copy(), np.empty(LANES, bool))


def test_a_stride_must_be_positive_and_may_pass_the_end():
    with pytest.raises(ValueError, match="do not fit"):
        prediction.lagged_products(HISTORY, 0, 0)
    assert_array_equal(
        prediction.lagged_products(HISTORY, 0, sys.maxsize), prediction.lagged_products(HISTORY[:, :1], 0)
    )


def test_an_empty_batch_has_an_empty_answer():
    beams, sound = steering.zero_forcing(MATRIX[:0], 1.0)
    assert (beams.shape, sound.shape) == ((0, ROWS, USERS), (0,))


def test_no_array_is_held_after_a_call_or_a_refusal():
    matrix = MATRIX.copy()
    before = sys.getrefcount(matrix)
    steering.zero_forcing(matrix, 1.0)
    with pytest.raises(ValueError, match="axis 1 of leakage_price has length 1, not 3"):
        steering.steer(matrix, PER_LANE, PER_LANE)
    assert sys.getrefcount(matrix) == before


def test_other_threads_run_during_a_call():
    """With no forced switches, this thread can run before the other has finished only if a call lets go of the GIL."""
    seen, calls, most_calls = threading.Event(), [], 200_000
    function, arguments = good_call("steer")

    def compute():
        while not seen.is_set() and len(calls) < most_calls:
            calls.append(function(*arguments))

    interval, worker = sys.getswitchinterval(), threading.Thread(target=compute)
    sys.setswitchinterval(1000)
    try:
        worker.start()
        seen.set()
        worker.join()
    finally:
        sys.setswitchinterval(interval)
    assert len(calls) < most_calls
