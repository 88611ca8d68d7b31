"""Moved to `opening.py`."""

from vhetnet.coordinator.epoch.opening import CarryOver

Session = CarryOver
