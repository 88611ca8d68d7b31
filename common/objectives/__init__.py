"""The utilities that a design can maximize. This is the one place that names them."""

from vhetnet.common.basics.errors import InputError
from vhetnet.common.objectives.max_min import MaxMin
from vhetnet.common.objectives.objective import Objective
from vhetnet.common.objectives.proportional import PF
from vhetnet.common.objectives.sum_rate import SumRate
from vhetnet.common.objectives.utility import Utility, switched_off

UTILITIES: dict[str, Utility] = {utility.name: utility for utility in (PF, SumRate(), MaxMin())}


def find_utility(name: str | None) -> Utility:
    """The utility of a scenario's or a record's `objective`. Records of release 0.1.0 have none, which means PF."""
    name = (name or PF.name).strip().lower()
    if name not in UTILITIES:
        raise InputError(f"there is no objective '{name}'; use {' or '.join(map(repr, UTILITIES))}")
    return UTILITIES[name]


__all__ = ["PF", "UTILITIES", "Objective", "Utility", "find_utility", "switched_off"]
