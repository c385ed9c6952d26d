"""The values of a sweep's axes as users write and read them: `--sel`, `--name`, and their display.

An axis holds numbers or labels. A label is text such as `lsp`, `kbest(k=4)` or `mine:detect`: a
name, which for a plug-in starts with its module, and perhaps arguments in parentheses. The noise
keys are sigma, snr_db and ebn0_db. A sweep has one of them as a dimension, and the other two as
coordinates, which may also depend on the matrices and the signal.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from sweep.errors import InputError, unknown
from sweep.model.signal.noise import NOISE_KEYS
from sweep.values import canonical, label_name, listed, number, scalar, spell
from sweep.workflow.axes import LABEL_DIMS, dims_of, level_dims, noise_of
from sweep.workflow.labels import parse_label

# A message names at most so many values of an axis.
_MOST_LISTED = 40
# A token of a selection is a label's quoted argument as a whole, or else a single character.
_TOKEN = re.compile(r"""(?<=[(=])\s*(?:"[^"]*"|'[^']*')|.""", re.DOTALL)
# An option KEY=VALUE, whose key may be a label with an equals sign inside its parentheses.
_PAIR = re.compile(r"([^=(]+(?:\(.*?\))?)\s*=(.*\S.*)", re.DOTALL)


def parse_selection(options: Iterable[str]) -> dict[str, list[str]]:
    """Gather the values of `--sel KEY=VALUE` options by their key."""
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
    """Cut each option into a key and a value, at its first `=` outside a label's parentheses.

    `flag` and `example` are for the error message.

    >>> parse_pairs(["kbest(k=4)=K = 4"], "--name", "")
    {'kbest(k=4)': 'K = 4'}
    """
    pairs: dict[str, str] = {}
    for option in options:
        match = _PAIR.fullmatch(option)
        if not match:
            raise InputError(f"{flag} {option!r}: write it as in {flag} {example}")
        key, value = match[1].strip(), match[2].strip()
        if key in pairs and pairs[key] != value:
            raise InputError(f"{flag} gives {key} both {pairs[key]!r} and {value!r}: give it once")
        pairs[key] = value
    return pairs


def select(results: xr.Dataset, selection: Mapping[str, Any]) -> xr.Dataset:
    """Keep the chosen values: labels in the order given, and numbers in the axis's own order.

    A key of `selection` is a dimension or a noise key. Its value is a number, a label, a slice, a
    list of those, or text such as "lsp,gsp" or "0.1:0.5".
    """
    dims = dims_of(results)
    # A noise coordinate comes last, as it may vary with a dimension that another key narrows.
    for key in sorted(selection, key=lambda key: key not in dims):
        if key in dims:
            dim = key
            axis = results[key].values.tolist()
        elif key in NOISE_KEYS:
            dim = noise_key(results)
            axis = _levels_along_noise(results, key)
        else:
            raise InputError(unknown("dimension", str(key), dict.fromkeys([*dims, *NOISE_KEYS])))
        choices = listed(selection[key], key)
        items = [item for choice in choices for item in _split_choice(choice, axis)]
        find = _find_label if key in LABEL_DIMS else _find_numbers
        indices = []
        for item in listed(items, key):  # this refuses too many items, and none at all
            matches = find(key, item, axis)
            if not matches:
                problem = f"there is no {key} = {item} here: choose from {_list_some(axis)}"
                if key != dim:
                    problem += f", or select by {dim}, which this store sweeps"
                raise InputError(problem)
            indices += matches
        if key not in LABEL_DIMS:
            indices.sort()
        results = results.isel({dim: list(dict.fromkeys(indices))})
    return results


def _split_choice(choice: Any, axis: list[Any]) -> list[Any]:
    """Cut text at the commas that are outside a label's parentheses and quotes.

    Brackets around the text and quotes around an item are dropped. A choice that is no text, or
    that is a value of the axis as it stands, is a single item.
    """
    choice = scalar(choice)
    if not isinstance(choice, str) or choice in axis:
        return [choice]
    text = choice.strip()
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    depth = 0
    parts = [""]
    for token in _TOKEN.findall(text):
        if token == "(":
            depth += 1
        elif token == ")":
            depth -= 1
        if token == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip().strip("\"'") for part in parts if part.strip()]


