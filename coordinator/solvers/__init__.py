"""The problems that the coordinator solves: ADMM Block 1, and the whole network at once."""
