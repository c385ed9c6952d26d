"""Results as CSV: a row for each cell, with reals that read back to the same bits.

Tables of results: one variable, pivoted for reading.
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
from sweep.report import typesetting
from sweep.report.load import Results, detectors_in, grid_dims, load
from sweep.report.quantities import (
    COUNTS,
    RATES,
    caveats,
    cut_short,
    doubtful,
    is_sparse,
    limits,
    long_name,
    underflows,
    variable,
    why_absent,
)
from sweep.report.selection import label_names, own_name
from sweep.report.typesetting import TextTable
from sweep.report.view import View, remedies
from sweep.workflow.axes import LABEL_DIMS, METHODS

# Programs find these columns by their place. Every other one goes after `state`.
_PLACED = (
    *("sigma", "snr_db", "sp_theory", "sp_theory_se", "error_theory", "sp_empirical", "sp_low"),
    *("sp_high", "ser", "matrices_done", "trials_done", *CHANGES, "cut_short", "stop_reason"),
)


def _as_text(label: str) -> str:
    """A spreadsheet would run some labels as formulas."""
    return "'" * label.startswith(tuple("-=+@\t\r")) + label


def as_csv(cells: xr.Dataset, var: str | None) -> str:
    """One variable, or all of them."""
    dims = grid_dims(cells)
    is_curves = "advice" in cells  # each row has the noise level that a curve needs
    chosen = cells
    if var and not is_curves:
        chosen = cells[["matrices_done"]].assign({var: variable(cells, var)})
    frame = chosen.to_dataframe(dims).reset_index()
    frame["state"] = np.select(
        [frame.inapplicable, frame.matrices_done == 0, frame.unfinished],
        ["inapplicable", "missing", "unfinished"],
        "done",
    )
    frame = frame.astype({name: "Int64" for name in (*COUNTS, "unreliable") if name in frame})
    for dim in (dim for dim in dims if dim in LABEL_DIMS):
        shown = {label: _as_text(own_name(cells, label) or label) for label in cells[dim].values}
        frame[dim] = frame[dim].map(shown)
    if var and is_curves:
        columns = [*dims, var, f"{var}_low", f"{var}_high", "state", "advice"]
    elif var:
        columns = [*dims, "sigma", "snr_db", var, "matrices_done", "state"]
    else:
        columns = [*dims, *_PLACED, "state", *NOISE_KEYS, *map(str, cells.data_vars)]
    present = [name for name in dict.fromkeys(columns) if name in frame]
    return str(frame.to_csv(columns=present, index=False, lineterminator="\n")).removesuffix("\n")


_WRITERS = {
    "table": typesetting.terminal,
    "markdown": typesetting.markdown,
    "latex": typesetting.latex,
}
_BRIEF_ROWS, _BRIEF_COLUMNS, _BRIEF_LABEL, _BRIEF_WIDTH = 16, 12, 20, 100


def show(
    results: Results, view: View, form: str, tell: Callable[[str], None] = lambda line: None
) -> str:
    """The chosen cells as "table", "markdown", "latex" or "csv". `tell` is given any advice."""
    if form not in (forms := [*_WRITERS, "csv"]):
        raise InputError(unknown("format", form, forms))
    cells, var = view.cells(results)
    if form == "csv":
        text = as_csv(cells, var)
        for caveat in caveats(cells, var or "ber"):  # a CSV has no place for a note
            tell(caveat)
    else:
        table = _full(cells, var := var or "sp")
        if view.heading is not None:
            table = replace(table, title=[view.heading] * bool(view.heading))
        text = _WRITERS[form](table)
    for remedy in remedies(cells, var):
        tell(remedy)
    return text


def brief(results: xr.Dataset) -> str:
    """As much as fits on a screen of the variable that a sweep was most likely run for."""
    cells = load(results)
    if able := detectors_in(~cells.inapplicable):  # the others could fill the screen with dashes
        cells = cells.sel(detector=able)
    var = _headline(cells)
    table = _pivot(cells, var, variable(cells, var), _BRIEF_ROWS, _BRIEF_COLUMNS)
    lines = [table.header, *table.rows]
    if max(map(len, typesetting.aligned(table))) > _BRIEF_WIDTH:
        lines = [[_shortened(text, _BRIEF_LABEL) for text in line] for line in lines]
    for count in range(len(table.header), table.stubs, -1):
        table = replace(table, header=lines[0][:count], rows=[row[:count] for row in lines[1:]])
        if max(map(len, typesetting.aligned(table))) <= _BRIEF_WIDTH:
            break
    shown, total = len(table.rows) * (len(table.header) - table.stubs), cells.unfinished.size
    command = "sweep show" + f" --var {var}" * (var != "sp")
    more = [f"These are {shown:,} of {total:,} cells: `{command}` prints all, or those you --sel."]
    glued = (line.replace(" = ", "\0=\0") for line in table.title)  # no line ends inside a = b
    wrapped = (part for line in glued for part in textwrap.wrap(line, _BRIEF_WIDTH, max_lines=2))
    title = [part.replace("\0", " ") for part in wrapped]
    notes = _notes(cells, var)
    if count := _rough(cells, var):
        notes.append(f"Few errors were seen (cells: {count:,}): `{command}` has their limits.")
    text = [*title, *typesetting.aligned(table), *notes, *more * (shown < total)]
    return "\n".join(_shortened(line, _BRIEF_WIDTH) for line in text)


def _headline(cells: xr.Dataset) -> str:
    """Return the variable of the table that ends a run.

    That is the SP, unless the sweep is in decibels or of rare errors, where it would round to 1.
    The BER would rank sparse detectors backwards, so they get the SER.
    """
    if "sigma" in cells.dims and cells.attrs.get("sampling") != "rare":
        return "sp"
    computed = cells.matrices_done > 0
    rate = "ser" if (is_sparse(cells) & computed).any() else "ber"
    is_everywhere = rate in cells and (cells[rate].notnull() | ~computed).all()
    return rate if is_everywhere else "error"


def _rough(cells: xr.Dataset, var: str) -> int:
    """How many cells are not flagged, yet have a lower limit below half their value."""
    ends = limits(cells, var)
    return 0 if ends is None else int(((ends[0] < cells[var] / 2) & ~doubtful(cells, var)).sum())


def _shortened(text: str, width: int) -> str:
    """Keep both ends: they are where the labels of files and of variants differ."""
    head = (width - 3) // 3
    return text if len(text) <= width else f"{text[:head]}...{text[head + 3 - width :]}"


def _full(cells: xr.Dataset, var: str) -> TextTable:
    """A variable with its limits, which stand beside one column of values and below several."""
    table = replace(_pivot(cells, var, variable(cells, var)), notes=_notes(cells, var))
    ends = limits(cells, var)
    if ends is None or ends[1].isnull().all():
        return table
    title, stubs = [f"{table.title[0]}, with its 95 % limits", *table.title[1:]], table.stubs
    triples = list(zip(table.rows, *(_pivot(cells, var, end).rows for end in ends), strict=True))
    if len(table.header) == stubs + 1:
        rows = [[*row, low[-1], high[-1]] for row, low, high in triples]
        return replace(table, title=title, header=[*table.header, "low", "high"], rows=rows)
    rows, blank = [], [""] * stubs
    for row, low, high in triples:
        rows += [[*row[:stubs], "", *row[stubs:]]]
        rows += [[*blank, "low", *low[stubs:]], [*blank, "high", *high[stubs:]]]
    header = [*table.header[:stubs], "", *table.header[stubs:]]
    return replace(table, title=title, header=header, rows=rows, stubs=stubs + 1, together=3)


def _across(cells: xr.Dataset) -> list[str]:
    """The dimension that the columns take, if any."""
    varying = [dim for dim in grid_dims(cells) if cells.sizes[dim] > 1]
    methods: list[str] = [dim for dim in METHODS if dim in varying]
    return (methods or sorted(varying, key=cells.sizes.__getitem__))[: len(varying) > 1]


def _pivot(
    cells: xr.Dataset,
    var: str,
    values: xr.DataArray,
    most_rows: int | None = None,
    most_columns: int | None = None,
) -> TextTable:
    """`values` are those of `var`, or of one of its limits."""
    dims, across = grid_dims(cells), _across(cells)
    innermost = ("detector", "strategy", *NOISE_KEYS)
    order = [dim for dim in dims if dim not in innermost] + [d for d in innermost if d in dims]
    down = [dim for dim in order if cells.sizes[dim] > 1 and dim not in across]
    fixed = [dim for dim in dims if cells.sizes[dim] == 1]
    axes = {dim: label_names(cells, dim) for dim in dims}
    called = {name: own_name(cells, name) or name for name in (*dims, var)}
    header = axes[across[0]] if across else [called[var]]
    if across and across[0] not in LABEL_DIMS:
        header = [f"{called[across[0]]} = {name}" for name in header]

    def grid(array: xr.DataArray) -> Any:
        whole = array.broadcast_like(cells.unfinished).transpose(*fixed, *down, *across).values
        return whole.reshape(-1, len(header))[:most_rows, :most_columns].tolist()

    marks = [
        ["?" * doubt + "*" * part for doubt, part in zip(*row, strict=True)]
        for row in zip(grid(doubtful(cells, var)), grid(cells.unfinished), strict=True)
    ]
    room = max(len(mark) for row in marks for mark in row)  # keeps the digits in line
    places = np.ndindex(*(cells.sizes[dim] for dim in down))
    rows = [
        [axes[dim][i] for dim, i in zip(down, place, strict=True)]
        + [_text(x, var, exact) + mark.ljust(room) for x, exact, mark in zip(*row, strict=True)]
        for place, *row in zip(
            places, grid(values), grid(underflows(cells, var)), marks, strict=False
        )
    ]
    what = long_name(values)
    title = [
        own_name(cells, var) or what[:1].upper() + what[1:],
        ", ".join(f"{called[dim]} = {axes[dim][0]}" for dim in fixed),
    ]
    header = [called[dim] for dim in down] + header[:most_columns]
    return TextTable(header, rows, len(down), list(filter(None, title)))


def _text(value: Any, var: str, exact: bool) -> str:
    if isinstance(value, str):
        return value or "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if math.isnan(value):
        return "-"
    if var in NOISE_KEYS:
        return f"{value:#.4g}" if var == "sigma" else f"{value:z.2f}"
    if var in (*COUNTS, "effective_matrices", "nodes"):
        return f"{value:.{int(var not in COUNTS)}f}"
    if var in (*RATES, "sp_theory_se"):
        return f"{value:.2e}" if value else "<1e-300" if exact else "0"
    return f"{value:.1e}" if 0 < value < 1e-4 else f"{value:.4f}"


def _notes(cells: xr.Dataset, var: str) -> list[str]:
    notes = caveats(cells, var)
    if why := why_absent(cells, var):
        notes.append(f"A dash: {'; or '.join(why)}.")
    if count := int(doubtful(cells, var).sum()):
        notes.append(f"A question mark: unreliable, from too few matrices (cells: {count:,}).")
    if count := int(cells.unfinished.sum()):
        notes.append(f"A star: unfinished, on fewer samples than asked for (cells: {count:,}).")
    if warning := cut_short(cells.get("cut_short")):
        notes.append(f"{warning}.")
    return notes
