"""Which curves a figure has, which of them share a panel, and how they are told apart.

Of the dimensions that share a panel, one gets the colours and markers, and the others together get
the kinds of line. Where those are too few, every curve has a colour and a marker of its own.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from sweep.errors import InputError
from sweep.report.chosen import ability, grid_dims
from sweep.report.figures import captions, page, styles
from sweep.report.figures.page import Place
from sweep.workflow.axes import LABEL_DIMS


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
