"""What a call does with its caller's values and arrays."""

import gc
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import gaussian

import vhetnet


def network(seed, *antennas, users=3, subcarriers=()):
    rng = np.random.default_rng(seed)
    return [gaussian(rng, count, users, *subcarriers) for count in antennas]


def test_true_is_no_power():
    with pytest.raises(vhetnet.InputError, match="true or false"):
        vhetnet.solve(network(0, 2), True, 0, "mrt")


def test_a_setting_that_is_no_value_is_named():
    with pytest.raises(vhetnet.InputError, match="seed"):
        vhetnet.solve(network(0, 2), 1, 0, "mrt", settings={"seed": lambda: 0})


def test_a_file_that_a_setting_names_is_read_again(tmp_path):
    path = tmp_path / "users.csv"
    placed = {"model.placement.file": path, "model.centre_deg": [48, 11]}
    for names in ("a", "b", "c"), ("dd", "ee", "ff"):
        path.write_text("name,latitude,longitude\n" + "".join(f"{name},48.00{n},11\n" for n, name in enumerate(names)))
        found = vhetnet.solve(network(0, 4), 10, 0, "mrt", settings=placed)
        assert found.user_names == list(names)


def test_the_arrays_of_a_call_are_freed_without_the_garbage_collector():
    gc.disable()
    try:
        beams = weakref.ref(vhetnet.solve(network(0, 2), 10, 0, "centralized").beamformers[0])
        assert beams() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("subcarriers", [(), (1,), (5,)], ids=str)
@pytest.mark.parametrize("method", ["mrt", "centralized-rzf", "price"])
def test_the_callers_arrays_are_only_read_however_they_lie_in_memory(method, subcarriers):
    channels = network(0, 4, 2, subcarriers=subcarriers)
    expected = vhetnet.solve([own.tolist() for own in channels], 10, 0, method, csi_error_db=-20)
    for layout in np.array, np.asfortranarray, lambda own: own.astype(">c16"):
        given = [layout(own) for own in channels]
        for own in given:
            own.flags.writeable = False
        found = vhetnet.solve(given, 10, 0, method, csi_error_db=-20)
        assert_allclose(found.se, expected.se, rtol=1e-10)
        for beams, other, own in zip(found.beamformers, expected.beamformers, given, strict=True):
            assert_allclose(beams, other, atol=1e-12)
            assert beams.flags.writeable
            assert not np.shares_memory(beams, own)
