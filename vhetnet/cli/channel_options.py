"""The flags that describe a channel file, and the scenario that they make."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from vhetnet.common.cooperation import StationGroup
    from vhetnet.common.scenario import Scenario

PANEL = "Channel in"
_ORIGINS = ("file", "plugin", "stream")


def _valued(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=PANEL, show_default=False)


@dataclass(frozen=True)
class ChannelFlags:
    """The keys of `csi` as flags."""

    csi: Annotated[Path | None, _valued("--csi", "FILE", "The channel file.")] = None
    variable: Annotated[str | None, _valued("--variable", "NAME", "The array in the file, or a pair: re,im.")] = None
    axes: Annotated[str | None, _valued("--axes", "A,B,...", "What each axis is: antenna,0,station,user.")] = None
    select: Annotated[
        list[str] | None, _valued("--select", "AXIS=WHICH", "Read only user=0:8, or antenna=0,2,5. Repeatable.")
    ] = None
    shape: Annotated[str | None, _valued("--shape", "N,N,...", "The lengths of raw complex64, as in 4,2.")] = None
    convention: Annotated[
        str | None, _valued("--convention", "C", "hermitian (h^H w, the default) or hx (y = Hx).")
    ] = None
    allow_real: Annotated[
        bool, typer.Option("--allow-real", help="Accept an array with no imaginary part.", rich_help_panel=PANEL)
    ] = False
    phase_unit: Annotated[
        str | None, _valued("--phase-unit", "UNIT", "rad or deg, for phases that a file does not mark.")
    ] = None
    csi_users: Annotated[
        str | None, _valued("--csi-users", "U,U,...", "Which user each column is: names, or indices from 0.")
    ] = None
    step_s: Annotated[float | None, _valued("--step-s", "SECONDS", "The time between a file's snapshots.")] = None
    times: Annotated[str | None, _valued("--times", "NAME", "The array or column of the snapshots' times.")] = None
    time_unit: Annotated[str | None, _valued("--time-unit", "UNIT", "s, ms, us or ns, for unmarked times.")] = None
    allow_zeros: Annotated[
        bool, typer.Option("--allow-zeros", help="Zeros in complex NetCDF-4 are no gaps.", rich_help_panel=PANEL)
    ] = False

    def csi_keys(self) -> dict[str, Any]:
        """The keys of `csi` that the flags set."""
        keys = {
            "file": None if self.csi is None else str(self.csi.expanduser().absolute()),
            "variable": parse_variable(self.variable),
            "axes": self.axes,
            "select": _parse_select(self.select or []) or None,
            "shape": self.shape,
            "convention": self.convention,
            "allow_real": self.allow_real or None,
            "allow_zeros": self.allow_zeros or None,
            "phase_unit": self.phase_unit,
            "users": self.csi_users,
            "step_s": self.step_s,
            "times": self.times,
            "time_unit": self.time_unit,
        }
        return {key: value for key, value in keys.items() if value is not None}


@dataclass(frozen=True)
class NetworkFlags(ChannelFlags):
    """A whole network from one file, for the commands that start all of its stations."""

    power_dbm: Annotated[float | None, _valued("--power-dbm", "DBM", "The budget of every station.")] = None
    noise_dbm: Annotated[float | None, _valued("--noise-dbm", "DBM", "The noise per user and subcarrier.")] = None

    def overrides(self, scenario: Path | None, given: Mapping[str, Any]) -> dict[str, Any]:
        """All dotted keys for `load_scenario`: those of these flags, what the files tell, and then `given`."""
        from vhetnet.common.scenario_parts.documents import read_document

        return self._own_overrides(read_document(scenario), given, str(scenario or "scenario")) | dict(given)

    def document(self, scenario: Path | None, given: Mapping[str, Any]) -> dict[str, Any]:
        """The scenario's keys with these flags and what the files tell, for a caller that applies `given` itself."""
        from vhetnet.common.scenario_parts.documents import overridden, read_document

        document = read_document(scenario)
        return overridden(document, self._own_overrides(document, given, str(scenario or "scenario")))

    def _own_overrides(self, document: Mapping[str, Any], given: Mapping[str, Any], what: str) -> dict[str, Any]:
        from vhetnet.common.basics.errors import InputError
        from vhetnet.launch.discovery import discover

        csi, stations = self.csi_keys(), document.get("stations")
        listed = [station for station in stations if isinstance(station, dict)] if isinstance(stations, list) else []
        if csi and "file" not in csi and "csi" not in document:
            raise InputError(f"{_flag_of(next(iter(csi)))} describes a channel file; give one with --csi")
        if csi and listed and all("csi" in station for station in listed):
            raise InputError(
                f"every station of {what} has a `csi` of its own, so --csi would be read by none; "
                "leave the scenario out, or use --set stations.NAME.csi.file=FILE"
            )
        own: dict[str, Any] = {}
        if csi:
            own["csi"] = _merged_csi(document.get("csi"), csi)
        if self.noise_dbm is not None:
            own["noise_dbm"] = self.noise_dbm
        if self.power_dbm is not None:
            tables = ["macro", "haps", *(f"stations.{each.get('name')}" for each in listed if "power_dbm" in each)]
            own |= {f"{table}.power_dbm": self.power_dbm for table in tables}
        return own | discover(document, own | dict(given), what)


