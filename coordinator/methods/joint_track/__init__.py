"""`joint-track` at the coordinator: `track`, and beside it new cancellation targets every few frames.

`broker` agrees on the targets with the stations, and `links` judges who is quick enough for that. Neither has a socket,
a clock or any mathematics. `design` computes the targets and the joint prices, with `clocks` and `phase_jumps` for the
errors of phase, and `comparison` says whether they beat `track`. `backhaul` carries the messages in simulated time, and
`procedure` fits all of it into the epochs of `track`.
"""
