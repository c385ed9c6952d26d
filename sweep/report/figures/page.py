"""The page of a figure: its panels, their titles, and a legend that covers no curve.

A panel is one pair of axes. A place gives an index on each of some dimensions of the results, as
`Dataset.isel` takes it, and each panel shows the results at one place. A phrase is a few words of a
title, such as "p = 0.3". A figure is begun by `new_figure`, drawn on, and completed by `finish`.
"""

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
from matplotlib.transforms import Bbox

from sweep.errors import InputError
from sweep.numerics.arrays import Floats
from sweep.report.figures.captions import Phrase, literal, title_text
from sweep.report.figures.styles import SMALL_SIZE, TEXT_SIZE, house_style

Place: TypeAlias = dict[str, int]
# The entries of a legend. Each is a Matplotlib handle and the text that says what it means.
Entries: TypeAlias = list[tuple[Any, str]]

# A figure with more panels than this is refused.
_MOST_PANELS = 16
# Sizes in inches. A figure of one panel fills one column of a journal.
_PANEL_WIDTH = 3.3
_PANEL_HEIGHT = 2.6
_MARGIN = 0.2
# The pixels that a notebook gives to an inch.
_SCREEN_DPI = 130
# About so many letters of a title fit in an inch.
_LETTERS_PER_INCH = 15
# The places for a legend inside a panel, in the order in which they are tried.
_CORNERS = ("lower left", "upper right", "lower right", "upper left")


class _NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot has never been imported."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        png = io.BytesIO()
        with house_style():
            self.savefig(png, format="png", dpi=2 * _SCREEN_DPI)
        return png.getvalue(), {"width": round(self.get_figwidth() * _SCREEN_DPI)}


def panel_places(shown: xr.DataArray, panel_dims: Sequence[str]) -> list[Place]:
    """Return the places on `panel_dims` at which `shown` holds anywhere. Each gets a panel.

    Raises InputError if there are more than a figure has room for.
    """
    other_dims = [dim for dim in shown.dims if dim not in panel_dims]
    filled = shown.any(other_dims).transpose(*panel_dims).values
    if filled.sum() > _MOST_PANELS:
        varying = [dim for dim in panel_dims if shown.sizes[dim] > 1]
        sizes = " x ".join(f"{shown.sizes[dim]} {dim}" for dim in varying)
        raise InputError(
            f"that takes {filled.sum():,} panels ({sizes}), and a figure has room for "
            f"{_MOST_PANELS}: name some dimensions in --curves, or choose fewer values, as in "
            f"--sel {varying[0]}={shown[varying[0]].values[0]}"
        )
    return [dict(zip(panel_dims, index, strict=True)) for index in np.argwhere(filled).tolist()]


def new_figure(
    places: Sequence[Place],
    phrases: Sequence[Sequence[Phrase]],
    *,
    x_title: str,
    y_title: str,
    share_y: bool,
    title: str | None,
    heading: str = "",
    panel_height: float | None = None,
) -> Figure:
    """Return a figure with an empty panel for each place, and with all titles set.

    `phrases` describes each panel. The phrases that all panels have go below `heading` in the
    figure's title, unless the user gives a `title`. The others make the titles of the panels.
    `panel_height` is in inches.
    """
    columns = _column_count(places)
    rows = math.ceil(len(places) / columns)
    size = _PANEL_WIDTH * columns + _MARGIN, (panel_height or _PANEL_HEIGHT) * rows
    figure = _NotebookFigure(size, layout="constrained")
    FigureCanvasAgg(figure)  # attaches itself to the figure, so that text can be measured

    common = [phrase for phrase in phrases[0] if all(phrase in other for other in phrases)]
    figure_letters = int(figure.get_figwidth() * _LETTERS_PER_INCH)
    if title is None:
        suptitle = "\n".join(filter(None, [heading, title_text(common, figure_letters)]))
    else:
        suptitle = literal(title, figure_letters)
    figure.suptitle(suptitle, fontsize=TEXT_SIZE)

    panel_letters = int(_PANEL_WIDTH * _LETTERS_PER_INCH) - 4
    y_letters = 42 + 6 * y_title.count("$")  # mathematics is narrower than its source
    for number, panel_phrases in enumerate(phrases):
        is_leftmost = number % columns == 0
        is_lowest = number + columns >= len(places)
        y_owner = figure.axes[0] if share_y and number > 0 else None
        axes = figure.add_subplot(rows, columns, number + 1, sharey=y_owner)
        distinctive = [phrase for phrase in panel_phrases if phrase not in common]
        axes.set_title(title_text(distinctive, panel_letters), fontsize=TEXT_SIZE)
        axes.tick_params(which="both", labelsize=SMALL_SIZE, labelleft=is_leftmost or not share_y)
        if is_lowest:
            axes.set_xlabel(x_title, fontsize=TEXT_SIZE)
        if is_leftmost:
            axes.set_ylabel(textwrap.fill(y_title, y_letters), fontsize=TEXT_SIZE)
    return figure


def _column_count(places: Sequence[Place]) -> int:
    """Return how many columns of panels the figure has.

    A column holds one value of the innermost dimension that varies, if that gives full rows and at
    most 4 x 4 panels. Otherwise, and always for four panels, the grid is about square.
    """
    value_counts = [len({place[dim] for place in places}) for dim in places[0]]
    innermost = next((count for count in reversed(value_counts) if count > 1), 1)
    fits = innermost <= 4 and len(places) % innermost == 0 and len(places) <= 4 * innermost
    if fits and len(places) != 4:
        return innermost
    return math.ceil(math.sqrt(len(places)))


