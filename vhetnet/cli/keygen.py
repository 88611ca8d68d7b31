"""`vhetnet keygen`: CurveZMQ keys."""

from pathlib import Path
from typing import Annotated

import typer


def keygen(
    names: Annotated[list[str], typer.Argument(metavar="NAME...", help="Station names, or `coordinator`.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder of keys.")] = Path("keys"),
) -> None:
    """Make a key pair for each name: NAME.key, which stays on its host, and NAME.pub, for the other end."""
    from vhetnet.common.basics.errors import InputError
    from vhetnet.common.settings.stations import station_name
    from vhetnet.common.wire.keys import generate, key_files

    for name in names:
        try:
            station_name(name)
        except ValueError as error:
            raise InputError(str(error)) from None
        if taken := [path for path in key_files(out, name) if path.exists()]:
            raise InputError(f"{taken[0]} exists, and a key is never replaced; remove it first, or use another --out")
    for name in dict.fromkeys(names):
        generate(out, name)
        print("{}: keep {} private; share {}".format(name, *key_files(out, name)))
