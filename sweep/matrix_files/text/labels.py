"""Tell the labels of a table from its entries, or refuse where both would fit.

A label names or numbers a row or a column. Words are labels, and so is a column whose name calls
it an index. Whole numbers at the top or on the left are harder, as a matrix may hold 1, 2, 3. They
are labels if they count up and the rest of the table is written with decimals. The measure of that
is the whole share: the share of the other entries that are written as whole numbers.

Ids are distinct whole numbers that need not count up. `rows` always holds the fields of a table's
first rows, as text, and columns are counted from 0.
"""

import re
from collections.abc import Sequence
from itertools import pairwise, takewhile

from sweep.errors import InputError
from sweep.matrix_files import parts
from sweep.matrix_files.contents import Reading
from sweep.matrix_files.text.fields import (
    HEAD_LINES,
    Line,
    count_words,
    is_whole,
    parse_number,
    respell_whole,
)

Rows = Sequence[Sequence[str]]

# A table counts as written with decimals if its whole share is below FEW_WHOLE, and as mostly so if
# it is below _HALF_WHOLE.
FEW_WHOLE = 0.1
_HALF_WHOLE = 0.5
# The names of a row or a column that a spreadsheet's user has added to sum up the others.
_SUMMARY_NAMES = {"total", "sum", "mean", "average"}
# The first words of the names of a column that says when, or at what frequency, a row was measured.
_CLOCK_NAMES = {"time", "timestamp", "freq", "frequency"}
# The names of the only column of entries, as in the header row,col,value.
_VALUE_NAMES = {"value", "val", "entry"}
# The name of a column that numbers the rows, as its words in lower case.
_INDEX_NAME = re.compile(
    r"(unnamed|level) \d+"  # pandas' "Unnamed: 0" and "level_0"
    r"|.* (id|idx|index)"  # "sensor_id"
    # Any run of these words, such as "rx" or "antenna no".
    r"|((id|idx|ind|index|no|nr|num|number|row|col|column|rx|tx|receiver?|transmit(ter)?|ant"
    r"|antenna|user|chip|subcarrier|snapshot|sample|trial|frame|packet|slot|realization|obs"
    r"|observation|matrix)\b ?)+"
)
# A label that has no words.
_NUMERIC_LABEL = re.compile(
    r"\[\d+,?\]|\d+[:)]"  # a row's number with punctuation: R's "[1,]", or "1:" or "1)"
    r"|\d{1,4}([-/.])\d\d?\1\d{1,4}([ T].*)?"  # a date: "2024-05-01 12:00" or "1.5.2024"
    r"|\d\d?:\d\d(:[\d.]+)?"  # a time of day: "12:00" or "12:00:01.5"
)
# A run of digits, as in "h12".
_DIGITS = re.compile(r"\d+")


# A header that is made of numbers


def header_corner(rows: Rows) -> list[str]:
    """Return the fields above the rows' labels if the first row is a header, and else [].

    This finds headers that pass for rows because they are mostly numbers. The corner of pandas'
    `,0,1,2` is [""], and that of `H,1,2,3` is ["H"]. A printed table leaves the corner out, so a
    first row that is one field short is given an empty one.
    """
    if len(rows) < 2 or not rows[0] or len(rows[1]) < 2:
        return []
    first_row = ["", *rows[0]] if len(rows[0]) == len(rows[1]) - 1 else rows[0]
    corner = list(takewhile(_could_be_in_corner, first_row))
    top = first_row[len(corner) :]
    if corner and top and _is_header(corner, top, rows[1:]):
        return corner
    return []


def _could_be_in_corner(field: str) -> bool:
    return field.strip() in ("", "#") or count_words(field) > 0


