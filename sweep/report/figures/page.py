"""The page of a figure: its panels, their titles, and a legend that hides nothing."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend
from matplotlib.path import Path

from sweep.errors import InputError
from sweep.report.figures.captions import Phrase, joined, literal
from sweep.report.figures.styles import SMALL, TEXT, house_style

Place: TypeAlias = dict[str, int]
Entries: TypeAlias = list[tuple[Any, str]]  # of a legend: what is drawn, and what it means

_MOST_PANELS = 16
_PANEL, _MARGIN = (3.3, 2.6), 0.2  # inches: one panel makes one column of a journal
_SCREEN = 130  # pixels that a notebook gives to an inch
_LETTERS = 15  # in an inch
_CORNERS = ("lower left", "upper right", "lower right", "upper left")


class _Picture(Figure):
    """A figure that a notebook shows even if pyplot has never been imported."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        png = io.BytesIO()
        with house_style():
            self.savefig(png, format="png", dpi=2 * _SCREEN)
        return png.getvalue(), {"width": round(self.get_figwidth() * _SCREEN)}


def places(shown: xr.DataArray, outer: Sequence[str]) -> list[Place]:
    """The places on the outer dimensions that have anything to show: a panel each."""
    filled = shown.any([dim for dim in shown.dims if dim not in outer]).transpose(*outer).values
    if filled.sum() > _MOST_PANELS:
        varying = [dim for dim in outer if shown.sizes[dim] > 1]
        sizes = " x ".join(f"{shown.sizes[dim]} {dim}" for dim in varying)
        raise InputError(
            f"that takes {filled.sum():,} panels ({sizes}), and a figure has room for "
            f"{_MOST_PANELS}: name some dimensions in --curves, or choose fewer values, as in "
            f"--sel {varying[0]}={shown[varying[0]].values[0]}"
        )
    return [dict(zip(outer, place, strict=True)) for place in np.argwhere(filled).tolist()]


def new_figure(
    panels: Sequence[Place],
    phrases: Sequence[Sequence[Phrase]],
    labels: tuple[str, str],
    *,
    share_y: bool,
    title: str | None,
    heading: str = "",
    height: float | None = None,
) -> Figure:
    """Empty panels. Phrases that they all have make the title, unless the user gives one."""
    columns = _columns(panels)
    rows = math.ceil(len(panels) / columns)
    figure = _Picture(
        (_PANEL[0] * columns + _MARGIN, (height or _PANEL[1]) * rows), layout="constrained"
    )
    FigureCanvasAgg(figure)
    common = [phrase for phrase in phrases[0] if all(phrase in other for other in phrases)]
    width = int(figure.get_figwidth() * _LETTERS)
    usual = "\n".join(filter(None, [heading, joined(common, width)]))
    figure.suptitle(usual if title is None else literal(title, width), fontsize=TEXT)
    for number, own in enumerate(phrases):
        first, leftmost = figure.axes[0] if number and share_y else None, number % columns == 0
        axes = figure.add_subplot(rows, columns, number + 1, sharey=first)
        rest = [phrase for phrase in own if phrase not in common]
        axes.set_title(joined(rest, int(_PANEL[0] * _LETTERS) - 4), fontsize=TEXT)
        axes.tick_params(which="both", labelsize=SMALL, labelleft=leftmost or not share_y)
        if number + columns >= len(panels):
            axes.set_xlabel(labels[0], fontsize=TEXT)
        if leftmost:
            axes.set_ylabel(textwrap.fill(labels[1], 42 + 6 * labels[1].count("$")), fontsize=TEXT)
    return figure


def _columns(panels: Sequence[Place]) -> int:
    """So many that a column holds one value of the innermost dimension, where that fits."""
    counts = [len({place[dim] for place in panels}) for dim in panels[0]]
    innermost = next((count for count in reversed(counts) if count > 1), 1)
    fits = innermost <= 4 and len(panels) % innermost == 0 and len(panels) <= 4 * innermost
    if fits and len(panels) != 4:
        return innermost
    return math.ceil(math.sqrt(len(panels)))


