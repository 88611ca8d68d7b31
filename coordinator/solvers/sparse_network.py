"""A network with any cooperation: each station knows some users, carries some of those, and cancels with its group.

For each layer k the best direction solves (Λ + Σ_{u≠k} μ_u g_u g_uᴴ) d_k = g_k over the antennas of the stations that
carry k, with the blocks between stations that do not cancel left out. A station's own block gives its beam of `price`.
That is the preconditioner for conjugate gradients, which run for all layers at once and go on from one set of prices
to the next. So time and memory grow with the links, and not with the users squared.

A *term* is what one station sends of one layer to one user that it knows. Terms that add up in amplitude form a *sum*.
"""

import copy
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import Lanes, numbered, squared, sums_by
from vhetnet.common.maths.descent import PRODUCTS, descend, leaked_products, take_step
from vhetnet.common.maths.layer_map import LayerMap
from vhetnet.common.maths.subcarriers import Band
from vhetnet.coordinator.roster.serving import ServingMap
from vhetnet.coordinator.solvers.joint import JointPrices, Transmission

LEAST_GAIN = 0.1
"""The descent at one set of prices ends when a step gains less than this share of the SINRs."""
MOST_DESCENTS = 200
SYMMETRIC = [[0, 1, 2], [1, 3, 4], [2, 4, 5]]
"""From the upper triangle of a matrix of three rows to the whole."""


class KnownChannel(NamedTuple):
    """What one station knows of its users."""

    matrix: Array  # (lanes, rows, its users)
    error: Array  # (lanes, its users): what a unit of its power adds to each one's interference
    scatter: Array  # the same for calibration error, which a user's own beams do not add to


class Cancellation(NamedTuple):
    """The terms of a group's stations add up in amplitude, and the power of that sum counts with the group's weight.

    Under phase error there are two of these: all stations for the coherent part, and each site for the rest.
    """

    group: Array  # of each station
    weight: Array  # of each group


class _Block(NamedTuple):
    """Stations whose matrices have one shape, so that they can be worked on at once."""

    stations: Array
    links: Array  # (stations, its users)
    matrix: Array  # (lanes, stations, rows, its users)
    sums: Array  # (cancellations, stations, its users, its users): the sum that each term [user, layer] is part of
    entries: slice  # of the beams of all blocks, laid end to end
    budgets: Array  # (stations, rows): the one that each row is under


