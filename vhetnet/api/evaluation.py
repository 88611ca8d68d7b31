"""Scoring anyone's beams, from Python."""

import math
import numbers
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from vhetnet.api.arguments import Matrices, conventions, station_arrays
from vhetnet.bs_agent.readers import Channel
from vhetnet.common.errors import InputError
from vhetnet.common.maths.batch import Array, adjoint, squared
from vhetnet.common.maths.utility import spectral_efficiency, true_sinr
from vhetnet.coordinator.roster.users import numbers_in
from vhetnet.terminal.words import listed


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` found. Users are in the order of the first channel that names them."""

    sinr: Array = field(repr=False)
    """The true SINR as a ratio: (users,), or (users, subcarriers) where the channels have that axis."""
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

    @property
    def sinr_db(self) -> Array:
        with np.errstate(divide="ignore"):
            return 10 * np.log10(self.sinr)


def evaluate(
    channels: Matrices,
    beamformers: Matrices,
    noise_dbm: float,
    *,
    convention: str | None = None,
    weights: ArrayLike | None = None,
) -> Evaluation:
    """The true SINR, SE and PF of these beams on these channels, whoever designed them and on whatever estimate.

        SINR_u = |Σ_b h_buᴴ w_bu|² / (σ² + Σ_{k≠u} |Σ_b h_buᴴ w_bk|²)

    `channels`, `noise_dbm` (σ², per user and subcarrier) and `convention` are as for `solve`. `beamformers` has an
    array for each station, in √W and in the shape of its channel. Bad input raises `InputError`.
    """
    if isinstance(noise_dbm, bool) or not isinstance(noise_dbm, numbers.Real) or not -250 <= float(noise_dbm) <= 150:
        raise InputError(f"`noise_dbm` must be a number from -250 to 150, not {noise_dbm!r:.40}")
    arranged = station_arrays(channels, "channels")
    beams = _checked_beams(beamformers, arranged)
    names = next((channel.user_names for channel in arranged if channel.user_names), None)
    amplitudes, reached = 0, False
    for channel, own, its_convention in zip(arranged, beams, conventions(channels, convention), strict=True):
        order = _user_order(channel.user_names, names, own.shape[2])
        matrix = channel.values[0][..., order].astype(complex)  # (subcarriers, antennas, users)
        if its_convention == "hx":
            matrix = matrix.conj()
        amplitudes = amplitudes + adjoint(matrix) @ own[..., order]
        reached = reached | matrix.any(1)
    sinr = true_sinr(np.asarray(amplitudes) / math.sqrt(10 ** (noise_dbm / 10 - 3)))
    return _figures(sinr, np.asarray(reached), _checked_weights(weights, sinr.shape[1]), beams, arranged[0])


def _figures(sinr: Array, reached: Array, weights: Array, beams: list[Array], first: Channel) -> Evaluation:
    """`sinr` and `reached` are (subcarriers, users)."""
    occupied = reached.any(1)
    if not occupied.any():
        raise InputError("every channel is zero, so there is nothing to score")
    se = spectral_efficiency(sinr)
    with np.errstate(divide="ignore"):
        utility = np.where(reached, np.log2(se), 0)
    return Evaluation(
        sinr=sinr.T if first.has_subcarriers else sinr[0],
        se=se.mean(0),
        pf=float(utility.sum(1).mean()),
        weighted_pf=float((utility * weights).sum(1).mean()),
        power_w=np.array([squared(own).sum() for own in beams]),
        unserved=np.flatnonzero(~reached.any(0)).tolist(),
        empty_subcarriers=int(np.count_nonzero(~occupied)),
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


def _user_order(own: tuple[str, ...] | None, names: tuple[str, ...] | None, users: int) -> list[int]:
    """The column of each user in a station's arrays, whose users have the names `own`. `solve` matches them so too."""
    if own is None or names is None:
        return list(range(users))
    if set(own) == set(names):
        columns = {name: column for column, name in enumerate(own)}
        return [columns[name] for name in names]
    if numbers_in(own) is None or numbers_in(own) != numbers_in(names):
        raise InputError(f"the stations name different users: {listed(names)}; and {listed(own)}. Give them the same")
    return list(range(users))


def _checked_weights(weights: ArrayLike | None, users: int) -> Array:
    try:
        checked = np.ones(users) if weights is None else np.asarray(weights, float)
    except (TypeError, ValueError):
        checked = np.empty(0)
    if checked.shape != (users,) or not (np.isfinite(checked) & (checked > 0)).all():
        raise InputError(f"`weights` must be {users} positive numbers, one for each user")
    return checked
