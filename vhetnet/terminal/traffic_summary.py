"""The part of a run's summary on its traffic."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from vhetnet.coordinator.records.result import RunResult
from vhetnet.coordinator.records.traffic import DIRECTIONS, PHASES, Traffic, total
from vhetnet.terminal import findings
from vhetnet.terminal.tables import table

MOST_ROWS = 8
HEADINGS = "antennas", "scalars\nup", "scalars\ndown", "bytes\nup", "bytes\ndown", "shipping CSI\nbytes", "ratio"


class Load(NamedTuple):
    """A station's traffic in the optimization, or the sum or mean of several."""

    antennas: int
    scalars_up: int
    scalars_down: int
    bytes_up: int
    bytes_down: int
    csi_bytes: int

    @property
    def wire_bytes(self) -> int:
        return self.bytes_up + self.bytes_down


def traffic_lines(result: RunResult) -> Iterator[str]:
    traffic = result["traffic"]
    loads = {name: _load(result, name) for name in traffic}
    rows = list(loads.items()) if len(loads) <= MOST_ROWS else _typical_rows(loads)
    rows.append(("total", _combined(list(loads.values()))))
    yield "Optimization traffic, measured on the wire, against sending each channel up and its beams down:"
    yield table([findings.agent_noun(result), *HEADINGS], [[label, *load, _ratio(load)] for label, load in rows])
    if caveat := findings.shipping_caveat(result):
        yield caveat
    if result.get("epochs", 1) == 1 and result["rounds"] > 1:
        scalars = total(traffic, "scalars", "optimization") / result["rounds"]
        size = total(traffic, "wire_bytes", "optimization") / result["rounds"]
        yield f"Per round, all stations, both ways: {scalars:,.0f} scalars in {size:,.0f} bytes."
    yield from filter(None, [against_the_paper(result)])
    others = (f"{phase} {total(traffic, 'wire_bytes', phase):,}" for phase in PHASES if phase != "optimization")
    yield f"Other bytes: {', '.join(others)}. In all: {total(traffic, 'wire_bytes'):,}{_kernel_count(traffic)}."
    yield from evaluation_sentences(result)


def against_the_paper(result: RunResult) -> str | None:
    """For a method that iterates, in a run of one epoch. The paper counts one subcarrier, and all users."""
    if result.get("epochs", 1) > 1 or result["rounds"] < 2 or "tracking" in result or not result["stations"]:
        return None
    settings = result["settings"]
    solved = -(-findings.subcarrier_count(result) // settings["subcarrier_group"])
    exchanges = len(result["traffic"]) * result["rounds"] * solved
    up, down = (
        sum(station[way]["scalars"] for station in result["traffic"].values()) / exchanges for way in DIRECTIONS
    )
    each = findings.agent_noun(result) + (", round and subcarrier" if solved > 1 else " and round")
    paper = 3 * settings["users"] * settings.get("user_antennas", 1)
    return f"Per {each}: {up:,.1f} scalars up and {down:,.1f} down. The paper counts about 3U = {paper:,} in all."


def evaluation_sentences(result: RunResult) -> Iterator[str]:
    shown = total(result["traffic"], "scalars", "evaluation") / max(result.get("epochs", 1), 1)
    channels = sum(
        2 * station["antennas"] * station.get("users", result["settings"]["users"]) * station["subcarriers"]
        for station in result["stations"].values()
    )
    if not shown or not channels:
        return
    yield "The evaluation only scores the beams, and is not part of the method. `--set evaluate=false` turns it off."
    yield (
        f"It shows the coordinator HᴴW: {shown:,.0f} numbers{' an epoch' if result.get('epochs', 1) > 1 else ''}, "
        f"where the channels themselves are {channels:,}. That can reveal as much as HᴴH."
    )


def _load(result: RunResult, name: str) -> Load:
    up = result["traffic"][name]["up"]["by_phase"]["optimization"]
    down = result["traffic"][name]["down"]["by_phase"]["optimization"]
    antennas = csi_bytes = 0
    if station := result["stations"].get(name):
        antennas, csi_bytes = station["antennas"], station["csi_bytes"] * max(result.get("epochs", 1), 1)
    return Load(antennas, up["scalars"], down["scalars"], up["wire_bytes"], down["wire_bytes"], csi_bytes)


def _typical_rows(loads: dict[str, Load]) -> list[tuple[str, Load]]:
    by_bytes = sorted(loads, key=lambda name: loads[name].wire_bytes)
    return [
        (f"least: {by_bytes[0]}", loads[by_bytes[0]]),
        (f"mean of {len(loads):,}", _combined(list(loads.values()), divisor=len(loads))),
        (f"most: {by_bytes[-1]}", loads[by_bytes[-1]]),
    ]


def _combined(loads: Sequence[Load], divisor: int = 1) -> Load:
    return Load(*(round(sum(column) / divisor) for column in zip(*loads, strict=True)))


def _ratio(load: Load) -> str | None:
    return f"{load.wire_bytes / load.csi_bytes:.2f}x" if load.csi_bytes else None


def _kernel_count(traffic: Traffic) -> str:
    if not all(station.get("kernel") for station in traffic.values()):
        return ""
    return f"; the operating system counted {sum(sum(station['kernel'].values()) for station in traffic.values()):,}"
