"""Scoring committed beams from what the users would receive."""
