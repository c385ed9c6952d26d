"""Which matrices the cells of a box have, and how many trials on each.

What a cell has of one matrix is a record of HOLDING. Those change at few matrices, so they are kept
by stretches.

All that a store remembers of one box: the sums over its matrices, and which those are.

The summary follows from the tallies, and so does the work that is left. They are one file each.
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

from sweep.model.sums import Sums, analytic_sums, simulated_sums
from sweep.numerics.arrays import Array, Ints, Mask
from sweep.store.blocks import BoxCells, Values, outdated
from sweep.store.schema import ZSTD_LEVEL, seal

HOLDING = np.dtype(
    [
        ("analysed", "?"),
        ("uncompared", "?"),  # analysed before the store had the strategy none
        ("trials", "<i8"),
        ("outdated", "?"),  # the trials lack an essential count, and are to be simulated again
    ]
)
OF_THEORY, OF_TRIALS = ("analysed", "uncompared"), ("trials", "outdated")


@dataclass
class Coverage:
    """holdings[i] holds from matrix edges[i] to the next edge. The last are always empty."""

    cells: int
    edges: list[int] = field(default_factory=lambda: [0])
    holdings: list[bytes] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.holdings = self.holdings or [_shared(bytes(HOLDING.itemsize * self.cells))]

    def __bool__(self) -> bool:
        return len(self.edges) > 1

    def at(self, matrix: int) -> Array:
        """What each cell has of one matrix."""
        return np.frombuffer(self.holdings[bisect_right(self.edges, matrix) - 1], HOLDING)

    def has(self, flag: str) -> Mask:
        """The cells that have this flag on any matrix."""
        held = [np.frombuffer(one, HOLDING)[flag] for one in set(self.holdings)]
        return np.asarray(np.any(held, axis=0))

    def set(self, matrices: range, cells: Ints | slice, **fields: Any) -> None:
        """Change some fields, in some cells and on some matrices."""
        first, last = self._cut(matrices.start), self._cut(matrices.stop)
        for i in range(first, last):
            held = np.frombuffer(bytearray(self.holdings[i]), HOLDING)
            for name, value in fields.items():
                held[name][cells] = value
            self.holdings[i] = _shared(held.tobytes())
        for i in range(last, max(first - 1, 0), -1):
            if self.holdings[i] == self.holdings[i - 1]:
                del self.edges[i], self.holdings[i]

    def include(self, other: "Coverage", theirs: Ints, mine: Ints, fields: Sequence[str]) -> None:
        """Raise some fields of the cells `mine` to those of another's cells `theirs`."""
        for matrices in stretches([self, other]):
            ours, new = self.at(matrices.start), other.at(matrices.start)
            raised = {name: np.maximum(ours[name][mine], new[name][theirs]) for name in fields}
            self.set(matrices, mine, **raised)

    def _cut(self, matrix: int) -> int:
        i = bisect_right(self.edges, matrix) - 1
        if self.edges[i] == matrix:
            return i
        self.edges.insert(i + 1, matrix)
        self.holdings.insert(i + 1, self.holdings[i])
        return i + 1


def stretches(coverages: Iterable[Coverage], cuts: Iterable[int] = ()) -> Iterator[range]:
    """The ranges of matrices within which no coverage changes and no cut falls."""
    edges = {0, *cuts}.union(*(coverage.edges for coverage in coverages))
    return (range(low, high) for low, high in pairwise(sorted(edges)))


@lru_cache(256)
def _shared(holdings: bytes) -> bytes:
    """One copy of equal holdings: on a large cluster, thousands of stretches have the same."""
    return holdings


