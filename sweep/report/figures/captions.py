"""The words of a figure, in the field's terms. A user's text is never read as mathematics.

`cells` is a dataset from `report.load.load`, with a cell for each combination of a sweep's
parameters, or a dataset made from that. A label is a value that is text, such as `kbest(k=4)`. A
phrase describes one value, as "p = 0.3" or "16-QAM" do, and titles and legends are put together
from phrases. Signals are dense if none of their symbols can be 0. The real model of a complex
channel has two rows or columns for each antenna, but figures count antennas. The coordinates
`height` and `columns` of `cells` are the real model's sizes, with a height of 0 if it is unknown.

The last functions read the numeric arguments of labels, so that one of them, such as the k of
`kbest(k=4)`, can run along an axis.
"""

import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import rcParams
from matplotlib.font_manager import FontProperties, findfont, get_font

from sweep.errors import InputError
from sweep.model.channels.table import ENSEMBLES
from sweep.model.detectors.table import DETECTORS
from sweep.model.orderings.table import ORDERINGS
from sweep.report.load import declarations_of, grid_dims
from sweep.report.quantities import PROBABILITIES, long_name, variable
from sweep.report.selection import (
    capitalised,
    code_point,
    format_values,
    printable,
    user_name,
    without_modules,
)
from sweep.values import label_name
from sweep.workflow.axes import AXES, LABEL_DIMS, METHODS
from sweep.workflow.labels import parse_label

# The name of the dimension that `split_by_argument` adds.
ARGUMENT = "argument"

# For a dimension or a label's argument: the title of its axis, and the phrase for one value.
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
# The side of the matrix that each name of a size counts.
_SIDES = {"n": "columns", "tx": "columns", "rows": "rows", "m": "rows", "rx": "rows"}
# The tables that have the titles of each dimension's built-in labels.
_BUILT_IN: dict[str, Mapping[str, Any]] = {
    "matrix_type": ENSEMBLES,
    "strategy": ORDERINGS,
    "detector": DETECTORS,
}
# What the literature on MIMO detection calls these strategies.
_MIMO_STRATEGY_TITLES = {"none": "Unsorted", "lsp": "V-BLAST"}
# The short names of rates, for titles such as "SNR (dB) for BER = 0.1".
_SHORT_RATE_NAMES = {
    "ber": "BER",
    "ser": "SER",
    "qam_ser": "SER",
    "missed": "miss rate",
    "false_alarm": "false-alarm rate",
    **dict.fromkeys(PROBABILITIES, "error probability"),
}
# A label is wrapped after so many characters.
_LABEL_LINE = 40
# A label with more characters than this loses its middle.
_LONGEST_LABEL = 100


class Phrase(NamedTuple):
    """Some words of a title or a legend."""

    # A dimension or an argument; "size" for both sides of the matrix, "side" for one of them; or
    # "source" for the word "simulated"
    about: str
    text: str  # for Matplotlib, so it may hold mathematics


def literal(text: str, width: int | None = _LABEL_LINE) -> str:
    """Return text that Matplotlib shows as it is, wrapped after `width` characters if given.

    A character that the fonts lack becomes its code point. A dollar sign starts no mathematics,
    and a leading underscore does not hide an entry of a legend.
    """
    fonts = [get_font(findfont(FontProperties(family=[name]))) for name in rcParams["font.family"]]

    def has_glyph(char: str) -> bool:
        return any(font.get_char_index(ord(char)) for font in fonts)

    drawable = "".join(char if has_glyph(char) else code_point(char) for char in text)
    wrapped = textwrap.fill(drawable, width or 10**6, break_on_hyphens=False)
    return re.sub("^_", " _", wrapped.replace("$", r"\$"))


def axis_title(cells: xr.Dataset, name: str) -> str:
    """Return the title of an axis that shows a dimension, a noise key or an argument."""
    if renamed := user_name(cells, name):
        return literal(renamed)
    if _is_size(cells, name):
        return capitalised(_side_noun(cells, _SIDES[name]))
    if name in _WORDS:
        return _WORDS[name][0]
    if name in LABEL_DIMS:
        return ""  # labels speak for themselves
    return literal(name)


def variable_title(cells: xr.Dataset, var: str) -> str:
    """Return the title of an axis that shows a variable.

    A probability's title says neither "analytic" nor "simulated", as its curves may be both.
    """
    values = variable(cells, var)
    if renamed := user_name(cells, var):
        return literal(renamed)
    if "goal" in values.attrs:  # the variable is the noise level for a given rate
        rate, level = values.attrs["goal"]
        rate_name = literal(user_name(cells, rate) or "") or _SHORT_RATE_NAMES.get(rate, rate)
        return f"{_WORDS[var][0]} for {rate_name} = {_format_rate(level)}"
    if var in PROBABILITIES:
        return "Success probability" if var.startswith("sp") else "Error probability"
    return literal(capitalised(long_name(values)), None)


