"""Scoring anyone's beams, from Python."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vhetnet.api.arguments import FilePath, Matrices, plain_settings, station_arrays
from vhetnet.api.call import Call
from vhetnet.bs_agent.readers import Channel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.words import listed
from vhetnet.common.maths.batch import adjoint, squared
from vhetnet.common.maths.layer_map import LayerMap
from vhetnet.common.radio.transmitter import Transmitter
from vhetnet.common.scenario import Scenario
from vhetnet.coordinator.records.epoch_record import Rates
from vhetnet.coordinator.roster.users import numbers_in
from vhetnet.coordinator.scoring import quality
from vhetnet.coordinator.scoring.backhaul import hold_to_capacity
from vhetnet.coordinator.scoring.receiver import layer_sinr, reception_of
from vhetnet.coordinator.scoring.scorer import Throughput


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` found. Users are in the order of the first channel that names them."""

    sinr: Array = field(repr=False)
    """The true SINR as a ratio: (users,), or (users, subcarriers) where the channels have that axis.

    With `user_antennas` there is a row for each layer, with the SINR behind its user's MMSE receiver.
    """
    se: Array
    """(users,): log2(1 + SINR) in b/s/Hz, as a mean over the subcarriers. An empty one counts as 0."""
    pf: float
    """Σ_u log2(SE_u) over the users that some station reaches, as the same mean; −∞ if one of them gets nothing."""
    weighted_pf: float
    """Σ_u weight_u · log2(SE_u), likewise."""
    power_w: Array
    """(stations,): what each station sends, over all subcarriers. No budget is checked."""
    unserved: list[int]
    """Users whose channel is zero at every station."""
    empty_subcarriers: int
    """How many subcarriers have a channel of zero at every station."""
    rate_mbps: Array | None = None
    """(users,): the delivered rate in Mbit/s. It and the next three are None without `radio.bandwidth_mhz`."""
    median_mbps: float | None = None
    """The median of the users' rates."""
    p5_mbps: float | None = None
    """The 5th percentile of the users' rates."""
    top_mcs_users: list[int] | None = None
    """The users at the highest MCS, on whom more SINR would be wasted."""

    @property
    def sinr_db(self) -> Array:
        """`sinr` in dB."""
        with np.errstate(divide="ignore"):
            return 10 * np.log10(self.sinr)


