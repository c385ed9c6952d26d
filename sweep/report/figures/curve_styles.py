"""Arrange a figure's curves in panels, tell them apart, draw them, and explain them in the legend.

`drawn` is a dataset from `curves.layers`, with what the figure shows of each cell of a sweep:
theory as `line`, simulation as `point` with the interval `low` to `high`, an unreliable value as
`doubt`, and the flags `zero` (no error was seen), `partial` (unfinished) and `shown` (anything).
A curve runs along the dimension `along`. A place gives an index on each of some dimensions, as
`Dataset.isel` takes it, and a panel is one pair of axes.

A look is a colour with a marker, and a stroke is a kind of line. Of the `shared` dimensions, whose
values share a panel, one gets the looks, and the others together get the strokes. Where the strokes
are too few for that, every curve has a look of its own.

A strategy orders the columns of the matrix. A detector that takes no order, such as `zf`, has the
same results under every strategy, so it has one curve in place of one for each. If each detector
has a panel that compares the strategies, such a detector joins the others' panels as a guest.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sweep.errors import InputError
from sweep.numerics.arrays import Floats, Mask
from sweep.report.figures import captions, page, styles
from sweep.report.figures.captions import Phrase
from sweep.report.figures.page import Entries, Place
from sweep.report.figures.styles import Style
from sweep.report.load import detector_property, grid_dims
from sweep.workflow.axes import LABEL_DIMS

# Changes to a curve's style.
_GREY: Style = {"color": "0.35", "markerfacecolor": "0.35"}
_NO_LINE: Style = {"linestyle": "none"}
_NO_MARKER: Style = {"marker": "none"}
# The legend's symbols for a simulated point and for an interval.
_DOT: Style = _NO_LINE | {"marker": "o", "markersize": 3.5}
_BAR: Style = _NO_LINE | {"marker": "|", "markersize": 7, "markeredgewidth": 0.7}
# The mark for a value of theory that has no neighbour to make a line with.
_DASH: Style = _NO_LINE | {"marker": "_", "markersize": 11, "markeredgewidth": 1.0}
# The mark for a simulation that saw no error.
_ZERO: Style = _NO_LINE | {
    "marker": r"$\downarrow$",
    "markersize": 6,
    "markeredgewidth": 0.5,
    "fillstyle": "full",
}
# The marks for an unreliable and for an unfinished cell, which maps of winners use too.
UNRELIABLE: Style = _NO_LINE | {"marker": r"$\mathbf{?}$", "markersize": 6, "markeredgewidth": 0}
UNFINISHED: Style = _NO_LINE | _GREY | {"marker": "x", "markersize": 8, "markeredgewidth": 0.7}
# The marks for values that are off the scale stand this share of a panel's height inside it.
_EDGE = 0.03
# A line of theory has at most so many markers.
_MOST_MARKERS = 16


class Curve(NamedTuple):
    """One curve in one panel. Over an x axis of labels, a curve is a single cell."""

    place: Place  # its index on every dimension, except a numeric one that it runs along
    phrases: list[Phrase]  # the words that describe it
    takes_order: bool  # whether its detector depends on the strategy
    is_guest: bool  # whether its detector takes no order, and the panel is another detector's
    look: styles.Look
    stroke: int | None  # its kind of line, or None if the kinds of line stand for nothing

    @property
    def style(self) -> Style:
        """The arguments with which Matplotlib draws this curve."""
        return styles.line_style(self.look, self.stroke)


class Panel(NamedTuple):
    """One pair of axes."""

    place: Place  # its index on each dimension that is the same for its curves, guests apart
    curves: list[Curve]


def arrange_panels(drawn: xr.Dataset, along: str, shared: Sequence[str] | None) -> list[Panel]:
    """Return the panels that have anything to show, each with its curves.

    A detector that takes no order has at most one curve in a panel for all strategies.
    """
    takes_order = detector_property(drawn, "depends_on_order")
    if shared is None:
        shared = _default_shared(drawn, along)
    shared = [dim for dim in dict.fromkeys(shared) if dim != along and drawn.sizes[dim] > 1]
    inner_dims = [*shared, along]
    panel_dims = [dim for dim in grid_dims(drawn) if dim not in inner_dims]
    has_curve = drawn.shown if along in LABEL_DIMS else drawn.shown.any(along)
    if "strategy" in inner_dims or "detector" in panel_dims:
        has_curve = has_curve & (takes_order | (drawn.strategy == drawn.strategy[0]))

    panels_compare_strategies = "detector" in panel_dims and shared == ["strategy"]
    is_guest = ~takes_order & takes_order.any() & panels_compare_strategies  # by detector
    panel_places = page.panel_places(has_curve & ~is_guest, panel_dims)
    # A guest keeps a panel of its own where no other detector has one for it to join.
    hosted = [_without(place, "detector") for place in panel_places]
    for place in page.panel_places(has_curve & is_guest, panel_dims):
        if _without(place, "detector") not in hosted:
            panel_places.append(place)

    curves_by_panel = []
    for panel in panel_places:
        curve_places = _curve_places(has_curve, panel)
        if not is_guest[panel.get("detector", 0)]:
            for guest in np.flatnonzero(is_guest):
                curve_places += _curve_places(has_curve, panel | {"detector": int(guest)})
        curves_by_panel.append(curve_places)
    all_curve_places = [place for curve_places in curves_by_panel for place in curve_places]
    curve_styles = _CurveStyles(drawn, along, shared, all_curve_places)
    return [
        Panel(panel, [curve_styles.curve(place, panel) for place in curve_places])
        for panel, curve_places in zip(panel_places, curves_by_panel, strict=True)
    ]


def _default_shared(drawn: xr.Dataset, along: str) -> list[str]:
    """Return the default `shared`: detector and strategy, or only strategy if that is crowded."""
    strategies = drawn.sizes["strategy"]
    takes_order = detector_property(drawn, "depends_on_order").values
    curve_count = np.where(takes_order, strategies, 1).sum()
    strokes_suffice = strategies <= 2 and len(takes_order) <= styles.MOST_LOOKS
    if curve_count <= styles.DISTINCT_LOOKS or strokes_suffice or along in LABEL_DIMS:
        return ["detector", "strategy"]
    return ["strategy"]


def _without(place: Place, dropped: str) -> Place:
    return {dim: index for dim, index in place.items() if dim != dropped}


def _curve_places(has_curve: xr.DataArray, panel: Place) -> list[Place]:
    """Return the places of a panel's curves, detector by detector."""
    in_panel = has_curve.isel(panel).transpose("detector", ..., missing_dims="ignore")
    if in_panel.sum() > styles.MOST_LOOKS * styles.MOST_STROKES:
        sizes = " x ".join(f"{size} {dim}" for dim, size in in_panel.sizes.items() if size > 1)
        raise InputError(f"{int(in_panel.sum()):,} curves are too many ({sizes}): --sel fewer")
    dims = list(map(str, in_panel.dims))
    indices = np.argwhere(in_panel.values).tolist()
    return [panel | dict(zip(dims, index, strict=True)) for index in indices]


