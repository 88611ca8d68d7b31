"""A plan's files: its scenario and its sites, its answer as JSON, and its users and backhaul as points."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import tomli_w
from numpy.typing import ArrayLike

from vhetnet import __version__
from vhetnet.common.geography.projection import to_degrees
from vhetnet.common.scenario_parts.keys import FORMAT_VERSION as SCENARIO_VERSION
from vhetnet.common.system.files import write_json, write_text
from vhetnet.planning.answer import Answer, Platform
from vhetnet.planning.cases import JOINT, MAIN_WAYS, Way
from vhetnet.planning.outcomes import Effect, Figures, Outcome
from vhetnet.planning.record import AlternativeRecord, FiguresRecord, PlanRecord, PlatformRecord, WayRecord
from vhetnet.planning.sites import sites_of, with_every_station
from vhetnet.planning.wording import caveats, sentences
from vhetnet.studies.export import write_csv
from vhetnet.studies.study import FORMAT_VERSION, Settings

Columns = Mapping[str, Sequence[object]]
SCENARIO_FILE, SITES_FILE = "scenario.toml", "sites.csv"
SITE_COLUMNS = (
    "name", "site", "latitude", "longitude", "height_m", "bearing_deg", "tilt_deg", "power_dbm", "antennas", "enabled",
)  # fmt: skip


def write_network_files(document: Settings, folder: Path) -> None:
    """The scenario holds the rows of its lists, so it needs no other file."""
    comment = "# The network of this plan, coordinated and with its HAPS. `vhetnet run` and `vhetnet sweep` take it.\n"
    keys = {"format_version": SCENARIO_VERSION} | _without_nones(document)
    write_text(folder / SCENARIO_FILE, comment + tomli_w.dumps(keys))
    model, rows = with_every_station(document).model, []
    for site in (site for site in sites_of(document) if site.kind == "macro"):
        for station in site.stations:
            assert station.position_m is not None and station.antennas is not None
            place = to_degrees(model, station.position_m)[0].round(7).tolist()
            radio = *map(float, station.facing_deg), station.power_dbm, "x".join(map(str, station.antennas))
            works = "yes" if station in site.working else "no"
            rows.append([station.name, site.name, *place, float(station.position_m[2]), *radio, works])
    write_csv(folder / SITES_FILE, SITE_COLUMNS, rows)


def _without_nones(value: Any) -> Any:
    """TOML has no word for a key that is unset."""
    if isinstance(value, Mapping):
        return {key: _without_nones(item) for key, item in value.items() if item is not None}
    return list(map(_without_nones, value)) if isinstance(value, list | tuple) else value


def write_plan_files(answer: Answer, folder: Path) -> None:
    write_json(folder / "plan.json", _summary(answer))
    _write_points(folder / "users", answer, np.concatenate(list(answer.positions_m.values())), _by_user(answer))
    loads = answer.backhaul
    by_site: Columns = {
        "name": [load.site.name for load in loads],
        "kind": [load.site.kind for load in loads],
        "sectors": [len(load.site.working) for load in loads],
        "coordination_mbps": [round(load.coordination_mbps, 3) for load in loads],
        "user_data_mbps": [round(load.user_data_mbps, 3) for load in loads],
    }
    _write_points(folder / "backhaul", answer, [load.site.position_m for load in loads], by_site)


def _by_user(answer: Answer) -> Columns:
    without, both = answer.outcomes["coordinated"].rate_mbps, answer.outcomes["haps_coordinated"].rate_mbps
    names = answer.scenario.user_names or range(answer.scenario.users)
    columns: dict[str, Sequence[object]] = {
        "drop": np.repeat(answer.drops, len(names)).tolist(),
        "user": [*names] * len(answer.drops),
        "without_haps_mbps": without.round(3).tolist(),
        "with_haps_mbps": both.round(3).tolist(),
        "difference_mbps": (both - without).round(3).tolist(),
    }
    for way, outcome in answer.complete_outcomes.items():
        columns |= {
            f"{way}_mbps": outcome.rate_mbps.round(3).tolist(),
            f"{way}_served": (1 * outcome.is_served).tolist(),
        }
    return columns


def _summary(answer: Answer) -> PlanRecord:
    """The keys from `verdict` to `coordination` are about the HAPS under coordination, as they have always been."""
    outcomes, main = answer.outcomes, answer.effects["haps_coordinated"]
    designs: dict[Way, str] = {
        "today": "Each station on its own",
        "coordinated": f"Coordinated ({answer.scenario.method})",
        "joint": f"Joint design ({JOINT})",
    }

    def compared(label: str, outcome: Outcome) -> AlternativeRecord:
        gain = Effect.between(outcomes["coordinated"], outcome).gain
        return {"case": label, "drops": len(outcome.drops), **_figures(outcome.figures), "difference": _figures(gain)}

    return {
        "format_version": FORMAT_VERSION,
        "vhetnet": __version__,
        "verdict": main.verdict,
        "answer": " ".join(sentences(answer)),
        "method": answer.scenario.method,
        "users": answer.scenario.users,
        "drops": len(answer.drops),
        "with_haps": _figures(main.after),
        "without_haps": _figures(main.before),
        "difference": _figures(main.gain),
        "haps_arrays": [compared(f"{columns} × {rows}", each) for (columns, rows), each in answer.arrays.items()],
        "coordination": [compared(label, outcomes[way]) for way, label in designs.items() if way in outcomes],
        "target_mbps": answer.question.target_mbps,
        "environment": answer.scenario.model.terrestrial,
        "carrier_ghz": answer.scenario.model.carrier_ghz,
        "warnings": list(dict.fromkeys([*caveats(answer), *answer.results.study.warnings])),
        "cases": _cases(outcomes),
        "added_spectrum_mhz": answer.scenario.radio.bandwidth_mhz if "haps_own_band" in outcomes else None,
        "effects": {
            name: {"verdict": effect.verdict, **_figures(effect.gain), "losing_share": _number(effect.losing.mean)}
            for name, effect in answer.effects.items()
        },
        "groups": {name: _cases(of_group) for name, of_group in answer.groups.items()},
        "platforms": {way: _platform(each, outcomes[way].figures) for way, each in answer.platforms.items()},
    }


def _cases(outcomes: Mapping[Way, Outcome]) -> dict[str, WayRecord]:
    found: dict[str, WayRecord] = {}
    for way, outcome in ((way, outcomes[way]) for way in MAIN_WAYS if way in outcomes):
        losing = Effect.between(outcomes["today"], outcome).losing.mean if "today" in outcomes else math.nan
        uplink = outcome.share(outcome.has_uplink).mean
        found[way] = {**_figures(outcome.figures), "losing_share": _number(losing), "uplink_share": _number(uplink)}
    return found


def _platform(platform: Platform, figures: Figures) -> PlatformRecord:
    return cast(
        PlatformRecord, {**platform._asdict(), "feeder_mbps": _number(platform.feeder_mbps), **_figures(figures)}
    )


def _figures(figures: Figures) -> FiguresRecord:
    found: dict[str, object] = {}
    for name, figure in figures._asdict().items():
        unit = "share" if name == "served" else "mbps"
        found[f"{name}_{unit}"] = _number(figure.mean)
        found[f"{name}_interval_{unit}"] = None if math.isnan(figure.margin) else list(figure.interval)
    return cast(FiguresRecord, found)


def _number(value: float) -> float | None:
    """JSON has no NaN, so what too few drops leave open is null."""
    return None if math.isnan(value) else value


def _write_points(stem: Path, answer: Answer, positions_m: ArrayLike, columns: Columns) -> None:
    """The same rows as a table and as WGS 84 points. Seven decimals of a degree are a centimetre."""
    degrees = np.round(to_degrees(answer.scenario.model, positions_m), 7).tolist()
    rows = list(zip(degrees, zip(*columns.values(), strict=True), strict=True))
    write_csv(stem.with_suffix(".csv"), [*columns, "latitude", "longitude"], ([*row, *place] for place, row in rows))
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [longitude, latitude]},
            "properties": dict(zip(columns, row, strict=True)),
        }
        for (latitude, longitude), row in rows
    ]
    collection = {"type": "FeatureCollection", "features": features}
    write_text(stem.with_suffix(".geojson"), json.dumps(collection, ensure_ascii=False) + "\n")
