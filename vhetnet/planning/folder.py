"""A plan and its folder: what is there already, what is said before the start, and what `--check` leaves."""

from collections.abc import Iterator
from pathlib import Path

from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.words import counted
from vhetnet.common.scenario import build_scenario
from vhetnet.common.scenario_checks.model_ranges import haps_band_warning, range_warnings
from vhetnet.common.system.files import writing
from vhetnet.common.system.locks import FolderLock
from vhetnet.launch.folders import new_folder
from vhetnet.planning import cost
from vhetnet.planning.cases import Question, continued, plan_study
from vhetnet.planning.files import SCENARIO_FILE, SITES_FILE, write_network_files
from vhetnet.planning.network import network_of
from vhetnet.planning.request import Request
from vhetnet.planning.sites import sites_of
from vhetnet.studies.store import DATABASE, DEFINITION, check_folder, claim, open_store, read_study
from vhetnet.studies.study import Study


def check_inputs_are_safe(out: Path | None, *inputs: Path | None) -> None:
    written = [] if out is None else [out / SCENARIO_FILE, out / SITES_FILE]
    for path in (path for path in inputs if path is not None and path.exists()):
        if any(own.exists() and own.samefile(path) for own in written):
            raise InputError(f"the plan would write its own {path.name} over {path}; choose another --out")


def _stored_plan(out: Path | None) -> Study | None:
    stored = read_study(out)[0] if out is not None and (out / DEFINITION).is_file() else None
    return stored if stored is not None and stored.kind == "plan" else None


def holds_only_a_check(out: Path | None) -> bool:
    """Such a folder has nothing to lose, so the next try may take it."""
    return out is not None and _stored_plan(out) is not None and not (out / DATABASE).exists()


def study_for(request: Request, resumed: Path | None) -> Study:
    network, stored = network_of(request), _stored_plan(resumed)
    if stored is not None and "ways" not in stored.question:
        return continued(stored, request, network)
    return plan_study(request, network)


def account(study: Study, with_caveats: bool) -> Iterator[str]:
    """What was read and chosen."""
    if "ways" not in study.question:
        yield "This plan keeps the cases and defaults of the release that began it. For today's, use a new --out."
    yield from Question.of(study).account
    scenario, masts = build_scenario(study.document), [s for s in sites_of(study.document) if s.kind == "macro"]
    dead = sum(not site.working for site in masts)
    out_of_service = f" ({counted(dead, 'site')} dead)" if dead else ""
    yield (
        f"Network: {counted(len(masts), 'site')} with {counted(sum(len(site.stations) for site in masts), 'sector')}"
        f"{out_of_service}, and {counted(scenario.users, 'user')}."
    )
    if with_caveats:
        caveats = *range_warnings(scenario), haps_band_warning(scenario.model.carrier_ghz)
        yield from (f"Beware: {caveat}" for caveat in caveats if caveat)


def fit_to_this_machine(study: Study, resumed: Path | None, workers: int | None) -> tuple[int, str]:
    """The number of workers, unless it is given, and the forecast of time and memory."""
    from joblib import cpu_count

    done: set[tuple[int, str]] = set()
    if resumed is not None and (resumed / DATABASE).is_file():
        with open_store(resumed) as store:
            done = store.done()
    expected, cores = cost.cost_of(study, done), int(cpu_count())
    workers = workers or cost.fitted_workers(expected, cores, cost.free_bytes())
    return workers, cost.forecast(expected, workers, cores)


def keep(study: Study, out: Path | None, overwrite: bool) -> Path:
    """Write the network's files without a solve. The same folder then serves for the plan itself."""
    folder = out or new_folder(study.kind)
    check_folder(folder)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with FolderLock(folder):
        write_network_files(claim(folder, study, overwrite).document, folder)
    return folder
