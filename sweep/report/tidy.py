"""Results as CSV: a row for each cell, with reals that read back to the same bits."""

import numpy as np
import xarray as xr

from sweep.model.noise import NOISE_KEYS
from sweep.model.sums import CHANGES
from sweep.report.chosen import grid_dims
from sweep.report.names import own_name
from sweep.report.quantities import COUNTS, variable
from sweep.workflow.axes import LABEL_DIMS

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
