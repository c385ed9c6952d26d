"""Figures of results: a curve for each strategy, and a panel for each other value."""

import math
import os
import textwrap
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sweep.errors import InputError
from sweep.report import scales, series, styles
from sweep.report.cells import Results, cut_short, load
from sweep.workflow.schema import DIMS

_MOST_PANELS = 16
_SHARING = 4  # curves up to which the detectors share a panel
_PANEL = 3.3, 2.5  # inches: one column of a journal
_TEXT, _SMALL = 9, 8  # points
_LETTERS = 13  # of small text, in an inch
_METADATA: dict[str, Any] = {".png": {}, ".pdf": {"CreationDate": None}, ".svg": {"Date": None}}

_Place = dict[str, int]
_Pens = list[tuple[_Place, series.Style]]


def plot(
    results: Results,
    *,
    sel: Mapping[str, Any] | None = None,
    var: str = "sp",
    x: str | None = None,
    output: str | os.PathLike[str] | None = None,
) -> Figure:
    """Draw a store or its dataset: theory as lines, simulation as points with 95 % intervals.

    `sel` maps dimensions to a value, a list or a slice of values. `var` is "sp", "error" (on a
    log axis) or a variable of the store. `x` is "sigma", "p", "M", "n", "snr_db" or "strategy";
    by default the first of them that varies. `output` is a .png, .pdf or .svg file to write.
    """
    path = None if output is None else _destination(output)
    if not isinstance(sel, Mapping | None):
        raise InputError(f'sel must be a dict such as {{"p": 0.3}}, not {sel!r}')
    figure = _figure(load(results, sel), var, x)
    if path:
        save(figure, path)
    return figure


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


def _figure(cells: xr.Dataset, var: str, x: str | None) -> Figure:
    x, along = scales.choose_x(cells, x)
    drawn = series.layers(cells, var)
    drawn = drawn.isel({dim: _any_along(drawn.shown, dim) for dim in DIMS if dim != along})
    if along != "strategy":
        drawn = drawn.sortby(along)
    curves = drawn.sizes["detector"] * (1 if along == "strategy" else drawn.sizes["strategy"])
    within = ["strategy"] + ["detector"] * (curves <= _SHARING)
    outer = [dim for dim in DIMS if dim not in (along, *within) and drawn.sizes[dim] > 1]
    panels = _panels(drawn, outer)
    words = {dim: styles.captions(dim, drawn[dim].values.tolist()) for dim in DIMS}
    pens = _pens(drawn, within)

    columns = _columns(len(panels), drawn.sizes[outer[-1]] if outer else 1)
    rows = math.ceil(len(panels) / columns)
    figure = Figure((_PANEL[0] * columns + 0.3, _PANEL[1] * rows), layout="constrained")
    FigureCanvasAgg(figure)
    for number, place in enumerate(panels):
        first = figure.axes[0] if number else None
        axes = figure.add_subplot(rows, columns, number + 1, sharey=first)
        if not number and drawn.attrs["log"]:
            scales.scale_y(axes, drawn)
        panel = drawn.isel({dim: [i] for dim, i in place.items()})
        if along != "strategy":  # in a merged store, each panel may have values of its own
            panel = panel.isel({along: _any_along(panel.shown, along)})
        _fill(axes, panel, x, pens, words)
        axes.set_title(styles.joined([words[d][i] for d, i in place.items()], 38), fontsize=_TEXT)
        axes.tick_params(which="both", labelsize=_SMALL, labelleft=number % columns == 0)
        if number % columns == 0:
            axes.set_ylabel(textwrap.fill(drawn.attrs["title"], 32), fontsize=_TEXT)
        if number + columns >= len(panels):
            axes.set_xlabel(styles.AXIS_TITLES.get(x, ""), fontsize=_TEXT)
    if not drawn.attrs["log"]:
        scales.scale_y(figure.axes[0], drawn)

    fixed = [words[dim][0] for dim in DIMS if drawn.sizes[dim] == 1 and dim != x]
    note = None if drawn.attrs["theory_only"] else cut_short(cells)
    _annotate(figure, fixed, _legend(drawn, along, pens, words), (note or "").replace("map", "MAP"))
    return figure


def _any_along(shown: xr.DataArray, dim: str) -> Any:
    return shown.any([other for other in DIMS if other != dim]).values


