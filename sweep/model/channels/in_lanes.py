"""A stack of channels, laid out for kernels that work on many channels at once.

Kernels solve LANES problems at once, one in each *lane* of a SIMD vector, and the lanes of one
vector are a *bundle*. Each channel gets a lane. Where there are fewer channels than lanes, each
gets several lanes, its *copies*, which take the channel's trials in turn. Lanes that are left over
are *spare*. Lanes never interact, so no value depends on how channels and trials are spread.

A *stack* is real and has the axes (matrix, row, column). It holds a complex matrix as the *real
model* [[Re, -Im], [Im, Re]]. In lanes, a number has one *part* if it is real and two if it is
complex, and the axes are

    (bundle, column, part, row, lane) for matrices, and
    (bundle, vector, part, entry, lane) for vectors.

A *ridge* a >= 0 is the number that a detector adds to the diagonal of A^H A, and sqrt(a) is its
*root*.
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

# A ridge's root is at least this multiple of A's largest entry. A smaller one is lost in the
# rounding of A.
_LEAST_ROOT = 1e-14

# It is at most this multiple. A larger one would drown A, and a filter's direction has long
# stopped changing by then.
_LARGEST_ROOT = 1e4


class LazyStack(ABC):
    """A stack of real models that is not drawn yet, and that can be drawn straight into lanes."""

    shape: tuple[int, int, int]  # (matrix, row, column)

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def __getitem__(self, chosen: slice | Mask) -> "LazyStack":
        """Return some of the matrices, without drawing them."""

    @abstractmethod
    def to_array(self) -> Floats:
        """Draw the real models, with the axes (matrix, row, column)."""

    @abstractmethod
    def in_lanes(self, which: Ints) -> Floats:
        """Draw the complex matrices into lanes.

        which: (bundle, lane), the position in this stack of each lane's matrix.
        Returns: (bundle, column, part, row, lane).
        """


def as_array(stack: Floats | LazyStack) -> Floats:
    """Return a stack as an array, drawing it first if it is a LazyStack."""
    return stack.to_array() if isinstance(stack, LazyStack) else stack


class Channels:
    """A stack of channels in lanes. Each form of the channels is computed when it is first needed.

    Attributes
    ----------
    stack
        The channels as they were given: a real stack, or a LazyStack.
    parts
        1 for real arithmetic. With 2, the stack holds real models and the arithmetic is complex.
    copies
        The number of lanes that each channel gets.
    count, m, n
        The shape of the real stack.
    rows, columns
        The size of a channel in its own arithmetic: m and n, divided by `parts`.
    bundles
        The number of bundles that the channels fill.
    matrix_of_lane
        The position in the stack of each lane's channel, with the axes (bundle, lane). Spare lanes
        repeat the last channel.
    cache
        A cache for what other modules work out from these channels, such as their factors.
    """

    def __init__(self, stack: Floats | LazyStack, parts: int, copies: int = 1) -> None:
        self.stack = stack
        self.parts = parts
        self.copies = copies
        self.count, self.m, self.n = stack.shape
        self.rows, self.columns = self.m // parts, self.n // parts
        self.bundles = divide_rounding_up(self.count * copies, LANES)
        positions = np.minimum(np.arange(self.bundles * LANES) // copies, self.count - 1)
        self.matrix_of_lane: Ints = positions.reshape(self.bundles, LANES)
        self.cache: dict[Hashable, Any] = {}

    # The forms of the channels

    @cached_property
    def A(self) -> Floats:
        """The real stack, with the axes (matrix, row, column)."""
        return as_array(self.stack)

    @cached_property
    def H(self) -> Floats:
        """The channels in lanes, with the axes (bundle, column, part, row, lane)."""
        if isinstance(self.stack, LazyStack) and self.parts == 2:
            return self.stack.in_lanes(self.matrix_of_lane)
        return _move_to_lanes(self.A, self.matrix_of_lane, self.parts)

    @cached_property
    def G(self) -> Floats:
        """The Gram matrices H^H H, with the axes (bundle, column, part, row, lane)."""
        return gram(self.H)

    @cached_property
    def unbundled(self) -> Floats:
        """The Gram matrices, each in memory of its own: (bundle, lane, column, part, row).

        A factorisation needs this layout if each lane has its own order of the columns.
        """
        return unbundled(self.G, False)

    @property
    def columns_as_real(self) -> Floats:
        """The real stack in lanes, with the axes (bundle, column, 1, row, lane)."""
        return self.H if self.parts == 1 else _real_models(self.H)

    def select_lanes(self, select: Callable[[Floats], Floats]) -> Floats:
        """Return `select(H)`, where the function `select` picks some lanes out of an array."""
        return select(self.H)

    def matrices(self, chosen: slice | Mask = slice(None)) -> Array:
        """Return the chosen channels by matrix, row and column; complex if there are two parts."""
        A = as_array(self.stack[chosen])
        if self.parts == 1:
            return A
        return A[:, : self.rows, : self.columns] + 1j * A[:, self.rows :, : self.columns]

    def with_parts(self, parts: int) -> "Channels":
        """Return these channels if they have so many parts, and else their real models.

        The real models have one part, so that their columns can be ordered one by one.
        """
        return self if parts == self.parts else self._as_real_models

    @cached_property
    def _as_real_models(self) -> "Channels":
        return RealModels(self)

    # Ridges

    @cached_property
    def largest_entry(self) -> Floats:
        """The largest magnitude in each real matrix, or 1 if all are 0, by bundle and lane."""
        largest = _largest_magnitudes(self.H.reshape(self.bundles, -1, LANES))
        return np.where(largest > 0, largest, 1.0)

    @property
    def least_root(self) -> Floats:
        """The smallest root of a ridge that the rounding of A leaves, by bundle and lane."""
        return _LEAST_ROOT * self.largest_entry

    def ridge(self, root: float) -> Floats:
        """Return the ridge a = root^2 by bundle and lane, within the range that rounding allows.

        A root of 0 gives a ridge of 0.
        """
        if not root:
            return np.zeros(self.matrix_of_lane.shape)
        roots = np.minimum(np.maximum(root, self.least_root), _LARGEST_ROOT * self.largest_entry)
        return np.square(roots)

    # Moving other arrays into lanes and out of them

    def shaped(self, vectors: Floats) -> Floats:
        """Reshape vectors in lanes, real or complex, to have as many parts as these channels.

        This is possible because a complex vector is, in memory, the real vector [Re; Im].
        """
        return vectors.reshape(*vectors.shape[:2], self.parts, -1, LANES)

    def by_matrix(self, values: Array) -> Array:
        """Rearrange an array from the axes (bundle, ..., lane) to (matrix, copy, ...)."""
        inner_shape = values.shape[1:-1]
        lanes = np.moveaxis(values, -1, 1).reshape(-1, *inner_shape)
        return lanes[: self.count * self.copies].reshape(self.count, -1, *inner_shape)

    def sum_over_copies(self, counts: Floats) -> Floats:
        """Return counts with the axes (..., bundle, lane) as (..., matrix), each matrix's sum."""
        used = counts.reshape(*counts.shape[:-2], -1)[..., : self.count * self.copies]
        if self.copies == 1:
            return used
        return np.asarray(used.reshape(*used.shape[:-1], self.count, self.copies).sum(axis=-1))

    def by_lane(self, values: Array) -> Array:
        """Rearrange an array from the axes (matrix, ...) to (bundle, ..., lane)."""
        return np.ascontiguousarray(np.moveaxis(values[self.matrix_of_lane], 1, -1))

    def as_rows(self, vectors: Floats, trials: int, slots: int) -> Floats:
        """Rearrange vectors in lanes to the axes (matrix, trial, slot, entry).

        A trial is `slots` vectors in a row, and each matrix keeps its first `trials` trials. The
        entries of a complex vector are its real parts, followed by its imaginary parts.
        """
        depth = vectors.shape[1] // slots  # the trials in one lane
        frames = self.by_matrix(vectors.reshape(self.bundles, depth, -1, LANES))
        length = frames.shape[-1] // slots
        in_trial_order = frames.swapaxes(1, 2).reshape(self.count, -1, slots, length)
        return in_trial_order[:, :trials]

    def as_vectors(self, rows: Floats) -> Floats:
        """Rearrange an array with the axes (matrix, trial, slot, entry) to vectors in lanes.

        This undoes `as_rows`. Zeros fill the spare lanes, and the trials past the last one.
        """
        count, trials, slots, length = rows.shape
        depth = divide_rounding_up(trials, self.copies)  # the trials in one lane
        frames = np.zeros((count, depth * self.copies, slots * length))
        frames[:, :trials] = rows.reshape(count, trials, -1)
        by_copy = frames.reshape(count, depth, self.copies, -1).swapaxes(1, 2)
        lanes = np.zeros((self.bundles * LANES, depth, slots * length))
        lanes[: count * self.copies] = by_copy.reshape(count * self.copies, depth, -1)
        vectors = lanes.reshape(self.bundles, LANES, depth * slots, length).transpose(0, 2, 3, 1)
        return self.shaped(np.ascontiguousarray(vectors))


