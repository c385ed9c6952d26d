"""Decide which columns of a constellation's table hold the points, and which their words.

A point's word is the bits that the point carries. Its coordinates are its real and imaginary
parts, or its radius and angle, or one real or complex number. A column's role is what its name says
that it holds. Where the names say nothing, the values decide, and a column that could be either
words or a coordinate is refused. Columns that are neither, such as row numbers, are left out.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from sweep.errors import InputError, unknown
from sweep.matrix_files import parts
from sweep.matrix_files.constellations.bit_words import (
    are_bits,
    are_surely_bits,
    are_words,
    read_words,
)
from sweep.matrix_files.contents import Reading
from sweep.matrix_files.text.fields import (
    Line,
    describe_fault,
    is_whole,
    parse_number,
    respell_whole,
)
from sweep.matrix_files.text.labels import are_labels, is_index_name


class Role(Enum):
    """What a column holds, by its name."""

    BITS = auto()  # the word as bits
    ONE_BIT = auto()  # one bit of the word
    SYMBOL = auto()  # the word as a number
    INDEX = auto()  # the word as a number, unless another column gives the word
    ROW = auto()  # a row's number or name, which need not be its word
    REAL = auto()
    IMAGINARY = auto()
    RADIUS = auto()
    ANGLE = auto()
    POINT = auto()  # the whole point, as one real or complex number


# The roles of a column that gives whole words.
WORD_ROLES = Role.BITS, Role.SYMBOL, Role.INDEX
# The value of the option `labels` that says that the points are in the order of their words.
NO_LABELS = "none"
# The name that a column of row numbers gets if its own is empty.
UNNAMED_INDEX = "row"
# The largest mean of the points, over their root mean square, that rounded digits may explain.
_LARGEST_ROUNDED_MEAN = 0.01
# The units of angles: the radians in each, and what a message calls it.
_RADIANS_IN = {"deg": np.pi / 180, "rad": 1.0, "pi": np.pi}
_UNIT_NAMES = {"deg": "degrees", "rad": "radians", "pi": "multiples of pi"}

# The degree sign and the Greek letters in names, spelled out.
_SIGNS = str.maketrans(
    {"\u00b0": " deg ", "\u03c0": " pi ", "\u03b8": " theta ", "\u03c1": " rho "}
    | dict.fromkeys("\u03c6\u03d5", " phi ")
)
# Words that add nothing to a name, as in "x coordinate" or "phase in degrees".
_FILLER = {"part", "component", "coordinate", "coord", "axis", "value", "values", "in", "of"}
# The unit of an angle, as a name spells it.
_UNIT = r"deg|degs|degrees?|rad|rads|radians?|pi"
# The names that give each role. A name is matched as its words and numbers in lower case, without
# fillers, and the first match wins. Pairs such as re,im and I,Q are found by `parts`.
_NAME_PATTERNS = {
    # "bits", "Gray code", "bit pattern", "b1b0"
    Role.BITS: r"(.* )?(bits?|binary|bin|gray|grey|(bit|code)?words?|bitstring|bitpattern|code)"
    r"( (label|pattern|string|sequence|mapping|dec|decimal))?|(b \d+ ?){2,}",
    # "b0", "bit 1", "MSB"
    Role.ONE_BIT: r"(b|bit) \d+|msb|lsb",
    # "label", "symbol index", "hex"
    Role.SYMBOL: r"(labels?|symbols?|sym|mapping|decimal|dec|hex)( (index|idx|id|no|nr|number))?",
    # "index", "point idx"
    Role.INDEX: r"(point )?(index|idx|indices)",
    # "k", "name", "point no"
    Role.ROW: r"[kmn]|name|point (id|no|nr|number)",
    Role.REAL: r"x",
    Role.IMAGINARY: r"y",
    Role.RADIUS: r"r|rho|radius|abs|amp|ampl|amplitude|mag|magnitude|modulus",
    # "theta", "phase_deg", "degrees"
    Role.ANGLE: rf"(phase angle|theta|phi|phase|angle|ang|arg|argument)( ({_UNIT}))?|{_UNIT}",
    # "level", "points", "IQ", "z"
    Role.POINT: r"levels?|points?|complex|iq|[sz]",
}


@dataclass
class PointReading(Reading):
    """What the caller wants of a constellation's file, and the words that the file gives."""

    labels: str | None = None  # the option that names the column or the variable with the words
    words: list[int] | None = None  # the word of each point, from 0, once they have been read

    def option(self, name: str, value: object) -> str:
        """Return an option as it is typed in `file(...)`, since flags apply only to a matrix."""
        return f"{name}={value}"


