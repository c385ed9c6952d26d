"""Draw a figure of curves: one variable along x, with theory as lines and simulation as points.

`cells` is a dataset from `report.load.load`, with a cell for each combination of a sweep's
parameters. `layers` makes of it the dataset `drawn`, which holds what the figure shows of each
cell. A curve runs along one dimension. The `shared` dimensions tell apart the curves in one panel
(a pair of axes), and each combination of the other dimensions gets a panel of its own.

A strategy orders the columns of the matrix. A detector that takes no order, such as `zf`, has the
same results under every strategy, and is drawn only once.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sweep.errors import InputError, unknown
from sweep.report.figures import captions, curve_styles, page
from sweep.report.figures.axes import XAxis, choose_x_axis, draw_grid, scale_x, scale_y
from sweep.report.figures.curve_styles import Curve
from sweep.report.load import declarations_of, declared_names, detector_property, grid_dims
from sweep.report.quantities import (
    LOGARITHMIC,
    PROBABILITIES,
    RATES,
    caveats,
    cut_short_warning,
    is_unreliable,
    limits,
    variable,
    why_absent,
    zero_is_underflow,
)
from sweep.report.selection import user_name
from sweep.workflow.axes import LABEL_DIMS, METHODS

# On an axis of strategies, the tick for the detectors that take no order.
_ANY_ORDER = "Any order"
# An output of a user's detector gets a log axis if its values are positive and span this factor.
_LOG_SPAN = 100


def draw_curves(
    cells: xr.Dataset, var: str, x: str | None, shared: Sequence[str] | None, title: str | None
) -> Figure:
    """Draw a variable along x, with a curve for each combination of the `shared` dimensions.

    `x`, `shared` and `title` are chosen automatically where they are None.
    """
    for dim in shared or ():
        if dim not in grid_dims(cells):
            raise InputError(unknown("dimension for --curves", str(dim), grid_dims(cells)))
    cells = _without_empty_cells(cells, var)
    x_axis = choose_x_axis(cells, x, shared or ())
    along = x_axis.along
    if shared and along in shared and along not in LABEL_DIMS:
        raise InputError(f"the curves run along {along}: leave it out of --curves, or change --x")
    drawn = x_axis.place(layers(cells, var, x_axis.at))
    if not drawn.shown.any():
        raise InputError(f"nothing to draw: no chosen cell has both {var} and {x_axis.name}")
    drawn = drawn.isel(_shown_indices(drawn))
    if shared is None and x_axis.argument:
        argument_dim, _ = x_axis.argument
        if argument_dim not in METHODS:
            # Labels that lack the argument become horizontal lines beside those that have it.
            shared = [*reversed(METHODS), argument_dim]

    panels = curve_styles.arrange_panels(drawn, along, shared)
    figure = page.new_figure(
        [panel.place for panel in panels],
        [curve_styles.panel_phrases(drawn, panel, along) for panel in panels],
        x_title=x_axis.title,
        y_title=drawn.attrs["title"],
        share_y=True,
        title=title,
    )
    scale_y(figure.axes[0], drawn, along)
    for axes, panel in zip(figure.axes, panels, strict=True):
        if along in LABEL_DIMS:
            _draw_over_labels(axes, drawn, along, panel.curves)
        else:
            _draw_over_numbers(axes, drawn, x_axis, panel.curves)
        draw_grid(axes)
    notes = caveats(cells, var, x_axis.name)
    if warning := cut_short_warning(_searches_cut_short(drawn)):
        notes.append(warning)
    page.finish(figure, curve_styles.legend_entries(drawn, panels, along), notes, inside=True)
    return figure


def layers(cells: xr.Dataset, var: str, at: xr.DataArray | None = None) -> xr.Dataset:
    """Return what a figure shows of a variable in each cell, or raise InputError if it is nothing.

    These variables of the result are numbers, and NaN where they are absent:

    - `line` is the analytic value, and `point` is the simulated value or any other variable.
    - `low` and `high` are the 95 % interval of the point.
    - `doubt` is the value of an unreliable cell, which has none of the four above.
    - `searches` counts the point's trials in which a tree search ran out of nodes.
    - `at` is the cell's x, and is there only if it is given.

    These are flags:

    - `zero` is a simulated error rate of 0, which has no point, as a log axis has no 0.
    - `shown` is a cell with a line, a point, a doubt or a zero.
    - `partial` is a shown cell that has fewer samples than were asked for.

    The attributes are the `names` and `declarations` of `cells`, the `title` of y, whether y is a
    `log` axis, whether the values are from `rare` sampling, and `theory_only` if nothing simulated
    is shown.
    """
    values = variable(cells, var)
    if values.dtype.kind not in "fib":
        raise InputError(f"{var} is text, which cannot be drawn: use `sweep show`")
    nothing = xr.full_like(values, np.nan, float)
    title = captions.variable_title(cells, var)
    if var in PROBABILITIES:
        quantity, _, source = var.partition("_")
        point_var = f"{quantity}_empirical"
        line = nothing if source == "empirical" else variable(cells, f"{quantity}_theory")
        point = nothing if source == "theory" else variable(cells, point_var)
        if point.isnull().all() and not user_name(cells, var):
            title = f"Analytic {title.lower()}"
    else:
        point_var = var
        line = nothing
        point = values.where(cells.matrices_done > 0)
    if line.isnull().all() and point.isnull().all():
        reasons = "; or ".join(why_absent(cells, var)) or "not computed"
        raise InputError(f"nothing to draw: in the chosen cells {var} has no value: {reasons}")

    zero = (point == 0) & ~zero_is_underflow(cells, point_var) & (var in RATES)
    is_log = var in LOGARITHMIC
    if not is_log and var in declared_names(cells):
        is_log = 0 < _LOG_SPAN * float(point.min()) <= float(point.max())
    line = line.where((line > 0) | (not is_log))
    point = point.where((point > 0) | (not is_log))
    if line.isnull().all() and point.isnull().all():
        raise InputError(
            f"nothing to draw: in the chosen cells {var} is 0, which a log axis cannot show"
        )

    reliable = ~is_unreliable(cells, var)
    low, high = limits(cells, point_var) or (nothing, nothing)
    drawn = xr.Dataset({"line": line.where(reliable), "point": point.where(reliable)})
    drawn["low"] = low.where(reliable & point.notnull())
    drawn["high"] = high.where(reliable & point.notnull())
    drawn["doubt"] = line.fillna(point).where(~reliable)
    drawn["zero"] = zero & drawn.doubt.isnull()
    drawn["shown"] = line.notnull() | point.notnull() | zero
    drawn["partial"] = cells.unfinished & drawn.shown
    drawn["searches"] = cells.get("cut_short", nothing).where(point.notnull() | zero)
    if at is not None:
        drawn["at"] = nothing.fillna(at.variable)  # broadcasts `at` to all cells
    return _unify_strategies(drawn, cells).assign_attrs(
        names=cells.attrs.get("names", {}),
        declarations=declarations_of(cells),
        title=title,
        log=is_log,
        rare=cells.attrs.get("sampling") == "rare" and var != "error_theory",
        theory_only=bool(point.isnull().all() and not zero.any()),
    )


def _unify_strategies(drawn: xr.Dataset, cells: xr.Dataset) -> xr.Dataset:
    """Give each detector that takes no order the same values under every strategy.

    The values can differ in a store that is unfinished or merged. The cell with the most trials is
    taken, and among equals the cell with the fewest searches cut short.
    """
    dims = grid_dims(cells)
    drawn = drawn.transpose(*dims)
    trials = cells.get("trials_done", cells.matrices_done)
    tie_breaker = drawn.searches.fillna(0) / (1.0 + trials)  # below 1, so less than a trial
    merit = (1.0 + trials - tie_breaker).where(drawn.shown, 0).transpose(*dims)
    own_strategy = xr.DataArray(np.arange(drawn.sizes["strategy"]), dims="strategy")
    takes_order = detector_property(cells, "depends_on_order")
    source = own_strategy.where(takes_order, merit.argmax("strategy")).transpose(*dims).values
    unified = {
        name: (dims, np.take_along_axis(layer.values, source, dims.index("strategy")))
        for name, layer in drawn.items()
    }
    return drawn.assign(unified)


def _without_empty_cells(cells: xr.Dataset, var: str) -> xr.Dataset:
    """Drop each value of a dimension at which a figure of the variable would show nothing."""
    indices = _shown_indices(layers(cells, var))
    if not detector_property(cells.isel(indices), "depends_on_order").any():
        # One strategy stands for all of them, so take the one that has the most values.
        counts = variable(cells, var).count([dim for dim in cells.dims if dim != "strategy"])
        indices["strategy"] = [int(np.argmax(counts.values))]
    return cells.isel(indices)


def _shown_indices(drawn: xr.Dataset) -> dict[str, list[int]]:
    """Return the indices on each dimension at which there is anything to show.

    If no detector that is shown takes an order, only the first strategy that shows is kept.
    """
    indices = {dim: _indices_with_any(drawn.shown, dim) for dim in grid_dims(drawn)}
    if not (drawn.shown & detector_property(drawn, "depends_on_order")).any():
        indices["strategy"] = indices["strategy"][:1]
    return indices


def _indices_with_any(mask: xr.DataArray, dim: str) -> list[int]:
    """Return the indices on `dim` at which the mask holds for any cell."""
    has_any = mask.any([other for other in mask.dims if other != dim])
    return [int(index) for index in np.flatnonzero(has_any.values)]


def _searches_cut_short(drawn: xr.Dataset) -> xr.DataArray:
    """Return the counts of searches cut short, with a detector that takes no order counted once."""
    is_first_strategy = drawn.strategy == drawn.strategy[0]
    return drawn["searches"].where(is_first_strategy | detector_property(drawn, "depends_on_order"))


def _draw_over_numbers(axes: Axes, drawn: xr.Dataset, x_axis: XAxis, curves: list[Curve]) -> None:
    """Draw a panel's curves along a numeric x axis, and scale that axis.

    In a merged store each curve may have x values of its own, so a cell that no workflow asked for
    is skipped and leaves no gap.
    """
    all_x = []
    for curve in curves:
        points = drawn.isel(curve.place)
        kept = _indices_with_any(points.shown | points.asked, x_axis.along)
        points = points.isel({x_axis.along: kept})
        x = points["at"].values.astype(float).ravel()
        curve_styles.draw_curve(axes, x, points, curve.style)
        all_x.append(x)
    scale_x(axes, x_axis.name, np.concatenate(all_x))


def _draw_over_labels(axes: Axes, drawn: xr.Dataset, along: str, curves: list[Curve]) -> None:
    """Draw a panel whose x axis has a tick for each label, with the values side by side above it.

    Each of the `curves` is then a single cell.
    """
    labels = [*captions.tick_labels(drawn, along), _ANY_ORDER]
    curves_by_label: dict[int, list[Curve]] = defaultdict(list)
    for curve in curves:
        if along == "strategy" and not curve.takes_order:
            curves_by_label[len(labels) - 1].append(curve)
        else:
            curves_by_label[curve.place[along]].append(curve)
    used = sorted(curves_by_label)
    spacing = min(0.8 / max(map(len, curves_by_label.values())), 0.25)
    for tick, label_index in enumerate(used):
        group = curves_by_label[label_index]
        for rank, curve in enumerate(group):
            x = np.array([tick + spacing * (rank - (len(group) - 1) / 2)])
            curve_styles.draw_curve(axes, x, drawn.isel(curve.place), curve.style)
    axes.set_xticks(range(len(used)), [labels[index] for index in used])
    axes.set_xlim(-0.6, len(used) - 0.4)
    page.slant_crowded_labels(axes)
