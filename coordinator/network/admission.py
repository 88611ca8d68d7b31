"""Who may join a run, and on what terms."""

import json
from collections.abc import Iterator
from typing import Any

from vhetnet.common.basics.errors import InputError, ProtocolError
from vhetnet.common.basics.limits import check_channel_size
from vhetnet.common.basics.words import listed
from vhetnet.common.cooperation import StationGroup
from vhetnet.common.methods import find_method
from vhetnet.common.methods.built_in import Admm, Centralized, CentralizedRzf, Compressed
from vhetnet.common.radio.transmitter import Transmitter
from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.stations import Station
from vhetnet.common.wire.messages import MOST_USERS_PER_STATION, Hello, Welcome
from vhetnet.coordinator.roster.member import Member


def admit(scenario: Scenario, hello: Hello, run: str, subcarriers: int | None, revision: int = 0) -> Member:
    """Check a station against the scenario, and against the subcarriers of those before it."""
    who = f"station '{hello.name}'"
    try:
        agent = scenario.cooperation.agent(hello.name)
    except InputError as error:
        raise ProtocolError(str(error).replace("the scenario", "the coordinator's scenario", 1)) from None
    if needed := next((what for since, what in _needs(scenario, agent) if revision < since), None):
        raise ProtocolError(f"this run needs {needed}, which the agent of {who} is too old for; upgrade vhetnet there")
    antennas, most_served = scenario.user_antennas, scenario.cooperation.users_known_by(agent)
    hears_some = most_served is not None and hello.users < scenario.layers
    if antennas > 1 and hello.users != scenario.layers and (hello.users % antennas or not hears_some):
        raise ProtocolError(
            f"the channel of {who} has {hello.users} columns, but {scenario.users} users with {antennas} antennas each "
            f"need {scenario.layers}: user 0's antennas, user 1's, and so on; check `users` and `user_antennas`"
        )
    if hello.users != scenario.layers and not hears_some:
        raise ProtocolError(
            f"{who} has {hello.users} users, but the run has {scenario.users}; set `users`, or check the order of "
            "the channel's axes (antennas x users). A station may hear only some users if `users_per_station` is set"
        )
    if hello.subcarriers != (expected := scenario.subcarriers or subcarriers or hello.subcarriers):
        raise ProtocolError(
            f"{who} has {hello.subcarriers} subcarriers, but the run has {expected}; set `subcarriers`, and check "
            "the channel's `axes`"
        )
    try:
        check_channel_size(hello.antenna_count, hello.users, hello.subcarriers, who, most_served, antennas)
    except InputError as error:
        raise ProtocolError(str(error)) from None
    if hello.world is not None and hello.world != scenario.agents_digest(agent):
        raise ProtocolError(
            f"{who} simulates a channel that the coordinator's scenario does not describe; give its agent the same "
            "scenario and --set flags, or a channel with --csi"
        )
    backhaul, admm, stations = agent.backhaul, scenario.admm, _in_order_of(hello, agent)
    powers: list[Any] = [each.power_dbm if hello.power_dbm is None else hello.power_dbm for each in stations]
    errors = [each.csi_error_db if hello.csi_error_db is None else hello.csi_error_db for each in stations]
    method = find_method(scenario.method)
    epochs = scenario.run.epochs
    if epochs is None:
        epochs = method.epochs_in(scenario, hello.snapshots or 1)
    terms = Welcome(
        run=run,
        noise_dbm=scenario.radio.noise_dbm(hello.subcarriers, scenario.noise_dbm),
        power_dbm=powers[0],
        csi_error_db=errors[0],
        penalty=admm.first_penalty(len(scenario.stations), most_served is not None),
        delta=admm.delta,
        growth=admm.growth,
        timeout_s=scenario.run.timeout_s,
        continuous=epochs != 1,
        delay_ms=backhaul.delay_ms,
        jitter_ms=backhaul.jitter_ms,
        rate_kbps=backhaul.rate_kbps or 0.0,
        loss=backhaul.loss,
        options=json.dumps(method.options_in(scenario), separators=(",", ":")),
        max_age_s=agent.max_age_s,
        users_per_station=most_served and min(most_served, MOST_USERS_PER_STATION),
        quantizer=scenario.quantizer_name,
        denoise=scenario.denoises and revision >= 2,
        sector_antennas=hello.sector_antennas,
        sector_power_dbm=powers if hello.sectors else [],
        sector_csi_error_db=errors if hello.sectors else [],
        **Transmitter.of(scenario.radio)._asdict(),
        **{key: getattr(scenario, key) for key in _SHARED_TERMS},
    )
    return Member(hello, terms, revision)


