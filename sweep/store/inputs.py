"""The files that plug-ins read while a store's results were computed, and their digests."""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from sweep.errors import InputError
from sweep.plugins.opened_files import file_digest


class Input(NamedTuple):
    """One file of one plug-in."""

    plugin: str  # as "axis label"
    path: str
    digest: str


def joined(inputs: Iterable[Iterable[str]]) -> list[Input]:
    """Each of them once. Raises InputError if a file had two contents."""
    known: dict[tuple[str, str], str] = {}
    for plugin, path, digest in inputs:
        if known.setdefault((plugin, path), digest) != digest:
            raise InputError(
                f"the {plugin} has changed: the file {path}, which it reads, is not the one that "
                "its stored results were computed with. Results are never mixed: restore the file, "
                "rename the function, or use another store"
            )
    return [Input(*key, digest) for key, digest in sorted(known.items())]


def check_unchanged(inputs: Iterable[Input]) -> None:
    """Compare with the files as they are now. One that only workers have is compared by them."""
    for one in inputs:
        with suppress(OSError):
            joined([one, one._replace(digest=file_digest(one.path))])
