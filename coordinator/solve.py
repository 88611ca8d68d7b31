"""Moved to `epoch/solve.py`."""

from vhetnet.coordinator.epoch.solve import Solve as Solve
