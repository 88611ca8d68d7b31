"""`vhetnet inspect`: its listing, and that the line it prints reads the file."""

import tomllib

import numpy as np
import pytest
import scipy.io
import typer
from typer.testing import CliRunner

from vhetnet.bs_agent.readers import read_channel
from vhetnet.cli.inspect import inspect
from vhetnet.common.errors import InputError
from vhetnet.common.settings.stations import Station

H = np.arange(1, 16).reshape(5, 3) * (0.06 + 0.08j)


def run(*arguments):
    app = typer.Typer()
    app.command()(inspect)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def pasted(output):
    (line,) = (line for line in output.splitlines() if line.startswith("csi = "))
    return read_channel(Station(name="bs", **tomllib.loads(line)).csi, None).values


def test_lists_arrays_with_shapes_types_and_gains(tmp_path):
    scipy.io.savemat(tmp_path / "drive.mat", {"site": "roof", "run": {"H": H, "x": [[0, np.nan, 10]]}})
    output = run(tmp_path / "drive.mat")
    lines = [" ".join(line.split()) for line in output.splitlines()]
    assert "run.H 5 x 3 complex double -20.0 to 3.5 dB" in lines
    assert "run.x 1 x 3 double 20.0 to 20.0 dB, 1 zero, 1 NaN or infinite" in lines
    assert "site 1 x 4 text" in lines
    assert "Guessed" in output and 'convention = "hx"' in output
    assert np.array_equal(pasted(output), H[None, None])


@pytest.mark.parametrize(
    ("arrays", "options", "expected", "remark"),
    [
        ({"H": H.T}, ["--users", 3], H, "from --users 3"),
        ({"H": np.stack([H, 2 * H], -1)[None]}, ["--axes", "0,antenna,user,1"], 2 * H, "5 antennas x 3 users"),
        ({"H": H.T[:, None, :, None]}, [], H, "DeepMIMO"),
        ({"H": H.T[None, :, :, None]}, [], H, "--users N"),
        ({"H": H.T[None, :, None, None, :, None, None]}, [], H, "Sionna"),
        ({"H": np.stack([H.real, H.imag])}, [], H, '"part"'),
        ({"h_re": H.real, "h_im": H.imag}, ["--variable", "h_re"], H, "real and imaginary"),
        ({"H": H.real}, [], H.real, "only real numbers"),
        ({"H": H, "pilots": H[0]}, [], H, "Guessed 'H' among 2"),
        ({"H": H, "G": 2 * H}, ["--variable", "G"], 2 * H, "5 antennas x 3 users"),
        ({"H": H * [1, 0, 1]}, [], H * [1, 0, 1], "no link to this station: 1."),
        ({"amp": abs(H), "phase": np.angle(H, True)}, ["--phase-unit", "deg"], H, "amplitude and phase"),
    ],
)
def test_the_line_reads_the_channel_and_guesses_are_named(tmp_path, arrays, options, expected, remark):
    np.savez(tmp_path / "h.npz", **arrays)
    output = run(tmp_path / "h.npz", *options)
    assert remark in output
    np.testing.assert_allclose(pasted(output), expected[None, None])


def test_names_stay_text(tmp_path):
    path = tmp_path / f"[red]ü 📡 {'long ' * 30}.npz"
    np.savez(path, **{'[bold]"H"\x1b[2J': H})
    output = run(path)
    assert '[bold]"H"\\x1b[2J' in output and "\x1b" not in output
    assert np.array_equal(pasted(output), H[None, None])


def test_csv_tells_which_columns_it_reads(tmp_path):
    (tmp_path / "h.csv").write_text("id,rssi,re_2,im_2,re_1,im_1\nA,-60,1,2,3,4\n")
    output = run(tmp_path / "h.csv")
    assert "columns in order: 1, 2; not read as values: id, rssi" in output
    assert pasted(output).tolist() == [[[[3 + 4j, 1 + 2j]]]]


def test_bad_input(tmp_path):
    with pytest.raises(InputError, match="check the path"):
        run(tmp_path / "h.npz")
    np.savez(tmp_path / "h.npz", H=H)
    for options, message in [
        (["--users", 7], "the network has 7"),
        (["--variable", "G"], "no array named 'G'"),
        (["--phase-unit", "turns"], "rad or deg"),
    ]:
        with pytest.raises(InputError, match=message):
            run(tmp_path / "h.npz", *options)
