"""What a store holds: its variables and coordinates, and how their files are encoded and checked.

The summary has a value for each cell, which is one combination of the values of all axes. The
per-matrix arrays have a value for each cell and matrix. SP stands for success probability. A store
has the variables of the tables here, and any that the user's detectors *declare*.

A file's key is its path within the store. A sealed file ends in its own CRC-32C. A file's mark is
a short text that identifies its content. The store's ledger has the mark of every file.
"""

import json
import math
import re
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, Zstd

from sweep.model.counts import COUNTS, MEANS
from sweep.model.rates import MEASURES
from sweep.numerics.arrays import Array
from sweep.numerics.paired_sums import remainder_name
from sweep.plugins.declaring import MSE
from sweep.workflow.axes import AXES

# The format of the stores that this version writes
FORMAT_VERSION = 4
# The Zarr group of the per-matrix arrays
GROUP = "per_matrix"
# The folder of the files that are no part of the Zarr hierarchy
PRIVATE = ".sweep"
# The folder of the sums that the summary is derived from
TALLIES = f"{PRIVATE}/tallies"
# How hard Zstandard compresses
ZSTD_LEVEL = 1

_CHECKSUM_BYTES = 4
# The CRC-32C of any message that ends in its own CRC-32C
_CRC_OF_SEALED = 0x48674BC7
# The root attributes, and the fields of an array's metadata, that count towards a file's mark
_MARKED_ATTRIBUTES = (
    "format_version",
    "seed",
    "workflow",
    "earlier_workflows",
    "layout",
    "versions",
)
_MARKED_FIELDS = (
    "shape",
    "data_type",
    "chunk_grid",
    "chunk_key_encoding",
    "codecs",
    "fill_value",
    "dimension_names",
)


class Variable(NamedTuple):
    """The description of an array."""

    long_name: str  # what it is, in words
    dtype: str = "<f8"  # as NumPy spells it, with "O" for text of any length
    fill: Any = math.nan  # what it holds where nothing is computed


# The per-matrix arrays are of two families, THEORY and SIMULATION. The arrays of a family are
# written together, and are trusted only together. The first array of each family holds its fill
# value exactly where the family is not computed.
THEORY = {
    "log_min_r": Variable("natural logarithm of the smallest r_kk in this order", "<f4"),
    "log_sp": Variable("natural logarithm of the analytic success probability"),
    "change": Variable("sign of the analytic SP's change against strategy none", "<f4"),
    "weight": Variable("weight of the matrix in every mean"),
}
SIMULATION = {
    "trials": Variable("simulated trials", "<i8", 0),
    **{name: Variable(count.long_name) for name, count in COUNTS.items()},
}
PER_MATRIX = THEORY | SIMULATION


def _rates_with_limits() -> dict[str, Variable]:
    variables = {}
    for name, measure in MEASURES.items():
        variables[name] = Variable(measure.long_name)
        variables[f"{name}_low"] = Variable(f"lower 95 % limit of the {measure.long_name}")
        variables[f"{name}_high"] = Variable(f"upper 95 % limit of the {measure.long_name}")
    return variables


# The arrays of the root group, in the order in which a dataset lists them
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
    # Its length is fixed, as xarray's `where`, `reindex` and `concat` fail on other NumPy strings.
    "stop_reason": Variable("why the cell stopped: se, relative_se, floor or cap", "<U11", ""),
    **_rates_with_limits(),
    "effective_matrices": Variable("matrices that the mean really rests on"),
    "unreliable": Variable("whether the mean rests on too few matrices", "?", False),
    **{name: Variable(long_name) for name, long_name in MEANS.items()},
}

# Every axis that a store may have
_FILL_BY_DTYPE = {"O": "", "<i8": 0, "<f8": math.nan}
COORDINATES = {
    name: Variable(axis.long_name, axis.dtype, _FILL_BY_DTYPE[axis.dtype])
    for name, axis in AXES.items()
}
COORDINATES["matrix"] = Variable("matrix number", "<i8", 0)

# A regular expression for the name of a chunk or a tally
_CHUNK_NAME = r"(c([./]\d+)+|0)"


class Variables(NamedTuple):
    """The tables SIMULATION, PER_MATRIX and SUMMARY, with rows for some declared variables."""

    simulation: dict[str, Variable]
    per_matrix: dict[str, Variable]
    summary: dict[str, Variable]


@lru_cache
def variables_with(declared: tuple[str, ...]) -> Variables:
    """Return the variables that a store can have, if its detectors declare these."""
    simulation = SIMULATION | declared_arrays(declared)
    means = {name: Variable(f"mean {name}") for name in declared}
    if MSE in means:
        means[MSE] = Variable("normalised mean square error")
    return Variables(simulation, THEORY | simulation, SUMMARY | means)


def declared_arrays(declared: Iterable[str]) -> dict[str, Variable]:
    """Return the per-matrix arrays of some declared variables: a pair of `paired_sums` for each."""
    arrays = {}
    for name in declared:
        arrays[name] = Variable(f"{name}, summed over the trials")
        arrays[remainder_name(name)] = Variable(f"what rounding left out of the sum of {name}")
    return arrays