def _is_header(corner: Sequence[str], top: Sequence[str], below: Rows) -> bool:
    """Return whether a row of `corner` and then `top` is a header, judging by the rows below."""
    is_index_corner = all(not name.strip() or is_index_name(name) for name in corner)
    has_decimals = whole_share(below, len(corner)) < FEW_WHOLE
    top_counts = counts_up(top, starts=(0, 1))
    left = column(below, 0)

    if len(corner) > 1:
        # pandas with several levels of index: `,,0,1` above `a,0,0.5,1.5`.
        levels = [column(below, k) for k in range(len(corner))]
        are_indices = all(are_labels(level) or all(map(str.isdigit, level)) for level in levels)
        return is_index_corner and are_indices and top_counts
    if are_labels(left):
        # Above rows such as `Rx1,0.5,1.5`, a row that has no label is a header: `,1,2`.
        if not count_words(corner[0]):
            return True
        # So is `rx,1,2` or `H,1,2`, whose label is not that of a row.
        is_unlike_labels = len(left) > 2 and _is_odd_name(corner[0], left)
        if top_counts and (is_index_corner or is_unlike_labels):
            return True
        # So is `angle,-30,0,30`.
        return is_unlike_labels and _are_ids(top) and (has_decimals or _rise_evenly(top))
    if _are_ids(top) and _are_ids(left):
        # pandas' `,0,1` above `0,5,7`, perhaps with some rows or columns filtered out.
        is_pandas_default = is_index_corner and len(top) > 1 and counts_up(top, starts=(0,))
        signs = [top_counts, counts_up(left, starts=(0, 1)), has_decimals, is_pandas_default]
        return signs.count(True) >= 2
    # Columns that measured values name, above numbered rows: `,2.4,5.8` above `0,0.5,1.5`.
    return is_index_corner and len(left) > 1 and counts_up(left, starts=(0, 1)) and has_decimals


def are_column_names(words: Sequence[str]) -> bool:
    """Return whether words plainly name columns, as `k h1 h2`, `re im` and `i j value` do."""
    is_index_and_family = len(words) > 2 and _is_odd_name(words[0], words[1:])
    return is_index_and_family or bool(parts.find_pairs(words)) or words[-1].strip() == "value"


# Columns that their words or their names show to be labels


def find_label_columns(
    rows: Rows, names: Sequence[str], width: int, trusts_names: bool, reading: Reading
) -> list[int]:
    """Return the columns that label the rows, by their words or by their names.

    `names` has a name for each of the `width` columns, or is empty. Unless `trusts_names`, the
    names may be only the words of a title.
    """
    label_columns = _leading_label_columns(rows, names, width)
    if not names:
        return label_columns
    # If the names say which columns hold entries, as in `a,b,re,im`, the others may be indices.
    entry_columns = {k for pair in parts.find_pairs(names) for k in pair}
    if width > 2 and names[-1].strip().lower() in _VALUE_NAMES:
        entry_columns.add(width - 1)

    named = []
    for k, name in enumerate(names):
        if k in entry_columns or k in label_columns:
            continue
        fields = column(rows, k)
        is_named_index = bool(entry_columns) or (is_index_name(name) and names.count(name) == 1)
        is_index = is_named_index and all(is_whole(respell_whole(field)) for field in fields)
        is_clock = trusts_names and k == len(label_columns) and _is_clock(name, fields)
        # A column of words may stand anywhere, as the last of `a,b,remark` does.
        is_text = (trusts_names or is_named_index) and len(rows) > 1 and are_labels(fields)
        if is_index or is_clock or is_text:
            named.append(k)

    # The title `Antenna gains` above `5 1` names no index, unless the numbers bear that out.
    if len(named) == 1 and not (trusts_names or entry_columns):
        has_decimals = whole_share(rows, named[0] + 1) < FEW_WHOLE
        if not (has_decimals or counts_up(column(rows, named[0]), starts=(0, 1))):
            named = []
    if len(label_columns) + len(named) < width:
        label_columns += named
    if not entry_columns:
        label_columns += _oddly_named_index(rows, names, label_columns, reading)
    return sorted(label_columns)


