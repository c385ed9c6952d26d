"""All that a store remembers of one box: the sums over its matrices, and which matrices those are.

A box is a chunk of cells, and a cell is one combination of the values of all axes. The box's tally
is one file. The summary follows from the tallies, and so does the work that is left.

A cell's holding says what the cell has of one matrix: whether its analytic values are computed, and
how many trials. Holdings change at few matrices, so a coverage keeps them by stretches, which are
ranges of matrices. A layer is some sums with their coverage, and a tally has two layers. SP stands
for success probability.
"""

import json
import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numcodecs import Zstd

from sweep.model.sums import Sums, analytic_sums
from sweep.numerics.arrays import Array, Ints, Mask
from sweep.store.blocks import BoxCells, Values, outdated_trials
from sweep.store.schema import ZSTD_LEVEL, seal, unsealed

# What one cell has of one matrix
HOLDING = np.dtype(
    [
        ("analysed", "?"),  # the analytic values are computed
        ("uncompared", "?"),  # the SP has yet to be compared with that of the strategy none
        ("trials", "<i8"),  # the number of trials that were simulated
        ("outdated", "?"),  # an older version's trials, which are to be simulated again
    ]
)
# The fields of HOLDING that go with the analytic sums, and with the simulated ones
_THEORY_FIELDS = ("analysed", "uncompared")
_TRIAL_FIELDS = ("trials", "outdated")
_ALL_FIELDS = (*_THEORY_FIELDS, *_TRIAL_FIELDS)


@dataclass
class Coverage:
    """What each cell of a box has of each matrix. As a bool, it says whether any has anything.

    `holdings[i]` applies to the matrices from `edges[i]` up to the next edge. The last holdings
    have no end, and are always empty. Neighbouring holdings differ.
    """

    cells: int  # how many there are
    edges: list[int] = field(default_factory=lambda: [0])  # the first matrix of each stretch
    holdings: list[bytes] = field(default_factory=list)  # each an array of HOLDING, by cell

    def __post_init__(self) -> None:
        if not self.holdings:
            self.holdings = [_interned(bytes(HOLDING.itemsize * self.cells))]

    def __bool__(self) -> bool:
        return len(self.edges) > 1

    def at(self, matrix: int) -> Array:
        """Return each cell's holding of one matrix, as a read-only array of HOLDING."""
        return np.frombuffer(self.holdings[self._stretch_of(matrix)], HOLDING)

    def has(self, flag: str) -> Mask:
        """Return the cells that have a flag of HOLDING on any matrix."""
        flags = [np.frombuffer(holdings, HOLDING)[flag] for holdings in set(self.holdings)]
        return np.asarray(np.any(flags, axis=0))

    def set(self, matrices: range, cells: Ints | slice, **fields: Any) -> None:
        """Set some fields of HOLDING, in some cells and on some matrices."""
        first = self._split_at(matrices.start)
        stop = self._split_at(matrices.stop)
        for i in range(first, stop):
            holdings = np.frombuffer(bytearray(self.holdings[i]), HOLDING)
            for name, value in fields.items():
                holdings[name][cells] = value
            self.holdings[i] = _interned(holdings.tobytes())
        for i in range(stop, max(first - 1, 0), -1):  # join the neighbours that are now equal
            if self.holdings[i] == self.holdings[i - 1]:
                del self.edges[i], self.holdings[i]

    def include(self, other: "Coverage", source: Ints, target: Ints, fields: Sequence[str]) -> None:
        """Raise some fields of the cells `target` to at least those of `other`'s cells `source`."""
        for matrices in stretches([self, other]):
            old = self.at(matrices.start)
            new = other.at(matrices.start)
            raised = {name: np.maximum(old[name][target], new[name][source]) for name in fields}
            self.set(matrices, target, **raised)

    def _stretch_of(self, matrix: int) -> int:
        return bisect_right(self.edges, matrix) - 1

    def _split_at(self, matrix: int) -> int:
        """Make a stretch start at a matrix, and return the index of that stretch."""
        i = self._stretch_of(matrix)
        if self.edges[i] == matrix:
            return i
        self.edges.insert(i + 1, matrix)
        self.holdings.insert(i + 1, self.holdings[i])
        return i + 1


