"""`local-rzf` and `mrt`: each station decides alone, so there is nothing to exchange."""

from vhetnet.coordinator.job import Exchange, Job


def solve(job: Job) -> Exchange:
    yield from ()
