"""All differences between two signals, by brute force."""

import itertools
from collections import Counter

import numpy as np

from sweep.model.rare.differences import search
from sweep.numerics.compiling import kernel


def costs(A, points, p, price):
    """price |A d|^2 - ln c(d) for every d != 0, in rising order."""
    prior = dict.fromkeys(points.tolist(), p / len(points)) | ({0: 1 - p} if p < 1 else {})
    overlap = Counter()
    for s, t in itertools.product(prior, repeat=2):
        overlap[complex(np.round(t - s, 11))] += (prior[s] * prior[t]) ** 0.5
    every = (d for d in itertools.product(overlap, repeat=A.shape[1]) if any(d))
    return sorted(
        price * np.sum(abs(A @ d) ** 2) - sum(np.log(overlap[step]) for step in d) for d in every
    )


@kernel
def searched(R, steps, prices, bounds, nodes, found):
    """The fast search, which otherwise only kernels can call."""
    return search(R, steps, prices, bounds, nodes, found)
