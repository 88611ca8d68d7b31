"""One base station: its channel, its local solvers and its process. Not a public import."""
