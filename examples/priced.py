"""`price`, put together from the built-in steps on arrays of its own. It serves every option that `price` serves.

    vhetnet run deploy/scenarios/realistic.toml --method examples.priced:Priced

Start from this for a method that needs other messages than ours.
"""

# ruff: noqa: RUF012
import numpy as np

import vhetnet


class Station(vhetnet.StationSide):
    def answer(self, request: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        if request:
            self.beams = self.steps.priced_beams(request["prices"], request["far_price"])
        return {"achieved": self.steps.signal_and_leakage(self.beams), "power": self.steps.power(self.beams)}


class Priced(vhetnet.Method):
    discloses = "signal, leakage"
    optimizes = "surrogate"
    station = Station
    serves = {"objective", "fairness", "user_antennas", "users_per_station", "quantize", "min_sinr_db", "pilots"}
    serves |= {"sites_per_user", "backhaul_data_mbps", "cancel_within"}
    options = {"tolerance": 2e-3, "max_rounds": 500}
    up = {"achieved": ("log", "lanes", 2, "users"), "power": (float, "lanes", "sectors")}
    down = {"prices": ("log", "lanes", 2, "users"), "far_price": (float, "lanes", "sectors")}

    def coordinate(self, network: vhetnet.Network) -> vhetnet.Rounds:
        def offer(replies: list[dict[str, np.ndarray]]) -> None:
            network.offer_reports([each["achieved"] for each in replies], [each["power"] for each in replies])

        offer((yield {}))
        rule = network.price_rule()
        for _ in range(network.options["max_rounds"]):
            each = zip(network.at_stations(rule.prices), network.far_prices(rule.prices[:, 1]), strict=True)
            offer((yield [{"prices": prices, "far_price": far_price} for prices, far_price in each]))
            if rule.move() < network.options["tolerance"]:
                if not network.choose_carriers():
                    return
                rule = network.price_rule()
        network.set_status("round_limit")
