"""`vhetnet inspect`: its listing, and that the line it prints reads the file."""

import shlex
import tomllib

import numpy as np
import pytest
import scipy.io
import typer
from channel_writers import gaussian, save_hdf5, save_v5, save_v73
from typer.testing import CliRunner

from vhetnet.bs_agent.readers import read_channel
from vhetnet.cli.channel_options import NetworkFlags, with_channel_flags
from vhetnet.cli.inspect import inspect
from vhetnet.common.basics.errors import InputError
from vhetnet.common.scenario import load_scenario
from vhetnet.common.settings.csi import Csi

H = np.arange(1, 16).reshape(5, 3) * (0.06 + 0.08j)


def run(*arguments):
    app = typer.Typer()
    app.command()(inspect)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def keys_of(output):
    (line,) = (line for line in output.splitlines() if line.startswith("csi = "))
    csi = tomllib.loads(line)["csi"]
    return {"file": csi} if isinstance(csi, str) else csi


def network_of(output):
    """The scenario that the last line gives `vhetnet run`."""
    found, app = [], typer.Typer()

    @app.command()
    @with_channel_flags
    def command(*, channel: NetworkFlags):
        found.append(load_scenario(None, channel.overrides(None, {})))

    words = shlex.split(output.splitlines()[-1])
    assert words[:2] == ["vhetnet", "run"]
    CliRunner().invoke(app, words[2:], catch_exceptions=False)
    return found[0]


def stations_of(output):
    """Each station's snapshots × subcarriers × antennas × users. The line and the command must agree."""
    network = network_of(output)
    assert network.csi == Csi(**keys_of(output))
    return np.array([read_channel(station.csi, network.users).values for station in network.stations])


def pasted(output):
    (only,) = stations_of(output)
    return only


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
        ({"Hr": H.real, "Hi": H.imag}, [], H, "real and imaginary"),
        ({"H": np.stack([H.real, H.imag], -1)}, [], H, 'entry 3 of axes, "part"'),
        ({"H": H.T, "nUsers": 3}, [], H, "since 'nUsers' is 3"),
        ({"H": H[:3]}, [], H[:3], "square matrix"),
        ({"H": H * [1, np.nan, 1]}, [], H[:, ::2], "antenna 0, user 1"),
        ({"H": H, "ue_names": ["a b", "7", "c"]}, ["--select", 'user="7",a b'], H[:, [1, 0]], "users are '7', 'a b'"),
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


def test_a_short_axis_is_taken_for_stations_and_one_with_an_empty_slice_for_subcarriers(tmp_path):
    np.save(tmp_path / "h.npy", np.stack([H, 2 * H], -1)[None])
    output = run(tmp_path / "h.npy")
    assert "Guessed that entry 4 of axes, of length 2, holds the stations" in output
    assert "convention" not in keys_of(output)
    assert np.array_equal(stations_of(output)[:, 0, 0], [H, 2 * H])
    np.save(tmp_path / "h.npy", H[..., None] * [1, 0, 2])
    output = run(tmp_path / "h.npy")
    assert "are empty, and get no beams: 1." in output
    assert np.array_equal(pasted(output)[0], [H, 0 * H, 2 * H])


def quadriga_lib(path, stored):
    """A group per link, numbered as they are written, in which each user has another number of paths."""
    stations, users, snapshots, _ = stored.shape
    datasets = {"ChannelDims": [stations, users, 1, 1], "Order": np.zeros((users, stations), "u4")}
    for number, (station, user) in enumerate(np.ndindex(stations, users), 1):
        datasets["Order"][user, station] = number
        for snapshot in range(snapshots):
            paths = np.array([stored[station, user, snapshot, :, None] / (user + 1)] * (user + 1))
            datasets |= {
                f"channel_{number}/Snap_{snapshot}/coeff_{n}": p for n, p in zip(PARTS, parts(paths), strict=True)
            }
    save_hdf5(path, **datasets | {"Order": datasets["Order"].ravel()})


def parts(values):
    return values.real, values.imag


def as_numpy(path, stored, **more):
    with open(path, "wb") as file:
        np.savez(file, h=stored, **more)


