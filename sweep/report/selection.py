"""The values of an axis, as readers see them.

Read what a user says of a grid: choices such as `sigma=0.1:0.5`, and names for its labels.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from sweep.errors import InputError, unknown
from sweep.model.signal.noise import NOISE_KEYS
from sweep.values import canonical, label_name, listed, number, scalar, spell
from sweep.workflow.axes import LABEL_DIMS, dims_of, level_dims, noise_of
from sweep.workflow.labels import parse_label


def names(axis: Iterable[Any]) -> list[str]:
    """Labels on one line; reals to six digits, or in full if six cannot tell them apart.

    >>> names([0.1, 1 / 3]), names([1.0000001, 1.0000002])
    (['0.1', '0.333333'], ['1.0000001', '1.0000002'])
    """
    values = list(axis)
    short = [f"{x:.6g}" if isinstance(x, float) else printable(str(x)) for x in values]
    return short if len(set(short)) == len(short) else [printable(spell(x)) for x in values]


def own_name(cells: xr.Dataset, old: str) -> str | None:
    """What the user calls a label, a dimension or a variable, if anything."""
    given: dict[str, str] = cells.attrs.get("names", {})
    kind, bracket, arguments = old.partition("(")
    if old not in given and kind in given:
        return f"{given[kind]} {bracket}{printable(arguments)}"
    return given.get(old)


def label_names(cells: xr.Dataset, dim: str, *, modules: bool = True) -> list[str]:
    """A dimension's values under the user's names; plug-ins with or without their `modules`."""
    values = cells[dim].values.tolist()
    if cells[dim].dtype != object:
        return names(values)
    shown = names(values if modules else without_modules(values))
    return [own_name(cells, label) or name for label, name in zip(values, shown, strict=True)]


def without_modules(labels: list[str]) -> list[str]:
    """Plug-ins by their functions' names, wherever that leaves no doubt.

    >>> without_modules(["mine:ep(k=2)", "a:amp", "b:amp", "file(c:d.csv)"])
    ['ep(k=2)', 'a:amp', 'b:amp', 'file(c:d.csv)']
    """
    parts = (label.partition("(") for label in labels)
    short = [name.rpartition(":")[2] + bracket + rest for name, bracket, rest in parts]
    uses = Counter(short)
    return [one if uses[one] == 1 else label for one, label in zip(short, labels, strict=True)]


def printable(text: str) -> str:
    """With escapes for line breaks and other control characters."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def code_point(char: str) -> str:
    """What stands for a character that a font lacks."""
    return f"<U+{ord(char):04X}>"


_LISTED = 40  # values that a message names
_TOKEN = re.compile(r"""(?<=[(=])\s*(?:"[^"]*"|'[^']*')|.""", re.DOTALL)


def parse_selection(options: Iterable[str]) -> dict[str, list[str]]:
    """Gather `KEY=VALUE` options by key."""
    selection: dict[str, list[str]] = {}
    for option in options:
        key, equals, value = option.partition("=")
        if not equals or not value.strip():
            raise InputError(
                f"--sel {option!r}: write KEY=VALUE, as in sigma=0.1, sigma=0.1:0.5 or "
                "strategy=lsp,gsp"
            )
        selection.setdefault(key.strip(), []).append(value)
    return selection


def parse_pairs(options: Iterable[str], flag: str, example: str) -> dict[str, str]:
    """Cut options at their first `=` outside a label's parentheses.

    >>> parse_pairs(["kbest(k=4)=K = 4"], "--name", "")
    {'kbest(k=4)': 'K = 4'}
    """
    pairs: dict[str, str] = {}
    for option in options:
        found = re.fullmatch(r"([^=(]+(?:\(.*?\))?)\s*=(.*\S.*)", option, re.DOTALL)
        if not found:
            raise InputError(f"{flag} {option!r}: write it as in {flag} {example}")
        key, value = found[1].strip(), found[2].strip()
        if pairs.setdefault(key, value) != value:
            raise InputError(f"{flag} gives {key} both {pairs[key]!r} and {value!r}: give it once")
    return pairs


def read_names(results: xr.Dataset, given: Mapping[str, str]) -> dict[str, str]:
    """The user's names by what they replace: a label or its kind, a dimension or a variable."""
    if not isinstance(given, Mapping):
        raise InputError(f'names must be a dict such as {{"lsp": "V-BLAST"}}, not {given!r}')
    axes = {dim: results[dim].values.tolist() for dim in dims_of(results) if dim in LABEL_DIMS}
    for labels in axes.values():
        labels += sorted({label_name(label) for label in labels} - set(labels))
    arguments = re.findall(r"(\w+)=", "".join(label for axis in axes.values() for label in axis))
    others = ["sp", "error", *map(str, results.variables), *arguments]
    read: dict[str, str] = {}
    for old, new in given.items():
        found = [axis[i] for dim, axis in axes.items() for i in _label(dim, old, axis)]
        if not found and old not in others:
            choices = [*(label for axis in axes.values() for label in axis), *dims_of(results)]
            raise InputError(unknown("name to replace", str(old), choices))
        read |= dict.fromkeys(found or [old], printable(str(new)))
    return read


