"""Tell the labels of a table from its entries, or refuse where both would fit.

Words are labels, and so is a column that its name calls an index. Whole numbers at the top or on
the left are labels if they count and the rest of the table is written with decimals.

Tables that give the place of each entry in columns of their own, such as `rx,tx,value`.
"""

import math
import re
from collections.abc import Sequence
from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np

from sweep.errors import InputError
from sweep.matrix_files import parts
from sweep.matrix_files.contents import Reading
from sweep.matrix_files.parts import tokens
from sweep.matrix_files.text.fields import HEAD, Line, is_whole, number, plainest, words

Rows = Sequence[Sequence[str]]

ROW_NAMES = {"row", "rx", "receiver", "receive", "i"}
COLUMN_NAMES = {"col", "column", "tx", "transmitter", "transmit", "user", "j"}
_SUMMARIES = {"total", "sum", "mean", "average"}
_CLOCKS = {"time", "timestamp", "freq", "frequency"}
_INDEX_NAMES = re.compile(
    r"(unnamed|level) \d+|.* (id|idx|index)"
    r"|((id|idx|ind|index|no|nr|num|number|row|col|column|rx|tx|receiver?|transmit(ter)?|ant"
    r"|antenna|user|chip|subcarrier|snapshot|sample|trial|frame|packet|slot|realization|obs"
    r"|observation|matrix)\b ?)+"
)
_VALUE_NAMES = {"value", "val", "entry"}
# A row's number with its punctuation, as R prints it, or a date, or a time of day.
_MARK = re.compile(r"\[\d+,?\]|\d+[:)]|\d{1,4}([-/.])\d\d?\1\d{1,4}([ T].*)?|\d\d?:\d\d(:[\d.]+)?")


def column(rows: Rows, index: int) -> list[str]:
    return [row[index].strip() if index < len(row) else "" for row in rows]


def are_labels(fields: Sequence[str]) -> bool:
    """Whether no field could be an entry, not even a mistyped one."""
    return all(_MARK.fullmatch(f) or (words(f) and number(f) is None) for f in fields)


def counts(fields: Sequence[str], *starts: int) -> bool:
    """Whether the fields are whole numbers in steps of 1, from any of `starts` if there are any."""
    if not fields or not all(map(is_whole, fields)) or (starts and int(fields[0]) not in starts):
        return False
    padded = enumerate(map(str.strip, fields), int(fields[0]))
    return all(field == str(k).zfill(len(field)) for k, field in padded)


def whole_share(rows: Rows, first: int) -> float:
    """The share of whole numbers among the entries, zeros aside, from column `first` on."""
    entries = [field for row in rows for field in row[first : first + 32] if field.strip(" -0")]
    return sum(map(is_whole, entries)) / len(entries) if entries else 1.0


def corner(rows: Rows) -> list[str]:
    """The fields above the rows' labels, if the first row is a header such as `,0,1,2`."""
    if len(rows) < 2 or not rows[0] or len(rows[1]) < 2:
        return []
    first = ["", *rows[0]] if len(rows[0]) == len(rows[1]) - 1 else rows[0]
    names = list(takewhile(lambda name: name.strip() in ("", "#") or words(name), first))
    top, lefts = first[len(names) :], [column(rows[1:], k) for k in range(len(names))]
    if not names or not top:
        return []
    is_known = all(not name.strip() or is_index_name(name) for name in names)
    has_decimals, left = whole_share(rows[1:], len(names)) < 0.1, lefts[0]
    if len(names) > 1:
        is_indexed = all(are_labels(one) or all(map(str.isdigit, one)) for one in lefts)
        is_header = is_known and is_indexed and counts(top, 0, 1)
    elif are_labels(left):
        is_apart = len(left) > 2 and _stands_apart(names[0], left)
        is_header = (
            not words(names[0])
            or (counts(top, 0, 1) and (is_known or is_apart))
            or (is_apart and _are_ids(top) and (has_decimals or _rise_evenly(top)))
        )
    elif _are_ids(top) and _are_ids(left):
        evidence = counts(top, 0, 1), counts(left, 0, 1), has_decimals
        is_header = sum(evidence) + (is_known and len(top) > 1 and counts(top, 0)) >= 2
    else:
        is_header = is_known and len(left) > 1 and counts(left, 0, 1) and has_decimals
    return names if is_header else []


