"""Plans, pilots, runs and checks for every estimator and optimiser. `calls` is the way in."""
