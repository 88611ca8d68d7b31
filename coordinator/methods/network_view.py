"""The `Network` that a user's own method is given: the facts of one solve, and the coordinator's built-in steps."""

from collections.abc import Mapping, Sequence
from typing import get_args

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.methods.base import Ending, Method
from vhetnet.common.methods.declarations import checked
from vhetnet.common.wire.messages import Report, widened
from vhetnet.coordinator.epoch.solve import ALL_LANES, Offer, Solve
from vhetnet.coordinator.methods.admm_blocks import LEAST_WEIGHT
from vhetnet.coordinator.methods.price import PriceIteration
from vhetnet.coordinator.pricing.elasticity import by_slope
from vhetnet.coordinator.pricing.rule import Feedback
from vhetnet.coordinator.solvers import block1


class NetworkView:
    def __init__(self, solve: Solve, method: Method) -> None:
        self._solve, problem = solve, solve.problem
        self.stations = [member.name for member in problem.members]
        self.lanes, self.users, self.weights = problem.lanes, problem.layers, problem.weights.copy()
        self.options: Mapping[str, object] = method.options_in(solve.scenario)
        scenario, members = solve.scenario, problem.members
        self.antennas = [member.hello.antenna_count for member in members]
        self.csi_error_db = [member.terms.csi_error_db for member in members]
        agents, cooperation = [scenario.cooperation.agent(name) for name in self.stations], scenario.cooperation
        self.phase_error_deg = [agent.phase_error_deg or agent.stations[0].phase_error_deg for agent in agents]
        self.sites = [cooperation.site_number(name) for name in self.stations]
        self.sectors, self.served = (
            [member.sizes.sectors for member in members],
            [own.copy() for own in problem.serving.served],
        )
        self.fairness, self.phase_aware = scenario.fairness, scenario.phase_aware
        self.quantize_bits = solve.quantizer.bits
        self.objective, self.min_sinr_db, self.seed = scenario.objective, scenario.min_sinr_db, scenario.seed
        self.user_antennas, self.warm_start = scenario.user_antennas, solve.warm_start.notes
        self.iteration, self._has_prices = PriceIteration(solve), False
        self._chooses_carriers = "sites_per_user" in method.serves
        self.last_offer: Offer | None = None  # of `offer_reports`
        self.last_objective: float | None = None
        self.status: Ending = "converged"

    def set_status(self, status: Ending, infeasible_users: Sequence[int] = ()) -> None:
        if status not in get_args(Ending):
            raise ValueError(f"`set_status` takes {' or '.join(map(repr, get_args(Ending)))}, not {status!r:.40}")
        if (status == "infeasible") != bool(len(infeasible_users)) or not set(infeasible_users) <= {*range(self.users)}:
            raise ValueError(f"'infeasible', and no other status, needs `infeasible_users` from 0 to {self.users - 1}")
        self.status = status
        self._solve.infeasible_users = list(infeasible_users)

    def offer(self, sinr: Array) -> float:
        sinr = np.asarray(sinr)
        if (
            sinr.shape != self.weights.shape
            or sinr.dtype.kind not in "fiu"
            or not 0 <= sinr.min() <= sinr.max() < np.inf
        ):
            raise ValueError(f"`offer` takes finite SINRs from 0, of shape {self.weights.shape}")
        if self._solve.best.sinr is None:
            self._solve.problem.serve(sinr > 0)
        self.last_objective = float(self._solve.best.offer(slice(None), sinr).objective.mean())
        return self.last_objective

    def offer_reports(self, achieved: Sequence[Array], power: Sequence[Array] | None = None) -> Feedback:
        serving = self._solve.problem.serving
        if power is None and not serving.dense:
            raise ValueError("with `users_per_station`, `offer_reports` needs each station's power too")
        if {len(achieved), len(achieved if power is None else power)} != {len(self.stations)}:
            raise ValueError(f"`offer_reports` needs a report of each of the {len(self.stations)} stations")
        reports = [
            Report(
                achieved=checked(achieved[station], (self.lanes, 2, users), "a station's s and I"),
                power=None if power is None else checked(power[station], (self.lanes, sectors), "a station's power"),
            )
            for station, (users, sectors) in enumerate(zip(serving.sizes, self.sectors, strict=True))
        ]
        self.last_offer = self.iteration.take_in(ALL_LANES, reports)
        self.last_objective = float(self.last_offer.objective.mean())
        return self.iteration.feedback(ALL_LANES)

    def at_stations(self, values: Array) -> list[Array]:
        return [np.asarray(values)[..., users] for users in self.served]

    def far_prices(self, leakage_price: Array) -> list[Array]:
        serving = self._solve.problem.serving
        prices = serving.far_prices(checked(leakage_price, self.weights.shape, "`leakage_price`"))
        by_sector = np.zeros((self.lanes, sum(self.sectors))) if serving.dense else prices
        return np.split(by_sector, np.cumsum(self.sectors[:-1]), 1)

    def elasticity(self, sinr: Array) -> Array:
        problem = self._solve.problem
        if problem.objective.utility.balances:
            raise ValueError("max-min has no slope; use `price_rule`, which serves it")
        return by_slope(problem.goal, checked(sinr, self.weights.shape, "`sinr`"), problem.weights)

    def price_rule(self) -> "OwnPriceRule":
        if self.last_offer is None:
            raise ValueError("`price_rule` starts from the stations' reports, so call `offer_reports` first")
        if not self._has_prices:
            self.iteration.first_prices()
        self._has_prices = True
        return OwnPriceRule(self._solve, self)

    def block1(self, targets: Array, penalties: Array, least_interference: Array) -> Array:
        problem, shape = self._solve.problem, (self.lanes, len(self.stations), 2, self.users)
        given = block1.Block1Problem(
            checked(targets, shape, "`targets`"),
            checked(penalties, shape, "`penalties`"),
            checked(least_interference, self.weights.shape, "`least_interference`"),
            np.maximum(problem.weights, LEAST_WEIGHT),
            problem.goal.aim(problem.weights),
        )
        return block1.solve(given, np.ones(self.weights.shape))[0]

    @property
    def carried(self) -> list[Array]:
        serving, links = self._solve.problem.serving, self._solve.carriage.links
        return serving.by_agent(np.ones(serving.links, bool) if links is None else links.copy())

    def choose_carriers(self) -> bool:
        if self.last_offer is None:
            raise ValueError("`choose_carriers` goes by the stations' reports, so call `offer_reports` first")
        if has_changed := self._chooses_carriers and self._solve.carriage.tighten_until_changed():
            self._solve.best.forget()
        return has_changed


class OwnPriceRule:
    """The `PriceRule` of a user's own method, whose every round has all lanes."""

    def __init__(self, solve: Solve, network: NetworkView) -> None:
        self._solve, self._network = solve, network
        network.iteration.begin()
        self.prices = self._posted()

    def move(self) -> float:
        iteration, offer = self._network.iteration, self._network.last_offer
        assert offer is not None
        iteration.prices[:] = checked(self.prices, iteration.prices.shape, "`prices`")
        error, out_of_reach = iteration.move(ALL_LANES, offer)
        self.prices = self._posted()
        return float(np.where(out_of_reach, 0, error).max())

    def _posted(self) -> Array:
        return widened(self._solve.quantizer.prices(self._network.iteration.prices)).copy()
