"""`single-cell`: today's network. Each user attaches to one cell, and no cell takes account of another's users.

The coordinator only stands in for what users measure and for handovers: it tells each station who its users are, and
how much interference they report. The work grows with the links between stations and users.
"""

from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.limits import LARGEST
from vhetnet.common.methods import find_method
from vhetnet.common.methods.wire_form import for_the_wire
from vhetnet.common.radio.mcs import SCHEMES
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.messages import NamedArrays, widened
from vhetnet.coordinator.epoch.solve import MethodRounds, Solve

MOST_PASSES = 12
"""Over all users. Few users still change their cell after the third."""
HYSTERESIS = 1.05
"""A user changes its cell for this much more rate, as with a handover's margin."""
CELLS_TRIED = 8
"""A user chooses among this many of its strongest cells."""
MOST_LAYERS = 32
LEAST_GAIN_LEFT = 1e-3
"""Users are never quite alike, so a strong cell can serve more of them at once than it has dimensions."""


class Links(NamedTuple):
    """One entry for each station and user that it could serve. Powers are over the noise, at the station's budget."""

    station: Array
    user: Array
    gain: Array
    """Of a beam at this user, by the station's estimate."""
    error: Array
    """What any beam adds to that, for the estimate's error."""


class Cells(NamedTuple):
    """One entry for each station."""

    dimensions: Array
    """How many users it can tell apart at once. A HAPS over a small town has about one."""
    band: Array
    """Stations in different bands do not interfere."""
    lanes: int
    """Of each band. Users take turns on them."""


def solve(solve: Solve) -> MethodRounds:
    problem, scenario = solve.problem, solve.scenario
    serving, antennas = problem.serving, scenario.user_antennas
    if solve.limits.must_stop(0, 1):
        return
    reports = [dict(reply.arrays) for reply in (yield NamedArrays(arrays=[], flags=solve.flags()))]
    solve.log_round("measure")

    def by_link(name: str) -> Array:
        return np.abs(np.concatenate([widened(report[name]) for report in reports])).reshape(-1, antennas).mean(1)

    counts = [len(served) // antennas for served in serving.served]
    links = Links(
        np.repeat(np.arange(len(counts)), counts),
        np.concatenate(serving.served)[::antennas] // antennas,
        by_link("gain"),
        by_link("error"),
    )
    has_own_band = scenario.options.get("haps_band") == "own"
    band = np.array([has_own_band and scenario.station(member.name).kind == "haps" for member in problem.members], int)
    cells = Cells(
        np.maximum([widened(report["dimensions"])[0] for report in reports], 1),
        band,
        problem.lanes // (1 + has_own_band),
    )
    from_afar = serving.far_leakage(1.0 * (band == np.arange(2)[:, None]))[:, ::antennas]
    sinr_range = _sinr_range(scenario)
    is_own, interference = attach(links, cells, 1 + from_afar, sinr_range[1])

    halves = 2 * np.arange(problem.lanes) // problem.lanes
    own_rows, interference_rows = (
        np.split(np.repeat(values, antennas), antennas * np.cumsum(counts)[:-1]) for values in (is_own, interference)
    )
    requests = (
        {
            "weight": own_rows[station] * problem.weights[0, serving.served[station]],  # 0 for the users of others
            "interference": np.minimum(interference_rows[station], LARGEST / 10),
            "power": 2.0 * (halves == band[station]) if has_own_band else np.ones(problem.lanes),
            "sinr_range": sinr_range,
        }
        for station in range(len(counts))
    )
    solve.round, flags, declared = 1, solve.flags(), find_method(scenario.method).down
    yield [
        NamedArrays(arrays=for_the_wire(request, declared, member.sizes, solve.quantizer), flags=flags)
        for request, member in zip(requests, problem.members, strict=True)
    ]
    solve.log_round("attach")


def _sinr_range(scenario: Scenario) -> Array:
    """Below it a user decodes nothing, and above it a user gains nothing. Shannon's rates have neither end."""
    if scenario.radio.bandwidth_mhz is None:
        return np.array([0, LARGEST / 10])
    return 10 ** (np.array([SCHEMES[0].threshold_db, SCHEMES[scenario.radio.top_mcs].threshold_db + 3]) / 10)


def attach(links: Links, cells: Cells, floor: Array, most_sinr: float) -> tuple[Array, Array]:
    """Let one user after another move to the cell that would give it most, given that cell's load.

    `floor` (bands, users) is the noise and the leakage of stations that have no link. Return a mask of the links that
    are used, and each link's noise and interference. A cell without users is silent.
    """
    stations = len(cells.band)
    by_user = np.lexsort((-links.gain, links.user))
    by_user = by_user[links.gain[by_user] > 0]
    choices = [own[:CELLS_TRIED] for own in np.split(by_user, np.flatnonzero(np.diff(links.user[by_user])) + 1)]
    choices = [own for own in choices if len(own)]
    chosen = np.array([own[0] for own in choices], int)
    load = np.bincount(links.station[chosen], minlength=stations)
    for _ in range(MOST_PASSES):
        interference, before = _interference(links, cells, floor, load > 0), chosen.copy()
        gain, error = links.gain / interference, links.error / interference
        for user, own in enumerate(choices):
            load[links.station[chosen[user]]] -= 1
            offered = links.station[own]
            rates = _expected_se(
                gain[own], error[own], load[offered] + 1, cells.dimensions[offered], cells.lanes, most_sinr
            )
            chosen[user] = own[np.argmax(rates * np.where(own == chosen[user], HYSTERESIS, 1))]
            load[links.station[chosen[user]]] += 1
        if np.array_equal(chosen, before):
            break
    return np.isin(np.arange(len(links.user)), chosen), _interference(links, cells, floor, load > 0)


def _interference(links: Links, cells: Cells, floor: Array, is_on: Array) -> Array:
    """For each link, what its user receives from the other stations of its band."""
    leakage = (links.gain / cells.dimensions[links.station] + links.error) * is_on[links.station]
    band = cells.band[links.station]
    total = np.bincount(band * floor.shape[1] + links.user, leakage, floor.size).reshape(floor.shape)
    return floor[band, links.user] + np.maximum(total[band, links.user] - leakage, 0)


def _expected_se(gain: Array, error: Array, load: Array, dimensions: Array, lanes: int, most_sinr: float) -> Array:
    """A user's SE in each cell, if that serves the best number of its users at once.

    With k layers a user has k/load of the band and 1/k of the power, and nulls take (k − 1)/dimensions of its gain.
    The other layers reach it through the estimate's error. `gain` and `error` are over its noise and interference.
    """
    layers = np.arange(1, min(load.max(), MOST_LAYERS) + 1)[:, None]
    left = np.maximum(1 - (layers - 1) / dimensions, LEAST_GAIN_LEFT)
    sinr = (gain * left + error) / (layers + error * (layers - 1))
    fits = (np.minimum(load / lanes, MOST_LAYERS) <= layers) & (layers <= load)  # each user needs a lane at least
    return np.max(fits * layers / load * np.log1p(np.minimum(sinr, most_sinr)), 0)
