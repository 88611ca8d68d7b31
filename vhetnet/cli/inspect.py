"""`vhetnet inspect`: what a channel file holds, and the `csi` line and the command that read it."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from vhetnet.cli.channel_options import ChannelFlags
from vhetnet.common.basics.words import plain


def _flag(metavar: str, text: str) -> object:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def inspect(
    file: Annotated[Path, typer.Argument(help="NumPy, MAT, HDF5, NetCDF, JSON, CSV or raw complex64.")],
    users: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="The number of users, to help guess the axes.")
    ] = None,
    variable: Annotated[str | None, _flag("NAME", "The array to read, or a pair: re,im.")] = None,
    phase_unit: Annotated[str | None, _flag("UNIT", "rad or deg, for phases that the file does not mark.")] = None,
    axes: Annotated[str | None, _flag("A,B,...", "Try these axes, and guess none.")] = None,
    select: Annotated[list[str] | None, _flag("AXIS=WHICH", "Read only user=0:8, say. Repeatable.")] = None,
    shape: Annotated[str | None, _flag("N,N,...", "The lengths of raw complex64, as in 4,2.")] = None,
    convention: Annotated[str | None, _flag("C", "hermitian or hx, if you know it.")] = None,
    allow_real: Annotated[bool, typer.Option("--allow-real", help="The channel has no imaginary part.")] = False,
    times: Annotated[str | None, _flag("NAME", "The array or column of the snapshots' times.")] = None,
    time_unit: Annotated[str | None, _flag("UNIT", "s, ms, us or ns, for times that the file does not mark.")] = None,
    allow_zeros: Annotated[bool, typer.Option("--allow-zeros", help="Zeros in complex NetCDF-4 are no gaps.")] = False,
) -> None:
    """List the arrays of a channel file, and print a csi line and a command that read it."""
    from pydantic import ValidationError

    from vhetnet.bs_agent.readers.channel_file import ChannelFile
    from vhetnet.bs_agent.readers.proposal import propose
    from vhetnet.bs_agent.readers.variables import candidates
    from vhetnet.common.basics.errors import InputError
    from vhetnet.common.settings.csi import Csi
    from vhetnet.terminal.channel_listing import list_arrays
    from vhetnet.terminal.channel_proposal import describe_proposal

    if phase_unit and phase_unit.strip().lower() not in ("rad", "deg"):
        raise InputError(f"--phase-unit is rad or deg, not '{phase_unit}'")
    flags = ChannelFlags(
        None,
        variable,
        axes,
        select,
        shape,
        convention,
        allow_real,
        phase_unit or None,
        times=times,
        time_unit=time_unit,
        allow_zeros=allow_zeros,
    )
    try:
        given = Csi.model_validate({**flags.csi_keys(), "file": str(file.expanduser())})
    except ValidationError as error:
        raise InputError(Csi.explain(error)) from None
    with closing(ChannelFile(given)) as opened, opened.reading():
        arrays = list(opened.arrays)
        _say([f"{file}: {opened.format}", *list_arrays(arrays, candidates(arrays, given, str(file)))])
        proposal = propose(opened, arrays, given, users)
    _say(describe_proposal(proposal, opened.path.parent.resolve() / opened.path.name))


def _say(lines: list[str]) -> None:
    """Print names from a file as they are, except for characters that would steer the terminal."""
    for line in lines:
        typer.echo(plain(line))