def with_channel_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take its parameter `channel`, a `ChannelFlags` or `NetworkFlags`, as one flag per field."""
    signature = inspect.signature(command)
    group: Any = signature.parameters["channel"].annotation
    assert isinstance(group, type) and is_dataclass(group)
    keyword = inspect.Parameter.KEYWORD_ONLY
    flags = [
        inspect.Parameter(each.name, keyword, default=each.default, annotation=each.type) for each in fields(group)
    ]
    parameters = [parameter for name, parameter in signature.parameters.items() if name != "channel"] + flags

    @functools.wraps(command)
    def with_flags(*arguments: Any, **keywords: Any) -> None:
        channel = group(**{flag.name: keywords.pop(flag.name, flag.default) for flag in flags})
        command(*arguments, **keywords, channel=channel)

    with_flags.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags


def station_alone(
    path: Path | None, overrides: Mapping[str, Any], name: str, csi: Mapping[str, Any], own: Mapping[str, Any]
) -> tuple["Scenario", bool]:
    """An agent's scenario, with only its station, and whether that says how many users there are.

    `csi` and `own` are the keys that the agent's flags set, of its channel and of its station.
    """
    from vhetnet.common.basics.errors import InputError
    from vhetnet.common.scenario import build_scenario
    from vhetnet.common.scenario_parts.documents import read_document
    from vhetnet.launch.discovery import discover_stations

    document, what = read_document(path), str(path or "agent")
    if "csi" in document and not document.get("stations"):
        overrides = {"csi": _merged_csi(document["csi"], csi), **overrides}
    whole = build_scenario(document, {**discover_stations(document, overrides, what), **overrides}, what)
    has_origin = any(key in csi for key in _ORIGINS)
    if (site := _site_named(whole, name)) is not None:
        return _site_alone(whole, site, csi, own, what), "users" in whole.model_fields_set or whole.csi is None
    if whole.cancel_within == "site" and any(station.name == name for station in whole.stations):
        whole.cooperation.agent(name)  # which refuses a sector
    if has_origin and path is None and "stations" not in overrides:
        entry, sharing = {"name": name}, None
    else:
        station = whole.station(name)
        entry, sharing = station.model_dump(exclude_none=True), None if station.csi is None else station.csi.sharing
    if csi and not has_origin and "csi" not in entry:
        raise InputError(f"{_flag_of(next(iter(csi)))} describes a channel file; give one with --csi")
    keys = whole.model_dump(exclude={"stations", "macro", "haps"})
    keys["stations"] = [{**entry, **own, "csi": _merged_csi(entry.get("csi"), csi) or None}]
    alone = build_scenario(keys, what=what)
    station = alone.stations[0]
    if station.csi is not None and sharing is not None:
        alone = alone.model_copy(
            update={"stations": (station.model_copy(update={"csi": station.csi.shared(sharing)}),)}
        )
    return alone, "users" in whole.model_fields_set or (path is not None and whole.csi is None)


def _site_named(scenario: "Scenario", name: str) -> "StationGroup | None":
    """The site of several sectors that a name stands for, unless it is meant as that of a station."""
    if scenario.cancel_within != "site" and any(station.name == name for station in scenario.stations):
        return None
    return next((site for site in scenario.cooperation.sites if site.name == name and len(site.stations) > 1), None)


def _site_alone(
    whole: "Scenario", site: "StationGroup", csi: Mapping[str, Any], own: Mapping[str, Any], what: str
) -> "Scenario":
    """A scenario in which the site is one agent, whichever method the coordinator will ask for."""
    from vhetnet.common.basics.errors import InputError
    from vhetnet.common.scenario import build_scenario

    if flags := [*map(_flag_of, csi), *(f"--{key}" for key in ("sink", "calibration") if key in own)]:
        raise InputError(
            f"'{site.name}' is a site, whose sectors cannot share {flags[0]}; give each its own in the scenario, or "
            f"with --set stations.{site.stations[0].name}.KEY=VALUE"
        )
    keys = whole.model_dump(exclude={"stations", "macro", "haps"}) | {"cancel_within": "site", "method": "price"}
    keys["stations"] = [each.model_dump(exclude_none=True) | dict(own) | {"site": site.name} for each in site.stations]
    alone = build_scenario(keys, what=what)
    stations = (
        each.model_copy(update={"csi": read.csi}) for each, read in zip(alone.stations, site.stations, strict=True)
    )
    return alone.model_copy(update={"stations": tuple(stations)})


def parse_variable(text: str | None) -> str | list[str] | None:
    """A name, or a pair of them, also as pasted from a scenario in brackets and quotes."""
    from vhetnet.common.scenario_parts.documents import parse_value

    if text is not None and text.lstrip().startswith(('"', '["')):
        value = parse_value(text)
        if isinstance(value, list) or value != text.strip():
            return value
    if text is None or text.count(",") != 1:
        return text
    if text.strip().startswith("["):
        text = text.strip().removeprefix("[").removesuffix("]")
    return [name.strip(" \"'") for name in text.split(",")]


def _parse_select(assignments: list[str]) -> dict[str, str]:
    from vhetnet.common.basics.errors import InputError
    from vhetnet.common.settings.csi import axis_key

    select = {}
    for assignment in assignments:
        axis, equals, choice = (part.strip() for part in assignment.partition("="))
        if not (axis and equals and choice):
            raise InputError(f"--select {assignment}: write AXIS=WHICH, such as user=0:8 or antenna=0,2,5")
        axis = axis_key(axis)
        if axis in select:
            raise InputError(f"--select names the axis {axis} twice; list all of its entries in one --select")
        select[axis] = choice
    return select


def _merged_csi(written: Any, flags: Mapping[str, Any]) -> dict[str, Any]:
    """A scenario's `csi` under the flags. A file, plug-in or feed among these replaces the scenario's."""
    from vhetnet.common.settings.csi import axis_key

    keys = dict(written) if isinstance(written, dict) else {}
    if any(key in flags for key in _ORIGINS):
        keys = {key: value for key, value in keys.items() if key not in _ORIGINS}
    merged = keys | dict(flags)
    if "select" in flags and isinstance(keys.get("select"), dict):
        merged["select"] = {axis_key(axis): choice for axis, choice in keys["select"].items()} | flags["select"]
    return merged


def _flag_of(key: str) -> str:
    return "--csi-users" if key == "users" else f"--{key.replace('_', '-')}"
