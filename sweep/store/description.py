"""The files that describe a store: Zarr's metadata, the coordinates and the root attributes.

The root attributes hold the store's layout (its axes, variables and chunks) and its requests (the
workflows that were run into it, as plain data). Other tools may rewrite the root's `zarr.json`, so
the store also keeps a copy of these attributes, with a checksum.

The metadata is written here, to the Zarr 3 specification, so that it depends neither on the version
of the zarr package nor on the user's settings for it.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeAlias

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
    ZSTD_LEVEL,
    Variable,
    array_name,
    declared_in,
    encode,
    seal,
    shares_folder,
    unseal_json,
    variables_with,
)
from sweep.store.transactions import DESCRIPTION, ROOT
from sweep.workflow.axes import dims_of, level_dims
from sweep.workflow.grid import Grids
from sweep.workflow.request import Request

Metadata: TypeAlias = dict[str, Any]  # what the `zarr.json` of an array or a group holds

# The libraries whose versions a store records
_LIBRARIES = ("numpy", "scipy", "numba", "zarr", "distributed")


def read_attributes(root: bytes | None, copy: bytes | None, path: Path) -> dict[str, Any]:
    """Return the attributes in a root `zarr.json`, overridden by their copy if that is sound.

    Raise InputError, naming `path`, unless they are those of a store that this version understands.
    """
    try:
        in_root = dict(json.loads(root or b"")["attributes"])
    except (ValueError, KeyError, TypeError):
        in_root = {}
    attrs = in_root | (unseal_json(copy) or {})
    for number in (in_root.get("format_version"), attrs.get("format_version")):
        if isinstance(number, int) and number > FORMAT_VERSION:
            raise InputError(
                f"{path} has store format {number}, newer than the {FORMAT_VERSION} that "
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
    known = variables_with(declared_in(attrs))
    return sorted(named - {*COORDINATES, *known.per_matrix, *known.summary})


def parse_attributes(attrs: Mapping[str, Any]) -> tuple[Layout, list[Request]]:
    """Return the layout and the requests in root attributes of the present format."""
    fields = json.loads(attrs["layout"])
    fields["axes"] = {dim: tuple(fields["axes"][dim]) for dim in dims_of(fields["axes"])}
    for name in ("box_shape", "arrays", "summary"):
        fields[name] = tuple(fields[name])
    fields["declared"] = declared_in(attrs)
    records = [*json.loads(attrs["earlier_workflows"]), json.loads(attrs["workflow"])]
    return Layout(**fields), [Request.model_validate(record) for record in records]


def coordinates(layout: Layout, requests: Sequence[Request]) -> dict[str, Array]:
    """Return the values of each axis, and of the two noise keys that are no axis.

    The noise keys are sigma, snr_db and ebn0_db. One is an axis. The other two follow from it, and
    have a dimension for each axis that describes the matrices, the signal or the noise.
    """
    grids = Grids({dim: layout.axes[dim] for dim in level_dims(layout.dims)}, requests)

    def noise_levels(key: str) -> Array:
        return grids.gather(lambda cells: cells.levels[key])

    axes = {dim: np.array(layout.axes[dim], COORDINATES[dim].dtype) for dim in layout.dims}
    return {key: noise_levels(key) for key in NOISE_KEYS if key not in axes} | axes


def description_files(
    layout: Layout, requests: Sequence[Request], kept: Mapping[str, Any]
) -> Iterator[tuple[str, bytes]]:
    """Yield the path within the store, and the bytes, of every file of metadata or coordinates.

    `kept` are the root attributes that the store had so far. Any that the user added stay.
    """
    own_attributes = _root_attributes(layout, requests)
    yield DESCRIPTION, seal(json.dumps(own_attributes).encode())

    coords = coordinates(layout, requests)
    coordinate_nodes = {
        name: _coordinate_metadata(layout, name, values) for name, values in coords.items()
    }
    nodes = dict(coordinate_nodes)  # all arrays and groups below the root, by path
    for name in layout.summary:
        nodes[name] = _array_metadata(layout, layout.variables.summary[name], layout.dims)
    if layout.per_matrix:
        members = coordinate_nodes | _per_matrix_metadata(layout)
        # The checksum of this file covers the arrays of declared variables only if it lists them.
        attributes = {"layout": own_attributes["layout"]} if layout.declared else {}
        yield f"{GROUP}/{ROOT}", json.dumps(_group_metadata(attributes, members)).encode()
        yield from _matrix_number_files(layout)
        nodes[GROUP] = _group_metadata(attributes, {})
        nodes |= {f"{GROUP}/{name}": node for name, node in members.items()}
    yield ROOT, json.dumps(_group_metadata({**kept, **own_attributes}, nodes)).encode()

    for path, node in nodes.items():
        name = path.removeprefix(f"{GROUP}/")
        if path != GROUP and not shares_folder(name):
            yield f"{path}/{ROOT}", json.dumps(node).encode()
        if name in coords:
            only_chunk = [0] * coords[name].ndim
            yield layout.key(path, only_chunk), encode(coords[name], COORDINATES[name])


def _root_attributes(layout: Layout, requests: Sequence[Request]) -> dict[str, Any]:
    """Return the root's attributes. Nested ones are JSON text, so as to survive in netCDF."""
    *earlier, latest = requests
    return {
        "format_version": FORMAT_VERSION,
        "seed": latest.seed,
        "sampling": layout.sampling,
        "workflow": latest.model_dump_json(),
        "earlier_workflows": json.dumps([request.model_dump() for request in earlier]),
        "layout": json.dumps(asdict(layout)),
        "versions": _versions(),
    }


