"""The axes of a figure of curves: what runs along x, and the scales and ticks of x and y.

`cells` is a dataset from `report.load.load`, with a cell for each combination of a sweep's
parameters. `drawn` is a dataset from `curves.layers`, with what the figure shows of each cell:
theory as `line`, simulation as `point` with the interval `low` to `high`, an unreliable value as
`doubt`, and the flag `zero` where no error was seen. Its attributes say whether y is a `log` axis,
and whether the values are from `rare` sampling, which reaches very small error rates.

A label is a value that is text, such as `kbest(k=4)`, and its numeric arguments can run along x
too. The methods are the strategy and the detector. The noise keys are sigma, snr_db and ebn0_db,
of which a sweep has one as a dimension and the others as coordinates.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import (
    FixedLocator,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    NullLocator,
    StrMethodFormatter,
)

from sweep.errors import InputError, unknown
from sweep.model.signal.noise import NOISE_KEYS
from sweep.numerics.arrays import Floats
from sweep.report.figures import captions
from sweep.report.figures.captions import ARGUMENT, split_by_argument, varying_arguments
from sweep.report.load import declared_names, grid_dims
from sweep.report.quantities import LOGARITHMIC, is_unreliable, variable
from sweep.report.selection import format_values, noise_level
from sweep.workflow.axes import LABEL_DIMS, METHODS

# A log axis follows theory down to this fraction of the smallest simulated error rate.
_DEPTH = 1e-6
# Under rare sampling, it follows theory down to this rate in any case.
_RARE_DEPTH = 1e-15
# Under rare sampling, a curve that plunges past this rate would flatten all others. The axis then
# ends at _RARE_DEPTH, or lower if some curve lies wholly below that.
_PLUNGE = 1e-30


class XAxis(NamedTuple):
    """An x axis. A curve's points are the cells along one dimension, whatever the axis shows."""

    name: str  # what the axis shows: a dimension, a noise key, a variable or a label's argument
    title: str
    along: str  # the dimension that a curve runs along
    at: xr.DataArray | None = None  # each cell's x, unless that is the cell's value of `along`
    # If `along` is ARGUMENT: the dimension whose labels have the argument, and the argument's name
    argument: tuple[str, str] | None = None

    def place(self, drawn: xr.Dataset) -> xr.Dataset:
        """Return `drawn` made ready for this axis, with the dimension ARGUMENT if that is `along`.

        If `along` is numeric, it ascends, the variable `at` holds each cell's x, and a cell with
        no x is not shown.
        """
        if self.argument:
            drawn = split_by_argument(drawn, *self.argument)
        if self.along in LABEL_DIMS:
            return drawn
        if self.at is None:
            drawn["at"] = drawn[self.along] / captions.units_per_antenna(drawn, self.name)
        return drawn.assign(shown=drawn.shown & drawn["at"].notnull()).sortby(self.along)


def axis_order(cells: xr.Dataset) -> list[str]:
    """Return the dimensions in the order in which they are offered an axis.

    The numeric ones come first, starting with the noise, then the methods, then the other labels.
    """
    others = [dim for dim in reversed(grid_dims(cells)) if dim not in METHODS]
    numeric = [dim for dim in others if dim not in LABEL_DIMS]
    labelled = [dim for dim in others if dim in LABEL_DIMS]
    return [*numeric, *METHODS, *labelled]


def choose_x_axis(cells: xr.Dataset, x: str | None, shared: Collection[str]) -> XAxis:
    """Return the axis that shows `x`, or by default the first dimension that varies.

    `x` is a dimension, a noise key, a variable or an argument of labels. The dimensions in `shared`
    tell the curves of a panel apart. The others that vary are *free* for the curves to run along.
    If there is no free one, the default is the strategy.
    """
    order = axis_order(cells)
    free_dims = [dim for dim in order if cells.sizes[dim] > 1 and dim not in shared]
    noise_dim = next((dim for dim in order if dim in NOISE_KEYS), None)  # there is none under --at
    arguments = varying_arguments(cells)
    variables = [name for name in ("error", *LOGARITHMIC) if name in cells or name == "error"]
    for name in declared_names(cells):  # one without values gives way to an argument of its name
        if name not in variables and (name not in arguments or cells[name].notnull().any()):
            variables.append(name)
    if not x:
        x = free_dims[0] if free_dims else "strategy"

    if noise_dim and x in variables:
        return _variable_axis(cells, x, free_dims, arguments)
    if x in arguments and x not in free_dims:
        return _argument_axis(cells, x, arguments[x])
    if x in order:
        return XAxis(x, captions.axis_title(cells, x), x)
    if noise_dim and x in NOISE_KEYS:
        return _noise_axis(cells, x, free_dims, noise_dim)
    choices = [*order, *arguments]
    if noise_dim:
        choices = [*NOISE_KEYS, *choices, *variables]
    raise InputError(unknown("x axis", str(x), choices))