@dataclass
class Layer:
    """Sums, and the matrices that they are over."""

    sums: Sums
    coverage: Coverage

    @classmethod
    def empty(cls, cells: int) -> "Layer":
        """Over no matrix."""
        return cls(Sums(cells), Coverage(cells))

    def add_theory(self, other: "Layer", theirs: Ints, mine: Ints) -> None:
        """Add the analytic values that some cells of another layer have, on other matrices."""
        self.sums.add(other.sums.analytic.take(theirs), mine)
        self.coverage.include(other.coverage, theirs, mine, OF_THEORY)

    def add_trials(self, other: "Layer", theirs: Ints, mine: Ints) -> None:
        """Likewise, for their trials."""
        self.sums.add(other.sums.simulated.take(theirs), mine)
        self.coverage.include(other.coverage, theirs, mine, OF_TRIALS)

    def drop_trials(self, cells: Ints) -> None:
        """Keep only the analytic part of some cells."""
        simulated = self.sums.simulated
        for array in (*simulated.real.values(), *simulated.whole.values()):
            array[..., cells] = 0
        self.coverage.set(range(self.coverage.edges[-1]), cells, trials=0, outdated=False)

    def trials(self, matrices: range) -> Ints:
        """Each cell's trials on a stretch of matrices."""
        return self.coverage.at(matrices.start)["trials"]


