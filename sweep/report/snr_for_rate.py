"""The SNR that each curve needs for a given error rate: `sweep.snr_at`, and the option `--at`.

`cells` is a dataset from `report.load.load`, with a cell for each combination of a sweep's
parameters. A curve is the cells that differ only in their noise level. The noise keys are sigma,
snr_db and ebn0_db. A sweep has one of them as a dimension, which is called `swept` here.

Between two points of a curve, the logarithm of the rate is taken to be linear in decibels. The
limits of a crossing are where the curve's own 95 % limits cross, widened by the error that this
straight line may have. A curve with no crossing gets a `Miss`, which becomes advice for the user.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sweep.errors import InputError, unknown
from sweep.model.signal.noise import NOISE_KEYS
from sweep.numerics.arrays import Array, Floats, Mask
from sweep.report.load import Results, grid_dims, load
from sweep.report.quantities import (
    ERROR_RATES,
    caveats,
    half_widths,
    is_analytic,
    is_unreliable,
    long_name,
    variable,
    why_absent,
)
from sweep.report.selection import display_names, noise_key, noise_level
from sweep.store.advice import remedy, sample_needs
from sweep.values import Real

# How the answer's long name begins, for each noise key.
_TITLES = {"snr_db": "SNR (dB)", "ebn0_db": "Eb/N0 (dB)", "sigma": "largest sigma"}
# At most so many curves get a line of advice.
_MOST_ADVICE_LINES = 8
# Advice follows a curve's last slope for at most so many decibels beyond its last point.
_FARTHEST_DB = 40
# This stands for a limit of 0, which has no logarithm.
_TINY = 1e-300


class Rates(NamedTuple):
    """The computed points of one curve, from the most noise to the least."""

    db: Floats  # the noise level in decibels, ascending
    value: Floats  # the error rate
    low: Floats  # the lower 95 % limit, or NaN where the limits say nothing
    high: Floats  # the upper limit, or NaN likewise
    reliable: Mask  # whether the rate is above 0, and its sample is large enough to trust


class Crossing(NamedTuple):
    """The noise level at which a curve passes a rate, in decibels."""

    db: float
    low: float  # the lower 95 % limit; -inf if the reliable points do not bound it
    high: float  # the upper limit; inf if the reliable points do not bound it


class Miss(NamedTuple):
    """Why a curve has no crossing, and what would give it one."""

    reason: str  # completes the sentence "The curve ..."
    lacking: tuple[float, float] | None = None  # the range of decibels in which to add points
    weak: Mask | None = None  # the points that need more samples
    falls_until: float | None = None  # cut off after these decibels, the curve would cross once


def snr_at(results: Results, *, noise: str | None = None, **rate: float) -> xr.DataArray:
    """Return the SNR at which each curve of a store or its dataset falls to an error rate.

    The logarithm of the rate is interpolated linearly in decibels, and never extrapolated.

    Parameters
    ----------
    results : path or xarray.Dataset
        A store, or the summary that `sweep.run` or `sweep.open_results` returns.
    noise : {"snr_db", "ebn0_db", "sigma"}, optional
        The noise key in which to answer. By default it is "ebn0_db" for a sweep of that, and else
        "snr_db", or "sigma" if the SNR of the matrices is not known.
    **rate : float
        One rate to reach, between 0 and 1, such as `ber=1e-3`, `ser=1e-2` or `error=1e-4`.
        `sp=0.99` stands for `error=0.01`.

    Returns
    -------
    xarray.DataArray
        The noise level, named by its key, over all dimensions of the results but the noise. The
        coordinates `low` and `high` are its 95 % limits. It is NaN unless a reliable point lies on
        either side of the rate, and the coordinate `advice` then says why and what to change. For
        the BER of sparse signals, the attribute `comment` says that it leaves out false alarms.

    Raises
    ------
    InputError
        Unless exactly one known rate is given and the results have values of it, or if `noise` is
        no noise key or is not known for these matrices.

    Warns
    -----
    RuntimeWarning
        Once, with the advice, if some curves have no answer.

    Examples
    --------
    >>> import sweep
    >>> grid = dict(matrix_type="awgn", n=2, M=1, p=1, ebn0_db=[6, 7, 8], strategy="none")
    >>> results = sweep.run(dict(matrices=1, trials=0, grid=grid | {"detector": "rb"}))
    >>> needed = sweep.snr_at(results, error=1e-3)
    >>> needed.name, round(needed.item(), 1)
    ('ebn0_db', 7.3)
    """
    curves, key = noise_for_rate(load(results), rate, noise)
    if advice := curve_advice(curves):
        warnings.warn("\n".join(advice), RuntimeWarning, stacklevel=2)
    answer = curves[key].reset_coords(drop=True).drop_attrs()
    answer = answer.assign_coords(
        low=curves[f"{key}_low"].variable,
        high=curves[f"{key}_high"].variable,
        advice=curves.advice.variable,
    )
    if isinstance(results, xr.Dataset):  # drop the dimensions that `load` has restored
        answer = answer.squeeze([dim for dim in answer.dims if dim not in results.dims])
    for caveat in caveats(curves, key):
        answer = answer.assign_attrs(comment=caveat)
    return answer.assign_attrs(long_name=long_name(curves[key]))


def noise_for_rate(
    cells: xr.Dataset, goal: Mapping[str, Any], key: str | None
) -> tuple[xr.Dataset, str]:
    """Return the noise level at which each curve reaches a goal such as {"ber": 1e-3}, and its key.

    `key` is the noise key in which to answer, or None for the default that `snr_at` describes.

    The dataset is like `cells` without the noise dimension, so tables and figures can show it. Its
    variables include KEY, KEY_low and KEY_high for the noise key, and `advice`, which is "" for a
    curve that has an answer. The attribute `goal` of KEY holds the rate's name and value.
    """
    var, rate = _read_goal(goal)
    swept = noise_key(cells)
    key = key or _default_key(cells)
    if key not in NOISE_KEYS:
        raise InputError(unknown("noise level for a given rate", str(key), NOISE_KEYS))
    cells = cells.sortby(swept, ascending=swept != "sigma").transpose(..., swept)
    values = variable(cells, var)
    if values.isnull().all():
        raise InputError(f"{var} has no value here: {'; or '.join(why_absent(cells, var))}")

    db = _to_decibels(swept, cells[swept].values)
    crossings, advice = _cross_all_curves(cells, var, rate, db)
    # Along a curve, any two noise keys differ by a constant number of decibels.
    levels = noise_level(cells, key).broadcast_like(values).transpose(*values.dims)
    first_level = levels.values[..., 0]
    level, low, high = _from_decibels(key, crossings + _to_decibels(key, first_level) - db[0])
    if key == "sigma":  # sigma falls as the decibels rise
        low, high = high, low

    reasons = why_absent(cells, var, values.isnull().all(swept))
    if advice.any():
        reasons.append("the curve does not cross between two reliable points")
    if np.isnan(first_level).any():
        reasons.append(f"{key} is not known for these matrices")
    quantity = long_name(values).removeprefix("simulated ").removeprefix("analytic ")
    quantity = quantity.partition(" (")[0]  # without a remark such as "(simulated for zf)"
    attrs = {
        "long_name": f"{_TITLES[key]} for {quantity} {rate:g}",
        "goal": (var, rate),
        "why_absent": reasons,
    }
    dims = grid_dims(cells)[:-1]
    answer = {
        key: (dims, level, attrs),
        f"{key}_low": (dims, low),
        f"{key}_high": (dims, high),
        "advice": (dims, advice),
    }
    return _curve_states(cells, swept).assign(answer), key


def curve_advice(curves: xr.Dataset) -> list[str]:
    """Return a line for each of the first curves with no answer in a result of `noise_for_rate`."""
    varying = [dim for dim in grid_dims(curves) if curves.sizes[dim] > 1]
    labels = {dim: display_names(curves, dim) for dim in varying}
    shape = [curves.sizes[dim] for dim in varying]
    advice = curves.advice.transpose(*varying, ...).values.reshape(shape)
    missed = np.argwhere(advice != "")
    lines = []
    for indices in missed[:_MOST_ADVICE_LINES]:
        which = ", ".join(
            f"{dim} = {labels[dim][index]}" for dim, index in zip(varying, indices, strict=True)
        )
        subject = f"The curve of {which}" if which else "The curve"
        lines.append(f"{subject} {advice[*indices]}.")
    more = len(missed) - _MOST_ADVICE_LINES
    if more > 0:
        lines.append(f"{more:,} more have no answer: `--format csv` has the advice for each.")
    return lines


def _read_goal(goal: Mapping[str, Any]) -> tuple[str, float]:
    """Return the name and the value of the error rate in a goal such as {"ber": 1e-3}."""
    if not isinstance(goal, Mapping) or len(goal) != 1:
        raise InputError("give one error rate to reach, such as ber=1e-3")
    ((var, given),) = goal.items()
    if var not in (*ERROR_RATES, "sp"):
        raise InputError(unknown("error rate", str(var), ERROR_RATES))
    rate = Real(0, 1, "()").exact(given, var)
    return ("error", 1 - rate) if var == "sp" else (var, rate)


def _default_key(cells: xr.Dataset) -> str:
    swept = noise_key(cells)
    return "snr_db" if swept == "sigma" and cells.snr_db.notnull().any() else swept


def _to_decibels(key: str, level: Any) -> Any:
    """Return a level of a noise key on a scale of decibels that rises as the noise falls."""
    return -20 * np.log10(level) if key == "sigma" else level


def _from_decibels(key: str, decibels: Any) -> Any:
    return 10 ** (-decibels / 20) if key == "sigma" else decibels


def _cross_all_curves(cells: xr.Dataset, var: str, rate: float, db: Floats) -> tuple[Floats, Array]:
    """Return where each curve of a variable crosses `rate`, and the advice for each that does not.

    The noise is the last dimension of `cells`, and `db` holds its levels. The first result has the
    shape (3, *curves), with the fields of a Crossing or NaN. The second has the shape (*curves).
    """
    *dims, swept = grid_dims(cells)
    values = variable(cells, var)
    by_formula = is_analytic(cells, var)
    unreliable = is_unreliable(cells, var)
    reliable = (~unreliable & (values > 0)).values
    below, above = half_widths(cells, var)
    # The limits of a simulation allow for matrices that were not drawn. A standard error does not,
    # so an unreliable analytic value has no limits.
    centres = values.where(~(unreliable & by_formula)).values
    rates, low, high = values.values, centres - below, centres + above
    needs = sample_needs(cells).transpose(*values.dims)
    # A simulated rate of 0 needs more errors, even if its cell has seen enough of other kinds.
    needs["few_errors"] = needs.few_errors | ((values == 0) & ~by_formula).variable

    shape = values.shape[:-1]
    crossings = np.full((len(Crossing._fields), *shape), np.nan)
    advice = np.full(shape, "", object)
    for indices in np.ndindex(shape):
        is_computed = ~np.isnan(rates[indices])
        if not is_computed.any():
            continue
        points = (*indices, is_computed)
        curve = Rates(db[is_computed], rates[points], low[points], high[points], reliable[points])
        outcome = crossing(curve, rate)
        if isinstance(outcome, Miss):
            selection = dict(zip([*dims, swept], points, strict=True))
            advice[indices] = _miss_in_words(outcome, swept, needs, selection)
        else:
            crossings[:, *indices] = outcome
    return crossings, advice


def _curve_states(cells: xr.Dataset, swept: str) -> xr.Dataset:
    """Return a dataset with a cell for each curve, and flags such as `asked` and `unfinished`.

    A curve that has been begun is unfinished if any of its cells is unfinished or still waiting.
    No curve is flagged as unreliable, because only reliable points give an answer.
    """
    curves = cells.drop_dims(swept).assign(matrices_done=cells.matrices_done.variable.max(swept))
    if "cut_short" in cells:
        curves["cut_short"] = cells.cut_short.variable.sum(swept)
    is_waiting = cells.asked & ~cells.inapplicable & (cells.matrices_done == 0)
    is_begun = (curves.matrices_done > 0).data
    unfinished = (cells.unfinished | is_waiting).variable.any(swept) & is_begun
    return curves.assign_coords(
        asked=cells.asked.variable.any(swept),
        inapplicable=cells.inapplicable.variable.any(swept),
        obstacle=cells.obstacle.variable.isel({swept: 0}),
        has_formula=cells.has_formula.variable.all(swept),
        unfinished=unfinished,
        flagged=xr.zeros_like(unfinished),
    )


def _miss_in_words(miss: Miss, swept: str, needs: xr.Dataset, points: Mapping[str, Any]) -> str:
    """Say why a curve has no answer, and what to do.

    `needs` says what each cell's sample lacks, and `points` picks the curve out of it.
    """
    remedies = []
    quieter, noisier = ("below", "above") if swept == "sigma" else ("above", "below")
    if miss.lacking:
        start, end = (f"{_from_decibels(swept, db):.4g}" for db in miss.lacking)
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
        last = f"{_from_decibels(swept, miss.falls_until):.6g}"
        span = f"{last}:" if swept == "sigma" else f":{last}"
        selection = f"select {swept}={span} for its first crossing"
        advice = f"{advice}; or {selection}" if advice else selection
    return f"{miss.reason}: {advice}" if advice else miss.reason


def crossing(curve: Rates, rate: float) -> Crossing | Miss:
    """Return the one place where the curve passes `rate`, between two reliable points.

    If there is no such place, return a Miss. A point that is unreliable or has no errors lies on a
    side of `rate` only if its limits do. Otherwise it is *unplaced*.
    """
    db, value, reliable = curve.db, curve.value, curve.reliable
    is_below = np.where(reliable, value, curve.high) <= rate
    is_above = np.where(reliable, value, curve.low) > rate
    if not is_below.any():
        return _explain_falling_short(curve, rate, is_unplaced=~is_above)
    after = int(np.argmax(is_below))
    before = after - 1
    if (value[after:] > rate).any():
        return _explain_rising_again(curve, rate, after)
    if after == 0:
        start = f"at {value[0]:.1e}" if reliable[0] else "below this rate"
        return Miss(f"starts {start}", lacking=(-math.inf, db[0]))
    if not (reliable[before] and reliable[after]):
        is_beside = np.isin(np.arange(len(db)), [before, after])
        # A rate that is too small for a float has the upper limit 0, and lacks no samples.
        weak = is_beside & ~reliable & (curve.high != 0)
        between = (db[before], db[after]) if is_above[before] else None
        return Miss("crosses beside an unreliable point", between, weak)
    middle = _db_on_line(db, value, before, rate)
    shifts = [0.0, *_curvature_shifts(curve, before, middle)]
    low, high = _limit_crossings(curve, before, rate)
    return Crossing(middle, low + min(shifts), high + max(shifts))


def _explain_rising_again(curve: Rates, rate: float, after: int) -> Miss:
    """Explain a curve that is below `rate` at the point `after`, and above it further on."""
    value = curve.value
    again = after + int(np.argmax(value[after:] > rate))
    falls_until = curve.db[again - 1] if after > 0 else None
    peak = _significant_peak(curve, rate, after)
    if peak is not None:
        reason = f"rises again, to {value[peak]:.1e}, which is more than the noise"
        return Miss(reason, falls_until=falls_until)
    if curve.low[-1] > rate:
        reason = f"ends above this rate again, at {value[-1]:.1e}, so it may have a floor"
        return Miss(reason, falls_until=falls_until)
    reason = f"rises again, to {value[again]:.1e}, which may be noise or a floor"
    return Miss(reason, weak=np.arange(len(value)) == again, falls_until=falls_until)


def _explain_falling_short(curve: Rates, rate: float, is_unplaced: Mask) -> Miss:
    """Explain a curve that has no point surely below `rate`.

    `is_unplaced` marks the unreliable points whose limits leave open on which side they lie.
    """
    db, value = curve.db, curve.value
    if is_unplaced.all():
        return Miss("has no point with enough errors", weak=is_unplaced)
    lowest = int(np.argmin(np.where(is_unplaced, np.inf, value)))
    last_placed = np.flatnonzero(~is_unplaced)[-1]
    peak = _significant_peak(curve, rate, lowest)
    # A curve may fall again after its peak, as that of false alarms does.
    if peak is not None and curve.high[last_placed] >= curve.low[peak]:
        reason = f"rises from {value[lowest]:.1e} to {value[peak]:.1e}"
        return Miss(f"{reason}, which is more than the noise", weak=is_unplaced)

    guess = _extrapolated_crossing(curve, rate)
    # Advise points up to 1 to 2 dB past the guess, or give no end if the guess is too far out.
    add_until = math.floor(guess) + 2.0 if guess < db[-1] + _FARTHEST_DB else math.inf
    if is_unplaced[-1]:
        reason = f"falls to {value[last_placed]:.1e}, and has too few errors beyond that"
        crosses_further_on = db[-1] < guess and math.isfinite(add_until)
        return Miss(reason, (db[-1], add_until) if crosses_further_on else None, is_unplaced)
    reason = f"ends at {value[-1]:.1e}"
    if len(db) > 1 and curve.reliable[-2:].all() and math.isinf(add_until):
        reason += " and hardly falls, so it may have a floor"
    return Miss(reason, (db[-1], add_until if add_until > db[-1] else math.inf), ~curve.reliable)


def _significant_peak(curve: Rates, rate: float, first: int) -> int | None:
    """Return the highest point above `rate` whose limits lie above those of an earlier point.

    Points before `first` do not count. Returns None if there is no such point.
    """
    value = curve.value[first:]
    least_high = np.fmin.accumulate(curve.high[first:])
    has_risen = (curve.low[first:] > least_high) & (value > rate)
    if not has_risen.any():
        return None
    return first + int(np.argmax(np.where(has_risen, value, 0)))


def _extrapolated_crossing(curve: Rates, rate: float) -> float:
    """Return where the line through the last two reliable points reaches `rate`, or infinity."""
    db, value = curve.db[curve.reliable], curve.value[curve.reliable]
    if len(db) < 2 or value[-1] >= value[-2]:
        return math.inf
    return _db_on_line(db, value, len(db) - 2, rate)


def _db_on_line(db: Floats, rates: Floats, first: int, rate: float) -> float:
    """Return the decibels at which the line from the point `first` to the next has this rate."""
    start, end = np.log(np.maximum(rates[first : first + 2], _TINY))
    return float(db[first] + (db[first + 1] - db[first]) * (start - math.log(rate)) / (start - end))


def _limit_crossings(curve: Rates, before: int, rate: float) -> tuple[float, float]:
    """Return the decibels at which the curve's lower and upper limits cross `rate`.

    The curve itself crosses just after the point `before`, but its limits may do so some points
    further out. A result is infinite if the reliable points end before that limit crosses.
    """
    low, high = -math.inf, math.inf
    for point in range(before, -1, -1):
        if not curve.reliable[point]:
            break
        if curve.low[point] > rate:
            low = _db_on_line(curve.db, curve.low, point, rate)
            break
    for point in range(before + 1, len(curve.db)):
        if not curve.reliable[point]:
            break
        if curve.high[point] <= rate:
            high = _db_on_line(curve.db, curve.high, point - 1, rate)
            break
    return low, high


def _curvature_shifts(curve: Rates, before: int, middle: float) -> list[float]:
    """Return by how many decibels the curve's bend may move the crossing `middle`.

    `middle` lies on the line from the point `before` to the next. Each reliable neighbour of those
    two gives a parabola through three points. Its shift of the crossing is doubled, and kept
    between the two points.
    """
    shifts = []
    for neighbour in (before - 1, before + 2):
        if 0 <= neighbour < len(curve.db) and curve.reliable[neighbour]:
            points = [before, before + 1, neighbour]
            x0, x1, x2 = curve.db[points]
            y0, y1, y2 = np.log(curve.value[points])
            slope = (y1 - y0) / (x1 - x0)
            curvature = ((y2 - y1) / (x2 - x1) - slope) / (x2 - x0)
            shift = curvature * (middle - x0) * (x1 - middle) / slope
            shifts.append(float(np.clip(2 * shift, x0 - middle, x1 - middle)))
    return shifts
