"""A stack of channels in bundles, with a lane for each, and their Gram matrices.

Where there are fewer channels than lanes, each gets several lanes, which share out its trials.
Lanes never interact, so no value depends on how channels and trials are spread over them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import numpy as np

from sweep.numerics.arrays import Array, Floats, Ints, Mask
from sweep.numerics.compiling import kernel
from sweep.numerics.lanes import gram
from sweep.numerics.memory import empty, zeros
from sweep.numerics.pivoted_cholesky import unbundled
from sweep.numerics.simd import LANES, entry, load, maximum, set_entry, splat, store

# sqrt(a) stays within these multiples of A's largest entry. A smaller one is lost in the rounding
# of A. A larger one would drown A, and a filter's direction has long stopped changing by then.
_ROOTS = 1e-14, 1e4


class LazyStack(ABC):
    """A stack of real models that can be drawn straight into lanes, and else is drawn on demand."""

    shape: tuple[int, int, int]

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def __getitem__(self, chosen: slice | Mask) -> "LazyStack":
        """Some of the matrices."""

    @abstractmethod
    def made(self) -> Floats:
        """The stack."""

    @abstractmethod
    def in_lanes(self, which: Ints) -> Floats:
        """The complex matrices at these places, as `Channels.H`."""


def made(stack: Floats | LazyStack) -> Floats:
    """Either kind of stack as an array."""
    return stack.made() if isinstance(stack, LazyStack) else stack


class Channels:
    """From a real stack. With two `parts` it holds real models, and the arithmetic is complex."""

    def __init__(self, stack: Floats | LazyStack, parts: int, copies: int = 1) -> None:
        self.stack, self.parts, self.copies = stack, parts, copies
        self.count, self.m, self.n = stack.shape
        self.rows, self.columns = self.m // parts, self.n // parts
        self.bundles = -(-self.count * copies // LANES)
        # By bundle and lane, the place of its channel in A. Spare lanes repeat the last.
        places = np.minimum(np.arange(self.bundles * LANES) // copies, self.count - 1)
        self.which: Ints = places.reshape(self.bundles, LANES)
        self.kept: dict[Hashable, Any] = {}  # what others have worked out from these channels

    @cached_property
    def A(self) -> Floats:
        """The real stack."""
        return made(self.stack)

    @cached_property
    def H(self) -> Floats:
        """By bundle, column, part, row and lane."""
        if isinstance(self.stack, LazyStack) and self.parts == 2:
            return self.stack.in_lanes(self.which)
        return _in_lanes(self.A, self.which, self.parts)

    @cached_property
    def G(self) -> Floats:
        """H^H H, laid out like H."""
        return gram(self.H)

    @cached_property
    def unbundled(self) -> Floats:
        """G, as `pivoted_cholesky.unbundled` lays it out."""
        return unbundled(self.G, False)

    @property
    def columns_as_real(self) -> Floats:
        """H of the real models."""
        return self.H if self.parts == 1 else real_models(self.H)

    def columns_of(self, some: Callable[[Floats], Floats]) -> Floats:
        """H, for the lanes that `some` picks out of an array."""
        return some(self.H)

    @cached_property
    def size(self) -> Floats:
        """By bundle and lane, the largest entry of A, or 1 if all are 0."""
        largest = _largest(self.H.reshape(self.bundles, -1, LANES))
        return np.where(largest > 0, largest, 1.0)

    @property
    def least_root(self) -> Floats:
        """Return the smallest sqrt(a) that the rounding of A leaves, by bundle and lane."""
        return _ROOTS[0] * self.size

    def ridge(self, root: float) -> Floats:
        """By bundle and lane, a = root^2 as far as rounding allows. A root of 0 stays 0."""
        if not root:
            return np.zeros(self.which.shape)
        return np.square(np.minimum(np.maximum(root, self.least_root), _ROOTS[1] * self.size))

    def with_parts(self, parts: int) -> "Channels":
        """Itself, or for one part its real models, whose columns can be ordered one by one."""
        return self if parts == self.parts else self._real

    @cached_property
    def _real(self) -> "Channels":
        return RealModels(self)

    def shaped(self, vectors: Floats) -> Floats:
        """Vectors of either layout, with as many parts as these channels."""
        return vectors.reshape(*vectors.shape[:2], self.parts, -1, LANES)

    def matrices(self, chosen: slice | Mask = slice(None)) -> Array:
        """Some of the stack, as complex matrices if it has two parts."""
        A = made(self.stack[chosen])
        if self.parts == 1:
            return A
        return A[:, : self.rows, : self.columns] + 1j * A[:, self.rows :, : self.columns]

    def by_matrix(self, values: Array) -> Array:
        """From the axes (bundle, ..., lane) to (matrix, copy, ...)."""
        lanes = np.moveaxis(values, -1, 1).reshape(-1, *values.shape[1:-1])
        return lanes[: self.count * self.copies].reshape(self.count, -1, *lanes.shape[1:])

    def by_lane(self, values: Array) -> Array:
        """From the axes (matrix, ...) to (bundle, ..., lane)."""
        return np.ascontiguousarray(np.moveaxis(values[self.which], 1, -1))

    def as_rows(self, vectors: Floats, trials: int, slots: int) -> Floats:
        """From the axes (bundle, vector, part, entry, lane) to (matrix, trial, slot, entry)."""
        frames = self.by_matrix(vectors.reshape(self.bundles, vectors.shape[1] // slots, -1, LANES))
        in_turn = frames.swapaxes(1, 2).reshape(self.count, -1, slots, frames.shape[-1] // slots)
        return in_turn[:, :trials]

    def as_vectors(self, rows: Floats) -> Floats:
        """The reverse of `as_rows`, with zeros for the trials that fill the last lanes."""
        count, trials, slots, length = rows.shape
        depth = -(-trials // self.copies)
        whole = np.zeros((count, depth * self.copies, slots * length))
        whole[:, :trials] = rows.reshape(count, trials, -1)
        lanes = np.zeros((self.bundles * LANES, depth, slots * length))
        by_copy = whole.reshape(count, depth, self.copies, -1).swapaxes(1, 2)
        lanes[: count * self.copies] = by_copy.reshape(count * self.copies, depth, -1)
        vectors = lanes.reshape(self.bundles, LANES, depth * slots, length).transpose(0, 2, 3, 1)
        return self.shaped(np.ascontiguousarray(vectors))


class RealModels(Channels):
    """Complex channels as real ones, which take from them whatever is cheaper there."""

    def __init__(self, channels: Channels) -> None:
        super().__init__(channels.stack, 1, channels.copies)
        self.size = channels.size
        # A twin and not the original, whose memory a cycle of references would hold on to
        self.complex = Channels(channels.stack, 2, channels.copies)
        vars(self.complex).update(G=channels.G, H=channels.H, size=self.size, kept=channels.kept)

    @cached_property
    def G(self) -> Floats:
        return real_models(self.complex.G)

    @cached_property
    def unbundled(self) -> Floats:
        return unbundled(self.complex.G, True)

    def columns_of(self, some: Callable[[Floats], Floats]) -> Floats:
        return real_models(some(self.complex.H))


def spread(count: int, most: int, trials: int) -> list[tuple[slice, int]]:
    """Cut a stack into parts of about `most` channels, each with the lanes that a channel gets."""
    whole = count if trials <= 1 else count // LANES * LANES
    step = max(1, most // LANES) * LANES
    parts = [(slice(first, min(first + step, whole)), 1) for first in range(0, whole, step)]
    return parts + ([(slice(whole, count), LANES // (count - whole))] if whole < count else [])


@kernel
def _in_lanes(A: Floats, which: Ints, parts: int) -> Floats:
    rows, columns = A.shape[1], A.shape[2] // parts
    H = empty((len(which), columns, parts, rows // parts, LANES))
    for b in range(len(which)):
        for part in range(parts):
            for row in range(rows // parts):
                place = part * (rows // parts) + row
                for k in range(columns):
                    for i in range(LANES):
                        value = entry(A, (entry(which, (b, i)), place, k))
                        set_entry(H, (b, k, part, row, i), value)
    return H


@kernel
def _largest(values: Floats) -> Floats:
    out = zeros((len(values), LANES))
    for b in range(len(values)):
        largest = splat(0.0)
        for k in range(values.shape[1]):
            largest = maximum(abs(load(values, (b, k))), largest)
        store(out, b, largest)
    return out


@kernel
def real_models(G: Floats) -> Floats:
    """[[Re, -Im], [Im, Re]] of complex matrices in lanes."""
    bundles, n, _, m, _ = G.shape
    out = empty((bundles, 2 * n, 1, 2 * m, LANES))
    for b in range(bundles):
        for k in range(n):
            for j in range(m):
                real, imaginary = load(G, (b, k, 0, j)), load(G, (b, k, 1, j))
                store(out, (b, k, 0, j), real)
                store(out, (b, k, 0, m + j), imaginary)
                store(out, (b, n + k, 0, j), -imaginary)
                store(out, (b, n + k, 0, m + j), real)
    return out
