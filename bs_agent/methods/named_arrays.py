"""A user's own method at a station. Only the arrays that it has declared come in and go out."""

import json

import numpy as np

from vhetnet.bs_agent.local.channel import LocalChannel
from vhetnet.bs_agent.methods.base import LaneFlags, StationMethod, read_flags
from vhetnet.bs_agent.methods.own_steps import OwnSteps
from vhetnet.bs_agent.solvers.response import local_zero_forcing
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.maths.steering import zero_forcing
from vhetnet.common.methods import find_method
from vhetnet.common.methods.base import Declaration
from vhetnet.common.methods.declarations import Sizes, as_declared, users_code
from vhetnet.common.methods.wire_form import for_the_wire
from vhetnet.common.wire.fields import unpack_carries
from vhetnet.common.wire.messages import Message, NamedArrays
from vhetnet.common.wire.quantizer import quantizer_of

BEAMS: dict[str, Declaration] = {"beams": (complex, "lanes", "antennas", "users")}


class NamedArraysStation(StationMethod):
    def __init__(self, local_channel: LocalChannel) -> None:
        super().__init__(local_channel)
        self._method = find_method(self.terms.method)  # the station has checked that it may
        self._sizes = Sizes(
            local_channel.lanes, local_channel.users, local_channel.antennas, len(local_channel.budgets.sector_antennas)
        )
        self._steps = OwnSteps(local_channel)
        self._kept = np.zeros_like(local_channel.matrix)
        self._has_kept = np.zeros(local_channel.lanes, bool)
        beams = local_channel.at_antennas(
            local_zero_forcing(local_channel.budgets.in_each_lane(), local_channel.channel.matrix)
            if local_channel.budgets.is_site
            else zero_forcing(local_channel.channel)
        )
        with users_code(self._method.name, "station"):
            options = {**self._method.options, **json.loads(self.terms.options)}
            self._own = object.__new__(self._method.station)  # so that its `__init__` can read the facts too
            vars(self._own).update(
                {
                    key: fact
                    for key, fact in _facts(local_channel, self._steps).items()
                    if not hasattr(type(self._own), key)
                }
            )
            self._own.__init__(local_channel.matrix.copy(), beams, options)  # type: ignore[misc]

    def answer(self, request: Message) -> Message:
        if not isinstance(request, NamedArrays):
            return super().answer(request)
        try:
            arrays = as_declared(dict(request.arrays), self._method.down, self._sizes)
        except ValueError as error:
            raise ProtocolError(f"{error}; both ends need the same version of the method") from None
        self._keep(read_flags(request.flags, self.local_channel.lanes))
        carried = unpack_carries(request.carries, self.local_channel.users)
        self._steps.carried = np.ones(self.local_channel.users, bool) if carried is None else carried
        with users_code(self._method.name, "station"):
            reply = self._own.answer(arrays)
            sent = for_the_wire({} if reply is None else reply, self._method.up, self._sizes, self.quantizer)
        return NamedArrays(arrays=sent)

    def beams(self, flags: LaneFlags) -> Array:
        self._keep(flags)
        return np.where(self._has_kept[:, None, None], self._kept, self._latest())

    def _keep(self, flags: LaneFlags) -> None:
        if flags.keep is not None:
            self._kept[flags.keep], self._has_kept[flags.keep] = self._latest()[flags.keep], True

    def _latest(self) -> Array:
        with users_code(self._method.name, "station"):
            return as_declared({"beams": self._own.beams}, BEAMS, self._sizes)["beams"]


def _facts(local_channel: LocalChannel, steps: OwnSteps) -> dict[str, object]:
    """What the built-in methods know at a station beside the channel, by the names that `StationSide` gives it."""
    terms, error = local_channel.terms, local_channel.channel.error
    by_sector = (len(local_channel.budgets.sector_antennas),) * local_channel.budgets.is_site
    return {
        "steps": steps,
        "sector_antennas": local_channel.budgets.sector_antennas,
        "fairness": terms.fairness,
        "quantize_bits": quantizer_of(terms).bits,
        "csi_error_db": terms.csi_error_db,
        "error_variance": error.copy()
        if error.size
        else np.zeros((local_channel.lanes, *by_sector, local_channel.users)),
        "power_limit": terms.power_limit,
        "power_dbm": terms.power_dbm,
        "noise_dbm": terms.noise_dbm,
        "user_antennas": terms.user_antennas,
        "seed": terms.seed,
    }
