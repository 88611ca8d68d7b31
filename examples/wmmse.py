"""Distributed WMMSE (Shi, Razaviyayn, Luo and He, 2011), weighted for proportional fairness, as a method of one's own.

    vhetnet run examples/wmmse.toml

The noise power and each station's budget are 1. A[u, k] = Σ_b g_buᴴ v_bk is what user u receives of layer k.
Where G is an estimate, u also receives ε_bu·‖V_b‖² from each station, in the mean.
"""

# ruff: noqa: RUF012
import numpy as np

from vhetnet import Method, Network, Rounds, StationSide


class Station(StationSide):
    def answer(self, request: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Given the receivers and what the others send, take the beams of least weighted MSE. Report their A."""
        channel, adjoint = self.channel, self.channel.conj().mT
        if request:
            receiver, weight = request["receiver"][..., None], request["weight"][..., None]
            emphasis = weight * abs(receiver) ** 2
            wanted = weight * receiver * np.eye(channel.shape[2]) - emphasis * request["others"]
            eigenvalues, basis = np.linalg.eigh(channel @ (emphasis * adjoint))
            eigenvalues = eigenvalues.clip(0) + (emphasis[..., 0] * self.error_variance).sum(1, keepdims=True)
            self.beams = basis @ within_budget(eigenvalues[..., None], basis.conj().mT @ channel @ wanted)
        return {"amplitudes": adjoint @ self.beams, "error": self.error_variance * self.steps.power(self.beams)}


def within_budget(eigenvalues: np.ndarray, numerators: np.ndarray) -> np.ndarray:
    """numerators / (eigenvalues + λ), with the least λ, found by bisection, that keeps each lane's power within 1."""
    high = np.linalg.norm(numerators, axis=(1, 2), keepdims=True) + 1e-100
    low = 1e-12 * high
    for _ in range(30):
        middle = np.sqrt(low * high)
        over = np.linalg.norm(numerators / (eigenvalues + middle), axis=(1, 2), keepdims=True) > 1
        low, high = np.where(over, middle, low), np.where(over, high, middle)
    return numerators / (eigenvalues + high)


class Wmmse(Method):
    discloses = "each layer's amplitude at each user"
    optimizes = "true"
    station = Station
    options = {"sweeps": 100, "tolerance": 0.01}  # it ends once a sweep over the stations gains less PF than this
    up = {"amplitudes": (complex, "lanes", "users", "users"), "error": (float, "lanes", "users")}
    down = {
        "receiver": (complex, "lanes", "users"),
        "weight": (float, "lanes", "users"),
        "others": (complex, "lanes", "users", "users"),
    }

    def coordinate(self, network: Network) -> Rounds:
        """The stations take turns, since they would overshoot if all moved at once."""
        stations = len(network.stations)
        reports = yield {}
        values = []
        for turn in range(network.options["sweeps"] * stations):
            amplitudes, moving = sum(report["amplitudes"] for report in reports), turn % stations
            own = np.einsum("luu->lu", amplitudes)
            interference = 1 + (abs(amplitudes * (1 - np.eye(network.users))) ** 2).sum(2)
            interference += sum(report["error"] for report in reports)
            sinr = abs(own) ** 2 / interference
            values.append(network.offer(sinr))
            if turn >= stations and np.ptp(values[-1 - stations :]) < network.options["tolerance"]:
                return
            request = {
                "receiver": own / (interference + abs(own) ** 2),
                "weight": network.weights * (1 + sinr) / np.maximum(np.log1p(sinr), 1e-9),
                "others": amplitudes - reports[moving]["amplitudes"],
            }
            replies = yield [request if station == moving else None for station in range(stations)]
            reports[moving] = replies[moving]
        network.set_status("round_limit")