def stretches(coverages: Iterable[Coverage], cuts: Iterable[int] = ()) -> Iterator[range]:
    """Iterate over the ranges of matrices within which no coverage changes and no cut falls."""
    edges = {0, *cuts}
    for coverage in coverages:
        edges.update(coverage.edges)
    return (range(start, stop) for start, stop in pairwise(sorted(edges)))


@lru_cache(256)
def _interned(holdings: bytes) -> bytes:
    """Return one shared copy of equal holdings, which thousands of stretches may have."""
    return holdings


@dataclass
class Layer:
    """Sums for each cell of a box, and the matrices and trials that they are over."""

    sums: Sums
    coverage: Coverage

    @classmethod
    def empty(cls, cells: int) -> "Layer":
        """Return a layer of so many cells, over no matrix."""
        return cls(Sums(cells), Coverage(cells))

    def add_theory(self, other: "Layer", source: Ints, target: Ints) -> None:
        """Add the analytic values of `other`'s cells `source` to the cells `target`.

        The two layers must have them on different matrices.
        """
        self.sums.add(other.sums.analytic.take(source), target)
        self.coverage.include(other.coverage, source, target, _THEORY_FIELDS)

    def add_trials(self, other: "Layer", source: Ints, target: Ints) -> None:
        """Add the trials of `other`'s cells `source` to the cells `target`.

        The two layers must have them on different matrices.
        """
        self.sums.add(other.sums.simulated.take(source), target)
        self.coverage.include(other.coverage, source, target, _TRIAL_FIELDS)

    def drop_trials(self, cells: Ints) -> None:
        """Keep only the analytic values of some cells."""
        simulated = self.sums.simulated  # a view
        for array in (*simulated.real.values(), *simulated.whole.values()):
            array[..., cells] = 0
        self.coverage.set(range(self.coverage.edges[-1]), cells, trials=0, outdated=False)

    def trials(self, matrices: range) -> Ints:
        """Return each cell's number of trials on every matrix of a stretch."""
        return self.coverage.at(matrices.start)["trials"]


