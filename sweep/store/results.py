"""Open a store's results as an xarray dataset."""

import os
from pathlib import Path

import xarray as xr

from sweep.errors import InputError
from sweep.store.folder import PRIVATE, ROOT
from sweep.store.stored import Stored
from sweep.store.variables import GROUP, PER_MATRIX, SUMMARY
from sweep.workflow.schema import LABEL_DIMS


def open_results(store: str | os.PathLike[str], *, per_matrix: bool = False) -> xr.Dataset:
    """The summary of a store, in memory; or its per-matrix values, which are read on demand.

    The store may be unfinished, or be running. Nothing that it names is imported or run.
    """
    path = Path(store).expanduser()
    stored = Stored.open(path).check(lambda key: key == ROOT or key.startswith(GROUP) == per_matrix)
    for key, fault in stored.damage.items():
        if not key.startswith(PRIVATE):
            raise InputError(f"{path / key} is damaged ({fault}): `sweep run` mends it")
    if not (path / ROOT).exists():
        raise InputError(f"{path} holds no results yet: `sweep run` makes them")
    dataset = xr.open_zarr(path, group=GROUP if per_matrix else None, chunks=None)
    order = [name for name in (PER_MATRIX if per_matrix else SUMMARY) if name in dataset]
    dataset = dataset[order].assign_attrs(stored.attributes)
    # xarray's idxmax and its kin fail on NumPy's variable-length strings, and work on objects.
    dataset = dataset.assign_coords({dim: dataset[dim].astype(object) for dim in LABEL_DIMS})
    return dataset if per_matrix else dataset.load()  # type: ignore[no-any-return]
