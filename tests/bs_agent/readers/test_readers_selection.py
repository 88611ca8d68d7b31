"""`select`: what it picks in every format, that only this is read, and how gaps are reported."""

import tracemalloc

import h5py
import numpy as np
import pytest
from channel_writers import (
    H,
    gaussian,
    matrix,
    read,
    save_hdf5,
    save_json,
    save_netcdf3,
    save_numpy,
    save_octave,
    save_v5,
    save_v73,
)

from vhetnet.common.basics.errors import InputError
from vhetnet.common.scenario_parts.documents import parse_value

AXES = ["user", "snapshot", "antenna", "subcarrier"]
CAMPAIGN = gaussian(40, 7, 6, 12).astype(np.complex64).astype(complex)  # long enough to be read in pieces
SAVERS = {
    "npy": lambda path, h: save_numpy(np.save, path, h),
    "npy-fortran": lambda path, h: save_numpy(np.save, path, np.asfortranarray(h)),
    "npz": lambda path, h: save_numpy(np.savez, path, H=h),
    "npz-compressed": lambda path, h: save_numpy(np.savez_compressed, path, H=h),
    "mat5": lambda path, h: save_v5(path, {"H": h}),
    "mat5-compressed": lambda path, h: save_v5(path, {"H": h}, do_compression=True),
    "mat5-cells": lambda path, h: save_v5(path, {"H": list(h)}),
    "mat73": lambda path, h: save_v73(path, {"H": h}),
    "octave": lambda path, h: save_octave(path, {"H": h}),
    "hdf5": lambda path, h: save_hdf5(path, H=h),
    "netcdf3": lambda path, h: save_netcdf3(path, h, tuple("abcd")),
    "json": lambda path, h: save_json(path, {"re": h.real, "im": h.imag}),
    "raw": lambda path, h: h.astype(np.complex64).tofile(path),
}


def random_choice(rng, length):
    """A choice as a scenario spells it, and its indices."""
    if rng.random() < 0.5:
        indices = rng.permutation(length)[: rng.integers(1, 5)]
        return np.where(rng.random(len(indices)) < 0.3, indices - length, indices).tolist(), indices
    start, step = int(rng.integers(length)), int(rng.choice([1, 2, 5, -1, -3]))
    return f"{start}::{step}", np.arange(length)[start::step]


@pytest.mark.parametrize("kind", SAVERS)
def test_any_selection_equals_numpys_indexing(path, kind):
    SAVERS[kind](path, CAMPAIGN)
    rng, shape = np.random.default_rng(2), {"shape": [-1, 7, 6, 12]} if kind == "raw" else {}
    for _ in range(3 if kind == "json" else 12):
        choices, indices = zip(*(random_choice(rng, length) for length in CAMPAIGN.shape), strict=True)
        channel = read(path, None, axes=AXES, select=dict(zip(AXES, choices, strict=True)), **shape)
        assert np.array_equal(channel.values, CAMPAIGN[np.ix_(*indices)].transpose(1, 3, 2, 0))


@pytest.mark.parametrize("kind", ["npy", "npy-fortran", "npz", "mat5", "netcdf3", "raw"])
def test_what_is_not_selected_is_not_held_in_memory(path, kind):
    large = np.resize(CAMPAIGN, (2000, 7, 6, 12))  # 16 MB
    SAVERS[kind](path, large)
    shape = {"shape": large.shape} if kind == "raw" else {}
    tracemalloc.start()
    try:
        channel = read(path, 8, axes=AXES, select={"user": "40:360:40"}, **shape)
        assert tracemalloc.get_traced_memory()[1] < large.nbytes / 8
    finally:
        tracemalloc.stop()
    assert np.array_equal(channel.values, large[40:360:40].transpose(1, 3, 2, 0))


def test_the_limits_apply_to_the_selection(path):
    with h5py.File(path, "w") as file:  # 80 GB, of which one chunk is written
        file.create_dataset("H", (5, 10**9), complex, chunks=(5, 3))[:, 3:6] = H
    assert np.array_equal(matrix(path, select={"user": "3:6"}), H)
    with pytest.raises(InputError, match=r"1000000000 users.*`select`"):
        read(path, None)
    with pytest.raises(InputError, match="never written"):
        read(path, select={"user": "4:7"})


@pytest.mark.parametrize(
    ("gap", "place", "offer"),
    [
        (np.s_[39], "snapshot 0, subcarrier 0, antenna 0, user 39", '{ user = "0:39" }'),
        (np.s_[:, :, 2], "antenna 2, user 0", "{ antenna = [0, 1, 3, 4, 5] }"),
        (np.s_[:, 0], "snapshot 0", '{ snapshot = "1:7" }'),
        (np.s_[..., 1::2], "subcarrier 1", '{ subcarrier = "0:11:2" }'),
    ],
)
def test_a_gap_is_named_with_a_selection_that_avoids_it(path, gap, place, offer):
    with_gap = CAMPAIGN.copy()
    with_gap[gap] = np.nan
    save_numpy(np.save, path, with_gap)
    with pytest.raises(InputError, match=f"NaN.*{place}") as raised:
        read(path, None, axes=AXES)
    assert f"`select = {offer}`" in str(raised.value)
    assert read(path, None, axes=AXES, select=parse_value(offer)).values.size == np.isfinite(with_gap).sum()


def test_a_gap_is_named_by_its_place_in_the_file(path):
    save_numpy(np.save, path, np.where(H[4, 2] == H, np.nan, H))
    with pytest.raises(InputError, match="antenna 4, user 2"):
        read(path, 2, select={"user": [2, 0], "antenna": "3:"})


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ({"user": [3]}, "3 users, but `select` picks index 3; choose from 0 to 2"),
        ({"user": "5:9"}, "leaves none"),
        ({"user": ["dave"]}, "no user 'dave'; `select` from 'ann', 'bob', 'cy'"),
        ({"user": ["bob", 1]}, "one user twice"),
        ({"antenna": ["A1"]}, "no labels for its antennas"),
        ({"snapshot": "0:2"}, "no axis holds them"),
    ],
)
def test_a_wrong_selection(path, select, message):
    save_numpy(np.savez, path, H=H, user_names=["ann", "bob", "cy"])
    with pytest.raises(InputError, match=message):
        read(path, None, select=select)