@dataclass
class Tally:
    """The sums of one box, and what they cover.

    A store without per-matrix values cannot add trials to a matrix, so raising `trials` simulates
    all anew. Until `main` has as many, a cell's old trials stay in `earlier`, and the summary shows
    those.
    """

    main: Layer  # where results go
    earlier: Layer  # the trials that were set aside
    # For each matrix that is still being simulated, its "trials" and raw counts so far, by cell
    partial: dict[int, Values] = field(default_factory=dict)

    @classmethod
    def empty(cls, cells: int) -> "Tally":
        """Return the tally of a box of so many cells, in which nothing is computed."""
        return cls(Layer.empty(cells), Layer.empty(cells))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], cells: int) -> "Tally":
        """Return the tally of so many cells whose file has the given arrays, by name."""
        tree: dict[str, dict[str, Values]] = {}
        for path, array in arrays.items():
            part, kind, name = path.split("/")
            tree.setdefault(part, {}).setdefault(kind, {})[name] = array
        return cls(
            main=_layer_from_arrays(tree.get("main", {}), cells),
            earlier=_layer_from_arrays(tree.get("earlier", {}), cells),
            partial={int(matrix): counts for matrix, counts in tree.get("partial", {}).items()},
        )

    def encode(self) -> bytes:
        """Return the tally's file, which is compressed and ends in a checksum.

        A line of JSON gives the name, type and shape of each array, and their bytes follow.
        """
        arrays = _layer_arrays("main", self.main) | _layer_arrays("earlier", self.earlier)
        for matrix, counts in self.partial.items():
            arrays |= {f"partial/{matrix}/{name}": values for name, values in counts.items()}
        header = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
        parts = [json.dumps(header).encode() + b"\n"]
        parts += [array.tobytes() for array in arrays.values()]
        return seal(Zstd(ZSTD_LEVEL).encode(b"".join(parts)))

    @property
    def catching_up(self) -> Mask:
        """The cells that are being simulated anew."""
        return self.earlier.sums.count("simulated") > 0

    @property
    def shown(self) -> Layer:
        """The layer that the summary is of: `main`, with old trials where it is catching up."""
        if not self.catching_up.any():
            return self.main
        all_cells = np.arange(self.main.sums.cells)
        current = np.flatnonzero(~self.catching_up)
        layer = Layer.empty(len(all_cells))
        layer.add_theory(self.main, all_cells, all_cells)
        layer.add_trials(self.main, current, current)
        layer.add_trials(self.earlier, all_cells, all_cells)
        return layer

    def add_trials(self, other: "Tally", source: Ints, target: Ints) -> None:
        """Add all trials of `other`'s cells `source`, on other matrices, to the cells `target`.

        Of a matrix that both are still simulating, the counts that go further are kept.
        """
        self.main.add_trials(other.main, source, target)
        self.earlier.add_trials(other.earlier, source, target)
        for matrix, counts in other.partial.items():
            is_further = counts["trials"][source] > self.partial_counts(matrix, "trials")[target]
            for name, values in counts.items():
                self.partial_counts(matrix, name)[target[is_further]] = values[source[is_further]]

    def partial_counts(self, matrix: int, name: str) -> Array:
        """Return `partial[matrix][name]`, with a value for each cell, for the caller to change.

        An array that is not there is added, as 0 for "trials" and as NaN for a count.
        """
        blank = np.full(self.main.sums.cells, 0.0 if name == "trials" else np.nan)
        return self.partial.setdefault(matrix, {}).setdefault(name, blank)

    def record_coverage(self, cells: Ints, matrices: range, analysed: bool, trials: int) -> None:
        """Record that the sums of some cells now hold these matrices.

        They hold the analytic values if `analysed`, and so many `trials` unless that is 0.
        """
        fields: dict[str, Any] = {}
        if analysed:
            fields |= {"analysed": True, "uncompared": False}
        if trials:
            fields |= {"trials": trials, "outdated": False}
            self._drop_overtaken_counts(cells, matrices, trials)
        self.main.coverage.set(matrices, cells, **fields)
        self._drop_replaced_trials()

    def start_anew(self, cells: Ints) -> None:
        """Set the trials of some cells aside, to be shown until new ones have replaced them."""
        first_time = cells[~self.catching_up[cells]]
        self.earlier.add_trials(self.main, first_time, first_time)
        self.main.drop_trials(cells)

    def outdate(self, cells: Mask) -> None:
        """Mark the trials of some cells as to be simulated again."""
        for layer in (self.main, self.earlier):
            for matrices in stretches([layer.coverage]):
                simulated = np.flatnonzero(cells & (layer.trials(matrices) > 0))
                layer.coverage.set(matrices, simulated, outdated=True)
        for counts in self.partial.values():
            counts["trials"][cells] = 0

    def add_block(self, box: BoxCells, number: int, block: Values) -> None:
        """Add the per-matrix values of `box.span` matrices, which the tally must not have yet.

        The first is matrix `number * box.span`. The arrays of `block` are (cell, matrix).
        """
        holdings: Values = {}  # fields of HOLDING, each with that shape too
        if "log_sp" in block:
            self.main.sums.add(analytic_sums(block))
            holdings["analysed"] = ~np.isnan(block["log_min_r"])
            if "change" in block:
                holdings["uncompared"] = np.isnan(block["change"]) & ~np.isnan(block["log_sp"])
        if "trials" in block:
            # The weights are among the analytic arrays. Trials whose weights are lost do not count.
            lost_weights = box.blank(["weight"]) if "log_sp" not in block else {}
            self.main.sums.add(box.simulated_sums(lost_weights | block))
            holdings["trials"] = block["trials"]
            holdings["outdated"] = outdated_trials(box, slice(None), block)

        differs_from_next = np.zeros(box.span - 1, bool)
        for values in holdings.values():
            differs_from_next |= (values[:, 1:] != values[:, :-1]).any(axis=0)
        edges = [0, *(np.flatnonzero(differs_from_next) + 1).tolist(), box.span]
        first = number * box.span
        for start, stop in pairwise(edges):
            fields = {name: values[:, start] for name, values in holdings.items()}
            self.main.coverage.set(range(first + start, first + stop), slice(None), **fields)

    def _drop_overtaken_counts(self, cells: Ints, matrices: range, trials: int) -> None:
        """Forget the `partial` counts of some cells and matrices that do not go past `trials`."""
        for matrix in list(self.partial):
            if matrix in matrices:
                begun = self.partial_counts(matrix, "trials")
                begun[cells] = np.where(begun[cells] > trials, begun[cells], 0)
                if not begun.any():
                    del self.partial[matrix]

    def _drop_replaced_trials(self) -> None:
        """Empty `earlier` in the cells where `main` has caught up with it on every matrix."""
        caught_up = self.catching_up
        if caught_up.any():
            for matrices in stretches([self.main.coverage, self.earlier.coverage]):
                caught_up &= self.main.trials(matrices) >= self.earlier.trials(matrices)
            self.earlier.drop_trials(np.flatnonzero(caught_up))


