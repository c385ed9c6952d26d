"""The words of a constellation's points, written as bits or as symbol numbers.

What the columns of a constellation's table mean: the points, their words, or only names.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from sweep.errors import InputError, unknown
from sweep.matrix_files import parts
from sweep.matrix_files.contents import Reading
from sweep.matrix_files.text.fields import Line, fault, is_whole, number, plainest
from sweep.matrix_files.text.labels import are_labels, is_index_name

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


NO_LABELS = "none"  # as the value of `labels`: the points are in the order of their words
UNNAMED_INDEX = "row"  # the name for a column of row numbers that has an empty one
_BALANCED = 0.01  # the largest mean, over the root mean square, that rounded digits may explain


@dataclass
class PointReading(Reading):
    """What the caller wants of a constellation's file, and the words that the file gives."""

    labels: str | None = None
    words: list[int] | None = None

    def option(self, name: str, value: object) -> str:
        """Return an option as it stands in `file(...)`. The command's flags are the matrix's."""
        return f"{name}={value}"


class Role(Enum):
    """What a column holds, by its name."""

    BITS = auto()
    ONE_BIT = auto()
    SYMBOL = auto()  # the word as a number
    INDEX = auto()  # the word as a number, unless another column gives the word
    ROW = auto()  # a row's number or name, which need not be its word
    REAL = auto()
    IMAGINARY = auto()
    RADIUS = auto()
    ANGLE = auto()
    POINT = auto()


# A name is matched as its words in lower case, less those that add nothing, as in "real part".
_FILLER = {"part", "component", "coordinate", "coord", "axis", "value", "values", "in", "of"}
_UNIT = r"deg|degs|degrees?|rad|rads|radians?|pi"
_NAMES = {
    Role.BITS: r"(.* )?(bits?|binary|bin|gray|grey|(bit|code)?words?|bitstring|bitpattern|code)"
    r"( (label|pattern|string|sequence|mapping|dec|decimal))?|(b \d+ ?){2,}",
    Role.ONE_BIT: r"(b|bit) \d+|msb|lsb",
    Role.SYMBOL: r"(labels?|symbols?|sym|mapping|decimal|dec|hex)( (index|idx|id|no|nr|number))?",
    Role.INDEX: r"(point )?(index|idx|indices)",
    Role.ROW: r"[kmn]|name|point (id|no|nr|number)",
    Role.REAL: r"x",
    Role.IMAGINARY: r"y",
    Role.RADIUS: r"r|rho|radius|abs|amp|ampl|amplitude|mag|magnitude|modulus",
    Role.ANGLE: rf"(phase angle|theta|phi|phase|angle|ang|arg|argument)( ({_UNIT}))?|{_UNIT}",
    Role.POINT: r"levels?|points?|complex|iq|[sz]",
}
_SIGNS = str.maketrans(
    {"\u00b0": " deg ", "\u03c0": " pi ", "\u03b8": " theta ", "\u03c1": " rho "}
    | dict.fromkeys("\u03c6\u03d5", " phi ")
)
_RADIANS_IN = {"deg": np.pi / 180, "rad": 1.0, "pi": np.pi}
WORD_ROLES = Role.BITS, Role.SYMBOL, Role.INDEX


def _tokens(name: str) -> list[str]:
    return [token for token in parts.tokens(name.translate(_SIGNS)) if token not in _FILLER]


def roles_of(names: Sequence[str]) -> list[Role | None]:
    """Return the role that each name of a header gives its column, or None if it gives none.

    >>> [role and role.name for role in roles_of(["Bits", "Q", "I", "weight"])]
    ['BITS', 'IMAGINARY', 'REAL', None]
    """
    roles = list(map(_role, names))
    for real, imaginary in parts.pairs(names):
        if roles[real] is not Role.BITS:  # "I bits" and "Q bits" are no coordinates
            roles[real], roles[imaginary] = Role.REAL, Role.IMAGINARY
    return roles


def _role(name: str) -> Role | None:
    text = " ".join(_tokens(name))
    for role, pattern in _NAMES.items():
        if re.fullmatch(pattern, text):
            return role
    if name.strip().lower() in ("value", "values"):
        return Role.POINT
    return Role.ROW if is_index_name(name) else None


