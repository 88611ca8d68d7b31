"""The sectors of an agent. A station has one. A site's stand one above the other in its channel and in its beams."""

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from vhetnet.bs_agent.solvers.budgets import Budgets
from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import column_power
from vhetnet.common.maths.layer_map import LayerMap
from vhetnet.common.maths.subcarriers import Band
from vhetnet.common.radio.transmitter import Transmitter
from vhetnet.common.wire.messages import Welcome


class Sector(NamedTuple):
    rows: slice
    antennas: int
    terms: Welcome  # with its own power and estimation error
    amplitude: float  # the root of its power over that of the first sector


def terms_of_sectors(terms: Welcome) -> list[Welcome]:
    """The terms of a site as each of its sectors would get them alone."""
    own = zip(terms.sector_power_dbm, terms.sector_csi_error_db, strict=True)
    return [terms.model_copy(update={"power_dbm": power, "csi_error_db": error}) for power, error in own] or [terms]


class Sectors:
    """The terms' `power_dbm` is the first sector's. The others' rows are scaled, so that every budget is 1."""

    def __init__(self, terms: Welcome, subcarriers: int, antennas: int) -> None:
        self._terms, sizes, each = terms, tuple(terms.sector_antennas) or (antennas,), terms_of_sectors(terms)
        self.all = [
            Sector(slice(*ends), size, own, 10 ** ((own.power_dbm - each[0].power_dbm) / 20))
            for ends, size, own in zip(pairwise([0, *accumulate(sizes)]), sizes, each, strict=True)
        ]
        band = Band.of(terms.fairness, subcarriers, terms.subcarrier_group)
        self.budgets = Budgets(sizes, terms.power_limit == "antenna", band)
        self.has_harmless_error = terms.robust and Transmitter.of(terms).scattered_share > 0

    def at_own_power(self, values: Array) -> Array:
        """A channel or beams (subcarriers, rows, users), with each sector's rows times its amplitude."""
        if all(sector.amplitude == 1 for sector in self.all):
            return values
        return self.by_rows(lambda sector: values[:, sector.rows] * sector.amplitude)

    def by_rows(self, of_sector: Callable[[Sector], Array]) -> Array:
        """Join the sectors' arrays (subcarriers, rows, users)."""
        return np.concatenate([*map(of_sector, self.all)], 1) if self.budgets.is_site else of_sector(self.all[0])

    def by_sector(self, of_sector: Callable[[Sector], Array]) -> Array:
        """Stack the sectors' arrays (..., users) as (..., sectors, users). A station's has no such axis."""
        return np.stack([*map(of_sector, self.all)], -2) if self.budgets.is_site else of_sector(self.all[0])

    def mean_gains(self, matrix: Array) -> Array:
        """‖g_u‖² per antenna, laid out by `by_sector`. The triangular factor of a station's channel gives the same."""
        return self.by_sector(lambda sector: column_power(matrix[:, sector.rows]) / sector.antennas)

    def error(self, matrix: Array, nmse_db: Callable[[Welcome], float | None]) -> Array | None:
        """ε = NMSE · `mean_gains`, with the NMSE that each sector's terms give; None if none gives one."""
        decibels = [nmse_db(sector.terms) for sector in self.all]
        if all(own is None for own in decibels):
            return None
        return self.mean_gains(matrix) * np.array([[0 if own is None else 10 ** (own / 10)] for own in decibels])

    def link_error(self, error: Array) -> Array:
        """A snapshot's error, scaled as `at_own_power` scales its channel."""
        return error * np.array([[own.amplitude**2] for own in self.all]) if self.budgets.is_site else error

    def harmless_error(self, matrix: Array, beams: Array) -> Array:
        """The part of ε that stands for the calibration error of a user's own beams, which does that user no harm."""
        layers = LayerMap(matrix.shape[2] // self._terms.user_antennas, self._terms.user_antennas)
        power = layers.by_user(self.by_sector(lambda sector: column_power(beams[:, sector.rows])))
        own_share = layers.for_layers(power / np.maximum(power.sum(-1, keepdims=True), 1e-200))
        return Transmitter.of(self._terms).scattered_share * self.mean_gains(matrix) * own_share

    def harmful_error(self, error: Array, matrix: Array, beams: Array) -> Array:
        """ε without its `harmless_error`."""
        return np.maximum(error - self.harmless_error(matrix, beams), 0)

    def as_loaded(self, beams: Array, root_watts: float) -> Array:
        """Beams V as the radios hold them, which is rounded if the terms have `weight_bits`."""
        if self._terms.weight_bits is None:
            return beams

        def loaded(sector: Sector) -> Array:
            scale = root_watts * sector.amplitude
            return (
                Transmitter.of(self._terms).loaded(
                    beams[:, sector.rows] * scale, self.budgets.per_antenna, self.budgets.band
                )
                / scale
            )

        return self.by_rows(loaded)
