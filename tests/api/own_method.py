"""A user's own method, as small as one can be: matched filters, at a share of the power that the coordinator sends."""

import numpy as np

import vhetnet


class MatchedStation(vhetnet.StationSide):
    def answer(self, request):
        directions = self.channel / np.linalg.norm(self.channel, axis=1, keepdims=True)
        self.beams = directions * np.sqrt(request["share"] / self.channel.shape[2])[:, None, None]
        return {"gain": np.linalg.norm(self.channel, axis=1)}


class Matched(vhetnet.Method):
    discloses = "each user's <b>gain</b>"
    station = MatchedStation
    options = {"share": 1.0}  # noqa: RUF012
    down = {"share": (float, "lanes")}  # noqa: RUF012
    up = {"gain": (float, "lanes", "users")}  # noqa: RUF012

    def coordinate(self, network):
        yield {"share": np.full(network.lanes, network.options["share"])}
