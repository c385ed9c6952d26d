"""The files that describe a store: Zarr's metadata, the coordinates and the root attributes."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from sweep._version import __version__
from sweep.errors import InputError
from sweep.model.signal.noise import NOISE_KEYS
from sweep.numerics.arrays import Array
from sweep.store.layout import Layout
from sweep.store.schema import (
    COORDINATES,
    FORMAT_VERSION,
    GROUP,
    PER_MATRIX,
    SUMMARY,
    ZSTD_LEVEL,
    Variable,
    array_name,
    encode,
    is_sealed,
    seal,
    shares_folder,
)
from sweep.store.transactions import DESCRIPTION, ROOT
from sweep.workflow.axes import dims_of, level_dims
from sweep.workflow.grid import Grids
from sweep.workflow.request import Request


def attributes(layout: Layout, requests: Sequence[Request]) -> dict[str, Any]:
    """The root's attributes. Nested ones are JSON text, so that they survive export to netCDF."""
    return {
        "format_version": FORMAT_VERSION,
        "seed": requests[-1].seed,
        "sampling": layout.sampling,
        "workflow": requests[-1].model_dump_json(),
        "earlier_workflows": json.dumps([request.model_dump() for request in requests[:-1]]),
        "layout": json.dumps(asdict(layout)),
        "versions": _versions(),
    }


@cache
def _versions() -> str:
    libraries = "numpy", "scipy", "numba", "zarr", "distributed"
    return json.dumps({"babai-sweep": __version__} | {name: version(name) for name in libraries})


def read_attributes(root: bytes | None, copy: bytes | None, path: Path) -> dict[str, Any]:
    """The attributes in a root `zarr.json`, with ours from their sealed copy if that is sound.

    Raises InputError unless they are those of a store that this version understands.
    """
    try:
        theirs = dict(json.loads(root or b"")["attributes"])
    except (ValueError, KeyError, TypeError):
        theirs = {}
    attrs = theirs | (json.loads(copy[:-4]) if copy and is_sealed(copy) else {})
    for found in (theirs.get("format_version"), attrs.get("format_version")):
        if isinstance(found, int) and found > FORMAT_VERSION:
            raise InputError(
                f"{path} has store format {found}, newer than the {FORMAT_VERSION} that "
                f"babai-sweep {__version__} knows: upgrade babai-sweep"
            )
    if attrs.get("format_version") not in range(1, FORMAT_VERSION + 1) or "layout" not in attrs:
        raise InputError(
            f"{path} is not a sweep store (or its zarr.json is damaged): use another path"
        )
    return attrs


def unknown_names(attrs: Mapping[str, Any]) -> list[str]:
    """Return the axes and variables in a store's attributes that this version does not know."""
    fields = json.loads(attrs["layout"])
    named = {*fields["axes"], *fields["arrays"], *fields["summary"]}
    return sorted(named - {*COORDINATES, *PER_MATRIX, *SUMMARY})


def parse_attributes(attrs: Mapping[str, Any]) -> tuple[Layout, list[Request]]:
    """Return the layout and the requests in root attributes of the present format."""
    fields = json.loads(attrs["layout"])
    fields["axes"] = {dim: tuple(fields["axes"][dim]) for dim in dims_of(fields["axes"])}
    for name in ("box_shape", "arrays", "summary"):
        fields[name] = tuple(fields[name])
    records = [*json.loads(attrs["earlier_workflows"]), json.loads(attrs["workflow"])]
    return Layout(**fields), [Request.model_validate(record) for record in records]


def coordinates(layout: Layout, requests: Sequence[Request]) -> dict[str, Array]:
    """The axes, and the two other noise keys over the `level_dims`."""
    axes = {dim: np.array(layout.axes[dim], COORDINATES[dim].dtype) for dim in layout.dims}
    grids = Grids({dim: layout.axes[dim] for dim in level_dims(layout.dims)}, requests)
    others = (key for key in NOISE_KEYS if key not in axes)
    return {key: grids.gather(lambda cells: cells.levels[key]) for key in others} | axes  # noqa: B023


