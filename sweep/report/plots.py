"""`sweep.plot`: check what is asked for, draw it, and write the file."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib import rc_context
from matplotlib.figure import Figure

from sweep.errors import InputError
from sweep.report.best import contest
from sweep.report.figures.curves import draw_curves
from sweep.report.figures.styles import house_style
from sweep.report.figures.winners import draw_winners
from sweep.report.load import Results, detectors_in
from sweep.report.quantities import absent, obstacles, why_absent
from sweep.report.selection import names
from sweep.report.view import View, remedies

_METADATA: dict[str, Any] = {".png": {}, ".pdf": {"CreationDate": None}, ".svg": {"Date": None}}


def plot(
    results: Results,
    *,
    sel: Mapping[str, Any] | None = None,
    var: str | None = None,
    at: Mapping[str, float] | None = None,
    x: str | None = None,
    y: str | None = None,
    curves: str | Sequence[str] | None = None,
    best: str | None = None,
    names: Mapping[str, str] | None = None,
    title: str | None = None,
    output: str | os.PathLike[str] | None = None,
) -> Figure:
    """Draw a store or its dataset: theory as lines, simulation as points with 95 % intervals.

    `sel` maps dimensions to a value, a list or a slice of values. `var` is "sp" (the default),
    "error" or a variable of the store, such as "ber"; error rates get a log axis. With `at`, such
    as `{"ber": 1e-3}`, the figure shows the SNR that each curve needs for that rate.

    `x` is a dimension, a noise key, a numeric argument of labels such as "k", or a variable such as
    "nodes"; by default the noise, or else the first dimension that varies. `curves` are the
    dimensions that share a pair of axes. `names` maps labels, dimensions and variables to your own
    words. `output` is a .png, .pdf or .svg file to write.

    With `best`, "strategy" or "detector", the figure is a map over `x` and `y` of which one is
    best. Give it a store's path: a dataset lacks the values that make the comparison a paired one.
    """
    view = View(sel=sel, var=var, at=at, names=names, title=title)
    return draw(results, view, x=x, y=y, curves=curves, best=best, output=output)


def draw(
    results: Results,
    view: View,
    *,
    x: str | None,
    y: str | None,
    curves: str | Sequence[str] | None,
    best: str | None,
    output: str | os.PathLike[str] | None,
    tell: Callable[[str], None] | None = None,
) -> Figure:
    """`plot`, which can also `tell` what a reader of the figure should know."""
    path = None if output is None else _destination(output)
    if y is not None and best is None:
        raise InputError("--y is an axis of the map that --best draws: for curves, give --var")
    if best is not None and (view.at is not None or curves is not None):
        raise InputError("--best draws a map, so it goes with neither --at nor --curves")
    cells, var = view.cells(results)
    var, remarks = var or "sp", []
    if view.at is not None and cells[var].isnull().all():
        lines = remedies(cells, var) or why_absent(cells, var)
        raise InputError("\n".join(["nothing to draw, as no curve has an answer.", *lines]))
    with house_style():
        if best is None:
            figure = draw_curves(cells, var, x, _dimensions(curves), view.heading)
        else:
            outcome = contest(results, cells, var, best)
            cells, figure = outcome.cells, draw_winners(outcome, var, best, x, y, view.heading)
            if why := outcome.unpaired:
                remarks.append(f"Leads are judged by the unpaired noise, which is wider: {why}.")
        if path:
            save(figure, path)
    if tell:
        for remark in (*remarks, *_remarks(cells, var)):
            tell(remark)
    elif view.at is not None and (lacking := remedies(cells, var)):
        warnings.warn("\n".join(lacking), RuntimeWarning, stacklevel=3)
    return figure


def _dimensions(curves: str | Sequence[str] | None) -> list[str] | None:
    """From a list of them, or from text with commas."""
    if curves is None:
        return None
    given = curves if isinstance(curves, list | tuple) else [curves]
    return [dim for text in given for dim in str(text).replace(",", " ").split()]


def _remarks(cells: xr.Dataset, var: str) -> Iterator[str]:
    """What a figure of these cells leaves out, and what to do about its unreliable values."""
    for why in obstacles(cells):
        unable = ", ".join(names(detectors_in(cells.obstacle == why)))
        yield f"Left out where {why}: {unable}."
    lacking = absent(cells, var) & (cells.matrices_done > 0)
    if count := int(lacking.sum()):
        reasons = "; or ".join(why_absent(cells, var, lacking))
        yield f"Left out where {var} has no value (cells: {count:,}): {reasons}."
    yield from remedies(cells, var)


def _destination(output: str | os.PathLike[str]) -> Path:
    path = Path(output).expanduser()
    if path.suffix.lower() not in _METADATA or path.is_dir():
        raise InputError(f"cannot draw into {path}: name a .png, .pdf or .svg file")
    if not path.parent.is_dir():
        raise InputError(f"cannot draw into {path}: there is no folder {path.parent}")
    return path


def save(figure: Figure, path: Path) -> None:
    """Write a figure with TrueType fonts, which publishers ask for, and with no date in it."""
    with rc_context({"pdf.fonttype": 42, "svg.hashsalt": "sweep"}):
        figure.savefig(path, dpi=300, metadata=_METADATA[path.suffix.lower()])
