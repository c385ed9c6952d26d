"""Tables of results: `sweep show`, the brief table that ends a run, and CSV.

`cells` is a dataset from `report.load.load`, with a cell for each combination of a sweep's
parameters. A table for reading shows one variable: one dimension goes across the columns, the other
dimensions that vary go down the rows, and the fixed ones go into the title. Its stubs are the
columns at the left that say which row it is. A CSV has a row for each cell instead.

SP is the success probability, the chance that a detector finds all of x.
"""

import math
import textwrap
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from sweep.errors import InputError, unknown
from sweep.model.signal.noise import NOISE_KEYS
from sweep.model.sums import CHANGES
from sweep.plugins.declaring import MSE
from sweep.report import typesetting
from sweep.report.load import Results, declared_names, detectors_in, grid_dims, load
from sweep.report.quantities import (
    COUNTS,
    RATES,
    caveats,
    cut_short_warning,
    is_sparse,
    is_unreliable,
    limits,
    long_name,
    variable,
    why_absent,
    zero_is_underflow,
)
from sweep.report.selection import capitalised, display_names, user_name
from sweep.report.typesetting import TextTable
from sweep.report.view import View, remedies
from sweep.workflow.axes import LABEL_DIMS, METHODS

# The function that writes each format other than CSV.
_WRITERS = {
    "table": typesetting.terminal,
    "markdown": typesetting.markdown,
    "latex": typesetting.latex,
}

# The table that ends a run has at most so many rows, columns of values and characters in a line.
_BRIEF_ROWS = 16
_BRIEF_COLUMNS = 12
_BRIEF_WIDTH = 100
# If that table is too wide, its labels are shortened to so many characters.
_BRIEF_LABEL = 20

# Programs find these columns of a CSV by their place. Every other column goes after `state`.
_CSV_FIXED_COLUMNS = (
    "sigma",
    "snr_db",
    "sp_theory",
    "sp_theory_se",
    "error_theory",
    "sp_empirical",
    "sp_low",
    "sp_high",
    "ser",
    "matrices_done",
    "trials_done",
    *CHANGES,
    "cut_short",
    "stop_reason",
)
# A spreadsheet runs a field that starts with one of these as a formula.
_FORMULA_STARTS = ("-", "=", "+", "@", "\t", "\r")


def show(
    results: Results, view: View, form: str, tell: Callable[[str], None] = lambda line: None
) -> str:
    """Return the chosen cells in the format "table", "markdown", "latex" or "csv".

    `tell` is called with each line of advice, which is no part of the table.
    """
    forms = [*_WRITERS, "csv"]
    if form not in forms:
        raise InputError(unknown("format", form, forms))
    cells, var = view.load_cells(results)
    if form == "csv":
        text = _as_csv(cells, var)
        for caveat in caveats(cells, var or "ber"):  # a CSV has no place for a note
            tell(caveat)
    else:
        var = var or "sp"
        table = _table_with_limits(cells, var)
        if view.heading is not None:
            table = replace(table, title=[view.heading] if view.heading else [])
        text = _WRITERS[form](table)
    for remedy in remedies(cells, var):
        tell(remedy)
    return text


def brief(results: xr.Dataset) -> str:
    """Return as much as fits on a screen of the variable that a sweep was most likely run for."""
    cells = load(results)
    applicable = detectors_in(~cells.inapplicable)
    if applicable:  # detectors that can run in no cell could fill the screen with dashes
        cells = cells.sel(detector=applicable)
    var = _headline_variable(cells)
    table = _narrowed(_pivot(cells, var, variable(cells, var), _BRIEF_ROWS, _BRIEF_COLUMNS))

    command = "sweep show" if var == "sp" else f"sweep show --var {var}"
    notes = _notes(cells, var)
    if count := _count_rough_cells(cells, var):
        notes.append(f"Few errors were seen (cells: {count:,}): `{command}` has their limits.")
    shown = len(table.rows) * (len(table.header) - table.stubs)
    total = cells.unfinished.size
    if shown < total:
        notes.append(
            f"These are {shown:,} of {total:,} cells: `{command}` prints all, or those you --sel."
        )
    title = [part for line in table.title for part in _wrap_title(line)]
    lines = [*title, *typesetting.aligned(table), *notes]
    return "\n".join(_shortened(line, _BRIEF_WIDTH) for line in lines)


def _headline_variable(cells: xr.Dataset) -> str:
    """Return the variable of the table that ends a run.

    That is the SP, unless the sweep is in decibels or uses rare sampling, where it would round to
    1. Then it is the BER, or the SER for sparse signals, as the BER leaves out false alarms. If
    some computed cell lacks that rate, it is `error`, which is 1 - SP.
    """
    if "sigma" in cells.dims and cells.attrs.get("sampling") != "rare":
        return "sp"
    computed = cells.matrices_done > 0
    rate = "ser" if (is_sparse(cells) & computed).any() else "ber"
    is_everywhere = rate in cells and (cells[rate].notnull() | ~computed).all()
    return rate if is_everywhere else "error"


