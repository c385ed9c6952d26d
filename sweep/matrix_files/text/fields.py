"""Read a user's file, and decode text however it was saved.

The small grammar of text files: lines, fields, numbers and words.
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

HEAD_BYTES = 4096  # that are enough to tell a format
_LINE = 2**26
# The mark of UTF-32-LE begins with that of UTF-16-LE, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_STRAY = re.compile(r"[\udc80-\udcff]+")  # bytes that are not UTF-8


def read_text(path: Path, *, limit: int) -> str:
    """Read a text file of at most `limit` bytes; see `decoded_lines`."""
    with opened(path, limit=limit) as file:
        return "".join(decoded_lines(file, "the file holds binary data; save it as plain text"))


@contextmanager
def opened(path: Path, *, limit: int) -> Iterator[BinaryIO]:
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
    r"""Decode UTF-8, UTF-16, UTF-32 or Windows-1252 line by line, or raise `refusal`.

    >>> list(decoded_lines(io.BytesIO("n = 4\r\n".encode("utf-16")), "binary"))
    ['n = 4\n']
    """
    wide = _wide_encoding(file.read(HEAD_BYTES))
    file.seek(0)
    stream = io.TextIOWrapper(file, wide or "utf-8", "strict" if wide else "surrogateescape")
    try:
        while line := stream.readline(_LINE + 1):
            if not line.isascii():
                line = _STRAY.sub(_windows, line.lstrip("\ufeff"))
            line = line.removesuffix("\x1a")  # DOS tools end a file with Ctrl-Z
            if _CONTROL.search(line):
                raise InputError(refusal)
            if len(line) > _LINE:
                raise InputError(
                    f"a line is longer than the limit of {_LINE:,} characters; save the numbers "
                    "as .npy"
                )
            yield line
    except UnicodeDecodeError:
        raise InputError(refusal) from None
    finally:
        stream.close()


def _windows(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _wide_encoding(head: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by their mark, or else by reading mostly as ASCII."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if b"\0" in head:
        for encoding in _MARKS.values():
            sample = head.decode(encoding, errors="replace")
            if 2 * sum("\t" <= character <= "~" for character in sample) > len(sample):
                return encoding
    return None


SPACES = " "  # as a delimiter: any run of white space
CHIPS = ""  # as a delimiter: each character is an entry
HEAD = 100  # lines from which the layout is worked out
GLANCE = 400  # characters of a line that are enough to tell its kind

_REAL = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?"
_IMAGINARY = r"[\d.,]+(?:[eEdDf][+-]?\d+)?\*?[ijIJ]"
_LOOKALIKES = (
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\ufeff\u200b\u200e\u200f", "")
    | {chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
)
_LOOKALIKE = re.compile(f"[{''.join(_LOOKALIKES)}]")
# What a spreadsheet writes for a value that it lacks or cannot fit, or above its row numbers.
_CELL_ERROR = r"#(?:N/A|NV\b|[A-Z/0]+[!?]|#*[,;\t])"
_COMMENT = re.compile(
    rf"(?!{_CELL_ERROR})(?:^(?:[#%]|//)|(?<=\s)(?:#|%(?= *[^\W\d])|//))|^\s+%|^\"#\s"
)
# In CSV, a field that begins with a quote runs to the next lone quote, even on a later line.
_QUOTED = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*+(?P<end>")?')
_RULE = re.compile(r"[\s,;|:+]*+[-=*_~]{3}[-=*_~\s,;|:+]*|\s*(\\hline|```\w*)\s*")
_PAIR_START = re.compile(r"\([^(),]*+,")
_PAIR = re.compile(rf"(?:(?<![\w.])\(|\b[cC]omplex[(\[]) *({_REAL}) *, *({_REAL}) *[)\]]")
_PLACED = re.compile(r"\s*\w*\(\d+, ?\d+\)(?:\s*=\s*|\s+)[-+.\d]")  # (1,2) 0.5
# These begin with a plain character and then look behind it, which makes the search fast.
_SPACED_SIGN = re.compile(rf"[ +-](?<=[\d.].)(?:[ +-]++(?={_IMAGINARY})|(?<= ) *[+-] +(?=[ijIJ]))")
_LOOSE_IMAGINARY = re.compile(rf" (?<=[\d.] ) *-{_IMAGINARY}")
_SPELLING = str.maketrans({",": ".", "d": "e", "D": "e", "i": "j", "I": "j", "J": "j", "_": "?"})
# From other languages' spellings to Python's, in this order.
_RESPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r"(?<=\.)(\d+)f(?=[+-]?\d)", r"\1e"),  # 1.5f0
        (r"(?<=[\d.]) *([+-]) *", r"\1"),  # 1 + 2i
        (r"(?<=[\d.])(?:\*?jm|\*1j| ?\*? ?j)", "j"),  # 2im, 2*1i, 2*I
        (rf"(?:(?<=[\d.][+-])j\*?|j\*)({_REAL})$", r"\1j"),  # 1+j2, i*2
        (r"(?<=[\d.])\+-", "-"),  # 1+-2i
    ]
]
_NOT_A_NAME = re.compile(rf"[+-]?(nan|inf|infinity|na|n/a|null|none)|{_CELL_ERROR}.*", re.I)
_NAME = re.compile(r"^\W*[^\W\d]|[^\W\d]{2}")
_DECIMAL = re.compile(r"^\W*\w?\.\d|^\W*\w?\d+\.(?![^\W\d]{2})")
_WHOLE = re.compile(r"\s*[+-]?\d{1,30}\s*")


class Line(NamedTuple):
    number: int  # from 1, as an editor shows it
    text: str
    is_comment: bool = False

    def __str__(self) -> str:
        text = " ".join(self.text[:GLANCE].split())
        return f"line {self.number} ({text[:40] + '...' * (len(text) > 40)!r})"


def _records(texts: Iterable[str]) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, joined to those that a quoted field of it runs into."""
    numbered: Iterator[tuple[int, str]] = enumerate(texts, start=1)
    ahead: list[tuple[int, str]] = []  # lines that were read in search of a closing quote
    while line := ahead.pop(0) if ahead else next(numbered, None):
        number, text = line
        if _has_open_quote(text) and not _comment(text):
            ahead += islice(numbered, HEAD - len(ahead))
            joined = text
            for count, (_, following) in enumerate(ahead, start=1):
                joined = f"{joined.rstrip()} {following}"
                if '"' in following and not _has_open_quote(joined):
                    if _closes_quotes_at_delimiters(joined):
                        text, ahead = joined, ahead[count:]
                    break
        yield number, text


