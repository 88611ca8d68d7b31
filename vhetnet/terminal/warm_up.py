"""Saying so where the rounds of `admm` were in part those of `price`."""

from vhetnet.common.basics.words import counted
from vhetnet.coordinator.records.result import RunResult


def warm_up_sentence(result: RunResult) -> str | None:
    if result["method"] != "admm" or not (rounds := result.get("warmup_rounds")):
        return None
    return (
        f"admm warmed up with price for {rounds:,} of its {counted(result['rounds'], 'round')}; "
        "`admm.warmup_rounds = 0` gives the paper's algorithm alone."
    )