def _panels(drawn: xr.Dataset, outer: list[str]) -> list[_Place]:
    """The places on the outer dimensions that have anything to show."""
    filled = drawn.shown.any([dim for dim in DIMS if dim not in outer]).transpose(*outer).values
    if filled.sum() > _MOST_PANELS:
        sizes = " x ".join(f"{drawn.sizes[dim]} {dim}" for dim in outer)
        raise InputError(
            f"that takes {filled.sum():,} panels ({sizes}), and a figure has room for "
            f"{_MOST_PANELS}: choose fewer, as in --sel {outer[0]}={drawn[outer[0]].values[0]}"
        )
    return [dict(zip(outer, place, strict=True)) for place in np.argwhere(filled).tolist()]


def _columns(panels: int, innermost: int) -> int:
    """So many that a column holds one value of the innermost dimension, where that fits."""
    if innermost <= 4 and panels % innermost == 0 and panels <= 4 * innermost:
        return innermost
    return math.ceil(math.sqrt(panels))


def _pens(drawn: xr.Dataset, within: list[str]) -> _Pens:
    """The curves of a panel, each with its style."""
    strategies = drawn.strategy.values.tolist()
    looks = styles.looks(strategies)
    if looks is None:
        raise InputError(
            f"{len(strategies)} strategies are too many to tell apart by colour: choose fewer, "
            f"as in --sel 'strategy={strategies[0]},{strategies[1]}'"
        )
    pens = []
    for indices in product(*(range(drawn.sizes[dim]) for dim in within)):
        place = dict(zip(within, indices, strict=True))
        line, fill = styles.DETECTOR_LOOKS[place.get("detector", 0)]
        pen = {"linestyle": line, "fillstyle": fill, "linewidth": 1.1, "markersize": 4}
        look = looks[strategies[place["strategy"]]]
        pens.append((place, pen | {"markeredgewidth": 0.7} | look._asdict()))
    return pens


def _legend(
    drawn: xr.Dataset, along: str, pens: _Pens, words: Mapping[str, list[str]]
) -> list[tuple[Line2D, str]]:
    """An entry for each curve that no axis or title names, and one for each kind of mark."""
    joined = along != "strategy" and drawn.sizes[along] > 1
    grey = along == "strategy" and drawn.sizes[along] > 1
    entries = {}
    for place, pen in pens:
        named = [words[d][i] for d, i in place.items() if d != along and drawn.sizes[d] > 1]
        if named and (curve := drawn.isel(place)).shown.any():
            entries[", ".join(named)] = series.sample(curve, pen, joined=joined, grey=grey)
    return [(line, text) for text, line in entries.items()] + series.key(drawn)


def _fill(
    axes: Axes, panel: xr.Dataset, x: str, pens: _Pens, words: Mapping[str, list[str]]
) -> None:
    detectors = panel.sizes["detector"]
    for place, pen in pens:
        curve = panel.isel(place)
        if x == "strategy":
            shift = (place.get("detector", 0) - (detectors - 1) / 2) * 0.8 / detectors
            series.draw(axes, np.array([place["strategy"] + shift]), curve, pen)
        else:
            series.draw(axes, curve[x].values.ravel(), curve, pen)
    if x == "strategy":
        axes.set_xticks(
            range(len(words[x])), words[x], rotation=30, ha="right", rotation_mode="anchor"
        )
        axes.set_xlim(-0.6, len(words[x]) - 0.4)
    else:
        scales.scale_x(axes, x, panel[x].values.astype(float).ravel())
    axes.grid(color="0.9", linewidth=0.5)
    axes.set_axisbelow(True)


def _annotate(
    figure: Figure, fixed: list[str], legend: list[tuple[Line2D, str]], note: str
) -> None:
    """Add the title and the legend, and make the figure taller by the room that text takes."""
    width, height = figure.get_size_inches()
    letters = int(width * _LETTERS)
    extras: list[Any] = [figure.suptitle(styles.joined(fixed, letters), fontsize=_TEXT)]
    if legend or note:
        for columns in range(max(min(len(legend), 6), 1), 0, -1):
            box = figure.legend(
                [line for line, _ in legend],
                [text for _, text in legend],
                loc="outside lower center",
                ncols=columns,
                fontsize=_SMALL,
                frameon=False,
                columnspacing=1.2,
                title=textwrap.fill(note, letters),
                title_fontsize=_SMALL,
            )
            if columns == 1 or box.get_window_extent().width < 0.98 * figure.bbox.width:
                break
            box.remove()
        extras.append(box)
    rows = round(height / _PANEL[1])
    title_lines = max(axes.get_title().count("\n") for axes in figure.axes)
    ticks = figure.axes[-1].get_xticklabels() if not figure.axes[-1].get_xlabel() else []
    slanted = max((tick.get_window_extent().height for tick in ticks), default=0)
    text = sum(extra.get_window_extent().height for extra in extras) + rows * slanted
    figure.set_figheight(height + text / figure.dpi + rows * title_lines * 0.15)
