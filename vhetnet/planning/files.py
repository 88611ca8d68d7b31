"""A plan's answer as JSON, and its users and sites as CSV and GeoJSON."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from vhetnet import __version__
from vhetnet.common.files import write_json, write_text
from vhetnet.common.geography.projection import to_degrees
from vhetnet.planning.answer import Answer, ComparedCase, RatePair
from vhetnet.studies.export import write_csv
from vhetnet.studies.study import FORMAT_VERSION

Columns = Mapping[str, Sequence[object]]


def write_plan_files(answer: Answer, folder: Path) -> None:
    write_json(folder / "plan.json", _summary(answer))
    users, loads, names = answer.users, answer.backhaul, answer.scenario.user_names
    by_user: Columns = {
        "drop": users.drop.tolist(),
        "user": users.user.tolist() if names is None else [names[user] for user in users.user],
        "without_haps_mbps": users.without_haps.round(3).tolist(),
        "with_haps_mbps": users.with_haps.round(3).tolist(),
        "difference_mbps": (users.with_haps - users.without_haps).round(3).tolist(),
    }
    _write_points(folder / "users", answer, users.position_m, by_user)
    by_site: Columns = {
        "name": [load.site.name for load in loads],
        "kind": [load.site.stations[0].kind for load in loads],
        "sectors": [len(load.site.stations) for load in loads],
        "coordination_mbps": [round(load.coordination_mbps, 3) for load in loads],
        "user_data_mbps": [round(load.user_data_mbps, 3) for load in loads],
    }
    _write_points(folder / "backhaul", answer, [load.site.position_m for load in loads], by_site)


def _summary(answer: Answer) -> dict[str, object]:
    return {
        "format_version": FORMAT_VERSION,
        "vhetnet": __version__,
        "verdict": answer.verdict,
        "answer": " ".join(answer.sentences()),
        "method": answer.scenario.method,
        "users": answer.scenario.users,
        "drops": answer.drops,
        "with_haps": _figures(answer.after),
        "without_haps": _figures(answer.before),
        "difference": _figures(answer.gain),
        "haps_arrays": list(map(_compared, answer.arrays)),
        "coordination": list(map(_compared, answer.coordination)),
    }


def _compared(case: ComparedCase) -> dict[str, object]:
    return {"case": case.label, "drops": case.drops, **_figures(case.rates), "difference": _figures(case.gain)}


def _figures(rates: RatePair) -> dict[str, object]:
    """JSON has no NaN, so what too few drops leave open is null."""
    found: dict[str, object] = {}
    for name, figure in rates._asdict().items():
        found[f"{name}_mbps"] = None if math.isnan(figure.mean) else figure.mean
        found[f"{name}_interval_mbps"] = None if math.isnan(figure.margin) else list(figure.interval)
    return found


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
