"""Files with all stations, and with a cell or struct for each user or station."""

import numpy as np
import pytest
from channel_writers import (
    H,
    gaussian,
    matrix,
    read,
    save_hdf5,
    save_json,
    save_numpy,
    save_octave,
    save_rows,
    save_v5,
    save_v73,
)

from vhetnet.bs_agent.readers import read_channel
from vhetnet.common.basics.errors import InputError
from vhetnet.common.scenario import build_scenario
from vhetnet.launch.discovery import discover

MATLAB = pytest.mark.parametrize("save", [save_v5, save_v73, save_octave])
WIDE = gaussian(8, 3)


def slices(path, stations=(), **csi):
    """What each station of a scenario reads."""
    document = {"csi": {"file": str(path), **csi}, "stations": [{"name": name} for name in stations]}
    scenario = build_scenario(document, discover(document, {}))
    return {each.name: read_channel(each.csi, scenario.users).values[0, 0] for each in scenario.stations}


def assert_slices(found, expected):
    assert list(found) == list(expected)
    for name, values in expected.items():
        assert np.array_equal(found[name], values), name


def test_a_station_axis(path):
    save_numpy(np.save, path, np.stack([H, 2 * H, 3 * H], 1))
    axes = ["antenna", "station", "user"]
    assert_slices(slices(path, axes=axes), {"station-0": H, "station-1": 2 * H, "station-2": 3 * H})
    assert_slices(slices(path, axes=axes, select={"station": [2, 0]}), {"station-2": 3 * H, "station-0": H})
    assert_slices(slices(path, ["c", "b", "a"], axes=axes), {"c": H, "b": 2 * H, "a": 3 * H})
    assert_slices(slices(path, ["station-2"], axes=axes), {"station-2": 3 * H})
    with pytest.raises(InputError, match=r"holds 3 stations.*read by 'a', 'b'.*select"):
        slices(path, ["a", "b"], axes=axes)


def test_a_station_does_not_read_the_gaps_of_another(path):
    save_numpy(np.save, path, [H, np.nan * H])
    assert np.array_equal(matrix(path, axes=["station", "antenna", "user"], select={"station": 0}), H)
    with pytest.raises(InputError, match="station 1, antenna 0, user 0"):
        slices(path, axes=["station", "antenna", "user"])


def test_stations_are_matched_by_name(path):
    save_numpy(np.savez, path, H=[H, 2 * H], station_names=["roof", "mast"])
    axes = ["station", "antenna", "user"]
    assert_slices(slices(path, ["Mast", "roof"], axes=axes), {"Mast": 2 * H, "roof": H})
    with pytest.raises(InputError, match="use these names"):
        slices(path, ["mast", "tower"], axes=axes)


def test_a_station_column(path):
    channels = {"roof": H, "mast": WIDE}
    links = [(name, a, u, z) for name, h in channels.items() for (a, u), z in np.ndenumerate(h)]
    save_rows(path, "station,antenna,user,re,im", [(name, a, u, z.real, z.imag) for name, a, u, z in links])
    assert_slices(slices(path), channels)
    save_rows(path, "user,bs,antenna,h", [(u, name, f"{name}{a}", z) for name, a, u, z in links])
    assert_slices(slices(path), channels)
    save_rows(path, "station,ann,bob,cy", [(n, *row) for n, h in enumerate(channels.values()) for row in h])
    assert_slices(slices(path), {"station-0": H, "station-1": WIDE})


def test_a_station_has_no_link_to_a_user_that_its_rows_omit(path):
    rows = [(n, a, u, z) for n in (0, 1) for (a, u), z in np.ndenumerate(H) if (n, u) != (0, 2)]
    save_rows(path, "station,antenna,user,h", rows)
    assert_slices(slices(path), {"station-0": H * [1, 1, 0], "station-1": H})
    save_rows(path, "station,antenna,user,h", rows[:-1])
    with pytest.raises(InputError, match=r"station 1, antenna 4, user 2.*no row gives it"):
        slices(path)


def test_access_points_in_the_rows_of_a_matrix_are_antennas(path):
    save_rows(path, "AP,ann,bob,cy", [(f"ap{n}", *row) for n, row in enumerate(H)])
    assert np.array_equal(matrix(path), H)


@MATLAB
def test_a_cell_per_user_as_deepmimo_saves_it(path, save):
    stored = gaussian(3, 1, 4, 2)
    save(path, {"dataset": [{"user": [{"channel": own, "loc": np.ones((1, 3))} for own in stored]}]})
    with pytest.raises(InputError, match=r'DeepMIMO.*convention = "hx"'):
        read(path)
    assert np.array_equal(read(path, convention="hx").values[0], stored[:, 0].transpose(2, 1, 0))


@MATLAB
def test_a_struct_per_user_with_its_name(path, save):
    save(path, {"users": tuple({"name": name, "h": H[:, [n]]} for n, name in enumerate(["Zoë", "bob", "cy"]))})
    assert read(path).user_names == ("Zoë", "bob", "cy")
    assert np.array_equal(matrix(path, 2, select={"user": ["cy", "Zoë"]}), H[:, [2, 0]])


@MATLAB
def test_a_cell_per_station_with_its_own_size(path, save):
    save(path, {"H": [H, WIDE]})
    assert_slices(slices(path, variable="H", axes=["station", "antenna", "user"]), {"station-0": H, "station-1": WIDE})
    with pytest.raises(InputError, match=r"'H\{1\}' is 5 x 3, but 'H\{2\}' is 8 x 3"):
        read(path, axes=["snapshot", "antenna", "user"])
    with pytest.raises(InputError, match="set `axes`"):
        read(path)


def test_a_cell_array_of_users_and_stations(path):
    cells = np.empty((3, 2), object)
    for user, station in np.ndindex(3, 2):
        cells[user, station] = (station + 1) * H[:, [user]]
    cells[2, 1] = np.empty((0, 0))
    save_v5(path, {"G": cells})
    axes = ["user", "station", "antenna"]
    found = slices(path, axes=axes, select={"user": "0:2"})
    assert_slices(found, {"station-0": H[:, :2], "station-1": 2 * H[:, :2]})
    with pytest.raises(InputError, match=r"station 1, antenna 0, user 2.*absent or empty"):
        slices(path, axes=axes)


def test_numbered_variables_groups_and_json_lists(path):
    axes = ["station", "antenna", "user"]
    save_numpy(np.savez, path, H10=WIDE, H2=H)
    assert_slices(slices(path, variable="H*", axes=axes), {"station-2": H, "station-10": WIDE})
    save_hdf5(path, **{"stations/mast/H": WIDE, "stations/roof/H": H})
    assert_slices(slices(path, axes=axes), {"mast": WIDE, "roof": H})
    listed = [{"name": name, "re": h.real, "im": h.imag} for name, h in (("roof", H), ("mast", WIDE))]
    save_json(path, {"stations": listed})
    assert_slices(slices(path, axes=axes), {"roof": H, "mast": WIDE})
