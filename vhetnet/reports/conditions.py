"""The part of a report on the stations: their designs, CSI error, phase error, backhaul, OFDM and tracking."""

from collections.abc import Iterator

from vhetnet.common.basics.words import duration
from vhetnet.coordinator.scoring.scorer import PHASE_DRAWS
from vhetnet.reports.page import PageTable, number
from vhetnet.reports.run_folder import RunFolder
from vhetnet.reports.style import MOST_NAMED
from vhetnet.studies.study import Settings
from vhetnet.terminal import findings, rates
from vhetnet.terminal.tracking import cancellation_sentences

SCORED_AS = {
    "true": " SE is scored on the true channel.",
    "expected": " The true channel is unknown, so SE is the expected one, from the error's variance.",
}


def notes(run: RunFolder) -> Iterator[str]:
    """What leaves the stations, and a paragraph for each condition that the run has."""
    result, settings = run.result, run.settings
    yield f"Beside the evaluation, {run.method} discloses to the coordinator: {findings.discloses(result)}."
    if designs := findings.designs(result):
        yield f"Design: {', '.join(designs)}."
    if neighbours := findings.neighbours(result):
        yield f"Neighbours: {neighbours}"
    if on_air := result.get("on_air"):
        measured = settings["air"]["delay_s"] is None and not findings.is_on_air(result)
        when = "at their measured time to beams" if measured else f"{duration(on_air['age_s'])} after their estimate"
        yield f"On the air: the beams are scored on the channel {when}."
    if any(station["csi_error_db"] is not None for station in run.stations.values()):
        design = "methods that optimize allow for" if settings["robust"] else "ignore"
        scored = SCORED_AS.get(result.get("sinr_kind") or "", "")
        yield f"CSI error: the beams are designed on an estimate, and {design} its error.{scored}"
    if (antennas := settings.get("user_antennas", 1)) > 1:
        yield f"Users: each has {antennas} antennas and a linear MMSE receiver. Its SE is the sum over its layers."
    yield from rates.radio_sentences(result)
    if any(station["phase_error_deg"] for station in settings["stations"]):
        yield f"Phase error: SE is the mean over {PHASE_DRAWS} draws of one Gaussian angle per site."
    if any(station["backhaul"] for station in settings["stations"]):
        yield " ".join(
            ["Backhaul: the agents held their messages back as each link would.", *findings.link_sentences(result)]
        )
    if findings.subcarrier_count(result) > 1:
        yield _ofdm_note(run)


def _ofdm_note(run: RunFolder) -> str:
    count, group = findings.subcarrier_count(run.result), run.settings["subcarrier_group"]
    beams = "with beams of their own" if group == 1 else f"in groups of {group} that share their beams"
    text = f"OFDM: {count} subcarriers, {beams}. Each has noise of {rates.noise_dbm(run.result):.4g} dBm"
    if run.settings.get("fairness") == "band":
        text += ", and they share a station's power. SE is the mean over the subcarriers, and PF is taken on that mean."
    else:
        text += " and an equal share of the power. SE and PF are means over subcarriers."
    empty = findings.empty_subcarriers(run.result)
    return f"{text} {empty}" if empty else text


def stations_table(run: RunFolder) -> PageTable:
    noun = findings.agent_noun(run.result)
    rows = [{noun.capitalize(): name} | _agent_row(run, name, own) for name, own in findings.agents(run.result).items()]
    caption = "The stations." if noun == "station" else "The sites, each with the sums over its sectors."
    return PageTable.of_records("stations", caption, rows, folded=len(rows) > MOST_NAMED)


def _agent_row(run: RunFolder, name: str, stations: list[Settings]) -> dict[str, str]:
    """A site's backhaul and phase error are those that `StationGroup` takes from its sectors."""
    link: Settings = next((station["backhaul"] for station in stations if station["backhaul"]), {})
    phase_errors = [station["phase_error_deg"] for station in stations if station["phase_error_deg"] is not None]
    sectors = number(len(stations) if len(stations) > 1 else None, "d")
    row = {"Kind": stations[0]["kind"], "Sectors": sectors, "Channel": "never joined"}
    if joined := run.stations.get(name):
        used_w = run.result.get("power_w", {}).get(name)
        row |= {
            "Channel": "simulated" if joined["simulated"] else "its own",
            "Channel's age": number(run.result.get("channel_age_s", {}).get(name), ",.3f", "s"),
            "Antennas": number(joined["antennas"], "d"),
            "Budget": number(joined["power_dbm"], ".4g", "dBm"),
            "Power used": number(sum(used_w) if used_w else None, ".4g", "W"),
            "CSI error": number(joined["csi_error_db"], "g", "dB"),
        }
    return row | {
        "Phase error": number(max(phase_errors, default=None), "g", "deg"),
        "Delay": number(link.get("delay_ms"), "g", "ms"),
        "Jitter": number(link.get("jitter_ms"), "g", "ms"),
        "Rate": number(link.get("rate_kbps"), ",g", "kbit/s"),
        "Loss": number(link.get("loss") or None, ".2%"),
    }


def tracking(run: RunFolder) -> list[PageTable | str]:
    """How each station of `track` kept up."""
    if not (stations := run.result.get("tracking")):
        return []
    rows = [
        {
            findings.agent_noun(run.result).capitalize(): name,
            "Frames steered": number(facts["frames"], ",d"),
            "Users on a prediction": number(facts["predicted_share"], ".0%"),
            "Users aligned": number(facts.get("aligned_share"), ".0%"),
            "Error below holding's (dB)": number(facts.get("prediction_gain_db"), ".1f"),
            "Age of the prices (ms)": _milliseconds(facts.get("prices_age_s")),
            "Frames/s": number(facts.get("frames_per_second"), ",.0f"),
            "Dropped": number(facts.get("frames_dropped"), ",d"),
            "Latency, median (ms)": _milliseconds(facts.get("latency_median_s")),
            "99th percentile (ms)": _milliseconds(facts.get("latency_p99_s")),
        }
        for name, facts in stations.items()
    ]
    table = PageTable.of_records("tracking", "Each station's frames.", rows, folded=len(rows) > MOST_NAMED)
    cancellation = cancellation_sentences(run.result["plans"]) if "plans" in run.result else ()
    return [" ".join([*findings.tracking_sentences(run.result), *cancellation]), table]


def _milliseconds(seconds: float | None) -> str:
    return number(None if seconds is None else 1000 * seconds)
