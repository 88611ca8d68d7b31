"""A station that steers every frame by itself: its predictor, its beams, and the pace of its frames."""
