"""`vhetnet agents`: many stations in one process."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Annotated

import typer

from vhetnet.cli import hosting, options


def agents(
    connect: hosting.ConnectOption,
    scenario: options.ScenarioArgument = None,
    names: Annotated[
        list[str] | None,
        typer.Option(
            "--name", metavar="NAME", help="A station, or a pattern such as 'mbs-1*'. Repeatable; default all."
        ),
    ] = None,
    part: Annotated[
        str | None, typer.Option(metavar="K/N", help="Only the Kth of N equal shares of those stations, as in 1/4.")
    ] = None,
    wait: hosting.WaitOption = None,
    keys: options.KeysOption = None,
    insecure: options.InsecureOption = False,
    assignments: options.SetOption = None,
    share_channel: hosting.ShareChannelOption = False,
    no_evaluation: hosting.NoEvaluationOption = False,
    allow_method: hosting.AllowMethodOption = None,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
) -> None:
    """Run many stations of a scenario in one process, each with its own connection, keys and byte counts."""
    from vhetnet.bs_agent.agent import AgentOptions
    from vhetnet.bs_agent.station import Policy
    from vhetnet.common.scenario import build_scenario
    from vhetnet.common.scenario_parts.documents import read_document
    from vhetnet.launch.discovery import discover_stations

    document, overrides, what = read_document(scenario), options.overrides(assignments), str(scenario or "scenario")
    loaded = build_scenario(document, discover_stations(document, overrides, what) | overrides, what)
    stations = [agent.name for agent in loaded.cooperation.agents]
    if names:
        stations = _matching(stations, [hosting.typed_name(name) for name in names])
    if part is not None:
        stations = _share(stations, part)
    home = None if scenario is None else scenario.parent
    methods = hosting.named_methods(loaded.method, allow_method, home)
    chosen = AgentOptions(
        scenario=loaded,
        home=home,
        policy=Policy(share_channel=share_channel, evaluates=not no_evaluation, methods=methods),
        out=out,
        overwrite=overwrite,
        insecure=insecure,
        wait_s=hosting.wait_seconds(wait),
    )
    hosting.host(stations, chosen, connect, keys)


def _matching(stations: Sequence[str], patterns: Sequence[str]) -> list[str]:
    """A station's exact name is no pattern, whatever signs it has."""
    from vhetnet.common.basics.errors import InputError, suggest

    wanted: set[str] = set()
    for pattern in patterns:
        found = [pattern] if pattern in stations else [name for name in stations if fnmatchcase(name, pattern)]
        if not found:
            raise InputError(f"the scenario has no station '{pattern}'; {suggest(pattern, stations):.200}")
        wanted.update(found)
    return [name for name in stations if name in wanted]


def _share(stations: list[str], part: str) -> list[str]:
    from vhetnet.common.basics.errors import InputError

    index, _, count = (word.strip() for word in part.partition("/"))
    if not (index.isdecimal() and count.isdecimal() and 1 <= int(index) <= int(count)):
        raise InputError(f"--part {part}: write K/N with K from 1 to N, such as 1/4")
    if int(count) > len(stations):
        raise InputError(f"--part {part}: there are only {len(stations)} stations to share out; use fewer parts")
    return stations[int(index) - 1 :: int(count)]
