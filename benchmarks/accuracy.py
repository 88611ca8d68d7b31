"""`python -m benchmarks.accuracy [NETWORKS]`: how far `admm` and `price` stop from `price` run to convergence."""

import sys

import numpy as np

from benchmarks.measure import in_memory
from vhetnet.terminal.tables import table

seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 300)
converged = {"method": "price", "price.tolerance": 1e-9, "price.max_rounds": 1500}
optimum = np.array([in_memory(converged | {"seed": seed}).record["pf"] for seed in seeds])
rows = []
for method in ("admm", "price"):
    records = [in_memory({"method": method, "seed": seed}).record for seed in seeds]
    gap = np.array([record["pf"] for record in records]) - optimum
    figures = [f"{value:+.3f}" for value in (gap.mean(), np.median(gap), gap.min(), gap.max())]
    rows.append([method, *figures, int((gap < -0.2).sum()), float(np.mean([record["rounds"] for record in records]))])
print(table(["method", "PF gap\nmean", "median", "worst", "best", "networks\nbelow -0.2", "rounds"], rows))
