"""A figure of curves: one for each strategy and detector, and a panel for each other value."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sweep.report.chosen import ability
from sweep.report.figures import captions, page, scales, series
from sweep.report.figures.layers import layers
from sweep.report.figures.pens import (
    ANY_ORDER,
    METHODS,
    Curve,
    grouped_curves,
    legend,
    shared_words,
)
from sweep.report.quantities import cut_short
from sweep.report.selection import noise_level
from sweep.workflow.keys import dims_of


def draw_curves(cells: xr.Dataset, var: str, x: str | None) -> Figure:
    """Draw a variable along x."""
    drawn = _pruned(layers(cells, var))
    x, along = scales.choose_x(drawn, x)
    if along not in METHODS:
        at = noise_level(drawn, x) if x != along else drawn[x]
        drawn = _pruned(drawn.assign(shown=drawn.shown & at.notnull(), at=at)).sortby(along)
    groups = grouped_curves(drawn, along)
    outer = [dim for dim in dims_of(drawn)[:5] if dim != along]
    filled = [drawn.shown.isel(detector=_detectors(group)).any("detector") for group in groups]
    first = drawn.detector.values[[_detectors(group)[0] for group in groups]]
    shown = xr.concat(filled, "detector").assign_coords(detector=first)
    panels = page.places(shown, [*outer, "detector"])
    members = [groups[place["detector"]] for place in panels]
    phrases = [
        captions.phrases(drawn, {dim: place[dim] for dim in outer})
        + shared_words(curves, along)
        + ["simulated"] * (along not in METHODS and _passes_for_theory(drawn, curves))
        for place, curves in zip(panels, members, strict=True)
    ]
    labels = captions.AXIS_TITLES.get(x, ""), captions.capitalised(drawn.attrs["title"])
    figure = page.new_figure(panels, phrases, labels, share_y=True)
    scales.scale_y(figure.axes[0], drawn, along)
    for axes, place, curves in zip(figure.axes, panels, members, strict=True):
        panel = drawn.isel({dim: [place[dim]] for dim in outer})
        if along in METHODS:
            _fill_slots(axes, panel, along, curves)
        else:
            _fill(axes, panel, x, along, curves)
        scales.rule(axes)
    counts = [drawn.searches.isel(curve.place).sum() for group in groups for curve in group]
    note = cut_short(xr.DataArray(counts)) or ""
    page.finish(figure, legend(drawn, groups, along), note, inside=True)
    return figure


def _detectors(curves: list[Curve]) -> list[int]:
    return [curve.place["detector"] for curve in curves]


def _passes_for_theory(drawn: xr.Dataset, curves: list[Curve]) -> bool:
    """Whether a panel has one detector, with no formula, in a figure whose lines are theory."""
    first, *others = set(_detectors(curves))
    return not (others or ability(drawn, "has_formula")[first] or drawn.line.isnull().all())


def _pruned(drawn: xr.Dataset) -> xr.Dataset:
    """Without the values of any dimension at which there is nothing to show."""
    drawn = drawn.isel({dim: _any_along(drawn.shown, dim) for dim in dims_of(drawn)})
    used = _any_along(drawn.shown & ability(drawn, "depends_on_order"), "strategy")
    return drawn.isel(strategy=used if len(used) else [0])


def _any_along(shown: xr.DataArray, dim: str) -> list[int]:
    found = shown.any([other for other in shown.dims if other != dim])
    return [int(i) for i in np.flatnonzero(found.values)]


def _fill(axes: Axes, panel: xr.Dataset, x: str, along: str, curves: list[Curve]) -> None:
    """Curves along a number. In a merged store, each may have values of its own."""
    spread = []
    for curve in curves:
        one = panel.isel(curve.place)
        one = one.isel({along: _any_along(one.shown | one.asked, along)})
        if one.shown.any():
            spread.append(one["at"].values.astype(float).ravel())
            series.draw(axes, spread[-1], one, curve.style)
    scales.scale_x(axes, x, np.concatenate(spread))


def _fill_slots(axes: Axes, panel: xr.Dataset, along: str, curves: list[Curve]) -> None:
    """Values side by side, over a tick for each strategy or each detector."""
    slots: dict[str, list[Curve]] = {}
    for curve in sorted(curves, key=lambda curve: curve.words[along] == ANY_ORDER):
        slots.setdefault(curve.words[along], []).append(curve)
    step = min(0.8 / max(map(len, slots.values())), 0.25)
    for slot, own in enumerate(slots.values()):
        for rank, curve in enumerate(own):
            at = np.array([slot + step * (rank - (len(own) - 1) / 2)])
            series.draw(axes, at, panel.isel(curve.place), curve.style)
    axes.set_xticks(range(len(slots)), list(slots))
    axes.set_xlim(-0.6, len(slots) - 0.4)
    page.slant(axes)
