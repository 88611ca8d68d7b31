"""The report of one run."""

import re
from pathlib import Path

from vhetnet.common.basics.words import duration, plain
from vhetnet.coordinator.records.result import meaningful_pf
from vhetnet.coordinator.records.traffic import DIRECTIONS, PHASES
from vhetnet.reports import conditions, epochs, rates, round_charts, user_charts
from vhetnet.reports.choices import Choices
from vhetnet.reports.page import ABSENT, Page, PageTable, Section, number, settings_section
from vhetnet.reports.run_folder import RunFolder
from vhetnet.reports.style import MOST_NAMED
from vhetnet.terminal import findings
from vhetnet.terminal.traffic_summary import against_the_paper, evaluation_sentences
from vhetnet.terminal.warm_up import warm_up_sentence

CSI_NOTE = "Shipping CSI means each channel up and its beams down, once per epoch, as bare numbers with no framing."
MOST_EARLIER_WARNINGS = 5
NUMBERS = re.compile(r"-?\d[\d.,]*")


def compose(folder: Path, out: Path, choices: Choices) -> Page:
    run = RunFolder(folder)
    users = [user_charts.network_map(run), user_charts.se_per_user(run), user_charts.power_shares(run)]
    users.append(user_charts.schedule(run))
    charts = round_charts.bytes_by_station(run), round_charts.bytes_by_round(run)
    notes = CSI_NOTE, findings.shipping_caveat(run.result), against_the_paper(run.result)
    traffic = [*notes, " ".join(evaluation_sentences(run.result)), *charts, _traffic_table(run)]
    stations = [*conditions.notes(run), conditions.stations_table(run), user_charts.subcarriers(run)]
    sections = [
        Section("Rates, in the last epoch" if run.epoch_count > 1 else "Rates", rates.parts(run)),
        Section("Epochs", [epochs.time_series([run])]),
        Section(
            "Users, in the last epoch" if run.epoch_count > 1 else "Users",
            [*findings.schedule_sentences(run.result), *users, _users_table(run)],
        ),
        Section("Tracking", conditions.tracking(run)),
        Section("Convergence", [round_charts.convergence(run)]),
        Section("Traffic", traffic if run.total("wire_bytes") else []),
        Section("Stations and radio conditions", stations),
        Section("Events", [epochs.events_table(run)]),
        settings_section(run.settings),
    ]
    return Page(f"vhetnet run {run.result['run']}: {run.method}", facts(run), sections, warnings(run))


def facts(run: RunFolder) -> dict[str, str]:
    result = run.result
    last, each = (", last epoch", " per epoch") if run.epoch_count > 1 else ("", "")
    found: dict[str, str] = {"Status": result["status"]}
    if run.epoch_count > 1:
        found["Epochs"] = f"{run.epoch_count:,}"
    found |= rates.tiles(run)
    where = " on the air" if findings.is_on_air(result) else ""
    found[f"Mean {run.se_name}{where} (b/s/Hz){last}"] = number(run.mean_se)
    if on_air := findings.separate_on_air(result):
        when = f"{findings.on_air_epoch(result)}, {duration(on_air['age_s'])} later"
        found[f"On the air{when}"] = number(run.on_air_mean_se)
    if not findings.is_pf(result):
        found[f"Objective: {findings.objective_label(result)}"] = number(result.get("objective_value"))
    found[f"PF{last}"] = number(meaningful_pf(result))
    found[f"Rounds{last}"] = run.rounds_text
    seconds = result.get("time_to_beams_seconds")
    found[f"Time to beams{' per frame' if 'tracking' in result else last}"] = (
        ABSENT if seconds is None else duration(seconds)
    )
    found[f"Optimization bytes{each}"] = f"{run.bytes_per_epoch:,.0f}"
    found["Optimization alone, against shipping CSI"] = _share(run.bytes_per_epoch, run.csi_bytes)
    return found


def _share(part: float, whole: float) -> str:
    share = part / whole if whole else None
    if share and share >= 2:
        return f"{share:,.1f} times"
    return number(share, ".1%" if share and share < 0.1 else ".0%")


