"""How prices move: one rule for the rounds of `price`, the refreshes of `track` and the steps of the joint design.

Every method sees the objective through the weighted elasticity e, its slope in the logarithm of a layer's SINR. At an
optimum the prices are c = e/S and μ = e/β whatever the objective, so the objectives differ in e alone.

Arrays are (lanes, layers) unless they say otherwise, and a layer that no station reaches has the weight 0.
"""
