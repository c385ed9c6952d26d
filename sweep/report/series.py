"""What a figure shows of a variable, and how one curve of it is drawn."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sweep.errors import InputError
from sweep.model.arrays import Floats
from sweep.report.cells import ERROR_RATES, long_name, variable

_LAYERS = ("line", "point", "low", "high", "limit")
_LIMIT: dict[str, Any] = {"marker": "v", "markersize": 5, "linestyle": "none", "fillstyle": "none"}
_UNFINISHED: dict[str, Any] = {"marker": "x", "markersize": 9, "linestyle": "none", "color": "0.4"}


def layers(cells: xr.Dataset, var: str) -> xr.Dataset:
    """A variable as `line`, `point`, its interval `low` to `high`, and `limit`; NaN if absent.

    A log axis has no zero, so a cell with no error seen has its upper `limit` and no point.
    """
    values = variable(cells, var)
    if values.dtype.kind not in "fi":
        raise InputError(f"{var} is text, which cannot be drawn: use `sweep show`")
    quantity, _, source = var.partition("_")
    title, found = long_name(values), {}
    if quantity in ("sp", "error") and source in ("", "theory", "empirical"):
        title = "success probability" if quantity == "sp" else "error probability"
        if source != "empirical":
            found["line"] = variable(cells, f"{quantity}_theory")
        if source != "theory":
            found["point"] = variable(cells, f"{quantity}_empirical")
            ends = cells.sp_low, cells.sp_high
            found["low"], found["high"] = ends if quantity == "sp" else (1 - ends[1], 1 - ends[0])
    else:
        found["point"] = values.where(cells.matrices_done > 0)
    if var in ERROR_RATES:
        if "high" in found:
            none_seen = found["point"] == 0
            found["limit"] = found["high"].where(none_seen)
            found["high"] = found["high"].where(~none_seen)
        found = {name: x if name == "low" else x.where(x > 0) for name, x in found.items()}
    nothing = xr.full_like(values, np.nan, float)
    drawn = xr.Dataset({name: found.get(name, nothing) for name in _LAYERS})
    drawn["shown"] = drawn.line.notnull() | drawn.point.notnull() | drawn.limit.notnull()
    if not drawn.shown.any():
        why = "is 0, which a log axis cannot show" if (values == 0).any() else "has no value"
        raise InputError(f"nothing to draw: in the chosen cells {var} {why}")
    zeros = var == "ser" and bool((values == 0).any())
    title = title[:1].upper() + title[1:]
    return drawn.assign_attrs(title=title, log=var in ERROR_RATES, zeros=zeros)


def draw(axes: Axes, x: Floats, curve: xr.Dataset, style: dict[str, Any], join: bool) -> None:
    """One strategy and detector along x. Without `join`, theory is a dash at each value."""
    line, point, low, high, limit = (curve[name].values.ravel() for name in _LAYERS)
    color = style["color"]
    gaps = np.isnan(np.pad(line, 1, constant_values=np.nan))
    alone = ~gaps[1:-1] & (gaps[:-2] & gaps[2:] | (not join))
    if join and not gaps.all():
        axes.plot(x, line, **style | {"marker": "none"}, gid="theory")
    if alone.any():
        dash = {"marker": "_", "markersize": 14, "markeredgewidth": 1.2, "linestyle": "none"}
        axes.plot(x[alone], line[alone], **style | dash, gid="theory")
    if np.isfinite(high).any():
        axes.vlines(x, low, high, color=color, linewidth=0.7, gid="interval")
    if np.isfinite(point).any():
        # With neither theory nor intervals, nothing else would lead the eye along the points.
        bare = join and gaps.all() and np.isnan(high).all()
        dots = style if bare else style | {"linestyle": "none"}
        axes.plot(x, point, **dots, zorder=3, gid="points")
    if np.isfinite(limit).any():
        axes.plot(x, limit, **_LIMIT, color=color, gid="limit")
    if (unfinished := curve.unfinished.values.ravel()).any():
        y = np.where(np.isnan(line), np.fmax(point, limit), line)
        axes.plot(x[unfinished], y[unfinished], **_UNFINISHED, zorder=4, gid="unfinished")


def key(drawn: xr.Dataset) -> list[tuple[Line2D, str]]:
    """Legend entries for the kinds of mark that a figure has."""
    point = {"marker": "o", "markersize": 4, "linestyle": "none"}
    marks: list[tuple[xr.DataArray, dict[str, Any], str]] = [
        (drawn.line.notnull(), {"linewidth": 1.1}, "Theory"),
        (drawn.high.notnull(), point, "Simulation, 95 % interval"),
        (drawn.limit.notnull(), _LIMIT, "No error seen: upper limit"),
        (drawn.unfinished & drawn.shown, _UNFINISHED, "Unfinished"),
    ]
    return [
        (Line2D([], [], **style | {"color": "0.4"}), text)
        for where, style, text in marks
        if where.any()
    ]
