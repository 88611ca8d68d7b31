"""Whether a study may go on in a folder, and under which defaults. Two kinds of solves must never share a mean."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from vhetnet.common.basics.errors import InputError, InputWarning
from vhetnet.common.basics.words import listed
from vhetnet.common.scenario_checks.stored_settings import (
    EarlierDefault,
    refusal_text,
    setting_changes,
    stored_defaults,
)
from vhetnet.common.scenario_parts.documents import overridden
from vhetnet.common.system.own_code import MODULE, code_changes
from vhetnet.studies.fingerprint import Inputs, fingerprint
from vhetnet.studies.study import Study, StudyFacts


def as_resumed(folder: Path, study: Study, inputs: Inputs, earlier: Study, stored: StudyFacts) -> Study:
    """The study under the defaults that it began with. If it is not the `earlier` one, the error says what differs."""
    scenarios, is_of_early_release = [case.scenario(study.document) for case in study.cases], "code" not in stored
    defaults = stored_defaults(stored["settings"] if is_of_early_release else earlier.document, scenarios)
    kept = [default for default in defaults if any(map(default.matters_in, scenarios))]
    resumed = replace(
        study,
        document=overridden(study.document, {each.key: each.value for each in kept}) if kept else study.document,
        warnings=(*(each.warning("study") for each in kept), *study.warnings),
        with_curves=study.with_curves or earlier.with_curves,
    )
    changes = list(_case_changes(study, earlier))
    if not changes:
        changes = _setting_changes(resumed, earlier, stored, defaults)
        if not is_of_early_release:
            changes += _input_changes(study, inputs, earlier, stored)
        elif not changes:
            changes = _unnamed_changes([resumed, study], inputs, earlier, stored)
    if changes:
        raise InputError(
            f"{folder} holds a study with other settings, methods or channel files: {refusal_text(changes)}. Undo that "
            "to resume it, choose another --out, or replace it with --overwrite"
        )
    if is_of_early_release and (imported := [name for name in inputs.code if name.startswith(MODULE)][1:]):
        warnings.warn(
            f"vhetnet {stored['vhetnet']} did not record what your code imports; if {listed(imported)} has changed "
            "since this study began, start again with --overwrite",
            InputWarning,
            stacklevel=1,
        )
    return resumed


def _case_changes(study: Study, earlier: Study) -> Iterator[str]:
    """The cases of a sweep are the user's choice. Those of the other studies may grow, with parts or with a release."""
    if study.kind != earlier.kind:
        yield f"it is a study of `vhetnet {earlier.kind}`"
        return
    now, then = ({case.key: case for case in each.cases} for each in (study, earlier))
    if gone := [key for key in then if key not in now]:
        yield f"it has {_cases(gone)}"
    if study.kind == "sweep" and (added := [key for key in now if key not in then]):
        yield f"it lacks {_cases(added)}"


def _cases(keys: Sequence[str]) -> str:
    return f"the {'case' if len(keys) == 1 else 'cases'} {listed([repr(key) for key in keys], 3)}"


def _setting_changes(study: Study, earlier: Study, stored: StudyFacts, defaults: Sequence[EarlierDefault]) -> list[str]:
    """The first case was stored in full. The others follow from the stored scenario."""

    def ignored(key: Sequence[str]) -> bool:
        is_path = key[-1] in ("file", "calibration")  # a file is known by its contents
        return is_path or any(default.key == ".".join(key) for default in defaults)

    first, *others = earlier.cases
    changes = setting_changes(stored["settings"], first.scenario(study.document), ignored)
    for case in others if earlier.document != study.document else ():
        then = case.scenario(earlier.document).model_dump(mode="json")
        changes = changes or setting_changes(then, case.scenario(study.document), ignored)
    order = [station["name"] for station in stored["settings"]["stations"]]
    if not changes and order != [station.name for station in first.scenario(study.document).stations]:
        return ["the stations are in another order"]
    return changes


def _input_changes(study: Study, inputs: Inputs, earlier: Study, stored: StudyFacts) -> list[str]:
    if study.cases != earlier.cases:
        inputs = Inputs.of(replace(study, cases=earlier.cases))
    now, then = [*inputs.files.items(), *inputs.lists.items()], [*stored["files"], *stored["lists"]]
    edited = [f"{path} has changed" for n, (path, digest) in enumerate(now) if [digest] != then[n : n + 1]]
    return edited + code_changes(stored["code"], inputs.code)


def _unnamed_changes(forms: Sequence[Study], inputs: Inputs, earlier: Study, stored: StudyFacts) -> list[str]:
    """Releases up to 0.3.0 stored one digest of everything. `forms` are the study with and without their defaults."""
    suspects = [*inputs.files, *inputs.lists, *(["your own code"] if inputs.code else [])]
    digests = (fingerprint(replace(form, cases=earlier.cases), inputs) for form in forms)
    if not suspects or stored["fingerprint"] in digests:
        return []
    return [f"{'one of ' if len(suspects) > 1 else ''}{listed(suspects)} has changed"]
