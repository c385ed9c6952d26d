"""What a method of rare sampling gets and gives."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sweep.model.channels.in_lanes import Channels
from sweep.model.signal.alphabets import Alphabet
from sweep.model.signal.priors import Prior
from sweep.numerics.arrays import Floats
from sweep.numerics.compiling import inline

LEAST = 1e-290  # a smaller chance counts as 0
_STEPS = 16  # bits of a weight


class Trials(NamedTuple):
    """Plain trials of one cell. Signals are by bundle, trial, part of a symbol, user and lane."""

    channels: Channels
    alphabet: Alphabet
    prior: Prior
    sent: Floats  # a copy, to be changed
    noise: Floats  # v / sigma by bundle, trial, row and lane; a copy too
    has_interference: bool  # whether other users can move a centre, as under a ridge
    uniforms: Callable[[int], Floats]  # so many rows of them, by bundle, trial, row and lane
    # The detector's `centres`, from A^H y, y and x
    centres: Callable[[Floats, Callable[[], Floats], Floats], tuple[Floats, Floats]]


class Weights(NamedTuple):
    """Of the changed trials."""

    each: Floats  # by bundle, trial and lane
    exposure: Floats  # by bundle and lane: about the most that a failing trial weighs
    is_cut_short: Floats | float = 0.0  # likewise: 1 where a search for errors gave up


def symbols_of(alphabet: Alphabet, p: float) -> tuple[Floats, Floats]:
    """The real and imaginary parts of all symbols, in a kernel's units, and their chances.

    The last symbol is 0.
    """
    points = np.array([*alphabet.points, 0], complex) / alphabet.unit
    parts = np.stack([points.real, points.imag], axis=1)
    chances = np.array([p / alphabet.size] * alphabet.size + [1 - p])
    return np.rint(parts) if alphabet.M else parts, chances


@inline
def in_steps(weight: float, exposure: float, u: float) -> float:
    """A weight, rounded up or down by a uniform u to whole steps of a power of two.

    The rounding has no bias, and makes sums of counts exact, so that their order does not matter.
    """
    step = math.ldexp(1.0, math.frexp(max(exposure, LEAST))[1] - _STEPS)
    return step * np.floor(weight / step + u)  # type: ignore[no-any-return]


@inline
def pick(cumulative: Floats, u: float) -> int:
    """A place, in proportion to the steps of a running sum."""
    low, high, point = 0, len(cumulative) - 1, u * cumulative[len(cumulative) - 1]
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if point < cumulative[middle] else (middle + 1, high)
    return low
