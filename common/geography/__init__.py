"""Real places: site lists, their projection onto the simulation's square, and where the users stand among them."""
