"""What a plan assumes and what it leaves out, in plain words."""

import math
from collections.abc import Iterator

from vhetnet.common.scenario import Scenario
from vhetnet.planning.answer import Answer
from vhetnet.planning.wording import environment, platform_words


def assumptions(answer: Answer) -> Iterator[str]:
    scenario, radio, model = answer.scenario, answer.scenario.radio, answer.scenario.model
    yield (
        "Left out: terrain, costs and energy. The ground is level, and nothing here says what a HAPS or coordination "
        "would cost, or how the platform stays aloft. So the plan compares choices, and predicts no single address."
    )
    indoors = f"{model.indoor_share:.0%} of them are indoors" if model.indoor_share else "All of them are outdoors"
    yield (
        f"The users: {scenario.users:,} download at the same time, without pause, and "
        f"{'move' if answer.on_air else 'stand still'}. {indoors}; walls weaken a HAPS's signal most. A user counts as "
        f"served with {answer.question.target_mbps:g} Mbit/s"
        + (", if some station can also hear its phone." if scenario.pilots else "; the uplink is not checked.")
    )
    dead = [site.name for site in answer.masts if not site.working]
    yield (
        f"The ground: signals fade by the statistical {environment(answer)} model, which knows your masts' "
        "places, heights and bearings, but not your streets."
        + " Dead sites send nothing, and their users are still there."
        * bool(dead)
    )
    height_km = next(s.position_m[2] for s in scenario.stations if s.kind == "haps" and s.position_m) / 1000
    yield (
        f"The HAPS: it flies at {height_km:g} km, with {platform_words(answer.platforms['haps_coordinated'])}, "
        f"under the model {model.aerial}. Whether it may transmit there is for the regulator to say."
    )
    time = "all of the time" if radio.downlink_share == 1 else f"{radio.downlink_share:.0%} of the time"
    yield (
        f"The radio: {radio.bandwidth_mhz:g} MHz carry downloads {time}, at the rates of 5G, less {radio.overhead:.0%} "
        f"of overhead. Transmitters distort by {radio.evm_percent:g}%. {_estimates(scenario)}"
        + " With the HAPS in a band of its own, no two phones share a pilot."
        * (scenario.pilots is not None and "haps_own_band" in answer.outcomes)
    )
    yield f"Today's network: each user has one cell, which ignores the users of others. {_coordination(scenario)}"


def _estimates(scenario: Scenario) -> str:
    if (pilots := scenario.pilots) is not None:
        directions = "is told" if pilots.known_directions else "is not told"
        return (
            f"Stations learn where to aim from {pilots.count} test signals (pilots), which the phones share and "
            f"send at {pilots.power_dbm:g} dBm. The HAPS {directions} each user's direction "
            "(pilots.known_directions)."
        )
    if scenario.csi_error_db is None:
        return "Stations know exactly where to aim."
    return f"Stations know where to aim with an error of {scenario.csi_error_db:g} dB, however weak the user's signal."


def _coordination(scenario: Scenario) -> str:
    limits = {site.data_limit_mbps for site in scenario.cooperation.sites if site.stations[0].kind == "macro"}
    backhaul = "The backhaul has no limit"
    if math.isfinite(min(limits)):
        backhaul = f"A site's backhaul carries {'as little as' if len(limits) > 1 else 'up to'} {min(limits):,g} Mbit/s"
    sectors = ", and the sectors of a site act as one" * (scenario.cancel_within == "site")
    feeder = min(site.data_limit_mbps for site in scenario.cooperation.sites if site.stations[0].kind == "haps")
    backhaul += f", and the HAPS's feeder link carries up to {feeder:,g} Mbit/s" * math.isfinite(feeder)
    return f"Under coordination, stations also steer around each other's users{sectors}. {backhaul}."
