"""Parse the words of a constellation's points.

A point's word is the bits that the point carries. A file may write it as bits (`0110`), or as a
symbol number in decimal, from 0 or from 1, or in hexadecimal. A field is one word as text.
"""

import re
from collections.abc import Sequence

from sweep.errors import InputError
from sweep.matrix_files.text.fields import respell_whole

# The quotes, brackets and gaps in a word, as in '01', [0 1], (0, 1) and a spreadsheet's ="01".
_WRAPPING = re.compile(r"""[\s'"=\[\]()_]|, """)
# Bits, as in "0110", "b0110" or "0b0110".
_BITS = re.compile(r"(?:0?b)?([01]{1,64})")
# A start that bits have and numbers lack: the prefix b or 0b, or a leading zero.
_START_OF_BITS = re.compile("0?b|0[01]")
# A symbol number, as in "12".
_DECIMAL = re.compile(r"[0-9]{1,9}")
# A symbol number in lower case, as in "c" or "0x0c".
_HEXADECIMAL = re.compile(r"(?:0x)?[0-9a-f]{1,9}")
# The spellings of 0, from which hexadecimal numbers must count.
_HEXADECIMAL_ZEROS = {"0", "00", "0x0", "0x00"}


def read_words(fields: Sequence[str], source: str) -> list[int]:
    """Return the word of each point, as a number from 0. Each word must occur exactly once.

    The base need not be stated, because no two bases read the same fields as different complete
    lists. `source` names the fields in an error.

    >>> read_words(["0", "1", "11", "10"], ""), read_words(["1", "2", "4", "3"], "")
    ([0, 1, 3, 2], [0, 1, 3, 2])
    """
    texts = list(map(_unwrap, fields))
    count = len(fields)
    lowest = 0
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
        lowest = 0 if 0 in words else 1
    elif all(map(_HEXADECIMAL.fullmatch, texts)) and _HEXADECIMAL_ZEROS.intersection(texts):
        words = [int(text, 16) for text in texts]
    else:
        faulty = next(k for k, text in enumerate(texts) if not _DECIMAL.fullmatch(text))
        raise InputError(
            f"{source} gives point {faulty + 1} the word {fields[faulty].strip()[:40]!r}; write "
            "bits such as 0110, or symbol numbers from 0 or from 1"
        )

    point_of: dict[int, int] = {}
    for point, word in enumerate(words, start=1):
        if word in point_of:
            raise InputError(
                f"{source} gives points {point_of[word]} and {point} the same word, "
                f"{texts[point - 1]}; give each point its own"
            )
        point_of[word] = point
    if missing := set(range(lowest, lowest + count)) - set(words):
        raise InputError(
            f"{source} lacks the number {min(missing)}; number the {count:,} points from 0 or from "
            "1 without a gap"
        )
    return [word - lowest for word in words]


def are_words(fields: Sequence[str]) -> bool:
    """Return whether `read_words` accepts the fields."""
    try:
        read_words(fields, "")
    except InputError:
        return False
    return True


def are_bits(fields: Sequence[str]) -> bool:
    """Return whether the fields are words of several bits, perhaps without their leading zeros."""
    texts = list(map(_unwrap, fields))
    return all(map(_BITS.fullmatch, texts)) and any(len(text) > 1 for text in texts)


def are_surely_bits(fields: Sequence[str]) -> bool:
    """Return whether the fields are bit words that nobody would write as numbers, such as 01."""
    return are_bits(fields) and any(_START_OF_BITS.match(_unwrap(field)) for field in fields)


def _unwrap(field: str) -> str:
    """Return a word in lower case, without its wrapping, and with 1.0e+01 spelled as 10."""
    text = _WRAPPING.sub("", field).lower()
    return respell_whole(text) if "." in text else text