@dataclass(frozen=True)
class Column:
    """A column of a constellation's table. As a string, it is what a message calls the column."""

    place: int  # counting from 1
    name: str  # empty if the column has none
    role: Role | None  # None if the name says nothing
    fields: Sequence[str]  # one for each point
    lines: Sequence[Line]  # the line on which each field stands

    def __str__(self) -> str:
        return f"the column {self.name[:40]!r}" if self.name else f"column {self.place}"

    @property
    def is_text(self) -> bool:
        """True if no field could be a number, not even a mistyped one."""
        return are_labels([field for field in self.fields if field])

    @property
    def is_complex(self) -> bool:
        """True if any field is written as a complex number."""
        return any(isinstance(parse_number(field), complex) for field in self.fields)

    @property
    def has_decimals(self) -> bool:
        """True if any field is not written as a whole number, as 1.0 is not."""
        return not all(map(is_whole, self.fields))

    @property
    def has_fractions(self) -> bool:
        """True if the value of any field is not whole, so that the column cannot count rows."""
        return not all(is_whole(respell_whole(field)) for field in self.fields)

    @property
    def holds_ids(self) -> bool:
        """True if the fields are distinct whole numbers, none of them negative."""
        ids = {respell_whole(field) for field in self.fields}
        return len(ids) == len(self.fields) and all(map(str.isdecimal, ids))

    @property
    def could_be_words(self) -> bool:
        """True if the fields are a complete list of words, as bits or as symbol numbers."""
        return are_words(self.fields)

    def words(self) -> list[int]:
        """Return the fields as words from 0, or say why they are no complete list of words."""
        return read_words(self.fields, str(self))

    def numbers(self) -> np.ndarray:
        """Return the fields as finite numbers, or say which field is none."""
        values = list(map(parse_number, self.fields))
        for line, field, value in zip(self.lines, self.fields, values, strict=True):
            if value is None or not np.isfinite(value):
                raise InputError(f"line {line.number}, {self}: {describe_fault(field)}")
        return np.array(values)


def read_columns(columns: Sequence[Column], reading: PointReading) -> np.ndarray:
    """Return the points in the order of the file, and leave their words in `reading`.

    The points are a vector. If their columns have no names, or the user states the `parts`, they
    are instead a table of shape (point, coordinate), whose columns the caller joins.
    """
    for column in columns:
        if column.role and not any(column.fields):
            raise InputError(f"{column} has no values; fill it in, or delete its name")
    word_column = _stated_word_column(columns, reading.labels)
    candidates = [column for column in columns if column is not word_column]
    coordinates = _coordinate_columns(candidates, reading)
    others = [column for column in columns if column not in coordinates]
    points = _points(coordinates, reading)
    try:
        if word_column is None and not reading.labels:
            word_column = _guess_word_column(others)
        if word_column:
            reading.words = word_column.words()
            reading.notes.append(f"took the words from {word_column}")
    except InputError as error:
        raise InputError(
            f"{error}, or give labels={NO_LABELS} to take the points in the order of the file"
        ) from None

    uses_single_bits = word_column is not None and word_column.role is Role.ONE_BIT
    for column in others:
        is_used = column is word_column or (uses_single_bits and column.role is Role.ONE_BIT)
        if not is_used:
            reading.notes.append(f"left out {column}")
    return points


def is_balanced(points: np.ndarray) -> bool:
    """Return whether the mean of the points is 0, but for their rounding."""
    return bool(abs(points.mean()) <= _LARGEST_ROUNDED_MEAN * np.sqrt(np.mean(abs(points) ** 2)))


# What the names say


def roles_of(names: Sequence[str]) -> list[Role | None]:
    """Return the role that each name of a header gives its column, or None if it gives none.

    >>> [role and role.name for role in roles_of(["Bits", "Q", "I", "weight"])]
    ['BITS', 'IMAGINARY', 'REAL', None]
    """
    roles = list(map(_role_of, names))
    for real, imaginary in parts.find_pairs(names):
        if roles[real] is not Role.BITS:  # "I bits" and "Q bits" are no coordinates
            roles[real] = Role.REAL
            roles[imaginary] = Role.IMAGINARY
    return roles


def _role_of(name: str) -> Role | None:
    text = " ".join(_tokens(name))
    for role, pattern in _NAME_PATTERNS.items():
        if re.fullmatch(pattern, text):
            return role
    if name.strip().lower() in ("value", "values"):  # beside other words, these are fillers
        return Role.POINT
    return Role.ROW if is_index_name(name) else None


