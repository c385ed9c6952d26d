"""The values of an axis, as readers see them."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import xarray as xr

from sweep.values import spell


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
