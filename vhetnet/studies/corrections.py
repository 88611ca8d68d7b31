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
        "simulated-backhaul",
        lambda each: any(station.backhaul is not None for station in each.stations),
        "a study left out the time on the backhaul",
    ),
    Correction(
        "opening-report",
        lambda each: each.method not in BUILT_IN and not each.method.startswith("vhetnet."),
        "the opening report of an own method counted as a round",
    ),
    Correction(
        "conjugate-channels",
        _own_method_on_standard_channels,
        "the standard channels were the conjugates of the physical ones",
    ),
    Correction(
        "calibration-design",
        lambda each: each.robust and bool(each.radio.calibration_error_deg or each.radio.calibration_error_db),
        "the robust design counted a user's own beam as leakage",
    ),
    Correction(
        "admm-alone",
        lambda each: each.method == "admm" and each.admm.warmup_rounds != "auto",
        "admm could stop far from the optimum",
    ),
    Correction(
        "track-handover",
        lambda each: each.method == "track" and each.least_users_per_station is not None,
        "track could starve a user whom a station had ceased to protect",
    ),
    Correction(
        "site-clocks",
        lambda each: any(len(site.stations) > 1 and site.phase_error_deg for site in each.cooperation.sites),
        "the sectors of a site had phase errors of their own",
    ),
)
