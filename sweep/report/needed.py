"""The SNR that each curve needs for a given error rate: `sweep.snr_at`, and `--at`."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sweep.errors import InputError, unknown
from sweep.model.noise import NOISE_KEYS
from sweep.report.chosen import Results, grid_dims, load
from sweep.report.crossing import Crossing, Miss, Rates, crossing
from sweep.report.names import label_names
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
from sweep.report.selection import noise_key, noise_level
from sweep.store.advice import remedy, sample_needs
from sweep.values import Real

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
