"""Write a table for the terminal, Markdown or LaTeX, escaping what they would take for markup.

A stub is a column at the left of a table that says which row it is. Stubs are aligned to the left,
and the columns of values to the right.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from rich.cells import cell_len

from sweep.report.selection import code_point

# What Markdown could take for markup.
_MARKDOWN_SPECIAL = re.compile(
    r"[\\`*\[\]<>|$~&]"
    r"|(?<![^\W_])_|_(?![^\W_])"  # an underscore, unless it is inside a word
    r"|^-(?= )"  # a dash that would start a list
)

# So many rows of a LaTeX table fit on a page.
_LATEX_ROWS = 40
# How to write each character that LaTeX would not print as itself.
_LATEX_ESCAPES = {char: f"\\{char}" for char in "#$%&_{}"} | {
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
# The LaTeX for a cell whose whole text is one of these keys.
_LATEX_SYMBOLS = {
    "sigma": r"$\sigma$",
    "n": "$n$",
    "M": "$M$",
    "p": "$p$",
    "-": "--",
    "snr_db": "SNR (dB)",
    "ebn0_db": "$E_b/N_0$ (dB)",
}
# A Latin letter and one of the combining accents that pdfLaTeX can set with no package.
_ACCENTED = re.compile("[A-Za-z][\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327]")


@dataclass(frozen=True)
class TextTable:
    """A table whose cells are text already, in no particular markup."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    stubs: int  # how many of the first columns say which row it is; the rest hold values
    title: Sequence[str] = ()  # the lines above the table
    notes: Sequence[str] = ()  # the lines below the table
    together: int = 1  # the rows come in groups of this size, each of which stays on one page


def terminal(table: TextTable) -> str:
    """Return the title, the table and the notes as plain text."""
    return "\n".join([*table.title, *aligned(table), *table.notes])


def aligned(table: TextTable) -> list[str]:
    """Return a line for the header and for each row, padded so that the columns line up."""
    return ["  ".join(line).rstrip() for line in _padded([table.header, *table.rows], table.stubs)]


def _padded(lines: Sequence[Sequence[str]], stubs: int) -> list[list[str]]:
    """Pad each cell to the width of its column, as a terminal shows it. 信 is two spaces wide."""
    columns = []
    for number, column in enumerate(zip(*lines, strict=True)):
        widths = [cell_len(text) for text in column]
        column_width = max(widths)
        padded = []
        for text, width in zip(column, widths, strict=True):
            length = len(text) + column_width - width
            padded.append(text.ljust(length) if number < stubs else text.rjust(length))
        columns.append(padded)
    return [list(line) for line in zip(*columns, strict=True)]


def _as_sentences(lines: Sequence[str]) -> str:
    return " ".join(line.removesuffix(".") + "." for line in lines)


def markdown(table: TextTable) -> str:
    """Return a Markdown pipe table, between a paragraph for its title and one for its notes."""
    header = [_escape_markdown(text) for text in table.header]
    alignments = [":--" if number < table.stubs else "--:" for number in range(len(header))]
    rows = [[_escape_markdown(text) for text in row] for row in table.rows]
    lines = _padded([header, alignments, *rows], table.stubs)
    body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    title = _escape_markdown(_as_sentences(table.title))
    notes = _escape_markdown(_as_sentences(table.notes))
    return "\n\n".join(filter(None, [title, body, notes]))


def _escape_markdown(text: str) -> str:
    return _MARKDOWN_SPECIAL.sub(r"\\\g<0>", text)


def latex(table: TextTable) -> str:
    """Return LaTeX `table` environments of at most a page each, which need no package."""
    alignments = "".join(
        "l" if number < table.stubs else "r" for number in range(len(table.header))
    )
    caption = _escape_latex(_as_sentences([*table.title, *table.notes]))
    rows_per_page = _LATEX_ROWS - _LATEX_ROWS % table.together
    lines = []
    for first in range(0, len(table.rows), rows_per_page):
        page_caption = caption if first == 0 else "Continued."
        lines += [
            r"\begin{table}[htbp]",
            r"\centering",
            rf"\caption{{{page_caption}}}",
            rf"\begin{{tabular}}{{{alignments}}}",
            r"\hline",
            _latex_row(table.header),
            r"\hline",
            *map(_latex_row, table.rows[first : first + rows_per_page]),
            r"\hline",
            r"\end{tabular}",
            r"\end{table}",
        ]
    return "\n".join(lines)


def _latex_row(row: Sequence[str]) -> str:
    return " & ".join(map(_latex_cell, row)) + r" \\"


def _latex_cell(text: str) -> str:
    """Return a cell in LaTeX, with powers of ten, minus signs and known symbols as mathematics."""
    # The marks ? and * follow an unreliable and an unfinished value.
    if scientific := re.fullmatch(r"([<-]?[\d.]+)e([-+]\d+)([?*]*) *", text):
        digits, exponent, marks = scientific.groups()
        return rf"${digits} \times 10^{{{int(exponent)}}}${marks}"
    if re.fullmatch(r"-[\d.]+", text):
        return f"${text}$"
    return _LATEX_SYMBOLS.get(text.strip()) or _escape_latex(text.strip())


def _escape_latex(text: str) -> str:
    """Return LaTeX that prints the text as it is, except that "sigma = " gets the Greek letter."""
    # pdfLaTeX stops at a character that it has no font for.
    printable = "".join(
        char if _has_latex_glyph(char) else code_point(char)
        for char in unicodedata.normalize("NFC", text)
    )
    escaped = "".join(_LATEX_ESCAPES.get(char, char) for char in printable)
    without_ligatures = re.sub(r"([-'])(?=\1)", r"\1{}", escaped)  # LaTeX would join -- and ''
    return without_ligatures.replace("sigma = ", r"$\sigma$ = ")


def _has_latex_glyph(char: str) -> bool:
    if char.isascii() or char in "ßæÆøØłŁ":
        return True
    return char < "\u0180" and bool(_ACCENTED.fullmatch(unicodedata.normalize("NFD", char)))
