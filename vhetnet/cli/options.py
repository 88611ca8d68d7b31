"""Arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

ScenarioArgument = Annotated[
    Path | None,
    typer.Argument(metavar="SCENARIO", help="A TOML file. Without one, the paper's 4+1 network.", show_default=False),
]
MethodOption = Annotated[
    str | None,
    typer.Option(
        metavar="M",
        help="admm (default), price, compressed, centralized, centralized-rzf, local-rzf, mrt, single-cell; "
        "or, for users who move, track or joint-track.",
    ),
]
SolverOption = Annotated[str | None, typer.Option(metavar="S", help="native (default), ecos or clarabel.")]
SeedOption = Annotated[int | None, typer.Option(metavar="N", help="Which simulated network to draw.")]
EpochsOption = Annotated[int | None, typer.Option(metavar="N", help="Epochs to solve; 0 runs until stopped.")]
DeadlineOption = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="End each epoch after this long, with the best beams so far.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a scenario key, as in haps.antennas=16x16. Repeatable."),
]
OutOption = Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write. Default: a new folder in runs/.")]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace what an earlier run left in --out.")]
KeysOption = Annotated[Path | None, typer.Option(metavar="DIR", help="A folder of keys from `vhetnet keygen`.")]
InsecureOption = Annotated[bool, typer.Option("--insecure", help="Allow an endpoint off this host without keys.")]
MetricsOption = Annotated[
    str | None,
    typer.Option(metavar="[HOST:]PORT", help="Serve Prometheus metrics, on loopback unless a host is named."),
]
LogValuesOption = Annotated[
    bool, typer.Option("--log-values", help="Keep every message itself, for `vhetnet traffic --values`.")
]
RunReportOption = Annotated[
    bool | None,
    typer.Option(
        "--report/--no-report",
        help="Draw report.html after the summary. By default it is drawn unless a signal has stopped the run.",
        show_default=False,
    ),
]
ReportOption = Annotated[bool, typer.Option(help="Draw report.html after the summary.")]
BoundOption = Annotated[bool, typer.Option("--bound", help="Also give a PF that no transmitter can pass.")]
CurvesOption = Annotated[
    bool, typer.Option("--curves", help="Also score every round: the true PF against rounds, bytes and time.")
]
FiguresOption = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME,...", help="A sweep's figures, such as pf,rounds,cdf-se, or all. Default: three."),
]
LabelOption = Annotated[
    list[str] | None,
    typer.Option(
        "--label", metavar="NAME=TEXT", help="Your words for a method, key or metric: admm=Proposed. Repeatable."
    ),
]
ColumnOption = Annotated[
    float | None, typer.Option("--column-mm", min=60, max=300, metavar="MM", help="The PDFs' width. Default: 89.")
]


def overrides(assignments: list[str] | None, **flags: Any) -> dict[str, Any]:
    """The dotted scenario keys of `--set` and of the flags that were given; `run__epochs` stands for `run.epochs`."""
    from vhetnet.common.scenario_parts.documents import parse_overrides

    given = {key.replace("__", "."): value for key, value in flags.items() if value is not None}
    return parse_overrides(assignments or ()) | given
