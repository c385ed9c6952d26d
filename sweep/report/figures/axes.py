"""Choose what runs along the x axis of a figure of curves.

Scale the axes of a figure of curves.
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
from sweep.report.figures.captions import ARGUMENT, split, varying_arguments
from sweep.report.load import grid_dims
from sweep.report.quantities import LOGARITHMIC, doubtful, variable
from sweep.report.selection import names, noise_level
from sweep.workflow.axes import LABEL_DIMS, METHODS


class Abscissa(NamedTuple):
    """An x axis. A curve's points are those along one dimension, whatever the axis shows."""

    name: str
    title: str
    along: str
    at: xr.DataArray | None = None  # each cell's x, unless that is its value of `along`
    argument: tuple[str, str] | None = None  # the dimension and the name of ARGUMENT

    def placed(self, drawn: xr.Dataset) -> xr.Dataset:
        """The layers with the dimension `along`, which ascends if it is a number, and with `at`."""
        drawn = split(drawn, *self.argument) if self.argument else drawn
        if self.along in LABEL_DIMS:
            return drawn
        if self.at is None:
            drawn["at"] = drawn[self.along] / captions.parts(drawn, self.name)
        return drawn.assign(shown=drawn.shown & drawn["at"].notnull()).sortby(self.along)


def axis_order(cells: xr.Dataset) -> list[str]:
    """The dimensions, in the order in which they are given an axis: the noise comes first."""
    rest = [dim for dim in reversed(grid_dims(cells)) if dim not in METHODS]
    numbers = [dim for dim in rest if dim not in LABEL_DIMS]
    return [*numbers, *METHODS, *(dim for dim in rest if dim in LABEL_DIMS)]


def choose(cells: xr.Dataset, x: str | None, curves: Collection[str]) -> Abscissa:
    """`x` is a dimension, a noise key, a variable or an argument. No curve runs along `curves`."""
    order = axis_order(cells)
    free = [dim for dim in order if cells.sizes[dim] > 1 and dim not in curves]
    noise = [dim for dim in order if dim in NOISE_KEYS]  # there is none under --at
    arguments = varying_arguments(cells)
    x = x or next(iter(free), "strategy")
    variables = [name for name in ("error", *LOGARITHMIC) if name in cells or name == "error"]
    if noise and x in variables:
        return _of_variable(cells, x, free, arguments)
    if x in arguments and x not in free:
        if len(arguments[x]) > 1:
            raise InputError(
                f"{x} varies in the labels of {' and '.join(arguments[x])}: --sel one value of "
                f"{arguments[x][0]}"
            )
        return Abscissa(x, captions.axis_title(cells, x), ARGUMENT, argument=(arguments[x][0], x))
    if x in order:
        return Abscissa(x, captions.axis_title(cells, x), x)
    if not (noise and x in NOISE_KEYS):
        choices = [*NOISE_KEYS * len(noise), *order, *arguments, *variables * len(noise)]
        raise InputError(unknown("x axis", str(x), choices))
    level = noise_level(cells, x)
    numbers = (dim for dim in free if dim in level.dims and dim not in LABEL_DIMS)
    moving = (dim for dim in numbers if abs(level.diff(dim)).max() > 0)
    return Abscissa(x, captions.axis_title(cells, x), next(moving, noise[0]), level)


def _of_variable(
    cells: xr.Dataset, x: str, free: list[str], arguments: dict[str, list[str]]
) -> Abscissa:
    """One result against another: along a number that varies, or else a detector's argument."""
    values, title = variable(cells, x), captions.variable_title(cells, x)
    at = values.where((values > 0) & ~doubtful(cells, x))
    if at.isnull().all():
        raise InputError(f"nothing to draw: in the chosen cells {x} has no reliable value above 0")
    numbers = [dim for dim in free if dim not in LABEL_DIMS]
    tuned = [name for name, dims in arguments.items() if "detector" in dims]
    if tuned and not numbers:
        return Abscissa(x, title, ARGUMENT, at, argument=("detector", tuned[0]))
    return Abscissa(x, title, (numbers or axis_order(cells))[0], at)


_DEPTH = 1e-6  # how far theory is followed below the smallest simulated error rate
_RARE_DEPTH = 1e-15  # under rare sampling, it is followed this far in any case
_ABYSS = 1e-30  # and no further, if a curve plunges past this: it would flatten all the others


