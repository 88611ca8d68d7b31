"""Estimates from uplink pilots: who shares a pilot, and what a station makes of the pilots that it receives."""

from typing import NamedTuple

import numpy as np

from vhetnet.bs_agent.channel_models.hearing import hearing_steps
from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import column_power, squared
from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.pilots import PilotSettings
from vhetnet.common.simulation.world import complex_normal, user_positions, while_same

NEIGHBOURS_FOR_EACH_PILOT, MOST_NEIGHBOURS = 3, 1024
"""A user chooses its pilot by this many of the users that are nearest to it."""
USERS_AT_ONCE = 1024


class PilotEstimate(NamedTuple):
    channel: Array  # (subcarriers, antennas, columns)
    error: Array  # (columns,): the variance of its error at one antenna


class _Modes(NamedTuple):
    """The spatial covariance of a station's links, for a mean gain of 1 at one antenna.

    A mast sees its users near the horizon, and a HAPS sees a town in a few beams. Noise fills all other directions. If
    it stayed in the estimates, a design would send its beams along it, where nobody receives them.
    """

    vectors: Array  # (antennas, modes), orthonormal
    power: Array  # (modes,)
    elsewhere: float  # the power in each direction that the modes do not span


def pilot_of_layers(scenario: Scenario, seed: int, steps: float) -> Array:
    """The pilot that each antenna of each user sends at the time `steps`, (layers,).

    It depends on the users' places alone. So every station finds the same, whichever others are on the air. Users who
    move get their pilots anew whenever the stations choose their links anew.
    """
    return _assigned(scenario, seed, hearing_steps(scenario, steps))


