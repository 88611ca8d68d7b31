"""The channel models that a station can simulate. `base.py` has the interface, and `links.py` what a model is given."""