def index_columns(
    rows: Rows, names: Sequence[str], width: int, is_sure: bool, reading: Reading
) -> list[int]:
    """The columns that label the rows. Unless `is_sure`, the `names` may be a title's words."""
    found: list[int] = []
    while len(found) < width - 1 and (names or len(rows) > 1):
        is_nameless = bool(names) and not found and not names[0].strip()
        if not (is_nameless or are_labels(column(rows, len(found)))):
            break
        found.append(len(found))
    if not names:
        return found
    values = {k for pair in parts.pairs(names) for k in pair}
    if width > 2 and names[-1].strip().lower() in _VALUE_NAMES:
        values.add(width - 1)
    named = []
    for k in (k for k in range(width) if k not in values and k not in found):
        fields = column(rows, k)
        is_index = values or (is_index_name(names[k]) and names.count(names[k]) == 1)
        first = "".join(parts.tokens(names[k])[:1])
        is_clock = first in _CLOCKS or (first in ("t", "f") and _rise_evenly(fields))
        is_clock &= k == len(found) and is_sure and not re.search(r"\d", names[k])
        is_worded = (is_sure or is_index) and len(rows) > 1 and are_labels(fields)
        if is_clock or is_worded or (is_index and all(is_whole(plainest(f)) for f in fields)):
            named.append(k)
    if len(named) == 1 and not (is_sure or values or whole_share(rows, named[0] + 1) < 0.1):
        named = named if counts(column(rows, named[0]), 0, 1) else []
    found = sorted(found + named) if len(found + named) < width else found
    return found if values else sorted(found + _odd_column(rows, names, found, reading))


def _odd_column(rows: Rows, names: Sequence[str], index: list[int], reading: Reading) -> list[int]:
    """The first or the last column, if it is named unlike the others and numbers the rows."""
    kept = [k for k in range(len(names)) if k not in index]
    for k in (kept[0], kept[-1]) if len(kept) > 2 and len(rows) > 2 else ():
        others = [other for other in kept if other != k]
        if not _stands_apart(names[k], [names[other] for other in others]):
            continue
        fields = _respelled(column(rows, k))
        has_decimals = whole_share([list(map(plainest, column(rows, others[0])))], 0) < 0.5
        if counts(fields, 0, 1) and (has_decimals or is_index_name(names[k])):
            return [k]
        holds_ids = _are_ids(fields) and not _are_ids(column(rows, others[0]))
        if holds_ids or _rise_evenly(fields) or names[k].strip().lower() in _SUMMARIES:
            raise InputError(
                f"the column {names[k].strip()[:40]!r} ({', '.join(fields[:3])}) is named unlike "
                f"the others; give {reading.option('index_columns', len(index))} if it is "
                "part of the matrix, or else "
                + (f"{len(index) + 1}" if k == kept[0] else "delete it")
            )
    return []


def refuse_summary(fields: Sequence[str], reading: Reading) -> None:
    """Refuse a last row whose label says that it sums up the others."""
    if fields[-1].lower().rstrip(":") in _SUMMARIES:
        raise InputError(
            f"the row {fields[-1]!r} seems to sum up the others; delete it, or keep it with "
            f"{reading.option('index_columns', 1)}"
        )


def continues_labels(rows: Rows, index: int) -> bool:
    """Whether a column holds the second halves of labels such as `Rx 1`."""
    before, fields = column(rows, index - 1), column(rows, index)
    groups = [[f for b, f in zip(before, fields, strict=True) if b == word] for word in {*before}]
    if not all(len(group) > 1 and _are_ids(group) for group in groups):
        return False
    is_rising = len(groups) == 1 and len(fields) > 2 and fields == sorted(fields, key=int)
    has_decimals = whole_share(rows, index + 1) < 0.1
    return is_rising or has_decimals or all(counts(group, 0, 1) for group in groups)


