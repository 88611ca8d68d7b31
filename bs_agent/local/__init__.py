"""What a station holds: its channel, scaled for the solvers, and the beams that it releases."""