@cache
def _versions() -> str:
    return json.dumps({"babai-sweep": __version__} | {name: version(name) for name in _LIBRARIES})


def _matrix_numbers_per_chunk(layout: Layout) -> int:
    return min(64 * layout.span, 2**19)


def _matrix_number_files(layout: Layout) -> Iterator[tuple[str, bytes]]:
    """Yield the chunks of the coordinate `matrix`. The last one is padded with zeros."""
    size = _matrix_numbers_per_chunk(layout)
    for first in range(0, layout.matrices, size):
        numbers = np.arange(first, first + size)
        numbers[numbers >= layout.matrices] = 0
        yield layout.key(f"{GROUP}/matrix", [first // size]), encode(numbers, COORDINATES["matrix"])


def _per_matrix_metadata(layout: Layout) -> dict[str, Metadata]:
    """Return the metadata of the per-matrix arrays and of the coordinate `matrix`, by name."""
    dims = (*layout.dims, "matrix")
    nodes = {
        array_name(name, dims): _array_metadata(layout, layout.variables.per_matrix[name], dims)
        for name in layout.arrays
    }
    chunk_shape = [_matrix_numbers_per_chunk(layout)]
    nodes["matrix"] = _array_metadata(layout, COORDINATES["matrix"], ["matrix"], chunk_shape)
    return nodes


def _coordinate_metadata(layout: Layout, name: str, values: Array) -> Metadata:
    """Return the metadata of an axis or a noise key, which is a single chunk."""
    dims = [name] if values.ndim == 1 else level_dims(layout.dims)
    node = _array_metadata(layout, COORDINATES[name], dims, values.shape)
    # On macOS and Windows, `m` and `M` share a folder. The encoding "v2" names the chunk of `m`
    # "0", which is the name of no file of `M`.
    if shares_folder(name):
        node["chunk_key_encoding"] = {"name": "v2", "configuration": {"separator": "."}}
    return node


def _group_metadata(attrs: Mapping[str, Any], members: Mapping[str, Metadata]) -> Metadata:
    return {
        "attributes": attrs,
        "zarr_format": 3,
        "node_type": "group",
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": members},
    }


def _array_metadata(
    layout: Layout, variable: Variable, dims: Sequence[str], chunk_shape: Sequence[int] = ()
) -> Metadata:
    """Return one array's metadata, as the zarr package spells it.

    By default, the array has the layout's chunks of cells, and of matrices if it has that axis.
    """
    sizes = dict(zip(layout.dims, layout.shape, strict=True)) | {"matrix": layout.matrices}
    chunk_shape = chunk_shape or (*layout.box_shape, layout.span)[: len(dims)]
    data_type, serializer = _type_and_serializer(np.dtype(variable.dtype))
    attrs = {"long_name": variable.long_name}
    is_result = len(dims) >= len(layout.dims)
    if is_result:  # xarray then takes the other noise keys for coordinates
        attrs["coordinates"] = " ".join(key for key in NOISE_KEYS if key not in dims)
    return {
        "shape": [sizes[dim] for dim in dims],
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunk_shape)}},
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


def _type_and_serializer(dtype: np.dtype[Any]) -> tuple[Any, dict[str, Any]]:
    """Return Zarr's name for a data type, and the codec that turns such values into bytes."""
    little_endian = {"name": "bytes", "configuration": {"endian": "little"}}
    if dtype.kind == "O":
        return "string", {"name": "vlen-utf8", "configuration": {}}
    if dtype.kind == "U":
        length = {"length_bytes": dtype.itemsize}
        return {"name": "fixed_length_utf32", "configuration": length}, little_endian
    if dtype.kind == "b":
        return dtype.name, {"name": "bytes"}
    return dtype.name, little_endian
