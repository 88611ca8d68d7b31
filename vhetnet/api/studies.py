"""Sweeps, from Python."""

import tempfile
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from vhetnet.api.arguments import FilePath, MethodArgument, name_of, plain_settings, plain_value
from vhetnet.bs_agent.channel_models.base import registered_channel_models
from vhetnet.common.basics.errors import InputError, InputWarning
from vhetnet.common.scenario_parts.documents import overridden, read_document
from vhetnet.launch.discovery import discover
from vhetnet.studies.engine import run_study
from vhetnet.studies.export import Row, solve_rows
from vhetnet.studies.grid import build_sweep, check_size, checked_grid, parse_methods, parse_values
from vhetnet.studies.remarks import unlike_columns
from vhetnet.studies.same_networks import on_the_same_networks
from vhetnet.studies.solve import close_files
from vhetnet.studies.study import OwnMethods, Settings
from vhetnet.studies.workers import open_pool


def sweep(
    scenario: FilePath | None = None,
    vary: Mapping[str, Iterable[Any] | str] | None = None,
    methods: MethodArgument | Sequence[MethodArgument] = (),
    networks: int | None = None,
    *,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    out: FilePath | None = None,
    overwrite: bool = False,
    progress: bool = False,
    per_user: bool = False,
    bound: bool = False,
    curves: bool = False,
) -> list[Row]:
    """Solve the same networks under every combination of settings and methods, as `vhetnet sweep` does.

    `scenario` is a file; without one it is the paper's network. `vary` maps dotted scenario keys to their values, as
    in `{"users": [8, 16]}`, and `settings` holds the fixed changes. `workers` counts processes, and None is all cores.
    With `out` the study is stored in that folder, and resumed if it is there. `methods` are names, classes of your
    own, or "all"; by default the scenario's. `networks` is by default 100, or as many as the channel files hold, and
    `seed` is that of the first. `scheduler` is the address of a Dask scheduler. `progress` shows how far it has got.

    The result has a dict for each solve, ready for `pandas.DataFrame`: the varied keys, `method`, `network`, `seed`,
    `status`, the metrics, and `error`. A solve that fails keeps its row, with NaN for its metrics, and gives a warning.
    With `per_user`, a row also has a list with each user's `se`, and with `rate_mbps` and their on-air values where
    the study has those. With `bound`, it has `pf_bound`, which no transmitter can pass on that network.
    With `curves`, its `curve` has the lists `round`, `bytes`, `seconds` and `pf`: the true PF after each round.

    Where users move, compare methods by `on_air_pf` and the other `on_air_` columns: `pf` is on the air for `track`,
    but on the channel of the design for the others. `warmup_rounds` counts the rounds of `admm` that were `price`.
    """
    if scenario is not None and not isinstance(scenario, str) and not hasattr(scenario, "__fspath__"):
        raise InputError('`scenario` is the path of a file; pass the keys to vary as vary={"users": [8, 16]}')
    _check_count(networks, "networks")
    _check_count(workers, "workers")
    path = None if scenario is None else Path(scenario).absolute()
    given = plain_settings(settings) | ({} if seed is None else {"seed": plain_value(seed)})
    document_under = partial(_completed, read_document(path))
    wanted = [methods] if isinstance(methods, str) or not isinstance(methods, Iterable) else list(methods)
    names = parse_methods([name_of(method) for method in wanted])
    home = str(Path.cwd() if path is None else path.parent)
    classes = tuple(method for method in wanted if isinstance(method, type))
    with ExitStack() as stack:
        stack.callback(close_files)
        planned = build_sweep(
            document_under(given), given, _grid(vary), names, plain_value(networks), Path(home), document_under, bound
        )
        named = {name for case in planned.cases for name in case.scenario(planned.document).model.own_models().values()}
        models = tuple(model for name, model in registered_channel_models().items() if name in named)
        study = replace(planned, own_methods=OwnMethods(home, classes, models), with_curves=curves)
        study = on_the_same_networks(study, None if overwrite or out is None else Path(out))
        check_size(study)
        pool = stack.enter_context(open_pool(plain_value(workers) if scheduler is None else None, scheduler))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)
        results = run_study(study, folder, overwrite, pool, quiet=not progress)
    if failures := results.failures():
        warnings.warn(f"{failures}; their rows have the status 'failed'", RuntimeWarning, stacklevel=2)
    for doubt in filter(None, [*results.study.warnings, unlike_columns(results)]):
        warnings.warn(doubt, InputWarning, stacklevel=2)
    return list(solve_rows(results, per_user, curves))


def _completed(document: Settings, overrides: Settings) -> Settings:
    """With the stations and users that it leaves to its channel files."""
    return overridden(document, discover(document, overrides))


def _check_count(value: object, name: str) -> None:
    if value is not None and (type(plain_value(value)) is not int or plain_value(value) < 1):
        raise InputError(f"`{name}` must be a whole number from 1, not {value!r:.40}")


def _grid(vary: Mapping[str, Iterable[Any] | str] | None) -> dict[str, list[Any]]:
    """Values may also be text, as on the command line: "8:24:8"."""
    if vary is None:
        return {}
    if not isinstance(vary, Mapping) or not all(
        isinstance(k, str) and isinstance(v, Iterable) for k, v in vary.items()
    ):
        raise InputError('`vary` must map scenario keys to lists of values, as in {"users": [8, 16]}')
    return checked_grid(
        (key, parse_values(key, values) if isinstance(values, str) else [plain_value(value) for value in values])
        for key, values in vary.items()
    )
