"""The standards' channel models against Sionna's and OpenNTN's.

python -m benchmarks.channel_models [networks | heard]
"""

import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import vhetnet
from vhetnet.common.basics.arrays import Array
from vhetnet.terminal.tables import table

STANDARD = {"model.terrestrial": "uma", "model.aerial": "ntn-urban"}
POWERS_DBM, NOISE_DBM, MACROS = (43, 43, 43, 43, 52), -100, 4
DESIGNS = ("price", 5), ("price", 4), ("compressed", 5), ("compressed", 4), ("local-rzf", 5)
"""A method, and how many of the stations it uses: the fifth is the HAPS."""


class ChannelFigures(NamedTuple):
    gains_db: Sequence[float]  # of the macro links: the 10th, 50th and 90th percentile
    modes: Sequence[float]  # of a macro station, and of the HAPS
    se: Sequence[float]  # under each of `DESIGNS`


REFERENCE = {
    4000: ChannelFigures((-164.0, -150.5, -130.9), (6.0, 6.0), (4.08, 3.21, 6.27, 3.95, 2.79)),
    1000: ChannelFigures((-140.1, -126.7, -101.9), (8.3, 3.0), (9.64, 9.55, 13.90, 13.22, 6.65)),
}
"""By the side of the area: 60 networks from Sionna 2.2's UMa and OpenNTN 2.0's urban model."""


def modes(channel: Array) -> int:
    values = np.linalg.svd(channel / np.linalg.norm(channel, axis=0), compute_uv=False)
    return int((values > values[0] * 10 ** (-30 / 20)).sum())


def measured(area_m: float, count: int) -> ChannelFigures:
    networks = [vhetnet.draw_network(seed, settings=STANDARD | {"model.area_m": area_m})[0] for seed in range(count)]
    macros = np.array([network[:MACROS] for network in networks]).reshape(-1, *networks[0][0].shape)
    gains_db = np.percentile(10 * np.log10((np.abs(macros) ** 2).mean(1)), [10, 50, 90])
    counts = [np.mean([modes(each) for each in macros]), np.mean([modes(network[MACROS]) for network in networks])]
    se = [
        np.mean([vhetnet.solve(each[:used], POWERS_DBM[:used], NOISE_DBM, method=method).se for each in networks])
        for method, used in DESIGNS
    ]
    return ChannelFigures(gains_db.tolist(), list(map(float, counts)), list(map(float, se)))


def against_the_reference(count: int) -> None:
    rows = []
    for area_m, reference in REFERENCE.items():
        for source, (gains_db, counts, se) in (("vhetnet", measured(area_m, count)), ("reference", reference)):
            cells = [*(f"{value:.1f}" for value in (*gains_db, *counts)), *(f"{value:.2f}" for value in se)]
            rows.append([f"{area_m / 1000:g} km, {source}", *cells])
    designs = [f"{method}\n{'with' if used > MACROS else 'no'} HAPS" for method, used in DESIGNS]
    print(table([f"{count} networks", "gain, dB\n10%", "50%", "90%", "modes\nmacro", "HAPS", *designs], rows))


if __name__ == "__main__":
    against_the_reference(int(sys.argv[1]) if sys.argv[1:] else 300)