def read_arrays(data: bytes) -> dict[str, Array]:
    """Return the arrays in a tally's file, by name."""
    raw = bytes(Zstd().decode(unsealed(data)))
    offset = raw.index(b"\n") + 1
    header = json.loads(raw[:offset])
    arrays = {}
    for name, (dtype, shape) in header.items():
        arrays[name] = np.frombuffer(raw, dtype, math.prod(shape), offset).reshape(shape).copy()
        offset += arrays[name].nbytes
    return arrays


def _layer_arrays(prefix: str, layer: Layer) -> dict[str, Array]:
    """Return the arrays that stand for a layer in a file, each named "prefix/kind/name".

    The kinds `real` and `whole` are the sums that are not all zero. The kind `matrices` has the
    coverage: its `edges`, each field of the distinct holdings as (row, cell), and in `rows` each
    stretch's row. It also has `weakest`, each cell's smallest values of ln min r_kk.
    """
    sums, coverage = layer.sums, layer.coverage
    if not coverage:
        return {}
    arrays: dict[str, Array] = {}
    for kind, named_sums in {"real": sums.real, "whole": sums.whole}.items():
        for name in sorted(named_sums):
            if named_sums[name].any():
                arrays[f"{kind}/{name}"] = named_sums[name]
    if sums.weakest is not None:
        arrays["matrices/weakest"] = sums.weakest

    row_of = {holdings: row for row, holdings in enumerate(dict.fromkeys(coverage.holdings))}
    distinct = np.frombuffer(b"".join(row_of), HOLDING).reshape(len(row_of), -1)
    arrays["matrices/edges"] = np.array(coverage.edges)
    arrays["matrices/rows"] = np.array([row_of[holdings] for holdings in coverage.holdings])
    for name in _ALL_FIELDS:
        arrays[f"matrices/{name}"] = distinct[name]
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def _layer_from_arrays(arrays: Mapping[str, Values], cells: int) -> Layer:
    """Return the layer that `_layer_arrays` turned into these arrays, given by kind and name."""
    if not arrays:
        return Layer.empty(cells)
    matrices = arrays["matrices"]
    sums = Sums(cells, arrays.get("real", {}), arrays.get("whole", {}), matrices.get("weakest"))
    records = np.rec.fromarrays([matrices[name] for name in _ALL_FIELDS], HOLDING)
    distinct = [row.tobytes() for row in records]
    holdings = [distinct[row] for row in matrices["rows"]]
    return Layer(sums, Coverage(cells, matrices["edges"].tolist(), holdings))