def slant_crowded_labels(axes: Axes) -> None:
    """Turn the tick labels of the x axis, if they would not fit side by side."""
    labels = axes.get_xticklabels()
    letters_each = max(len(label.get_text()) + 1 for label in labels)
    if len(labels) * letters_each > _PANEL_WIDTH * _LETTERS_PER_INCH:
        for label in labels:
            label.set(rotation=35, ha="right", rotation_mode="anchor")


def finish(figure: Figure, entries: Entries, notes: Sequence[str], *, inside: bool) -> None:
    """Add the legend and the notes, and make the figure taller by the room that its text takes.

    The legend goes below the panels, with the notes as its title. With `inside`, the legend of a
    single panel without notes goes into a corner instead, if one is free.
    """
    _make_room_for_titles(figure)
    ConstrainedLayoutEngine().execute(figure)
    _centre_title_over_panels(figure)
    if not (entries or notes):
        return
    may_go_inside = inside and not notes and len(figure.axes) == 1
    if may_go_inside and _try_legend_in_corner(figure, entries):
        return
    _add_legend_below(figure, entries, notes)


def _make_room_for_titles(figure: Figure) -> None:
    """Make the figure taller by its title, the titles of its panels and any slanted labels."""
    grid = figure.axes[0].get_gridspec()
    rows = grid.nrows if grid else 1
    slanted = [label for label in figure.axes[-1].get_xticklabels() if label.get_rotation()]
    above = max(axes.title.get_window_extent().height for axes in figure.axes)
    below = max((label.get_window_extent().height for label in slanted), default=0)
    title = figure.texts[0]
    _add_height(figure, title.get_window_extent().height + rows * (above + below))


def _centre_title_over_panels(figure: Figure) -> None:
    title = figure.texts[0]
    middle = (figure.axes[0].bbox.x0 + max(axes.bbox.x1 for axes in figure.axes)) / 2
    stays_on_page = middle + title.get_window_extent().width / 2 < figure.bbox.x1
    if stays_on_page:
        title.set_x(middle / figure.bbox.width)


def _add_height(figure: Figure, pixels: float) -> None:
    figure.set_figheight(figure.get_figheight() + pixels / figure.dpi)


def _add_legend_below(figure: Figure, entries: Entries, notes: Sequence[str]) -> None:
    """Put the notes and the legend below the panels, in as many columns as fit."""
    letters = int(figure.get_figwidth() * (_LETTERS_PER_INCH + 3))  # the legend's font is smaller
    text = "\n".join(textwrap.fill(note, letters) for note in notes)
    # For each number of lines, the fewest columns that hold all entries are worth a try.
    column_counts = {math.ceil(len(entries) / lines) for lines in range(1, len(entries) + 1)}
    for columns in sorted(column_counts | {1}, reverse=True):
        legend = _add_legend(figure, entries, "outside lower center", ncols=columns, title=text)
        legend.set_frame_on(False)
        if columns == 1 or legend.get_window_extent().width < 0.98 * figure.bbox.width:
            break
        legend.remove()
    _add_height(figure, legend.get_window_extent().height)


def _try_legend_in_corner(figure: Figure, entries: Entries) -> bool:
    """Put the legend into a corner where it covers nothing, and return whether there was one."""
    (axes,) = figure.axes
    # The vertices, in pixels, of every line and of every bar of an interval.
    polylines = [line.get_transform().transform(line.get_xydata()) for line in axes.lines]
    for bars in axes.collections:
        polylines += [axes.transData.transform(path.vertices) for path in bars.get_paths()]
    frame = {"fancybox": False, "framealpha": 1, "edgecolor": "0.6", "borderaxespad": 0.7}
    anchor = {"bbox_to_anchor": (0, 0, 1, 1), "bbox_transform": axes.transAxes}
    for corner in _CORNERS:
        legend = _add_legend(figure, entries, corner, **frame, **anchor)
        legend.get_frame().set_linewidth(0.5)
        room = legend.get_window_extent().padded(0.04 * figure.dpi)
        fits = room.width < axes.bbox.width and room.height < axes.bbox.height
        if fits and not any(_touches(vertices, room) for vertices in polylines):
            legend.set_in_layout(False)
            return True
        legend.remove()
    return False


def _touches(vertices: Floats, room: Bbox) -> bool:
    """Return whether the line through the finite ones of these vertices enters a rectangle."""
    vertices = vertices[np.isfinite(vertices).all(1)]
    if len(vertices) == 0:
        return False
    return bool(room.count_contains(vertices) or Path(vertices).intersects_bbox(room, filled=False))


def _add_legend(figure: Figure, entries: Entries, loc: Any, **options: Any) -> Legend:
    """Add a compact legend to the figure. `loc` and the `options` are Matplotlib's."""
    return figure.legend(
        [handle for handle, _ in entries],
        [text for _, text in entries],
        loc=loc,
        fontsize=SMALL_SIZE,
        title_fontsize=SMALL_SIZE,
        handlelength=2.2,
        handletextpad=0.5,
        columnspacing=1.2,
        labelspacing=0.25,
        **options,
    )
