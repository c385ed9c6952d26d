"""The signal and the noise: alphabets, priors on symbols, noise levels, and channel knowledge."""