def _tokens(name: str) -> list[str]:
    """Return the words and numbers of a name in lower case, without the fillers."""
    return [token for token in parts.tokens(name.translate(_SIGNS)) if token not in _FILLER]


# The points


def _coordinate_columns(columns: Sequence[Column], reading: PointReading) -> list[Column]:
    """Return the columns that give the points' coordinates, and not their words or names."""
    stated_label_count = reading.layout.index_columns
    columns = [column for column in columns if column.place > (stated_label_count or 0)]
    numeric = [column for column in columns if not column.is_text]
    kept = list(filter(_could_be_coordinate, numeric))
    if not kept:  # in the header `bits,symbol`, the symbol is the point
        kept = [column for column in numeric if column.role is Role.SYMBOL][-1:]
    if not kept:
        raise InputError("no column holds the points; list them under a header such as re,im")
    if any(column.name for column in kept):
        return _named_coordinates(kept)
    if stated_label_count is not None:
        return kept
    return _unnamed_coordinates(kept, reading)


def _could_be_coordinate(column: Column) -> bool:
    if column.role is Role.ROW:  # a column `n` that holds 0.5 does not number the rows
        return column.has_fractions
    return column.role not in (*WORD_ROLES, Role.ONE_BIT)


def _named_coordinates(columns: Sequence[Column]) -> list[Column]:
    """Return the coordinates among named columns: all but those that seem to be labels.

    A column is known, and always kept, if it has a role or holds complex numbers.
    """
    known = [column for column in columns if column.role or column.is_complex]
    known_give_points = len(known) > 1 or any(column.is_complex for column in known)

    def is_label(column: Column) -> bool:
        if known_give_points:  # in `Nummer,re,im`, any ids will do
            return column.holds_ids
        # Beside `level`, or under pandas' empty name, only a complete list of words will do.
        return column.could_be_words and (bool(known) or not column.name)

    return [column for column in columns if column in known or not is_label(column)]


def _unnamed_coordinates(columns: Sequence[Column], reading: PointReading) -> list[Column]:
    """Return the columns of a table without a header, less those that can only be labels."""
    layout = reading.layout
    count = len(columns[0].fields)
    kept = [column for column in columns if not are_surely_bits(column.fields)] or list(columns)
    fills_stated_shape = layout.numbers_per_matrix == count * len(kept)
    if fills_stated_shape or (layout.parts and len(kept) % 2 == 0):
        return kept

    # Of more columns than a point needs, as in `3,0.5,-0.5`, drop words, and ids on the left.
    needed = 1 if any(column.is_complex for column in kept) else 2
    while len(kept) > needed:
        word_columns = [column for column in kept if column.could_be_words]
        if word_columns:
            kept.remove(word_columns[0])
        elif kept[0].holds_ids:
            del kept[0]
        else:
            return kept
    if len(kept) != 2 or count < 3:
        return kept

    # Two columns are Re and Im, unless one of them could number the real levels in the other.
    left, right = kept
    counts_rows = left.could_be_words and left.words() == list(range(count))
    if counts_rows and right.has_decimals and not left.has_decimals:  # as in `0,-3.0`
        return [right]
    for column in kept:
        if column.could_be_words and count.bit_count() == 1:
            raise InputError(
                f"{column} ({', '.join(column.fields[:4])}) could hold the points' words or one of "
                f"their coordinates; give labels={column.place} for words, or parts=pairs for real "
                "and imaginary parts"
            )
    return kept


def _points(columns: Sequence[Column], reading: PointReading) -> np.ndarray:
    """Return the points that columns of coordinates give, as a vector.

    If the columns have no names, or the user states `parts`, return them as (point, coordinate).
    """
    if reading.layout.parts or not any(column.name for column in columns):
        return np.column_stack([column.numbers() for column in columns])
    by_role = {column.role: column for column in columns}
    has_distinct_roles = None not in by_role and len(by_role) == len(columns)
    if has_distinct_roles and not any(column.is_complex for column in columns):
        if Role.REAL in by_role and Role.IMAGINARY in by_role:
            real = by_role[Role.REAL]
            imaginary = by_role[Role.IMAGINARY]
            reading.notes.append(f"took {real.name!r} and {imaginary.name!r} as Re and Im")
            return np.asarray(real.numbers() + 1j * imaginary.numbers())
        if Role.ANGLE in by_role and by_role.keys() <= {Role.ANGLE, Role.RADIUS}:
            return _polar_points(by_role.get(Role.RADIUS), by_role[Role.ANGLE], reading)
    if len(columns) == 1:
        return columns[0].numbers()
    unclear = [column for column in columns if column.role is None] or columns
    listing = ", ".join(repr(column.name[:40]) for column in unclear[:6])
    raise InputError(
        f"cannot tell what the header means by {listing}; name the points' columns re,im or "
        "r,phase_deg or r,phase_rad, name a column of words bits, and delete any other column"
    )