@dataclass
class Tally:
    """Results go into `main`.

    Without per-matrix values, trials cannot be added to a matrix: all are simulated anew. Until
    `main` has caught up, the cell's old sums stay in `earlier`, and are the ones that are shown.
    `partial` holds, by matrix, the trials and raw counts of one that is still being simulated.
    """

    main: Layer
    earlier: Layer
    partial: dict[int, Values] = field(default_factory=dict)

    @classmethod
    def empty(cls, cells: int) -> "Tally":
        """Of a box in which nothing is computed."""
        return cls(Layer.empty(cells), Layer.empty(cells))

    @property
    def catching_up(self) -> Mask:
        """The cells that are being simulated anew."""
        return self.earlier.sums.count("simulated") > 0

    @property
    def shown(self) -> Layer:
        """What the summary is of."""
        if not self.catching_up.any():
            return self.main
        every, current = np.arange(self.main.sums.cells), np.flatnonzero(~self.catching_up)
        layer = Layer.empty(len(every))
        layer.add_theory(self.main, every, every)
        layer.add_trials(self.main, current, current)
        layer.add_trials(self.earlier, every, every)
        return layer

    def add_trials(self, other: "Tally", theirs: Ints, mine: Ints) -> None:
        """Add all the trials of some cells of another tally, which are on other matrices."""
        self.main.add_trials(other.main, theirs, mine)
        self.earlier.add_trials(other.earlier, theirs, mine)
        for matrix, counts in other.partial.items():
            further = counts["trials"][theirs] > self.begun(matrix, "trials")[mine]
            for name, values in counts.items():
                self.begun(matrix, name)[mine[further]] = values[theirs[further]]

    def begun(self, matrix: int, name: str) -> Array:
        """One array of `partial`, to be changed. A new one has no trials, and no counts yet."""
        new = np.full(self.main.sums.cells, 0.0 if name == "trials" else np.nan)
        return self.partial.setdefault(matrix, {}).setdefault(name, new)

    def note(self, cells: Ints, matrices: range, analysed: bool, trials: int) -> None:
        """Record that the sums of some cells now hold these matrices."""
        fields: dict[str, Any] = {"analysed": True, "uncompared": False} if analysed else {}
        fields |= {"trials": trials, "outdated": False} if trials else {}
        self.main.coverage.set(matrices, cells, **fields)
        for matrix in [matrix for matrix in self.partial if trials and matrix in matrices]:
            begun = self.begun(matrix, "trials")
            begun[cells] *= begun[cells] > trials
            if not begun.any():
                del self.partial[matrix]
        if (caught_up := self.catching_up).any():
            for stretch in stretches([self.main.coverage, self.earlier.coverage]):
                caught_up &= self.main.trials(stretch) >= self.earlier.trials(stretch)
            self.earlier.drop_trials(np.flatnonzero(caught_up))

    def start_anew(self, cells: Ints) -> None:
        """Set the trials of some cells aside."""
        first_time = cells[~self.catching_up[cells]]
        self.earlier.add_trials(self.main, first_time, first_time)
        self.main.drop_trials(cells)

    def outdate(self, cells: Mask) -> None:
        """Mark the trials of some cells as to be simulated again."""
        for layer in (self.main, self.earlier):
            for matrices in stretches([layer.coverage]):
                tried = np.flatnonzero(cells & (layer.trials(matrices) > 0))
                layer.coverage.set(matrices, tried, outdated=True)
        for counts in self.partial.values():
            counts["trials"][cells] = 0

    def add_block(self, box: BoxCells, number: int, block: Values) -> None:
        """Take in the values of a block that it does not have yet."""
        held: Values = {}
        if "log_sp" in block:
            self.main.sums.add(analytic_sums(block))
            held["analysed"] = ~np.isnan(block["log_min_r"])
            if "change" in block:
                held["uncompared"] = np.isnan(block["change"]) & ~np.isnan(block["log_sp"])
        if "trials" in block:
            unweighed = box.blank(["weight"]) if "log_sp" not in block else {}
            self.main.sums.add(simulated_sums(unweighed | block, box.users))
            held |= {"trials": block["trials"], "outdated": outdated(box, slice(None), block)}
        changes = np.any([(x[:, 1:] != x[:, :-1]).any(axis=0) for x in held.values()], axis=0)
        for low, high in pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), box.span]):
            matrices = range(number * box.span + low, number * box.span + high)
            self.main.coverage.set(matrices, slice(None), **{k: x[:, low] for k, x in held.items()})

    def encode(self) -> bytes:
        """A line of JSON that lists named arrays, then the arrays, compressed and sealed."""
        arrays = dict(self._arrays())
        header = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
        parts = [json.dumps(header).encode() + b"\n", *(x.tobytes() for x in arrays.values())]
        return seal(Zstd(ZSTD_LEVEL).encode(b"".join(parts)))

    @classmethod
    def of(cls, arrays: Mapping[str, Array], cells: int) -> "Tally":
        """From the arrays that `read_arrays` finds in its file."""
        tally, found = cls.empty(cells), dict[str, Any]()
        for name, array in arrays.items():
            owner, kind, key = name.split("/")
            found.setdefault(owner, {}).setdefault(kind, {})[key] = array
        for owner, layer in {"main": tally.main, "earlier": tally.earlier}.items():
            if parts := found.get(owner):
                rest = parts["matrices"]
                real = parts.get("real", {})
                whole = parts.get("whole", {})
                held = np.rec.fromarrays([rest[name] for name in HOLDING.names or ()], HOLDING)
                distinct = [row.tobytes() for row in held]
                layer.sums = Sums(cells, real, whole, rest.get("weakest"))
                holdings = [distinct[i] for i in rest["rows"]]
                layer.coverage = Coverage(cells, rest["edges"].tolist(), holdings)
        tally.partial = {int(matrix): counts for matrix, counts in found.get("partial", {}).items()}
        return tally

    def _arrays(self) -> Iterator[tuple[str, Array]]:
        for owner, layer in {"main": self.main, "earlier": self.earlier}.items():
            if not layer.coverage:
                continue
            for kind, sums in {"real": layer.sums.real, "whole": layer.sums.whole}.items():
                yield from ((f"{owner}/{kind}/{k}", sums[k]) for k in sorted(sums) if sums[k].any())
            if layer.sums.weakest is not None:
                yield f"{owner}/matrices/weakest", layer.sums.weakest
            rows = {held: i for i, held in enumerate(dict.fromkeys(layer.coverage.holdings))}
            distinct = np.frombuffer(b"".join(rows), HOLDING).reshape(len(rows), -1)
            yield f"{owner}/matrices/edges", np.array(layer.coverage.edges)
            yield f"{owner}/matrices/rows", np.array([rows[x] for x in layer.coverage.holdings])
            yield from ((f"{owner}/matrices/{k}", distinct[k]) for k in HOLDING.names or ())
        for matrix, counts in self.partial.items():
            yield from ((f"partial/{matrix}/{name}", values) for name, values in counts.items())


def read_arrays(data: bytes) -> dict[str, Array]:
    """The named arrays in a tally's file."""
    raw = bytes(Zstd().decode(memoryview(data)[:-4]))
    offset, arrays = raw.index(b"\n") + 1, {}
    for name, (dtype, shape) in json.loads(raw[:offset]).items():
        arrays[name] = np.frombuffer(raw, dtype, math.prod(shape), offset).reshape(shape).copy()
        offset += arrays[name].nbytes
    return arrays