def _has_open_quote(text: str) -> bool:
    return text.count('"') % 2 == 1 and not all(field["end"] for field in _QUOTED.finditer(text))


def _closes_quotes_at_delimiters(text: str) -> bool:
    """Return whether each quoted field ends as CSV requires, so that no quote is a stray one."""
    return all(text[field.end() :][:1] in " \t\n,;|" for field in _QUOTED.finditer(text))


def _comment(text: str) -> re.Match[str] | None:
    """Find the mark that begins a line's comment. Inside a quoted field there is none."""
    if not ("#" in text or "%" in text or "//" in text):
        return None
    quoted = [field.span() for field in _QUOTED.finditer(text) if field["end"]]
    for mark in _COMMENT.finditer(text):
        if not any(start < mark.start() < end for start, end in quoted):
            return mark
    return None


def lines(texts: Iterable[str]) -> Iterator[Line]:
    """Yield the lines that have content. A comment counts only if it is a line of its own."""
    for number, text in _records(texts):
        if not text.isascii():
            text = _LOOKALIKE.sub(lambda match: _LOOKALIKES[match[0]], text)
        if comment := _comment(text):
            text, remark = text[: comment.start()], text[comment.end() :].strip('#%" \n')
            if remark and not text.strip():
                yield Line(number, remark, True)
        if _PAIR_START.search(text) or "Complex[" in text:  # (1,2), as C++ and Fortran write 1+2i
            if _PLACED.match(text):
                raise InputError(
                    f"{Line(number, text)} gives one entry and its place, as a sparse matrix is "
                    "printed; save the full matrix, or a table with the header row,col,value"
                )
            joined, pairs = _PAIR.subn(
                lambda z: f"{z[1]}{'+' * (z[2][0] not in '+-')}{z[2]}j", text
            )
            text = joined if pairs > 1 or not words(joined[:GLANCE]) else text
        # A lone "" is how pandas writes a missing value in a single column.
        if (text.strip(' \t\n\f,;|"') or text.strip() == '""') and not _RULE.fullmatch(text):
            yield Line(number, text.rstrip("\n"))


