"""`vhetnet agent`: one station."""

from typing import Annotated, Any

import typer

from vhetnet.cli import hosting, options
from vhetnet.cli.channel_options import PANEL as IN
from vhetnet.cli.channel_options import ChannelFlags, station_alone, with_channel_flags
from vhetnet.cli.hosting import OUT, OWNER


def _valued(flag: str, metavar: str, text: str, panel: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel)


@with_channel_flags
def agent(
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="The station, or the site with all its sectors.")],
    connect: hosting.ConnectOption,
    scenario: options.ScenarioArgument = None,
    wait: hosting.WaitOption = None,
    keys: options.KeysOption = None,
    insecure: options.InsecureOption = False,
    assignments: options.SetOption = None,
    plugin: Annotated[
        str | None, _valued("--plugin", "MODULE:FUNCTION", "A function that returns the channel.", IN)
    ] = None,
    stream: Annotated[
        str | None, _valued("--stream", "ADDRESS", "A ZeroMQ radio feed of estimates, with --shape.", IN)
    ] = None,
    watch: Annotated[
        bool, typer.Option("--watch", help="Read the file anew in each epoch.", rich_help_panel=IN)
    ] = False,
    max_age: Annotated[
        float | None, _valued("--max-age", "SECONDS", "Sit out while a live channel is older than this.", IN)
    ] = None,
    calibration: Annotated[
        str | None, _valued("--calibration", "FILE", "A complex factor for each antenna's estimates.", IN)
    ] = None,
    power_dbm: Annotated[
        float | None, _valued("--power-dbm", "DBM", "The budget, whatever the coordinator says.", OWNER)
    ] = None,
    csi_error_db: Annotated[
        float | None, _valued("--csi-error-db", "DB", "The NMSE of the channel estimate.", OWNER)
    ] = None,
    share_channel: hosting.ShareChannelOption = False,
    no_evaluation: hosting.NoEvaluationOption = False,
    allow_method: hosting.AllowMethodOption = None,
    sink: Annotated[
        str | None,
        _valued("--sink", "SINK", "Where the beams go: MODULE:FUNCTION, or the address of a radio feed.", OUT),
    ] = None,
    beam_format: Annotated[
        str | None, _valued("--beam-format", "FORMAT", "npy, or one more file: mat, int16 or oran.", OUT)
    ] = None,
    full_scale: Annotated[
        float | None, _valued("--full-scale", "SQRT_W", "The weight that 32768 stands for in integer beams.", OUT)
    ] = None,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    *,
    channel: ChannelFlags,
) -> None:
    """Run one station. It opens only its own channel, and needs no scenario with --csi, --plugin or --stream."""
    from vhetnet.bs_agent.agent import AgentOptions
    from vhetnet.bs_agent.station import Policy
    from vhetnet.common.methods.idle_keys import describe, idle_keys
    from vhetnet.common.system.process import to_stderr

    name = hosting.typed_name(name)
    csi = channel.csi_keys() | _given(plugin=plugin, stream=stream, watch=watch or None)
    own = _given(power_dbm=power_dbm, csi_error_db=csi_error_db, max_age_s=max_age, sink=sink, beam_format=beam_format)
    own |= _given(calibration=calibration, full_scale=full_scale)
    loaded, knows_users = station_alone(scenario, options.overrides(assignments), name, csi, own)
    home = None if scenario is None else scenario.parent
    methods = hosting.named_methods(loaded.method, allow_method, home)
    idle = {key: why for key, why in idle_keys([loaded], "run").items() if key.name in own and key.station == name}
    for warning in describe(idle):  # the coordinator never sees these flags, and speaks for the scenario's keys
        to_stderr(f"warning: {warning}")
    chosen = AgentOptions(
        scenario=loaded,
        home=home,
        policy=Policy(power_dbm, csi_error_db, share_channel, evaluates=not no_evaluation, methods=methods),
        out=out,
        overwrite=overwrite,
        insecure=insecure,
        wait_s=hosting.wait_seconds(wait),
        knows_users=knows_users,
    )
    hosting.host([name], chosen, connect, keys)


def _given(**values: object) -> dict[str, object]:
    return {key: value for key, value in values.items() if value is not None}
