"""`joint-track` at the coordinator: `track`, and beside it a plan of offsets every few frames.

`broker` agrees on plans with the stations, and `links` judges who is quick enough for that; neither has a socket, a
clock or any mathematics. `design` makes the plans and the joint prices, with `turns` for estimates that jump.
`backhaul` carries the letters in simulated time, and `procedure` fits all of it into the epochs of `track`.
"""
