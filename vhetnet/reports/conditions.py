"""The part of a report on CSI error, phase error, backhaul and OFDM."""

from typing import Any

from vhetnet.coordinator.evaluation import PHASE_DRAWS
from vhetnet.reports.page import ABSENT, Table, number
from vhetnet.reports.run_folder import Run


def notes(run: Run) -> list[str]:
    """A paragraph for each condition that the run has."""
    settings, found = run.settings, []
    if any(station["csi_error_db"] is not None for station in run.stations.values()):
        design = "methods that optimize allow for" if settings["robust"] else "ignore"
        scored = {
            "true": " SE is scored on the true channel.",
            "expected": " The true channel is unknown, so SE is the expected one, from the error's variance.",
        }.get(run.result.get("sinr_kind") or "", "")
        found.append(f"CSI error: the beams are designed on an estimate, and {design} its error.{scored}")
    if any(station["phase_error_deg"] for station in settings["stations"]):
        found.append(f"Phase error: SE is the mean over {PHASE_DRAWS} draws of one Gaussian offset per station.")
    if any(station["backhaul"] for station in settings["stations"]):
        found.append("Backhaul: the messages of this run were held back by each link's delay, jitter and rate.")
    if (count := max((station["subcarriers"] for station in run.stations.values()), default=1)) > 1:
        group = settings["subcarrier_group"]
        beams = "with beams of their own" if group == 1 else f"in groups of {group} that share their beams"
        found.append(
            f"OFDM: {count} subcarriers, {beams}. Each has an equal share of the power, and noise of "
            f"{settings['noise_dbm']:g} dBm. SE and PF are means over subcarriers."
        )
    return found


def stations_table(run: Run) -> Table:
    """A row per station. A column that no station has a value for is left out."""
    rows = [_station_row(run, entry) for entry in run.settings["stations"]]
    columns = [column for column in rows[0] if any(row[column] != ABSENT for row in rows)]
    caption = "The stations."
    if "Time on link" in columns:
        caption += " Time on link is what the optimization's messages and bytes predict, per epoch, without jitter."
    return Table("stations", caption, columns, [[row[column] for column in columns] for row in rows])


def _station_row(run: Run, entry: dict[str, Any]) -> dict[str, str]:
    name, link = entry["name"], entry["backhaul"] or {}
    joined = run.stations.get(name, {})
    waited_ms = None
    if link and name in run.traffic:
        messages, size = (run.total(count, "optimization", name) for count in ("messages", "wire_bytes"))
        waited_ms = (messages * link["delay_ms"] + 8 * size / (link["rate_kbps"] or float("inf"))) / run.epoch_count
    return {
        "Station": name,
        "Kind": entry["kind"],
        "Channel": ("simulated" if joined["simulated"] else "its own") if joined else "never joined",
        "Antennas": number(joined.get("antennas"), "d"),
        "Budget": number(joined.get("power_dbm"), "g", "dBm"),
        "Power used": number(sum(used) if (used := run.result.get("power_w", {}).get(name)) else None, ".4g", "W"),
        "CSI error": number(joined.get("csi_error_db"), "g", "dB"),
        "Phase error": number(entry["phase_error_deg"], "g", "deg"),
        "Delay": number(link.get("delay_ms"), "g", "ms"),
        "Jitter": number(link.get("jitter_ms"), "g", "ms"),
        "Rate": number(link.get("rate_kbps"), ",g", "kb/s"),
        "Time on link": number(waited_ms, ",.0f", "ms"),
    }