def _format_rate(rate: float) -> str:
    r"""Return a rate as Matplotlib text, with a power of ten if it is small.

    >>> _format_rate(1e-3), _format_rate(2.5e-4), _format_rate(0.1)
    ('$10^{-3}$', '$2.5 \\times 10^{-4}$', '0.1')
    """
    if rate > 0.01:
        return f"{rate:g}"
    digits, exponent = f"{rate:.5e}".split("e")
    power = f"10^{{{int(exponent)}}}"
    if float(digits) == 1:
        return f"${power}$"
    return rf"${float(digits):g} \times {power}$"


def units_per_antenna(cells: xr.Dataset, name: str) -> int:
    """Return 2 if `name` counts the real rows or columns of complex channels, and otherwise 1."""
    is_real_size = _is_size(cells, name) and name not in ("tx", "rx")
    return 2 if is_real_size and cells.is_complex.all() else 1


def _is_size(cells: xr.Dataset, name: str) -> bool:
    """Return whether a name counts rows or columns. A plug-in's own argument `rows` need not."""
    return name in _SIDES and (name != "rows" or name in cells.coords)


def _is_dense(cells: xr.Dataset) -> bool:
    return "active" not in cells.coords and bool(np.all(cells.coords.get("p", 1) == 1))


def _side_noun(cells: xr.Dataset, side: str) -> str:
    """Return what the "rows" or the "columns" of these matrices stand for, such as "users"."""
    mixes_real_and_complex = cells.is_complex.any() and not cells.is_complex.all()
    if "M" in cells.coords and mixes_real_and_complex:
        return f"real {side}"
    is_cdma = all(label.startswith("cdma") for label in np.ravel(cells.matrix_type))
    if side == "rows":
        return "chips" if is_cdma else "receive antennas"
    return "transmit antennas" if _is_dense(cells) and not is_cdma else "users"


def tick_labels(cells: xr.Dataset, dim: str) -> list[str]:
    """Return a dimension's values as Matplotlib text.

    Very long labels lose their middles, unless two of them would then be the same.
    """
    values = cells[dim].values.tolist()
    if dim not in LABEL_DIMS:
        if units_per_antenna(cells, dim) == 2:
            values = [value / 2 for value in values]
        return _format_numbers(values)
    plain_texts = format_values(without_modules(values))
    usual_titles = [
        _label_title(cells, dim, label, plain)
        for label, plain in zip(values, plain_texts, strict=True)
    ]
    declarations = declarations_of(cells)
    titles = []
    for label, plain, title in zip(values, plain_texts, usual_titles, strict=True):
        # Two of the user's detectors may have one title, and a legend must tell them apart.
        is_shared = dim == "detector" and label in declarations and usual_titles.count(title) > 1
        titles.append(user_name(cells, label) or (f"{title} [{plain}]" if is_shared else title))
    shortened = [_shortened(title) for title in titles]
    if len(set(shortened)) == len(shortened):
        titles = shortened
    return [literal(title) for title in titles]


def _shortened(text: str) -> str:
    if len(text) <= _LONGEST_LABEL:
        return text
    return f"{text[: _LONGEST_LABEL // 3]}...{text[-_LONGEST_LABEL // 2 :]}"


def _format_numbers(values: Iterable[float]) -> list[str]:
    return [text.replace("-", "\N{MINUS SIGN}") for text in format_values(values)]


def _label_title(cells: xr.Dataset, dim: str, label: str, plain: str) -> str:
    """Return a label as a figure shows it, such as "16-QAM", or "V-BLAST" for `lsp`.

    A built-in label has the title from its table, unless it has a better-known one for these
    signals. A user's detector has the title that it declares. Any other label is shown as `plain`,
    which is its text without a module.
    """
    name = label_name(label)
    arguments = label.removeprefix(name)  # with their parentheses
    if dim == "constellation" and not arguments:
        return re.sub(r"(?<=\d)(?=\D)", "-", label.upper())  # 16qam becomes 16-QAM
    if dim == "csi":
        texts = [
            _value_phrase(cells, argument, _format_numbers([value])[0])
            for argument, value in _numeric_arguments(dim, label).items()
        ]
        return ", ".join(texts) or ("perfect CSI" if name == "perfect" else f"CSI with {name}")
    declaration = declarations_of(cells).get(label) if dim == "detector" else None
    if declaration and declaration.title.strip():
        return f"{printable(declaration.title)} {printable(arguments)}".strip()
    if declaration or name not in _BUILT_IN.get(dim, ()):
        return plain.replace("(", " (", 1)

    title = _BUILT_IN[dim][name].title
    # On dense signals some detectors are classical ones, unless an argument changes their penalty.
    if dim == "detector" and _is_dense(cells) and not re.search("scale|lam", arguments):
        title = DETECTORS[name].dense_title or title
    if dim == "strategy" and (_is_dense(cells) or "constellation" in cells.coords):
        title = _MIMO_STRATEGY_TITLES.get(name, title)
    if dim == "matrix_type" and ENSEMBLES[name].is_complex:
        # An even number m of real rows is shown as receive antennas.
        arguments = re.sub(r"\bm=(\d*[02468])\b", lambda m: f"rx={int(m[1]) // 2}", arguments)
    return f"{title} {arguments}".strip()


