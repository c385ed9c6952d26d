"""What to do about unreliable cells, by what each of them lacks."""

import numpy as np
import xarray as xr

from sweep.model.ensembles import ENSEMBLES
from sweep.store.description import grids_of
from sweep.store.summary import ENOUGH
from sweep.workflow.labels import parse_label

_RARE = 'set sampling = "rare" in a new store, or '


def unreliable_advice(dataset: xr.Dataset) -> str | None:
    """One line on how many cells are unreliable, why, and what to do about it; None if none is."""
    flagged = dataset.get("unreliable", xr.DataArray(False)).variable == 1
    if not (count := int(flagged.values.sum())):
        return None
    sp = dataset.sp_theory.variable
    failed = dataset.error_empirical.variable * dataset.trials_done.variable
    few_errors = sp.isnull() & (np.rint(failed) < ENOUGH)
    kinds = dataset.matrix_type.variable
    sizes = (dataset[dim].variable for dim in ("n", "tx", "m", "rx") if dim in dataset.coords)
    helped = xr.apply_ufunc(np.vectorize(_can_fade), kinds, *sizes)
    helped = helped & ~(sp < 0.5) & (dataset.attrs.get("sampling") != "rare")
    given = xr.Variable(kinds.dims, np.vectorize(_is_given)(kinds.values))
    if dataset.attrs.get("sampling") == "rare":  # aimed trials fail often, however small the rate
        grids = grids_of(dataset)[0]
        aimed = xr.Variable(grids.dims, grids.gather(lambda cells: cells.is_aimed))
        few_errors = few_errors & (given | ~aimed)
    more = "`trials`" if (given | ~(flagged & few_errors)).all() else "`matrices` or `trials`"
    causes = {
        "too few errors were seen": (few_errors, more),
        "too few matrices ever succeed": (sp < 0.5, "`matrices`"),
        "too few faded matrices decide the mean": (~few_errors & ~(sp < 0.5), "`matrices`"),
    }
    said = []
    for cause, (where, key) in causes.items():
        if its := int((cells := flagged & where).sum()):
            some = f" in {its:,}" * (its < count)
            said.append(f"{cause}{some}: {_RARE * bool((cells & helped).any())}raise {key}")
    verb = "is" if count == 1 else "are"
    return f"{count:,} of {flagged.size:,} cells {verb} unreliable, as {'; and as '.join(said)}."


def _is_given(kind: str) -> bool:
    """Whether there are only so many of these matrices."""
    name = kind.partition("(")[0]
    return name == "file" or (name in ENSEMBLES and ENSEMBLES[name].is_fixed)


def _can_fade(kind: str, columns: int, rows: int | None = None) -> bool:
    """Whether rare sampling would draw these matrices differently."""
    row = ENSEMBLES.get(kind.partition("(")[0])
    if row is None or row.draw_rare is None:
        return False
    return bool((parse_label("matrix_type", kind).options["m"] or rows or columns) >= columns)
