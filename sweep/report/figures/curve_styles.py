"""How one curve is drawn, and how the legend explains its marks.

Which curves a figure has, which of them share a panel, and how they are told apart.

Of the dimensions that share a panel, one gets the colours and markers, and the others together get
the kinds of line. Where those are too few, every curve has a colour and a marker of its own.

Share a figure's words between the titles of its panels and its legend.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sweep.errors import InputError
from sweep.numerics.arrays import Floats
from sweep.report.figures import captions, page, styles
from sweep.report.figures.captions import Phrase
from sweep.report.figures.page import Entries, Place
from sweep.report.figures.styles import Style
from sweep.report.load import ability, grid_dims
from sweep.workflow.axes import LABEL_DIMS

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


class Curve(NamedTuple):
    """The cells at one `place` on every dimension but a number that they run along."""

    place: Place
    words: list[captions.Phrase]
    takes_order: bool
    is_guest: bool  # a detector that takes no order, in the panel of one that does
    look: styles.Look
    stroke: int | None  # its kind of line, if those stand for anything

    @property
    def style(self) -> styles.Style:
        """For Matplotlib."""
        return styles.pen(self.look, self.stroke)


class Panel(NamedTuple):
    """One pair of axes."""

    place: Place
    curves: list[Curve]


def arrange(drawn: xr.Dataset, along: str, shared: Sequence[str] | None) -> list[Panel]:
    """The panels that have anything to show. A detector that takes no order is in each once."""
    ordered = ability(drawn, "depends_on_order")
    shared = _usual(drawn, along) if shared is None else shared
    shared = [dim for dim in dict.fromkeys(shared) if dim != along and drawn.sizes[dim] > 1]
    inner = [*shared, along]
    outer = [dim for dim in grid_dims(drawn) if dim not in inner]
    shown = drawn.shown if along in LABEL_DIMS else drawn.shown.any(along)
    if "strategy" in inner or "detector" in outer:
        shown = shown & (ordered | (drawn.strategy == drawn.strategy[0]))
    guests = ~ordered & ordered.any() & ("detector" in outer and shared == ["strategy"])
    places = page.places(shown & ~guests, outer)
    hosted = [{dim: i for dim, i in place.items() if dim != "detector"} for place in places]
    unhosted = page.places(shown & guests, outer)
    places += [p for p in unhosted if {d: i for d, i in p.items() if d != "detector"} not in hosted]

    members = []
    for place in places:
        own = _places(shown, place)
        if not guests[place.get("detector", 0)]:
            visits = (place | {"detector": int(d)} for d in np.flatnonzero(guests))
            own += [curve for visit in visits for curve in _places(shown, visit)]
        members.append(own)
    pens = _Pens(drawn, along, shared, members)
    return [
        Panel(place, [pens.curve(one, place) for one in own])
        for place, own in zip(places, members, strict=True)
    ]


def _usual(drawn: xr.Dataset, along: str) -> list[str]:
    """Detectors and strategies share a panel, unless that makes too many curves."""
    strategies, ordered = drawn.sizes["strategy"], ability(drawn, "depends_on_order").values
    count = np.where(ordered, strategies, 1).sum()
    fit = count <= styles.DISTINCT or (strategies <= 2 and len(ordered) <= styles.MOST_LOOKS)
    return ["detector", "strategy"] if fit or along in LABEL_DIMS else ["strategy"]


def _lone_owner(drawn: xr.Dataset, along: str) -> str:
    """The dimension that gives the colours where no curves share a panel."""
    if along in LABEL_DIMS and drawn.sizes[along] <= styles.MOST_LOOKS:
        return along
    return "strategy" if drawn.sizes["detector"] == 1 else "detector"


def _places(shown: xr.DataArray, panel: Place) -> list[Place]:
    """Those of a panel's curves, detector by detector."""
    filled = shown.isel(panel)
    filled = filled.transpose("detector", ..., missing_dims="ignore")
    if filled.sum() > styles.MOST_LOOKS * styles.STROKES:
        sizes = " x ".join(f"{size} {dim}" for dim, size in filled.sizes.items() if size > 1)
        raise InputError(f"{int(filled.sum()):,} curves are too many ({sizes}): --sel fewer")
    dims = list(map(str, filled.dims))
    return [panel | dict(zip(dims, i, strict=True)) for i in np.argwhere(filled.values).tolist()]


