"""Channel files as NumPy, SciPy, h5py, MATLAB, Octave and NetCDF write them, and short ways to read one."""

import json

import h5py
import numpy as np
import scipy.io

from vhetnet.bs_agent.readers import read_channel
from vhetnet.common.settings.csi import Csi


def gaussian(*shape):
    rng = np.random.default_rng(shape)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


H = gaussian(5, 3)
SMALL = np.array([[1 + 2j, 3 - 1j], [-2 + 1j, 1 + 1j], [2 - 2j, -1 + 3j]]) * 1e-6
"""3 antennas × 2 users, with a path loss."""


def read(path, users=3, **settings):
    return read_channel(Csi(file=str(path), **settings), users)


def matrix(path, users=3, **settings):
    channel = read(path, users, **settings)
    assert channel.values.dtype == np.complex128
    assert channel.values.shape[:2] == (1, 1) and not channel.has_snapshots and not channel.has_subcarriers
    return channel.values[0, 0]


def put_v73(group, name, value):
    """Store a value as MATLAB does: a dict as a struct, a list as a cell array, a tuple as a struct array."""

    def references(values):
        refs = group.file.require_group("#refs#")
        return np.array([[put_v73(refs, f"r{len(refs)}", item).ref] for item in values], h5py.ref_dtype)

    if isinstance(value, dict | tuple):
        item, kind = group.create_group(name), "struct"
        for key in value if isinstance(value, dict) else value[0]:
            if isinstance(value, dict):
                put_v73(item, key, value[key])
            else:
                item[key] = references([element[key] for element in value])
    elif isinstance(value, list):
        item, kind = group.create_dataset(name, data=references(value)), "cell"
    elif isinstance(value, str):
        item, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")), "char"
    else:
        data = np.ascontiguousarray(value.T)
        data = data.view([("real", "f8"), ("imag", "f8")]) if data.dtype.kind == "c" else data
        item, kind = group.create_dataset(name, data=data, compression="gzip", fletcher32=True), "double"
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


def save_v73(path, variables, release=b"7.3"):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put_v73(file, name, value)
    with open(path, "r+b") as file:
        file.write((b"MATLAB " + release + b" MAT-file, HDF5 schema 1.00").ljust(124) + b"\x00\x02IM")


def save_v5(path, variables, **options):
    def converted(value):
        if isinstance(value, list):
            cells = np.empty(len(value), object)
            for n, item in enumerate(value):
                cells[n] = converted(item)
            return cells
        if isinstance(value, tuple):
            return np.array([tuple(item.values()) for item in value], [(key, object) for key in value[0]])
        return {key: converted(item) for key, item in value.items()} if isinstance(value, dict) else value

    scipy.io.savemat(path, converted(variables), appendmat=False, **options)


def put_octave(parent, name, value):
    """Store a value as Octave 7's `save -hdf5` does; containers are as for `put_v73`."""
    group = parent.create_group(name)
    group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    if isinstance(value, dict | tuple):
        kind, fields = "scalar struct" if isinstance(value, dict) else "struct", group.create_group("value")
        for key in value if isinstance(value, dict) else value[0]:
            put_octave(fields, key, value[key] if isinstance(value, dict) else [element[key] for element in value])
    elif isinstance(value, list):
        kind, group["value/dims"] = "cell", [len(value), 1]
        for n, item in enumerate(value):
            put_octave(group["value"], f"_{n:0{len(str(len(value)))}}", item)
    elif isinstance(value, str):
        kind, group["value"] = "sq_string", np.frombuffer(value.encode(), "i1")[:, None]
    elif value.dtype.kind == "c":
        kind, group["value"] = "complex matrix", np.ascontiguousarray(value.T).view([("real", "f8"), ("imag", "f8")])
    else:
        kind, group["value"] = "matrix", value.T
    group["type"] = np.bytes_(kind)


def save_octave(path, variables):
    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            put_octave(file, name, value)


def save_json(path, document):
    path.write_text(json.dumps(document, default=np.ndarray.tolist))


def save_numpy(save, path, *arrays, **named):
    with open(path, "wb") as file:
        save(file, *arrays, **named)


def save_hdf5(path, **variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


def classic_netcdf(path, dimensions, variables):
    """`variables` has (dimensions, stored values, attributes) under each name. A length of None is unlimited."""
    with scipy.io.netcdf_file(path, "w") as file:
        for name, length in dimensions.items():
            file.createDimension(name, length)
        for name, (axes, values, attributes) in variables.items():
            variable = file.createVariable(name, "c" if values.dtype.kind == "S" else values.dtype, axes)
            variable[:] = values
            for key, value in attributes.items():
                setattr(variable, key, value)


def hdf5_netcdf(path, dimensions, variables):
    """As `classic_netcdf`, in the layout of NetCDF-4."""
    with h5py.File(path, "w") as file:
        file.attrs["_NCProperties"] = np.bytes_("version=2")
        for name, (_, values, attributes) in variables.items():
            file.create_dataset(name, data=values).attrs.update(attributes)
        for name, length in dimensions.items():
            if name in variables:
                file[name].make_scale(name)
            else:
                scale = file.create_dataset(name, (length or 0,), "f4")
                scale.make_scale("This is a netCDF dimension but not a netCDF variable.")
        for name in variables.keys() - dimensions.keys():
            for n, axis in enumerate(variables[name][0]):
                file[name].dims[n].attach_scale(file[axis])


def as_halves(values, dimensions, attributes):
    halves = {"h_re": (dimensions, values.real, attributes), "h_im": (dimensions, values.imag, attributes)}
    return dict(zip(dimensions, values.shape, strict=True)), halves


def save_netcdf3(path, values, dimensions=("antenna", "user"), **attributes):
    classic_netcdf(path, *as_halves(values, dimensions, attributes))


def save_netcdf4(path, values, dimensions=("antenna", "user"), **attributes):
    hdf5_netcdf(path, *as_halves(values, dimensions, attributes))


def save_rows(path, header, rows):
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in [header.split(","), *rows]), encoding="utf-8")


WRITERS = {
    "npy": lambda path: save_numpy(np.save, path, H),
    "npy-fortran-big-endian": lambda path: save_numpy(np.save, path, np.asfortranarray(H.astype(">c16"))),
    "npz": lambda path: save_numpy(np.savez, path, H=H, positions=H.real, noise=1j),
    "npz-compressed": lambda path: save_numpy(np.savez_compressed, path, H=H),
    "npz-polar": lambda path: save_numpy(np.savez, path, mag_dB=20 * np.log10(abs(H)), phase_deg=np.angle(H, True)),
    "mat5": lambda path: save_v5(path, {"name": "drive", "run": {"fc": 2.4e9, "H": H}}),
    "mat5-compressed": lambda path: save_v5(path, {"H": H}, do_compression=True),
    "mat4": lambda path: save_v5(path, {"H": H}, format="4"),
    "octave": lambda path: save_octave(path, {"name": "drive", "run": {"H": H}}),
    "json": lambda path: save_json(path, {"site": "roof", "real": H.real, "imag": H.imag}),
    "mat73": lambda path: save_v73(path, {"name": "drive", "H": H}),
    "mat73-early": lambda path: save_v73(path, {"H": H}, b"7.0"),
    "hdf5": lambda path: save_hdf5(path, **{"drop/1/H": H}),
    "hdf5-halves": lambda path: save_hdf5(path, coeff_re=H.real.astype(">f8"), coeff_im=H.imag.astype(">f8")),
    "netcdf3": lambda path: save_netcdf3(path, H),
    "netcdf4": lambda path: save_netcdf4(path, H),
}
