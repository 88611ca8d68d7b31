"""Prices for signal and leakage, where the ground stations answer in every round and a distant HAPS only now and then.

    vhetnet run examples/slow_haps.toml
    vhetnet sweep examples/slow_haps.toml --vary options.haps_every=1,6 --curves

In between, the HAPS keeps its beams, so its last report still holds and the others adapt to it.
"""

# ruff: noqa: RUF012
import numpy as np

from vhetnet import Method, Network, Rounds, StationSide


class Station(StationSide):
    def answer(self, request: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Take the beams that earn most, Σ c·signal − μ·leakage, within the budget. Report their signal and leakage."""
        reward, price = request["reward"][:, None], request["price"][:, None]
        eigenvalues, basis = np.linalg.eigh((self.channel * price) @ self.channel.conj().mT)
        channel = basis.conj().mT @ self.channel
        low, high = np.array(1e-12), np.array(1e12)
        for _ in range(40):  # a bisection for the price of power
            power_price = np.sqrt(low * high)
            directions = channel / (eigenvalues.clip(0)[..., None] + power_price)
            own_share = price * (channel.conj() * directions).real.sum(1, keepdims=True)  # signal is no leakage
            beams = directions * reward / (1 - own_share).clip(1e-12)
            over = np.linalg.norm(beams, axis=(1, 2), keepdims=True) > 1
            low, high = np.where(over, power_price, low), np.where(over, high, power_price)
        self.beams = basis @ beams
        received = self.channel.conj().mT @ self.beams
        leaked = received * (1 - np.eye(received.shape[1]))
        return {"signal": np.einsum("luu->lu", received).real, "leakage": (abs(leaked) ** 2).sum(2)}


class SlowHaps(Method):
    discloses = "signal, leakage"
    optimizes = "surrogate"
    station = Station
    options = {"rounds": 16, "haps_every": 6}
    down = {"reward": (float, "lanes", "users"), "price": (float, "lanes", "users")}
    up = {"signal": (float, "lanes", "users"), "leakage": (float, "lanes", "users")}

    def coordinate(self, network: Network) -> Rounds:
        reward = price = np.ones((network.lanes, network.users))
        reports: list[dict[str, np.ndarray]] = [{}] * len(network.stations)
        for done in range(network.options["rounds"]):
            request, asks_haps = {"reward": reward, "price": price}, done % network.options["haps_every"] == 0
            replies = yield [request if asks_haps or name != "haps" else None for name in network.stations]
            reports = [reply or earlier for reply, earlier in zip(replies, reports, strict=True)]
            signal = np.maximum(sum(report["signal"] for report in reports), 1e-9)
            interference = 1 + sum(report["leakage"] for report in reports)
            sinr = signal**2 / interference
            network.offer(sinr)
            elasticity = sinr / (1 + sinr) / np.log1p(sinr)  # of proportional fairness
            step = 0.5 if done else 1
            reward = reward ** (1 - step) * (elasticity / signal) ** step
            price = price ** (1 - step) * (elasticity / interference) ** step
