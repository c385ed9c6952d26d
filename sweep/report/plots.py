"""`sweep.plot` and `sweep plot`: check what is asked for, draw it, and write the file.

The drawing itself is in `figures.curves` and `figures.winners`. A cell is one combination of a
sweep's parameters.
"""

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
from sweep.report.quantities import is_absent, obstacles, why_absent
from sweep.report.selection import format_values
from sweep.report.view import View, remedies

# The kinds of file that can be written, each with the metadata that keeps the date out of it.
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

    Parameters
    ----------
    results : path or xarray.Dataset
        A store, or the summary that `sweep.run` or `sweep.open_results` returns.
    sel : dict, optional
        Maps dimensions to a value, a list or a slice of values. Only those are drawn.
    var : str, optional
        "sp" (the default), "error" or a variable of the store, such as "ber". Error rates get a
        log axis. With `at`, it may name the noise key to show: "snr_db", "ebn0_db" or "sigma".
    at : dict, optional
        An error rate, such as `{"ber": 1e-3}`. The figure then shows the SNR that each curve needs
        for that rate.
    x : str, optional
        A dimension, a noise key, a numeric argument of labels such as "k", or a variable such as
        "nodes", "mse" or an output of your detector. By default it is the noise, or else the first
        dimension that varies.
    y : str, optional
        The second dimension of the map that `best` draws.
    curves : str or list of str, optional
        The dimensions that share a pair of axes. The other dimensions get a panel for each value.
        By default detectors and strategies share the axes, unless that makes too many curves.
    best : {"strategy", "detector"}, optional
        Draw a map over `x` and `y` of which strategy or detector is best. Give it a store's path:
        a dataset lacks the values that make the comparison a paired one.
    names : dict, optional
        Maps labels, dimensions and variables to your own words.
    title : str, optional
        Replaces the figure's title.
    output : path, optional
        A .png, .pdf or .svg file to write.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which a notebook shows. It is not registered with pyplot.

    Raises
    ------
    InputError
        If an argument names something that the results lack, if arguments do not go together, if
        there is nothing to draw or too much for one figure, or if `output` is not such a file in
        a folder that exists.

    Warns
    -----
    RuntimeWarning
        With `at`, if some curves have no answer. The warning says what to change.

    Examples
    --------
    >>> import sweep
    >>> grid = dict(matrix_type="type2", n=4, M=2, p=[0.3, 0.6], sigma=[1, 2], strategy="lsp")
    >>> results = sweep.run(dict(matrices=10, trials=0, grid=grid))
    >>> figure = sweep.plot(results, x="p", sel={"sigma": 1})
    >>> figure.axes[0].get_ylabel()
    'Analytic success probability'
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
    """Draw a figure as `plot` does, and pass `tell` each line that its reader should know.

    `view` holds the arguments `sel`, `var`, `at`, `names` and `title` of `plot`. Without `tell`,
    only curves that have no answer under `at` are reported, by a warning.
    """
    path = None if output is None else _output_path(output)
    if y is not None and best is None:
        raise InputError("--y is an axis of the map that --best draws: for curves, give --var")
    if best is not None and (view.at is not None or curves is not None):
        raise InputError("--best draws a map, so it goes with neither --at nor --curves")
    cells, var = view.load_cells(results)
    var = var or "sp"
    if view.at is not None and cells[var].isnull().all():
        lines = remedies(cells, var) or why_absent(cells, var)
        raise InputError("\n".join(["nothing to draw, as no curve has an answer.", *lines]))

    why_unpaired = None
    with house_style():
        if best is None:
            figure = draw_curves(cells, var, x, _parse_dimensions(curves), view.heading)
        else:
            outcome = contest(results, cells, var, best)
            figure = draw_winners(outcome, var, best, x, y, view.heading)
            cells = outcome.cells
            why_unpaired = outcome.unpaired
        if path:
            save(figure, path)

    if tell:
        for remark in _remarks(cells, var, why_unpaired):
            tell(remark)
    elif view.at is not None and (advice := remedies(cells, var)):
        warnings.warn("\n".join(advice), RuntimeWarning, stacklevel=3)
    return figure


def save(figure: Figure, path: Path) -> None:
    """Write a figure with TrueType fonts, which publishers ask for, and with no date in it."""
    with rc_context({"pdf.fonttype": 42, "svg.hashsalt": "sweep"}):
        figure.savefig(path, dpi=300, metadata=_METADATA[path.suffix.lower()])


def _output_path(output: str | os.PathLike[str]) -> Path:
    """Return the path of the file to write, or raise InputError if no figure can go there."""
    path = Path(output).expanduser()
    if path.suffix.lower() not in _METADATA or path.is_dir():
        raise InputError(f"cannot draw into {path}: name a .png, .pdf or .svg file")
    if not path.parent.is_dir():
        raise InputError(f"cannot draw into {path}: there is no folder {path.parent}")
    return path


def _parse_dimensions(curves: str | Sequence[str] | None) -> list[str] | None:
    """Return the names in a text or a list of texts, which commas or spaces may separate."""
    if curves is None:
        return None
    texts = curves if isinstance(curves, list | tuple) else [curves]
    return [dim for text in texts for dim in str(text).replace(",", " ").split()]


def _remarks(cells: xr.Dataset, var: str, why_unpaired: str | None) -> Iterator[str]:
    """Yield lines on what a figure leaves out, and on what to do about its unreliable values.

    `why_unpaired` says why a map of the best could not compare its entrants matrix by matrix.
    """
    if why_unpaired:
        yield f"Leads are judged by the unpaired noise, which is wider: {why_unpaired}."
    for obstacle in obstacles(cells):
        detectors = ", ".join(format_values(detectors_in(cells.obstacle == obstacle)))
        yield f"Left out where {obstacle}: {detectors}."
    lacks_value = is_absent(cells, var) & (cells.matrices_done > 0)
    if count := int(lacks_value.sum()):
        reasons = "; or ".join(why_absent(cells, var, lacks_value))
        yield f"Left out where {var} has no value (cells: {count:,}): {reasons}."
    yield from remedies(cells, var)
