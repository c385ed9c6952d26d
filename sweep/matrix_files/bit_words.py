"""The words of a constellation's points, written as bits or as symbol numbers."""

import re
from collections.abc import Sequence

from sweep.errors import InputError
from sweep.matrix_files.fields import plainest

# Quotes, brackets and gaps, as in '01', [0 1] and a spreadsheet's ="01".
_WRAPPING = re.compile(r"""[\s'"=\[\]()_]|, """)
_BITS = re.compile(r"(?:0?b)?([01]{1,64})")
_DECIMAL = re.compile(r"[0-9]{1,9}")
_HEXADECIMAL = re.compile(r"(?:0x)?[0-9a-f]{1,9}")


def _bare(field: str) -> str:
    """Return a word without its wrapping, and with 1.0e+01 spelled as 10."""
    text = _WRAPPING.sub("", field).lower()
    return plainest(text) if "." in text else text


def are_bits(fields: Sequence[str]) -> bool:
    """Return whether the fields are words of several bits, perhaps without their leading zeros."""
    texts = list(map(_bare, fields))
    return all(map(_BITS.fullmatch, texts)) and any(len(text) > 1 for text in texts)


def are_surely_bits(fields: Sequence[str]) -> bool:
    """Return whether the fields are bit words that nobody would write as numbers, such as 01."""
    return are_bits(fields) and any(re.match("0?b|0[01]", _bare(field)) for field in fields)


def are_words(fields: Sequence[str]) -> bool:
    """Return whether `read_words` accepts the fields."""
    try:
        read_words(fields, "")
    except InputError:
        return False
    return True


def read_words(fields: Sequence[str], source: str) -> list[int]:
    """Return the word of each point, as a number from 0. Each word must occur exactly once.

    No list is complete in two bases, so the base need not be stated. `source` names the fields
    in an error.

    >>> read_words(["0", "1", "11", "10"], ""), read_words(["1", "2", "4", "3"], "")
    ([0, 1, 3, 2], [0, 1, 3, 2])
    """
    texts, count = list(map(_bare, fields)), len(fields)
    first = 0
    if are_bits(fields):
        texts = [text.rpartition("b")[2] for text in texts]
        words = [int(text, 2) for text in texts]
        length = max(map(len, texts))
        if count != 2**length:
            raise InputError(
                f"{source} has words of {length} bits, which need {2**length:,} points, but there "
                f"are {count:,}; list one point for each word"
            )
    elif all(map(_DECIMAL.fullmatch, texts)):
        words = list(map(int, texts))
        first = 0 if 0 in words else 1
    elif all(map(_HEXADECIMAL.fullmatch, texts)) and {"0", "00", "0x0", "0x00"} & set(texts):
        words = [int(text, 16) for text in texts]
    else:
        odd = next(k for k, text in enumerate(texts) if not _DECIMAL.fullmatch(text))
        raise InputError(
            f"{source} gives point {odd + 1} the word {fields[odd].strip()[:40]!r}; write bits "
            "such as 0110, or symbol numbers from 0 or from 1"
        )
    owners: dict[int, int] = {}
    for point, word in enumerate(words, start=1):
        if owners.setdefault(word, point) != point:
            raise InputError(
                f"{source} gives points {owners[word]} and {point} the same word, "
                f"{texts[point - 1]}; give each point its own"
            )
    if missing := set(range(first, first + count)) - set(words):
        raise InputError(
            f"{source} lacks the number {min(missing)}; number the {count:,} points from 0 or from "
            "1 without a gap"
        )
    return [word - first for word in words]
