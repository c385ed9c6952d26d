"""The table of what a receiver can know of the channel. It is given A + E, with a Gaussian E."""

import math
from collections.abc import Callable
from typing import NamedTuple

from sweep import limits
from sweep.values import Arguments, Real, Whole


class Link(NamedTuple):
    """What the size of E can depend on."""

    power: float  # the mean square of an entry of the real model of A
    sigma: float  # of each real part of the noise
    pilot_energy: float  # of a symbol that is complex if the channel is


class Knowledge(NamedTuple):
    """`deviation` takes a Link and the arguments, and is that of each real part of E's entries."""

    deviation: Callable[..., float]
    arguments: Arguments
    needs_gain: bool = False


def _relative(link: Link, db: float) -> float:
    return math.sqrt(link.power) * math.pow(10, db / 20)


def _least_squares(link: Link, length: int) -> float:
    return link.sigma / math.sqrt(length * link.pilot_energy)


CSI = {
    "perfect": Knowledge(lambda link: 0.0, {}),
    "error": Knowledge(_relative, {"db": (Real(-200, 100), ...)}, needs_gain=True),
    "pilots": Knowledge(_least_squares, {"length": (Whole(1, limits.TRIALS), ...)}),
}
