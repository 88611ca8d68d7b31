"""Awkward channels, and running one function on both paths."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from support import gaussian

from vhetnet.common import kernel
from vhetnet.common.maths.steering import ScaledChannel, prepare

COMPILED = [path for path in kernel.paths() if path != kernel.NUMPY]
KINDS = "plain", "zero", "zero users", "zero antennas", "equal users", "low rank", "120 dB apart"

needs_kernel = pytest.mark.skipif(not COMPILED, reason="the C kernel is not built")
each_compiled_path = pytest.mark.parametrize("path", COMPILED)
seeded = settings(max_examples=50, derandomize=True, deadline=None, database=None, phases=[Phase.generate])


class Case(NamedTuple):
    rng: np.random.Generator
    channel: ScaledChannel


def awkward_matrix(rng, kind, rows, users):
    """One lane, with SNRs up to 30 dB; or from -40 to 80 dB for the last kind."""
    matrix = gaussian(rng, rows, users)
    if kind == "zero":
        matrix[:] = 0
    elif kind == "zero users":
        matrix[:, ::2] = 0
    elif kind == "zero antennas":
        matrix[1::2] = 0
    elif kind == "equal users":
        matrix[:, -1] = matrix[:, 0]
    elif kind == "low rank":
        rank = max(min(rows, users) // 2, 1)
        matrix = gaussian(rng, rows, rank) @ gaussian(rng, rank, users)
    gains_db = rng.permutation(np.linspace(-40, 80, users)) if kind == "120 dB apart" else rng.uniform(0, 30, users)
    return matrix * 10 ** (gains_db / 20)


@st.composite
def cases(draw, most_lanes=9):
    """Batches that mix the kinds, in sizes on both sides of every register's and tile's width."""
    rows, users = draw(st.sampled_from([1, 2, 3, 5, 8, 13, 16, 19])), draw(st.sampled_from([1, 2, 3, 4, 7, 9, 16, 21]))
    kinds = draw(st.lists(st.sampled_from(KINDS), min_size=1, max_size=most_lanes))
    rng = np.random.default_rng(draw(st.integers(0, 1 << 32)))
    matrix = np.stack([awkward_matrix(rng, kind, rows, users) for kind in kinds])
    error = 1e-3 * (np.abs(matrix) ** 2).mean(1) if draw(st.booleans()) else None
    return Case(rng, prepare(matrix, error))


def on_both(path, function):
    """What the function returns on a compiled path, and on NumPy."""
    with kernel.using(path):
        compiled = function()
    with kernel.using(kernel.NUMPY):
        return compiled, function()


def assert_columns_close(found, expected, tolerance):
    """Each column by its own length, so that a weak user counts as much as a strong one."""
    assert found.shape == expected.shape
    miss, length = (np.linalg.norm(values, axis=-2) for values in (found - expected, expected))
    assert (miss <= tolerance * length).all(), f"off by {np.max(miss / np.maximum(length, 1e-300)):.1e}"
