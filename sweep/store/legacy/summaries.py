"""Answer a report's questions about what the summary of an older store lacks.

A report may be given a dataset in place of a store. What is missing must then be made up from the
dataset's other variables, as there are no sums to derive it from.
"""

import numpy as np
import xarray as xr

from sweep.store.schema import FORMAT_VERSION
from sweep.store.summary import ENOUGH


def is_of_older_format(cells: xr.Dataset) -> bool:
    """Return whether a summary comes from a store that an earlier version wrote."""
    return bool(cells.attrs.get("format_version", FORMAT_VERSION) < FORMAT_VERSION)


def with_error_probability(cells: xr.Dataset) -> xr.Dataset:
    """Return a summary with `error_empirical` and its limits. Format 1 has only the SP's."""
    if "error_empirical" in cells:
        return cells
    return cells.assign(
        error_empirical=1 - cells.sp_empirical,
        error_empirical_low=1 - cells.sp_high,
        error_empirical_high=1 - cells.sp_low,
    )


def unreliable_cells(cells: xr.Dataset, is_exact: xr.DataArray) -> xr.DataArray:
    """Return the cells of a summary of any format whose means rest on too few matrices.

    Format 1 has no such flag, but its standard error tells the effective number of matrices.
    `is_exact` marks the cells whose means are over all the matrices that there are.
    """
    if "unreliable" in cells:
        return xr.DataArray(cells.unreliable == 1)
    count = cells.matrices_done
    mean = np.minimum(cells.sp_theory, cells.error_theory)
    relative_se = cells.get("sp_theory_se", np.nan) / mean.where(mean > 0)
    effective = (count / (1 + (count - 1) * relative_se**2)).where(mean != 0, 0)
    return xr.DataArray(~is_exact & (effective < (count / 2).clip(max=ENOUGH)))


def lacks_later_counts(cells: xr.Dataset) -> xr.DataArray | bool:
    """Return the cells whose trials, if they have any, came from format 1 and lack some counts.

    Any later trial has a zero or a non-zero symbol, and so a rate of false alarms or of misses. A
    summary that lacks either of these two variables gives False.
    """
    if "missed" not in cells or "false_alarm" not in cells:
        return False
    return cells["missed"].isnull() & cells["false_alarm"].isnull()
