"""What to tell a user whose workflow or store calls the real model's axis of rows `m`."""

import shlex
from collections.abc import Collection, Iterator

from sweep.store.union import Union

_WHY = "On macOS and Windows `m` shares a folder with `M`, so other Zarr readers can lose it."


def notices_on_rows(union: Union, given: Collection[str]) -> Iterator[str]:
    """Yield one notice if the `given` axes have `m`, or have `rows` for a store's `m`."""
    if "m" in given and "rows" in union.layout.axes:
        yield "The axis `m` is called `rows` in this store. Write `rows` for `m` in [grid]."
    elif "m" in given:
        yield (
            f"The axis `m` keeps working, but write `rows` for it in [grid]. {_WHY} "
            f"{_how_to_rename(union)}"
        )
    elif "rows" in given and "m" in union.layout.axes:
        yield (
            "The axis `rows` is called `m` in this store, which keeps that name: select by `m`. "
            f"{_WHY} {_how_to_rename(union)}"
        )


def _how_to_rename(union: Union) -> str:
    store = shlex.quote(str(union.home.path)) if union.home else "STORE"
    return f"For a copy of the store with `rows`, run: sweep merge {store} -o NEW.zarr --rename-m"