def split(text: str, delimiter: str) -> list[str]:
    """Split a line into fields, without their quotes, the row's end and empty fields before it.

    >>> split('1 + 2i  "3"', SPACES), split(";1,5;2;;", ";"), split("3,1;", ",")
    (['1+2i', '3'], ['', '1,5', '2'], ['3', '1'])
    """
    text = text.rstrip(" \t;\\")
    if delimiter == CHIPS:
        return [{"+": "1", "-": "-1"}.get(chip, chip) for chip in text.strip()]
    if delimiter == SPACES:
        if "i" in text or "j" in text or "I" in text or "J" in text:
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
    """Between spaces, `1 -2i` is one entry or two."""
    if loose := _LOOSE_IMAGINARY.search(line.text):
        raise InputError(
            f"line {line.number}: {loose[0].strip()!r} could be an entry or the imaginary part "
            "of the one before it; separate the entries with commas"
        )


def number(field: str) -> complex | None:
    """Parse a real or complex number, or return None.

    >>> number("1,5"), number("1.0D-03"), number("(1 + 2i)"), number("1+-2im"), number("1.2.3")
    (1.5, 0.001, (1+2j), (1-2j), None)
    """
    spelled = field.translate(_SPELLING).strip(" \t'")
    with suppress(ValueError):
        return float(spelled)
    if len(spelled) > GLANCE:
        return None
    for pattern, replacement in _RESPELLINGS:
        spelled = pattern.sub(replacement, spelled)
    with suppress(ValueError):
        return complex(spelled) if "j" in spelled else float(spelled)
    return None


def numbers(fields: Sequence[str]) -> Sequence[complex | None]:
    """Apply `number` to a row, at once where it is plainly written."""
    spelled = "\n".join(fields).translate(_SPELLING)
    with suppress(ValueError):
        return list(map(complex if "j" in spelled else float, spelled.split("\n")))
    return list(map(number, fields))


def fault(field: str) -> str:
    """Say why a field is no entry of a matrix."""
    shown = field.strip()[:40]
    if shown.strip(",") in ("...", "\u2026", "\u22ee", "\u22ef", "\u22f1"):
        return f"{shown!r} stands for entries that were left out in printing; save them all"
    if field.strip().removeprefix("-").isdecimal():
        return f"{shown[:9]}... has too many digits for float64; reduce or scale the matrix first"
    return f"{shown!r} is not a finite number; correct it" if shown else "the value is missing"


def is_whole(field: str) -> bool:
    """Whether a field is written as a whole number: `1` is, and `1.0` is not."""
    return _WHOLE.fullmatch(field) is not None


def plainest(field: str) -> str:
    """Spell 1.000e+00 as 1."""
    value = number(field)
    return f"{value:.0f}" if isinstance(value, float) and value.is_integer() else field


def words(text: str) -> int:
    """Count the words, leaving out numbers, mistyped numbers and marks of missing values.

    >>> words("Channel H, 4 x 4"), words("1e3, O.5, 2x, NaN, #N/A")
    (3, 0)
    """
    return sum(
        bool(_NAME.search(token))
        and not _DECIMAL.match(token)
        and not _NOT_A_NAME.fullmatch(token)
        and number(token) is None
        for token in re.split(r"[\s,;|\"']+", text[:GLANCE])
    )
