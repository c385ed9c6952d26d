"""Make a dimension of a number inside labels, such as the k of `kbest(k=4)`.

The words of a figure, in the field's terms. Whatever a user's text holds stays text.
"""

import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import rcParams
from matplotlib.font_manager import FontProperties, findfont, get_font

from sweep.errors import InputError
from sweep.model.channels.table import ENSEMBLES
from sweep.model.detectors.table import DETECTORS
from sweep.model.orderings.table import ORDERINGS
from sweep.report.load import grid_dims
from sweep.report.quantities import PROBABILITIES, long_name, variable
from sweep.report.selection import code_point, names, own_name, without_modules
from sweep.values import label_name
from sweep.workflow.axes import AXES, LABEL_DIMS, METHODS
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


# Of a dimension or a label's argument: the title of its axis, and the phrase for one value.
_WORDS = {
    **{name: (axis.title, axis.phrase) for name, axis in AXES.items() if axis.title},
    "k": ("Survivors $k$", "$k$ = {}"),
    "r": ("Correlation $r$", "$r$ = {}"),
    "r_rx": ("Receive correlation", r"$r_\mathrm{{rx}}$ = {}"),
    "r_tx": ("Transmit correlation", r"$r_\mathrm{{tx}}$ = {}"),
    "k_db": ("Rician factor $K$ (dB)", "$K$ = {} dB"),
    "spread_db": ("Power spread (dB)", "{} dB power spread"),
    "cond": ("Condition number", "condition number {}"),
    "db": ("Relative CSI error (dB)", "CSI error {} dB"),
    "length": ("Pilot length", "{} pilots"),
}
_SIDES = {"n": "columns", "tx": "columns", "rows": "rows", "m": "rows", "rx": "rows"}
_TABLES: dict[str, Mapping[str, Any]] = {
    "matrix_type": ENSEMBLES,
    "strategy": ORDERINGS,
    "detector": DETECTORS,
}
_FIELD_ORDERS = {"none": "Unsorted", "lsp": "V-BLAST"}
_LINE, _LONGEST = 40, 100  # characters of a label


class Phrase(NamedTuple):
    """Some words of a title or a legend, and what they are about."""

    about: str
    text: str


def axis_title(cells: xr.Dataset, name: str) -> str:
    """Of a dimension, a noise key or an argument. Labels speak for themselves."""
    if own := own_name(cells, name):
        return literal(own)
    if _is_size(cells, name):
        return capitalised(_counted(cells, _SIDES[name]))
    if name in _WORDS or name in LABEL_DIMS:
        return _WORDS[name][0] if name in _WORDS else ""
    return literal(name)


def variable_title(cells: xr.Dataset, var: str) -> str:
    """A variable in words. A probability's curves may be both analytic and simulated."""
    values = variable(cells, var)
    if own := own_name(cells, var):
        return literal(own)
    if "goal" in values.attrs:
        rate, level = values.attrs["goal"]
        what = literal(own_name(cells, rate) or "") or _ABBREVIATIONS.get(rate, rate)
        return f"{_WORDS[var][0]} for {what} = {_power(level)}"
    if var in PROBABILITIES:
        return "Success probability" if var.startswith("sp") else "Error probability"
    return literal(capitalised(long_name(values)), None)


_ABBREVIATIONS = {"ber": "BER", "ser": "SER", "qam_ser": "SER", "missed": "miss rate"}
_ABBREVIATIONS |= {"false_alarm": "false-alarm rate"}
_ABBREVIATIONS |= dict.fromkeys(PROBABILITIES, "error probability")


def _power(rate: float) -> str:
    r"""
    >>> _power(1e-3), _power(2.5e-4), _power(0.1)
    ('$10^{-3}$', '$2.5 \\times 10^{-4}$', '0.1')
    """
    digits, exponent = f"{rate:.5e}".split("e")
    factor = rf"{float(digits):g} \times " * (float(digits) != 1)
    return f"{rate:g}" if rate > 0.01 else f"${factor}10^{{{int(exponent)}}}$"


