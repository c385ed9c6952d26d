"""Write a table for the terminal, Markdown or LaTeX. Whatever a cell holds stays text."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from rich.cells import cell_len

from sweep.report.selection import code_point

_LATEX_ROWS = 40  # that fit on a page
_LATEX = {char: f"\\{char}" for char in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "[": "{[}",  # after \\, these two would be read as its options
    "*": "{*}",
}
_ACCENTED = re.compile("[A-Za-z][\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327]")
_LATEX_SYMBOLS = {"sigma": r"$\sigma$", "n": "$n$", "M": "$M$", "p": "$p$", "-": "--"}
_LATEX_SYMBOLS |= {"snr_db": "SNR (dB)", "ebn0_db": "$E_b/N_0$ (dB)"}


@dataclass(frozen=True)
class TextTable:
    """Text in rows. The first `stubs` columns say which row it is, and the rest hold values."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    stubs: int
    title: Sequence[str] = ()
    notes: Sequence[str] = ()
    together: int = 1  # rows that belong on one page


def aligned(table: TextTable) -> list[str]:
    """The header and the rows, padded into columns."""
    return ["  ".join(line).rstrip() for line in _padded([table.header, *table.rows], table.stubs)]


def _padded(lines: Sequence[Sequence[str]], stubs: int) -> list[list[str]]:
    columns = []
    for place, column in enumerate(zip(*lines, strict=True)):
        sizes = list(map(cell_len, column))
        width = max(sizes)
        pairs = ((text, " " * (width - size)) for text, size in zip(column, sizes, strict=True))
        columns.append([text + gap if place < stubs else gap + text for text, gap in pairs])
    return [list(line) for line in zip(*columns, strict=True)]


def terminal(table: TextTable) -> str:
    """Plain text."""
    return "\n".join([*table.title, *aligned(table), *table.notes])


def markdown(table: TextTable) -> str:
    """A pipe table between its title and its notes."""
    lines = [[_markdown(text) for text in line] for line in (table.header, *table.rows)]
    rule = [":--" if place < table.stubs else "--:" for place in range(len(table.header))]
    body = (
        f"| {' | '.join(line)} |" for line in _padded([lines[0], rule, *lines[1:]], table.stubs)
    )
    parts = _markdown(_sentences(table.title)), "\n".join(body), _markdown(_sentences(table.notes))
    return "\n\n".join(filter(None, parts))


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*\[\]<>|$~&]|(?<![^\W_])_|_(?![^\W_])|^-(?= )", r"\\\g<0>", text)


def latex(table: TextTable) -> str:
    """`table` environments of at most a page each, which need no package."""
    columns = "l" * table.stubs + "r" * (len(table.header) - table.stubs)
    caption = _latex(_sentences([*table.title, *table.notes]))
    lines, page = [], _LATEX_ROWS - _LATEX_ROWS % table.together
    for first in range(0, len(table.rows), page):
        lines += [r"\begin{table}[htbp]", r"\centering"]
        lines += [rf"\caption{{{'Continued.' if first else caption}}}"]
        lines += [rf"\begin{{tabular}}{{{columns}}}", r"\hline", _row(table.header), r"\hline"]
        lines += map(_row, table.rows[first : first + page])
        lines += [r"\hline", r"\end{tabular}", r"\end{table}"]
    return "\n".join(lines)


def _row(line: Sequence[str]) -> str:
    return " & ".join(map(_latex_cell, line)) + r" \\"


def _latex_cell(text: str) -> str:
    if number := re.fullmatch(r"(<?[\d.]+)e([-+]\d+)([?*]*) *", text):
        return rf"${number[1]} \times 10^{{{int(number[2])}}}${number[3]}"
    if re.fullmatch(r"-[\d.]+", text):
        return f"${text}$"
    return _LATEX_SYMBOLS.get(text.strip()) or _latex(text.strip())


def _latex(text: str) -> str:
    known = (
        char
        if char.isascii() or char in "ßæÆøØłŁ" or _is_accented(char)
        else code_point(char)  # pdfLaTeX stops at a character that it has no font for
        for char in unicodedata.normalize("NFC", text)
    )
    escaped = "".join(_LATEX.get(char, char) for char in "".join(known))
    return re.sub(r"([-'])(?=\1)", r"\1{}", escaped).replace("sigma = ", r"$\sigma$ = ")


def _is_accented(char: str) -> bool:
    return char < "\u0180" and bool(_ACCENTED.fullmatch(unicodedata.normalize("NFD", char)))


def _sentences(lines: Sequence[str]) -> str:
    return " ".join(line.removesuffix(".") + "." for line in lines)
