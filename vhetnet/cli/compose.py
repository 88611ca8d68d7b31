"""`vhetnet compose`: Compose files for a scenario."""

from pathlib import Path
from typing import Annotated

import typer

from vhetnet.cli import options
from vhetnet.cli.channel_options import NetworkFlags, with_channel_flags


@with_channel_flags
def compose(
    scenario: options.ScenarioArgument = None,
    method: options.MethodOption = None,
    solver: options.SolverOption = None,
    seed: options.SeedOption = None,
    epochs: options.EpochsOption = None,
    deadline: options.DeadlineOption = None,
    assignments: options.SetOption = None,
    share_channel: Annotated[
        bool, typer.Option("--share-channel", help="Let the agents in the containers disclose their channels.")
    ] = False,
    insecure: Annotated[bool, typer.Option("--insecure", help="Allow radio feeds from or to other hosts.")] = False,
    outside: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Also write a testbed override, without this station. Repeatable."),
    ] = None,
    keys: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write a testbed override, with these keys (default keys/).")
    ] = None,
    source: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The checkout to build the image from, if not this one.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A folder, or the name of a .yml file.")] = Path("compose"),
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the Compose files in --out.")] = False,
    *,
    channel: NetworkFlags,
) -> None:
    """Write the Compose file that runs a scenario with one container per process."""
    import shlex

    from vhetnet.common.basics.errors import InputError
    from vhetnet.common.scenario import load_scenario
    from vhetnet.common.system.files import write_text, writing
    from vhetnet.launch.compose import DOCKERFILE, Deployment, checkout

    flags = {"method": method, "solver": solver, "seed": seed, "run__epochs": epochs, "run__deadline_s": deadline}
    settings = channel.overrides(scenario, options.overrides(assignments))
    loaded = load_scenario(scenario, settings | options.overrides(None, **flags))
    if source is not None and not (source / DOCKERFILE).is_file():
        raise InputError(f"{source} has no {DOCKERFILE}; give --source a checkout of vhetnet")
    main = out if out.suffix in (".yml", ".yaml") else out / "docker-compose.yml"
    if main.parent.is_file():
        raise InputError(f"{main.parent} is a file; give --out a folder, or a name that ends in .yml")

    given = {"method": method, "solver": solver, "seed": seed, "epochs": epochs, "deadline": deadline}
    deployment = Deployment(
        loaded,
        scenario,
        main,
        source or checkout(),
        keys or Path("keys"),
        outside or (),
        settings,
        coordinator_flags=[f"--{flag}={value}" for flag, value in given.items() if value is not None],
        share_channel=share_channel,
        insecure=insecure,
    )
    testbed = bool(outside or keys)
    deployment.check(testbed)
    files = {main: deployment.main_file()}
    if testbed:
        files[main.with_suffix(f".testbed{main.suffix}")] = deployment.testbed_file()
    slices = deployment.slices.values()
    taken = [path for path in (*files, *(cut.file for cut in slices)) if path.exists()]
    if taken and not overwrite:
        raise InputError(f"{taken[0]} exists; choose another --out, or pass --overwrite to replace it")
    for cut in slices:
        cut.save()
    for path, text in files.items():
        write_text(path, text)
    with writing(deployment.runs):
        deployment.runs.mkdir(exist_ok=True)  # the engine would make it root's

    print(f"Wrote {' and '.join(map(str, files))}. Results will be in {deployment.runs}.")
    if deployment.source is None:
        print(f"First build the image, in a checkout of vhetnet: docker build -f {DOCKERFILE} -t vhetnet .")
    if testbed:
        print(f"First fill {deployment.keys} with keys from `vhetnet keygen`; of an outside station, its .pub alone.")
    for note in deployment.notes():
        print(note)
    start = "up -d" if deployment.continuous else "up"
    print("Start with: docker compose", *(f"-f {shlex.quote(str(path))}" for path in files), start)
