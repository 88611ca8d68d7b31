"""`make bench`: every ratio in one run. Name some of them to run only those, or one longer study with its arguments."""

import subprocess
import sys
from pathlib import Path

from benchmarks import (
    few_bits,
    joint_track,
    kernels,
    large_networks,
    plain_numpy,
    processes,
    scaling,
    solvers,
    town,
)
from vhetnet.common import kernel
from vhetnet.terminal.tables import table

BENCHMARKS = (
    solvers.one_block2,
    solvers.whole_solves,
    solvers.whole_call,
    solvers.price_against_admm,
    town.town,
    plain_numpy.zero_forcing,
    plain_numpy.tracker_step,
    joint_track.joint_frame,
    few_bits.coding,
    kernels.threads,
    processes.loopback,
    processes.start_up,
    scaling.antennas,
    scaling.subcarriers,
    scaling.stations,
    large_networks.largest_process,
    processes.study,
    processes.agent_memory,
    processes.backhaul,
)


def studies() -> list[str]:
    """The modules that print results of their own. Each says so by giving its command."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    return [file.stem for file in files if f"python -m benchmarks.{file.stem}" in file.read_text("utf-8")]


def main(words: list[str]) -> int | str:
    known = {benchmark.__name__: benchmark for benchmark in BENCHMARKS}
    if words and words[0] not in known and words[0] in studies():
        return subprocess.call([sys.executable, "-m", f"benchmarks.{words[0]}", *words[1:]])
    if unknown := [word for word in words if word not in known]:
        return (
            f"error: no ratio is called {unknown[0]}. Name any of: {', '.join(known)}.\n"
            f"Or name one study, followed by its own arguments: {', '.join(studies())}."
        )
    rows = []
    try:
        for name in words or known:
            print(f"measuring {name}", file=sys.stderr, flush=True)
            rows += [ratio.row() for ratio in known[name]()]
    finally:  # what has been measured is worth having, also after a failure
        print(table(["A / B", "A", "B", "ratio", "target", ""], rows), f"Solvers: {kernel.description()}", sep="\n")
    return 0


sys.exit(main(sys.argv[1:]))
