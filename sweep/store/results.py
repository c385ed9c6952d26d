"""Open a store's results as an xarray dataset."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

from sweep.errors import InputError
from sweep.store.checksums import PRIVATE
from sweep.store.description import coordinates
from sweep.store.reader import Stored
from sweep.store.summary import summarise
from sweep.store.transactions import DESCRIPTION, ROOT
from sweep.store.variables import COORDINATES, GROUP, PER_MATRIX, SUMMARY, Variable, decode
from sweep.workflow.keys import LABEL_DIMS

_DERIVABLE = (  # from the per-matrix values of format 1
    *(f"{name}{end}" for name in ("error_empirical", "ser") for end in ("", "_low", "_high")),
    "effective_matrices",
    "unreliable",
)


def open_results(store: str | os.PathLike[str], *, per_matrix: bool = False) -> xr.Dataset:
    """The summary of a store, in memory; or its per-matrix values, which are read on demand.

    The store may be unfinished, or be running. Nothing that it names is imported or run.
    """
    path = Path(store).expanduser()
    while True:  # a store that grows while it is read is read again
        stored = Stored.open(path)
        described = stored.folder.ledger.get(DESCRIPTION)
        stored.check(lambda key: _is_needed(key, per_matrix))
        dataset = None if per_matrix else _summary(stored)
        if stored.folder.ledger.get(DESCRIPTION) == described:
            break
    for key, fault in stored.damage.items():
        if not key.startswith(PRIVATE):
            raise InputError(f"{path / key} is damaged ({fault}): `sweep run` mends it")
    return _per_matrix(stored) if dataset is None else dataset


def _is_needed(key: str, per_matrix: bool) -> bool:
    """Whether a file is checked in advance. The summary's chunks are as they are read."""
    if per_matrix:
        return key == ROOT or key.startswith(GROUP)
    return not key.startswith(GROUP) and (key.endswith(ROOT) or key.split("/")[0] in COORDINATES)


def _summary(stored: Stored) -> xr.Dataset:
    layout, dims = stored.layout, stored.layout.dims
    axes, names = coordinates(layout, stored.requests), layout.summary
    if stored.is_format1:
        names = [name for name in names if stored.folder.raw(f"{name}/{ROOT}") is not None]
        del axes["ebn0_db"]
        if data := stored.folder.raw(layout.key("snr_db", [0] * 5)):
            axes["snr_db"] = decode(data, COORDINATES["snr_db"], layout.shape[:5])
    coords = {
        name: (name if name in dims else dims[:5], np.array(axes[name]), _named(COORDINATES, name))
        for name in dict.fromkeys([*dims, *axes])
    }
    variables = {name: (dims, stored.summary(name), _named(SUMMARY, name)) for name in names}
    return xr.Dataset(variables, coords, stored.attributes)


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
    dataset = dataset[[name for name in PER_MATRIX if name in dataset]]
    # xarray's idxmax and its kin fail on NumPy's variable-length strings, and work on objects.
    labels = {dim: dataset[dim].astype(object) for dim in LABEL_DIMS}
    return dataset.assign_coords(labels).assign_attrs(stored.attributes)  # type: ignore[no-any-return]


def open_for_report(store: str | os.PathLike[str]) -> xr.Dataset:
    """The summary. That of format 1 gains the flags and limits that follow from its values."""
    dataset = open_results(store)
    if dataset.attrs["format_version"] != 1:
        return dataset
    stored = Stored.open(Path(store).expanduser())
    layout = stored.layout
    grids = {k: np.full(layout.shape, SUMMARY[k].fill, SUMMARY[k].dtype) for k in _DERIVABLE}
    for box in layout.boxes():
        found = summarise(stored.tally(box).shown.sums, stored.cells(box))
        for name, grid in grids.items():
            layout.put(grid, box, found[name])
    new = {k: (layout.dims, x, _named(SUMMARY, k)) for k, x in grids.items() if k not in dataset}
    snr_db = coordinates(layout, stored.requests)["snr_db"]  # without those that were guesses
    return dataset.assign(new).assign_coords(snr_db=dataset.snr_db.where(snr_db == snr_db))
