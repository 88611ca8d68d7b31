"""What a NetCDF file says about itself, in its classic and its HDF5 form, and Octave's HDF5."""

import h5py
import numpy as np
import pytest
from channel_writers import SMALL, H, classic_netcdf, gaussian, hdf5_netcdf, matrix, read, save_octave

from vhetnet.common.basics.errors import InputError, InputWarning

AXES, SIZES = ("antenna", "user"), {"antenna": 5, "user": 3}
COUNTS = np.arange(1, 16).reshape(5, 3)
DEFAULT_FILL = {"i2": -32767, "i4": -2147483647, "f4": 9.9692099683868690e36, "f8": 9.9692099683868690e36}


@pytest.fixture(params=[classic_netcdf, hdf5_netcdf])
def save(request, path):
    return lambda variables, sizes=SIZES: request.param(path, sizes, variables)


def halves(real, **attributes):
    return {"H_re": (AXES, real, attributes), "H_im": (AXES, COUNTS.astype(real.dtype), attributes)}


@pytest.mark.parametrize(
    ("kind", "stored", "attributes"),
    [
        *((kind, fill, {}) for kind, fill in DEFAULT_FILL.items()),
        ("i2", -9, {"_FillValue": np.int16(-9)}),
        ("i2", -8, {"missing_value": np.array([-9, -8], "i2")}),
        ("i2", -32767, {"missing_value": np.int16(-9)}),
        ("f4", -999.9, {"missing_value": np.float64(-999.9)}),
        ("i2", 0, {"valid_min": np.int16(1)}),
        ("i2", 16, {"valid_max": np.int16(15)}),
        ("i2", 16, {"valid_range": np.array([1, 15], "i2")}),
        ("i2", -1, {"_Unsigned": "true", "_FillValue": np.int16(-1)}),
        ("i2", -5, {"_Unsigned": "true", "valid_max": np.int16(-6)}),
    ],
)
def test_missing_values_are_found_before_unpacking(path, save, kind, stored, attributes):
    real = COUNTS.astype(kind)
    real[2, 1] = stored
    save(halves(real, scale_factor=np.float64(0.5), add_offset=np.float64(100), **attributes))
    with pytest.raises(InputError, match=r"missing value\) at antenna 2, user 1 .* 1 of 15"):
        read(path)
    assert np.array_equal(matrix(path, 2, select={"user": [0, 2]}), (COUNTS[:, [0, 2]] / 2 + 100) * (1 + 1j))


@pytest.mark.parametrize(
    ("kind", "stored", "attributes", "expected"),
    [
        ("i2", -32767, {"_FillValue": np.int16(0)}, -32767),
        ("i1", -127, {}, -127),  # bytes have no default fill value
        ("i2", -2, {"_Unsigned": "true"}, 65534),
        ("i1", -2, {"_Unsigned": "true"}, 254),
        ("i2", -2, {"_Unsigned": "false"}, -2),
        ("i1", -2, {"valid_range": np.array([0, 255], "i2")}, 254),
    ],
)
def test_values_that_are_not_missing(path, save, kind, stored, attributes, expected):
    real = COUNTS.astype(kind)
    real[2, 1] = stored
    save(halves(real, **attributes))
    assert matrix(path)[2, 1] == expected + 8j


def test_units(path, save):
    def polar(phase, unit, name="phase"):
        return {"amplitude": (AXES, 20 * np.log10(abs(H)), {"units": "dB"}), name: (AXES, phase, {"units": unit})}

    for variables in (polar(np.angle(H), "rad"), polar(np.angle(H, True), "degrees")):
        save(variables)
        np.testing.assert_allclose(matrix(path), H)
    save(polar(np.angle(H), "cycles"))
    with pytest.raises(InputError, match="the unit 'cycles'"):
        read(path)
    save(polar(np.angle(H), "rad", "phase_deg"))
    with pytest.raises(InputError, match="contradicts its unit"):
        read(path)
    save({"gain": (AXES, np.full((5, 3), 40.0), {"units": "dB"})})
    np.testing.assert_allclose(matrix(path, allow_real=True), 100)


@pytest.mark.parametrize("name", ["complex", "_pfnc_complex", "ri"])
def test_an_axis_that_is_labelled_as_complex(path, save, name):
    parts = np.stack([SMALL[:2].real, SMALL[:2].imag], -1)
    save({"H": ((*AXES, name), parts, {})}, {"antenna": 2, "user": 2, name: 2})
    assert np.array_equal(matrix(path, 2), SMALL[:2])