def _count_rough_cells(cells: xr.Dataset, var: str) -> int:
    """Count the cells that pass as reliable, yet have a lower limit below half their value."""
    interval = limits(cells, var)
    if interval is None:
        return 0
    low, _ = interval
    return int(((low < cells[var] / 2) & ~is_unreliable(cells, var)).sum())


def _narrowed(table: TextTable) -> TextTable:
    """Fit a table on the screen: shorten its labels, then drop value columns from the right."""
    if _width(table) <= _BRIEF_WIDTH:
        return table
    header = [_shortened(text, _BRIEF_LABEL) for text in table.header]
    rows = [[_shortened(text, _BRIEF_LABEL) for text in row] for row in table.rows]
    for columns in range(len(header), table.stubs, -1):
        table = replace(table, header=header[:columns], rows=[row[:columns] for row in rows])
        if _width(table) <= _BRIEF_WIDTH:
            break
    return table


def _width(table: TextTable) -> int:
    return max(map(len, typesetting.aligned(table)))


def _shortened(text: str, width: int) -> str:
    """Cut the middle out of a long text. The labels of files and of variants differ at the ends."""
    if len(text) <= width:
        return text
    head = (width - 3) // 3
    tail = width - 3 - head
    return f"{text[:head]}...{text[-tail:]}"


def _wrap_title(line: str) -> list[str]:
    """Wrap a line of the brief table's title onto at most two, but never inside "a = b"."""
    unbreakable = line.replace(" = ", "\0=\0")
    parts = textwrap.wrap(unbreakable, _BRIEF_WIDTH, max_lines=2)
    return [part.replace("\0", " ") for part in parts]


def _table_with_limits(cells: xr.Dataset, var: str) -> TextTable:
    """Return the table of a variable, with its notes and with its 95 % limits if it has any.

    The limits stand beside a single column of values, and below the values of several columns.
    """
    table = replace(_pivot(cells, var, variable(cells, var)), notes=_notes(cells, var))
    interval = limits(cells, var)
    if interval is None or interval[1].isnull().all():
        return table
    low_rows, high_rows = (_pivot(cells, var, limit).rows for limit in interval)
    rows_with_limits = zip(table.rows, low_rows, high_rows, strict=True)
    title = [f"{table.title[0]}, with its 95 % limits", *table.title[1:]]
    stubs = table.stubs
    if len(table.header) == stubs + 1:
        rows = [[*row, low[-1], high[-1]] for row, low, high in rows_with_limits]
        return replace(table, title=title, header=[*table.header, "low", "high"], rows=rows)
    blank_stubs = [""] * stubs
    rows = []
    for row, low, high in rows_with_limits:
        rows.append([*row[:stubs], "", *row[stubs:]])
        rows.append([*blank_stubs, "low", *low[stubs:]])
        rows.append([*blank_stubs, "high", *high[stubs:]])
    header = [*table.header[:stubs], "", *table.header[stubs:]]
    return replace(table, title=title, header=header, rows=rows, stubs=stubs + 1, together=3)


def _pivot(
    cells: xr.Dataset,
    var: str,
    values: xr.DataArray,
    most_rows: int | None = None,
    most_columns: int | None = None,
) -> TextTable:
    """Return a table of `values`, which are the values of the variable `var` or one of its limits.

    An unreliable value gets a question mark, and an unfinished one a star. Rows and columns of
    values beyond the given numbers are left out.
    """
    dims = grid_dims(cells)
    fixed, down, across = _arrange_dims(cells)
    labels = {dim: display_names(cells, dim) for dim in dims}
    headings = {name: user_name(cells, name) or name for name in (*dims, var)}
    if not across:
        value_header = [headings[var]]
    elif across[0] in LABEL_DIMS:
        value_header = labels[across[0]]
    else:
        value_header = [f"{headings[across[0]]} = {label}" for label in labels[across[0]]]

    def as_rows(array: xr.DataArray) -> Any:
        """Return a value for each cell that the table shows, as a list of rows."""
        all_cells = array.broadcast_like(cells.unfinished).transpose(*fixed, *down, *across).values
        return all_cells.reshape(-1, len(value_header))[:most_rows, :most_columns].tolist()

    flags = zip(as_rows(is_unreliable(cells, var)), as_rows(cells.unfinished), strict=True)
    marks = [list(map(_marks, unreliable, unfinished)) for unreliable, unfinished in flags]
    mark_width = max(len(mark) for row in marks for mark in row)  # keeps the digits in line
    row_indices = np.ndindex(*(cells.sizes[dim] for dim in down))
    is_output = var != MSE and var in declared_names(cells)
    rows = []
    for indices, row_values, row_underflows, row_marks in zip(
        row_indices, as_rows(values), as_rows(zero_is_underflow(cells, var)), marks, strict=False
    ):
        row = [labels[dim][index] for dim, index in zip(down, indices, strict=True)]
        for value, underflows, mark in zip(row_values, row_underflows, row_marks, strict=True):
            text = _format_output(value) if is_output else _format_value(value, var, underflows)
            row.append(text + mark.ljust(mark_width))
        rows.append(row)

    title = [
        user_name(cells, var) or capitalised(long_name(values)),
        ", ".join(f"{headings[dim]} = {labels[dim][0]}" for dim in fixed),
    ]
    header = [headings[dim] for dim in down] + value_header[:most_columns]
    return TextTable(header, rows, len(down), list(filter(None, title)))


