"""The coordinator's half of each method: a generator of requests that does no I/O."""

from collections.abc import Callable

from vhetnet.coordinator.job import Exchange, Job
from vhetnet.coordinator.methods import admm, centralized, local, price

HALVES: dict[str, Callable[[Job], Exchange]] = {
    "admm": admm.solve,
    "price": price.solve,
    "compressed": centralized.solve,
    "centralized": centralized.solve,
    "centralized-rzf": centralized.zero_force,
    "local-rzf": local.solve,
    "mrt": local.solve,
}