def test_coordinates_name_the_users(path, save):
    names = np.array([list("ab\0"), list("cde"), list("f\0\0")], "S1")
    save(halves(H.real) | {"user_name": (("user", "length"), names, {})}, SIZES | {"length": 3})
    assert read(path).user_names == ("ab", "cde", "f")
    save(halves(H.real) | {"user": (("user",), np.array([17, 4, 9], "i4"), {})})
    channel = read(path, 2, select={"user": ["9", "17"]})
    assert channel.user_names == ("9", "17") and np.array_equal(channel.values[0, 0].real, H.real[:, [2, 0]])


def test_users_that_are_counted_out_of_order_keep_their_columns(path, save):
    save(halves(H.real) | {"user": (("user",), np.array([3, 1, 2], "i4"), {})})
    channel = read(path)
    assert (channel.user_names, channel.user_indices) == (None, (2, 0, 1))
    assert np.array_equal(channel.values[0, 0].real, H.real)


def test_records_of_several_variables_are_interleaved(path):
    frames = np.arange(4 * 15, dtype="i2").reshape(4, 5, 3)  # 30 bytes to a record, which are padded to 32
    axes = ("snapshot", *AXES)
    classic_netcdf(path, {"snapshot": None} | SIZES, {"re": (axes, frames, {}), "im": (axes, -frames, {})})
    assert np.array_equal(read(path, select={"snapshot": "1::2"}).values[:, 0], frames[1::2] * (1 - 1j))


def test_octave_reverses_the_axes(path):
    save_octave(path, {"H": SMALL[:2]})
    assert np.array_equal(matrix(path, 2), SMALL[:2])
    assert np.array_equal(matrix(path, 2, variable="H/value"), SMALL[:2])
    assert np.array_equal(matrix(path, 2, variable="H/value", axes=["user", "antenna"]), SMALL[:2])


def complex_variable(path, values, written, dtype="c16", fill=None, **options):
    """As the NetCDF library leaves it: with no fill value of its own, what is not written is 0."""
    with h5py.File(path, "w") as file:
        file.attrs["_NCProperties"] = "version=2"
        stored = values.view(dtype)
        fill = None if fill is None else np.array([fill], complex).view(dtype)
        variable = file.create_dataset("H", values.shape, dtype, fillvalue=fill, **options)
        if fill is not None:
            variable.attrs["_FillValue"] = fill
        for index in written:
            variable[index] = stored[index]


@pytest.mark.parametrize("dtype", ["c16", [("real", "f8"), ("imag", "f8")]])
@pytest.mark.parametrize("fill", [None, -999 - 999j])
def test_unwritten_complex_entries_are_missing(path, dtype, fill):
    h, axes = gaussian(4, 5, 3), ("snapshot", "antenna", "user")
    complex_variable(path, h, [0, 1, 3], dtype, fill, chunks=h.shape)
    with pytest.raises(InputError, match=r"missing value\) at snapshot 2, antenna 0, user 0"):
        read(path, axes=axes)
    np.testing.assert_array_equal(read(path, axes=axes, select={"snapshot": [0, 1, 3]}).values[:, 0], h[[0, 1, 3]])
    complex_variable(path, h, [np.s_[:, :4]], dtype, fill)
    with pytest.raises(InputError, match=r'antenna 4, user 0.*select = \{ antenna = "0:4" \}'):
        read(path, axes=axes)


def test_true_complex_zeros_are_read_where_the_file_or_the_user_can_tell(path):
    h = gaussian(5, 3)
    h[1, 2] = 0
    complex_variable(path, h, [np.s_[:]])
    with pytest.raises(InputError, match="allow_zeros = true"):
        matrix(path)
    np.testing.assert_array_equal(matrix(path, allow_zeros=True), h)
    with h5py.File(path, "a") as file:
        file["H"].attrs["_FillValue"] = np.array([-999 - 999j])
    np.testing.assert_array_equal(matrix(path), h)
    complex_variable(path, h, [np.s_[:]], chunks=(1, 1))
    np.testing.assert_array_equal(matrix(path), h)

    counts = (1000 * h).round()
    complex_variable(path, counts, [np.s_[:]])
    np.testing.assert_array_equal(matrix(path), counts)
    complex_variable(path, counts, [np.s_[:4]])
    with pytest.raises(InputError, match="missing value"):
        matrix(path)


def test_a_complex_user_of_zeros_has_no_link_but_may_be_unwritten(path):
    h = gaussian(5, 3) * [1, 0, 1]
    complex_variable(path, h, [np.s_[:]])
    with pytest.warns(InputWarning, match="read as no link"):
        np.testing.assert_array_equal(matrix(path), h)
    h[0, 0] = 0
    complex_variable(path, h, [np.s_[:]], fill=np.nan)
    np.testing.assert_array_equal(matrix(path), h)
