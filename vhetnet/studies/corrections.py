"""Results that an earlier release got wrong. A resumed study solves the cases that they touch anew."""

from collections.abc import Callable
from typing import NamedTuple

from vhetnet.common.methods import BUILT_IN
from vhetnet.common.scenario import Scenario


class Correction(NamedTuple):
    name: str
    """As study.json lists it, once every stored solve has it."""
    touches: Callable[[Scenario], bool]
    fault: str


def _own_method_on_standard_channels(scenario: Scenario) -> bool:
    """The built-in methods give the same SE on a channel and on its conjugate. One that uses angles does not."""
    is_standard = scenario.model.terrestrial == "uma" or scenario.model.aerial.startswith("ntn-")
    return is_standard and scenario.method not in BUILT_IN and not scenario.method.startswith("vhetnet.")


CORRECTIONS = (
    Correction(
        "conjugate-channels",
        _own_method_on_standard_channels,
        "the standard channels were the conjugates of the physical ones",
    ),
)