@while_same
def _assigned(scenario: Scenario, seed: int, steps: float) -> Array:
    assert scenario.pilots is not None
    places = user_positions(scenario.model, scenario.users, seed, steps)
    return scenario.layer_map.layers_of(kept_apart(places, scenario.pilots.count // scenario.user_antennas))


def kept_apart(places: Array, pilots: int) -> Array:
    """A pilot for each user. In turn, each takes the one that it hears least from the users before it.

    A neighbour counts with the inverse fourth power of its distance. Among pilots that no neighbour has, it takes the
    least used, since a HAPS hears all users alike.
    """
    users = len(places)
    if users <= pilots:
        return np.arange(users)
    from scipy.spatial import KDTree

    tree, neighbours = KDTree(places), min(NEIGHBOURS_FOR_EACH_PILOT * pilots, MOST_NEIGHBOURS, users)
    chosen, uses = np.full(users, pilots), np.zeros(pilots)  # a user with no pilot yet has the number past the last
    for first in range(0, users, USERS_AT_ONCE):
        distance_m, nearest = tree.query(places[first : first + USERS_AT_ONCE], neighbours)
        for user, (others, nearness) in enumerate(zip(nearest, np.maximum(distance_m, 1) ** -4, strict=True), first):
            heard = np.bincount(chosen[others], nearness, pilots + 1)[:pilots]
            chosen[user] = np.where(heard == heard.min(), uses, np.inf).argmin()
            uses[chosen[user]] += 1
    return chosen


def pilot_noise(pilots: PilotSettings, noise_dbm: float, subcarriers: int, user_antennas: int) -> float:
    """The noise's variance on a pilot that has been correlated, in the units of |h|². `noise_dbm` is a subcarrier's."""
    return 10 ** ((noise_dbm - pilots.power_dbm) / 10) * subcarriers * user_antennas / pilots.count


def from_pilots(
    truth: Array, sent: Array, noise: float, rng: np.random.Generator, known_directions: bool = False
) -> PilotEstimate:
    """A station's estimate of its channel, whose columns have `sent` these pilots.

    Each pilot arrives as the sum of its senders' channels, and noise. What a station learns over a long time is taken
    from the true channel: each link's mean gain, and the spatial covariance of all links together.
    """
    in_use, pilot_of = np.unique(sent, return_inverse=True)
    received = np.sqrt(noise) * complex_normal(rng, *truth.shape[:2], len(in_use))
    by_pilot = np.argsort(pilot_of, kind="stable")
    received += np.add.reduceat(truth.take(by_pilot, 2), np.searchsorted(pilot_of[by_pilot], range(len(in_use))), 2)
    if known_directions:
        return _from_directions(received, pilot_of, noise, _beams_of(truth))
    return _from_modes(received, pilot_of, noise, column_power(truth).mean(0) / truth.shape[1], _modes_of(truth[0]))


def _modes_of(channel: Array) -> _Modes:
    """From the directions of the links (antennas, columns), each of which counts the same.

    Few links span few modes by chance. So their covariance is shrunk toward that of independent antennas, to the share
    of its departure from that which pairs of different links confirm (Ledoit and Wolf, 2004).
    """
    antennas, size = len(channel), np.linalg.norm(channel, axis=0)
    directions = channel[:, size > 0] / size[size > 0]
    if (links := directions.shape[1]) < 2:
        return _Modes(np.empty((antennas, 0)), np.empty(0), 1.0)
    vectors, values, _ = np.linalg.svd(directions, full_matrices=False)
    power = values**2 * (antennas / links)
    departure = power @ power - antennas
    confirmed = (links * departure - antennas * (antennas - 1)) / (links - 1)
    trust = min(confirmed / departure, 1.0) if confirmed > 0 and antennas > 1 else 0.0
    return _Modes(vectors, 1 + trust * (power - 1), 1 - trust)


def _from_modes(received: Array, pilot_of: Array, noise: float, gain: Array, modes: _Modes) -> PilotEstimate:
    """The MMSE estimate by a station that knows each link's mean `gain` at one antenna, and the modes of them all.

    In each mode, a sender's estimate is its pilot times its share of that pilot's power. So those who share a pilot
    look alike to the station, which is pilot contamination.
    """
    antennas, vectors, on_pilot = received.shape[1], modes.vectors, np.bincount(pilot_of, gain)
    power = np.append(modes.power, modes.elsewhere)[:, None]
    kept = power / (power * on_pilot + noise)  # (modes and then all other directions, pilots)
    filtered = received * kept[-1] + vectors @ ((vectors.conj().T @ received) * (kept[:-1] - kept[-1]))
    errors = kept[:, pilot_of] * gain * (power * (on_pilot[pilot_of] - gain) + noise)
    error = (errors[:-1].sum(0) + (antennas - len(modes.power)) * errors[-1]) / antennas
    return PilotEstimate(np.take(filtered, pilot_of, 2) * gain, error)


def _from_directions(received: Array, pilot_of: Array, noise: float, beams: Array) -> PilotEstimate:
    """The MMSE estimate of links that are each an unknown gain of variance 1 on a known beam, (antennas, columns).

    The array then gathers each pilot's power, and tells its senders apart by their directions.
    """
    antennas, columns = beams.shape
    gains, left = np.empty((len(received), columns), complex), np.empty(columns)
    for pilot in range(received.shape[2]):
        own = beams[:, senders := np.flatnonzero(pilot_of == pilot)]
        filters = np.linalg.solve(own @ own.conj().T + noise * np.eye(antennas), own)
        gains[:, senders] = received[..., pilot] @ filters.conj()
        left[senders] = np.maximum(1 - np.vecdot(own.T, filters.T).real, 0)
    return PilotEstimate(beams * gains[:, None], left * squared(beams).mean(0))


def _beams_of(truth: Array) -> Array:
    """For a channel in which each link has one direction: that direction at the link's mean gain, with any phase."""
    size = np.linalg.norm(truth[0], axis=0)
    mean_size = np.sqrt(squared(truth).sum(1).mean(0))
    return truth[0] * np.divide(mean_size, size, out=np.zeros(len(size)), where=size > 0)
