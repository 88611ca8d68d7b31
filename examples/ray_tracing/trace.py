"""Turns a Sionna RT scene, with macro stations on its roofs and a HAPS above it, into a channel file for vhetnet.

    pip install "vhetnet[tracing]"
    python examples/ray_tracing/trace.py --out munich.h5

It ends with the `vhetnet run --csi` command that reads the file. docs/channels.md has the details.
"""

import argparse
import os
import shlex
import sys
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

# Without a GPU, Sionna RT compiles with LLVM, and aborts on the older versions that it may find first.
for library in sorted(Path("/usr/lib").glob("*/libLLVM.so.[12][0-9].*"), reverse=True):
    if int(library.name.split(".")[2]) >= 19:
        os.environ.setdefault("DRJIT_LIBLLVM_PATH", str(library))

try:
    import mitsuba as mi
    import sionna.rt as rt
except ImportError as error:
    sys.exit(
        f"error: Sionna RT does not load ({error}). Install it with pip install 'vhetnet[tracing]'. Without a GPU it "
        "needs LLVM 19 or later, named by DRJIT_LIBLLVM_PATH"
    )

USER_HEIGHT_M, MAST_M, HAPS_HEIGHT_M = 1.5, 4.0, 20_000.0
MACRO_DBM, HAPS_DBM, NOISE_FIGURE_DB = 43, 52, 7
RAYS_PER_MACRO, RAYS_PER_USER = 400_000, 10_000
PATHS_PER_SOURCE = 20_000
"""Sionna's default of a million takes over 10 GB."""
CANDIDATE_SPOTS = 20_000


class Drop(NamedTuple):
    """Positions in the scene's metres, each (count, 3)."""

    macros: np.ndarray
    haps: np.ndarray
    users: np.ndarray


def surface_heights(scene: Any, spots: np.ndarray) -> np.ndarray:
    """The height of the roof or the ground at each (x, y); NaN where the scene has neither."""
    top = float(scene.mi_scene.bbox().max.z) + 1
    origins = mi.Point3f(np.column_stack([spots, np.full(len(spots), top)]).T.astype(np.float32))
    distances = scene.mi_scene.ray_intersect(mi.Ray3f(origins, mi.Vector3f(0, 0, -1))).t.numpy()
    return np.where(np.isfinite(distances), top - distances, np.nan)