def evaluate(
    channels: Matrices,
    beamformers: Matrices,
    noise_dbm: float | None = None,
    *,
    convention: str | None = None,
    weights: ArrayLike | None = None,
    site_of: Sequence[str] | None = None,
    scenario: FilePath | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Evaluation:
    """The true SINR, SE and PF of these beams on these channels, whoever designed them and on whatever estimate.

        SINR_u = |Σ_b h_buᴴ w_bu|² / (σ² + Σ_{k≠u} |Σ_b h_buᴴ w_bk|²)

    `channels`, `noise_dbm` (σ², per user and subcarrier), `convention`, `site_of`, `scenario` and `settings` are as for
    `solve`. Of the keys, the `radio` table, `user_antennas`, `fairness`, `power_limit`, `weights` and
    `backhaul_data_mbps` matter here. `beamformers` has an array for each station, in √W and in the shape of its
    channel. Bad input raises `InputError`.
    """
    if noise_dbm is not None:
        if isinstance(noise_dbm, bool) or not isinstance(noise_dbm, numbers.Real) or not -250 <= noise_dbm <= 150:
            raise InputError(f"`noise_dbm` must be a number from -250 to 150, not {noise_dbm!r:.40}")
        noise_dbm = float(noise_dbm)
    arranged = station_arrays(channels, "channels")
    call = Call("evaluate", scenario, {}, plain_settings(settings), 0, noise_dbm, None, convention, site_of)
    loaded = call.scenario_for(channels, arranged)
    found = _scored(loaded, arranged, beamformers, weights)
    call.warn_of_score(channels, loaded)
    return found


def _scored(
    scenario: Scenario, arranged: list[Channel], beamformers: Matrices, weights: ArrayLike | None
) -> Evaluation:
    arranged = [channel.in_time_slots(scenario.time_slots) for channel in arranged]
    transmitter, per_antenna = Transmitter.of(scenario.radio), scenario.power_limit == "antenna"
    beams = [transmitter.loaded(own, per_antenna) for own in _checked_beams(beamformers, arranged)]
    noise_w = 10 ** (scenario.radio.noise_dbm(len(beams[0]), scenario.noise_dbm) / 10 - 3)
    names = next((channel.user_names for channel in arranged if channel.user_names), None)
    antennas, layers = scenario.user_antennas, np.arange(scenario.layers)
    amplitudes, distortion, reached, sends_to = 0, np.zeros(()), False, dict[str, Any]()
    for channel, own, station in zip(arranged, beams, scenario.stations, strict=True):
        order = _column_order(channel.user_names, names, scenario.layers)
        matrix = channel.values[0][..., order].astype(complex) / math.sqrt(noise_w)  # (subcarriers, antennas, layers)
        if station.csi is not None and station.csi.convention == "hx":
            matrix = matrix.conj()
        amplitudes = amplitudes + adjoint(matrix) @ own[..., order]
        if (added := transmitter.distortion(matrix, own[..., order], layers, antennas)) is not None:
            distortion = distortion + added.reshape(len(added), -1, antennas, antennas)
        reached, sends_to[station.name] = reached | matrix.any(1), own[..., order].any((0, 1))
    sinr = layer_sinr(reception_of(transmitter.coherent_gain * np.asarray(amplitudes), antennas), distortion)
    checked = _checked_weights(scenario.weights if weights is None else weights, scenario.users)
    return _figures(scenario, sinr, np.asarray(reached), checked, beams, arranged[0], sends_to)


def _figures(
    scenario: Scenario,
    sinr: Array,
    reached: Array,
    weights: Array,
    beams: list[Array],
    first: Channel,
    sends_to: Mapping[str, Array],
) -> Evaluation:
    """`sinr` and `reached` are (subcarriers, layers). `sends_to` has a mask of the layers for each station."""
    occupied = reached.any(1)
    if not occupied.any():
        raise InputError("every channel is zero, so there is nothing to score")
    throughput = Throughput.of(sinr, scenario.radio)
    se, counts = quality.judged_se(scenario, throughput.se, reached)
    with np.errstate(divide="ignore"):
        utility = np.where(counts, np.log2(se), 0)
    data_mhz = scenario.radio.data_mhz
    rates = Rates() if data_mhz is None else quality.rates(throughput, scenario.layer_map, data_mhz)
    if scenario.cooperation.limits_data:
        sites = scenario.cooperation.sites
        carried = np.array([sum(sends_to[station.name] for station in site.stations) for site in sites])
        site, user = np.nonzero(scenario.layer_map.by_user(carried))
        hold_to_capacity(rates, site, user, np.array([each.data_limit_mbps for each in sites]))
    return Evaluation(
        sinr=sinr.T if first.has_subcarriers else sinr[0],
        se=se.mean(0),
        pf=float(utility.sum(1).mean()),
        weighted_pf=float((utility * weights).sum(1).mean()),
        power_w=np.array([squared(own).sum() for own in beams]),
        unserved=quality.unserved(scenario, reached),
        empty_subcarriers=int(np.count_nonzero(~occupied)),
        rate_mbps=np.array(rates["rate_mbps"]) if rates else None,
        median_mbps=rates.get("median_mbps"),
        p5_mbps=rates.get("p5_mbps"),
        top_mcs_users=rates.get("top_mcs_users"),
    )


def _checked_beams(beamformers: Matrices, channels: list[Channel]) -> list[Array]:
    """For each station, (subcarriers, antennas, users)."""
    beams = station_arrays(beamformers, "beamformers")
    if len(beams) != len(channels):
        raise InputError(
            f"there are {len(channels)} channels and {len(beams)} beamformers; give one of each per station"
        )
    for index, (own, channel) in enumerate(zip(beams, channels, strict=True)):
        if own.values.shape != channel.values.shape:
            raise InputError(
                f"beamformers[{index}] has the shape {np.shape(beamformers[index])}; it must be that of its channel, "
                "antennas x users (x subcarriers)"
            )
    return [own.values[0].astype(complex) for own in beams]


def _column_order(own: tuple[str, ...] | None, names: tuple[str, ...] | None, layers: int) -> Array:
    """The column of each layer in a station's arrays, whose users have the names `own`, as `solve` matches them."""
    if own is None or names is None:
        return np.arange(layers)
    if set(own) == set(names):
        places = {name: place for place, name in enumerate(own)}
        return LayerMap(len(own), layers // len(own)).layers_of(np.array([places[name] for name in names]))
    if numbers_in(own) is None or numbers_in(own) != numbers_in(names):
        raise InputError(f"the stations name different users: {listed(names)}; and {listed(own)}. Give them the same")
    return np.arange(layers)


def _checked_weights(weights: ArrayLike | None, users: int) -> Array:
    try:
        checked = np.ones(users) if weights is None else np.asarray(weights, float)
    except (TypeError, ValueError):
        checked = np.empty(0)
    if checked.shape != (users,) or not (np.isfinite(checked) & (checked > 0)).all():
        raise InputError(f"`weights` must be {users} positive numbers, one for each user")
    return checked