_SHARED_TERMS = (
    "method", "solver", "seed", "robust", "float32", "subcarrier_group", "power_limit", "fairness",
    "user_antennas",
)  # fmt: skip


def _in_order_of(hello: Hello, agent: StationGroup) -> list[Station]:
    """The agent's stations, as they follow each other in its channel."""
    by_name = {station.name: station for station in agent.stations}
    expected = sorted(by_name) if len(by_name) > 1 else []
    if sorted(hello.sectors) != expected:
        own, theirs = (f"the sectors {listed(names)}" if names else "no sectors" for names in (hello.sectors, expected))
        raise ProtocolError(
            f"the agent of '{hello.name}' has {own}, but the coordinator's scenario gives it {theirs}; "
            "give both ends the same stations and `cancel_within`"
        )
    if expected and (len(hello.sector_antennas), sum(hello.sector_antennas)) != (len(expected), hello.antenna_count):
        raise ProtocolError(f"the antennas of the sectors of '{hello.name}' do not add up to those of its channel")
    if hello.sector_antennas and not expected:
        raise ProtocolError(f"station '{hello.name}' gives the antennas of sectors, and has none")
    return [by_name[name] for name in hello.sectors or by_name]


def _needs(scenario: Scenario, agent: StationGroup) -> Iterator[tuple[int, str]]:
    """What the run asks of this station's agent, each with the first revision of the protocol that can do it."""
    method = find_method(scenario.method)
    yield method.first_revision, f"the method {scenario.method}"
    if scenario.power_limit != "station":
        yield 1, "`power_limit`"
    if scenario.least_users_per_station is not None:
        yield 1, "`users_per_station`"
    if agent.max_age_s is not None:
        yield 1, "`max_age_s`"
    if scenario.fairness != "subcarrier":
        yield 2, '`fairness = "band"`'
    if scenario.quantizer_name is not None:
        yield 2, "`quantize`" if scenario.quantize else "`quantizer`"
    if scenario.denoise:
        yield 2, "`denoise`"
    if scenario.user_antennas > 1:
        yield 2, "`user_antennas`"
    if not Transmitter.of(scenario.radio).is_ideal:
        yield 2, "the transmitter of `[radio]`"
    if method.sends_targets and (scenario.fairness, scenario.power_limit) != ("subcarrier", "station"):
        key = '`fairness = "band"`' if scenario.fairness == "band" else "`power_limit`"
        yield 3, f"{key} under {scenario.method}"
    if method.sends_targets and scenario.least_users_per_station is not None:
        yield 3, f"`users_per_station` under {scenario.method}"
    if scenario.quantize and isinstance(method, Compressed) and not scenario.cooperation.is_full:
        yield 3, "`quantize` under limited cooperation"
    if scenario.quantize and (isinstance(method, Admm) or type(method) in (Centralized, CentralizedRzf)):
        yield 3, f"`quantize` under {scenario.method}"
    if agent.backhaul.loss:
        yield 3, "`backhaul.loss`"
    if len(agent.stations) > 1:
        yield 3, "one agent for a whole site"
    if scenario.cooperation.limits_carriage and "sites_per_user" in method.serves:
        yield 3, "`backhaul_data_mbps`" if scenario.cooperation.limits_data else "`sites_per_user`"
