"""Where a station's channel comes from: a simulation, a file, a watched file or a plug-in."""
