"""Moved to `base.py`."""

from vhetnet.bs_agent.methods.base import MaximumRatioStation as MaximumRatioStation
