"""Moved to `member.py`."""

from vhetnet.coordinator.roster.member import Turn as Turn
