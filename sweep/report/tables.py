"""Tables of results: one variable pivoted for reading, or all of them as tidy CSV."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from sweep.errors import InputError, unknown
from sweep.report import formats
from sweep.report.cells import (
    COUNTS,
    ERROR_RATES,
    Results,
    cut_short,
    load,
    long_name,
    searches,
    variable,
)
from sweep.report.formats import Table
from sweep.report.names import names
from sweep.workflow.schema import DIMS, LABEL_DIMS

_WRITERS = {"table": formats.terminal, "markdown": formats.markdown, "latex": formats.latex}
_ROW_ORDER = ("matrix_type", "n", "M", "p", "detector", "strategy", "sigma")
_BRIEF_ROWS, _BRIEF_COLUMNS, _BRIEF_LABEL, _BRIEF_WIDTH = 16, 12, 20, 100


def show(results: Results, selection: Mapping[str, Any], var: str | None, form: str) -> str:
    """The chosen cells as "table", "markdown", "latex" or "csv"."""
    if form not in (forms := [*_WRITERS, "csv"]):
        raise InputError(unknown("format", form, forms))
    cells = load(results, selection)
    return _csv(cells, var) if form == "csv" else _WRITERS[form](_pivot(cells, var or "sp"))


def brief(results: xr.Dataset) -> str:
    """As much of the default table as fits on a screen."""
    cells = load(results)
    table = _pivot(cells, "sp", _BRIEF_ROWS, _BRIEF_COLUMNS)
    lines = [table.header, *table.rows]
    if max(map(len, formats.aligned(table))) > _BRIEF_WIDTH:
        lines = [[_shortened(text, _BRIEF_LABEL) for text in line] for line in lines]
    for count in range(len(table.header), table.stubs, -1):
        table = replace(table, header=lines[0][:count], rows=[row[:count] for row in lines[1:]])
        if max(map(len, formats.aligned(table))) <= _BRIEF_WIDTH:
            break
    shown, total = len(table.rows) * (len(table.header) - table.stubs), cells.unfinished.size
    more = [f"These are {shown:,} of {total:,} cells: `sweep show` prints all, or those you --sel."]
    title = [
        part for line in table.title for part in textwrap.wrap(line, _BRIEF_WIDTH, max_lines=2)
    ]
    text = [*title, *formats.aligned(table), *table.notes, *more * (shown < total)]
    return "\n".join(_shortened(line, _BRIEF_WIDTH) for line in text)


def _shortened(text: str, width: int) -> str:
    """Keep both ends: they are where the labels of files and of variants differ."""
    head = (width - 3) // 3
    return text if len(text) <= width else f"{text[:head]}...{text[head + 3 - width :]}"


def _across(cells: xr.Dataset) -> list[str]:
    """The dimension that the columns take, if any."""
    varying = [dim for dim in DIMS if cells.sizes[dim] > 1]
    methods: list[str] = [dim for dim in ("strategy", "detector") if dim in varying]
    return (methods or sorted(varying, key=cells.sizes.__getitem__))[: len(varying) > 1]


def _pivot(
    cells: xr.Dataset, var: str, most_rows: int | None = None, most_columns: int | None = None
) -> Table:
    values, across = variable(cells, var), _across(cells)
    down = [dim for dim in _ROW_ORDER if cells.sizes[dim] > 1 and dim not in across]
    fixed = [dim for dim in DIMS if cells.sizes[dim] == 1]
    axes = {dim: names(cells[dim].values.tolist()) for dim in DIMS}
    header = axes[across[0]] if across else [var]
    if across and across[0] not in LABEL_DIMS:
        header = [f"{across[0]} = {name}" for name in header]

    def grid(array: xr.DataArray) -> Any:
        whole = array.broadcast_like(cells.unfinished).transpose(*fixed, *down, *across).values
        return whole.reshape(-1, len(header))[:most_rows, :most_columns].tolist()

    analytic = var == "error_theory" or (var == "error" and ~searches(cells))
    unfinished = grid(cells.unfinished)
    blank = " " * any(map(any, unfinished))  # keeps the digits in line with the marked ones
    places = np.ndindex(*(cells.sizes[dim] for dim in down))
    columns = grid(values), grid(xr.DataArray(analytic)), unfinished
    rows = [
        [axes[dim][i] for dim, i in zip(down, place, strict=True)]
        + [
            _text(x, var, exact) + ("*" if part else blank)
            for x, exact, part in zip(*row, strict=True)
        ]
        for place, *row in zip(places, *columns, strict=False)
    ]
    what = long_name(values)
    title = [what[:1].upper() + what[1:], ", ".join(f"{dim} = {axes[dim][0]}" for dim in fixed)]
    notes = _notes(cells, values)
    return Table(down + header[:most_columns], rows, len(down), list(filter(None, title)), notes)


def _text(value: Any, var: str, analytic: bool) -> str:
    if isinstance(value, str):
        return value or "-"
    if math.isnan(value):
        return "-"
    if var in COUNTS:
        return f"{value:.0f}"
    if var in (*ERROR_RATES, "sp_theory_se"):
        return f"{value:.2e}" if value else "<1e-300" if analytic else "0"
    return f"{value:.1e}" if 0 < value < 1e-4 else f"{value:.4f}"


def _notes(cells: xr.Dataset, values: xr.DataArray) -> list[str]:
    absent = values.isnull() if values.dtype.kind in "fi" else values == ""
    waiting = cells.matrices_done == 0
    reasons = {
        "not computed": absent & waiting,
        "not defined, or not simulated": absent & ~waiting,
    }
    notes = []
    if why := [reason for reason, where in reasons.items() if where.any()]:
        notes.append(f"A dash: {', or '.join(why)}.")
    if count := int(cells.unfinished.sum()):
        notes.append(f"A star: unfinished, on fewer samples than asked for (cells: {count:,}).")
    if warning := cut_short(cells):
        notes.append(f"{warning}.")
    return notes


def _csv(cells: xr.Dataset, var: str | None) -> str:
    """A row for each cell. Reals are written so that they read back to the same bits."""
    chosen = cells
    if var:
        chosen = cells[["matrices_done"]].assign({var: variable(cells, var)})
    frame = chosen.to_dataframe(DIMS).reset_index()
    frame["state"] = np.select(
        [frame.matrices_done == 0, frame.unfinished], ["missing", "unfinished"], "done"
    )
    frame = frame.astype({name: "Int64" for name in COUNTS if name in frame})
    for dim in LABEL_DIMS:  # a spreadsheet would run these as formulas
        frame[dim] = frame[dim].str.replace(r"^(?=[-=+@\t\r])", "'", regex=True)
    shown = [var] * (var != "matrices_done") + ["matrices_done"] if var else list(cells.data_vars)
    text = frame.to_csv(
        columns=[*DIMS, "snr_db", *shown, "state"], index=False, lineterminator="\n"
    )
    return str(text).removesuffix("\n")
