"""Open a user's file, decode it however it was saved, and cut it into lines, fields and numbers.

A field is the text between two delimiters. It may be a number, in the spelling of any usual
language or locale, or it may hold words, as a title or a column's name does. This file knows
nothing of tables, headers or labels.
"""

import codecs
import csv
import io
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

from sweep.errors import InputError

HEAD_BYTES = 4096  # the first bytes of a file, which are enough to tell its format
HEAD_LINES = 100  # the first lines of a text, from which its layout is worked out
HEAD_CHARS = 400  # the first characters of a line, which are enough to tell its kind
SPACES = " "  # as a delimiter: any run of white space
CHIPS = ""  # as a delimiter: each character is an entry, as in the spreading code +--+
_LONGEST_LINE = 2**26  # in characters

# The byte-order marks. That of UTF-32-LE begins with that of UTF-16-LE, so it comes first.
_WIDE_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# A control character that no text has. Tabs, line ends and form feeds are allowed.
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
# Bytes that are not UTF-8, as the error handler "surrogateescape" leaves them.
_NOT_UTF8 = re.compile(r"[\udc80-\udcff]+")
# What text from PDFs, word processors and East Asian keyboards has in place of ASCII.
_LOOKALIKES = (
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")  # the minus sign, hyphens and dashes
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")  # unbreakable, thin and wide spaces
    | dict.fromkeys("\u201c\u201d", '"')  # curly quotes
    | dict.fromkeys("\ufeff\u200b\u200e\u200f", "")  # invisible marks
    | {chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
)
_LOOKALIKE = re.compile(f"[{''.join(_LOOKALIKES)}]")  # any one of those characters

# A real number, such as "-1.5", ".5" or Fortran's "1.0D-03".
_REAL = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?"
# An imaginary number without its sign, such as "2i", "1,5j" or "2*I".
_IMAGINARY = r"[\d.,]+(?:[eEdDf][+-]?\d+)?\*?[ijIJ]"
# What a spreadsheet writes for a value that it lacks ("#N/A", German "#NV", "#DIV/0!") or cannot
# fit ("###,"), or above its row numbers ("#,"). None of these begins a comment.
_CELL_ERROR = r"#(?:N/A|NV\b|[A-Z/0]+[!?]|#*[,;\t])"

# The mark that begins a comment.
_COMMENT_MARK = re.compile(
    rf"(?!{_CELL_ERROR})(?:^(?:[#%]|//)"  # #, % or // at the start of a line
    r"|(?<=\s)(?:#|%(?= *[^\W\d])|//))"  # or after a space, where a word must follow a %
    r"|^\s+%"  # any % that is only indented
    r"|^\"#\s"  # a comment that a spreadsheet has put in quotes
)
# In CSV, a field that begins with a quote runs to the next lone quote, even on a later line. The
# group `end` is that quote, if the text has it.
_QUOTED_FIELD = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*+(?P<end>")?')
# A line that only decorates a table.
_DECORATION = re.compile(
    r"[\s,;|:+]*+[-=*_~]{3}[-=*_~\s,;|:+]*"  # "=====", or Markdown's "|---|---|"
    r"|\s*(\\hline|```\w*)\s*"  # LaTeX's \hline, or the fence of a block of code
)
# A parenthesis and then a comma, as in "(1,": a quick test for the two patterns below.
_PAIR_START = re.compile(r"\([^(),]*+,")
# A complex number as a pair: "(1,2)" of C++ and Fortran, "complex(1, 2)", or Mathematica's
# "Complex[1, 2]", but not the index in "H(1,2)". The groups are the two parts.
_PAIR = re.compile(rf"(?:(?<![\w.])\(|\b[cC]omplex[(\[]) *({_REAL}) *, *({_REAL}) *[)\]]")
# A place and then a value, as a sparse matrix is printed: "(1,2)  0.5" or "H(1,2) = 0.5".
_SPARSE_ENTRY = re.compile(r"\s*\w*\(\d+, ?\d+\)(?:\s*=\s*|\s+)[-+.\d]")

# The next two begin with a plain character and then look behind it, which makes the search fast.
# The sign, with its spaces, between the parts of a complex number: " + " in "1 + 2i" or "1 + j2".
_SPACED_SIGN = re.compile(rf"[ +-](?<=[\d.].)(?:[ +-]++(?={_IMAGINARY})|(?<= ) *[+-] +(?=[ijIJ]))")
# A negative imaginary number after a number and a space: " -2i" in "1 -2i".
_LOOSE_IMAGINARY = re.compile(rf" (?<=[\d.] ) *-{_IMAGINARY}")

# Python's characters for a decimal comma, Fortran's exponent and the imaginary unit. An underscore
# becomes ?, which no number has, because Python would read the label 1_2 as 12.
_TO_PYTHON = str.maketrans({",": ".", "d": "e", "D": "e", "i": "j", "I": "j", "J": "j", "_": "?"})
# Other languages' spellings and Python's. They are replaced in this order, after _TO_PYTHON.
_RESPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r"(?<=\.)(\d+)f(?=[+-]?\d)", r"\1e"),  # Julia's exponent, in 1.5f0
        (r"(?<=[\d.]) *([+-]) *", r"\1"),  # the spaces in 1 + 2i
        (r"(?<=[\d.])(?:\*?jm|\*1j| ?\*? ?j)", "j"),  # the units in 2im, 2*1i and 2*I
        (rf"(?:(?<=[\d.][+-])j\*?|j\*)({_REAL})$", r"\1j"),  # a unit in front, in 1+j2 and i*2
        (r"(?<=[\d.])\+-", "-"),  # the two signs in 1+-2i
    ]
]
# A number without a point or an exponent, such as "-12".
_WHOLE = re.compile(r"\s*[+-]?\d{1,30}\s*")
# What NumPy, pandas and Julia print in place of the middle of a large array.
_ELLIPSES = ("...", "\u2026", "\u22ee", "\u22ef", "\u22f1")

