"""What a run's record says, in the sentences that its summary and its report share."""

from collections.abc import Iterable, Iterator
from statistics import fmean
from typing import Any

from vhetnet.common.basics.words import counted, duration, listed, plain
from vhetnet.common.methods import BUILT_IN
from vhetnet.coordinator.records.epoch_record import OnAir
from vhetnet.coordinator.records.result import RunResult, meaningful_pf, utility_of
from vhetnet.coordinator.records.sentences import missed_floor, users_text
from vhetnet.terminal.tracking import prediction_gain

LARGE_GAP_SE, LARGE_GAP_SHARE = 0.5, 0.1
"""A loss on the air is large when it is over both: in b/s/Hz, and as a share of the designed SE."""


def is_pf(result: RunResult) -> bool:
    """Whether the run maximized the PF that every result states. Any other objective has an `objective_value`."""
    return utility_of(result).reported_as_pf


def objective_label(result: RunResult) -> str:
    """Such as `weighted sum of SE`."""
    name = utility_of(result).label
    return f"weighted {name}" if result["settings"]["weights"] else name


def solver_used(result: RunResult) -> str | None:
    """The scenario's solver, if the method has one to choose."""
    method = BUILT_IN.get(result["method"])
    return result["solver"] if method is not None and "solver" in method.reads else None


def agents(result: RunResult) -> dict[str, list[dict[str, Any]]]:
    """The settings of each agent's stations. The record's figures are by agent, and a site's sectors may be one."""
    site_of = {sector: name for name, agent in result["stations"].items() for sector in agent.get("sectors", ())}
    found: dict[str, list[dict[str, Any]]] = {}
    for station in result["settings"]["stations"]:
        found.setdefault(site_of.get(station["name"], station["name"]), []).append(station)
    return found


def agent_noun(result: RunResult) -> str:
    """What the record's figures by agent are of."""
    return "site" if any(agent.get("sectors") for agent in result["stations"].values()) else "station"


def designs(result: RunResult) -> list[str]:
    """The optional designs that the run asked for."""
    settings, found = result["settings"], []
    if not is_pf(result):
        found.append(f"objective {utility_of(result).name}")
    if settings.get("fairness") == "band":
        found.append("fair over the band")
    if (antennas := settings.get("user_antennas", 1)) > 1:
        found.append(f"{antennas} antennas per user")
    if settings.get("power_limit") == "antenna":
        found.append("power limited per antenna")
    if settings.get("phase_aware"):
        found.append("designed for phase error")
    if scope := settings.get("cancel_within"):
        found.append(f"cancelling within {'the' if scope == 'network' else 'each'} {scope}")
    if sites := settings.get("sites_per_user"):
        found.append(f"{counted(sites, 'site')} per user")
    if any(
        table.get("users_per_station")
        for table in (settings, settings["macro"], settings["haps"], *settings["stations"])
    ):
        least, most = min(limits := _users_per_agent(result).values()), max(limits)
        found.append(f"{'' if least == most else f'{least:,} to '}{counted(most, 'user')} per {agent_noun(result)}")
    return found


def _users_per_agent(result: RunResult) -> dict[str, int]:
    """How many users each may serve. A site has the highest limit of its sectors."""
    settings = result["settings"]
    usual = settings.get("users_per_station") or settings["users"]
    return {
        name: max(s.get("users_per_station") or settings[s["kind"]].get("users_per_station") or usual for s in stations)
        for name, stations in agents(result).items()
    }


def discloses(result: RunResult) -> str:
    """From the record, as a user's method need not be at hand. Release 0.1.0 had only built-in ones."""
    return result["discloses"] if "discloses" in result else BUILT_IN[result["method"]].discloses


def optimizes_surrogate(result: RunResult) -> bool:
    optimizes = result["optimizes"] if "optimizes" in result else BUILT_IN[result["method"]].optimizes
    return optimizes == "surrogate"


def subcarrier_count(result: RunResult) -> int:
    return max((station["subcarriers"] for station in result["stations"].values()), default=1)


def user_labels(result: RunResult) -> list[str]:
    """Each user's name, or else its number from 0."""
    names = result.get("user_names") or range(result["settings"]["users"])
    return [plain(str(name)) for name in names]


def is_on_air(result: RunResult) -> bool:
    """Whether the run's own figures are those on the air: `track` designs for the frame in which it sends."""
    return "tracking" in result and "on_air" in result


def separate_on_air(result: RunResult) -> OnAir | None:
    return None if is_on_air(result) else result.get("on_air")


def on_air_epoch(result: RunResult) -> str:
    return " in an earlier epoch" if "earlier_design_se" in result.get("on_air", {}) else ""


def is_large_gap(designed_se: float, on_air_se: float) -> bool:
    return designed_se - on_air_se > max(LARGE_GAP_SE, LARGE_GAP_SHARE * designed_se)


def on_air_verdict(result: RunResult) -> str | None:
    """A plain warning, if the beams are much worse when they are sent than on the channel they were designed for."""
    on_air = result.get("on_air")
    if not on_air or not result["se"]:
        return None
    designed, delivered = on_air.get("earlier_design_se", fmean(result["se"])), fmean(on_air["se"])
    if not is_large_gap(designed, delivered):
        return None
    return (
        f"These beams are out of date when they are sent, {duration(on_air['age_s'])} after their channel: they "
        f"deliver {delivered:.2f} b/s/Hz{on_air_epoch(result)}, not the {designed:.2f} they were designed for. "
        "Try --method track."
    )