def drop_network(scene: Any, macros: int, users: int, side_m: float, seed: int) -> Drop:
    """Macro stations go on the highest roofs near a ring around the middle, and users in the open, at street level."""
    middle = np.array(scene.mi_scene.bbox().center()).ravel()[:2]
    offsets = np.random.default_rng(0).uniform(-side_m / 2, side_m / 2, (CANDIDATE_SPOTS, 2))
    spots = np.column_stack([middle + offsets, surface_heights(scene, middle + offsets)])
    spots = spots[np.isfinite(spots[:, 2])]
    outdoors = spots[spots[:, 2] < spots[:, 2].min(initial=np.inf) + 1]  # this takes the ground to be level
    if len(outdoors) < users:
        sys.exit("error: the scene has too little open ground around its middle; raise --side-m")
    roofs = []
    for angle in (np.arange(macros) + 0.5) * 2 * np.pi / macros:
        aim = middle + side_m / 3 * np.array([np.cos(angle), np.sin(angle)])
        near = spots[np.argsort(np.linalg.norm(spots[:, :2] - aim, axis=1))[: len(spots) // 50 + 1]]
        roofs.append(near[near[:, 2].argmax()])
    chosen = np.random.default_rng(seed).permutation(outdoors)[:users]
    up = np.array([0, 0, 1])
    return Drop(np.array(roofs) + MAST_M * up, np.array([[*middle, HAPS_HEIGHT_M]]), chosen + USER_HEIGHT_M * up)


def planar_array(rows: int, columns: int, polarization: str = "V") -> Any:
    return rt.PlanarArray(num_rows=rows, num_cols=columns, pattern="iso", polarization=polarization)


def trace(
    scene: Any, sources: list[Any], targets: list[Any], rays: int, depth: int, tones_hz: np.ndarray
) -> np.ndarray:
    """The channel for y = Hx, as (target, its antenna, source, its antenna, subcarrier), with the path loss in it."""
    scene.add(sources + targets)
    paths = rt.PathSolver()(scene, max_depth=depth, samples_per_src=rays, max_num_paths_per_src=PATHS_PER_SOURCE)
    # Delays stay as they are: the stations transmit together, so their phases relative to each other count.
    response = paths.cfr(tones_hz, normalize_delays=False, normalize=False, out_type="numpy")
    scene.remove([device.name for device in sources + targets])
    return response[..., 0, :]


def macro_channels(scene: Any, drop: Drop, options: argparse.Namespace, tones_hz: np.ndarray) -> list[np.ndarray]:
    """For each station (user, user antenna, antenna, subcarrier). Each 4 x 4 array faces the middle of the scene."""
    scene.tx_array, scene.rx_array = planar_array(4, 4), planar_array(1, options.user_antennas)
    stations = [
        rt.Transmitter(f"macro-{n}", position=spot.tolist(), look_at=[*drop.haps[0, :2].tolist(), float(spot[2])])
        for n, spot in enumerate(drop.macros)
    ]
    users = [rt.Receiver(f"user-{n}", position=spot.tolist()) for n, spot in enumerate(drop.users)]
    response = trace(scene, stations, users, round(RAYS_PER_MACRO * options.rays), options.depth, tones_hz)
    return list(np.moveaxis(response, 2, 0))


def haps_channel(scene: Any, drop: Drop, options: argparse.Namespace, tones_hz: np.ndarray) -> np.ndarray:
    """As (user, user antenna, antenna, subcarrier), for 4 x 8 dual-polarized elements that face down.

    Seen from above, a user's polarization turns with its place, so one polarization would leave some users in a null.
    Rays from 20 km up would miss most users. So the users launch them, and reciprocity gives the downlink: it is the
    transpose of the uplink, with no conjugate.
    """
    scene.tx_array, scene.rx_array = planar_array(1, options.user_antennas), planar_array(4, 8, "VH")
    users = [rt.Transmitter(f"user-{n}", position=spot.tolist()) for n, spot in enumerate(drop.users)]
    haps = rt.Receiver("haps", position=drop.haps[0].tolist(), orientation=[0, np.pi / 2, 0])
    uplink = trace(scene, users, [haps], round(RAYS_PER_USER * options.rays), options.depth, tones_hz)
    return uplink[0].transpose(1, 2, 0, 3)


def save(path: Path, channels: dict[str, np.ndarray], drop: Drop) -> None:
    """HDF5 lets each axis carry its name, so vhetnet needs no --axes."""
    unfinished = path.with_name(f".{path.name}.tmp")
    with h5py.File(unfinished, "w", track_order=True) as file:
        stations = file.create_group("stations", track_order=True)
        for name, channel in channels.items():
            dataset = stations.create_dataset(f"{name}/H", data=channel)
            for axis, label in zip(dataset.dims, ("user", "user_antenna", "antenna", "subcarrier"), strict=True):
                axis.label = label
        for name, positions in drop._asdict().items():
            file[f"{name}_m"] = positions
    unfinished.replace(path)


def run_command(options: argparse.Namespace) -> str:
    words = ["vhetnet", "run", "--csi", str(options.out), "--convention", "hx", "--method", "price"]
    settings = {
        "macro.power_dbm": MACRO_DBM,
        "haps.power_dbm": HAPS_DBM,
        "radio.bandwidth_mhz": options.bandwidth_mhz,
        "radio.noise_figure_db": NOISE_FIGURE_DB,
    }
    return shlex.join(words + [f"--set={key}={value:g}" for key, value in settings.items()])


def parse_options() -> argparse.Namespace:
    def positive(kind: type) -> Any:
        def number(text: str) -> Any:
            if not 0 < (value := kind(text)) < np.inf:
                raise argparse.ArgumentTypeError(f"give a number above 0, not {text}")
            return value

        return number

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scene", default="munich", help="one of Sionna RT's scenes, or a Mitsuba XML file")
    parser.add_argument("--out", type=Path, default=Path("traced.h5"), help="the channel file to write")
    parser.add_argument("--macros", type=positive(int), default=4, help="macro stations")
    parser.add_argument("--users", type=positive(int), default=16)
    parser.add_argument("--user-antennas", type=int, choices=range(1, 5), default=1)
    parser.add_argument("--side-m", type=positive(float), default=600, help="of the square that holds the network")
    parser.add_argument("--carrier-ghz", type=positive(float), default=2.545)
    parser.add_argument("--bandwidth-mhz", type=positive(float), default=20)
    parser.add_argument("--subcarriers", type=positive(int), default=1, help="spread evenly over the band")
    parser.add_argument("--depth", type=int, choices=range(11), default=4, metavar="0..10", help="bounces of a path")
    parser.add_argument("--rays", type=positive(float), default=1, help="a factor on the number of rays")
    parser.add_argument("--seed", type=int, default=0, help="of the users' places")
    return parser.parse_args()


def main() -> None:
    options = parse_options()
    scene_file = options.scene if Path(options.scene).is_file() else getattr(rt.scene, options.scene, None)
    if not isinstance(scene_file, str):
        sys.exit(f"error: '{options.scene}' is neither a file nor a scene of Sionna RT, such as munich or etoile")
    if not options.out.parent.is_dir():
        sys.exit(f"error: there is no folder {options.out.parent}; make it, or choose another --out")
    scene = rt.load_scene(scene_file)
    scene.frequency = options.carrier_ghz * 1e9
    tones_hz = ((np.arange(options.subcarriers) + 0.5) / options.subcarriers - 0.5) * options.bandwidth_mhz * 1e6
    drop = drop_network(scene, options.macros, options.users, options.side_m, abs(options.seed))

    channels = {f"macro-{n}": each for n, each in enumerate(macro_channels(scene, drop, options, tones_hz), 1)}
    channels["haps"] = haps_channel(scene, drop, options, tones_hz)
    save(options.out, channels, drop)

    for name, channel in channels.items():
        gains = (np.abs(channel) ** 2).mean((1, 2, 3))
        median = f", with a median gain of {10 * np.log10(np.median(gains[gains > 0])):.0f} dB" if gains.any() else ""
        print(f"{name} reaches {np.count_nonzero(gains)} of {options.users} users{median}")
    print(f"\nWrote {options.out}. This designs the beams:\n\n{run_command(options)}")


if __name__ == "__main__":
    main()