def _find_label(dim: str, item: Any, axis: list[Any]) -> list[int]:
    """Return the index of the label that `item` means, as a list that is empty if there is none.

    The item may lack a plug-in's module, or spell the label in any way that a workflow may.
    """
    if item in axis:
        return [axis.index(item)]
    short_labels = without_modules(axis)
    if item in short_labels:
        return [short_labels.index(item)]
    with suppress(InputError):  # the caller says which labels there are
        item = parse_label(dim, item).text
    return [axis.index(item)] if item in axis else []


def _find_numbers(dim: str, item: Any, axis: list[Any]) -> list[int]:
    """Return the indices of the values that a number, a slice or text such as "0.1:0.5" means.

    A value matches exactly, or as a table prints it. A range includes both of its ends.
    """
    if isinstance(item, str):
        if dim.endswith("_db"):
            item = re.sub(r"(?i)(?<=\d)\s*dB", "", item)
        ends = re.split(r":|\.\.", item)
        if len(ends) > 1:
            item = slice(*(end.strip() or None for end in ends[:3]))
    printed = [float(text) for text in format_values(axis)]
    if isinstance(item, slice):
        low, high = _range_ends(dim, item)
        return [
            index
            for index, (exact, rounded) in enumerate(zip(axis, printed, strict=True))
            if low <= exact <= high or low <= rounded <= high
        ]
    value = canonical(number(item, dim))
    if value in axis:
        return [axis.index(value)]
    return [printed.index(value)] if value in printed else []


def _range_ends(dim: str, span: slice) -> tuple[float, float]:
    """Return the lower and the upper end of a range, of which an open one is infinite."""
    if span.step is not None:
        raise InputError(f"a range of {dim} takes no step: write LOW:HIGH")
    low = -math.inf if span.start is None else canonical(number(span.start, dim))
    high = math.inf if span.stop is None else canonical(number(span.stop, dim))
    if low > high:
        raise InputError(f"a range of {dim} takes its lower end first: {high:g}:{low:g}")
    return low, high


def _list_some(axis: list[Any]) -> str:
    """Return an axis's values for a message, without the middle ones if they are many."""
    texts = format_values(axis)
    if len(texts) > _MOST_LISTED:
        half = _MOST_LISTED // 2
        texts[half:-half] = [f"... {len(texts) - _MOST_LISTED:,} more ..."]
    return ", ".join(texts)


def noise_key(results: xr.Dataset) -> str:
    """Return the noise key that is a dimension of the results."""
    return noise_of(dims_of(results))


def noise_level(results: xr.Dataset, key: str) -> xr.DataArray:
    """Return the values of any noise key, over all the dimensions that can change them."""
    if key not in results.coords or results[key].isnull().all():
        raise InputError(f"{key} is not known for these matrices: use {noise_key(results)}")
    dims = level_dims(dims_of(results))
    zeros = xr.DataArray(np.zeros([results.sizes[dim] for dim in dims]), dims=dims)
    return zeros + results[key].variable


def _levels_along_noise(results: xr.Dataset, key: str) -> list[float]:
    """Return the value of a noise coordinate at each value of the noise dimension.

    Raises InputError if the coordinate changes with another dimension too.
    """
    level = noise_level(results, key)
    swept = noise_key(results)
    other_dims = [str(dim) for dim in level.dims if dim != swept]
    changing = [
        dim
        for dim in other_dims
        if not np.allclose(level, level.isel({dim: [0]}).values, rtol=1e-12, atol=0, equal_nan=True)
    ]
    if changing:
        raise InputError(
            f"this store sweeps {swept}, and {key} changes with {', '.join(changing)} too: "
            f"select by {swept} (from {_list_some(results[swept].values.tolist())}), "
            f"or select one value of {'each' if len(changing) > 1 else changing[0]} as well"
        )
    return [canonical(value) for value in level.isel(dict.fromkeys(other_dims, 0)).values]