def _leading_label_columns(rows: Rows, names: Sequence[str], width: int) -> list[int]:
    """Return the columns on the left that hold words, or the index under pandas' empty name."""
    if not names and len(rows) < 2:
        return []
    columns = []
    for k in range(width - 1):
        is_nameless_index = k == 0 and bool(names) and not names[0].strip()
        if not (is_nameless_index or are_labels(column(rows, k))):
            break
        columns.append(k)
    return columns


def _is_clock(name: str, fields: Sequence[str]) -> bool:
    """Return whether a column is like `time (s)`, or is a `t` or an `f` that rises evenly."""
    if _DIGITS.search(name):  # t1 and f2 are columns of entries
        return False
    first_word = next(iter(parts.tokens(name)), "")
    return first_word in _CLOCK_NAMES or (first_word in ("t", "f") and _rise_evenly(fields))


def _oddly_named_index(
    rows: Rows, names: Sequence[str], label_columns: Sequence[int], reading: Reading
) -> list[int]:
    """Return [k] if column k is named unlike the others and numbers the rows, and else [].

    That is the `n` of `n,h1,h2,h3`. Only the first and the last column outside `label_columns` are
    tried. Refuse such a column if it only might be labels or a summary, as in `site,h1,h2` and
    `h1,h2,Total`.
    """
    remaining = [k for k in range(len(names)) if k not in label_columns]
    if len(remaining) <= 2 or len(rows) <= 2:
        return []
    for k in remaining[0], remaining[-1]:
        others = [other for other in remaining if other != k]
        if not _is_odd_name(names[k], [names[other] for other in others]):
            continue
        fields = _respell_column(column(rows, k))
        entries = column(rows, others[0])
        has_decimals = whole_share([list(map(respell_whole, entries))], 0) < _HALF_WHOLE
        if counts_up(fields, starts=(0, 1)) and (has_decimals or is_index_name(names[k])):
            return [k]
        holds_ids = _are_ids(fields) and not _are_ids(entries)
        if holds_ids or _rise_evenly(fields) or names[k].strip().lower() in _SUMMARY_NAMES:
            otherwise = len(label_columns) + 1 if k == remaining[0] else "delete it"
            raise InputError(
                f"the column {names[k].strip()[:40]!r} ({', '.join(fields[:3])}) is named unlike "
                f"the others; give {reading.option('index_columns', len(label_columns))} if it is "
                f"part of the matrix, or else {otherwise}"
            )
    return []


def continues_labels(rows: Rows, index: int) -> bool:
    """Return whether column `index` holds the numbers of labels like `Rx 1` that a space has cut.

    Group the rows by the word in the column before. Each group must have two or more rows, whose
    numbers are ids. The ids must count up in each group, or rise if there is only one group, or
    stand beside entries that have decimals.
    """
    fields = column(rows, index)
    by_word: dict[str, list[str]] = {}
    for word, field in zip(column(rows, index - 1), fields, strict=True):
        by_word.setdefault(word, []).append(field)
    groups = list(by_word.values())
    if not all(len(group) > 1 and _are_ids(group) for group in groups):
        return False
    is_rising = len(groups) == 1 and len(fields) > 2 and fields == sorted(fields, key=int)
    has_decimals = whole_share(rows, index + 1) < FEW_WHOLE
    return is_rising or has_decimals or all(counts_up(group, starts=(0, 1)) for group in groups)


def refuse_summary_row(row_labels: Sequence[str], reading: Reading) -> None:
    """Refuse a last row whose label, such as `Total`, says that it sums up the others."""
    if row_labels[-1].lower().rstrip(":") in _SUMMARY_NAMES:
        raise InputError(
            f"the row {row_labels[-1]!r} seems to sum up the others; delete it, or keep it with "
            f"{reading.option('index_columns', 1)}"
        )


# Rows and columns that only their numbers can show to be labels


