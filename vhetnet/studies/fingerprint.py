"""Digests of all that decides a study's solves, by which a folder is known to hold the same study."""

import hashlib
import inspect
import json
import sys
from collections.abc import Iterable
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple, Self

from vhetnet.bs_agent.channel_models.base import ChannelModel
from vhetnet.common.methods import BUILT_IN
from vhetnet.common.methods.base import Method
from vhetnet.common.settings.model import FIRST_MODEL_KEYS
from vhetnet.common.system.own_code import Digests, code_digests
from vhetnet.studies.study import Study

LIST_KEYS = "sites", "model.placement.file"
_STATION_DEFAULTS = "power_dbm antennas csi_error_db phase_error_deg backhaul"
FIRST_KEYS = {
    "": "format_version users noise_dbm seed method solver min_sinr_db weights float32 evaluate robust csi_error_db "
    "phase_error_deg subcarriers subcarrier_group model macro haps admm price centralized run stations",
    "model": FIRST_MODEL_KEYS,
    "macro": f"{_STATION_DEFAULTS} count height_m",
    "haps": f"{_STATION_DEFAULTS} count height_m",
    "stations": f"{_STATION_DEFAULTS} name kind position_m csi sink beam_format",
    "csi": "plugin watch variable axes convention allow_real phase_unit",
    "backhaul": "delay_ms jitter_ms rate_kbps",
    "admm": "penalty delta omega growth inner_tolerance inner_rounds outer_tolerance objective_tolerance max_rounds "
    "warmup_rounds",
    "price": "tolerance max_rounds",
    "centralized": "tolerance max_steps",
    "run": "epochs interval_s deadline_s timeout_s join_timeout_s warm_start log_mb keep_logs",
}
"""The keys of release 0.1.0, by the name of their table. This never grows."""


class Inputs(NamedTuple):
    """What a study reads beside its settings. A file is known by its contents, wherever it lies."""

    files: Digests
    """Channels and calibrations, by their paths."""
    lists: Digests
    """The lists of sites and users that its cases name."""
    classes: list[tuple[type[Method] | type[ChannelModel], *tuple[type, ...]]]
    """Each own method with its station's side, and each own channel model."""
    code: Digests

    @classmethod
    def of(cls, study: Study) -> Self:
        scenarios, own = [case.scenario(study.document) for case in study.cases], study.own_methods
        stations = [station for scenario in scenarios for station in scenario.stations]
        files = [station.csi.file for station in stations if station.csi and station.csi.file]
        files += [station.calibration for station in stations if station.calibration]
        lists = [value for case in study.cases for key, value in case.settings.items() if key.lower() in LIST_KEYS]
        names = dict.fromkeys(case.method for case in study.cases if case.method not in BUILT_IN)
        methods = [type(own.find(name)) for name in names]
        models = dict.fromkeys(model for scenario in scenarios for model in own.find_channel_models(scenario))
        classes: list[Any] = [*((method, method.station) for method in methods), *((model,) for model in models)]
        code = code_digests(each for group in classes for each in group)
        return cls(_of_files(files), _of_files(name for name in lists if isinstance(name, str)), classes, code)


def _of_files(names: Iterable[str]) -> Digests:
    digests = {}
    for name in dict.fromkeys(names):
        if (path := Path(name).expanduser()).is_file():
            with path.open("rb") as file:
                digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


def fingerprint(study: Study, inputs: Inputs | None = None) -> str:
    """One digest of the whole study but for its number of networks, which is all that releases up to 0.3.0 stored.

    It must not change when a release adds a scenario key. So it covers the keys of the first release always, defaults
    included, and any later key only where it is not at its default.
    """
    inputs = inputs or Inputs.of(study)
    digest = hashlib.sha256("".join([*inputs.files.values(), *(_code_of(*each) for each in inputs.classes)]).encode())
    for case in study.cases:
        scenario = case.scenario(study.document)
        settings = _covered("", scenario.model_dump(mode="json"), scenario.model_dump(exclude_defaults=True))
        extras = case.key, case.detailed, case.phase_errors_deg
        digest.update(json.dumps([settings, extras], sort_keys=True).encode())
    return digest.hexdigest()


def _covered(table: str, settings: Any, changed: Any) -> Any:
    """What the digest covers of `settings`. `changed` is the same, less all that is at its default."""
    if table == "stations" and isinstance(settings, list):
        return [_covered(table, *station) for station in zip(settings, changed, strict=True)]
    if not isinstance(settings, dict):
        return settings
    keys = {*FIRST_KEYS.get(table, "").split(), *changed} - {"file", "calibration"}
    return {key: _covered(key, value, changed.get(key, {})) for key, value in settings.items() if key in keys}


def _code_of(own: type[Method] | type[ChannelModel], *helpers: type) -> str:
    """The text of a user's method or channel model, without what it imports."""
    # A script or a notebook holds the call of the study as well, which may change.
    parts: list[Any] = [own, *helpers] if own.__module__ == "__main__" else [sys.modules.get(own.__module__)]
    try:
        return "".join(map(inspect.getsource, parts))
    except (OSError, TypeError):  # Python has no text of a notebook's classes, but it has their functions
        functions = [value for each in (own, *helpers) for value in vars(each).values() if inspect.isfunction(value)]
        return repr([own.options, *(_instructions(function.__code__) for function in functions)])


def _instructions(code: CodeType) -> list[object]:
    constants = [_instructions(value) if isinstance(value, CodeType) else value for value in code.co_consts]
    return [code.co_code, code.co_names, constants]