def _look_and_stroke_dims(
    drawn: xr.Dataset, along: str, shared: list[str]
) -> tuple[list[str], list[str]]:
    """Return the dimensions that choose a curve's look, and the ones that choose its stroke."""
    if not shared:  # no curves need to be told apart, but they still get a colour
        if along in LABEL_DIMS and drawn.sizes[along] <= styles.MOST_LOOKS:
            return [along], []
        return ["strategy" if drawn.sizes["detector"] == 1 else "detector"], []
    for dim in shared:
        others = [other for other in shared if other != dim]
        if math.prod(drawn.sizes[other] for other in others) <= styles.MOST_STROKES:
            return [dim], others
    return shared, []


class _CurveStyles:
    """The look, the stroke and the phrases of each curve, given the places of all in the figure."""

    def __init__(
        self, drawn: xr.Dataset, along: str, shared: list[str], places: list[Place]
    ) -> None:
        self._drawn = drawn
        self._along = along
        self._takes_order = detector_property(drawn, "depends_on_order").values.tolist()
        self._look_dims, self._stroke_dims = _look_and_stroke_dims(drawn, along, shared)
        owners = [owner for owner in dict.fromkeys(map(self._look_owner, places)) if owner]
        references = drawn.detector.values[detector_property(drawn, "is_reference").values]
        self._looks = styles.assign_looks(owners, references.tolist())
        self._stroke_keys = sorted(set(map(self._stroke_key, places)))

    def curve(self, place: Place, panel: Place) -> Curve:
        """Return the curve at a place, as it is drawn in the given panel."""
        takes_order = self._takes_order[place["detector"]]
        is_guest = "detector" in panel and place["detector"] != panel["detector"]
        owner = self._look_owner(place)
        look = styles.NEUTRAL if owner is None else self._looks[owner]
        if self._stroke_dims:
            stroke = self._stroke_keys.index(self._stroke_key(place))
        elif is_guest:
            stroke = 1  # dashed
        else:
            stroke = None
        return Curve(place, self._phrases(place, panel), takes_order, is_guest, look, stroke)

    def _phrases(self, place: Place, panel: Place) -> list[Phrase]:
        """Return the words for a curve.

        A detector that takes no order is named without a strategy, unless its panel compares
        detectors under one of several strategies.
        """
        described = _without(place, self._along)
        has_several_strategies = self._drawn.sizes["strategy"] > 1
        is_strategy_panel = "strategy" in panel and "detector" not in panel
        takes_order = self._takes_order[place["detector"]]
        if not (takes_order or (is_strategy_panel and has_several_strategies)):
            described = _without(described, "strategy")
        return captions.phrases(self._drawn, described)

    def _look_owner(self, place: Place) -> styles.Owner | None:
        """Return the value, such as a strategy, that gives a curve its look, or None for grey.

        Where the looks stand for strategies, a detector that takes no order has its own look.
        """
        dims = self._look_dims
        if "strategy" in dims and not self._takes_order[place["detector"]]:
            if self._along == "detector" and dims == ["strategy"]:
                return None  # the x axis names the detector
            dims = list(dict.fromkeys("detector" if dim == "strategy" else dim for dim in dims))
        labels = (str(self._drawn[dim].values[place[dim]]) for dim in dims)
        return styles.Owner(",".join(dims), ",".join(labels))

    def _stroke_key(self, place: Place) -> tuple[int, ...]:
        """Return a key that curves with the same stroke share. The least key has the solid line.

        Strategies count from the last one, so that it is solid, like a detector with no order.
        """
        last = self._drawn.sizes["strategy"] - 1
        from_last = last - place["strategy"] if self._takes_order[place["detector"]] else 0
        return tuple(from_last if dim == "strategy" else place[dim] for dim in self._stroke_dims)