def declared_in(attributes: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the declared variables that a group's attributes list, if those can be read."""
    try:
        names = json.loads(attributes["layout"])["declared"]
        return tuple(name for name in names if name.isidentifier())
    except (AttributeError, KeyError, TypeError, ValueError):
        return ()


def array_name(name: str, dims: Collection[str]) -> str:
    """Return the name of a per-matrix variable's array, which must differ from the axes `dims`.

    >>> array_name("active", ["n", "p"]), array_name("active", ["tx", "active"])
    ('active', 'active_count')
    """
    return f"{name}_count" if name in dims else name


def shares_folder(name: str) -> bool:
    """Return whether macOS and Windows would take an array's folder for another's, as m for M.

    Such an array has no metadata file of its own, and its chunk has a name of another form.
    """
    return name.islower() and name.upper() in COORDINATES


def is_chunk(key: str, declared: tuple[str, ...]) -> bool:
    """Return whether a key is that of a store's chunk or tally, and so no file of the user's."""
    folder = f"({_own_array_path(declared)}|{re.escape(TALLIES)})"
    return bool(re.fullmatch(f"{folder}/{_CHUNK_NAME}", key))


def is_array_file(key: str) -> bool:
    """Return whether a key has the form of a tally's, or of any array's chunk or metadata."""
    folder = rf"(({GROUP}/)?\w+|{re.escape(TALLIES)})"
    return bool(re.fullmatch(rf"{folder}/({_CHUNK_NAME}|zarr\.json)", key))


def seal(data: bytes) -> bytes:
    """Return the data followed by its CRC-32C, as Zarr's crc32c codec writes them."""
    return data + int(google_crc32c.value(data)).to_bytes(_CHECKSUM_BYTES, "little")


def is_sealed(data: bytes) -> bool:
    """Return whether some data ends in its own CRC-32C."""
    return len(data) > _CHECKSUM_BYTES and bool(google_crc32c.value(data) == _CRC_OF_SEALED)


def unsealed(data: bytes) -> memoryview:
    """Return a view of sealed data without its checksum, which is not checked."""
    return memoryview(data)[:-_CHECKSUM_BYTES]


def unseal_json(data: bytes | None) -> Any:
    """Return what a sealed file of JSON holds, or None if the file is missing or damaged."""
    if not data or not is_sealed(data):
        return None
    return json.loads(bytes(unsealed(data)))


def encode(values: Array, variable: Variable) -> bytes:
    """Return the file of one whole chunk.

    Zarr's codecs would write the same bytes, but take a millisecond a call.
    """
    values = np.ascontiguousarray(values, variable.dtype)
    raw = VLenUTF8().encode(values) if variable.dtype == "O" else values.view(np.uint8)
    return seal(Zstd(ZSTD_LEVEL).encode(raw))


def decode(data: bytes, variable: Variable, shape: tuple[int, ...]) -> Array:
    """Return the values in the file of one chunk, as a new array of the given shape."""
    compressed = unsealed(data)
    if variable.dtype == "O":
        return np.reshape(VLenUTF8().decode(Zstd().decode(compressed)), shape)
    values = np.empty(shape, variable.dtype)
    Zstd().decode(compressed, values.view(np.uint8))
    return values


def mark(key: str, data: bytes) -> str:
    """Return what the ledger notes of a file: "length:checksum".

    Users may add to Zarr's metadata, so its mark is a checksum of only the store's own part.
    """
    if not _is_metadata(key):
        return f"{len(data)}:{data[-_CHECKSUM_BYTES:].hex()}"
    try:
        own_part = json.dumps(_own_metadata(json.loads(data)), sort_keys=True)
    except (ValueError, AttributeError, KeyError):
        return "unreadable"
    return f"{google_crc32c.value(own_part.encode()):08x}"


def is_sound(key: str, data: bytes, expected: str) -> bool:
    """Return whether a file is whole, and has the `expected` mark."""
    return (_is_metadata(key) or is_sealed(data)) and mark(key, data) == expected


def fault(key: str, data: bytes | None, expected: str) -> str:
    """Say what is wrong with a file that is not sound, given its `expected` mark."""
    if data is None:
        return "missing"
    if _is_metadata(key):
        return "changed or unreadable metadata"
    if is_sealed(data):
        return "not the version that was recorded"
    expected_length = int(expected.partition(":")[0])
    return "truncated" if len(data) < expected_length else "checksum mismatch"


@lru_cache
def _own_array_path(declared: tuple[str, ...]) -> str:
    """Return a regular expression for the paths of a store's own arrays."""
    names = "|".join([*COORDINATES, *PER_MATRIX, *SUMMARY])
    declared_paths = [f"({GROUP}/)?{name}" for name in declared_arrays(declared)]
    return "|".join([f"({GROUP}/)?({names})(_count)?", *declared_paths])


def _is_metadata(key: str) -> bool:
    return key.endswith("zarr.json")


def _own_metadata(node: dict[str, Any]) -> Any:
    """Return the part of a Zarr array's or group's metadata that says what the chunks mean."""
    if node["node_type"] == "array":
        return [node[field] for field in _MARKED_FIELDS]
    members = (node.get("consolidated_metadata") or {}).get("metadata", {})
    attributes = node.get("attributes", {})
    own_path = _own_array_path(declared_in(attributes))
    own_arrays = {
        path: _own_metadata(member)
        for path, member in members.items()
        if re.fullmatch(own_path, path)
    }
    return own_arrays, [attributes.get(name) for name in _MARKED_ATTRIBUTES]