def is_numbering(
    fields: Sequence[str], share: float, what: str, doubted: Sequence[int], reading: Reading
) -> bool:
    """Whether the first row or column numbers the others, of which `share` are whole numbers.

    Even among whole numbers, counting from one of the starts in `doubted` is refused as unclear.
    """
    if share < 0.1 and (counts(fields, 0) or (len(fields) > 2 and counts(fields))):
        return True
    starts = (0, 1) if share < 0.5 else doubted
    if (starts and counts(fields, *starts)) or (share < 0.1 and fields[2:] and _are_ids(fields)):
        raise _unclear(what, fields, reading)
    values = [plainest(field) for field in fields[:9]]
    if counts(values, 0, 1) and (len(values) > 2 or (share < 1 and counts(values, 1))):
        remark = f"took {what} as entries, although it counts from {int(values[0])}"
        reading.guessed(remark, _option(what), 1)
    return False


def refuse_unnamed_indices(rows: Rows, first: Line, reading: Reading) -> None:
    """Refuse rows such as `0,1,0.52`, which may each give one entry and its place."""
    left, right = column(rows, 0), column(rows, 1)
    places = list(zip(_respelled(left), _respelled(right), strict=True))
    if len(rows) > 3 and all(i.isdecimal() and j.isdecimal() for i, j in places):
        is_written_whole = is_whole(left[0]) and is_whole(right[0])
        is_grid = len(rows[0]) < 5 and (_is_grid(places) or _is_grid(places[1:]))
        if is_grid or (is_written_whole and whole_share(rows[1:], 2) < 0.1):
            raise InputError(
                f"from {first} the first two columns could be entries or the places of entries; "
                f"for entries, give {reading.option('index_columns', 0)}; for places that run row "
                f"by row, make that 2 and give the shape, as in {reading.option('shape', '8x4')}; "
                "and for others, head the table with row,col,value or row,col,real,imag"
            )


def refuse_decimal_numbering(rows: Rows, reading: Reading) -> None:
    """Refuse a first column 0.0, 1.0, 2.0: numpy.savetxt writes an index as it writes entries."""
    left = column(rows, 0)
    is_decimal = len(rows) > 2 and not any(map(is_whole, left))
    if is_decimal and counts(_respelled(left), 0, 1) and whole_share(by_value(rows), 1) < 0.1:
        raise _unclear("column 1", _respelled(left), reading)


def by_value(rows: Rows) -> Rows:
    """The first columns, with whole numbers spelled as such."""
    return [list(map(plainest, row[:9])) for row in rows]


def is_index_name(name: str) -> bool:
    """Return whether a column of this name numbers the rows, as `id` or `antenna` does."""
    return name.strip() == "#" or _INDEX_NAMES.fullmatch(" ".join(parts.tokens(name))) is not None


def are_names(fields: Sequence[str]) -> bool:
    """Whether words are plainly the names of columns, and not those of a sentence."""
    is_numbered = len(fields) > 2 and _stands_apart(fields[0], fields[1:])
    return is_numbered or bool(parts.pairs(fields)) or fields[-1].strip() == "value"


def _unclear(what: str, fields: Sequence[str], reading: Reading) -> InputError:
    return InputError(
        f"{what} ({', '.join(field.strip() for field in fields[:3])}) could be entries or the "
        f"numbers of labels; give {reading.option(_option(what), 1)} if it holds labels, or 0 if "
        "it holds entries"
    )


def _option(what: str) -> str:
    return "index_columns" if what.startswith("column") else "header_rows"


def _respelled(fields: list[str]) -> list[str]:
    """Spell 1.0 as 1, unless the column has both spellings: that marks it as entries."""
    return fields if any(map(is_whole, fields)) else list(map(plainest, fields))


def _stands_apart(name: str, others: Sequence[str]) -> bool:
    """Whether the others are numbered alike, as h1 and h2 are, and this name is not."""
    stems = {re.sub(r"\d+", "0", other.strip()) for other in others}
    is_family = len(stems) == 1 and len(set(others)) > 1 and bool(words(others[0]))
    return is_family and re.sub(r"\d+", "0", name.strip()) not in stems


