"""How far from the best possible, from Python."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vhetnet.api.arguments import FilePath, Matrices, PerStation, plain_settings, station_arrays
from vhetnet.api.call import Call
from vhetnet.bs_agent.sources.stored import Stored
from vhetnet.studies.network_bound import bound_on, scaled_channels


def bound(
    channels: Matrices,
    power_dbm: PerStation | None = None,
    noise_dbm: float | None = None,
    *,
    weights: ArrayLike | None = None,
    convention: str | None = None,
    scenario: FilePath | None = None,
    settings: Mapping[str, Any] | None = None,
) -> float:
    """A PF that no transmitter can pass on these channels within these budgets, not even with dirty-paper coding.

    The arguments are those of `solve`, and the figure stands beside its `pf`; with weights, beside the weighted PF.
    With subcarriers it is a mean over them, or with `fairness = "band"` the bound on the users' mean SE. It assumes
    exact channels and an ideal radio, and so holds for a real one too. Users must have one antenna.
    """
    arranged = station_arrays(channels, "channels")
    call = Call(
        "solve", scenario, {"weights": weights}, plain_settings(settings), power_dbm, noise_dbm, None, convention
    )
    loaded = call.scenario_for(channels, arranged)
    sources = {
        station.name: Stored(channel.in_time_slots(loaded.time_slots), station.csi.convention)
        for station, channel in zip(loaded.stations, arranged, strict=True)
        if station.csi is not None
    }
    own_weights = np.ones(loaded.users) if loaded.weights is None else np.array(loaded.weights)
    return bound_on(scaled_channels(loaded, sources, 0), own_weights, loaded.fairness == "band")