@dataclass(frozen=True)
class Column:
    """One field of each point."""

    place: int  # from 1
    name: str
    role: Role | None
    fields: Sequence[str]
    lines: Sequence[Line]  # on which the fields stand

    def __str__(self) -> str:
        return f"the column {self.name[:40]!r}" if self.name else f"column {self.place}"

    @property
    def is_text(self) -> bool:
        return are_labels([field for field in self.fields if field])

    @property
    def is_complex(self) -> bool:
        return any(isinstance(number(field), complex) for field in self.fields)

    @property
    def has_decimals(self) -> bool:
        return not all(map(is_whole, self.fields))

    @property
    def holds_ids(self) -> bool:
        """Whether the fields are distinct whole numbers, none of them negative."""
        ids = {plainest(field) for field in self.fields}
        return len(ids) == len(self.fields) and all(map(str.isdecimal, ids))

    def numbers(self) -> np.ndarray:
        """Return the fields as finite numbers, or say which field is none."""
        values = list(map(number, self.fields))
        for line, field, value in zip(self.lines, self.fields, values, strict=True):
            if value is None or not np.isfinite(value):
                raise InputError(f"line {line.number}, {self}: {fault(field)}")
        return np.array(values)


def is_balanced(points: np.ndarray) -> bool:
    """Return whether the mean of the points is 0, but for their rounding."""
    return bool(abs(points.mean()) <= _BALANCED * np.sqrt(np.mean(abs(points) ** 2)))


def read_columns(columns: Sequence[Column], reading: PointReading) -> np.ndarray:
    """Return the points in the order of the file, and leave their words in `reading`."""
    for column in columns:
        if column.role and not any(column.fields):
            raise InputError(f"{column} has no values; fill it in, or delete its name")
    chosen = _chosen_column(columns, reading.labels)
    coordinates = _coordinates([column for column in columns if column is not chosen], reading)
    others = [column for column in columns if column not in coordinates]
    points = _points(coordinates, reading)
    try:
        source = chosen or (None if reading.labels else _word_column(others))
        if source:
            reading.words = read_words(source.fields, str(source))
            reading.notes.append(f"took the words from {source}")
    except InputError as error:
        raise InputError(
            f"{error}, or give labels={NO_LABELS} to take the points in the order of the file"
        ) from None
    for column in others:
        is_used = source and (column is source or column.role is source.role is Role.ONE_BIT)
        if not is_used:
            reading.notes.append(f"left out {column}")
    return points


def _chosen_column(columns: Sequence[Column], labels: str | None) -> Column | None:
    """Return the column that `labels` gives by its name or its place."""
    if labels is None:
        return None
    for column in columns:
        if labels.lower() in (column.name.lower(), str(column.place)):
            return column
    if labels.lower() == NO_LABELS:
        return None
    choices = [column.name or str(column.place) for column in columns]
    raise InputError(f"labels names an {unknown('column', labels, choices)}")


def _coordinates(columns: Sequence[Column], reading: PointReading) -> list[Column]:
    """Return the columns that give the points' places, and not their words or names."""
    layout = reading.layout
    columns = [column for column in columns if column.place > (layout.index_columns or 0)]
    numeric = [column for column in columns if not column.is_text]
    kept = [column for column in numeric if column.role not in (*WORD_ROLES, Role.ONE_BIT)]
    kept = [column for column in kept if column.role is not Role.ROW or _has_fractions(column)]
    if not kept:  # as in the header bits,symbol
        kept = [column for column in numeric if column.role is Role.SYMBOL][-1:]
    if not kept:
        raise InputError("no column holds the points; list them under a header such as re,im")
    is_named = any(column.name for column in kept)
    if not is_named:
        return kept if layout.index_columns is not None else _unnamed_coordinates(kept, reading)
    # Beside coordinates that are known, a column of unknown name may number the rows.
    known = [column for column in kept if column.role or column.is_complex]
    if len(known) > 1 or any(column.is_complex for column in known):
        return [column for column in kept if column in known or not column.holds_ids]
    return [
        column
        for column in kept
        if column in known or not _holds_words(column) or (column.name and not known)
    ]


def _has_fractions(column: Column) -> bool:
    """Return whether a column holds numbers that could not count rows."""
    return not all(is_whole(plainest(field)) for field in column.fields)


def _holds_words(column: Column) -> bool:
    return are_words(column.fields)


def _unnamed_coordinates(columns: Sequence[Column], reading: PointReading) -> list[Column]:
    """Set aside the columns of a table without a header that can only be labels."""
    layout, count = reading.layout, len(columns[0].fields)
    kept = [column for column in columns if not are_surely_bits(column.fields)] or list(columns)
    if layout.numbers == count * len(kept) or (layout.parts and len(kept) % 2 == 0):
        return kept
    needed = 1 if any(column.is_complex for column in kept) else 2
    while len(kept) > needed:
        labels = [column for column in kept if _holds_words(column)]
        if not labels and not kept[0].holds_ids:
            return kept
        kept.remove(labels[0] if labels else kept[0])
    if len(kept) != 2 or count < 3:
        return kept
    for column, other in (kept, kept[::-1]):
        if not _holds_words(column):
            continue
        counts_rows = read_words(column.fields, "") == list(range(count))
        if column is kept[0] and counts_rows and other.has_decimals and not column.has_decimals:
            return [other]
        if count.bit_count() == 1:
            raise InputError(
                f"{column} ({', '.join(column.fields[:4])}) could hold the points' words or one of "
                f"their coordinates; give labels={column.place} for words, or parts=pairs for real "
                "and imaginary parts"
            )
    return kept


