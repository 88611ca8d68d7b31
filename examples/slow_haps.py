"""`price`, where the ground stations answer in every round and a distant HAPS only now and then.

    vhetnet run examples/slow_haps.toml
    vhetnet sweep examples/slow_haps.toml --vary options.haps_every=1,6 --curves

In between, the HAPS keeps its beams, so its last report still holds and the others adapt to it.
"""

# ruff: noqa: RUF012
import numpy as np

import vhetnet


class Station(vhetnet.StationSide):
    def answer(self, request: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        self.beams = self.steps.priced_beams(request["prices"])
        return {"achieved": self.steps.signal_and_leakage(self.beams)}


class SlowHaps(vhetnet.Method):
    discloses = "signal, leakage"
    optimizes = "surrogate"
    station = Station
    options = {"rounds": 16, "haps_every": 6}
    down = {"prices": (float, "lanes", 2, "users")}
    up = {"achieved": (float, "lanes", 2, "users")}

    def coordinate(self, network: vhetnet.Network) -> vhetnet.Rounds:
        replies = yield {"prices": np.ones((network.lanes, 2, network.users))}
        network.offer_reports(reports := [reply["achieved"] for reply in replies])
        rule = network.price_rule()
        for done in range(1, network.options["rounds"]):
            request, asks_haps = {"prices": rule.prices}, done % network.options["haps_every"] == 0
            replies = yield [request if asks_haps or name != "haps" else None for name in network.stations]
            reports = [reply.get("achieved", earlier) for reply, earlier in zip(replies, reports, strict=True)]
            network.offer_reports(reports)
            rule.move()