def read_names(results: xr.Dataset, given: Mapping[str, str]) -> dict[str, str]:
    """Check the user's {old: new} names, and return them with each old one as the results spell it.

    A name may replace a label, a label's name whatever its arguments, an argument, a dimension or
    a variable. Raise InputError if an old name is none of those.
    """
    if not isinstance(given, Mapping):
        raise InputError(f'names must be a dict such as {{"lsp": "V-BLAST"}}, not {given!r}')
    labels_by_dim = {}
    for dim in dims_of(results):
        if dim in LABEL_DIMS:
            labels = results[dim].values.tolist()
            bare_names = sorted(set(map(label_name, labels)) - set(labels))
            labels_by_dim[dim] = labels + bare_names
    all_labels = [label for labels in labels_by_dim.values() for label in labels]
    arguments = re.findall(r"(\w+)=", "".join(all_labels))
    other_words = ["sp", "error", *map(str, results.variables), *arguments]

    names: dict[str, str] = {}
    for old, new in given.items():
        replaced = [
            labels[index]
            for dim, labels in labels_by_dim.items()
            for index in _find_label(dim, old, labels)
        ]
        if not replaced and old not in other_words:
            raise InputError(unknown("name to replace", str(old), [*all_labels, *dims_of(results)]))
        names |= dict.fromkeys(replaced or [old], printable(str(new)))
    return names


def user_name(cells: xr.Dataset, word: str) -> str | None:
    """Return what the user calls a label, a dimension or a variable, or None.

    The attribute `names` of `cells` holds a result of `read_names`. If the user renamed only a
    label's name, the label keeps its arguments.
    """
    names: dict[str, str] = cells.attrs.get("names", {})
    if word in names:
        return names[word]
    name = label_name(word)
    if name in names:
        return f"{names[name]} {printable(word.removeprefix(name))}"
    return None


def display_names(cells: xr.Dataset, dim: str) -> list[str]:
    """Return a dimension's values as text, with the user's names in place of labels."""
    values = cells[dim].values.tolist()
    texts = format_values(values)
    if cells[dim].dtype != object:
        return texts
    return [user_name(cells, label) or text for label, text in zip(values, texts, strict=True)]


def format_values(axis: Iterable[Any]) -> list[str]:
    """Return an axis's values as one line of text each.

    Reals get six digits, or all of them if six cannot tell the values apart.

    >>> format_values([0.1, 1 / 3]), format_values([1.0000001, 1.0000002])
    (['0.1', '0.333333'], ['1.0000001', '1.0000002'])
    """
    values = list(axis)
    short = [f"{x:.6g}" if isinstance(x, float) else printable(str(x)) for x in values]
    if len(set(short)) == len(short):
        return short
    return [printable(spell(x)) for x in values]


def without_modules(labels: list[str]) -> list[str]:
    """Return the labels with plug-ins named by their functions, wherever that leaves no doubt.

    >>> without_modules(["mine:ep(k=2)", "a:amp", "b:amp", "file(c:d.csv)"])
    ['ep(k=2)', 'a:amp', 'b:amp', 'file(c:d.csv)']
    """
    short_labels = []
    for label in labels:
        module, colon, _ = label_name(label).rpartition(":")
        short_labels.append(label.removeprefix(module + colon))
    uses = Counter(short_labels)
    return [
        short if uses[short] == 1 else label
        for short, label in zip(short_labels, labels, strict=True)
    ]


def printable(text: str) -> str:
    """Return the text with escapes in place of line breaks and other control characters."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def capitalised(text: str) -> str:
    """Return the text with a capital first letter. Unlike `str.capitalize`, keep the rest."""
    return text[:1].upper() + text[1:]


def code_point(char: str) -> str:
    """Return text such as "<U+4FE1>", which stands for a character that a font lacks."""
    return f"<U+{ord(char):04X}>"
