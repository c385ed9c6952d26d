"""Make a dimension of a number inside labels, such as the k of `kbest(k=4)`."""

import re
from collections import defaultdict
from contextlib import suppress

import numpy as np
import xarray as xr

from sweep.errors import InputError
from sweep.report.chosen import grid_dims
from sweep.workflow.axes import LABEL_DIMS
from sweep.workflow.labels import parse_label

ARGUMENT = "argument"  # the name of that dimension


def numbers_in(dim: str, label: str) -> dict[str, float]:
    """A label's numeric arguments, with those that it leaves at their defaults."""
    with suppress(InputError):  # a function that was passed as itself has only a name
        options = parse_label(dim, label).options
        return {name: x for name, x in options.items() if type(x) in (int, float)}
    return {}


def varying_arguments(cells: xr.Dataset) -> dict[str, list[str]]:
    """The arguments that have several values, each with the dimensions in whose labels it has."""
    found = defaultdict(list)
    for dim in (dim for dim in grid_dims(cells) if dim in LABEL_DIMS):
        values = defaultdict(set)
        for label in cells[dim].values:
            for name, value in numbers_in(dim, label).items():
                values[name].add(value)
        for name in (name for name in values if len(values[name]) > 1):
            found[name].append(dim)
    return dict(found)


def split(drawn: xr.Dataset, dim: str, name: str) -> xr.Dataset:
    """Labels that differ only in one argument become one label, along the dimension ARGUMENT.

    A label without that argument is `level`: it stands at both ends with the same values.
    """
    labels = drawn[dim].values.tolist()
    values = [numbers_in(dim, label).get(name) for label in labels]
    axis = sorted({value for value in values if value is not None})
    level = {label for label, value in zip(labels, values, strict=True) if value is None}
    sources: dict[str, list[int]] = defaultdict(lambda: [-1] * len(axis))
    for source, (label, value) in enumerate(zip(labels, values, strict=True)):
        if value is None:
            sources[label][0] = sources[label][-1] = source
        else:
            sources[_family(label, name, level)][axis.index(value)] = source
    index = xr.DataArray(np.array(list(sources.values())), dims=(dim, ARGUMENT))
    taken, exists = drawn.drop_vars(dim).isel({dim: index}), index >= 0
    layers = {k: x & exists if x.dtype == bool else x.where(exists) for k, x in taken.items()}
    coords = {dim: np.array(list(sources), object), ARGUMENT: axis, "asked": taken.asked & exists}
    is_level = dim, [label in level for label in sources]
    return taken.assign(layers).assign_coords(coords | {"level": is_level})


def _family(label: str, name: str, taken: set[str]) -> str:
    """The label less one argument, of which it keeps the name if it would else be `taken`.

    >>> _family("kbest(k=4)", "k", set()), _family("map(lam=2, nodes=9)", "lam", {"map(nodes=9)"})
    ('kbest', 'map(lam, nodes=9)')
    """
    given = rf"{re.escape(name)}=[^,)]+"
    family = re.sub(rf"\({given}\)|(?<=\(){given}, |, {given}", "", label)
    return re.sub(rf"\b{given}", name, label) if family in taken else family
