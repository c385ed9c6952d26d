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
    """The computed points of one curve, from the most noise to the least.

    `low` and `high` are the 95 % limits, or NaN where those say nothing.
    """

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
    lacking: tuple[float, float] | None = None  # the range of decibels in which to add points
    weak: Mask | None = None  # the points that need more samples
    falls_until: float | None = None  # the points up to here would cross only once


def crossing(curve: Rates, rate: float) -> Crossing | Miss:
    """Return the one place where the curve passes `rate`, between two reliable points.

    A point that is unreliable or has no errors lies on a side of `rate` only if its limits do.
    """
    db, value, sound = curve.db, curve.value, curve.sound
    is_below = np.where(sound, value, curve.high) <= rate
    is_above = np.where(sound, value, curve.low) > rate
    is_unplaced = ~is_below & ~is_above
    if not is_below.any():
        return _short_of(curve, rate, is_unplaced)
    after = int(np.argmax(is_below))
    before = after - 1
    if (value[after:] > rate).any():
        return _rising_again(curve, rate, after)
    if after == 0:
        start = f"at {value[0]:.1e}" if sound[0] else "below this rate"
        return Miss(f"starts {start}", lacking=(-math.inf, db[0]))
    if not (sound[before] and sound[after]):
        is_beside = np.isin(np.arange(len(db)), [before, after])
        # A rate that is too small for a float has the upper limit 0, and lacks no samples.
        weak = is_beside & ~sound & (curve.high != 0)
        between = (db[before], db[after]) if is_above[before] else None
        return Miss("crosses beside an unreliable point", between, weak)
    middle = _on_segment(db, value, before, rate)
    bends = [0.0, *_bends(curve, before, middle)]
    low, high = _limits(curve, before, rate)
    return Crossing(middle, low + min(bends), high + max(bends))


def _rising_again(curve: Rates, rate: float, after: int) -> Miss:
    """Explain a curve that is below `rate` at the point `after`, and above it further on."""
    value = curve.value
    again = after + int(np.argmax(value[after:] > rate))
    falls_until = curve.db[again - 1] if after > 0 else None
    if (peak := _real_rise(curve, rate, after)) is not None:
        reason = f"rises again, to {value[peak]:.1e}, which is more than the noise"
        return Miss(reason, falls_until=falls_until)
    if curve.low[-1] > rate:
        reason = f"ends above this rate again, at {value[-1]:.1e}, so it may have a floor"
        return Miss(reason, falls_until=falls_until)
    reason = f"rises again, to {value[again]:.1e}, which may be noise or a floor"
    return Miss(reason, weak=np.arange(len(value)) == again, falls_until=falls_until)


def _real_rise(curve: Rates, rate: float, first: int) -> int | None:
    """Return the highest point above `rate` whose limits lie above those of an earlier point.

    Points before `first` do not count. Returns None if there is no such point.
    """
    least_high = np.fmin.accumulate(curve.high[first:])
    has_risen = (curve.low[first:] > least_high) & (curve.value[first:] > rate)
    if not has_risen.any():
        return None
    return first + int(np.argmax(curve.value[first:] * has_risen))


def _short_of(curve: Rates, rate: float, is_unplaced: Mask) -> Miss:
    """Explain a curve that has no point below `rate`."""
    db, value = curve.db, curve.value
    if is_unplaced.all():
        return Miss("has no point with enough errors", weak=is_unplaced)
    lowest = int(np.argmin(np.where(is_unplaced, np.inf, value)))
    last, peak = np.flatnonzero(~is_unplaced)[-1], _real_rise(curve, rate, lowest)
    # A curve may fall again behind its peak, as that of false alarms does.
    if peak is not None and curve.high[last] >= curve.low[peak]:
        reason = f"rises from {value[lowest]:.1e} to {value[peak]:.1e}"
        return Miss(f"{reason}, which is more than the noise", weak=is_unplaced)

    guess = _extrapolated(curve, rate)
    end = math.floor(guess) + 2.0 if guess < db[-1] + _FARTHEST else math.inf
    if is_unplaced[-1]:
        reason = f"falls to {value[last]:.1e}, and has too few errors beyond that"
        is_further = db[-1] < guess and math.isfinite(end)
        return Miss(reason, (db[-1], end) if is_further else None, is_unplaced)
    reason = f"ends at {value[-1]:.1e}"
    if len(db) > 1 and curve.sound[-2:].all() and math.isinf(end):
        reason += " and hardly falls, so it may have a floor"
    return Miss(reason, (db[-1], end if end > db[-1] else math.inf), ~curve.sound)


def _extrapolated(curve: Rates, rate: float) -> float:
    """Return where the line through the last two reliable points reaches `rate`, or infinity."""
    db, value = curve.db[curve.sound], curve.value[curve.sound]
    if len(db) < 2 or value[-1] >= value[-2]:
        return math.inf
    return _on_segment(db, value, len(db) - 2, rate)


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
