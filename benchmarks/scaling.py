"""How time, bytes and memory grow with the antennas, the subcarriers and the stations."""

import math
import tracemalloc
from collections.abc import Iterator
from contextlib import suppress
from statistics import median
from typing import Any
from unittest.mock import patch

import numpy as np

import vhetnet
from benchmarks.measure import Ratio, in_memory, pf_of, require_close
from vhetnet.coordinator.epoch.opening import CarryOver
from vhetnet.coordinator.epoch.skeleton import converse


def _rounds(variants: list[dict[str, Any]], seeds: int) -> list[tuple[float, float]]:
    """The median seconds and bytes of an ADMM round, for variants that take turns."""
    found: list[list[tuple[float, int]]] = [[] for _ in variants]
    for seed in range(seeds):
        for settings, rounds in zip(variants, found, strict=True):
            timed = in_memory(settings | {"seed": seed}, history=True).history[2:]
            sizes = np.diff([line["wire_bytes"] for line in in_memory(settings | {"seed": seed}, True, True).history])
            rounds += zip([line["seconds"] for line in timed], sizes[1:].tolist(), strict=True)
    return [(median(r[0] for r in rounds), median(r[1] for r in rounds)) for rounds in found]


def antennas() -> Iterator[Ratio]:
    large, small = _rounds([{"haps.antennas": 1024}, {"haps.antennas": 64}], 6)
    yield Ratio("a round: 1,024 HAPS antennas / 64", large[0], small[0], most=1.2)
    yield Ratio("a round's bytes: 1,024 HAPS antennas / 64", large[1], small[1], "B", most=1)


def subcarriers() -> Iterator[Ratio]:
    channels, power_dbm, noise_dbm = vhetnet.draw_network(0, settings={"subcarriers": 64})
    share = np.array(power_dbm) - 10 * math.log10(64)
    for method in ("admm", "price"):
        batches = [vhetnet.solve(channels, power_dbm, noise_dbm, method).record for _ in range(3)]
        alone = [vhetnet.solve([h[..., n] for h in channels], share, noise_dbm, method).record for n in range(64)]
        for found, record in zip(batches[0]["pf_by_subcarrier"], alone, strict=True):
            require_close(found, pf_of(record), 0.05, "a subcarrier's PF")
        together, one = (median(record["solve_seconds"] for record in records) for records in (batches, alone))
        yield Ratio(f"{method}: 64 subcarriers / one", together, one, most=25)


def _coordinator_bytes(settings: dict[str, Any]) -> int:
    """The peak of what the coordinator allocates, with the stations' replies played back from a real run."""
    heard: list[Any] = [None]
    given: list[Any] = []

    def recording(*arguments: Any) -> Any:
        given.extend(arguments)
        conversation = converse(*arguments)
        try:
            while True:
                heard.append((yield conversation.send(heard[-1])))
        except StopIteration as end:
            return end.value

    with patch("vhetnet.memory.converse", recording):
        in_memory(settings)
    tracemalloc.start()
    conversation = converse(given[0], given[1], given[2], CarryOver(given[0]))
    with suppress(StopIteration):
        for replies in heard:
            conversation.send(replies)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def stations() -> Iterator[Ratio]:
    variants: list[dict[str, Any]] = [{"macro.count": 49}, {}]
    many, few = _rounds(variants, 3)
    yield Ratio("a round: 50 stations / 5", many[0], few[0], most=12)
    sizes = [_coordinator_bytes(settings) for settings in variants]
    yield Ratio("coordinator's working memory: 50 stations / 5", sizes[0], sizes[1], "kB", most=12)