def phrases(cells: xr.Dataset, place: Mapping[str, int]) -> list[Phrase]:
    """Return the phrases that describe the cells at `place`, an index on each of some dimensions.

    The size of the matrices comes first, and the detector and the strategy come last.
    """
    here = cells.isel(place)
    dims = [dim for dim in grid_dims(cells) if dim in place and dim not in METHODS]
    rows_are_known = bool(here.height.all())
    a_side_is_renamed = any(user_name(cells, side) for side in _SIDES)
    words = []
    if rows_are_known and not a_side_is_renamed:
        words += _size_phrases(cells, here)
        dims = [dim for dim in dims if dim not in _SIDES]
    # A name such as 16-QAM stands for M and p = 1 together.
    has_named_alphabet = "M" in dims and _is_dense(here) and rows_are_known
    p_goes_without_saying = "constellation" in here.coords and _is_dense(cells)

    for dim in dims:
        if dim == "p" and (has_named_alphabet or p_goes_without_saying):
            continue
        if dim == "slots" and cells.slots.max() == 1:
            continue
        text = tick_labels(cells, dim)[place[dim]]
        if dim == "matrix_type":
            words += _matrix_type_phrases(cells, here.matrix_type.item(), text)
        elif dim == "M" and has_named_alphabet:
            words.append(Phrase(dim, _alphabet_name(here)))
        elif dim in LABEL_DIMS:
            words.append(Phrase(dim, text))
        else:
            words.append(Phrase(dim, _value_phrase(cells, dim, text)))
    for dim in ("detector", "strategy"):
        if dim in place:
            words.append(Phrase(dim, tick_labels(cells, dim)[place[dim]]))
    return words


def _value_phrase(cells: xr.Dataset, name: str, value: str) -> str:
    """Return the words for one value of a dimension or an argument, such as "SNR = 10 dB"."""
    renamed = user_name(cells, name)
    if renamed or name not in _WORDS:
        return f"{literal(renamed or name)} = {value}"
    if name == "slots" and value == "1":
        return "1 slot"
    return _WORDS[name][1].format(value)


def _size_phrases(cells: xr.Dataset, here: xr.Dataset) -> list[Phrase]:
    """Describe the matrices of the cells `here` as rows by columns, or by whichever is fixed."""
    real_per_entry = 2 if here.is_complex.all() else 1
    fixed = {}
    for side, lengths in (("rows", here.height), ("columns", here.columns)):
        distinct = np.unique(lengths)
        if len(distinct) == 1:
            fixed[side] = distinct[0] // real_per_entry
    if len(fixed) == 2:
        return [Phrase("size", f"{fixed['rows']} \N{MULTIPLICATION SIGN} {fixed['columns']}")]
    if (here.height == here.columns).all():
        return [Phrase("size", "Square")]
    return [Phrase("side", f"{count} {_side_noun(cells, side)}") for side, count in fixed.items()]


def _matrix_type_phrases(cells: xr.Dataset, label: str, whole_text: str) -> list[Phrase]:
    """Return a phrase for a built-in matrix type, and one for each of its arguments.

    They are apart so that a legend need name only the arguments that vary. A label that is not
    built in, or that the user has renamed, is the single phrase `whole_text`.
    """
    name = label_name(label)
    if name not in ENSEMBLES or label in cells.attrs.get("names", {}):
        return [Phrase("matrix_type", whole_text)]
    words = [Phrase("matrix_type", literal(user_name(cells, name) or ENSEMBLES[name].title))]
    values = dict(re.findall(r"(\w+)=([^,)]+)", label))
    for argument, value in _numeric_arguments("matrix_type", label).items():
        values[argument] = _format_numbers([value])[0]
    # An argument at its default is named too, if another label of this type gives it.
    variants = [other for other in cells.matrix_type.values if label_name(other) == name]
    for argument in dict.fromkeys(re.findall(r"(\w+)=", "".join(variants))):
        if argument in values and argument != "m":  # the size already tells the rows
            words.append(Phrase(argument, _value_phrase(cells, argument, values[argument])))
    return words


def _alphabet_name(here: xr.Dataset) -> str:
    """Return the usual name of the real model's dense symbols, in cells that have a single M."""
    M = here.M.item()
    if here.is_complex.all():
        return "QPSK" if M == 1 else f"{4 * M * M}-QAM"
    return "BPSK" if M == 1 else f"{2 * M}-PAM"


