"""The baseline of the plans that release 0.3.0 began, whose folders name this class. New plans take `single-cell`."""

# ruff: noqa: RUF012
import math

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import column_power
from vhetnet.common.maths.steering import equal_power
from vhetnet.common.methods.base import Arrays, Method, Network, Rounds, StationSide

ANTENNAS_PER_LAYER = 2
"""A station sends at most one layer for this many antennas at once, which leaves zero-forcing some array gain."""


class CellularStation(StationSide):
    def answer(self, request: dict[str, Array]) -> Arrays | None:
        """First report each user's gain. Then zero-force among the own users, who take turns if they are many."""
        if not request:
            return {"gain": column_power(self.channel).mean(0)}
        subcarriers, antennas, _ = self.channel.shape
        own = np.flatnonzero(request["own"])
        turns = min(math.ceil(len(own) / max(antennas // ANTENNAS_PER_LAYER, 1)), subcarriers)
        self.beams = np.zeros_like(self.channel)
        for turn in range(turns):
            rows, columns = slice(turn, None, turns), own[turn::turns]
            floor = request["interference"][columns] + self.error_variance[rows][:, columns]
            channel = self.channel[rows][:, :, columns] / np.sqrt(floor)[:, None]
            gram = channel.conj().mT @ channel + len(columns) * np.eye(len(columns))
            self.beams[rows, :, columns] = equal_power(channel @ np.linalg.inv(gram))
        return None


class Cellular(Method):
    """Each user attaches to its strongest station, which takes no account of other cells' users."""

    discloses = "each user's gain"
    station = CellularStation
    serves = frozenset({"fairness", "power_limit", "user_antennas"})
    up = {"gain": (float, "users")}
    down = {"own": (float, "users"), "interference": (float, "users")}

    def coordinate(self, network: Network) -> Rounds:
        """The coordinator only stands in for what users measure: the strongest cell, and the others' interference."""
        gains = np.array([reply["gain"] for reply in (yield {})])
        by_user = gains.reshape(len(gains), -1, network.user_antennas).sum(2)
        own = np.arange(len(gains))[:, None] == by_user.argmax(0).repeat(network.user_antennas)
        from_others = ~own * own.any(1, keepdims=True) * gains / np.array(network.antennas)[:, None]
        yield [{"own": row.astype(float), "interference": 1 + from_others.sum(0)} for row in own]
