"""A channel in two halves is read whole, under any of the names that people give them."""

import numpy as np
import pytest
from channel_writers import H, gaussian, matrix, read, save_hdf5, save_json, save_numpy, save_v5

from vhetnet.common.basics.errors import InputError

CARTESIAN = [
    "Hr,Hi",
    "Hreal,Himag",
    "Hre,Him",
    "H_r,H_i",
    "H_real,H_imag",
    "HReal,HImag",
    "HR,HI",
    "H_I,H_Q",
    "realH,imagH",
    "real_H,imag_H",
    "ReH,ImH",
    "rH,iH",
    "re,im",
    "I,Q",
    "channelreal,channelimag",
    "csi_real_part,csi_imag_part",
    "Hreal1,Himag1",
    "H_Real,H_Imaginary",
    "hr_dl,hi_dl",
]


@pytest.mark.parametrize("names", CARTESIAN)
def test_real_and_imaginary_halves(path, names):
    real, imaginary = names.split(",")
    save_v5(path, {imaginary: H.imag, "fc": 2.4e9, "positions": H.real[:2], real: H.real})
    assert np.array_equal(matrix(path), H)
    with pytest.raises(InputError, match="wrong order"):
        read(path, variable=[imaginary, real])


@pytest.mark.parametrize("names", ["Hmag,Hphase", "absH,angleH", "amp,phi", "H_abs,H_arg", "CSIamp,CSIphase"])
def test_amplitudes_and_phases(path, names):
    amplitude, phase = names.split(",")
    save_v5(path, {amplitude: abs(H), phase: np.angle(H)})
    np.testing.assert_allclose(matrix(path), H)


def test_names_that_only_resemble_halves_do_not_hide_a_complex_array(path):
    save_v5(path, {"Pr": H.real, "Pi": H.imag, "H": 2 * H})
    assert np.array_equal(matrix(path), 2 * H)


def test_halves_in_groups_stay_with_their_group(path):
    save_hdf5(path, **{"up/re": H.real, "up/im": H.imag, "down/re": 2 * H.real, "down/im": 2 * H.imag})
    assert np.array_equal(matrix(path, variable="down"), 2 * H)
    with pytest.raises(InputError, match=r'several arrays.*variable = \["down/re", "down/im"\]'):
        read(path)


def test_a_last_axis_of_length_two(path):
    save_numpy(np.save, path, np.stack([H.real, H.imag], -1))
    assert np.array_equal(matrix(path), H)
    save_numpy(np.save, path, np.stack([abs(H), np.angle(H)], -1))
    with pytest.raises(InputError, match="like an amplitude"):
        read(path)


def test_two_antennas_before_a_last_axis_of_parts_are_not_taken_for_the_parts(path):
    two = gaussian(2, 3)
    save_numpy(np.save, path, np.stack([two.real, two.imag], -1))
    with pytest.raises(InputError, match='name their axis "part"'):
        read(path)
    assert np.array_equal(matrix(path, axes=["antenna", "user", "part"]), two)


@pytest.mark.parametrize(
    "document",
    [
        np.stack([H.real, H.imag], -1),
        [[{"re": z.real, "im": z.imag} for z in row] for row in H.tolist()],
        {"H": [[{"imag": z.imag, "real": z.real} for z in row] for row in H.tolist()], "fc": 2.4e9},
        {"H": [list(map(str, row)) for row in H.tolist()]},
        {"channel": {"re": H.real, "im": H.imag}},
    ],
)
def test_complex_values_in_json(path, document):
    save_json(path, document)
    assert np.array_equal(matrix(path), H)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"re": [[1, null]], "im": [[1, 2]]}', "NaN.*antenna 0, user 1"),
        ('{"re": [[1, 2]], "im": [[1, 2]], "re": [[3, 4]]}', "'re' twice"),
        ('{"H": [["1+2j"]]}\n{"H": [["1+2j"]]}', "JSON Lines"),
        ("{'H': [[1, 2]]}", "line 1, column 2.*double quotes"),
        ('{"H": [["1+2j", true]]}', "true, which is no number"),
    ],
)
def test_wrong_json(path, text, message):
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        read(path, None)
