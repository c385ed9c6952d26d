"""`sweep.plot`: check what is asked for, draw it, and write the file."""

import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib import rc_context
from matplotlib.figure import Figure

from sweep.errors import InputError
from sweep.report.chosen import Results, detectors_in, load
from sweep.report.contest import contest
from sweep.report.figures.curves import draw_curves
from sweep.report.figures.styles import house_style
from sweep.report.figures.winners import draw_winners
from sweep.report.names import names
from sweep.report.quantities import absent, advice, why_absent

_METADATA: dict[str, Any] = {".png": {}, ".pdf": {"CreationDate": None}, ".svg": {"Date": None}}


def plot(
    results: Results,
    *,
    sel: Mapping[str, Any] | None = None,
    var: str = "sp",
    x: str | None = None,
    y: str | None = None,
    best: str | None = None,
    output: str | os.PathLike[str] | None = None,
) -> Figure:
    """Draw a store or its dataset: theory as lines, simulation as points with 95 % intervals.

    `sel` maps dimensions to a value, a list or a slice of values. `var` is "sp", "error" or a
    variable of the store, such as "ber"; error rates get a log axis. `x` is "sigma", "snr_db",
    "ebn0_db", "p", "M", "n", "strategy" or "detector"; by default the first dimension among them
    that varies. `output` is a .png, .pdf or .svg file to write.

    With `best`, "strategy" or "detector", the figure is a map over `x` and `y` of which one is
    best. Give it a store's path: a dataset lacks the values that make the comparison a paired one.
    """
    return draw(results, sel, var, x, y, best, output, tell=lambda line: None)


def draw(
    results: Results,
    sel: Mapping[str, Any] | None,
    var: str,
    x: str | None,
    y: str | None,
    best: str | None,
    output: str | os.PathLike[str] | None,
    tell: Callable[[str], None],
) -> Figure:
    """`plot`, which also tells what a reader of the figure should know."""
    path = None if output is None else _destination(output)
    if not isinstance(sel, Mapping | None):
        raise InputError(f'sel must be a dict such as {{"p": 0.3}}, not {sel!r}')
    if y is not None and best is None:
        raise InputError("--y is an axis of the map that --best draws: for curves, give --var")
    cells = load(results, sel)
    outcome = None if best is None else contest(results, cells, var, best)
    with house_style():
        if best is None or outcome is None:
            figure = draw_curves(cells, var, x)
        else:
            figure = draw_winners(outcome, var, best, x, y)
        if path:
            save(figure, path)
    if outcome and outcome.unpaired:
        tell(f"Leads are judged by the unpaired noise, which is wider: {outcome.unpaired}.")
    for remark in _remarks(outcome.cells if outcome else cells, var):
        tell(remark)
    return figure


def _remarks(cells: xr.Dataset, var: str) -> Iterator[str]:
    """What a figure of these cells leaves out, and what to do about its unreliable values."""
    if unable := detectors_in(cells.inapplicable):
        yield f"Left out where the matrices lack full column rank: {', '.join(names(unable))}."
    lacking = absent(cells, var) & (cells.matrices_done > 0)
    if count := int(lacking.sum()):
        reasons = "; or ".join(why_absent(cells, var, lacking))
        yield f"Left out where {var} has no value (cells: {count:,}): {reasons}."
    if remedy := advice(cells, var):
        yield remedy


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
