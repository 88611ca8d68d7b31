"""The parts from which `scenario.py` builds a scenario."""
