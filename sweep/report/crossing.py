"""Where one curve of error rates falls through a given rate.

Between two points, the logarithm of the rate is taken to be linear in decibels. The limits are
where the curve's own 95 % limits cross, widened by what that straight line may be off.
"""

import math
from typing import NamedTuple

import numpy as np

from sweep.numerics.arrays import Floats, Mask

_FARTHEST = 40  # decibels up to which a curve's last slope is followed for advice
_TINY = 1e-300  # stands for a limit of 0, which has no logarithm


class Rates(NamedTuple):
    """The computed points of one curve, from the most noise to the least."""

    db: Floats
    value: Floats
    low: Floats
    high: Floats
    sound: Mask  # reliable, and above 0


class Crossing(NamedTuple):
    """In decibels. A limit is infinite if the reliable points do not bound it."""

    db: float
    low: float
    high: float


class Miss(NamedTuple):
    """Why a curve has no crossing, and what would give it one."""

    reason: str
    lacking: tuple[float, float] | None  # the range of decibels in which to add points
    needs_samples: bool


def crossing(curve: Rates, rate: float) -> Crossing | Miss:
    """The one place where the curve passes `rate`, if a reliable point lies on either side."""
    db, value, reached = curve.db, curve.value, curve.value <= rate
    if not reached.any():
        return _short_of(curve, rate)
    after = int(np.argmax(reached))
    before = after - 1
    if not reached[after:].all():
        again = after + int(np.argmin(reached[after:]))
        return Miss(f"rises again, to {value[again]:.1e}", None, needs_samples=True)
    if after == 0:
        return Miss(f"starts at {value[0]:.1e}", (-math.inf, db[0]), not curve.sound[0])
    if not (curve.sound[before] and curve.sound[after]):
        between = (db[before], db[after]) if curve.sound[before] else None
        return Miss("crosses beside an unreliable point", between, needs_samples=True)
    middle = _on_segment(db, value, before, rate)
    bends = [0.0, *_bends(curve, before, middle)]
    low, high = _limits(curve, before, rate)
    return Crossing(middle, low + min(bends), high + max(bends))


def _short_of(curve: Rates, rate: float) -> Miss:
    db, value = curve.db, curve.value
    reason, end = f"ends at {value[-1]:.1e}", math.inf
    if len(db) > 1 and curve.sound[-2:].all():
        guess = _on_segment(db, value, len(db) - 2, rate) if value[-1] < value[-2] else math.inf
        if guess < db[-1] + _FARTHEST:
            end = math.floor(guess) + 2.0
        else:
            reason += " and hardly falls, so it may have a floor"
    return Miss(reason, (db[-1], end), not curve.sound[-1])


def _on_segment(db: Floats, rates: Floats, first: int, rate: float) -> float:
    """Where the line through the points `first` and `first + 1` has this rate."""
    start, end = np.log(np.maximum(rates[first : first + 2], _TINY))
    return float(db[first] + (db[first + 1] - db[first]) * (start - math.log(rate)) / (start - end))


def _limits(curve: Rates, before: int, rate: float) -> tuple[float, float]:
    """Where the lower and the upper limits cross, which may be some points further out."""
    low, high = -math.inf, math.inf
    for point in range(before, -1, -1):
        if not curve.sound[point]:
            break
        if curve.low[point] > rate:
            low = _on_segment(curve.db, curve.low, point, rate)
            break
    for point in range(before + 1, len(curve.db)):
        if not curve.sound[point]:
            break
        if curve.high[point] <= rate:
            high = _on_segment(curve.db, curve.high, point - 1, rate)
            break
    return low, high


def _bends(curve: Rates, before: int, middle: float) -> list[float]:
    """Twice the shift of the crossing on a parabola through either neighbouring point as well."""
    shifts = []
    for neighbour in (before - 1, before + 2):
        if 0 <= neighbour < len(curve.db) and curve.sound[neighbour]:
            points = [before, before + 1, neighbour]
            x0, x1, x2 = curve.db[points]
            y0, y1, y2 = np.log(curve.value[points])
            slope = (y1 - y0) / (x1 - x0)
            curvature = ((y2 - y1) / (x2 - x1) - slope) / (x2 - x0)
            shift = curvature * (middle - x0) * (x1 - middle) / slope
            shifts.append(float(np.clip(2 * shift, x0 - middle, x1 - middle)))
    return shifts
