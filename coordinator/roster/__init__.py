"""Who takes part in a run: the stations, the users, who serves whom, and how the stations are asked."""