def description_files(
    layout: Layout, requests: Sequence[Request], kept: Mapping[str, Any]
) -> Iterator[tuple[str, bytes]]:
    """Every file of an empty store, with its key. `kept` are the attributes that it had.

    The metadata is written here, to the Zarr 3 specification, so that it depends neither on the
    version of the zarr package nor on the user's settings for it.
    """
    ours = attributes(layout, requests)
    yield DESCRIPTION, seal(json.dumps(ours).encode())
    axes, levels = coordinates(layout, requests), level_dims(layout.dims)
    shared = {
        name: _array(layout, COORDINATES[name], [name] if x.ndim == 1 else levels, x.shape)
        for name, x in axes.items()
    }
    for name in filter(shares_folder, shared):
        shared[name]["chunk_key_encoding"] = {"name": "v2", "configuration": {"separator": "."}}
    nodes = shared | {k: _array(layout, SUMMARY[k], layout.dims) for k in layout.summary}
    if layout.per_matrix:
        dims, size = (*layout.dims, "matrix"), min(64 * layout.span, 2**19)
        members = shared | {
            array_name(k, dims): _array(layout, PER_MATRIX[k], dims) for k in layout.arrays
        }
        members["matrix"] = _array(layout, COORDINATES["matrix"], ["matrix"], [size])
        yield f"{GROUP}/{ROOT}", json.dumps(_group({}, members)).encode()
        nodes |= {GROUP: _group({}, {})} | {f"{GROUP}/{k}": node for k, node in members.items()}
        for first in range(0, layout.matrices, size):
            numbers = np.arange(first, first + size)
            data = encode(numbers * (numbers < layout.matrices), COORDINATES["matrix"])
            yield layout.key(f"{GROUP}/matrix", [first // size]), data
    yield ROOT, json.dumps(_group({**kept, **ours}, nodes)).encode()
    for path, node in nodes.items():
        name = path.removeprefix(f"{GROUP}/")
        if path != GROUP and not shares_folder(name):
            yield f"{path}/{ROOT}", json.dumps(node).encode()
        if name in axes:
            yield layout.key(path, [0] * axes[name].ndim), encode(axes[name], COORDINATES[name])


def _group(attrs: Mapping[str, Any], members: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "attributes": attrs,
        "zarr_format": 3,
        "node_type": "group",
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": members},
    }


def _array(
    layout: Layout, variable: Variable, dims: Sequence[str], chunks: Sequence[int] = ()
) -> dict[str, Any]:
    """One array's metadata, as the zarr package spells it. By default a chunk is a box or block."""
    sizes = dict(zip(layout.dims, layout.shape, strict=True)) | {"matrix": layout.matrices}
    chunks = chunks or (*layout.box_shape, layout.span)[: len(dims)]
    dtype = np.dtype(variable.dtype)
    data_type: Any = "string" if dtype.kind == "O" else dtype.name
    serializer: dict[str, Any] = {"name": "bytes", "configuration": {"endian": "little"}}
    if dtype.kind == "O":
        serializer = {"name": "vlen-utf8", "configuration": {}}
    elif dtype.kind == "U":
        length = {"length_bytes": dtype.itemsize}
        data_type = {"name": "fixed_length_utf32", "configuration": length}
    elif dtype.kind == "b":
        serializer = {"name": "bytes"}
    attrs = {"long_name": variable.long_name}
    if len(dims) >= len(layout.dims):
        attrs["coordinates"] = " ".join(key for key in NOISE_KEYS if key not in dims)
    return {
        "shape": [sizes[dim] for dim in dims],
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunks)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": layout.separator}},
        "fill_value": "NaN" if variable.fill is math.nan else variable.fill,
        "codecs": [
            serializer,
            {"name": "zstd", "configuration": {"level": ZSTD_LEVEL, "checksum": False}},
            {"name": "crc32c"},
        ],
        "attributes": attrs,
        "dimension_names": list(dims),
        "zarr_format": 3,
        "node_type": "array",
        "storage_transformers": [],
    }
