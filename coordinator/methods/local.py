"""`local-rzf` and `mrt`: each station decides alone, so there is nothing to exchange."""

from vhetnet.coordinator.epoch.solve import Exchange, Solve


def solve(_: Solve) -> Exchange:
    yield from ()
