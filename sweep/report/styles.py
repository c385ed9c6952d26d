"""How strategies, detectors and axes look in a figure."""

import re
import textwrap
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.font_manager import FontProperties, findfont, get_font

from sweep.report.names import code_point, names
from sweep.workflow.schema import LABEL_DIMS


class Look(NamedTuple):
    """A strategy's colour, and its marker, which tells it apart in grey print too."""

    color: str
    marker: str


# The colours are Okabe and Ito's and Paul Tol's, both chosen for colour-blind readers.
_BUILT_IN = {
    "none": Look("#000000", "o"),
    "lllp": Look("#E69F00", "s"),
    "sqrd": Look("#56B4E9", "^"),
    "lsp": Look("#009E73", "D"),
    "gsp": Look("#0072B2", "<"),
    "msp": Look("#D55E00", ">"),
    "beam": Look("#CC79A7", "P"),
    "optimal": Look("#332288", "*"),
}
_SPARE = [
    Look("#882255", "X"),
    Look("#999933", "p"),
    Look("#888888", "h"),
    Look("#AA4499", "d"),
    Look("#663300", "H"),
    Look("#DDCC77", "8"),
]
DETECTOR_LOOKS = [("-", "full"), ("--", "none"), (":", "left"), ("-.", "bottom")]  # line, fill

AXIS_TITLES = {
    "n": "Number of columns $n$",
    "M": "Number of positive symbols $M$",
    "p": "Probability $p$ of a non-zero symbol",
    "sigma": r"Noise standard deviation $\sigma$",
    "snr_db": "SNR (dB)",
}
_SYMBOLS = {"n": "$n$", "M": "$M$", "p": "$p$", "sigma": r"$\sigma$"}
_PRINTED = {name: name.upper() for name in ("sqrd", "lsp", "gsp", "msp", "rb", "bb", "ob", "map")}
_PRINTED |= {"none": "No permutation", "lllp": "LLL-P", "beam": "Beam", "optimal": "Optimal"}
_PRINTED |= {"type1": "Type 1", "type2": "Type 2", "rayleigh": "Rayleigh", "cdma": "CDMA"}
_LINE, _LONGEST = 34, 100  # characters of a label


def looks(strategies: Sequence[str]) -> dict[str, Look] | None:
    """A look for each strategy; None if there are too many to tell apart.

    A variant or a plug-in gets a spare look by its name, so it keeps it from figure to figure
    unless another one in the same figure has taken it.
    """
    chosen = {label: _BUILT_IN[label] for label in strategies if label in _BUILT_IN}
    for label in sorted(set(strategies) - set(chosen)):
        first = zlib.crc32(label.encode()) % len(_SPARE)
        free = [look for look in _SPARE[first:] + _SPARE[:first] if look not in chosen.values()]
        if not free:
            return None
        chosen[label] = free[0]
    return chosen


def captions(dim: str, axis: Sequence[Any]) -> list[str]:
    """An axis's values as Matplotlib text."""
    if dim not in LABEL_DIMS:
        return [f"{_SYMBOLS[dim]} = {name}" for name in names(axis)]
    labels = [_printed(label) for label in names(axis)]
    short = [
        x if len(x) <= _LONGEST else f"{x[: _LONGEST // 3]}...{x[-_LONGEST // 2 :]}" for x in labels
    ]
    labels = short if len(set(short)) == len(short) else labels
    return [_literal(textwrap.fill(label, _LINE, break_on_hyphens=False)) for label in labels]


def _printed(label: str) -> str:
    name, bracket, rest = label.partition("(")
    if name in _PRINTED:
        label = f"{_PRINTED[name]} {bracket}{rest}".strip()
    font = get_font(findfont(FontProperties()))
    return "".join(c if font.get_char_index(ord(c)) else code_point(c) for c in label)


def _literal(text: str) -> str:
    """Text that Matplotlib takes neither for mathematics nor for a hidden legend entry."""
    return re.sub("^_", " _", text.replace("$", r"\$"))


def joined(parts: Sequence[str], width: int) -> str:
    """Captions between commas, on lines of about `width` characters."""
    lines: list[str] = []
    for part in parts:
        if lines and len(re.sub(r"\$|\\sigm", "", f"{lines[-1]}, {part}")) <= width:
            lines[-1] += f", {part}"
        else:
            lines.append(part)
    return ",\n".join(lines)
