"""How beams leave a station: to its radio, and to its folder of the run."""
