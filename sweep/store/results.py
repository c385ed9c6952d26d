"""Open a store's results as an xarray dataset."""

import os
from pathlib import Path

import xarray as xr

from sweep.errors import InputError
from sweep.numerics.arrays import Array
from sweep.store.opening import open_store
from sweep.store.reader import Stored
from sweep.store.schema import COORDINATES, GROUP, PRIVATE, SUMMARY, Variable, array_name
from sweep.store.transactions import DESCRIPTION, ROOT
from sweep.workflow.axes import LABEL_DIMS, level_dims


def open_results(store: str | os.PathLike[str], *, per_matrix: bool = False) -> xr.Dataset:
    """The summary of a store, in memory; or its per-matrix values, which are read on demand.

    The store may be unfinished, or be running. Nothing that it names is imported or run.
    """
    path = Path(store).expanduser()
    while True:  # a store that grows while it is read is read again
        stored = open_store(path)
        described = stored.folder.ledger.get(DESCRIPTION)
        stored.check(lambda key: _is_needed(key, per_matrix))
        dataset = None if per_matrix else _summary(stored)
        if stored.folder.ledger.get(DESCRIPTION) == described:
            break
    for key, fault in stored.losses.items():
        if not key.startswith(PRIVATE):
            raise InputError(f"{path / key} is damaged ({fault}): `sweep run` mends it")
    return _per_matrix(stored) if dataset is None else dataset


def _is_needed(key: str, per_matrix: bool) -> bool:
    """Whether a file is checked in advance. The summary's chunks are as they are read."""
    if per_matrix:
        return key == ROOT or key.startswith(GROUP)
    return not key.startswith(GROUP) and (key.endswith(ROOT) or key.split("/")[0] in COORDINATES)


def _summary(stored: Stored) -> xr.Dataset:
    variables = {name: stored.summary(name) for name in stored.layout.summary}
    return _labelled(stored, variables | stored.coordinates()).assign_attrs(stored.attributes)


def _labelled(stored: Stored, arrays: dict[str, Array]) -> xr.Dataset:
    dims = stored.layout.dims
    coords = {
        name: (name if name in dims else level_dims(dims), arrays[name], _named(COORDINATES, name))
        for name in dict.fromkeys([*dims, *COORDINATES])
        if name in arrays
    }
    variables = {k: (dims, x, _named(SUMMARY, k)) for k, x in arrays.items() if k not in coords}
    return xr.Dataset(variables, coords)


def _named(table: dict[str, Variable], name: str) -> dict[str, str]:
    return {"long_name": table[name].long_name}


def _per_matrix(stored: Stored) -> xr.Dataset:
    from zarr.storage import LocalStore  # a path would be read as a URL if it held "::"

    if not stored.layout.per_matrix:
        raise InputError(f"{stored.path} was run with per_matrix = false: it has only the summary")
    if not (stored.path / ROOT).exists():
        raise InputError(f"{stored.path} holds no results yet: `sweep run` makes them")
    files = LocalStore(stored.path, read_only=True)
    dataset = xr.open_zarr(files, group=GROUP, chunks=None, zarr_format=3)
    dataset = dataset[[array_name(name, stored.layout.dims) for name in stored.layout.arrays]]
    # xarray's idxmax and its kin fail on NumPy's variable-length strings, and work on objects.
    labels = {dim: dataset[dim].astype(object) for dim in LABEL_DIMS if dim in dataset.dims}
    if stored.damage != stored.losses:  # xarray cannot find the misplaced files of m or M
        axes = stored.coordinates()
        dataset = dataset.assign_coords({k: (k, axes[k], dataset[k].attrs) for k in ("m", "M")})
    return dataset.assign_coords(labels).assign_attrs(stored.attributes)  # type: ignore[no-any-return]


def open_for_report(store: str | os.PathLike[str]) -> xr.Dataset:
    """The summary, with whatever an older store lacks but can be derived."""
    stored = open_store(Path(store).expanduser())
    dataset, derived = open_results(store), _labelled(stored, stored.derived())
    return dataset.assign(derived.data_vars).assign_coords(derived.coords)