def _counted(cells: xr.Dataset, side: str) -> str:
    """What the columns or the rows of these matrices are."""
    if "M" in cells.coords and cells.is_complex.any() and not cells.is_complex.all():
        return f"real {side}"
    is_spread = all(label.startswith("cdma") for label in np.ravel(cells.matrix_type))
    if side == "rows":
        return "chips" if is_spread else "receive antennas"
    return "transmit antennas" if _is_dense(cells) and not is_spread else "users"


def parts(cells: xr.Dataset, name: str) -> int:
    """How many of an axis's units make an antenna: two, in the real model of complex channels."""
    is_real_size = _is_size(cells, name) and name not in ("tx", "rx")
    return 2 if is_real_size and cells.is_complex.all() else 1


def _is_size(cells: xr.Dataset, name: str) -> bool:
    """Return whether a name counts rows or columns. A plug-in's own argument `rows` need not."""
    return name in _SIDES and (name != "rows" or name in cells.coords)


def _is_dense(cells: xr.Dataset) -> bool:
    return "active" not in cells.coords and bool(np.all(cells.coords.get("p", 1) == 1))


def ticks(cells: xr.Dataset, dim: str) -> list[str]:
    """A dimension's values as Matplotlib text."""
    values = cells[dim].values.tolist()
    if dim not in LABEL_DIMS:
        return _numbers(x / 2 if parts(cells, dim) == 2 else x for x in values)
    bare = names(without_modules(values))
    labels = [
        own_name(cells, label) or _titled(cells, dim, label, short)
        for label, short in zip(values, bare, strict=True)
    ]
    short = [
        x if len(x) <= _LONGEST else f"{x[: _LONGEST // 3]}...{x[-_LONGEST // 2 :]}" for x in labels
    ]
    return list(map(literal, short if len(set(short)) == len(short) else labels))


def _numbers(values: Iterable[float]) -> list[str]:
    return [text.replace("-", "\N{MINUS SIGN}") for text in names(values)]


def _titled(cells: xr.Dataset, dim: str, label: str, short: str) -> str:
    """A label with the title from its table, or with the better-known name that it has here."""
    name, bracket, rest = label.partition("(")
    if dim == "constellation" and not bracket:
        return re.sub(r"(?<=\d)(?=\D)", "-", label.upper())
    if dim == "csi":
        given = [_value(cells, *argument) for argument in numbers_in(dim, label).items()]
        return ", ".join(given) or ("perfect CSI" if name == "perfect" else f"CSI with {name}")
    if name not in _TABLES.get(dim, ()):
        return short.replace("(", " (", 1)
    title = _TABLES[dim][name].title
    if dim == "detector" and _is_dense(cells) and not re.search("scale|lam", rest):
        title = DETECTORS[name].dense_title or title
    if dim == "strategy" and (_is_dense(cells) or "constellation" in cells.coords):
        title = _FIELD_ORDERS.get(name, title)
    if dim == "matrix_type" and ENSEMBLES[name].is_complex:
        rest = re.sub(r"\bm=(\d*[02468])\b", lambda rows: f"rx={int(rows[1]) // 2}", rest)
    return f"{title} {bracket}{rest}".strip()


def literal(text: str, width: int | None = _LINE) -> str:
    """Text that the fonts have, and that is taken neither for mathematics nor as hidden."""
    fonts = [get_font(findfont(FontProperties(family=[name]))) for name in rcParams["font.family"]]
    known = (c if any(f.get_char_index(ord(c)) for f in fonts) else code_point(c) for c in text)
    lines = textwrap.fill("".join(known), width or 10**6, break_on_hyphens=False)
    return re.sub("^_", " _", lines.replace("$", r"\$"))


def phrases(cells: xr.Dataset, place: Mapping[str, int]) -> list[Phrase]:
    """What holds for the cells at one value of each dimension in `place`."""
    here, said = cells.isel(place), list[Phrase]()
    dims = [dim for dim in grid_dims(cells) if dim in place]
    is_named = not any(own_name(cells, dim) for dim in _SIDES)
    if is_named and here.height.all():
        said += _size(cells, here)
        dims = [dim for dim in dims if dim not in _SIDES]
    if "constellation" in here.coords and _is_dense(cells):
        dims = [dim for dim in dims if dim != "p"]
    for dim in (dim for dim in dims if dim not in METHODS):
        text = ticks(cells, dim)[place[dim]]
        if dim == "matrix_type":
            said += _channel(cells, here, text)
        elif dim in ("M", "p") and "M" in dims and _is_dense(here) and here.height.all():
            said += [Phrase(dim, _alphabet(here))] * (dim == "M")
        elif not (dim == "slots" and cells.slots.max() == 1):
            said.append(Phrase(dim, text if dim in LABEL_DIMS else _phrase(cells, dim, text)))
    methods = (dim for dim in ("detector", "strategy") if dim in place)
    return said + [Phrase(dim, ticks(cells, dim)[place[dim]]) for dim in methods]


