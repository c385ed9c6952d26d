"""Open a store's results as an xarray dataset.

The summary has a value for each cell, which is one combination of the values of all axes. The
per-matrix values have the further dimension `matrix`. A file's key is its path within the store.
"""

import os
from pathlib import Path

import xarray as xr

from sweep.errors import InputError
from sweep.numerics.arrays import Array
from sweep.store.opening import open_store
from sweep.store.reader import Stored
from sweep.store.schema import COORDINATES, GROUP, PRIVATE, array_name
from sweep.store.transactions import DESCRIPTION, ROOT
from sweep.workflow.axes import LABEL_DIMS, level_dims


def open_results(store: str | os.PathLike[str], *, per_matrix: bool = False) -> xr.Dataset:
    """Return the summary of a store, or its per-matrix values.

    The store may be unfinished, running, or of an older format. It is not changed, and nothing that
    it names is imported or run. The files are checked against their checksums.

    Parameters
    ----------
    store : str or path-like
        The store's folder. A leading ``~`` stands for the home folder.
    per_matrix : bool, default False
        Whether to return the values of each matrix in place of the summary.

    Returns
    -------
    xarray.Dataset
        The summary is in memory, and has a dimension for each axis of the grid. The per-matrix
        values also have the dimension ``matrix``, and are read on demand. A rate that is not
        computed is NaN.

    Raises
    ------
    InputError
        If the path holds no store, if the store is of a newer format, if a file that is needed is
        damaged, or if per-matrix values are asked of a store that does not keep them.

    Examples
    --------
    >>> import tempfile, sweep
    >>> grid = {"matrix_type": "type1", "n": 4, "M": 4, "p": 0.5, "sigma": [0.1, 0.2]}
    >>> grid |= {"strategy": "none", "detector": "rb"}
    >>> folder = tempfile.TemporaryDirectory()
    >>> store = f"{folder.name}/example.zarr"
    >>> _ = sweep.run({"seed": 1, "matrices": 500, "trials": 0, "grid": grid}, store, workers=1)
    >>> sweep.open_results(store).matrices_done.sel(sigma=0.1).item()
    500
    >>> sweep.open_results(store, per_matrix=True).log_sp.squeeze().dims
    ('sigma', 'matrix')
    >>> folder.cleanup()
    """
    path = Path(store).expanduser()
    while True:  # a store that grows while it is read is read again
        stored = open_store(path)
        description_mark = stored.folder.ledger.get(DESCRIPTION)
        stored.check(_is_per_matrix_file if per_matrix else _describes_summary)
        summary = None if per_matrix else _read_summary(stored)
        if stored.folder.ledger.get(DESCRIPTION) == description_mark:
            break
    for key, fault in stored.losses.items():
        if not key.startswith(PRIVATE):
            raise InputError(f"{path / key} is damaged ({fault}): `sweep run` mends it")
    return _open_per_matrix_values(stored) if summary is None else summary


def open_for_report(store: str | os.PathLike[str]) -> xr.Dataset:
    """Return a store's summary. One of format 1 gains the limits and flags that it lacks."""
    stored = open_store(Path(store).expanduser())
    summary = open_results(store)
    derived = _as_dataset(stored, stored.derived())
    return summary.assign(derived.data_vars).assign_coords(derived.coords)


def _describes_summary(key: str) -> bool:
    """Return whether a file is metadata or a coordinate of the summary.

    These are checked in advance, whereas the summary's own chunks are checked as they are read.
    """
    if key.startswith(f"{GROUP}/"):
        return False
    return key.endswith(ROOT) or key.split("/")[0] in COORDINATES


def _is_per_matrix_file(key: str) -> bool:
    """Return whether xarray may read a file for the per-matrix values."""
    return key == ROOT or key.startswith(f"{GROUP}/")


def _read_summary(stored: Stored) -> xr.Dataset:
    variables = {name: stored.summary(name) for name in stored.layout.summary}
    return _as_dataset(stored, variables | stored.coordinates()).assign_attrs(stored.attributes)


def _as_dataset(stored: Stored, arrays: dict[str, Array]) -> xr.Dataset:
    """Give some variables and coordinates of a store's summary their dimensions and long names."""
    dims = stored.layout.dims
    coords = {}
    for name in dict.fromkeys([*dims, *COORDINATES]):
        if name in arrays:
            own_dims = (name,) if name in dims else level_dims(dims)
            coords[name] = (own_dims, arrays[name], {"long_name": COORDINATES[name].long_name})
    variables = {
        name: (dims, values, {"long_name": stored.layout.variables.summary[name].long_name})
        for name, values in arrays.items()
        if name not in coords
    }
    return xr.Dataset(variables, coords)


def _open_per_matrix_values(stored: Stored) -> xr.Dataset:
    """Open the group of per-matrix arrays with xarray, which reads their chunks on demand."""
    from zarr.storage import LocalStore  # a path would be read as a URL if it held "::"

    layout = stored.layout
    if not layout.per_matrix:
        raise InputError(f"{stored.path} was run with per_matrix = false: it has only the summary")
    if not (stored.path / ROOT).exists():
        raise InputError(f"{stored.path} holds no results yet: `sweep run` makes them")
    files = LocalStore(stored.path, read_only=True)
    dataset: xr.Dataset = xr.open_zarr(files, group=GROUP, chunks=None, zarr_format=3)
    dataset = dataset[[array_name(name, layout.dims) for name in layout.arrays]]
    # xarray's idxmax and its kin fail on NumPy's variable-length strings, and work on objects.
    labels = {dim: dataset[dim].astype(object) for dim in LABEL_DIMS if dim in dataset.dims}
    has_misplaced_files = stored.damage != stored.losses
    # A copy from macOS or Windows has the coordinates m and M in one folder, and xarray misses one.
    if has_misplaced_files:
        axes = stored.coordinates()
        mended = {dim: (dim, axes[dim], dataset[dim].attrs) for dim in ("m", "M")}
        dataset = dataset.assign_coords(mended)
    return dataset.assign_coords(labels).assign_attrs(stored.attributes)
