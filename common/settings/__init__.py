"""The tables of a scenario, each with its defaults and ranges. The defaults are the paper's."""