def _variable_axis(
    cells: xr.Dataset, x: str, free_dims: list[str], arguments: dict[str, list[str]]
) -> XAxis:
    """Return the axis for drawing one result against another, such as the BER against nodes.

    The curves run along a numeric dimension that varies, or else along an argument of detectors.
    """
    values = variable(cells, x)
    title = captions.variable_title(cells, x)
    at = values.where(~is_unreliable(cells, x))
    needed = "value"
    if x in ("error", *LOGARITHMIC):  # whereas an output of a user's detector may have any sign
        at = at.where(values > 0)
        needed = "reliable value above 0"
    if at.isnull().all():
        raise InputError(f"nothing to draw: in the chosen cells {x} has no {needed}")
    numeric_dims = [dim for dim in free_dims if dim not in LABEL_DIMS]
    if numeric_dims:
        return XAxis(x, title, numeric_dims[0], at)
    detector_arguments = [name for name, dims in arguments.items() if "detector" in dims]
    if detector_arguments:
        return XAxis(x, title, ARGUMENT, at, argument=("detector", detector_arguments[0]))
    return XAxis(x, title, axis_order(cells)[0], at)


def _argument_axis(cells: xr.Dataset, x: str, dims: list[str]) -> XAxis:
    """Return the axis for the argument `x`, which varies in the labels of `dims`."""
    if len(dims) > 1:
        raise InputError(
            f"{x} varies in the labels of {' and '.join(dims)}: --sel one value of {dims[0]}"
        )
    return XAxis(x, captions.axis_title(cells, x), ARGUMENT, argument=(dims[0], x))


def _noise_axis(cells: xr.Dataset, x: str, free_dims: list[str], noise_dim: str) -> XAxis:
    """Return the axis for a noise key that the sweep has as a coordinate, not as a dimension.

    The curves run along the first free numeric dimension that changes this noise level.
    """
    level = noise_level(cells, x)
    title = captions.axis_title(cells, x)
    for dim in free_dims:
        if dim in level.dims and dim not in LABEL_DIMS and abs(level.diff(dim)).max() > 0:
            return XAxis(x, title, dim, level)
    return XAxis(x, title, noise_dim, level)


def scale_x(axes: Axes, x: str, values: Floats) -> None:
    """Set the scale and the ticks of an x axis that shows these values of the quantity `x`.

    A count gets no tick between whole numbers, and a tick at each value if the values are few.
    """
    values = np.unique(values[np.isfinite(values)])
    if _suits_log_scale(x, values):
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
        has_short_decimals = values[-1] <= 300 * values[0] and 1e-3 <= values[0] <= 100
        if has_short_decimals:
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.set_xmargin(0.03)
    is_continuous = x.endswith("db") or x == "sigma" or x in LOGARITHMIC
    is_count = not is_continuous and np.array_equal(values, values.round())
    if len(values) == 1 or (is_count and len(values) <= 8):
        axes.set_xticks(values, format_values(values.tolist()))
        axes.set_xticks([], minor=True)
    elif axes.get_xscale() == "linear":
        axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10], integer=is_count))


def _suits_log_scale(x: str, values: Floats) -> bool:
    """Return whether the ascending values of the quantity `x` belong on a log scale.

    They must be positive, span a factor of 8 or more and not be decibels. Unless they are
    LOGARITHMIC, a log scale must also space them clearly more evenly than a linear one.
    """
    if x.endswith("db") or not 0 < 8 * values[0] <= values[-1]:
        return False
    return x in LOGARITHMIC or _widest_gap(np.log(values)) < 0.75 * _widest_gap(values)


