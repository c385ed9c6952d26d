"""What a store holds: its variables and coordinates, and how one chunk of them is encoded.

What the ledger notes of a file, and how a file is judged against that.
"""

import json
import math
import re
from collections.abc import Collection
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, Zstd

from sweep.model.counts import COUNTS, MEANS
from sweep.model.rates import MEASURES
from sweep.numerics.arrays import Array
from sweep.workflow.axes import AXES

FORMAT_VERSION = 4
GROUP = "per_matrix"
ATTRIBUTES = ("format_version", "seed", "workflow", "earlier_workflows", "layout", "versions")
ZSTD_LEVEL = 1


class Variable(NamedTuple):
    """An array's description. `fill` is what it holds where nothing is computed."""

    long_name: str
    dtype: str = "<f8"
    fill: Any = math.nan


# The arrays of a family are written together, and are trusted only together. The first of each
# shows which values are computed.
THEORY = {
    "log_min_r": Variable("natural logarithm of the smallest r_kk in this order", "<f4"),
    "log_sp": Variable("natural logarithm of the analytic success probability"),
    "change": Variable("sign of the analytic SP's change against strategy none", "<f4"),
    "weight": Variable("weight of the matrix in every mean"),
}
SIMULATION = {"trials": Variable("simulated trials", "<i8", 0)} | {
    name: Variable(row.long_name) for name, row in COUNTS.items()
}
PER_MATRIX = THEORY | SIMULATION

SUMMARY = {
    "sp_theory": Variable("analytic success probability"),
    "sp_theory_se": Variable("standard error of the analytic success probability"),
    "error_theory": Variable("analytic error probability"),
    "sp_empirical": Variable("simulated success probability"),
    "sp_low": Variable("lower 95 % limit of the simulated success probability"),
    "sp_high": Variable("upper 95 % limit of the simulated success probability"),
    "ser": Variable(MEASURES["ser"].long_name),
    "matrices_done": Variable("matrices computed", "<i8", 0),
    "trials_done": Variable("trials simulated, over all matrices", "<i8", 0),
    "increased": Variable("matrices whose analytic SP is above that of strategy none"),
    "decreased": Variable("matrices whose analytic SP is below that of strategy none"),
    "unchanged": Variable("matrices whose analytic SP equals that of strategy none"),
    "cut_short": PER_MATRIX["cut_short"],
    # Of fixed length: xarray's `where`, `reindex` and `concat` fail on NumPy's other strings.
    "stop_reason": Variable("why the cell stopped: se, relative_se, floor or cap", "<U11", ""),
}
for _name, _row in MEASURES.items():
    SUMMARY[_name] = Variable(_row.long_name)
    SUMMARY[f"{_name}_low"] = Variable(f"lower 95 % limit of the {_row.long_name}")
    SUMMARY[f"{_name}_high"] = Variable(f"upper 95 % limit of the {_row.long_name}")
SUMMARY["effective_matrices"] = Variable("matrices that the mean really rests on")
SUMMARY["unreliable"] = Variable("whether the mean rests on too few matrices", "?", False)

SUMMARY |= {name: Variable(long_name) for name, long_name in MEANS.items()}

_BLANK = {"O": "", "<i8": 0, "<f8": math.nan}
COORDINATES = {name: Variable(x.long_name, x.dtype, _BLANK[x.dtype]) for name, x in AXES.items()}
COORDINATES["matrix"] = Variable("matrix number", "<i8", 0)


def array_name(name: str, dims: Collection[str]) -> str:
    """What a per-matrix variable is called in a store, where an axis may have its name."""
    return f"{name}_count" if name in dims else name


def shares_folder(name: str) -> bool:
    """Whether macOS and Windows would take this array's folder for another's, as that of m for M's.

    Such an array has no metadata file of its own, and its chunk has a name of another form.
    """
    return name.islower() and name.upper() in COORDINATES


def seal(data: bytes) -> bytes:
    """`data` and its CRC-32C, as Zarr's crc32c codec writes them."""
    return data + int(google_crc32c.value(data)).to_bytes(4, "little")


def is_sealed(data: bytes) -> bool:
    """Whether `data` ends in its own CRC-32C: the CRC of any such message is one constant."""
    return len(data) > 4 and bool(google_crc32c.value(data) == 0x48674BC7)


def unseal_json(data: bytes | None) -> Any:
    """Return what a sealed file of JSON holds, or None if the file is missing or damaged."""
    if not data or not is_sealed(data):
        return None
    return json.loads(data[:-4])


def encode(values: Array, variable: Variable) -> bytes:
    """One whole chunk, as Zarr's codecs would write it, without their millisecond a call."""
    values = np.ascontiguousarray(values, variable.dtype)
    raw = VLenUTF8().encode(values) if variable.dtype == "O" else values.view(np.uint8)
    return seal(Zstd(ZSTD_LEVEL).encode(raw))


def decode(data: bytes, variable: Variable, shape: tuple[int, ...]) -> Array:
    """The reverse of `encode`."""
    body = memoryview(data)[:-4]
    if variable.dtype == "O":
        return np.reshape(VLenUTF8().decode(Zstd().decode(body)), shape)
    values = np.empty(shape, variable.dtype)
    Zstd().decode(body, values.view(np.uint8))
    return values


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
