"""The passes over a batch, on every path, against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import gaussian

from vhetnet.common import kernel
from vhetnet.common.maths import batch

SHAPES = [(1, 1, 1), (3, 5, 7), (17, 2, 33), (2, 16, 16), (1, 130, 130)]
LAYOUTS = np.asarray, np.asfortranarray, lambda values: values.astype(">c16")


@pytest.fixture(autouse=True, params=kernel.paths())
def each_path(request):
    with kernel.using(request.param):
        yield


@pytest.mark.parametrize("streams", [3, 16, 19])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_powers_and_products(shape, streams):
    rng = np.random.default_rng(0)
    matrix, beams = gaussian(rng, *shape), gaussian(rng, *shape[:2], streams)
    for layout in LAYOUTS:
        assert_allclose(batch.column_power(layout(matrix), 3), 3 * (np.abs(matrix) ** 2).sum(1))
        expected = 3 * np.einsum("lru,lrk->luk", matrix.conj(), beams)
        assert_allclose(batch.adjoint_product(layout(matrix), beams, 3), expected)


@pytest.mark.parametrize("users", [1, 2, 7, 16])
def test_a_strong_signal_does_not_drown_the_leakage(users):
    leakage = gaussian(np.random.default_rng(0), 3, users, users) * (1 - np.eye(users))
    assert_allclose(batch.off_diagonal_power(leakage + 1e12 * np.eye(users)), (np.abs(leakage) ** 2).sum(2))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_turning_the_axes_copies_exactly(shape):
    values = gaussian(np.random.default_rng(0), *shape)
    for given in (*(layout(values) for layout in LAYOUTS), values.real, values.astype(np.complex64)):
        turned = batch.lanes_first(given)
        assert_array_equal(turned, given.transpose(2, 0, 1).astype(complex), strict=True)
        assert turned.flags.c_contiguous
        assert not np.shares_memory(turned, given)
        assert_array_equal(batch.lanes_last(turned, 2), 2 * given)


def test_a_power_that_overflows_is_infinite_and_gives_no_warning():
    assert_array_equal(batch.column_power(np.array([[[1e200, 1e150, 1]]], complex), 1e20), [[np.inf, np.inf, 1e20]])


def test_only_the_lanes_over_their_budget_are_scaled():
    beams = np.array([0.5, 1, 1 + 1e-9, 3], complex).reshape(4, 1, 1)
    assert_allclose(batch.within_budget(beams).ravel(), [0.5, 1, 1, 1], rtol=1e-14)
    assert_allclose(batch.within_budget(beams[:3]).ravel(), [0.5, 1, 1], rtol=1e-14)
