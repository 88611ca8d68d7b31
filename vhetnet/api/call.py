"""The scenario of a call from Python, whose channels are in memory: from a file, the arguments and `settings`."""

import math
import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np

from vhetnet.api.arguments import FilePath, Matrices, PerStation, conventions, for_each_station, name_of
from vhetnet.bs_agent.readers import Channel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError, InputWarning
from vhetnet.common.basics.words import counted, listed
from vhetnet.common.maths.layer_map import MAX_USER_ANTENNAS
from vhetnet.common.methods import find_method
from vhetnet.common.methods.idle_keys import TIERS, Key, changed_keys, describe, idle_keys
from vhetnet.common.scenario import Scenario, build_scenario
from vhetnet.common.scenario_parts.documents import overridden, read_document
from vhetnet.common.settings.csi import Csi

SHOWN_BY_ARRAYS = frozenset(
    {"users", "subcarriers", "noise_dbm", "radio.noise_figure_db", "evaluate", "user_names", "format_version"}
    | {f"model.{key}" for key in ("area_m", "centre_deg", "placement", "user_positions_m")}
    | {f"stations.{key}" for key in ("name", "kind", "count", "enabled", "sectors")}
    | {f"stations.{key}" for key in ("position_m", "latitude", "longitude", "height_m")}
)
"""Beside those of the simulation, the keys that a call does not miss once it has what `draw_network` returns."""
SCORED_KEYS = "radio.", "user_antennas", "fairness", "power_limit", "weights", "backhaul_data_mbps"
"""Those that `evaluate` reads."""


def _is_site_name(site: object) -> bool:
    return site is None or isinstance(site, str | numbers.Integral)


class DrawnChannels(list[Array]):
    """The list that `draw_network` returns. It knows its scenario only so that a call which lacks that can say so."""

    scenario: Scenario