def warnings(run: RunFolder) -> list[str]:
    result, found = run.result, []
    if error := result.get("error"):
        found.append(f"The run failed: {error}")
    if result.get("finished") is False:
        found.append("The run had not ended when this was stored: it is still going, or its coordinator was killed.")
    found += findings.cautions(result)
    found += filter(None, [warm_up_sentence(result)])
    found += _earlier_warnings(run)
    if result.get("se") is None and result["status"] not in ("failed", "running"):
        found.append("The beams were not evaluated, so there is no true SE.")
    statuses = result.get("epochs_by_status", {})
    if run.epoch_count > 1 and set(statuses) - {"converged"}:
        by_count = sorted(statuses, key=statuses.__getitem__, reverse=True)
        found.append(f"Epochs: {', '.join(f'{statuses[status]:,} {status}' for status in by_count)}.")
    return found


def _earlier_warnings(run: RunFolder) -> list[str]:
    """The warnings in the logs that the last epoch does not repeat. Those that differ only in numbers count once."""
    logged = [(line["epoch"], text) for line in run.epochs.lines for text in line.get("warnings", [])]
    events = (event for event in reversed(run.events) if event["event"] == "warning")
    logged += [(event["epoch"], event["text"].removeprefix("warning: ")) for event in events]
    seen, found = {NUMBERS.sub("", text) for text in run.result.get("warnings", [])}, []
    for epoch, text in logged:
        if (gist := NUMBERS.sub("", text)) not in seen:
            seen.add(gist)
            found.append(f"In epoch {epoch:,}: {plain(text)}")
    if len(found) > MOST_EARLIER_WARNINGS:
        found[MOST_EARLIER_WARNINGS:] = ["There were more warnings; see the events."]
    return found


def _users_table(run: RunFolder) -> PageTable | None:
    result = run.result
    if not (se := result.get("se")):
        return None
    silent = {*result.get("unserved", []), *result.get("switched_off", [])}
    sinr_label = "SINR (dB), worst subcarrier" if "pf_by_subcarrier" in result else "SINR (dB)"
    if "streams" in result or "se_by_subcarrier" in result:
        sinr_label = "SINR (dB), lowest that carries data"
    columns = {
        "User": findings.user_labels(result),
        run.se_label: [number(value) for value in se],
        sinr_label: [number(None if user in silent else db, ".1f") for user, db in enumerate(result["sinr_db"])],
    }
    if on_air := findings.separate_on_air(result):
        columns["On-air SE (b/s/Hz)"] = [number(value) for value in on_air["se"]]
    if layers := result.get("streams"):
        columns["Layers"] = [number(count, ".3g") for count in layers]
    for label, figures in (("Rate (Mbit/s)", result), ("On-air rate (Mbit/s)", on_air)):
        if figures and "rate_mbps" in figures:
            columns[label] = [number(value) for value in figures["rate_mbps"]]
    return PageTable(
        "users", "Each user's figures", list(columns), list(zip(*columns.values(), strict=True)), folded=True
    )


def _traffic_table(run: RunFolder) -> PageTable:
    rows: list[dict[str, str]] = []
    noun = findings.agent_noun(run.result).capitalize()
    for name, station in run.traffic.items():
        csi_bytes = run.stations[name]["csi_bytes"] // 2 * run.epoch_count if name in run.stations else None
        for direction in DIRECTIONS:
            entry = station[direction]
            counts = {
                "Messages": entry["messages"],
                "Scalars": entry["scalars"],
                **{phase.capitalize(): entry["by_phase"][phase]["wire_bytes"] for phase in PHASES},
                "All bytes": entry["wire_bytes"],
                "Operating system's count": (station.get("kernel") or {}).get(direction),
                "Shipping CSI": csi_bytes,
            }
            rows.append({noun: name, "Way": direction} | {key: number(n, ",d") for key, n in counts.items()})
    link = "encrypted" if run.result.get("encrypted") else "not encrypted"
    caption = f"The whole run, in bytes above TCP ({link}). Scalars are the real numbers of the optimization."
    return PageTable.of_records("traffic", caption, rows, folded=len(run.traffic) > MOST_NAMED)
