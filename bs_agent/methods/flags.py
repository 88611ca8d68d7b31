"""Moved to `base.py`."""

from vhetnet.bs_agent.methods.base import read_flags as read_flags
