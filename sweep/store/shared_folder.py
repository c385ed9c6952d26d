"""The coordinates `m` and `M`, whose two folders are one on macOS and Windows.

A store with both axes works on those systems, because the two folders share no file name: `m` has
only the file `0`, which `M` never has. But a copy of that store to Linux has one of the two
folders, with the files of both. This module says where such a misplaced file is, and where it
belongs. A file's key is its path within the store.
"""

import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from sweep.store.schema import GROUP

# The key of a file in either folder, in the root or among the per-matrix arrays
_KEY = re.compile(f"(?P<group>{GROUP}/|)(?P<folder>[mM])/(?P<file>.+)")


def twin_key(key: str) -> str | None:
    """Return the key of the same file in the other folder, or None if it is in neither.

    >>> twin_key("m/0"), twin_key("per_matrix/M/c.0"), twin_key("n/c.0")
    ('M/0', 'per_matrix/m/c.0', None)
    """
    match = _KEY.fullmatch(key)
    if not match:
        return None
    return f"{match['group']}{match['folder'].swapcase()}/{match['file']}"


def proper_key(key: str) -> str:
    """Return the key that a file belongs under, whichever of the two folders it was found in.

    >>> proper_key("M/0"), proper_key("m/c.0"), proper_key("M/c.0"), proper_key("n/c.0")
    ('m/0', 'M/c.0', 'M/c.0', 'n/c.0')
    """
    match = _KEY.fullmatch(key)
    if not match:
        return key
    folder = "m" if match["file"] == "0" else "M"
    return f"{match['group']}{folder}/{match['file']}"


def misplaced_copies(store: Path, keys: Collection[str]) -> Iterator[str]:
    """Yield the key at which a stray copy would lie, for each file of `m` or `M` among `keys`.

    The copy need not exist. Nothing is yielded where the two folders are one, as that key would
    then lead to the file itself.
    """
    for group in ("", f"{GROUP}/"):
        if f"{group}m/0" in keys and _are_apart(store / group):
            for key in keys:
                if key.startswith((f"{group}m/", f"{group}M/")) and (twin := twin_key(key)):
                    yield twin


def _are_apart(group: Path) -> bool:
    """Return whether a group has two separate folders `m` and `M`, neither a link to the other."""
    has_both = group.is_dir() and {"m", "M"} <= set(os.listdir(group))  # noqa: PTH208
    return has_both and not (group / "m").samefile(group / "M")