@dataclass(frozen=True)
class Call:
    """`settings` override the arguments, which override the file. An argument that is None was not given."""

    caller: Literal["solve", "Tracker", "evaluate"]
    file: FilePath | None
    keys: Mapping[str, Any]
    """The arguments that have the name of a scenario's key."""
    settings: Mapping[str, Any]
    power_dbm: PerStation | None
    noise_dbm: float | None
    csi_error_db: PerStation | None
    convention: str | None
    site_of: Sequence[str] | None = None
    usual_method: str = "admm"

    def __post_init__(self) -> None:
        given = {key: value for key, value in self.keys.items() if value is not None}
        if "method" in given:
            given["method"] = name_of(given["method"])
        if "weights" in given:
            given["weights"] = np.asarray(given["weights"], object).tolist()
        object.__setattr__(self, "keys", given)
        if self.file is not None and not isinstance(self.file, str | PathLike):
            raise InputError(f"`scenario` must be the path of a file, not {self.file!r:.40}; keys go in `settings`")

    def scenario_for(self, channels: Matrices, arranged: Sequence[Channel]) -> Scenario:
        """Each of its stations has a `csi` that stands for one of the arrays."""
        file = None if self.file is None else Path(self.file).expanduser()
        document = {"method": self.usual_method, **read_document(file), **self.keys}
        if arranged[0].user_antennas > 1:  # as `read_channel` has found it in the file
            document["user_antennas"] = arranged[0].user_antennas
        user_antennas = self.settings.get("user_antennas", document.get("user_antennas"))
        document["users"] = self._users_in(arranged[0].values.shape[3], user_antennas)
        if self.noise_dbm is not None:
            document["noise_dbm"] = self.noise_dbm
        own = self._own_keys(channels)
        scenario = self._with_stations(document, own, str(file or self.caller))
        if file is None and self.noise_dbm is None and scenario.radio.noise_figure_db is None:
            raise InputError(
                "`noise_dbm` must be a number from -250 to 150, unless `settings` has `radio.noise_figure_db` or a "
                "`scenario` is given"
            )
        if self.caller != "evaluate":
            find_method(scenario.method, file and file.parent)
        return self._with_noise(scenario, arranged[0].in_time_slots(scenario.time_slots).values.shape[1])

    def warn(self, channels: Matrices, scenario: Scenario, joined: Mapping[str, Mapping[str, Any]]) -> list[str]:
        """Issue and return the warnings of keys that have no effect, and of keys that were left behind."""
        assert self.caller != "evaluate"
        idle, lost = idle_keys([scenario], self.caller, joined), self._left_behind(channels, scenario)
        if self.file is not None or isinstance(channels, DrawnChannels):
            idle = {key: reason for key, reason in idle.items() if not key.is_drawn}
        if lost and isinstance(channels, DrawnChannels):
            anyway = idle_keys([channels.scenario.model_copy(update={"method": scenario.method})], self.caller)
            lost = [key for key in lost if key not in anyway]
        return self._issued([*self._of_lost(lost), *describe(idle)])

    def warn_of_score(self, channels: Matrices, scenario: Scenario) -> None:
        """`evaluate` accepts the keys of a design without a warning, as they describe the beams that it is given."""
        lost = [key for key in self._left_behind(channels, scenario) if key.name.startswith(SCORED_KEYS)]
        idle = {Key("phase_error_deg"): "`evaluate` scores the channels as they are given"}
        has_phase_error = any(station.phase_error_deg for station in scenario.stations)
        self._issued([*self._of_lost(lost), *describe(idle if has_phase_error else {})])

    def _own_keys(self, channels: Matrices) -> list[dict[str, Any]]:
        """What the arguments say of each station."""
        powers = for_each_station(self.power_dbm, len(channels), "power_dbm")
        errors = for_each_station(self.csi_error_db, len(channels), "csi_error_db")
        if self.file is None and None in powers:
            raise InputError("`power_dbm` needs a number for every station, unless a `scenario` is given")
        stations, sites = [], self._site_names(len(channels))
        for power_dbm, error_db, convention, site in zip(
            powers, errors, conventions(channels, self.convention), sites, strict=True
        ):
            csi = {"file": "memory"} | ({"convention": convention} if convention else {})
            stations.append({"power_dbm": power_dbm, "csi_error_db": error_db, "site": site, "csi": csi})
        return stations

    def _site_names(self, stations: int) -> list[str | None]:
        """Numbers serve as names too."""
        sites = [None] * stations if self.site_of is None else np.asarray(self.site_of, object).tolist()
        if not (isinstance(sites, list) and len(sites) == stations and all(map(_is_site_name, sites))):
            raise InputError(f"`site_of` must be a list with the name of a site for each of the {stations} stations")
        return [None if site is None else str(site) for site in sites]

    def _with_stations(self, document: dict[str, Any], own: list[dict[str, Any]], what: str) -> Scenario:
        """The stations are the file's. Without one, or if it describes none that fit, they are station-0 and so on."""
        if self.file is not None:
            merged = overridden(document, self.settings)
            tiers = [merged[tier] for tier in TIERS if isinstance(merged.get(tier), dict)]
            is_listed = "stations" in merged or "sites" in merged or any("count" in tier for tier in tiers)
            if is_listed or "csi" not in merged:
                described = build_scenario(merged, what=what)
                if len(described.stations) == len(own):
                    return self._on_arrays(described, own)
                if is_listed:
                    names = listed([station.name for station in described.stations])
                    raise InputError(
                        f"{what} has {counted(len(described.stations), 'station')} ({names}), but there are channels "
                        f"for {len(own)}; give one for each in that order, or switch some off with `enabled = false`"
                    )
            if isinstance(shared := document.pop("csi", None), dict) and "convention" in shared:
                own = [keys | {"csi": {"convention": shared["convention"], **keys["csi"]}} for keys in own]
        stations = [{"name": f"station-{index}", **keys} for index, keys in enumerate(own)]
        return build_scenario(document | {"stations": stations}, self.settings, what)

    def _on_arrays(self, described: Scenario, own: list[dict[str, Any]]) -> Scenario:
        """The file's stations with the arrays for their channels, and with what the arguments say of them."""
        named = [{"name": station.name, **keys} for station, keys in zip(described.stations, own, strict=True)]
        checked = build_scenario({"stations": named}, what=self.caller).stations
        stations = []
        for station, keys, given in zip(described.stations, own, checked, strict=True):
            update = {
                key: getattr(given, key)
                for key in ("power_dbm", "csi_error_db", "site")
                if keys[key] is not None and f"stations.{station.name}.{key}" not in self.settings
            }
            csi = {"convention": station.csi.convention if station.csi else "hermitian"} | keys["csi"]
            stations.append(station.model_copy(update=update | {"csi": Csi(**csi)}))
        tables: dict[str, Any] = {"stations": tuple(stations)}
        if self.csi_error_db is not None:  # which replaces the file's, so that is not set in vain
            tables |= {tier: getattr(described, tier).model_copy(update={"csi_error_db": None}) for tier in TIERS}
            tables["csi_error_db"] = None
        return described.model_copy(update=tables)

    def _with_noise(self, scenario: Scenario, subcarriers: int) -> Scenario:
        """The argument overrides the file's noise figure. Where it only repeats what a figure gives, that stays."""
        radio = scenario.radio
        if self.noise_dbm is None or radio.noise_figure_db is None:
            return scenario
        if math.isclose(radio.noise_dbm(subcarriers, 0), scenario.noise_dbm, abs_tol=1e-9):
            return scenario.model_copy(update={"noise_dbm": Scenario.model_fields["noise_dbm"].default})
        if "noise_figure_db" in overridden({}, self._radio_settings()).get("radio", {}):
            return scenario
        return scenario.model_copy(update={"radio": radio.model_copy(update={"noise_figure_db": None})})

    def _radio_settings(self) -> dict[str, Any]:
        return {key: value for key, value in self.settings.items() if key.lower().startswith("radio")}

    def _users_in(self, columns: int, user_antennas: object) -> int:
        """How many users a channel holds. A value of `user_antennas` that is out of range is left to the scenario."""
        if type(user_antennas) is not int or not 1 <= user_antennas <= MAX_USER_ANTENNAS:
            return columns
        if columns % user_antennas:
            raise InputError(
                f"{self.caller}: the channels have {columns} columns, which is no multiple of `user_antennas` = "
                f"{user_antennas}; the columns are user 0's antennas, user 1's, and so on"
            )
        return columns // user_antennas

    def _left_behind(self, channels: Matrices, scenario: Scenario) -> list[Key]:
        """The keys that `draw_network` was given and cannot pass on, and of which this call says nothing."""
        if not isinstance(channels, DrawnChannels):
            return []
        drawn = (key for key in changed_keys(channels.scenario) if not key.is_drawn)
        if not (wanted := [key for key in drawn if ".".join(key.general.split(".")[:2]) not in SHOWN_BY_ARRAYS]):
            return []
        said = {*self.keys, *map(str.lower, self.settings), *(key.general for key in changed_keys(scenario))}
        said = {name.removeprefix("stations.") for name in said}
        return [key for key in wanted if key.general.removeprefix("stations.") not in said and key.name not in said]

    def _of_lost(self, lost: list[Key]) -> list[str]:
        names = ", ".join(dict.fromkeys(f"`{key.name}`" for key in lost))
        advice = f"give `{self.caller}` the same `scenario=` and `settings=` as `draw_network`"
        return [f"The channels were drawn with keys that this call lacks: {names}; {advice}."] if lost else []

    def _issued(self, doubts: list[str]) -> list[str]:
        for doubt in doubts:
            warnings.warn(doubt, InputWarning, stacklevel=5 if self.caller == "Tracker" else 4)
        return doubts
