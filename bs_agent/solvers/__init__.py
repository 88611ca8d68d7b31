"""The two local problems: beams for given prices, and ADMM Block 2."""