class SparseNetwork:
    """A `JointNetwork`. Each call of `beams_at` goes on from the directions of the one before."""

    def __init__(
        self,
        channels: Sequence[KnownChannel],
        serving: ServingMap,
        cancellations: Sequence[Cancellation],
        weights: Array,
        band: Band,
        per_antenna: bool = False,
        user_antennas: int = 1,
    ) -> None:
        self.weights, self.band, self._serving, self._user_antennas = weights, band, serving, user_antennas
        self._error, self._scatter = (np.concatenate(each, 1) for each in [*zip(*channels, strict=True)][1:])
        self._station_of_link = np.repeat(np.arange(len(channels)), serving.sizes)
        rows = np.array([own.matrix.shape[1] for own in channels])
        limits = rows if per_antenna else np.ones_like(rows)
        self.budgets, self._station_of_budget = int(limits.sum()), np.repeat(np.arange(len(rows)), limits)
        self._allowed = 1 / limits[self._station_of_budget]  # each budget's share of its station's power
        self._own_weight = np.sum([each.weight[each.group] for each in cancellations], 0)[self._station_of_link]
        self._blocks = self._make_blocks(channels, cancellations, np.cumsum(limits) - limits, per_antenna)
        self.carry(None)

    def carry(self, links: Array | None) -> None:
        """Send data over the links of this mask alone, or over all. The directions start afresh."""
        lanes, entries = len(self.weights), self._blocks[-1].entries.stop
        self._carried = np.ones(self._serving.links, bool) if links is None else links
        self._directions, self._last_step = np.zeros((2, lanes, entries), complex)
        self._amplitudes = np.zeros((2, lanes, len(self._sum_user)), complex)  # of those two

    def lanes(self, lanes: Lanes) -> Self:
        if isinstance(lanes, slice) and lanes == slice(None):
            return self
        part = copy.copy(self)
        for name in "weights", "_error", "_scatter", "_directions", "_last_step":
            setattr(part, name, getattr(self, name)[lanes])
        part._amplitudes = np.ascontiguousarray(self._amplitudes[:, lanes])
        part._blocks = [block._replace(matrix=block.matrix[lanes]) for block in self._blocks]
        return part

    def no_beams(self) -> Array:
        return np.zeros((*self._directions.shape, 1), complex)

    def for_stations(self, beams: Array) -> list[Array]:
        """Each station's beams, for its matrix."""
        own = {
            station: np.ascontiguousarray(self._of_block(beams, block)[:, place])
            for block in self._blocks
            for place, station in enumerate(block.stations.tolist())
        }
        return [own[station] for station in range(len(own))]

    def link_signals(self, beams: Array) -> Array:
        """s of each link, (lanes, links)."""
        return self._by_link([np.vecdot(own.matrix.mT, self._of_block(beams, own).mT).real for own in self._blocks])

    def beams_at(self, prices: JointPrices) -> Transmission:
        leakage_price, users = prices.leakage, self._serving.user_of_link
        diffuse = self._by_station(self._error * leakage_price[:, users]) + self._serving.far_prices(leakage_price)
        diffuse = diffuse[:, self._station_of_budget] * self._allowed
        power_price = (prices.power + diffuse) / self._allowed
        gain, inexact = self._settle_directions(leakage_price, power_price, prices.elasticity, LEAST_GAIN)
        sent = self._transmit(prices.elasticity / np.where(gain > 0, gain, 1), gain)
        return sent._replace(diffuse_price=diffuse, inexact=inexact)

    def zero_forcing(self, ridge: float) -> Transmission:
        """Regularized zero-forcing over the stations that know each user, with equal power per user."""
        ones = np.ones_like(self.weights)
        gain, _ = self._settle_directions(ones, np.full((len(ones), self.budgets), ridge), ones, 1e-9)
        power = sums_by(self._serving.user_of_link, self._link_powers(self._directions), ones.shape[1])
        return self._transmit(1 / np.where(power > 0, power, np.inf), gain)

    def scatter_price(self, leakage_price: Array, beams: Array) -> Array | float:
        if not self._scatter.any():
            return 0
        by_link = self._harmful_scatter(beams) * leakage_price[:, self._serving.user_of_link]
        return self._by_station(by_link)[:, self._station_of_budget] * self._allowed

    def _settle_directions(
        self, leakage_price: Array, power_price: Array, importance: Array, least_gain: float
    ) -> tuple[Array, Array]:
        """Return each layer's q = gᴴd, and the share of q that the last step has gained in each lane."""
        importance, weighted = importance * (self.weights > 0), leakage_price.take(self._sum_user, 1) * self._sum_weight
        link_price = leakage_price[:, self._serving.user_of_link] * self._own_weight
        for _ in range(MOST_DESCENTS):
            before, gain = self._descend(link_price, power_price, weighted)
            gained = np.vecdot(importance, (gain - before) / np.maximum(gain, 1e-300)) / (importance.sum(1) + 1e-300)
            if gained.max() < least_gain:
                break
        return gain, gained

    def _descend(self, link_price: Array, power_price: Array, weighted: Array) -> tuple[Array, Array]:
        """Move each layer to the best mix of its direction, its last step and a new search direction.

        Return q before and after. The mix x maximizes 2·Re(gᴴx) − xᴴB_k x, which is then q.
        """
        layers, amplitudes = self.weights.shape[1], self._amplitudes
        search, of_search = np.empty_like(self._directions), np.zeros_like(amplitudes[0])
        products, heard = np.empty((len(search), len(PRODUCTS), self._serving.links)), weighted * amplitudes[0]
        for block in self._blocks:
            directions, last_step = (self._of_block(each, block) for each in (self._directions, self._last_step))
            prices, carried = (link_price[:, block.links], power_price[:, block.budgets]), self._carried[block.links]
            found = descend(block.matrix, *prices, carried, block.sums, heard, directions, last_step, of_search)
            search[:, block.entries] = found.search.reshape(len(search), -1)
            products[:, :, block.links] = found.products.swapaxes(1, 2)
        by_layer = sums_by(self._serving.user_of_link, products, layers).mT
        leaked = leaked_products((*amplitudes, of_search), weighted, self._sum_layer, layers)
        pull, curvature = by_layer[..., :3], (by_layer[..., 3:] + leaked)[..., SYMMETRIC]
        scale = np.maximum(curvature.diagonal(0, 2, 3), 1e-300) ** -0.5
        system = curvature * scale[..., None] * scale[..., None, :] + 1e-12 * np.eye(3)
        mix = np.linalg.solve(system, (pull * scale)[..., None])[..., 0] * scale

        take_step(self._directions, self._last_step, search, mix, self._entry_layer)
        take_step(amplitudes[0], amplitudes[1], of_search, mix, self._sum_layer)
        return (pull[..., 0] * scale[..., 0]) ** 2, np.vecdot(mix, pull)

    def _transmit(self, power_factor: Array, gain: Array) -> Transmission:
        """The directions, with each layer's power times its factor."""
        serving, layers, beams = self._serving, self.weights.shape[1], np.empty_like(self._directions)
        powers = np.zeros((len(beams), self.budgets))
        for block in self._blocks:
            factors = np.sqrt(power_factor)[:, serving.user_of_link[block.links]][:, :, None]
            own = np.multiply(self._of_block(self._directions, block), factors, self._of_block(beams, block))
            powers += sums_by(block.budgets.ravel(), np.vecdot(own, own).real.reshape(len(own), -1), self.budgets)
        of_stations = sums_by(self._station_of_budget, powers, len(serving.sizes))
        error = self._error + self._harmful_scatter(beams) if self._scatter.any() else self._error
        leaked = squared(self._amplitudes[0]) * power_factor.take(self._sum_layer, 1) * self._sum_weight
        interference = sums_by(self._sum_user, leaked, layers) + serving.far_leakage(of_stations)
        interference += sums_by(serving.user_of_link, error * of_stations[:, self._station_of_link], layers)
        return Transmission(
            beams[..., None], self.band.mean(powers / self._allowed), power_factor * gain**2, interference
        )

    def _harmful_scatter(self, beams: Array) -> Array:
        power = self._link_powers(beams)
        layers = LayerMap(power.shape[1] // self._user_antennas, self._user_antennas)
        of_station = np.maximum(self._by_station(power), 1e-200)[:, self._station_of_link]
        return self._scatter * (1 - layers.for_layers(layers.by_user(power)) / of_station)

    def _link_powers(self, beams: Array) -> Array:
        return self._by_link([squared(self._of_block(beams, block)).sum(2) for block in self._blocks])

    def _by_link(self, of_blocks: Sequence[Array]) -> Array:
        values = np.empty((len(of_blocks[0]), self._serving.links))
        for block, own in zip(self._blocks, of_blocks, strict=True):
            values[:, block.links] = own
        return values

    def _by_station(self, of_links: Array) -> Array:
        return sums_by(self._station_of_link, of_links, len(self._serving.sizes))

    @staticmethod
    def _of_block(beams: Array, block: _Block) -> Array:
        """A view, (lanes, stations, rows, its users)."""
        return beams[:, block.entries].reshape(len(beams), *block.matrix.shape[1:])

    def _make_blocks(
        self,
        channels: Sequence[KnownChannel],
        cancellations: Sequence[Cancellation],
        first_budget: Array,
        per_antenna: bool,
    ) -> list[_Block]:
        by_shape, serving, layers = defaultdict(list), self._serving, self.weights.shape[1]
        for station, own in enumerate(channels):
            by_shape[own.matrix.shape[1:]].append(station)
        first_link = np.cumsum(serving.sizes) - serving.sizes
        first_group = np.cumsum([0, *(len(each.weight) for each in cancellations)])
        groups = np.array([each.group + first for each, first in zip(cancellations, first_group, strict=False)])
        blocks, keys, end = [], [], 0
        for (rows, users), listed in by_shape.items():
            stations, matrix = np.array(listed), np.stack([channels[station].matrix for station in listed], 1)
            links, entries = first_link[stations, None] + np.arange(users), slice(end, end := end + matrix[0].size)
            known = serving.user_of_link[links]
            keys.append((groups[:, stations, None, None] * layers + known[:, :, None]) * layers + known[:, None])
            budgets = first_budget[stations, None] + np.arange(rows) * per_antenna
            blocks.append(_Block(stations, links, matrix, keys[-1], entries, budgets))
        distinct, numbers = numbered(np.concatenate([own.ravel() for own in keys]))
        group, self._sum_user, layer = np.unravel_index(distinct, (first_group[-1], layers, layers))
        of_entries = [np.broadcast_to(serving.user_of_link[own.links][:, None], own.matrix.shape[1:]) for own in blocks]
        self._sum_layer, self._entry_layer = layer.astype(np.int32), np.concatenate(of_entries, None, dtype=np.int32)
        weight = np.concatenate([each.weight for each in cancellations])
        self._sum_weight = weight[group] * (self._sum_user != self._sum_layer)  # a signal is no leakage
        parts = np.split(numbers.astype(np.int32), np.cumsum([own.size for own in keys[:-1]]))
        return [block._replace(sums=own.reshape(block.sums.shape)) for block, own in zip(blocks, parts, strict=True)]
