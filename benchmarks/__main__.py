"""`make bench`: every ratio in one run. Name some of them to run only those."""

import sys

from benchmarks import processes, solvers
from vhetnet.terminal.tables import table

BENCHMARKS = (
    solvers.one_block2,
    solvers.whole_solves,
    solvers.price_against_admm,
    processes.loopback,
    processes.start_up,
    solvers.antennas,
    solvers.subcarriers,
    solvers.stations,
    processes.study,
    processes.agent_memory,
    processes.backhaul,
)

known = {benchmark.__name__: benchmark for benchmark in BENCHMARKS}
if unknown := set(sys.argv[1:]) - set(known):
    sys.exit(f"no benchmark is called {unknown.pop()}; choose from {', '.join(known)}")
rows = []
for name in sys.argv[1:] or known:
    print(f"measuring {name}", file=sys.stderr, flush=True)
    rows += [ratio.row() for ratio in known[name]()]
print(table(["A / B", "A", "B", "ratio", "target", ""], rows))
