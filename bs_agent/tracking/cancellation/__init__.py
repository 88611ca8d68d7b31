"""What `joint-track` adds to `track` at a station.

`book` holds the targets that the coordinator has sent, and `steering` forms their beams and writes the CSI reports. It
uses `subbands`, `jumps` for estimates that jump, and `antennas` where each antenna has a power limit.
"""
