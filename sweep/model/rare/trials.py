"""What a method of rare sampling is given and returns, and the helpers that the methods share.

A method is a function `aim(trials: Trials) -> Weights`. It changes plain trials in place, so that
many of them fail, and returns the importance weights that make their counts of errors unbiased.

A cell is one combination of a sweep's settings. Its channels are processed LANES at a time, each in
its own lane of a SIMD vector, and such a group of channels is a bundle. A real symbol has one part,
and a complex symbol has two.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sweep.model.channels.in_lanes import Channels
from sweep.model.signal.alphabets import Alphabet
from sweep.model.signal.priors import Prior
from sweep.numerics.arrays import Floats
from sweep.numerics.compiling import inline

LEAST_CHANCE = 1e-290  # A smaller probability counts as 0.
_WEIGHT_BITS = 16  # A weight as large as the exposure is rounded to this many bits.


class Trials(NamedTuple):
    """Plain trials of one cell, which a method of rare sampling changes in place.

    Attributes
    ----------
    channels
        The matrices A.
    alphabet, prior
        The cell's symbols, and its distributions of x and of the noise.
    sent
        A copy of x, to be changed: (bundle, trial, part, user, lane).
    noise
        A copy of v / sigma, to be changed: (bundle, trial, real row, lane).
    has_interference
        Whether other users can move a user's soft estimate, as they can under MMSE but not ZF.
    uniforms
        Takes a number of rows, and returns uniforms: (bundle, trial, row, lane).
    centres
        Takes A^H y, a function that returns y, and x. Returns the detector's centres (the soft
        estimates on which it decides), shaped as `sent`, and their variances over sigma^2:
        (bundle, user, lane).
    """

    channels: Channels
    alphabet: Alphabet
    prior: Prior
    sent: Floats
    noise: Floats
    has_interference: bool
    uniforms: Callable[[int], Floats]
    centres: Callable[[Floats, Callable[[], Floats], Floats], tuple[Floats, Floats]]


class Weights(NamedTuple):
    """The importance weights of the trials that a method has changed.

    Attributes
    ----------
    per_trial
        The weight of each trial: (bundle, trial, lane).
    exposure
        About the most that a failing trial on this channel weighs: (bundle, lane).
    is_cut_short
        1 where the method's search for likely errors gave up, and else 0: (bundle, lane).
    """

    per_trial: Floats
    exposure: Floats
    is_cut_short: Floats | float = 0.0


def symbols_and_priors(alphabet: Alphabet, p: float) -> tuple[Floats, Floats]:
    """Return all that one user can send, with 0 last, and the probability of each symbol.

    A user sends a non-zero symbol with the probability p.

    The symbols have the shape (symbol, 2), for their real and imaginary parts. They are divided by
    the alphabet's unit, as in every kernel, so the parts of a grid's points are whole numbers.
    """
    points = np.array([*alphabet.points, 0], complex) / alphabet.unit
    symbols = np.stack([points.real, points.imag], axis=1)
    if alphabet.M:
        symbols = np.rint(symbols)
    priors = np.array([p / alphabet.size] * alphabet.size + [1 - p])
    return symbols, priors


@inline
def round_weight(weight: float, exposure: float, u: float) -> float:
    """Round a weight at random, by the uniform u, to a multiple of a power of two.

    The power is about 2^-16 times `exposure`, which is about the largest weight. The rounding has
    no bias, and makes sums of weighted counts exact, so that the order of adding does not matter.
    """
    exponent = math.frexp(max(exposure, LEAST_CHANCE))[1]
    step = math.ldexp(1.0, exponent - _WEIGHT_BITS)
    return step * np.floor(weight / step + u)  # type: ignore[no-any-return]


@inline
def pick_index(cumulative: Floats, u: float) -> int:
    """Pick an index by the uniform u, in proportion to the terms of a running sum."""
    low, high = 0, len(cumulative) - 1
    point = u * cumulative[high]
    while low < high:
        middle = (low + high) >> 1
        if point < cumulative[middle]:
            high = middle
        else:
            low = middle + 1
    return low