def is_numbering(
    fields: Sequence[str], share: float, what: str, doubted_starts: Sequence[int], reading: Reading
) -> bool:
    """Return whether the first row or column numbers the others, or refuse if that is unclear.

    `share` is the whole share of the others, and `what` is "line 3" or "column 1", for messages.

    - Beside decimals, `0, 1` and `5, 6, 7` are labels, while `1, 2` and `10, 20, 40` are unclear.
    - Beside entries that mostly have decimals, counting from 0 or from 1 is unclear.
    - Beside whole numbers, only counting from one of `doubted_starts` is unclear.

    Anything else is entries. If three or more of those count from 0 or from 1, the user is told,
    and so too of `1, 2` beside any decimals.
    """
    option = "index_columns" if what.startswith("column") else "header_rows"
    has_decimals = share < FEW_WHOLE
    is_long_count = len(fields) > 2 and counts_up(fields)
    if has_decimals and (is_long_count or counts_up(fields, starts=(0,))):
        return True

    unclear_starts = (0, 1) if share < _HALF_WHOLE else doubted_starts
    are_ids_beside_decimals = has_decimals and len(fields) > 2 and _are_ids(fields)
    if counts_up(fields, starts=unclear_starts) or are_ids_beside_decimals:
        raise _unclear_error(what, option, fields, reading)

    values = [respell_whole(field) for field in fields[:9]]
    is_worth_a_note = len(values) > 2 or (share < 1 and counts_up(values, starts=(1,)))
    if counts_up(values, starts=(0, 1)) and is_worth_a_note:
        remark = f"took {what} as entries, although it counts from {int(values[0])}"
        reading.note_guess(remark, option, 1)
    return False


def refuse_unnamed_indices(rows: Rows, first_line: Line, reading: Reading) -> None:
    """Refuse rows such as `0,1,0.52`, which may each give one entry and its place."""
    left = column(rows, 0)
    right = column(rows, 1)
    places = list(zip(_respell_column(left), _respell_column(right), strict=True))
    if len(rows) <= 3 or not all(i.isdecimal() and j.isdecimal() for i, j in places):
        return
    # A place and a value take at most four fields. The first line may give the size instead.
    is_grid = len(rows[0]) < 5 and (_is_grid(places) or _is_grid(places[1:]))
    is_written_whole = is_whole(left[0]) and is_whole(right[0])
    if is_grid or (is_written_whole and whole_share(rows[1:], 2) < FEW_WHOLE):
        raise InputError(
            f"from {first_line} the first two columns could be entries or the places of entries; "
            f"for entries, give {reading.option('index_columns', 0)}; for places that run row "
            f"by row, make that 2 and give the shape, as in {reading.option('shape', '8x4')}; "
            "and for others, head the table with row,col,value or row,col,real,imag"
        )


def _is_grid(places: Sequence[tuple[str, str]]) -> bool:
    """Return whether (row, column) pairs list each place of a matrix once.

    About HEAD_LINES pairs need not be complete, since only the first rows of a table are seen.
    """
    sides = [list(dict.fromkeys(side)) for side in zip(*places, strict=True)]
    is_full = len(places) == len(sides[0]) * len(sides[1])
    may_go_on = len(places) >= HEAD_LINES - 2
    sides_count = all(
        1 < len(side) < len(places) and counts_up(side, starts=(0, 1)) for side in sides
    )
    are_distinct = len(set(places)) == len(places)
    return len(places) > 5 and are_distinct and sides_count and (is_full or may_go_on)


def refuse_decimal_numbering(rows: Rows, reading: Reading) -> None:
    """Refuse a first column 0.0, 1.0, 2.0: numpy.savetxt writes an index as it writes entries."""
    left = column(rows, 0)
    if len(rows) <= 2 or any(map(is_whole, left)):
        return
    values = _respell_column(left)
    if counts_up(values, starts=(0, 1)) and whole_share(respell_first_columns(rows), 1) < FEW_WHOLE:
        raise _unclear_error("column 1", "index_columns", values, reading)