def draw_curve(axes: Axes, x: Floats, curve: xr.Dataset, style: Style) -> None:
    """Draw one curve, on axes whose range of y is settled.

    `curve` is the part of `drawn` that has a cell for each value of `x`. Simulated points are
    joined by a line only if the curve has no theory.
    """
    line, point, low, high = (
        curve[name].values.ravel() for name in ("line", "point", "low", "high")
    )
    has_theory = not np.isnan(line).all()
    if has_theory:
        _draw_theory(axes, x, line, style, with_markers=curve.attrs["theory_only"])
    if not np.isnan(high).all():
        # An interval without an end reaches to the edge of the panel.
        low = np.where(np.isinf(low), np.clip(low, *axes.get_ylim()), low)
        high = np.where(np.isinf(high), np.clip(high, *axes.get_ylim()), high)
        axes.vlines(x, low, high, color=style["color"], linewidth=0.7, gid="interval")
    if np.isfinite(point).any():
        point_style = style | _NO_LINE if has_theory else style
        axes.plot(x, point, **point_style, zorder=3, gid="points")
    _draw_flags(axes, x, curve, style)


def _draw_theory(axes: Axes, x: Floats, line: Floats, style: Style, *, with_markers: bool) -> None:
    """Draw a line of theory. It has markers only in a figure where they cannot mean simulation."""
    if with_markers:
        line_style: Style = style | {"markevery": math.ceil(len(x) / _MOST_MARKERS)}
        lone_style = style | _NO_LINE
    else:
        line_style = style | _NO_MARKER
        lone_style = style | _DASH
    axes.plot(x, line, **line_style, gid="theory")
    is_gap = np.isnan(np.pad(line, 1, constant_values=np.nan))
    is_alone = ~is_gap[1:-1] & is_gap[:-2] & is_gap[2:]
    if is_alone.any():  # a line through one value cannot be seen
        axes.plot(x[is_alone], line[is_alone], **lone_style, gid="lone theory")


def _draw_flags(axes: Axes, x: Floats, curve: xr.Dataset, style: Style) -> None:
    """Mark the cells of a curve that saw no error, that are unreliable, and that are unfinished."""
    line, point, doubt, zero, partial = (
        curve[name].values.ravel() for name in ("line", "point", "doubt", "zero", "partial")
    )

    def mark(where: Mask, y: Floats, mark_style: Style, gid: str) -> None:
        if where.any():
            axes.plot(x[where], y[where], **mark_style, zorder=4, gid=gid)

    panel_to_data = axes.transAxes + axes.transData.inverted()
    bottom, top = panel_to_data.transform([(0, _EDGE), (0, 1 - _EDGE)])[:, 1]
    mark(zero, np.full(len(x), bottom), style | _ZERO, "zero")
    doubt = np.clip(doubt, bottom, top)
    faint = {"color": style["color"], "alpha": 0.75}
    mark(np.isfinite(doubt), doubt, faint | UNRELIABLE, "unreliable")
    # The cross for an unfinished cell lies on whatever else shows the cell.
    height = np.where(np.isnan(line), np.fmax(point, doubt), line)
    mark(partial, np.nan_to_num(height, nan=bottom), UNFINISHED, "unfinished")


