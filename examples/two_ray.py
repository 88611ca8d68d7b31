"""A channel model of one's own: a direct ray, its reflection from flat ground, and some diffuse scattering.

vhetnet run examples/two_ray.toml
vhetnet sweep examples/two_ray.toml --vary model.terrestrial=two_ray:TwoRay,uma --networks 20
"""

from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

import vhetnet

LIGHT_MPS = 299_792_458


class TwoRay(vhetnet.ChannelModel):
    convention = "hx"  # a user receives h·w, so a longer path lags in phase
    options: ClassVar = {"reflection": -0.7, "scatter_db": -15.0, "shadowing_db": 4.0}

    def __init__(self, links: vhetnet.RadioLinks) -> None:
        super().__init__(links)
        self.shadowing_db = links.options["shadowing_db"] * links.site_normal("shadowing")[0]
        self.scattering = links.rayleigh()

    def channel(self, now: vhetnet.Geometry) -> NDArray[np.complex128]:
        links = self.links
        mirrored_m = now.offsets_m * [1, 1, -1] - [0, 0, 2 * links.height_m]  # to each user's image under the ground
        rays = self.ray(now.offsets_m, now) + links.options["reflection"] * self.ray(mirrored_m, now)
        diffuse = self.scattering.at(now.seconds) * 10 ** (links.options["scatter_db"] / 20)
        free_space = links.wavelength_m / (4 * np.pi * now.distance_m)
        return (rays + diffuse) * links.columns(free_space * 10 ** ((self.shadowing_db - links.indoor_loss_db) / 20))

    def ray(self, offsets_m: NDArray[np.float64], now: vhetnet.Geometry) -> NDArray[np.complex128]:
        """One path to every user, subcarriers × antennas × columns, relative to free space on the direct one."""
        links = self.links
        length_m = np.maximum(np.linalg.norm(offsets_m, axis=1), 1)
        at_array = links.panel.response(offsets_m / length_m[:, None])
        excess_s = (length_m - now.distance_m) / LIGHT_MPS
        turns = length_m / links.wavelength_m + links.frequencies_hz[:, None, None] * excess_s
        ray = at_array * np.exp(-2j * np.pi * turns) * now.distance_m / length_m
        return links.columns(ray) * links.at_handsets(now).ravel()
