"""How one curve is drawn, and how the legend explains its marks."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sweep.numerics.arrays import Floats
from sweep.report.figures.page import Entries
from sweep.report.figures.styles import Style

_GREY: Style = {"color": "0.35", "markerfacecolor": "0.35"}
_NO_LINE: Style = {"linestyle": "none"}
_NO_MARKER: Style = {"marker": "none"}
_DOT: Style = _NO_LINE | {"marker": "o", "markersize": 3.5}
_BAR: Style = _NO_LINE | {"marker": "|", "markersize": 7, "markeredgewidth": 0.7}
_DASH: Style = _NO_LINE | {"marker": "_", "markersize": 11, "markeredgewidth": 1.0}
_ZERO: Style = _NO_LINE | {"marker": r"$\downarrow$", "markersize": 6, "markeredgewidth": 0.5}
_ZERO |= {"fillstyle": "full"}
DOUBT: Style = _NO_LINE | {"marker": r"$\mathbf{?}$", "markersize": 6, "markeredgewidth": 0}
UNFINISHED: Style = _NO_LINE | _GREY | {"marker": "x", "markersize": 8, "markeredgewidth": 0.7}
_EDGE = 0.03  # how far inside a panel the marks are for what is off its scale
_MOST_MARKERS = 16  # on a line of theory


def draw(axes: Axes, x: Floats, curve: xr.Dataset, style: Style) -> None:
    """One curve along x, on axes whose range of y is settled."""
    line, point, low, high, doubt, zero, partial = (
        curve[name].values.ravel()
        for name in ("line", "point", "low", "high", "doubt", "zero", "partial")
    )
    gaps = np.isnan(np.pad(line, 1, constant_values=np.nan))
    alone = ~gaps[1:-1] & gaps[:-2] & gaps[2:]
    if not gaps.all():
        marks = {"markevery": -(-len(x) // _MOST_MARKERS)}
        look = style | (marks if curve.attrs["theory_only"] else _NO_MARKER)
        axes.plot(x, line, **look, gid="theory")
    if alone.any():  # a line through one value cannot be seen
        look = style | (_NO_LINE if curve.attrs["theory_only"] else _DASH)
        axes.plot(x[alone], line[alone], **look, gid="lone theory")
    if not np.isnan(high).all():
        low, high = (np.where(np.isinf(x), np.clip(x, *axes.get_ylim()), x) for x in (low, high))
        axes.vlines(x, low, high, color=style["color"], linewidth=0.7, gid="interval")
    if np.isfinite(point).any():
        look = style if gaps.all() else style | _NO_LINE
        axes.plot(x, point, **look, zorder=3, gid="points")

    def mark(where: Any, y: Floats, look: Style, gid: str) -> None:
        if where.any():
            axes.plot(x[where], y[where], **look, zorder=4, gid=gid)

    to_data = axes.transAxes + axes.transData.inverted()
    bottom, top = to_data.transform([(0, _EDGE), (0, 1 - _EDGE)])[:, 1]
    doubt = np.clip(doubt, bottom, top)
    height = np.nan_to_num(np.where(np.isnan(line), np.fmax(point, doubt), line), nan=bottom)
    mark(zero, np.full(len(x), bottom), style | _ZERO, "zero")
    faint = {"color": style["color"], "alpha": 0.75}
    mark(np.isfinite(doubt), doubt, faint | DOUBT, "unreliable")
    mark(partial, height, UNFINISHED, "unfinished")


def sample(curve: xr.Dataset, style: Style, *, joined: bool) -> Line2D:
    """A curve as the legend shows it."""
    if not joined:
        style = style | _NO_LINE
    elif curve.point.isnull().all() and curve.line.notnull().any():
        style = style if curve.attrs["theory_only"] else style | _NO_MARKER
    return Line2D([], [], **style)


def key(drawn: xr.Dataset, *, joined: bool) -> Entries:
    """Legend entries for the kinds of mark that a figure has."""
    both = bool(drawn.line.notnull().any()) and not drawn.attrs["theory_only"]
    simulation = (_DOT, "Simulation, 95 % interval") if both else (_BAR, "95 % interval")
    marks: list[tuple[xr.DataArray, Style, str]] = [
        (drawn.line.notnull() & both, {"linewidth": 1.0} if joined else _DASH, "Theory"),
        (drawn.high.notnull(), *simulation),
        (drawn.zero, _ZERO, "No error seen"),
        (drawn.doubt.notnull(), DOUBT, "Unreliable"),
        (drawn.partial, UNFINISHED, "Unfinished"),
    ]
    return [(Line2D([], [], **_GREY | style), text) for where, style, text in marks if where.any()]