def cautions(result: RunResult) -> Iterator[str]:
    """Whatever is not as the user asked or would assume."""
    yield from map(plain, result.get("warnings", []))
    if verdict := on_air_verdict(result):
        yield verdict
    if unserved := result.get("unserved"):
        yield f"Unserved, as no station reaches them: {users_text(result, unserved)}. The PF leaves them out."
    objective = utility_of(result).name.replace("-", " ")
    if off := result.get("switched_off"):
        yield f"Switched off for the sake of the {objective}: {users_text(result, off)}. So there is no PF."
    elif result["pf"] is not None and meaningful_pf(result) is None:
        yield f"The {objective} switches users off on some subcarriers, so there is no PF."
    floor_db = result["settings"]["min_sinr_db"]
    if infeasible := result.get("infeasible_users"):
        yield f"The floor of {floor_db:g} dB is out of reach for {users_text(result, infeasible)}; lower min_sinr_db."
    missed = missed_floor(result, floor_db)
    if missed is not None and missed not in result.get("warnings", []):  # where the releases up to 0.3.0 left it out
        yield missed
    if missing := result.get("missing_stations"):
        yield f"Solved without: {listed(missing)}"


def lowest_sinr(result: RunResult) -> str:
    return f"the lowest is {min(result['sinr_db']):.2f} dB"


def empty_subcarriers(result: RunResult) -> str | None:
    if not (count := result.get("empty_subcarriers")):
        return None
    text = f"{counted(count, 'empty subcarrier')} of {subcarrier_count(result):,}: no beams, and 0 in the means."
    if (se := result["se"]) and (in_use := subcarrier_count(result) - count):
        text += f" Over the other {in_use:,} the mean SE is {fmean(se) * (in_use + count) / in_use:.2f} b/s/Hz."
    return text


def schedule_sentences(result: RunResult) -> Iterator[str]:
    """How much the design has switched off, where it may choose among subcarriers or a user's layers."""
    settings = result["settings"]
    if (served := result.get("users_per_subcarrier")) is not None:
        yield f"Scheduling: a subcarrier brings data to {served:,.1f} of {settings['users']:,} users on average."
    if on := [count for count in result.get("streams", []) if count]:
        yield f"Layers: a user that is served has {fmean(on):.2f} of its {settings['user_antennas']} on average."


def tracking_sentences(result: RunResult) -> Iterator[str]:
    """The figures of `track`, each of the station where it is worst."""
    if not (stations := list(result.get("tracking", {}).values())):
        return
    frames = counted(max(station["frames"] for station in stations), "frame")
    predicted = fmean(station["predicted_share"] for station in stations)
    text = f"Tracking: {frames} steered, the last on a prediction for {predicted:.0%} of users"
    if ages := _known(station.get("prices_age_s") for station in stations):
        text += f"; the prices were up to {duration(max(ages))} old"
    yield f"{text}."
    if (gain_db := result.get("prediction_gain_db")) is not None:
        yield f"Prediction: {prediction_gain(gain_db)}."
    elif any("prediction_gain_db" in station for station in stations):
        yield "Prediction: too few frames in a row to learn from, so the beams hold the last estimate."
    if aligned := fmean(station.get("aligned_share", 0) for station in stations):
        yield (
            f"The estimates of {aligned:.0%} of users were aligned, as all antennas change together there. That comes "
            "from a receiver's jumps in phase, timing or gain, or from fading on a link with few paths."
        )
    if rates := _known(station.get("frames_per_second") for station in stations):
        dropped = sum(station.get("frames_dropped", 0) for station in stations)
        yield f"Live: {min(rates):,.0f} frames/s at the slowest station, {counted(dropped, 'frame')} dropped in all."
    medians = _known(station.get("latency_median_s") for station in stations)
    slowest = _known(station.get("latency_p99_s") for station in stations)
    if medians and slowest:
        yield f"From estimate to beams: {duration(max(medians))} median, {duration(max(slowest))} 99th percentile."


def _known(values: Iterable[float | None]) -> list[float]:
    return [value for value in values if value is not None]


def neighbours(result: RunResult) -> str | None:
    """With `users_per_station`: how much of the network is kept, and how the rest entered the SE."""
    if not (facts := result.get("neighbours")):
        return None
    every_link = len(agents(result)) * result["settings"]["users"]
    antennas = result["settings"].get("user_antennas", 1)
    text = f"{facts['links'] // antennas:,} of {every_link:,} links are kept."
    if "drawn_links" in facts:
        drawn = facts["drawn_links"] // antennas
        text += f" The simulation draws {drawn:,}, and scales up the weakest to represent the rest."
    if facts["evaluation"] == "far-power":
        text += " The SE is an estimate: the others' leakage is added as power."
    return text


def shipping_caveat(result: RunResult) -> str | None:
    """Where shipping every channel once per epoch is not what a central design would have to do."""
    if "tracking" in result:
        frames = counted(result["settings"]["track"]["frames"], "frame")
        return f"Shipping CSI counts one channel per epoch; to keep up it would take one in each of {frames}."
    if not result.get("neighbours"):
        return None
    size, limits, antennas = 0, _users_per_agent(result), result["settings"].get("user_antennas", 1)
    for name, station in result["stations"].items():
        heard = station.get("users", result["settings"]["users"])
        size += station["csi_bytes"] * min(limits.get(name, heard) * antennas, heard) // heard
    return f"Shipping CSI counts every link that is heard; the kept links alone would take {size:,} bytes per epoch."


def link_sentences(result: RunResult) -> Iterator[str]:
    """What the model of the backhaul says of the last epoch."""
    if "backhaul_seconds" in result:
        what = "a refresh of the prices takes" if "frames" in result else "the rounds and the commit take"
        yield f"Modelled, not measured: on the backhaul alone, {what} {duration(result['backhaul_seconds'])}."
    if resent := sum(result.get("resent_bytes", {}).values()):
        yield f"TCP would send {resent:,} bytes again. The agents only waited for those, so the byte log lacks them."