def cells_of_users(save, **fields):
    return lambda path, h: save(path, {"d": [{"user": [{"channel": own, **fields} for own in each]} for each in h]})


PARTS = "re", "im"
LENGTHS = {"s": 2, "t": 4, "f": 24, "a": 5, "u": 3, "p": 6, ".": 1, "y": 14}
"""Station, time, frequency, antenna, user and path; of the others, the first entry is read."""


@pytest.mark.parametrize(
    ("tool", "layout", "save"),
    [
        ("Sionna", "tu.sayf", as_numpy),
        ("Sionna", "tu.sap.", lambda path, h: as_numpy(path, h, tau=np.ones((4, 3, 2, 6)))),
        ("Sionna RT", "u.satf", as_numpy),
        ("Sionna RT", "u.satf", lambda path, h: as_numpy(path, parts(h))),
        ("DeepMIMO", "u.af", lambda path, h: as_numpy(path, h.astype(np.complex64))),
        ("DeepMIMO", "su.af", lambda path, h: as_numpy(path, h, rx_pos=np.ones((3, 3)), los=np.ones(3))),
        ("DeepMIMO", "su.af", cells_of_users(save_v73, distance=np.ones((1, 1)))),
        ("DeepMIMO", "suaf", cells_of_users(save_v5)),
        ("QuaDRiGa", "uaft", lambda path, h: save_v5(path, {"H": h})),
        ("QuaDRiGa", "u.apt", lambda path, h: save_v5(path, {"c": tuple({"coeff": c, "delay": abs(c)} for c in h)})),
        ("QuaDRiGa", "suta", quadriga_lib),
        ("MATLAB's 5G Toolbox", "fyua", lambda path, h: save_v5(path, {"H": h})),
    ],
)
def test_a_simulators_layout_gets_its_axes_and_its_convention(tmp_path, tool, layout, save):
    stored = gaussian(*map(LENGTHS.get, layout))
    save(tmp_path / "h.dat", stored)
    output = run(tmp_path / "h.dat")
    assert f"that of {tool}: " in output and "conjugated on the air" in output
    assert keys_of(output)["convention"] == "hx"
    picked = stored[tuple(0 if letter in ".y" else slice(None) for letter in layout)]
    kept = "".join(letter for letter in "stfau" if letter in layout)
    expected = np.einsum(f"{layout.replace('.', '').replace('y', '')}->{kept}", picked)
    shape = [LENGTHS[letter] if letter in layout else 1 for letter in "stfau"]
    np.testing.assert_allclose(stations_of(output), expected.reshape(shape), rtol=1e-6)


def test_many_cells_share_a_row_and_none_is_proposed_alone(tmp_path):
    stored = gaussian(1100, 4, 1)
    save_v5(tmp_path / "h.mat", {"H": list(stored)})
    output = run(tmp_path / "h.mat")
    assert "H{1}" not in output and "at most 1024 users" in output
    assert np.array_equal(pasted(output)[0, 0], stored[::69, :, 0].T)


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"H_real": H.real}, [], "only the real half"),
        ({"H_real": H.real, "H_imag": H.imag[:2]}, ["--variable", "H_imag"], "only the imaginary half"),
        ({"x": H.real, "y": H.imag}, [], "may be half of a channel.*--variable x,y"),
    ],
)
def test_a_half_is_never_proposed(tmp_path, arrays, options, message):
    np.savez(tmp_path / "h.npz", **arrays)
    with pytest.raises(InputError, match=message):
        run(tmp_path / "h.npz", *options)
    assert keys_of(run(tmp_path / "h.npz", *options, "--allow-real"))["allow_real"]


@pytest.mark.parametrize("gain", [1e-10, 1e-6, 1, 1e3])
def test_the_command_has_a_plausible_noise(tmp_path, gain):
    (H * gain).astype(np.complex64).tofile(tmp_path / "h.cf32")
    network = network_of(run(tmp_path / "h.cf32", "--shape", "5,3"))
    gain_db = 10 * np.log10(np.median((abs(H * gain) ** 2).sum(0)))
    assert 0 <= network.stations[0].power_dbm + gain_db - network.noise_dbm <= 50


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
