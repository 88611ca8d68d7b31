"""Many stations in one process. A round of `price` is little arithmetic for each, so those of one shape share a batch.

The answers are those that each station would give alone, and each keeps its own state.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from vhetnet.bs_agent.methods.base import read_flags
from vhetnet.bs_agent.methods.price import PriceStation
from vhetnet.bs_agent.solvers.response import PriceResponse
from vhetnet.bs_agent.station import BaseStation
from vhetnet.common.maths.batch import take, total_power
from vhetnet.common.maths.steering import ScaledChannel, achieved_by
from vhetnet.common.wire.fields import unpack_carries
from vhetnet.common.wire.messages import Message, Prices, Report

FEWEST_IN_A_BATCH = 8


class PriceBatch:
    """The stations' lanes follow each other, and the stations' own arrays become views of the batch's."""

    def __init__(self, stations: Sequence[PriceStation]) -> None:
        self._local_channel, self._response = (
            stations[0].local_channel,
            PriceResponse(stations[0].local_channel.budgets),
        )
        self._channel = ScaledChannel(*map(np.concatenate, zip(*(own.channel for own in stations), strict=True)))
        self._shared = {}
        for name in "latest", "achieved", "power", "kept", "has_kept":
            self._shared[name] = np.concatenate([getattr(own, name) for own in stations])
            for own, part in zip(stations, np.split(self._shared[name], len(stations)), strict=True):
                setattr(own, name, part)

    @staticmethod
    def kind_of(method: object) -> Hashable | None:
        """Stations of one kind can share a batch. The kind is None if a station's lanes cannot be solved apart."""
        if not isinstance(method, PriceStation) or not method.quantizer.lossless:
            return None
        local_channel = method.local_channel
        if not local_channel.budgets.is_single or local_channel.band.shared or local_channel.sectors.has_harmless_error:
            return None
        return method.channel.matrix.shape, method.channel.error.shape

    def answer(self, requests: Sequence[Any]) -> list[Report]:
        shared, local_channel, count = self._shared, self._local_channel, len(requests)
        flags = read_flags(b"".join([request.flags for request in requests]), count * local_channel.lanes)
        if flags.keep is not None:
            shared["kept"][flags.keep], shared["has_kept"][flags.keep] = shared["latest"][flags.keep], True
        lanes, rows, has_far_users = (
            flags.active,
            flags.rows // count,
            local_channel.terms.users_per_station is not None,
        )
        prices = np.concatenate([request.prices for request in requests])
        far_price = np.concatenate([request.far_price for request in requests]) if has_far_users else None
        carried = None
        if requests[0].carries:
            carried = np.repeat(
                np.array([unpack_carries(own.carries, local_channel.users) for own in requests]), rows, 0
            )
        shared["latest"][lanes] = beams = self._response.beams(self._channel, prices, far_price, carried, lanes)
        shared["achieved"][lanes] = achieved = achieved_by(take(self._channel, lanes), beams)
        shared["power"][lanes] = power = total_power(beams)
        checked = Report(achieved=achieved, power=power if has_far_users else None)
        return [checked.of_lanes(slice(first, first + rows)) for first in range(0, flags.rows, rows)]


class Together:
    """Answers each exchange of some stations. It keeps its batches for as long as the stations' epoch lasts."""

    def __init__(self) -> None:
        self._methods: list[object] = []
        self._batches: list[tuple[list[int], PriceBatch]] = []

    def answer(self, stations: Sequence[BaseStation], requests: Sequence[Message]) -> list[Message]:
        replies: dict[int, Message] = {}
        if len(stations) >= FEWEST_IN_A_BATCH and all(type(request) is Prices for request in requests):
            for places, batch in self._batches_of([station.method for station in stations]):
                replies.update(zip(places, batch.answer([requests[place] for place in places]), strict=True))
        asked = enumerate(zip(stations, requests, strict=True))
        return [replies[place] if place in replies else station.answer(request) for place, (station, request) in asked]

    def _batches_of(self, methods: list[Any]) -> list[tuple[list[int], PriceBatch]]:
        if methods != self._methods:
            by_kind = defaultdict(list)
            for place, method in enumerate(methods):
                by_kind[PriceBatch.kind_of(method)].append(place)
            alike = [places for kind, places in by_kind.items() if kind and len(places) >= FEWEST_IN_A_BATCH]
            self._methods, self._batches = methods, [(own, PriceBatch([methods[n] for n in own])) for own in alike]
        return self._batches
