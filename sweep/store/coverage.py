"""Which matrices the cells of a box have, and how many trials on each.

What a cell has of one matrix is a record of HOLDING. Those change at few matrices, so they are kept
by stretches.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from sweep.numerics.arrays import Array, Ints, Mask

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
