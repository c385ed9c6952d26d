"""What a figure of curves shows of a variable.

A figure of curves: some dimensions share a pair of axes, and the others get a panel each.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sweep.errors import InputError, unknown
from sweep.report.figures import axes as abscissa
from sweep.report.figures import axes as scales
from sweep.report.figures import captions, curve_styles, page
from sweep.report.figures.captions import variable_title
from sweep.report.figures.curve_styles import Curve, arrange, legend, shared_words
from sweep.report.load import ability, grid_dims
from sweep.report.quantities import (
    LOGARITHMIC,
    PROBABILITIES,
    RATES,
    caveats,
    cut_short,
    doubtful,
    limits,
    underflows,
    variable,
    why_absent,
)
from sweep.report.selection import own_name
from sweep.workflow.axes import LABEL_DIMS, METHODS


def layers(cells: xr.Dataset, var: str, at: xr.DataArray | None = None) -> xr.Dataset:
    """A variable as `line`, `point` and its interval `low` to `high`, each NaN where absent.

    An unreliable cell has none of those, and its value is in `doubt`. A log axis has no 0, so a
    simulated error rate of 0 has no point, and is flagged in `zero`. `at` is each cell's x.
    """
    values = variable(cells, var)
    if values.dtype.kind not in "fib":
        raise InputError(f"{var} is text, which cannot be drawn: use `sweep show`")
    line = point = nothing = xr.full_like(values, np.nan, float)
    title, simulated = variable_title(cells, var), var
    if var in PROBABILITIES:
        quantity, _, source = var.partition("_")
        simulated = f"{quantity}_empirical"
        line = nothing if source == "empirical" else variable(cells, f"{quantity}_theory")
        point = nothing if source == "theory" else variable(cells, simulated)
        if point.isnull().all() and not own_name(cells, var):
            title = f"Analytic {title.lower()}"
    else:
        point = values.where(cells.matrices_done > 0)
    if line.isnull().all() and point.isnull().all():
        reasons = "; or ".join(why_absent(cells, var)) or "not computed"
        raise InputError(f"nothing to draw: in the chosen cells {var} has no value: {reasons}")
    zero = (point == 0) & ~underflows(cells, simulated) & (var in RATES)
    line, point = (layer.where((layer > 0) | (var not in LOGARITHMIC)) for layer in (line, point))
    if line.isnull().all() and point.isnull().all():
        raise InputError(
            f"nothing to draw: in the chosen cells {var} is 0, which a log axis cannot show"
        )
    sound = ~doubtful(cells, var)
    low, high = limits(cells, simulated) or (nothing, nothing)
    found = {"line": line, "point": point, "low": low, "high": high}
    drawn = xr.Dataset({name: layer.where(sound) for name, layer in found.items()})
    drawn = drawn.assign({end: drawn[end].where(point.notnull()) for end in ("low", "high")})
    drawn["doubt"] = line.fillna(point).where(~sound)
    drawn["zero"] = zero & drawn.doubt.isnull()
    drawn["shown"] = line.notnull() | point.notnull() | zero
    drawn["partial"] = cells.unfinished & drawn.shown
    drawn["searches"] = cells.get("cut_short", nothing).where(point.notnull() | zero)
    if at is not None:
        drawn["at"] = nothing.fillna(at.variable)
    return _once(drawn, cells).assign_attrs(
        names=cells.attrs.get("names", {}),
        title=title,
        log=var in LOGARITHMIC,
        rare=cells.attrs.get("sampling") == "rare" and var != "error_theory",
        theory_only=bool(point.isnull().all() and not zero.any()),
    )


def _once(drawn: xr.Dataset, cells: xr.Dataset) -> xr.Dataset:
    """Give a detector that takes no order the same values under every strategy.

    They can differ in a store that is unfinished or merged. Those with the most trials are taken,
    and of those the ones with the fewest searches cut short.
    """
    dims, drawn = grid_dims(cells), drawn.transpose(*grid_dims(cells))
    trials = cells.get("trials_done", cells.matrices_done)
    merit = drawn.shown * (1.0 + trials - drawn.searches.fillna(0) / (1.0 + trials))
    own = xr.DataArray(np.arange(drawn.sizes["strategy"]), dims="strategy")
    source = own.where(ability(cells, "depends_on_order"), merit.argmax("strategy"))
    places, axis = source.transpose(*dims).values, dims.index("strategy")
    taken = {name: np.take_along_axis(x.values, places, axis) for name, x in drawn.items()}
    return drawn.assign({name: (dims, values) for name, values in taken.items()})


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
        curve_styles.draw(axes, spread[-1], one, curve.style)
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
            curve_styles.draw(axes, at, drawn.isel(curve.place), curve.style)
    axes.set_xticks(range(len(slots)), [[*ticks, _ANY_ORDER][i] for i in sorted(slots)])
    axes.set_xlim(-0.6, len(slots) - 0.4)
    page.slant(axes)