def legend_text(words: Iterable[Phrase]) -> str:
    """Join phrases for a legend, which names the detector and the strategy first."""
    return ", ".join(_phrase_texts(sorted(words, key=lambda word: word.about not in METHODS)))


def title_text(words: Sequence[Phrase], width: int) -> str:
    """Join phrases for a title: between commas, on lines of about `width` characters."""
    lines: list[str] = []
    for text in _phrase_texts(words):
        if lines and _printed_length(f"{lines[-1]}, {text}") <= width:
            lines[-1] += f", {text}"
        else:
            lines.append(text)
    return ",\n".join(lines)


def _printed_length(text: str) -> int:
    """Estimate the letters that Matplotlib prints: none for a dollar sign, and one for a sigma."""
    return len(re.sub(r"\$|\\sigm", "", text))


def _phrase_texts(words: Iterable[Phrase]) -> list[str]:
    """Return the phrases' texts, as in "4 x 4 Rayleigh" or "Rayleigh", "8 receive antennas"."""
    texts: list[str] = []
    previous = ""
    for about, text in words:
        if about == "matrix_type" and previous == "size":
            texts[-1] += f" {text}"
        elif about == "matrix_type" and previous == "side":
            texts.insert(-1, text)
        else:
            texts.append(text)
        previous = about
    return texts


def varying_arguments(cells: xr.Dataset) -> dict[str, list[str]]:
    """Return each numeric argument of labels that varies, with the dimensions in which it does."""
    dims_by_argument = defaultdict(list)
    for dim in grid_dims(cells):
        if dim not in LABEL_DIMS:
            continue
        values_by_argument = defaultdict(set)
        for label in cells[dim].values:
            for argument, value in _numeric_arguments(dim, label).items():
                values_by_argument[argument].add(value)
        for argument, values in values_by_argument.items():
            if len(values) > 1:
                dims_by_argument[argument].append(dim)
    return dict(dims_by_argument)


def split_by_argument(drawn: xr.Dataset, dim: str, argument: str) -> xr.Dataset:
    """Join the labels of `dim` that differ only in one argument, along a new dimension ARGUMENT.

    So `kbest(k=2)` and `kbest(k=4)` become the family `kbest`, at 2 and 4. Where a family lacks a
    value, the numeric variables of `drawn` are NaN and its flags are false. A label without the
    argument has its values at both ends of ARGUMENT, which draws a horizontal line.
    """
    labels = drawn[dim].values.tolist()
    values = [_numeric_arguments(dim, label).get(argument) for label in labels]
    axis = sorted({value for value in values if value is not None})
    level_labels = {label for label, value in zip(labels, values, strict=True) if value is None}
    # For each family and each value of the argument: the index of the old label, or -1.
    sources: dict[str, list[int]] = defaultdict(lambda: [-1] * len(axis))
    declarations = declarations_of(drawn)
    for index, (label, value) in enumerate(zip(labels, values, strict=True)):
        if value is None:
            sources[label][0] = index
            sources[label][-1] = index
        else:
            family = _family(label, argument, level_labels)
            sources[family][axis.index(value)] = index
            if dim == "detector" and label in declarations:
                declarations[family] = declarations[label]

    indexer = xr.DataArray(np.array(list(sources.values())), dims=(dim, ARGUMENT))
    exists = indexer >= 0
    gathered = drawn.drop_vars(dim).isel({dim: indexer})
    layers = {
        name: layer & exists if layer.dtype == bool else layer.where(exists)
        for name, layer in gathered.items()
    }
    coords = {
        dim: np.array(list(sources), object),
        ARGUMENT: axis,
        "asked": gathered.asked & exists,
    }
    return gathered.assign(layers).assign_coords(coords).assign_attrs(declarations=declarations)


def _numeric_arguments(dim: str, label: str) -> dict[str, float]:
    """Return a label's numeric arguments, including any that it leaves at their defaults."""
    try:
        options = parse_label(dim, label).options
    except InputError:  # a function that was passed as itself has only a name
        return {}
    return {name: value for name, value in options.items() if type(value) in (int, float)}


def _family(label: str, argument: str, taken: set[str]) -> str:
    """Return a label without one argument. If that text is `taken`, drop only the argument's value.

    >>> _family("kbest(k=4)", "k", set()), _family("map(lam=2, nodes=9)", "lam", {"map(nodes=9)"})
    ('kbest', 'map(lam, nodes=9)')
    """
    given = rf"{re.escape(argument)}=[^,)]+"
    # The argument is the only one, or the first, or a later one.
    family = re.sub(rf"\({given}\)|(?<=\(){given}, |, {given}", "", label)
    return re.sub(rf"\b{given}", argument, label) if family in taken else family
