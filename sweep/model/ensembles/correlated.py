"""Standard normal entries, with exponential correlation between rows or columns or both."""

import math

from sweep.model.ensembles import type1
from sweep.model.ensembles.correlation import correlate, sides
from sweep.model.ensembles.fading import fade
from sweep.model.ensembles.units import has_infinite_gain
from sweep.numerics.arrays import Floats, Ints


def draw_correlated(key: int, indices: Ints, n: int, *, m: int | None = None, **r: float) -> Floats:
    """The matrices with these numbers."""
    return correlate(type1.draw_type1(key, indices, n, m=m), sides(**r))


def draw_rare_correlated(
    key: int, indices: Ints, n: int, *, m: int | None = None, **r: float
) -> tuple[Floats, Floats]:
    """The same matrices, most of them faded before they are correlated, and their weights."""
    G = type1.draw_type1(key, indices, n, m=m)
    weights = fade(key, indices, G, r=max(sides(**r)))
    return correlate(G, sides(**r)), weights


def correlated_gain(m: int, n: int, unit: str | None, **r: float) -> float | None:
    """Correlation keeps the power. With a unit it leaves no formula, but the same tails."""
    if not unit or not any(sides(**r)) or n == 1:
        return type1.type1_gain(m, n, unit)
    return math.inf if has_infinite_gain(m, n, unit) else None