# What parts the words of a line: white space, the usual delimiters and quotes.
_WORD_GAP = re.compile(r"[\s,;|\"']+")
# A sign of a word: a letter before any digit, as in "h1", or two letters in a row, as in "2nd".
_WORDLIKE = re.compile(r"^\W*[^\W\d]|[^\W\d]{2}")
# The start of a decimal number that may be mistyped, as in "O.5" or "l2.5", but not "1.Tx".
_DECIMAL_START = re.compile(r"^\W*\w?\.\d|^\W*\w?\d+\.(?![^\W\d]{2})")
# What stands for a missing or infinite value, such as "NaN", "-Inf", "null" or "#N/A".
_MISSING_VALUE = re.compile(rf"[+-]?(nan|inf|infinity|na|n/a|null|none)|{_CELL_ERROR}.*", re.I)


class Line(NamedTuple):
    """A line of a file. As a string, it is the line's number and beginning, for a message."""

    number: int  # from 1, as an editor shows it
    text: str  # without the line end, and without the mark if the line is a comment
    is_comment: bool = False

    def __str__(self) -> str:
        text = " ".join(self.text[:HEAD_CHARS].split())
        if len(text) > 40:
            text = text[:40] + "..."
        return f"line {self.number} ({text!r})"


# From a path to text


def read_text(path: Path, *, limit: int) -> str:
    """Return the text of a file of at most `limit` bytes, in any usual encoding."""
    with open_file(path, limit=limit) as file:
        return "".join(decoded_lines(file, "the file holds binary data; save it as plain text"))


@contextmanager
def open_file(path: Path, *, limit: int) -> Iterator[BinaryIO]:
    """Open a file or a pipe of at most `limit` bytes. Errors within the context name the file."""
    try:
        try:
            file = Path(os.path.expanduser(path)).open("rb")  # noqa: PTH111, SIM115
        except ValueError:
            raise InputError("this is not a valid file name") from None
        with file:
            size = os.fstat(file.fileno()).st_size
            # A pipe has no size, so its limit shows only while it is read.
            piped = b"" if size else file.read(limit + 1)
            if max(size, len(piped)) > limit:
                raise InputError(f"the file is larger than the limit of {limit:,} bytes")
            yield file if size else io.BytesIO(piped)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the name and the folder") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder; name a file in it") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror}") from None


def decoded_lines(file: BinaryIO, refusal: str) -> Iterator[str]:
    r"""Yield the lines of a file in UTF-8, UTF-16, UTF-32 or Windows-1252.

    If the file is not text, raise InputError with the message `refusal`.

    >>> list(decoded_lines(io.BytesIO("n = 4\r\n".encode("utf-16")), "binary"))
    ['n = 4\n']
    """
    wide = _wide_encoding(file.read(HEAD_BYTES))
    file.seek(0)
    stream = io.TextIOWrapper(file, wide or "utf-8", "strict" if wide else "surrogateescape")
    try:
        while line := stream.readline(_LONGEST_LINE + 1):
            if not line.isascii():
                line = _NOT_UTF8.sub(_decode_windows_1252, line.lstrip("\ufeff"))
            line = line.removesuffix("\x1a")  # DOS tools end a file with Ctrl-Z
            if _CONTROL.search(line):
                raise InputError(refusal)
            if len(line) > _LONGEST_LINE:
                raise InputError(
                    f"a line is longer than the limit of {_LONGEST_LINE:,} characters; save the "
                    "numbers as .npy"
                )
            yield line
    except UnicodeDecodeError:
        raise InputError(refusal) from None
    finally:
        stream.close()