def select(results: xr.Dataset, selection: Mapping[str, Any]) -> xr.Dataset:
    """Keep the chosen values: labels in the order given, numbers in the axis's own order."""
    dims = dims_of(results)
    for key in sorted(selection, key=lambda key: key not in dims):  # noise coordinates come last
        if key in dims:
            dim, axis = key, results[key].values.tolist()
        elif key in NOISE_KEYS:
            dim, axis = noise_key(results), _along_noise(results, key)
        else:
            raise InputError(unknown("dimension", str(key), dict.fromkeys([*dims, *NOISE_KEYS])))
        items = [item for choice in listed(selection[key], key) for item in _items(choice, axis)]
        places = []
        for item in listed(items, key):
            found = _label(key, item, axis) if key in LABEL_DIMS else _numbers(key, item, axis)
            if not found:
                swept = "" if key == dim else f", or select by {dim}, which this store sweeps"
                raise InputError(
                    f"there is no {key} = {item} here: choose from {_some(axis)}{swept}"
                )
            places += found
        ordered = places if key in LABEL_DIMS else sorted(places)
        results = results.isel({dim: list(dict.fromkeys(ordered))})
    return results


def noise_key(results: xr.Dataset) -> str:
    """The noise key that is a dimension."""
    return noise_of(dims_of(results))


def noise_level(results: xr.Dataset, key: str) -> xr.DataArray:
    """A noise key over all the dimensions that can set it, whether or not it is one of them."""
    if key not in results.coords or results[key].isnull().all():
        raise InputError(f"{key} is not known for these matrices: use {noise_key(results)}")
    dims = level_dims(dims_of(results))
    grid = xr.DataArray(np.zeros([results.sizes[dim] for dim in dims]), dims=dims)
    return grid + results[key].variable


def _along_noise(results: xr.Dataset, key: str) -> list[float]:
    """The value of a noise coordinate at each value of the noise dimension, if it has but one."""
    level = noise_level(results, key)
    noise = noise_key(results)
    others = [str(dim) for dim in level.dims if dim != noise]
    first = {dim: level.isel({dim: [0]}).values for dim in others}
    same = {dim: np.allclose(level, first[dim], 1e-12, 0, equal_nan=True) for dim in others}
    if differing := [dim for dim in others if not same[dim]]:
        raise InputError(
            f"this store sweeps {noise}, and {key} changes with {', '.join(differing)} too: "
            f"select by {noise} (from {_some(results[noise].values.tolist())}), "
            f"or select one value of {'each' if differing[1:] else differing[0]} as well"
        )
    return [canonical(value) for value in level.isel(dict.fromkeys(others, 0)).values]


def _items(choice: Any, axis: list[Any]) -> Iterator[Any]:
    """Cut text at the commas that are outside a label's parentheses and quotes."""
    choice = scalar(choice)
    if not isinstance(choice, str) or choice in axis:
        yield choice
        return
    text, depth, parts = choice.strip(), 0, [""]
    for token in _TOKEN.findall(text[1:-1] if text[:1] + text[-1:] == "[]" else text):
        depth += (token == "(") - (token == ")")
        if token == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += token
    yield from (part.strip().strip("\"'") for part in parts if part.strip())


def _label(dim: str, item: Any, axis: list[Any]) -> list[int]:
    if item not in axis and item in (bare := without_modules(axis)):
        return [bare.index(item)]
    if item not in axis:
        with suppress(InputError):  # the caller says which labels there are
            item = parse_label(dim, item).text
    return [axis.index(item)] if item in axis else []


def _numbers(dim: str, item: Any, axis: list[Any]) -> list[int]:
    if isinstance(item, str) and dim.endswith("_db"):
        item = re.sub(r"(?i)(?<=\d)\s*dB", "", item)
    if isinstance(item, str) and len(ends := re.split(r":|\.\.", item)) > 1:
        item = slice(*(end.strip() or None for end in ends[:3]))
    if isinstance(item, slice):
        if item.step is not None:
            raise InputError(f"a range of {dim} takes no step: write LOW:HIGH")
        low = -math.inf if item.start is None else canonical(number(item.start, dim))
        high = math.inf if item.stop is None else canonical(number(item.stop, dim))
        if low > high:
            raise InputError(f"a range of {dim} takes its lower end first: {high:g}:{low:g}")
        shown = zip(axis, map(float, names(axis)), strict=True)
        return [i for i, both in enumerate(shown) if any(low <= x <= high for x in both)]
    value = canonical(number(item, dim))
    for spelled in (axis, list(map(float, names(axis)))):  # exactly, or as a table prints it
        if value in spelled:
            return [spelled.index(value)]
    return []


def _some(axis: list[Any]) -> str:
    shown, half = names(axis), _LISTED // 2
    if len(shown) > _LISTED:
        shown[half:-half] = [f"... {len(shown) - _LISTED:,} more ..."]
    return ", ".join(shown)