def scale_x(axes: Axes, x: str, values: Floats) -> None:
    """Logarithmic where the values are nearer to that, with no tick between whole numbers."""
    values = np.unique(values[np.isfinite(values)])
    is_level, is_result = x.endswith("db") or x == "sigma", x in LOGARITHMIC
    is_count = not (is_level or is_result) and np.array_equal(values, values.round())
    if not x.endswith("db") and 0 < 8 * values[0] <= values[-1]:
        widest = [np.diff(v).max() / np.ptp(v) for v in (values, np.log(values))]
        if is_result or widest[1] < 0.75 * widest[0]:
            axes.set_xscale("log")
            axes.xaxis.set_minor_formatter(NullFormatter())
            if values[-1] <= 300 * values[0] and 1e-3 <= values[0] <= 100:
                axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.set_xmargin(0.03)
    if len(values) == 1 or (is_count and len(values) <= 8):
        axes.set_xticks(values, names(values.tolist()))
        axes.set_xticks([], minor=True)
    elif axes.get_xscale() == "linear":
        axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10], integer=is_count))


def scale_y(axes: Axes, drawn: xr.Dataset, along: str) -> None:
    """Settle the range of y. Unreliable values set it only if there are no others."""
    theory, point, low, high = (drawn[name].values for name in ("line", "point", "low", "high"))
    low, high = (np.where(np.isinf(end), np.nan, end) for end in (low, high))
    if np.isnan([theory, point]).all():
        theory = drawn.doubt.values
    least, most = np.nanmin([theory, point]), np.nanmax([theory, point, high])
    if not drawn.attrs["log"]:
        least = np.nanmin(low, initial=least)
        margin = 0.05 * ((most - least) or abs(most) or 1)
        axes.set_ylim(least - margin, most + margin)
        axes.ticklabel_format(axis="y", useOffset=False)
        if all(np.array_equal(x, x.round(), equal_nan=True) for x in (theory, point)):
            axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
        return
    if np.isfinite(point).any():
        floor = _DEPTH * np.nanmin(point)
        least = max(least, min(floor, _RARE_DEPTH) if drawn.attrs["rare"] else floor)
    if drawn.attrs["rare"] and least < _ABYSS and along not in LABEL_DIMS:
        tops = np.fmax.reduce(np.fmax(theory, point), drawn.line.get_axis_num(along))
        least = min(_RARE_DEPTH, np.nanmin(tops))  # every curve keeps a value on the scale
    least = max(low[low > least / 5].min(initial=least), 1e-290)  # long intervals are cut off
    most = max(most, least)
    margin = max((most / least) ** 0.04, 1.2)
    off_scale = drawn.zero.any() or (drawn.doubt < least).any()
    bottom, top = least / margin ** (2.5 if off_scale else 1), most * margin
    if top >= 10 * bottom:  # end on a power of ten, where one is near
        bottom = _near(10 ** np.floor(np.log10(bottom)), bottom, margin**3)
        top = _near(10 ** np.ceil(np.log10(top)), top, margin**3)
    axes.set_yscale("log")
    axes.set_ylim(bottom, top)
    if top > 1e9 * bottom:
        powers = MaxNLocator(9, steps=[1, 2, 3, 5, 10]).tick_values(*np.log10([bottom, top]))
        axes.yaxis.set_major_locator(FixedLocator([10.0**power for power in powers]))
        axes.yaxis.set_minor_locator(NullLocator())
    else:
        axes.yaxis.set_major_locator(LogLocator(numticks=12))
        axes.yaxis.set_minor_locator(LogLocator(subs=range(2, 10), numticks=12))


def _near(power: float, end: float, factor: float) -> float:
    return power if end / factor <= power <= end * factor else end


def rule(axes: Axes) -> None:
    """Draw the grid, and ticks on all four sides."""
    axes.grid(color="0.85", linewidth=0.5)
    if axes.get_yscale() == "log":
        axes.grid(which="minor", axis="y", color="0.94", linewidth=0.4)
    axes.tick_params(which="both", top=True, right=True)
    axes.set_axisbelow(True)
    axes.xaxis.set_zorder(axes.yaxis.get_zorder() + 0.1)  # or the minor grid would cut its ticks