def panel_phrases(drawn: xr.Dataset, panel: Panel, along: str) -> list[Phrase]:
    """Return the words that hold for all curves of a panel but its guests.

    They go into a title, so the legend leaves them out.
    """
    hosts = [curve for curve in panel.curves if not curve.is_guest]
    phrases = _common_phrases(hosts)
    has_one_detector = len({curve.place["detector"] for curve in hosts}) == 1
    if has_one_detector and _passes_for_theory(drawn, hosts[0], along):
        phrases.append(Phrase("source", "simulated"))
    return phrases


def _common_phrases(curves: Sequence[Curve]) -> list[Phrase]:
    return [
        phrase for phrase in curves[0].phrases if all(phrase in curve.phrases for curve in curves)
    ]


def _passes_for_theory(drawn: xr.Dataset, curve: Curve, along: str) -> bool:
    """Return whether a curve's line joins simulated points, while other lines are theory."""
    has_formula = drawn.has_formula.isel(curve.place).all()
    figure_has_theory = bool(drawn.line.notnull().any())
    return _has_lines(drawn, along) and figure_has_theory and not has_formula


def _has_lines(drawn: xr.Dataset, along: str) -> bool:
    """Return whether the values of a curve are joined, which takes several numbers on x."""
    return along not in LABEL_DIMS and drawn.sizes[along] > 1


def legend_entries(drawn: xr.Dataset, panels: list[Panel], along: str) -> Entries:
    """Return an entry for each curve that no axis or title names, and one for each kind of mark.

    Where a panel has many curves, each look and each stroke gets an entry in place of each curve.
    """
    has_lines = _has_lines(drawn, along)
    curve_handles: dict[str, Line2D] = {}  # by their text, so that panels share an entry
    stroke_handles: dict[str, Line2D] = {}
    for panel in panels:
        in_title = panel_phrases(drawn, panel, along)
        title_says_simulated = any(phrase.about == "source" for phrase in in_title)
        different_styles = {(curve.look, curve.stroke) for curve in panel.curves}
        is_crowded = len(different_styles) > styles.DISTINCT_LOOKS
        for curve in panel.curves:
            phrases = curve.phrases
            style = curve.style
            if is_crowded and not curve.is_guest:
                same_look = [other for other in panel.curves if other.look == curve.look]
                phrases = _common_phrases(same_look)
                style = styles.line_style(curve.look, None if curve.stroke is None else 0)
                stroke_text = _legend_text_without(curve.phrases, phrases)
                if stroke_text:
                    grey = styles.line_style(styles.NEUTRAL, curve.stroke)
                    stroke_handles[stroke_text] = _handle(drawn, grey, has_lines=has_lines)
            text = _legend_text_without(phrases, in_title)
            if not text:
                continue
            if not title_says_simulated and _passes_for_theory(drawn, curve, along):
                text += ", simulated" if text.endswith(")") else " (simulated)"
            curve_handles[text] = _handle(drawn.isel(curve.place), style, has_lines=has_lines)
    entries = [(handle, text) for text, handle in (curve_handles | stroke_handles).items()]
    return entries + _mark_entries(drawn, has_lines=has_lines)


def _legend_text_without(phrases: Sequence[Phrase], left_out: Sequence[Phrase]) -> str:
    return captions.legend_text(phrase for phrase in phrases if phrase not in left_out)


def _handle(curve: xr.Dataset, style: Style, *, has_lines: bool) -> Line2D:
    """Return a curve's symbol for the legend, without a line or a marker that the curve lacks."""
    is_only_a_line = curve.point.isnull().all() and curve.line.notnull().any()
    if not has_lines:
        style = style | _NO_LINE
    elif is_only_a_line and not curve.attrs["theory_only"]:
        style = style | _NO_MARKER
    return Line2D([], [], **style)


def _mark_entries(drawn: xr.Dataset, *, has_lines: bool) -> Entries:
    """Return a legend entry for each kind of mark that the figure has."""
    marks: list[tuple[Style, str]] = []
    has_theory_and_simulation = drawn.line.notnull().any() and not drawn.attrs["theory_only"]
    if has_theory_and_simulation:
        marks.append(({"linewidth": 1.0} if has_lines else _DASH, "Theory"))
    if drawn.high.notnull().any():
        if has_theory_and_simulation:
            marks.append((_DOT, "Simulation, 95 % interval"))
        else:
            marks.append((_BAR, "95 % interval"))
    if drawn.zero.any():
        marks.append((_ZERO, "No error seen"))
    if drawn.doubt.notnull().any():
        marks.append((UNRELIABLE, "Unreliable"))
    if drawn.partial.any():
        marks.append((UNFINISHED, "Unfinished"))
    return [(Line2D([], [], **(_GREY | style)), text) for style, text in marks]
