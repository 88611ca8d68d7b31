"""Which links a station of a large simulated network draws: the strong ones, and a sample that stands for the rest.

Weak links cannot just be left out, since together they interfere, and under free-space loss their sum grows without
end. So a weak link is drawn with a chance in proportion to its gain, and its power is divided by that chance. What each
user receives from all stations is then right in the mean. This is priority sampling (Duffield, Lund and Thorup, 2007).

Each link's gain is normalized by that user's other links, so that users indoors or out of town are heard too. Choosing
takes a distance for every user, which is the one step of a large network that grows with stations × users.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vhetnet.bs_agent.channel_models.base import ChannelModel
from vhetnet.bs_agent.channel_models.links import RadioLinks
from vhetnet.common.basics.arrays import Array
from vhetnet.common.scenario import Scenario
from vhetnet.common.simulation.world import seeded_rng, user_positions, while_same

SURELY_TRIED_FOR_EACH_HEARD = 3
SITES_AROUND = 8
"""A user's reach is its distance to the farthest of this many nearest sites."""
RENEW_M = 50
"""Each time that the users have moved this far, a station chooses its links anew."""


class Hearing(NamedTuple):
    """The links that a station draws."""

    users: Array  # their numbers, rising
    boost: Array  # on each one's amplitude: 1 for a strong link, and more for one that stands for others too


def hearing_steps(scenario: Scenario, steps: float) -> float:
    """The time at which the links that hold at `steps` were chosen. Both count `model.step_s`."""
    step_m = scenario.model.speed_mps * scenario.model.step_s
    return steps * step_m // RENEW_M * RENEW_M / step_m if step_m else 0


def choose_links(scenario: Scenario, model: type[ChannelModel], links: RadioLinks, count: int, steps: float) -> Hearing:
    """Choose `count` of the station's `links`, by the users' places at the time `steps`.

    Each link's gain is normalized by that user's other links. So a user who is indoors, or far from every site, is
    heard as surely as one in the middle of the town.
    """
    station, rng = links.station, seeded_rng(links.seed, "hearing", links.station.name)
    assert station.position_m is not None
    east, north, squared_reach = _surroundings(scenario, station.tier, links.seed, steps)
    x, y, height_m = station.position_m
    remoteness = ((east - x) ** 2 + (north - y) ** 2 + max(height_m, 1) ** 2) / squared_reach
    tried, chance = _thinned(remoteness, SURELY_TRIED_FOR_EACH_HEARD * count, model.loss_exponent, rng)

    links = replace(links, heard=tried)
    gain_db = model(links).mean_gain_db(links.geometry(steps)) + links.indoor_loss_db
    weight = 10 ** (gain_db / 10) * squared_reach[tried].astype(float) ** (model.loss_exponent / 2) / chance
    priority = weight / (1 - rng.random(len(tried)))
    ranked = np.argpartition(-priority, count)
    kept, threshold = np.sort(ranked[:count]), priority[ranked[count]]
    raised = np.divide(threshold, weight[kept], out=np.ones(count), where=weight[kept] < threshold)
    return Hearing(tried[kept], np.sqrt(raised / chance[kept]))


def _thinned(remoteness: Array, surely: int, loss_exponent: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw the users whose gain is computed at all, and return them with the probability of each draw. `remoteness` is
    a squared distance.

    The `surely` nearest are all tried. Beyond them the chance falls as the share of a ring of users in the station's
    leakage does. Under free-space loss it does not fall, since a strong link may be anywhere.
    """
    if surely >= len(remoteness):
        return np.arange(len(remoteness)), np.ones(len(remoteness))
    edge = np.partition(remoteness, surely)[surely]
    chance = np.minimum(edge / remoteness, 1) ** max(loss_exponent / 2 - 1, 0)
    tried = np.flatnonzero(rng.random(len(chance), np.float32) < chance)
    return tried, chance[tried].astype(float)


@while_same
def _surroundings(scenario: Scenario, tier: str, seed: int, steps: float) -> Array:
    """Each user's x, y and squared reach among the stations of one tier, (3, users). A process works them out once."""
    from scipy.spatial import KDTree

    users = user_positions(scenario.model, scenario.users, seed, steps)
    sites = np.unique([s.position_m for s in scenario.stations if s.tier == tier and s.position_m is not None], axis=0)
    reach_m, _ = KDTree(sites).query(np.insert(users, 2, 0, axis=1), [min(SITES_AROUND, len(sites))])
    return np.array([*users.T, np.maximum(reach_m[:, 0], 1) ** 2], np.float32)
