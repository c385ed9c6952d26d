"""The one commit of a store of format 1, which `transactions.Folder` takes as commit number 0.

A record lists the checksums of a commit's files. Format 1 did not number its commits. It had one
record of all files, and one folder for the files that had yet to move into place. The new record
was among those files, and moved last.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from sweep.store.schema import PRIVATE, unseal_json

_RECORD = f"{PRIVATE}/ledger"
_PENDING = f"{PRIVATE}/ready"

# The files of commit 0 itself. They move after all others, and go when the store is rewritten.
OWN_FILES = frozenset({_RECORD})


def pending_folder(store: Path) -> Path:
    """Return the folder of the files of commit 0 that have yet to move into place."""
    return store / _PENDING


def read_record(read: Callable[[str], bytes | None]) -> dict[str, Any] | None:
    """Return the record of commit 0 with today's fields, or None if there is no sound one.

    `read` returns the committed bytes of the file with a given key.
    """
    record = unseal_json(read(_RECORD))
    if record is None:
        return None
    return {"whole": True, **record}