def _unclear_error(what: str, option: str, fields: Sequence[str], reading: Reading) -> InputError:
    return InputError(
        f"{what} ({', '.join(field.strip() for field in fields[:3])}) could be entries or the "
        f"numbers of labels; give {reading.option(option, 1)} if it holds labels, or 0 if "
        "it holds entries"
    )


# The tests of which the rules above are made


def column(rows: Rows, index: int) -> list[str]:
    """Return the stripped fields of one column, with "" for a row that is too short."""
    return [row[index].strip() if index < len(row) else "" for row in rows]


def are_labels(fields: Sequence[str]) -> bool:
    """Return whether no field could be an entry, not even a mistyped one."""
    return all(map(_is_label, fields))


def _is_label(field: str) -> bool:
    if _NUMERIC_LABEL.fullmatch(field):
        return True
    return count_words(field) > 0 and parse_number(field) is None


def is_index_name(name: str) -> bool:
    """Return whether a column of this name numbers the rows, as `id` or `antenna` does."""
    return name.strip() == "#" or _INDEX_NAME.fullmatch(" ".join(parts.tokens(name))) is not None


def counts_up(fields: Sequence[str], starts: Sequence[int] | None = None) -> bool:
    """Return whether the fields are whole numbers in steps of 1, from one of `starts` if given.

    >>> counts_up(["08", "09", "10"]), counts_up(["1", "2"], starts=(0,)), counts_up(["+1", "+2"])
    (True, False, False)
    """
    if not fields or not all(map(is_whole, fields)):
        return False
    start = int(fields[0])
    if starts is not None and start not in starts:
        return False
    numbered = enumerate(map(str.strip, fields), start)
    return all(field == str(k).zfill(len(field)) for k, field in numbered)


def whole_share(rows: Rows, first_column: int) -> float:
    """Return the share of whole numbers among the entries of up to 32 columns.

    Zeros do not count, as many programs write a bare 0 among decimals. With no entries it is 1.
    """
    columns = slice(first_column, first_column + 32)
    entries = [field for row in rows for field in row[columns] if field.strip(" -0")]
    return sum(map(is_whole, entries)) / len(entries) if entries else 1.0


def respell_first_columns(rows: Rows) -> Rows:
    """Return the first nine columns, with each whole value spelled as such: 1.0 becomes 1."""
    return [list(map(respell_whole, row[:9])) for row in rows]


def _respell_column(fields: list[str]) -> list[str]:
    """Spell 1.0 as 1, unless the column has both spellings, which marks it as entries."""
    return fields if any(map(is_whole, fields)) else list(map(respell_whole, fields))


def _is_odd_name(name: str, others: Sequence[str]) -> bool:
    """Return whether the other names are numbered alike, as h1 and h2 are, and `name` is not."""
    stems = {_DIGITS.sub("0", other.strip()) for other in others}
    is_family = len(stems) == 1 and len(set(others)) > 1 and count_words(others[0]) > 0
    return is_family and _DIGITS.sub("0", name.strip()) not in stems


def _rise_evenly(fields: Sequence[str]) -> bool:
    """Return whether the fields are three or more real numbers in equal steps, to within 1%."""
    numbers = map(parse_number, fields)
    values = [number.real for number in numbers if number is not None and not number.imag]
    if len(values) != len(fields) or len(values) < 3:
        return False
    steps = [following - value for value, following in pairwise(values)]
    return min(steps) > 0 and min(steps) > 0.99 * max(steps)


def _are_ids(fields: Sequence[str]) -> bool:
    """Return whether the fields are distinct whole numbers, which must rise if any is negative.

    A table that was filtered or sorted keeps its old row numbers, so otherwise any order will do.
    """
    if not fields or not all(map(is_whole, fields)):
        return False
    ids = list(map(int, fields))
    return len(set(ids)) == len(ids) and (min(ids) >= 0 or ids == sorted(ids))