def slant(axes: Axes) -> None:
    """Turn the labels of the x axis, if they would not fit side by side."""
    labels = axes.get_xticklabels()
    if len(labels) * max(len(label.get_text()) + 1 for label in labels) > _PANEL[0] * _LETTERS:
        for label in labels:
            label.set(rotation=35, ha="right", rotation_mode="anchor")


def finish(figure: Figure, entries: Entries, notes: Sequence[str], *, inside: bool) -> None:
    """Add the legend and the notes, and make the figure taller by the room that text takes.

    With `inside`, the legend of a single panel goes into a corner, if one is free.
    """
    grid, title = figure.axes[0].get_gridspec(), figure.texts[0]
    rows = grid.nrows if grid else 1
    last, engine = figure.axes[-1], ConstrainedLayoutEngine()
    slanted = [tick for tick in last.get_xticklabels() if tick.get_rotation()]
    above = max(axes.title.get_window_extent().height for axes in figure.axes)
    below = max((tick.get_window_extent().height for tick in slanted), default=0)
    _grow(figure, title.get_window_extent().height + rows * (above + below))
    engine.execute(figure)
    middle = (figure.axes[0].bbox.x0 + max(axes.bbox.x1 for axes in figure.axes)) / 2
    if middle + title.get_window_extent().width / 2 < figure.bbox.x1:
        title.set_x(middle / figure.bbox.width)
    if not (entries or notes):
        return
    if inside and not notes and len(figure.axes) == 1 and _in_a_corner(figure, entries):
        return
    width = int(figure.get_figwidth() * (_LETTERS + 3))
    text = "\n".join(textwrap.fill(note, width) for note in notes)
    even = {math.ceil(len(entries) / lines) for lines in range(1, len(entries) + 1)}
    for columns in sorted(even | {1}, reverse=True):
        box = _legend(figure, entries, "outside lower center", ncols=columns, title=text)
        box.set_frame_on(False)
        if columns == 1 or box.get_window_extent().width < 0.98 * figure.bbox.width:
            break
        box.remove()
    _grow(figure, box.get_window_extent().height)


def _grow(figure: Figure, pixels: float) -> None:
    figure.set_figheight(figure.get_figheight() + pixels / figure.dpi)


def _legend(figure: Figure, entries: Entries, loc: Any, **options: Any) -> Legend:
    marks, texts = [mark for mark, _ in entries], [text for _, text in entries]
    spacing = {"columnspacing": 1.2, "labelspacing": 0.25, "handletextpad": 0.5}
    options |= spacing | {"fontsize": SMALL, "title_fontsize": SMALL, "handlelength": 2.2}
    return figure.legend(marks, texts, loc=loc, **options)


def _in_a_corner(figure: Figure, entries: Entries) -> bool:
    (axes,) = figure.axes
    ink = [line.get_transform().transform(line.get_xydata()) for line in axes.lines]
    for bars in axes.collections:
        ink += [axes.transData.transform(path.vertices) for path in bars.get_paths()]
    frame = {"fancybox": False, "framealpha": 1, "edgecolor": "0.6", "borderaxespad": 0.7}
    anchor = {"bbox_to_anchor": (0, 0, 1, 1), "bbox_transform": axes.transAxes}
    for corner in _CORNERS:
        box = _legend(figure, entries, corner, **frame, **anchor)
        box.get_frame().set_linewidth(0.5)
        room = box.get_window_extent().padded(0.04 * figure.dpi)
        touched = (
            room.count_contains(points) or Path(points).intersects_bbox(room, filled=False)
            for points in (points[np.isfinite(points).all(1)] for points in ink)
            if len(points)
        )
        if room.width < axes.bbox.width and room.height < axes.bbox.height and not any(touched):
            box.set_in_layout(False)
            return True
        box.remove()
    return False
