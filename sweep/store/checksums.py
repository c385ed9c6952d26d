"""What the ledger notes of a file, and how a file is judged against that."""

import json
import re
from typing import Any

import google_crc32c

from sweep.store.variables import ATTRIBUTES, COORDINATES, GROUP, PER_MATRIX, SUMMARY, is_sealed

PRIVATE = ".sweep"
TALLIES = f"{PRIVATE}/tallies"

_ARRAY = f"({GROUP}/)?({'|'.join({*COORDINATES, *PER_MATRIX, *SUMMARY})})(_count)?"
_MEANING = ("shape", "data_type", "chunk_grid", "chunk_key_encoding", "codecs", "fill_value")


def is_chunk(key: str) -> bool:
    """Whether a key is that of a chunk of ours, and so not a file of the user's."""
    return bool(re.fullmatch(rf"({_ARRAY}|{re.escape(TALLIES)})/(c([./]\d+)+|0)", key))


def mark(key: str, data: bytes) -> str:
    """A file's length and checksum. Of Zarr's metadata only our part counts: users add to it."""
    if not key.endswith("zarr.json"):
        return f"{len(data)}:{data[-4:].hex()}"
    try:
        essence = json.dumps(_essence(json.loads(data)), sort_keys=True)
    except (ValueError, AttributeError, KeyError):
        return "unreadable"
    return f"{google_crc32c.value(essence.encode()):08x}"


def _essence(node: dict[str, Any]) -> Any:
    if node["node_type"] == "array":
        return [node[field] for field in (*_MEANING, "dimension_names")]
    members = (node.get("consolidated_metadata") or {}).get("metadata", {})
    ours = {path: _essence(x) for path, x in members.items() if re.fullmatch(_ARRAY, path)}
    return ours, [node.get("attributes", {}).get(name) for name in ATTRIBUTES]


def is_sound(key: str, data: bytes, expected: str) -> bool:
    """Whether a file is whole, and is the one that was marked."""
    return (key.endswith("zarr.json") or is_sealed(data)) and mark(key, data) == expected


def fault(key: str, data: bytes | None, expected: str) -> str:
    """What is wrong with a file that is not sound."""
    if data is None:
        return "missing"
    if key.endswith("zarr.json"):
        return "changed or unreadable metadata"
    if is_sealed(data):
        return "not the version that was recorded"
    return "truncated" if len(data) < int(expected.partition(":")[0]) else "checksum mismatch"
