"""Keeping a sweep fair that compares a method that steers frame by frame with one that solves a channel at a time."""

import warnings
from dataclasses import replace
from pathlib import Path

from vhetnet.common.basics.errors import InputWarning
from vhetnet.common.scenario_parts.documents import overridden
from vhetnet.studies.store import DEFINITION, read_study
from vhetnet.studies.study import Study


def on_the_same_networks(study: Study, resumed: Path | None) -> Study:
    """Left to itself, the simulation picks its fading in time by the method. Here all get that of one that predicts.

    `resumed` is the folder whose study is to go on, if it has one. One that began without that rule ends without it.
    """
    if len({study.own_methods.find(case.method).frame_by_frame for case in study.cases}) == 1:
        return study
    scenarios = [case.scenario(study.document) for case in study.cases]
    if any(station.csi is not None for station in scenarios[0].stations):
        _warn(
            "a method that tracks takes a run of snapshots for each network, and the others take one, so they see "
            "different parts of the recording; `vhetnet compare` runs them on the same frames"
        )
    if not any(each.model.moves and each.model.fading is None for each in scenarios):
        return study
    if resumed and (resumed / DEFINITION).exists() and _began_without_fading(resumed, study):
        _warn(f"the study in {resumed} gives a method that tracks other fading than the rest; --overwrite ends that")
        return study
    return replace(study, document=overridden(study.document, {"model.fading": "clarke"}))


def _began_without_fading(folder: Path, study: Study) -> bool:
    earlier, facts = read_study(folder)
    return earlier.cases == study.cases and facts["settings"]["model"].get("fading") is None


def _warn(text: str) -> None:
    warnings.warn(text, InputWarning, stacklevel=1)
