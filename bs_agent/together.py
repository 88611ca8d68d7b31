"""Many stations in one process. A round of `price` is little arithmetic for each, so those of one shape share a batch.

The answers are those that each station would give alone, and each keeps its own state.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from vhetnet.bs_agent.methods.price import PriceLanes, PriceStation
from vhetnet.bs_agent.station import BaseStation
from vhetnet.common.wire.fields import unpack_carries
from vhetnet.common.wire.messages import Message, Prices, Report, Start

FEWEST_IN_A_BATCH = 8


class PriceBatch:
    """It joins the stations' requests into one for all their lanes, and splits the report."""

    def __init__(self, stations: Sequence[PriceStation]) -> None:
        self._priced, self._users = (
            PriceLanes.of_several([own.priced for own in stations]),
            stations[0].local_channel.users,
        )

    @staticmethod
    def kind_of(method: object) -> Hashable | None:
        """Stations of one kind can share a batch. The kind is None if a station's lanes cannot be solved apart."""
        if not isinstance(method, PriceStation) or not method.quantizer.lossless:
            return None
        local_channel = method.local_channel
        if not local_channel.budgets.is_single or local_channel.band.shared:
            return None
        return local_channel.antennas, local_channel.users, local_channel.channel.error.shape

    def answer(self, requests: Sequence[Any]) -> list[Report]:
        report = self._priced.start() if isinstance(requests[0], Start) else self._respond(requests)
        achieved = report.achieved.reshape(len(requests), -1, 2, self._users)
        power = [None] * len(requests) if report.power is None else report.power.reshape(len(requests), -1)
        return [Report(achieved=own, power=own_power) for own, own_power in zip(achieved, power, strict=True)]

    def _respond(self, requests: Sequence[Prices]) -> Report:
        far_prices = [own.far_price for own in requests if own.far_price is not None]
        masks = [unpack_carries(own.carries, self._users) for own in requests if own.carries]
        return self._priced.respond(
            b"".join([own.flags for own in requests]),
            np.concatenate([own.prices for own in requests]),
            np.concatenate(far_prices) if far_prices else None,
            np.repeat(np.array(masks), len(requests[0].prices), 0) if masks else None,
        )


class Together:
    """Answers each exchange of some stations. It keeps its batches for as long as the stations' epoch lasts."""

    def __init__(self) -> None:
        self._methods: list[object] = []
        self._batches: list[tuple[list[int], PriceBatch]] = []

    def answer(self, stations: Sequence[BaseStation], requests: Sequence[Message]) -> list[Message]:
        replies: dict[int, Message] = {}
        if len(stations) >= FEWEST_IN_A_BATCH and {type(request) for request in requests} in ({Start}, {Prices}):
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