def _rise_evenly(fields: Sequence[str]) -> bool:
    values = [one.real for one in map(number, fields) if one is not None and not one.imag]
    steps = [b - a for a, b in pairwise(values)]
    return len(values) == len(fields) > 2 and 0 < min(steps) > 0.99 * max(steps)


def _is_grid(places: Sequence[tuple[str, str]]) -> bool:
    """Whether these are the places of a matrix, or of its beginning if the table goes on."""
    sides = [list(dict.fromkeys(side)) for side in zip(*places, strict=True)]
    is_full = len(places) == len(sides[0]) * len(sides[1]) or len(places) >= HEAD - 2
    is_counted = all(1 < len(side) < len(places) and counts(side, 0, 1) for side in sides)
    return len(set(places)) == len(places) > 5 and is_full and is_counted


def _are_ids(fields: Sequence[str]) -> bool:
    """A table that was filtered or sorted keeps its old numbers, so any order will do."""
    if not fields or not all(map(is_whole, fields)):
        return False
    ids = list(map(int, fields))
    return len(set(ids)) == len(ids) and (min(ids) >= 0 or ids == sorted(ids))


class _Axis(NamedTuple):
    name: str
    labels: list[str]
    places: np.ndarray  # of each row of the table, among the labels

    @property
    def role(self) -> int:
        """1 if its name is that of a matrix's rows, 2 if that of its columns, and else 0."""
        name = set(tokens(self.name))
        return 1 if name & ROW_NAMES else 2 if name & COLUMN_NAMES else 0


def give_places(indices: Sequence[list[str]]) -> bool:
    """Whether the index columns so far could be the axes of an array."""
    axes = [fields for fields in indices if 1 < len(set(fields)) < len(fields)]
    return len(axes) > 1 and len(set(zip(*axes, strict=True))) == len(axes[0])


def arranged(
    values: np.ndarray, indices: Sequence[tuple[str, list[str]]], reading: Reading
) -> np.ndarray:
    """Give `values` an axis for each named index column that repeats itself."""
    axes = [axis for axis in map(_axis, indices) if 1 < len(axis.labels) < len(values)]
    is_grouped = len(axes) == 1 and number(axes[0].labels[0]) is None and values.shape[1] > 1
    if not axes or is_grouped:
        return values
    axes.sort(key=lambda axis: axis.role)
    names, shape = [repr(axis.name[:40]) for axis in axes], [len(axis.labels) for axis in axes]
    places = [axis.places for axis in axes]
    if not math.prod(shape) == len(values) == np.unique(places, axis=1).shape[1]:
        raise InputError(
            f"the {len(values):,} rows do not give each combination of {' and '.join(names)} "
            "exactly once; list every entry of the matrix once, zeros too, or delete the columns "
            "that only label rows"
        )
    varies = (values != values[0]).any(axis=0)
    if len(axes) > 1 and 1 == varies.sum() < len(varies) and {1, 2} <= {a.role for a in axes}:
        reading.notes.append("took the columns that never change as labels")
        values = values[:, varies]
    array = np.empty((*shape, values.shape[1]), values.dtype)
    array[tuple(places)] = values
    roles = [axis.role for axis in axes]
    if values.shape[1] == 1:
        array = array[..., 0]
    else:
        names, roles = [*names, "the other columns"], [*roles, 2]
    reading.notes.append(f"took its axes from {', '.join(names)}, in that order")
    reading.ends_in_matrices = roles[-2:] == [1, 2] and not any(roles[:-2])
    return array


def _axis(index: tuple[str, list[str]]) -> _Axis:
    name, fields = index
    labels = list(dict.fromkeys(fields))
    values = {label: number(label) for label in labels}
    if None not in values.values():
        labels.sort(key=lambda label: (values[label] or 0).real)
    place = {label: k for k, label in enumerate(labels)}
    return _Axis(name.strip(), labels, np.array([place[field] for field in fields]))