def _decode_windows_1252(escaped: re.Match[str]) -> str:
    return escaped[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _wide_encoding(head: bytes) -> str | None:
    """Return the name of a file's UTF-16 or UTF-32 encoding, or None if it has neither.

    A byte-order mark decides. Without one, the first bytes must decode mostly to ASCII.
    """
    for mark, encoding in _WIDE_ENCODINGS.items():
        if head.startswith(mark):
            return encoding
    if b"\0" in head:
        for encoding in _WIDE_ENCODINGS.values():
            sample = head.decode(encoding, errors="replace")
            ascii_count = sum("\t" <= character <= "~" for character in sample)
            if 2 * ascii_count > len(sample):
                return encoding
    return None


# From text to lines


def content_lines(texts: Iterable[str]) -> Iterator[Line]:
    """Yield the lines that have content, with lookalikes in ASCII and (1,2) spelled as 1+2j.

    Lines that are blank, hold only delimiters, or only decorate are left out. A comment is yielded
    if it is a line of its own, and is dropped if it ends another line.
    """
    for number, record in _records(texts):
        text = record
        if not text.isascii():
            text = _LOOKALIKE.sub(lambda match: _LOOKALIKES[match[0]], text)
        if mark := _find_comment_mark(text):
            comment = text[mark.end() :].strip('#%" \n')
            text = text[: mark.start()]
            if comment and not text.strip():
                yield Line(number, comment, is_comment=True)
        if _PAIR_START.search(text) or "Complex[" in text:
            text = _respell_pairs(Line(number, text))
        # A lone "" is how pandas writes a missing value in a single column.
        has_content = text.strip(' \t\n\f,;|"') or text.strip() == '""'
        if has_content and not _DECORATION.fullmatch(text):
            yield Line(number, text.rstrip("\n"))


def _records(texts: Iterable[str]) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, joined to the lines that a quoted field of it runs into.

    A spreadsheet saves a cell with a line break that way. A quote that is not closed soon, and at
    the end of a field, is a stray one and joins nothing.
    """
    numbered: Iterator[tuple[int, str]] = enumerate(texts, start=1)
    ahead: list[tuple[int, str]] = []  # lines that were read in search of a closing quote
    while line := ahead.pop(0) if ahead else next(numbered, None):
        number, text = line
        if _has_open_quote(text) and not _find_comment_mark(text):
            ahead += islice(numbered, HEAD_LINES - len(ahead))
            joined = text
            for count, (_, following) in enumerate(ahead, start=1):
                joined = f"{joined.rstrip()} {following}"
                if '"' in following and not _has_open_quote(joined):
                    if _closes_quotes_at_delimiters(joined):
                        text = joined
                        ahead = ahead[count:]
                    break
        yield number, text


def _has_open_quote(text: str) -> bool:
    """Return whether a quoted field begins in the text and does not end in it."""
    if text.count('"') % 2 == 0:
        return False
    return not all(field["end"] for field in _QUOTED_FIELD.finditer(text))


def _closes_quotes_at_delimiters(text: str) -> bool:
    """Return whether each quoted field ends as CSV requires, so that no quote is a stray one."""
    return all(text[field.end() :][:1] in " \t\n,;|" for field in _QUOTED_FIELD.finditer(text))


def _find_comment_mark(text: str) -> re.Match[str] | None:
    """Find the mark that begins a line's comment. Inside a quoted field there is none."""
    if not ("#" in text or "%" in text or "//" in text):
        return None
    quoted = [field.span() for field in _QUOTED_FIELD.finditer(text) if field["end"]]
    for mark in _COMMENT_MARK.finditer(text):
        if not any(start < mark.start() < end for start, end in quoted):
            return mark
    return None


def _respell_pairs(line: Line) -> str:
    """Return a line's text with (1,2) spelled as 1+2j, except in a title such as `Link (1,2)`."""
    if _SPARSE_ENTRY.match(line.text):
        raise InputError(
            f"{line} gives one entry and its place, as a sparse matrix is printed; save the full "
            "matrix, or a table with the header row,col,value"
        )
    respelled, pair_count = _PAIR.subn(_spell_as_sum, line.text)
    is_row = pair_count > 1 or not count_words(respelled[:HEAD_CHARS])
    return respelled if is_row else line.text


def _spell_as_sum(pair: re.Match[str]) -> str:
    real, imaginary = pair.groups()
    return f"{real}{imaginary}j" if imaginary[0] in "+-" else f"{real}+{imaginary}j"


# From a line to fields


def split_fields(text: str, delimiter: str) -> list[str]:
    r"""Return the fields of a line, without their quotes and without empty fields at the end.

    The mark that ends a row, such as MATLAB's ; or LaTeX's \\, is dropped too.

    >>> split_fields('1 + 2i  "3"', SPACES), split_fields(";1,5;2;;", ";")
    (['1+2i', '3'], ['', '1,5', '2'])
    >>> split_fields("3,1;", ","), split_fields("+-", CHIPS)
    (['3', '1'], ['1', '-1'])
    """
    text = text.rstrip(" \t;\\")
    if delimiter == CHIPS:
        return [{"+": "1", "-": "-1"}.get(chip, chip) for chip in text.strip()]
    if delimiter == SPACES:
        if "i" in text or "j" in text or "I" in text or "J" in text:
            # A gap that has no sign in it, as in "1  2i", still parts two fields.
            text = _SPACED_SIGN.sub(lambda gap: gap[0].replace(" ", "") or " ", text)
        if '"' not in text:
            return text.rstrip(" \t,;").split()
        text = " ".join(text.split())
    if '"' in text:
        fields = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = text.split(delimiter)
    while fields and not fields[-1].strip():
        fields.pop()
    return fields


def refuse_loose_imaginary(line: Line) -> None:
    """Refuse `1 -2i` in a line that spaces delimit, as it could be one entry or two."""
    if loose := _LOOSE_IMAGINARY.search(line.text):
        raise InputError(
            f"line {line.number}: {loose[0].strip()!r} could be an entry or the imaginary part "
            "of the one before it; separate the entries with commas"
        )


# From a field to a number, or to words


def parse_number(field: str) -> complex | None:
    """Return the float or the complex number that a field spells, or None if it spells neither.

    >>> [parse_number(field) for field in ("1,5", "1.0D-03", "(1 + 2i)", "1+-2im", "1.2.3")]
    [1.5, 0.001, (1+2j), (1-2j), None]
    """
    spelled = field.translate(_TO_PYTHON).strip(" \t'")
    with suppress(ValueError):
        return float(spelled)
    if len(spelled) > HEAD_CHARS:
        return None
    for pattern, replacement in _RESPELLINGS:
        spelled = pattern.sub(replacement, spelled)
    with suppress(ValueError):
        return complex(spelled) if "j" in spelled else float(spelled)
    return None


def parse_numbers(fields: Sequence[str]) -> Sequence[complex | None]:
    """Apply `parse_number` to the fields of a row, all at once if they are plainly written."""
    spelled = "\n".join(fields).translate(_TO_PYTHON)
    with suppress(ValueError):
        return list(map(complex if "j" in spelled else float, spelled.split("\n")))
    return list(map(parse_number, fields))


def describe_fault(field: str) -> str:
    """Say why a field that is no finite number cannot be an entry, and what to do about it."""
    shown = field.strip()[:40]
    if shown.strip(",") in _ELLIPSES:
        return f"{shown!r} stands for entries that were left out in printing; save them all"
    if field.strip().removeprefix("-").isdecimal():
        return f"{shown[:9]}... has too many digits for float64; reduce or scale the matrix first"
    return f"{shown!r} is not a finite number; correct it" if shown else "the value is missing"


def is_whole(field: str) -> bool:
    """Return whether a field is written as a whole number: `1` is, and `1.0` is not."""
    return _WHOLE.fullmatch(field) is not None


def respell_whole(field: str) -> str:
    """Return a field such as `1.000e+00` as `1`, and one whose value is not whole as it is."""
    value = parse_number(field)
    return f"{value:.0f}" if isinstance(value, float) and value.is_integer() else field


def count_words(text: str) -> int:
    """Count the words of a text, leaving out numbers, mistyped numbers and missing values.

    >>> count_words("Channel H, 4 x 4"), count_words("1e3, O.5, 2x, NaN, #N/A")
    (3, 0)
    """
    return sum(map(_is_word, _WORD_GAP.split(text[:HEAD_CHARS])))


def _is_word(token: str) -> bool:
    return (
        bool(_WORDLIKE.search(token))
        and not _DECIMAL_START.match(token)
        and not _MISSING_VALUE.fullmatch(token)
        and parse_number(token) is None
    )