def _points(columns: Sequence[Column], reading: PointReading) -> np.ndarray:
    """Return the points that the columns give, or the bare table if its layout is stated."""
    roles = [column.role for column in columns]
    by_role = dict(zip(roles, columns, strict=True))
    is_known = None not in roles and len(by_role) == len(columns)
    is_named = any(column.name for column in columns)
    if reading.layout.parts or not is_named:
        return np.column_stack([column.numbers() for column in columns])
    if is_known and not any(column.is_complex for column in columns):
        if {Role.REAL, Role.IMAGINARY} <= by_role.keys():
            real, imaginary = by_role[Role.REAL], by_role[Role.IMAGINARY]
            reading.notes.append(f"took {real.name!r} and {imaginary.name!r} as Re and Im")
            return np.asarray(real.numbers() + 1j * imaginary.numbers())
        if Role.ANGLE in by_role and by_role.keys() <= {Role.ANGLE, Role.RADIUS}:
            return _from_polar(by_role.get(Role.RADIUS), by_role[Role.ANGLE], reading)
    if len(columns) == 1:
        return columns[0].numbers()
    strange = [column for column in columns if column.role is None] or columns
    raise InputError(
        f"cannot tell what the header means by {', '.join(repr(c.name[:40]) for c in strange[:6])}"
        "; name the points' columns re,im or r,phase_deg or r,phase_rad, name a column of words "
        "bits, and delete any other column"
    )


def _from_polar(radius: Column | None, angle: Column, reading: PointReading) -> np.ndarray:
    """Return points from their angles and radii. Without radii, they lie on a circle."""
    angles = angle.numbers()
    radii = radius.numbers() if radius else np.ones(len(angles))
    if (radii < 0).any():
        raise InputError(f"{radius} has a negative magnitude; list magnitudes, and not decibels")
    readings = {unit: radii * np.exp(1j * size * angles) for unit, size in _RADIANS_IN.items()}
    units = [unit for unit in readings if _tokens(angle.name)[-1].startswith(unit)]
    if not units:
        # A unit fits if the angles lie within one turn, and the points are then centred on 0.
        turns = {unit: abs(angles).max() * _RADIANS_IN[unit] / (2 * np.pi) for unit in readings}
        units = [unit for unit in readings if turns[unit] < 1.01 and is_balanced(readings[unit])]
    if len(units) != 1:
        raise InputError(
            f"{angle} holds angles, whose unit is not clear; name it phase_deg for degrees, "
            "phase_rad for radians, or phase_pi for multiples of pi"
        )
    unit = {"deg": "degrees", "rad": "radians", "pi": "multiples of pi"}[units[0]]
    reading.notes.append(f"took {angle} as angles in {unit}")
    return np.asarray(readings[units[0]])


def _word_column(columns: Sequence[Column]) -> Column | None:
    """Return the column that gives the words. Bits go before symbol numbers, and indices last."""
    bits = [column for column in columns if column.role is Role.BITS or _spells_bits(column)]
    if single_bits := [column for column in columns if column.role is Role.ONE_BIT]:
        rows = zip(*(column.fields for column in single_bits), strict=True)
        words = ["".join(map(plainest, row)) for row in rows]
        name = ",".join(column.name for column in single_bits)
        bits.append(replace(single_bits[0], name=name, fields=words))
    numbered = [column for column in columns if not column.is_text]
    symbols = [column for column in numbered if column.role is Role.SYMBOL]
    indices = [column for column in numbered if column.role is Role.INDEX]
    if not (bits or symbols):
        _refuse_shuffled([column for column in numbered if column.role in (None, Role.ROW)])
    rivals = bits or symbols or indices
    for rival in rivals[1:]:
        if read_words(rival.fields, str(rival)) != read_words(rivals[0].fields, str(rivals[0])):
            raise InputError(
                f"{rivals[0]} and {rival} give the points different words; choose one, as in "
                f"labels={rival.name or rival.place}"
            )
    return rivals[0] if rivals else None


def _spells_bits(column: Column) -> bool:
    return are_surely_bits(column.fields) or (are_bits(column.fields) and _holds_words(column))


def _refuse_shuffled(columns: Sequence[Column]) -> None:
    """Refuse numbers that could be words, or the old row numbers of a table that was sorted."""
    for column in filter(_holds_words, columns):
        words = read_words(column.fields, str(column))
        if words != sorted(words) and len(words).bit_count() == 1:
            raise InputError(
                f"{column} numbers the points out of order; give "
                f"labels={column.name or column.place} if the numbers are their words"
            )