def _arrange_dims(cells: xr.Dataset) -> tuple[list[str], list[str], list[str]]:
    """Return the dimensions that have one value, that go down the rows, and that go across.

    One dimension goes across if at least two vary: the strategy, or else the detector, or else the
    shortest. Down the rows, the noise changes fastest, then the strategy and the detector.
    """
    dims = grid_dims(cells)
    fixed = [dim for dim in dims if cells.sizes[dim] == 1]
    varying = [dim for dim in dims if cells.sizes[dim] > 1]
    varying_methods = [dim for dim in METHODS if dim in varying]
    if len(varying) < 2:
        across = []
    elif varying_methods:
        across = [varying_methods[0]]
    else:
        across = [min(varying, key=lambda dim: cells.sizes[dim])]
    innermost = ("detector", "strategy", *NOISE_KEYS)
    order = [dim for dim in varying if dim not in innermost]
    order += [dim for dim in innermost if dim in varying]
    down = [dim for dim in order if dim not in across]
    return fixed, down, across


def _marks(unreliable: bool, unfinished: bool) -> str:
    return ("?" if unreliable else "") + ("*" if unfinished else "")


def _format_value(value: Any, var: str, underflows: bool) -> str:
    """Return one value of a variable as text, or a dash if it is absent.

    With `underflows`, an error rate of 0 is one that is too small for a float.
    """
    if isinstance(value, str):
        return value or "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if math.isnan(value):
        return "-"
    if var in NOISE_KEYS:
        return f"{value:#.4g}" if var == "sigma" else f"{value:z.2f}"
    if var in COUNTS:
        return f"{value:.0f}"
    if var in ("effective_matrices", "nodes"):
        return f"{value:.1f}"
    if var in (*RATES, "sp_theory_se", MSE):
        if value == 0:
            return "<1e-300" if underflows else "0"
        return f"{value:.2e}"
    return f"{value:.1e}" if 0 < value < 1e-4 else f"{value:.4f}"


def _format_output(value: float) -> str:
    """Return the mean of a detector's output, which may have any size, or a dash if it is absent.

    >>> [_format_output(value) for value in (3, -0.01234567, 123456.7, 2e-9, math.nan)]
    ['3.000', '-0.01235', '123457', '2.000e-09', '-']
    """
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if 999.95 <= abs(value) < 1e7 else f"{value:#.4g}"


def _notes(cells: xr.Dataset, var: str) -> list[str]:
    """Return the lines below a table: its caveats, and what its dashes and marks mean."""
    notes = caveats(cells, var)
    if reasons := why_absent(cells, var):
        notes.append(f"A dash: {'; or '.join(reasons)}.")
    if count := int(is_unreliable(cells, var).sum()):
        notes.append(f"A question mark: unreliable, from too few matrices (cells: {count:,}).")
    if count := int(cells.unfinished.sum()):
        notes.append(f"A star: unfinished, on fewer samples than asked for (cells: {count:,}).")
    if warning := cut_short_warning(cells.get("cut_short")):
        notes.append(f"{warning}.")
    return notes


def _as_csv(cells: xr.Dataset, var: str | None) -> str:
    """Return a row for each cell, with one variable or, if `var` is None, with all of them.

    Reals are written so that they read back to the same bits.
    """
    dims = grid_dims(cells)
    if not var:
        chosen = cells
        columns = [*dims, *_CSV_FIXED_COLUMNS, "state", *NOISE_KEYS, *map(str, cells.data_vars)]
    elif "advice" in cells:  # under --at, each row has the noise level that a curve needs
        chosen = cells
        columns = [*dims, var, f"{var}_low", f"{var}_high", "state", "advice"]
    else:
        chosen = cells[["matrices_done"]].assign({var: variable(cells, var)})
        columns = [*dims, "sigma", "snr_db", var, "matrices_done", "state"]

    frame = chosen.to_dataframe(dims).reset_index()
    frame["state"] = np.select(
        [frame.inapplicable, frame.matrices_done == 0, frame.unfinished],
        ["inapplicable", "missing", "unfinished"],
        "done",
    )
    frame = frame.astype({name: "Int64" for name in (*COUNTS, "unreliable") if name in frame})
    for dim in dims:
        if dim in LABEL_DIMS:
            labels = cells[dim].values
            fields = {label: _never_formula(user_name(cells, label) or label) for label in labels}
            frame[dim] = frame[dim].map(fields)
    present = [name for name in dict.fromkeys(columns) if name in frame]
    return str(frame.to_csv(columns=present, index=False, lineterminator="\n")).removesuffix("\n")


def _never_formula(label: str) -> str:
    """Put an apostrophe before a label that a spreadsheet would otherwise run as a formula."""
    return f"'{label}" if label.startswith(_FORMULA_STARTS) else label
