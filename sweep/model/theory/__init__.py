"""The exact success probability of the Babai detectors, and the bounds on it."""