def _phrase(cells: xr.Dataset, name: str, value: str) -> str:
    if name in _WORDS and not own_name(cells, name):
        return _WORDS[name][1].format(value).replace("1 slots", "1 slot", value == "1")
    return f"{literal(own_name(cells, name) or name)} = {value}"


def _value(cells: xr.Dataset, name: str, value: float) -> str:
    return _phrase(cells, name, _numbers([value])[0])


def _size(cells: xr.Dataset, here: xr.Dataset) -> list[Phrase]:
    """Rows by columns, or whichever of the two is fixed. Complex entries count once."""
    each = 2 if here.is_complex.all() else 1
    sides = {"rows": here.height, "columns": here.columns}
    counts = {side: np.unique(values) // each for side, values in sides.items()}
    fixed = {side: values[0] for side, values in counts.items() if len(values) == 1}
    if len(fixed) == 2:
        return [Phrase("size", "{rows} \N{MULTIPLICATION SIGN} {columns}".format(**fixed))]
    if (sides["rows"] == sides["columns"]).all():
        return [Phrase("size", "Square")]
    return [Phrase("side", f"{count} {_counted(cells, side)}") for side, count in fixed.items()]


def _channel(cells: xr.Dataset, here: xr.Dataset, text: str) -> Iterator[Phrase]:
    """A built-in type and its arguments apart, so that a legend need say only those that vary."""
    label = here.matrix_type.item()
    name = label_name(label)
    if name not in ENSEMBLES or label in cells.attrs.get("names", {}):
        yield Phrase("matrix_type", text)
        return
    yield Phrase("matrix_type", literal(own_name(cells, name) or ENSEMBLES[name].title))
    kin = [other for other in cells.matrix_type.values if label_name(other) == name]
    values, written = numbers_in("matrix_type", label), dict(re.findall(r"(\w+)=([^,)]+)", label))
    for argument in dict.fromkeys(re.findall(r"(\w+)=", "".join(kin))):
        if argument != "m" and argument in values | written:
            value = _numbers([values[argument]])[0] if argument in values else written[argument]
            yield Phrase(argument, _phrase(cells, argument, value))


def _alphabet(here: xr.Dataset) -> str:
    """The usual name of the real model's dense symbols."""
    M = here.M.item()
    if here.is_complex.all():
        return "QPSK" if M == 1 else f"{4 * M * M}-QAM"
    return "BPSK" if M == 1 else f"{2 * M}-PAM"


def capitalised(text: str) -> str:
    """With a capital first letter, and the rest as it is."""
    return text[:1].upper() + text[1:]


def _texts(words: Iterable[Phrase]) -> list[str]:
    """A size and its matrix type make one phrase, and a lone side follows the type."""
    texts: list[str] = []
    before = ""
    for about, text in words:
        if about == "matrix_type" and before == "size":
            texts[-1] += f" {text}"
        elif about == "matrix_type" and before == "side":
            texts.insert(-1, text)
        else:
            texts.append(text)
        before = about
    return texts


def listed(words: Iterable[Phrase]) -> str:
    """For a legend, which names the detector first."""
    return ", ".join(_texts(sorted(words, key=lambda word: word.about not in METHODS)))


def joined(words: Sequence[Phrase], width: int) -> str:
    """For a title: between commas, on lines of about `width` characters."""
    lines: list[str] = []
    for part in _texts(words):
        if lines and len(re.sub(r"\$|\\sigm", "", f"{lines[-1]}, {part}")) <= width:
            lines[-1] += f", {part}"
        else:
            lines.append(part)
    return ",\n".join(lines)