def _widest_gap(values: Floats) -> float:
    """Return the widest gap between ascending values, as a share of their range."""
    return float(np.diff(values).max() / np.ptp(values))


def scale_y(axes: Axes, drawn: xr.Dataset, along: str) -> None:
    """Set the scale, the range and the ticks of y, for curves that run along `along`.

    Unreliable values set the range only if there are no others. Infinite limits never do.
    """
    theory, point = drawn.line.values, drawn.point.values
    low, high = (np.where(np.isinf(end), np.nan, end) for end in (drawn.low, drawn.high))
    if np.isnan([theory, point]).all():
        theory = drawn.doubt.values
    most = np.nanmax([theory, point, high])
    if drawn.attrs["log"]:
        least = _least_on_log_axis(drawn, along, theory, low)
        has_marks_below = bool(drawn.zero.any() or (drawn.doubt < least).any())
        _set_log_y(axes, least, max(most, least), has_marks_below=has_marks_below)
        return
    least = np.nanmin(low, initial=np.nanmin([theory, point]))
    margin = 0.05 * ((most - least) or abs(most) or 1)
    axes.set_ylim(least - margin, most + margin)
    axes.ticklabel_format(axis="y", useOffset=False)
    is_count = all(np.array_equal(y, y.round(), equal_nan=True) for y in (theory, point))
    if is_count:
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))


def _least_on_log_axis(drawn: xr.Dataset, along: str, theory: Floats, low: Floats) -> float:
    """Return the smallest value that a log axis must show, given theory and the lower limits."""
    point = drawn.point.values
    is_rare_sampling = drawn.attrs["rare"]
    least = np.nanmin([theory, point])
    if np.isfinite(point).any():
        floor = _DEPTH * np.nanmin(point)
        if is_rare_sampling:
            floor = min(floor, _RARE_DEPTH)
        least = max(least, floor)
    if is_rare_sampling and least < _PLUNGE and along not in LABEL_DIMS:
        curve_tops = np.fmax.reduce(np.fmax(theory, point), drawn.line.get_axis_num(along))
        least = min(_RARE_DEPTH, np.nanmin(curve_tops))  # every curve keeps a value on the scale
    near_limits = low[low > least / 5]  # longer intervals are cut off
    return float(max(near_limits.min(initial=least), 1e-290))


def _set_log_y(axes: Axes, least: float, most: float, *, has_marks_below: bool) -> None:
    """Make y a log axis around `least` and `most`, with room for any marks of lower values."""
    margin = max((most / least) ** 0.04, 1.2)  # a factor
    bottom = least / margin ** (2.5 if has_marks_below else 1)
    top = most * margin
    if top >= 10 * bottom:  # end on a power of ten, where one is near
        bottom = _snap(bottom, 10 ** np.floor(np.log10(bottom)), margin**3)
        top = _snap(top, 10 ** np.ceil(np.log10(top)), margin**3)
    axes.set_yscale("log")
    axes.set_ylim(bottom, top)
    if top > 1e9 * bottom:  # there are too many decades for a tick at each
        powers = MaxNLocator(9, steps=[1, 2, 3, 5, 10]).tick_values(*np.log10([bottom, top]))
        axes.yaxis.set_major_locator(FixedLocator([10.0**power for power in powers]))
        axes.yaxis.set_minor_locator(NullLocator())
    else:
        axes.yaxis.set_major_locator(LogLocator(numticks=12))
        axes.yaxis.set_minor_locator(LogLocator(subs=range(2, 10), numticks=12))


def _snap(value: float, target: float, factor: float) -> float:
    """Return `target` if it is within a factor of `value`, and otherwise `value`."""
    return target if value / factor <= target <= value * factor else value


def draw_grid(axes: Axes) -> None:
    """Draw the grid behind the curves, and ticks on all four sides."""
    axes.grid(color="0.85", linewidth=0.5)
    if axes.get_yscale() == "log":
        axes.grid(which="minor", axis="y", color="0.94", linewidth=0.4)
    axes.tick_params(which="both", top=True, right=True)
    axes.set_axisbelow(True)
    axes.xaxis.set_zorder(axes.yaxis.get_zorder() + 0.1)  # or the minor grid would cut its ticks
