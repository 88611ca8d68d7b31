"""Mathematics that both ends use. Noise is 1, every budget is 1, and the first axis is the subcarrier."""
