"""Open a store of any format, and refuse a path that holds something else.

`reader.Stored` reads the present format, and its subclasses in `legacy` read the older ones. This
module stands above both, and chooses between them by the store's attributes.

A request is a workflow as a store remembers it. A layout is a store's axes and chunks.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sweep import system
from sweep._version import __version__
from sweep.errors import InputError
from sweep.store.description import parse_attributes, read_attributes, unknown_names
from sweep.store.layout import Layout
from sweep.store.legacy.formats import READERS, upgraded
from sweep.store.reader import Stored
from sweep.store.schema import PRIVATE
from sweep.store.transactions import DESCRIPTION, ROOT, Folder, patiently, read_file
from sweep.workflow.axes import dims_of
from sweep.workflow.grid import Grids
from sweep.workflow.request import Request

if TYPE_CHECKING:
    import xarray as xr


def open_store(path: Path) -> Stored:
    """Return the store at a path. Raise InputError if there is none that this version can read."""
    if not patiently(path.exists, False):
        raise InputError(f"there is no store at {path}")
    check_store_path(path)
    store = store_in(Folder(path))
    if store is None:
        raise InputError(f"{path} holds no results yet: `sweep run` makes them")
    return store


def store_in(folder: Folder) -> Stored | None:
    """Return the store in a folder, or None if nothing has been committed there yet."""
    if not folder.holds_store():
        return None
    attributes = read_attributes(folder.raw(ROOT), folder.raw(DESCRIPTION), folder.path)
    layout, requests = describe(attributes, folder.path)
    reader = READERS.get(attributes["format_version"], Stored)
    return reader(folder, attributes, layout, requests, open_growth=store_in)


def describe(attributes: Mapping[str, Any], path: Path) -> tuple[Layout, list[Request]]:
    """Return the layout and the requests that the root attributes of a store of any format give.

    Raise InputError, naming `path`, if the attributes are damaged or if they have an axis or a
    variable that only a later version knows.
    """
    try:
        attributes = upgraded(attributes)
        unknown = unknown_names(attributes)
        if not unknown:
            return parse_attributes(attributes)
    except (ValueError, KeyError, TypeError):
        raise InputError(f"the attributes in {path / ROOT} are damaged") from None
    raise InputError(
        f"{path} has {', '.join(unknown)}, which babai-sweep {__version__} does not know: upgrade "
        "babai-sweep"
    )


def grids_of(cells: "xr.Dataset") -> tuple[Grids, list[Request]]:
    """Return the grid of a dataset of results, or of a selection from one, and its requests.

    The grid gives each cell's matrices, noise level and kind of trial. There are no requests if the
    dataset has lost its attributes.
    """
    requests: list[Request] = []
    if "layout" in cells.attrs:
        _, requests = describe(cells.attrs, Path("the store"))
    axes = {dim: cells[dim].values.tolist() for dim in dims_of(cells)}
    return Grids(axes, requests), requests


def check_store_path(path: Path) -> None:
    """Raise InputError unless a path is free, or holds a store that this version can use."""
    patiently(lambda: _check_place_once(path), None)


def _check_place_once(path: Path) -> None:
    """Make the checks of `check_store_path`, which repeats them if the file system falters."""
    has_scheme = re.match(r"\w\w+:/", str(path))  # one letter would be a drive of Windows
    if has_scheme and not Path(path.parts[0]).exists():
        raise InputError(f"{path} looks like a URL, but a store must be a folder on a file system")
    if not path.exists():
        if path.is_symlink():
            raise InputError(f"{path} is a link to {path.readlink()}, which does not exist")
        return
    if not path.is_dir():
        raise InputError(f"{path} is a file, not a sweep store: choose another path")

    if (path / ROOT).exists() or (path / DESCRIPTION).exists():
        read_attributes(read_file(path / ROOT), read_file(path / DESCRIPTION), path)
    elif (path / PRIVATE).is_dir():
        folder = Folder(path)
        has_lost_attributes = folder.has_ledger and not folder.holds_store()
        if has_lost_attributes:
            read_attributes(None, None, path)  # raises the error for a damaged store
    elif not all(system.is_litter(entry.name) for entry in path.iterdir()):
        raise InputError(f"{path} holds files that are not a sweep store: choose another path")