class RealModels(Channels):
    """The real models of complex channels. What is cheaper in complex arithmetic is done in that.

    Attributes
    ----------
    complex
        The same channels with two parts.
    """

    def __init__(self, channels: Channels) -> None:
        super().__init__(channels.stack, 1, channels.copies)
        self.largest_entry = channels.largest_entry
        # The original channels refer to this object. Referring back to them would make a cycle,
        # which would hold on to their memory. So a twin shares their arrays.
        self.complex = Channels(channels.stack, 2, channels.copies)
        self.complex.G = channels.G
        self.complex.H = channels.H
        self.complex.largest_entry = channels.largest_entry
        self.complex.cache = channels.cache

    @cached_property
    def G(self) -> Floats:
        """The Gram matrices in lanes, which are the real models of the complex Gram matrices."""
        return _real_models(self.complex.G)

    @cached_property
    def unbundled(self) -> Floats:
        """The Gram matrices, each in memory of its own: (bundle, lane, column, 1, row)."""
        return unbundled(self.complex.G, True)

    def select_lanes(self, select: Callable[[Floats], Floats]) -> Floats:
        """Return `select(H)`, but form the real models of only the selected lanes."""
        return _real_models(select(self.complex.H))


def split_stack(count: int, most: int, trials: int) -> list[tuple[slice, int]]:
    """Cut a stack of `count` channels into slices of about `most` channels.

    Return each slice with the number of lanes (`copies`) that each of its channels gets. That
    number is 1, except for the last channels that do not fill a bundle. If there are several
    `trials` to share out, those channels form a slice of their own and share the bundle's lanes.
    """
    with_one_lane = count if trials <= 1 else count // LANES * LANES
    step = max(1, most // LANES) * LANES
    slices = [
        (slice(first, min(first + step, with_one_lane)), 1)
        for first in range(0, with_one_lane, step)
    ]
    left_over = count - with_one_lane
    if left_over:
        slices.append((slice(with_one_lane, count), LANES // left_over))
    return slices


def divide_rounding_up(dividend: int, divisor: int) -> int:
    """Return the ceiling of dividend / divisor, in exact integer arithmetic."""
    return -(-dividend // divisor)


@kernel
def _move_to_lanes(A: Floats, which: Ints, parts: int) -> Floats:
    """Return the matrices of a real stack in lanes. With two `parts`, A holds real models.

    A: (matrix, row, column).
    which: (bundle, lane), the position in A of each lane's matrix.
    Returns: (bundle, column, part, row, lane).
    """
    rows, columns = A.shape[1] // parts, A.shape[2] // parts
    H = empty((len(which), columns, parts, rows, LANES))
    for b in range(len(which)):
        for part in range(parts):
            for row in range(rows):
                real_row = part * rows + row
                for k in range(columns):
                    for i in range(LANES):
                        value = entry(A, (entry(which, (b, i)), real_row, k))
                        set_entry(H, (b, k, part, row, i), value)
    return H


@kernel
def _largest_magnitudes(values: Floats) -> Floats:
    """Return the largest absolute value in each lane.

    values: (bundle, entry, lane). Returns: (bundle, lane).
    """
    magnitudes = zeros((len(values), LANES))
    for b in range(len(values)):
        largest = splat(0.0)
        for k in range(values.shape[1]):
            largest = maximum(abs(load(values, (b, k))), largest)
        store(magnitudes, b, largest)
    return magnitudes


@kernel
def _real_models(matrices: Floats) -> Floats:
    """Return the real models [[Re, -Im], [Im, Re]] of complex m x n matrices in lanes.

    matrices: (bundle, n, 2, m, lane). Returns: (bundle, 2 n, 1, 2 m, lane).
    """
    bundles, n, _, m, _ = matrices.shape
    models = empty((bundles, 2 * n, 1, 2 * m, LANES))
    for b in range(bundles):
        for k in range(n):
            for j in range(m):
                real, imaginary = load(matrices, (b, k, 0, j)), load(matrices, (b, k, 1, j))
                store(models, (b, k, 0, j), real)
                store(models, (b, k, 0, m + j), imaginary)
                store(models, (b, n + k, 0, j), -imaginary)
                store(models, (b, n + k, 0, m + j), real)
    return models


@kernel
def deal_into_lanes(values: Floats, copies: int, scale: float) -> Floats:
    """Return `scale` times some vectors, laid out for channels that have so many lanes each.

    values: (channel, trial, slot, entry, part).
    Returns: (bundle, vector, part, entry, lane), with zeros in the lanes that no trial needs.
    """
    count, trials, slots, entries, parts = values.shape
    bundles, depth = -(-count * copies // LANES), -(-trials // copies)
    vectors = zeros((bundles, depth * slots, parts, entries, LANES))
    for place in range(count * copies):
        b, i = divmod(place, LANES)
        channel, copy = divmod(place, copies)
        v = 0
        for trial in range(copy, trials, copies):
            for slot in range(slots):
                for part in range(parts):
                    for k in range(entries):
                        value = entry(values, (channel, trial, slot, k, part))
                        set_entry(vectors, (b, v, part, k, i), scale * value)
                v += 1
    return vectors


@kernel
def matrices_from_lanes(H: Floats, count: int, copies: int) -> Floats:
    """Return each of `count` matrices once, from lanes in which each has so many copies.

    H: (bundle, column, part, row, lane).
    Returns: (matrix, row, column, part).
    """
    bundles, columns, parts, rows, _ = H.shape
    A = empty((count, rows, columns, parts))
    for b in range(bundles):
        first, last = -(-b * LANES // copies), min(-(-(b + 1) * LANES // copies), count)
        for row in range(rows):  # one row of a bundle stays in the cache for all its lanes
            for matrix in range(first, last):
                i = matrix * copies - b * LANES
                for k in range(columns):
                    for part in range(parts):
                        set_entry(A, (matrix, row, k, part), entry(H, (b, k, part, row, i)))
    return A
