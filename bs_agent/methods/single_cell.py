"""`single-cell` at a station: a proportionally fair scheduler among its own users, and zero-forcing between them.

The users of one lane share its power by their weights.
"""

from functools import cache

import numpy as np

from vhetnet.bs_agent.local.channel import LocalChannel
from vhetnet.bs_agent.methods.base import LaneFlags, StationMethod
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.maths.batch import column_power
from vhetnet.common.maths.steering import equal_power
from vhetnet.common.methods import find_method
from vhetnet.common.methods.declarations import Sizes, as_declared
from vhetnet.common.methods.wire_form import for_the_wire
from vhetnet.common.wire.messages import Message, NamedArrays

LEAST_SE = 1e-6
"""What the scheduler counts for a user that it has not served, which keeps its logarithm finite."""
WORTH_UNDER_THE_LOWEST_MCS = 0.1
"""Not 0, since the interference that a user reports is only a mean."""
MOST_SINR = 1e9
"""Over this, the scheduler's matrices could not be inverted in double precision."""


class SingleCellStation(StationMethod):
    def __init__(self, local_channel: LocalChannel) -> None:
        super().__init__(local_channel)
        self._beams: Array | None = None
        error = (
            local_channel.channel.error
            if local_channel.channel.error.size
            else np.zeros((local_channel.lanes, local_channel.users))
        )
        self._dimensions = dimensions_of(local_channel.matrix, error, local_channel.link_error is not None)
        self._error = error * local_channel.antennas / self._dimensions
        """What a beam sends to a user through the estimate's error, which lies in the same few dimensions."""

    def answer(self, request: Message) -> Message:
        if not isinstance(request, NamedArrays):
            return super().answer(request)
        local_channel, method = self.local_channel, find_method(self.terms.method)
        declared, sizes = method.down, Sizes(local_channel.lanes, local_channel.users, local_channel.antennas)
        if not request.arrays:
            return NamedArrays(arrays=for_the_wire(self._measured(), method.up, sizes, self.quantizer))
        try:
            told = as_declared(dict(request.arrays), declared, sizes)
        except ValueError as error:
            raise ProtocolError(str(error)) from None
        if told.keys() != declared.keys() or min(told["interference"].min() - 1e-3, told["power"].min()) < 0:
            raise ProtocolError(f"method {self.terms.method} needs {', '.join(declared)}, with positive values")
        self._beams = self._designed(told)
        return NamedArrays(arrays=[])

    def beams(self, flags: LaneFlags) -> Array:
        return super().beams(flags) if self._beams is None else self._beams

    def _measured(self) -> dict[str, Array]:
        gain, dimensions = column_power(self.local_channel.matrix).mean(0), np.array([self._dimensions])
        return {"gain": gain, "error": self._error.mean(0), "dimensions": dimensions}

    def _designed(self, told: dict[str, Array]) -> Array:
        beams = np.zeros_like(self.local_channel.matrix)
        own, lanes = np.flatnonzero(told["weight"] > 0), np.flatnonzero(told["power"])
        if not len(own) or not len(lanes):
            return beams
        power, weights = told["power"][lanes, None], told["weight"][own]
        channel = self.local_channel.matrix[lanes][:, :, own]
        floor = np.maximum(told["interference"][own] / power, column_power(channel) / MOST_SINR)
        channel, error = channel / np.sqrt(floor)[:, None], self._error[lanes][:, own] / floor
        grams = channel.conj().mT @ channel
        for row, users in enumerate(schedule(grams, error, weights, self.local_channel.antennas, told["sinr_range"])):
            scaled = channel[row][:, users] * _scales(error[row], users)
            directions = scaled @ np.linalg.inv(_regularized(grams[row], error[row], users))
            shares = weights[users] * len(users) / weights[users].sum()
            beams[lanes[row]][:, own[users]] = equal_power(directions[None])[0] * np.sqrt(power[row] * shares)
        return beams


def dimensions_of(channel: Array, error: Array, from_pilots: bool = False) -> float:
    """How many users the array can tell apart: one over the mean squared correlation between two of them.

    Noise makes users seem apart. If estimates hold the shares q and r of two channels whose correlation is c, their own
    is 1/antennas + q·r·(c − 1/antennas) in the mean. This is the fit of c over all pairs, each weighted by q·r.
    Estimates `from_pilots` are filtered to the directions in which users lie, so their correlation stands as it is.
    """
    antennas, power = channel.shape[1], column_power(channel)
    whole = np.where(power > 0, power + antennas * error, 1)
    scaled, known = channel / np.sqrt(whole)[:, None], power / whole

    def over_pairs(values: Array) -> float:
        return float((values.sum(1) ** 2).sum() - (values**2).sum())

    overlap = (np.abs(scaled @ scaled.conj().mT) ** 2).sum() - (known**2).sum()
    if (weight := over_pairs(known**2)) < 1e-12:
        return float(antennas)
    if from_pilots:
        return float(1 / np.clip(overlap / over_pairs(known), 1 / antennas, 1))
    return float(1 / np.clip(1 / antennas + (overlap - over_pairs(known) / antennas) / weight, 1 / antennas, 1))


def schedule(grams: Array, error: Array, weights: Array, most_layers: int, sinr_range: Array) -> list[Array]:
    """The users of each lane, from GᴴG and the estimates' errors, both over each user's noise and interference.

    Lane by lane, users are added as long as that raises Σ w·log SE. In the first pass, the lanes that are still to come
    count as if the users took turns on them.
    """
    lanes, users, _ = grams.shape
    se = _se(grams.diagonal(0, 1, 2).real, sinr_range) / users
    scheduled = [np.arange(0)] * lanes

    @cache  # the second pass mostly tries the groups of the first
    def with_one_more(lane: int, chosen: tuple[int, ...]) -> tuple[Array, Array]:
        groups = np.array([(*chosen, user) for user in range(users) if user not in chosen])
        errors = np.linalg.inv(_regularized(grams[lane], error[lane], groups)).diagonal(0, 1, 2).real
        return groups, _se(np.maximum(1 / errors - 1, 0), sinr_range)

    for lane in [*range(lanes)] * min(lanes, 2):
        se[lane] = 0
        elsewhere, chosen, best = se.sum(0) + LEAST_SE, np.arange(0), 0.0
        while len(chosen) < min(users, most_layers):
            groups, offered = with_one_more(lane, tuple(chosen.tolist()))
            gains = (weights[groups] * np.log1p(offered / elsewhere[groups])).sum(1)
            if gains.max() <= best:
                break
            chosen, best = groups[gains.argmax()], gains.max()
            se[lane, chosen] = offered[gains.argmax()]
        scheduled[lane] = chosen
    return scheduled


def _scales(error: Array, users: Array) -> Array:
    """A user's channel over the root of all that disturbs it. The other layers do so through the estimate's error."""
    layers = max(users.shape[-1], 1)
    return np.asarray((1 + error[users] * (layers - 1) / layers) ** -0.5)


def _regularized(gram: Array, error: Array, users: Array) -> Array:
    """I + GᴴG/k for a group of k users, or for each row of groups. Its inverse has 1/(1 + SINR) on the diagonal."""
    layers, scales = users.shape[-1], _scales(error, users)
    scaled = gram[users[..., :, None], users[..., None, :]] * scales[..., :, None] * scales[..., None, :]
    return np.eye(layers) + scaled / max(layers, 1)


def _se(sinr: Array, sinr_range: Array) -> Array:
    least, most = np.abs(sinr_range)
    return np.log2(1 + np.minimum(sinr, most)) * np.where(sinr < least, WORTH_UNDER_THE_LOWEST_MCS, 1)
