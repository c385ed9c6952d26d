"""Where one curve of error rates falls through a given rate.

Between two points, the logarithm of the rate is taken to be linear in decibels. The limits are
where the curve's own 95 % limits cross, widened by what that straight line may be off.

The SNR that each curve needs for a given error rate: `sweep.snr_at`, and `--at`.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sweep.errors import InputError, unknown
from sweep.model.signal.noise import NOISE_KEYS
from sweep.numerics.arrays import Floats, Mask
from sweep.report.load import Results, grid_dims, load
from sweep.report.quantities import (
    ERROR_RATES,
    analytic,
    caveats,
    doubtful,
    half_widths,
    long_name,
    variable,
    why_absent,
)
from sweep.report.selection import label_names, noise_key, noise_level
from sweep.store.advice import remedy, sample_needs
from sweep.values import Real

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


_TITLES = {"snr_db": "SNR (dB)", "ebn0_db": "Eb/N0 (dB)", "sigma": "largest sigma"}
_LISTED = 8  # curves that get a line of advice


def snr_at(results: Results, *, noise: str | None = None, **rate: float) -> xr.DataArray:
    """The SNR at which each curve of a store or its dataset falls to a rate, such as `ber=1e-3`.

    The result has the other dimensions, and the coordinates `low` and `high`, its 95 % limits.
    It is NaN unless a reliable point lies on either side. The coordinate `advice` then says why,
    and what to change, and so does one warning. For the BER of sparse signals, the attribute
    `comment` says that it leaves out false alarms.

    `noise` is "snr_db", "ebn0_db" or "sigma". By default it is "ebn0_db" for a sweep of that, and
    else "snr_db". The result's name says which it is.
    """
    found, key = needed(load(results), rate, noise)
    if advice := what_to_add(found):
        warnings.warn("\n".join(advice), RuntimeWarning, stacklevel=2)
    beside = {"low": found[f"{key}_low"], "high": found[f"{key}_high"], "advice": found.advice}
    answer = found[key].reset_coords(drop=True).drop_attrs()
    answer = answer.assign_coords({name: values.variable for name, values in beside.items()})
    if isinstance(results, xr.Dataset):
        answer = answer.squeeze([dim for dim in answer.dims if dim not in results.dims])
    for caveat in caveats(found, key):
        answer = answer.assign_attrs(comment=caveat)
    return answer.assign_attrs(long_name=long_name(found[key]))


def needed(cells: xr.Dataset, goal: Mapping[str, Any], key: str | None) -> tuple[xr.Dataset, str]:
    """The cells without their noise dimension, and the name of their one variable, a noise key."""
    (var, rate), swept = _read_goal(goal), noise_key(cells)
    key = key or _usual_key(cells)
    if key not in NOISE_KEYS:
        raise InputError(unknown("noise level for a given rate", str(key), NOISE_KEYS))
    cells = cells.sortby(swept, ascending=swept != "sigma").transpose(..., swept)
    values = variable(cells, var)
    if values.isnull().all():
        raise InputError(f"{var} has no value here: {'; or '.join(why_absent(cells, var))}")

    db = _decibels(swept, cells[swept].values)
    below, above = half_widths(cells, var)
    is_doubtful = doubtful(cells, var)
    sound = (~is_doubtful & (values > 0)).values
    # The limits of a simulation allow for matrices that were not drawn. A standard error does not.
    centres = values.where(~(is_doubtful & analytic(cells, var))).values
    columns = values.values, centres - below, centres + above, sound
    needs = sample_needs(cells).transpose(*values.dims)
    # A rate can lack its own kind of error in a cell that has enough of other kinds.
    needs["few_errors"] = needs.few_errors | ((values == 0) & ~analytic(cells, var)).variable
    dims, shape = grid_dims(cells)[:-1], values.shape[:-1]
    found, advice = np.full((len(Crossing._fields), *shape), np.nan), np.full(shape, "", object)
    for place in np.ndindex(shape):
        if (known := ~np.isnan(columns[0][place])).any():
            outcome = crossing(Rates(db[known], *(x[place][known] for x in columns)), rate)
            if isinstance(outcome, Miss):
                points = dict(zip(dims, place, strict=True)) | {swept: known}
                advice[place] = _in_words(outcome, swept, needs, points)
            else:
                found[:, *place] = outcome

    # Along a curve, any two noise keys differ by a constant number of decibels.
    first = noise_level(cells, key).broadcast_like(values).transpose(*values.dims).values[..., 0]
    value, low, high = _level(key, found + _decibels(key, first) - db[0])
    low, high = (high, low) if key == "sigma" else (low, high)
    reasons = why_absent(cells, var, values.isnull().all(swept))
    reasons += ["the curve does not cross between two reliable points"] * bool(advice.any())
    reasons += [f"{key} is not known for these matrices"] * bool(np.isnan(first).any())
    what = long_name(values).removeprefix("simulated ").removeprefix("analytic ")
    about = {
        "long_name": f"{_TITLES[key]} for {what.partition(' (')[0]} {rate:g}",
        "goal": (var, rate),
        "why_absent": reasons,
    }
    variables = {f"{key}_low": low, f"{key}_high": high, "advice": advice}
    answer = {key: (dims, value, about)} | {name: (dims, x) for name, x in variables.items()}
    return _whole_curves(cells, swept).assign(answer), key


def _whole_curves(cells: xr.Dataset, swept: str) -> xr.Dataset:
    """The state of each curve, as `load` gives that of each cell."""
    curves = cells.drop_dims(swept).assign(matrices_done=cells.matrices_done.variable.max(swept))
    if "cut_short" in cells:
        curves["cut_short"] = cells.cut_short.variable.sum(swept)
    states = {name: cells[name].variable.any(swept) for name in ("asked", "inapplicable")}
    states["obstacle"] = cells.obstacle.variable.isel({swept: 0})
    states["has_formula"] = cells.has_formula.variable.all(swept)
    waiting = cells.asked & ~cells.inapplicable & (cells.matrices_done == 0)
    unfinished = (cells.unfinished | waiting).variable.any(swept) & (curves.matrices_done > 0).data
    return curves.assign_coords(states | {"unfinished": unfinished, "flagged": unfinished & False})


def _read_goal(goal: Mapping[str, Any]) -> tuple[str, float]:
    if not isinstance(goal, Mapping) or len(goal) != 1:
        raise InputError("give one error rate to reach, such as ber=1e-3")
    ((var, given),) = goal.items()
    if var not in (*ERROR_RATES, "sp"):
        raise InputError(unknown("error rate", str(var), ERROR_RATES))
    rate = Real(0, 1, "()").exact(given, var)
    return ("error", 1 - rate) if var == "sp" else (var, rate)


def _usual_key(cells: xr.Dataset) -> str:
    swept = noise_key(cells)
    return "snr_db" if swept == "sigma" and cells.snr_db.notnull().any() else swept


def _decibels(key: str, level: Any) -> Any:
    """A noise level on a scale that rises as the noise falls."""
    return -20 * np.log10(level) if key == "sigma" else level


def _level(key: str, decibels: Any) -> Any:
    return 10 ** (-decibels / 20) if key == "sigma" else decibels


def _in_words(miss: Miss, swept: str, needs: xr.Dataset, points: Mapping[str, Any]) -> str:
    """Say why a curve has no answer, and what to do. `points` picks the curve out of `needs`."""
    remedies = []
    quieter, noisier = ("below", "above") if swept == "sigma" else ("above", "below")
    if miss.lacking:
        start, end = (f"{_level(swept, db):.4g}" for db in miss.lacking)
        if math.isinf(miss.lacking[0]):
            remedies.append(f"add {swept} {noisier} {end}")
        elif math.isinf(miss.lacking[1]):
            remedies.append(f"add {swept} {quieter} {start}")
        else:
            remedies.append(f"add {swept} from {start} to {end}")
    if miss.weak is not None and miss.weak.any():
        remedies.append(remedy(needs.isel(points), xr.Variable(swept, miss.weak)))
    advice = "; also ".join(remedies)
    if miss.falls_until is not None:
        last = f"{_level(swept, miss.falls_until):.6g}"
        span = f"{last}:" if swept == "sigma" else f":{last}"
        selection = f"select {swept}={span} for its first crossing"
        advice = f"{advice}; or {selection}" if advice else selection
    return f"{miss.reason}: {advice}" if advice else miss.reason


def what_to_add(curves: xr.Dataset) -> list[str]:
    """A line for each of the first curves that have no answer."""
    varying = [dim for dim in grid_dims(curves) if curves.sizes[dim] > 1]
    shown = {dim: label_names(curves, dim) for dim in varying}
    advice = curves.advice.transpose(*varying, ...).values.reshape([*map(len, shown.values())])
    missed, lines = np.argwhere(advice != ""), []
    for place in missed[:_LISTED]:
        which = ", ".join(f"{dim} = {shown[dim][i]}" for dim, i in zip(varying, place, strict=True))
        lines.append(f"The curve{f' of {which}' * bool(which)} {advice[*place]}.")
    if (more := len(missed) - _LISTED) > 0:
        lines.append(f"{more:,} more have no answer: `--format csv` has the advice for each.")
    return lines
