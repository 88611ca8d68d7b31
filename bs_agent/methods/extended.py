"""A user's own method that extends `admm`, at a station: ours, with the user's consensus."""

import json

from vhetnet.bs_agent.local.channel import LocalChannel
from vhetnet.bs_agent.methods.admm import AdmmStation
from vhetnet.common.methods import find_method
from vhetnet.common.methods.declarations import users_code
from vhetnet.common.methods.extending import Admm
from vhetnet.common.wire.messages import Message


class ExtendedAdmmStation(AdmmStation):
    def __init__(self, local_channel: LocalChannel) -> None:
        super().__init__(local_channel)
        method = find_method(self.terms.method)  # the station has checked that it may
        assert isinstance(method, Admm)
        with users_code(method.name, "station"):
            self.consensus = method.consensus_with({**method.options, **json.loads(self.terms.options)})

    def answer(self, request: Message) -> Message:
        with users_code(self.terms.method, "station"):
            return super().answer(request)
