"""Finding the mode of a log density: Stan's optimisers, and particle swarms."""
