"""A run's status in words, on one screen."""

import time
from collections import Counter
from collections.abc import Iterator

from vhetnet.common.basics.words import plain, rough_duration
from vhetnet.coordinator.records.status import EpochProgress, JudgedStatus, StationStatus
from vhetnet.terminal.tables import table
from vhetnet.terminal.tracking import cancellation_sentences, prediction_gain

MOST_ROWS = 12


def describe(status: JudgedStatus) -> str:
    return "\n".join(_lines(status))


def span(seconds: float) -> str:
    seconds = max(seconds, 0)
    if seconds < 1:
        return f"{seconds * 1e3:.0f} ms"
    for unit_s, unit in ((86_400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:.0f} {unit}"
    return f"{seconds:.1f} s"


def under_way(progress: EpochProgress) -> str:
    """Such as `epoch 0, frame 16 of 90, about 3 minutes left`."""
    parts = [f"epoch {progress['epoch']:,}"]
    if "frame" in progress:
        parts.append(f"frame {progress['frame']:,} of {progress['frames']:,}")
    elif progress["round"] is not None:
        parts.append(f"round {progress['round']:,}")
    if progress.get("seconds_left", 0) >= 1:
        parts.append(f"about {rough_duration(progress['seconds_left'])} left")
    return ", ".join(parts)


def _lines(status: JudgedStatus) -> Iterator[str]:
    state: str = status["state"]
    if state == "running":
        state = "running, all is well" if status["well"] else "running, with problems"
    elif state == "waiting":
        state = "waiting for stations"
    elif not status["alive"] and state != "not responding":
        state = f"not running ({state} {span(time.time() - status['time'])} ago)"
    yield plain(f"Run {status['run']} ({status['method']}): {state}") if status["run"] else f"Run: {state}"
    yield from _progress(status)
    yield from (f"Problem: {plain(problem)}" for problem in status["problems"])
    yield from (f"Warning: {plain(warning)}" for warning in status["warnings"])
    if status["stations"]:
        yield ""
        yield from _stations(status)


def _progress(status: JudgedStatus) -> Iterator[str]:
    counts = ", ".join(f"{count:,} {name}" for name, count in status["epochs_by_status"].items())
    pace, last = status["epochs_per_second"], status["last_epoch"]
    text = f"Epochs: {status['epochs']:,} ({counts})" if counts else "Epochs: none yet"
    if pace and status["alive"]:
        text += f"; {pace:,.1f} a second" if pace >= 1 else f"; one every {span(1 / pace)}"
    yield text
    if status["alive"] and (progress := status.get("under_way")) and (last is None or progress["seconds"] >= 1):
        yield f"Under way for {span(progress['seconds'])}: {under_way(progress)}"
    if last is None:
        return
    when = "" if last["time"] is None else f", {span(time.time() - last['time'])} ago"
    facts = [last["status"], f"rounds {last['rounds']}"]
    if warm_up := last.get("warmup_rounds"):
        facts[-1] += f" ({warm_up} of price)"
    if last["time_to_beams_seconds"] is not None:
        facts.append(f"{span(last['time_to_beams_seconds'])} to beams")
    if last["pf"] is not None:
        kind = f"{sinr_kind} " if (sinr_kind := last.get("sinr_kind")) else ""
        facts.append(f"mean {kind}SE {last['mean_se']:.2f} b/s/Hz, PF {last['pf']:.2f}")
    if (on_air := last.get("on_air_mean_se")) is not None:
        facts.append(f"mean SE on the air {on_air:.2f} b/s/Hz")
    yield f"Epoch {last['epoch']}{when}: {', '.join(facts)}"
    if (gain_db := last.get("prediction_gain_db")) is not None:
        yield f"Prediction: {prediction_gain(gain_db)}"
    if (cancellation := last.get("plans")) is not None:
        yield from cancellation_sentences(cancellation)
    if (median := last.get("median_mbps")) is not None:
        rates = f"median {median:,.1f} Mbit/s, 5th percentile {last['p5_mbps']:,.1f} Mbit/s"
        yield f"Rates: {rates}; users at the top MCS: {last['users_at_top_mcs']}"


def _stations(status: JudgedStatus) -> Iterator[str]:
    """Of a large network, those that need attention first. Times count up to when the status was written."""
    stations = list(status["stations"].items())
    if not status["alive"]:
        yield "The stations, as last seen:"
    if len(stations) > MOST_ROWS:
        states = Counter(station["state"] for _, station in stations)
        yield f"{len(stations):,} stations: {', '.join(f'{count:,} {state}' for state, count in states.most_common())}"
        stations.sort(key=lambda item: (item[1]["state"] == "serving", -(item[1]["channel_age_s"] or 0)))
    rows = [_row(name, station, status["time"]) for name, station in stations[:MOST_ROWS]]
    yield table(["station", "state", "for", "channel age", "last error"], rows, left=(0, 1, 4))
    if len(stations) > MOST_ROWS:
        yield f"and {len(stations) - MOST_ROWS:,} more; --json lists all"


def _row(name: str, station: StationStatus, now: float) -> list[str | None]:
    age_s, error = station["channel_age_s"], station["last_error"]
    if error is not None and station["last_error_time"] is not None:
        error = f"{span(now - station['last_error_time'])} ago: {plain(error)}"
    return [
        plain(name),
        station["state"],
        span(now - station["since"]),
        None if age_s is None else span(age_s),
        error,
    ]