class _Pens:
    """The look and the stroke of every curve in a figure."""

    def __init__(
        self, drawn: xr.Dataset, along: str, shared: list[str], members: list[list[Place]]
    ) -> None:
        self._drawn, self._along = drawn, along
        self._ordered = ability(drawn, "depends_on_order").values.tolist()
        self._coloured, self._stroked = shared or [_lone_owner(drawn, along)], list[str]()
        for dim in shared:
            rest = [other for other in shared if other != dim]
            if math.prod(drawn.sizes[other] for other in rest) <= styles.STROKES:
                self._coloured, self._stroked = [dim], rest
                break
        places = [place for own in members for place in own]
        self._looks = styles.looks(list(filter(None, dict.fromkeys(map(self._owner, places)))))
        self._strokes = sorted(set(map(self._stroke_key, places)))

    def curve(self, place: Place, panel: Place) -> Curve:
        """The curve at a place, as it is drawn in one panel."""
        stroke = self._strokes.index(self._stroke_key(place)) if self._stroked else None
        is_guest = place["detector"] != panel.get("detector", place["detector"])
        if is_guest and stroke is None:
            stroke = 1
        owner, takes_order = self._owner(place), self._ordered[place["detector"]]
        look = self._looks[owner] if owner else styles.NEUTRAL
        return Curve(place, self._words(place, panel), takes_order, is_guest, look, stroke)

    def _words(self, place: Place, panel: Place) -> list[captions.Phrase]:
        """A detector that takes no order has no strategy, but for that of its panel."""
        by_panel = "strategy" in panel and "detector" not in panel and len(self._drawn.strategy) > 1
        is_said = self._ordered[place["detector"]] or by_panel
        unsaid = [self._along] if is_said else [self._along, "strategy"]
        return captions.phrases(self._drawn, {d: i for d, i in place.items() if d not in unsaid})

    def _owner(self, place: Place) -> styles.Owner | None:
        """What a curve has its colour and marker from, if it needs any."""
        dims = self._coloured
        if "strategy" in dims and not self._ordered[place["detector"]]:
            if self._along == "detector" and dims == ["strategy"]:
                return None
            dims = list(dict.fromkeys("detector" if dim == "strategy" else dim for dim in dims))
        labels = (str(self._drawn[dim].values[place[dim]]) for dim in dims)
        return styles.Owner(",".join(dims), ",".join(labels))

    def _stroke_key(self, place: Place) -> tuple[int, ...]:
        """The least key has the solid line: that of the last strategy, as of no order at all."""
        last = self._drawn.sizes["strategy"] - 1
        from_last = last - place["strategy"] if self._ordered[place["detector"]] else 0
        return tuple(from_last if dim == "strategy" else place[dim] for dim in self._stroked)


def shared_words(drawn: xr.Dataset, panel: Panel, along: str) -> list[Phrase]:
    """What a panel's title says in place of the legend."""
    hosts = [curve for curve in panel.curves if not curve.is_guest]
    words = _common(hosts)
    one_detector = len({curve.place["detector"] for curve in hosts}) == 1
    if one_detector and _passes_for_theory(drawn, hosts[0], along):
        words.append(Phrase("source", "simulated"))
    return words


def _common(curves: Sequence[Curve]) -> list[Phrase]:
    return [word for word in curves[0].words if all(word in curve.words for curve in curves)]


def _passes_for_theory(drawn: xr.Dataset, curve: Curve, along: str) -> bool:
    """Whether its line joins simulated points, in a figure whose other lines are theory."""
    has_formula = drawn.has_formula.isel(curve.place).all()
    return _is_joined(drawn, along) and not (has_formula or drawn.line.isnull().all())


def _is_joined(drawn: xr.Dataset, along: str) -> bool:
    return along not in LABEL_DIMS and drawn.sizes[along] > 1


def legend(drawn: xr.Dataset, panels: list[Panel], along: str) -> Entries:
    """An entry for each curve that no axis or title names, and one for each kind of mark.

    Where the curves are many, the colours and the kinds of line get entries of their own.
    """
    joined = _is_joined(drawn, along)
    entries: dict[str, Line2D] = {}
    lines: dict[str, Line2D] = {}
    for panel in panels:
        titled, curves = shared_words(drawn, panel, along), panel.curves
        is_crowded = len({(curve.look, curve.stroke) for curve in curves}) > styles.DISTINCT
        for curve in curves:
            words: Iterable[Phrase] = curve.words
            style = curve.style
            if is_crowded and not curve.is_guest:
                words = _common([other for other in curves if other.look == curve.look])
                style = styles.pen(curve.look, None if curve.stroke is None else 0)
                if text := captions.listed(x for x in curve.words if x not in words):
                    grey = styles.pen(styles.NEUTRAL, curve.stroke)
                    lines[text] = sample(drawn, grey, joined=joined)
            text = captions.listed(word for word in words if word not in titled)
            is_said = any(word.about == "source" for word in titled)
            if text and not is_said and _passes_for_theory(drawn, curve, along):
                text += ", simulated" if text.endswith(")") else " (simulated)"
            if text:
                entries[text] = sample(drawn.isel(curve.place), style, joined=joined)
    named = [(line, text) for text, line in (entries | lines).items()]
    return named + key(drawn, joined=joined)
