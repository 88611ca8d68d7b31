"""The command line. Each command is a function of the same name in a module of its own, loaded only if needed."""

import io
import os
import sys
import warnings
from importlib import import_module

from vhetnet.common.system import start_up
from vhetnet.common.system.standard_output import survive_lost_output

COMMANDS = (
    "run", "compare", "coordinator", "agent", "agents", "status", "traffic", "report", "inspect", "keygen", "compose",
    "sweep", "reproduce", "plan",
)  # fmt: skip
SERVING = "run", "compare", "coordinator", "agent", "agents"
"""Commands whose work goes on when nobody reads their output."""
BLAS_THREADS = "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"


def main() -> None:
    for variable in BLAS_THREADS:  # before NumPy loads: the matrices are small, and processes share the cores
        os.environ.setdefault(variable, "1")
    serving = any(name in SERVING for name in sys.argv[1:2])
    if serving:
        start_up.begin()
    survive_lost_output(stdout_too=serving)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a station's name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    import typer

    from vhetnet import __version__
    from vhetnet.common.basics.errors import InputWarning, VhetnetError

    usual_format = warnings.formatwarning
    warnings.formatwarning = lambda text, kind, *place: (
        f"warning: {text}\n" if kind is InputWarning else usual_format(text, kind, *place)
    )
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # the boxed help shows every flag as if it took a value
        context_settings={"max_content_width": 120},
    )

    def show_version(asked: bool) -> None:
        if asked:
            from vhetnet.common import kernel

            print(f"vhetnet {__version__}")
            print(f"Solvers: {kernel.description()}")
            raise typer.Exit

    @app.callback()
    def vhetnet(_: bool = typer.Option(False, "--version", callback=show_version, help="Show the version.")) -> None:
        """Design downlink beams for macro stations and a HAPS, with every byte counted."""

    asked = [name for name in sys.argv[1:2] if name in COMMANDS]
    try:
        for name in asked or COMMANDS:
            command = getattr(import_module(f"vhetnet.cli.{name}"), name)
            app.command(name, short_help=command.__doc__.split("\n\n")[0])(command)
        app(prog_name="vhetnet")
    except VhetnetError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    except KeyboardInterrupt:
        sys.exit(130)
