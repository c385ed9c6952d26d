"""A figure of curves: some dimensions share a pair of axes, and the others get a panel each."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sweep.errors import InputError, unknown
from sweep.report.chosen import ability, grid_dims
from sweep.report.figures import abscissa, captions, page, scales, series
from sweep.report.figures.layers import layers
from sweep.report.figures.legends import legend, shared_words
from sweep.report.figures.pens import Curve, arrange
from sweep.report.quantities import caveats, cut_short, variable
from sweep.workflow.axes import LABEL_DIMS, METHODS

_ANY_ORDER = "Any order"


def draw_curves(
    cells: xr.Dataset, var: str, x: str | None, shared: Sequence[str] | None, title: str | None
) -> Figure:
    """Draw a variable along x, with a curve for each combination of the `shared` dimensions."""
    for dim in (dim for dim in shared or () if dim not in grid_dims(cells)):
        raise InputError(unknown("dimension for --curves", str(dim), grid_dims(cells)))
    filled = _filled(layers(cells, var))
    if not ability(cells.isel(filled), "depends_on_order").any():  # any one that has the values
        counts = variable(cells, var).count([dim for dim in cells.dims if dim != "strategy"])
        filled["strategy"] = [int(np.argmax(counts.values))]
    cells = cells.isel(filled)
    axis = abscissa.choose(cells, x, shared or ())
    along = axis.along
    if along in (shared or ()) and along not in LABEL_DIMS:
        raise InputError(f"the curves run along {along}: leave it out of --curves, or change --x")
    drawn = axis.placed(layers(cells, var, axis.at))
    if not drawn.shown.any():
        raise InputError(f"nothing to draw: no chosen cell has both {var} and {axis.name}")
    drawn = drawn.isel(_filled(drawn))
    if shared is None and axis.argument and axis.argument[0] not in METHODS:
        shared = [*reversed(METHODS), axis.argument[0]]  # labels that lack it are level lines
    panels = arrange(drawn, along, shared)
    places = [panel.place for panel in panels]
    headings = [shared_words(drawn, panel, along) for panel in panels]
    labels = axis.title, drawn.attrs["title"]
    figure = page.new_figure(places, headings, labels, share_y=True, title=title)
    scales.scale_y(figure.axes[0], drawn, along)
    for axes, panel in zip(figure.axes, panels, strict=True):
        if along in LABEL_DIMS:
            _fill_slots(axes, drawn, along, panel.curves)
        else:
            _fill(axes, drawn, axis, panel.curves)
        scales.rule(axes)
    notes = caveats(cells, var, axis.name)
    if warning := cut_short(_searches(drawn)):
        notes.append(warning)
    page.finish(figure, legend(drawn, panels, along), notes, inside=True)
    return figure


def _searches(drawn: xr.Dataset) -> xr.DataArray:
    """Those that were cut short. A detector that takes no order has them under every strategy."""
    first = drawn.strategy == drawn.strategy[0]
    return drawn["searches"].where(first | ability(drawn, "depends_on_order"))


def _filled(drawn: xr.Dataset) -> dict[str, list[int]]:
    """The values of each dimension at which there is anything to show."""
    places = {dim: _any_along(drawn.shown, dim) for dim in grid_dims(drawn)}
    ordered = _any_along(drawn.shown & ability(drawn, "depends_on_order"), "strategy")
    return places if ordered else places | {"strategy": places["strategy"][:1]}


def _any_along(shown: xr.DataArray, dim: str) -> list[int]:
    found = shown.any([other for other in shown.dims if other != dim])
    return [int(i) for i in np.flatnonzero(found.values)]


def _fill(axes: Axes, drawn: xr.Dataset, axis: abscissa.Abscissa, curves: list[Curve]) -> None:
    """Curves along a number. In a merged store, each may have values of its own."""
    spread = []
    for curve in curves:
        one = drawn.isel(curve.place)
        one = one.isel({axis.along: _any_along(one.shown | one.asked, axis.along)})
        spread.append(one["at"].values.astype(float).ravel())
        series.draw(axes, spread[-1], one, curve.style)
    scales.scale_x(axes, axis.name, np.concatenate(spread))


def _fill_slots(axes: Axes, drawn: xr.Dataset, along: str, curves: list[Curve]) -> None:
    """Values side by side, over a tick for each label."""
    ticks, slots = captions.ticks(drawn, along), dict[int, list[Curve]]()
    for curve in curves:
        is_apart = along == "strategy" and not curve.takes_order
        slots.setdefault(len(ticks) if is_apart else curve.place[along], []).append(curve)
    step = min(0.8 / max(map(len, slots.values())), 0.25)
    for slot, (_, own) in enumerate(sorted(slots.items())):
        for rank, curve in enumerate(own):
            at = np.array([slot + step * (rank - (len(own) - 1) / 2)])
            series.draw(axes, at, drawn.isel(curve.place), curve.style)
    axes.set_xticks(range(len(slots)), [[*ticks, _ANY_ORDER][i] for i in sorted(slots)])
    axes.set_xlim(-0.6, len(slots) - 0.4)
    page.slant(axes)