def _polar_points(radius: Column | None, angle: Column, reading: PointReading) -> np.ndarray:
    """Return points from their angles and radii. Without radii, they lie on the unit circle.

    The angles' unit is the one that ends their name, as in `phase_deg`. Otherwise it is the only
    unit in which they lie within one turn, and give points whose mean is 0.
    """
    angles = angle.numbers()
    radii = radius.numbers() if radius else np.ones(len(angles))
    if (radii < 0).any():
        raise InputError(f"{radius} has a negative magnitude; list magnitudes, and not decibels")
    points_in = {unit: radii * np.exp(1j * size * angles) for unit, size in _RADIANS_IN.items()}

    def fits(unit: str) -> bool:
        turns = abs(angles).max() * _RADIANS_IN[unit] / (2 * np.pi)
        return turns < 1.01 and is_balanced(points_in[unit])

    last_word = _tokens(angle.name)[-1]
    units = [unit for unit in _RADIANS_IN if last_word.startswith(unit)]
    if not units:
        units = list(filter(fits, _RADIANS_IN))
    if len(units) != 1:
        raise InputError(
            f"{angle} holds angles, whose unit is not clear; name it phase_deg for degrees, "
            "phase_rad for radians, or phase_pi for multiples of pi"
        )
    [unit] = units
    reading.notes.append(f"took {angle} as angles in {_UNIT_NAMES[unit]}")
    return np.asarray(points_in[unit])


# The words


def _stated_word_column(columns: Sequence[Column], labels: str | None) -> Column | None:
    """Return the column that the option `labels` gives by its name or its place, if any."""
    if labels is None:
        return None
    for column in columns:
        if labels.lower() in (column.name.lower(), str(column.place)):
            return column
    if labels.lower() == NO_LABELS:
        return None
    choices = [column.name or str(column.place) for column in columns]
    raise InputError(f"labels names an {unknown('column', labels, choices)}")


def _guess_word_column(columns: Sequence[Column]) -> Column | None:
    """Return the column that gives the words, among those that are no coordinates, if any does.

    Bits go before symbol numbers, and indices come last. Columns of the same rank must agree.
    """
    bits = [column for column in columns if column.role is Role.BITS or _spells_bits(column)]
    single_bits = [column for column in columns if column.role is Role.ONE_BIT]
    if single_bits:
        bits.append(_join_single_bits(single_bits))
    numeric = [column for column in columns if not column.is_text]
    symbols = [column for column in numeric if column.role is Role.SYMBOL]
    indices = [column for column in numeric if column.role is Role.INDEX]
    if not (bits or symbols):
        _refuse_shuffled([column for column in numeric if column.role in (None, Role.ROW)])
    candidates = bits or symbols or indices
    if not candidates:
        return None
    chosen, *rivals = candidates
    for rival in rivals:
        if rival.words() != chosen.words():
            raise InputError(
                f"{chosen} and {rival} give the points different words; choose one, as in "
                f"labels={rival.name or rival.place}"
            )
    return chosen


def _spells_bits(column: Column) -> bool:
    """Return whether a column holds bits whatever its name, as 00, 01, ... or 0, 1, 10, 11 do."""
    return are_surely_bits(column.fields) or (are_bits(column.fields) and column.could_be_words)


def _join_single_bits(columns: Sequence[Column]) -> Column:
    """Return columns such as `b1,b0` as one column of words, with the leftmost bit highest."""
    rows = zip(*(column.fields for column in columns), strict=True)
    words = ["".join(map(respell_whole, row)) for row in rows]
    name = ",".join(column.name for column in columns)
    return replace(columns[0], name=name, fields=words)


def _refuse_shuffled(columns: Sequence[Column]) -> None:
    """Refuse numbers such as 0, 1, 3, 2: they are words, or the old row numbers of sorted rows."""
    for column in columns:
        if not column.could_be_words:
            continue
        words = column.words()
        if words != sorted(words) and len(words).bit_count() == 1:
            raise InputError(
                f"{column} numbers the points out of order; give "
                f"labels={column.name or column.place} if the numbers are their words"
            )
