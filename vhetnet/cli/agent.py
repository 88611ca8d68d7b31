"""`vhetnet agent`: one station."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vhetnet.cli import options

if TYPE_CHECKING:
    from vhetnet.common.scenario import Scenario


def _text(metavar: str, text: str, panel: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel)


def _switch(flag: str, text: str, panel: str) -> Any:
    return typer.Option(flag, help=text, rich_help_panel=panel)


IN, OWNER, OUT = "Channel in", "What the owner decides", "Beams out"


def agent(
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="The station, as the coordinator knows it.")],
    connect: Annotated[str, typer.Option(metavar="ENDPOINT", help="The coordinator, such as tcp://127.0.0.1:5555.")],
    scenario: options.ScenarioArgument = None,
    wait: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", min=0, help="How long to look for the coordinator (30); 0 is for ever."),
    ] = None,
    keys: options.KeysOption = None,
    insecure: options.InsecureOption = False,
    assignments: options.SetOption = None,
    csi: Annotated[Path | None, _text("FILE", "The channel file.", IN)] = None,
    plugin: Annotated[str | None, _text("MODULE:FUNCTION", "A function that returns the channel.", IN)] = None,
    watch: Annotated[bool, _switch("--watch", "Read the file anew in each epoch.", IN)] = False,
    variable: Annotated[str | None, _text("NAME", "The array in the file, or a pair: re,im.", IN)] = None,
    axes: Annotated[str | None, _text("A,B,...", "What each axis is, as in 0,antenna,user,1.", IN)] = None,
    convention: Annotated[str | None, _text("C", "hermitian (h^H w, the default) or hx (y = Hx).", IN)] = None,
    allow_real: Annotated[bool, _switch("--allow-real", "Accept an array with no imaginary part.", IN)] = False,
    phase_unit: Annotated[str | None, _text("UNIT", "rad or deg, for phases that a file does not mark.", IN)] = None,
    power_dbm: Annotated[float | None, _text("DBM", "The budget, whatever the coordinator says.", OWNER)] = None,
    csi_error_db: Annotated[float | None, _text("DB", "The NMSE of the channel estimate.", OWNER)] = None,
    share_channel: Annotated[
        bool, _switch("--share-channel", "Allow methods that disclose the channel to the coordinator.", OWNER)
    ] = False,
    no_evaluation: Annotated[
        bool, _switch("--no-evaluation", "Withhold the amplitudes that the true SINR is computed from.", OWNER)
    ] = False,
    sink: Annotated[str | None, _text("MODULE:FUNCTION", "A function to call with committed beams.", OUT)] = None,
    beam_format: Annotated[str | None, _text("FORMAT", "npy, or mat to write a .mat file as well.", OUT)] = None,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
) -> None:
    """Run one station. It opens only its own channel, and needs no scenario if it has --csi or --plugin."""
    from vhetnet.bs_agent.output import Output
    from vhetnet.bs_agent.process import Agent
    from vhetnet.bs_agent.sources import source_of
    from vhetnet.bs_agent.station import Policy, Station
    from vhetnet.common.errors import VhetnetError
    from vhetnet.common.plugins import load_plugin
    from vhetnet.common.process import printable, throttled, to_stderr
    from vhetnet.common.wire.keys import agent_keys
    from vhetnet.common.wire.link import checked_endpoint

    layout = {"variable": _listed(variable, pair=True), "axes": _listed(axes), "convention": convention}
    layout |= {"phase_unit": phase_unit, "watch": watch or None, "allow_real": allow_real or None}
    own = {"power_dbm": power_dbm, "csi_error_db": csi_error_db, "sink": sink, "beam_format": beam_format}
    origin = {"file": csi and str(csi), "plugin": plugin}
    loaded, knows_users = _scenario(scenario, options.overrides(assignments), name, *map(_given, (origin, layout, own)))
    entry, home = loaded.station(name), scenario and scenario.parent
    endpoint = checked_endpoint(connect, keys is not None or insecure)
    own_keys = None if keys is None else agent_keys(keys, name)
    output = Output(name, out, overwrite, entry.beam_format, load_plugin(entry.sink, home) if entry.sink else None)
    policy = Policy(power_dbm, csi_error_db, share_channel, not no_evaluation)
    station = Station(name, source_of(loaded, name, home, knows_users), policy, output.release)
    patience = loaded.run.join_timeout_s if wait is None else wait or math.inf
    bye = Agent(station, output, endpoint, own_keys, patience, wait is None, throttled(to_stderr)).run()
    if bye.status == "failed":
        raise VhetnetError(f"the run has failed: {printable(bye.reason) or 'no station was left'}")
    beams = f"; the beams are in {output.folder(output.last.run)}" if output.last else ""
    print(f"{name}: the run has ended as {bye.status}{beams}")


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def _listed(text: str | None, pair: bool = False) -> Any:
    """Words between commas, also as pasted from a scenario, in brackets and quotes."""
    if text is None or (pair and text.count(",") != 1):
        return text
    return [word.strip(" \"'") for word in text.strip("[] ").split(",")]


def _scenario(
    path: Path | None,
    overrides: dict[str, Any],
    name: str,
    origin: dict[str, Any],
    layout: dict[str, Any],
    own: dict[str, Any],
) -> tuple["Scenario", bool]:
    """The scenario with this station alone and the flags applied, and whether it says how many users there are."""
    from vhetnet.common.errors import InputError
    from vhetnet.common.scenario import build_scenario, read_document

    document, what = read_document(path), str(path or "agent")
    whole = build_scenario(document, overrides, what)
    entry: dict[str, Any] = (
        {"name": name} if origin and path is None else whole.station(name).model_dump(exclude_none=True)
    )
    csi = entry.get("csi", {})
    if origin:
        csi = {key: value for key, value in csi.items() if key not in ("file", "plugin")} | origin
    if layout and not csi:
        raise InputError(f"--{next(iter(layout)).replace('_', '-')} describes a channel file; give one with --csi")
    alone = whole.model_dump(exclude={"stations": True, "macro": True, "haps": True})
    alone["stations"] = [entry | own | {"csi": csi | layout or None}]
    return build_scenario(alone, what=what), "users" in whole.model_fields_set or path is not None
