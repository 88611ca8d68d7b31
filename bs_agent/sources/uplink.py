"""Whose uplink reaches a station. A user that no station hears cannot be served, however good its downlink is."""

from collections.abc import Mapping

import numpy as np

from vhetnet.bs_agent.sources.base import Source
from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.maths.batch import column_power
from vhetnet.common.radio.mcs import SCHEMES
from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.pilots import PilotSettings

RESOURCE_BLOCK_MHZ = 0.36


def uplink_snr_db(scenario: Scenario, seed: int, sources: Mapping[str, Source] | None = None) -> Array:
    """Each user's SNR at the station that hears it best, (users,), in the network that this seed draws.

    The user puts all of `pilots.power_dbm` into one resource block, from its best antenna, and the station combines all
    of its own. No other user interferes. Without a bandwidth, the power is spread over the whole band.
    """
    best = np.zeros(scenario.layers)
    for station in scenario.stations:
        if station.csi is not None:
            raise InputError(f"station '{station.name}' has a `csi`, and only a simulated uplink can be worked out")
        source = Simulated(scenario, station) if sources is None else sources[station.name]
        assert isinstance(source, Simulated)
        gain = column_power(source.channel(seed)).mean(0)
        if source.hearing is not None:
            gain /= np.repeat(source.hearing.boost, scenario.user_antennas) ** 2
        columns = np.arange(scenario.layers) if source.network_columns is None else source.network_columns
        best[columns] = np.maximum(best[columns], gain)
    radio, subcarriers = scenario.radio, scenario.subcarriers or 1
    share_of_band = min(RESOURCE_BLOCK_MHZ / (radio.bandwidth_mhz or RESOURCE_BLOCK_MHZ), 1)
    noise_dbm = radio.noise_dbm(subcarriers, scenario.noise_dbm) + 10 * np.log10(subcarriers * share_of_band)
    with np.errstate(divide="ignore"):
        gain_db = 10 * np.log10(best.reshape(scenario.users, -1).max(1))
    return (scenario.pilots or PilotSettings()).power_dbm + gain_db - noise_dbm


def uplink_reaches(scenario: Scenario, seed: int, sources: Mapping[str, Source] | None = None) -> Array:
    """A mask of the users whose `uplink_snr_db` meets the lowest MCS. Given `sources` need not draw again."""
    return uplink_snr_db(scenario, seed, sources) >= SCHEMES[0].threshold_db
