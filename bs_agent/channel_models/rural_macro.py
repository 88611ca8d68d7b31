"""Rural macro of 3GPP TR 38.901 V19.2. The constants are those of Sionna 2.2's tables."""

import math

import numpy as np

from vhetnet.bs_agent.channel_models.links import Geometry
from vhetnet.bs_agent.channel_models.macro import LOS, Macro, Spreads, mixing
from vhetnet.bs_agent.channel_models.propagation import free_space_loss_db
from vhetnet.common.basics.arrays import Array

BUILDING_M, STREET_M = 5, 20
"""The standard's default height of the buildings, and width of the streets."""


class RuralMacro(Macro):
    loss_exponent = 3.66  # of the highest mast, 150 m, without a line of sight
    clusters = 10
    mixing = mixing(
        (0, -0.5, 0, 0.01, 0, 0, 0, 0, -0.05, 0.73),
        (0, -0.5, 0.6, -0.04, 0, 0, 0, -0.4, -0.1, 0.42),
        (0, 0, 0, 0, 0, 0, 0, 0, 0, 0.66),
    )

    def _los_probability(self, outdoors_m: Array) -> Array:
        return np.exp(-np.maximum(outdoors_m - 10, 0) / 1000)

    def _path_loss_db(self, now: Geometry) -> Array:
        up_to_breakpoint_m = np.minimum(now.distance_m, self._breakpoint_m)
        direct_db = (
            free_space_loss_db(up_to_breakpoint_m, self.links.settings.carrier_ghz)
            + BUILDING_M**1.72 * (0.03 * np.log10(up_to_breakpoint_m) - 0.044)
            + 0.002 * math.log10(BUILDING_M) * up_to_breakpoint_m
            + 40 * np.log10(now.distance_m / up_to_breakpoint_m)
        )
        mast_decades = math.log10(self._mast_m)
        blocked_db = (
            161.04
            - 7.1 * math.log10(STREET_M)
            + 7.5 * math.log10(BUILDING_M)
            - (24.37 - 3.7 * (BUILDING_M / self._mast_m) ** 2) * mast_decades
            + (43.42 - 3.1 * mast_decades) * np.log10(now.distance_m / 1000)
            + 20 * math.log10(self.links.settings.carrier_ghz)
            - (3.2 * np.log10(11.75 * self.links.buildings.height_m) ** 2 - 4.97)
        )
        return np.where(self.line_of_sight, direct_db, np.maximum(direct_db, blocked_db))

    def _shadowing_sigma_db(self) -> Array:
        return np.where(self._state == LOS, np.where(self.links.start.ground_m < self._breakpoint_m, 4, 6), 8)

    def _tabulated_spreads(self, k: Array, delay: Array, azimuth: Array, zenith: Array) -> Spreads:
        """Tables 7.5-6 and 7.5-9."""
        by_state, ground_m = self._by_state, self.links.start.ground_m
        mean_zenith = by_state(0.22, 0.28, 0.28) - by_state(0.17, 0.19, 0.19) * ground_m / 1000
        mean_zenith = np.maximum(mean_zenith - 0.01 * (self.links.buildings.height_m - 1.5), -1)
        over_roofs = np.arctan2(31.5, ground_m) - np.arctan2(33.5, ground_m)
        return Spreads(
            k_factor=10 ** (0.7 + 0.4 * k),
            delay_s=10 ** (by_state(-7.49, -7.43, -7.47) + by_state(0.55, 0.48, 0.24) * delay),
            azimuth_deg=10 ** (by_state(0.9, 0.95, 0.67) + by_state(0.38, 0.45, 0.18) * azimuth),
            zenith_deg=10 ** (mean_zenith + by_state(0.34, 0.3, 0.3) * zenith),
            zenith_offset_deg=np.where(self._state == LOS, 0, np.degrees(over_roofs)),
        )

    @property
    def _mast_m(self) -> float:
        """The formulas have no value for a mast on the ground, which is far outside their range."""
        return max(self.links.height_m, 1)

    @property
    def _breakpoint_m(self) -> Array:
        return 2 * np.pi * self._mast_m * self.links.buildings.height_m / self.links.wavelength_m
