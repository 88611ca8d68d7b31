"""What `vhetnet inspect` proposes: a `csi` line, the reasons for it, and a command to paste."""

import os
import shlex
import subprocess
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vhetnet.bs_agent.readers.proposal import CsiProposal, Trial
from vhetnet.bs_agent.readers.stored import listing
from vhetnet.common.basics.words import counted, duration, listed
from vhetnet.common.scenario_parts.documents import toml_text
from vhetnet.common.settings.csi import Csi

POWER_DBM, NOISE_DBM = 30, -90
USUAL_SNR_DB, PROPOSED_SNR_DB = (0, 50), 20
"""Where `NOISE_DBM` gives a median SNR outside the usual range, the noise is chosen to give the proposed one."""
MOST_LISTED = 20


def describe_proposal(proposal: CsiProposal, path: Path) -> list[str]:
    csi, trial = proposal.csi.model_copy(update={"file": str(path)}), proposal.trial
    keys = csi.model_dump(exclude_defaults=True)
    line = toml_text(keys if len(keys) > 1 else csi.file)
    place = ", at the top of a scenario," if len(trial.stations) > 1 else ""
    lines = ["", f"This line{place} reads {_sizes(trial)}:", "", f"csi = {line}", ""]
    lines += proposal.notes + _findings(trial) + _convention(proposal)
    noise_dbm, remark = _noise(trial)
    words = ["vhetnet", "run", *_flags(csi), "--power-dbm", str(POWER_DBM), "--noise-dbm", str(noise_dbm)]
    return [*lines, "", remark, "", subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)]


def _sizes(trial: Trial) -> str:
    def count(axis: str, noun: str = "") -> str:
        lengths = [each.sizes.get(axis, 1) for each in trial.slices]
        least, most = min(lengths), max(lengths)
        return counted(most, noun or axis) if least == most else f"{least} to {most} {noun or axis}s"

    sizes = trial.slices[0].sizes
    text = f"{count('antenna')} x {count('user')}"
    if "user_antenna" in sizes:
        text += f" with {count('user_antenna', 'antenna')} each"
    text += "".join(f", {count(axis)}" for axis in ("subcarrier", "snapshot") if axis in sizes)
    return text if len(trial.stations) == 1 else f"{len(trial.stations)} stations of {text}"


def _findings(trial: Trial) -> list[str]:
    first, found = trial.slices[0], []
    if len(trial.stations) > 1:
        found.append(f"The stations are {listing(trial.stations)}. For one alone, add select = {{ station = 0 }}.")
    if first.user_names is not None:
        found.append(f"The users are {listing(first.user_names)}.")
    found += _missing_links(trial)
    if first.snapshots > 1:
        tried = f" Only the first {trial.snapshots} were checked." if trial.snapshots < first.snapshots else ""
        found.append(f"A run has an epoch for each snapshot, unless --epochs ends it sooner.{tried}")
    if first.times_s is not None:
        least, median, most = map(duration, np.quantile(np.diff(first.times_s), [0, 0.5, 1]))
        spread = "" if least == most else f" in the median, and {least} to {most} in all"
        found.append(f"The snapshots are {median} apart{spread}.")
    return found


def _missing_links(trial: Trial) -> list[str]:
    if len({gains.shape for gains in trial.gains}) > 1:
        return ["The stations differ in their users or subcarriers, but a run needs the same; `select` what all have."]
    linked, found = np.any(trial.gains, axis=0), []
    if (silent := np.flatnonzero(~linked.any(0))).size:
        where = "this station" if len(trial.stations) == 1 else "any station"
        found.append(f"These users (counted from 0) have no link to {where}: {_numbers(silent.tolist())}.")
    if linked.any() and (empty := np.flatnonzero(~linked.any(1))).size:
        found.append(f"These subcarriers (counted from 0) are empty, and get no beams: {_numbers(empty.tolist())}.")
    return found


def _numbers(numbers: Sequence[int]) -> str:
    return listed([str(number) for number in numbers], MOST_LISTED)


def _convention(proposal: CsiProposal) -> list[str]:
    if simulator := proposal.simulator:
        verb = "is" if simulator.is_certain else "looks like"
        return [
            f"The layout {verb} that of {simulator.name}: {simulator.reason}.",
            f'{simulator.name} stores h for y = Hx, so it needs convention = "hx". '
            "Without that, the beams would be conjugated on the air.",
        ]
    if "convention" in proposal.csi.model_fields_set:
        return []
    return [
        'This file does not show its convention. The default is "hermitian": the user receives h^H w.',
        'For y = Hx, as simulators and channel estimators store it, add convention = "hx" (--convention hx).',
    ]


def _noise(trial: Trial) -> tuple[int, str]:
    """A noise level in dBm that gives a plausible SNR at `POWER_DBM`, and a sentence that says so."""
    gains = np.concatenate([each[each > 0] / len(each) for each in trial.gains])  # a subcarrier has its share of power
    remark = "The file does not give the power and the noise, so put in your own"
    if not gains.size:
        return NOISE_DBM, f"{remark}:"
    received_dbm = POWER_DBM + 10 * np.log10(np.median(gains))
    noise_dbm = NOISE_DBM
    if not USUAL_SNR_DB[0] <= received_dbm - noise_dbm <= USUAL_SNR_DB[1]:
        noise_dbm = int(np.clip(10 * round((received_dbm - PROPOSED_SNR_DB) / 10), -250, 150))
    return noise_dbm, f"{remark}; these give a median SNR of {received_dbm - noise_dbm:.0f} dB:"


def _flags(csi: Csi) -> list[str]:
    """The flags of `vhetnet run` that stand for the keys."""
    words = ["--csi", str(csi.file)]
    if csi.variable is not None:
        names = (csi.variable,) if isinstance(csi.variable, str) else csi.variable
        is_plain = all(name.isprintable() and "," not in name and name == name.strip(" \"'[") for name in names)
        words += ["--variable", ",".join(names) if is_plain else toml_text(csi.variable)]
    for flag, entries in (("--shape", csi.shape), ("--axes", csi.axes)):
        if entries is not None:
            words += [flag, ",".join(map(str, entries))]
    for axis, choice in (csi.select.choices() if csi.select else {}).items():
        which = choice if isinstance(choice, str) else ",".join(map(toml_text, choice))
        words += ["--select", f"{axis}={which}"]
    for flag, word in (("--phase-unit", csi.phase_unit), ("--times", csi.times), ("--time-unit", csi.time_unit)):
        if word is not None:
            words += [flag, word]
    words += [flag for flag, is_set in (("--allow-real", csi.allow_real), ("--allow-zeros", csi.allow_zeros)) if is_set]
    return words if csi.convention == "hermitian" else [*words, "--convention", csi.convention]
