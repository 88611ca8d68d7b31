"""Monte Carlo studies: the same networks solved under many settings and methods."""
