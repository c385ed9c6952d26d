"""Choose what runs along the x axis of a figure of curves."""

from collections.abc import Collection
from typing import NamedTuple

import xarray as xr

from sweep.errors import InputError, unknown
from sweep.model.noise import NOISE_KEYS
from sweep.report.chosen import grid_dims
from sweep.report.figures import captions
from sweep.report.figures.arguments import ARGUMENT, split, varying_arguments
from sweep.report.quantities import LOGARITHMIC, doubtful, variable
from sweep.report.selection import noise_level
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
