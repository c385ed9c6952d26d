"""Alphabets, and the regions in which a detector decides for each of their points.

An *alphabet* holds the non-zero values that one symbol can take, and the bits that they carry. The
value 0 stands for a silent user and is never among them. An alphabet is either a *grid* (PAM or
square QAM), whose real parts are evenly spaced, or a plain list of complex points.

The *polygon* of a point is the convex part of the complex plane in which that point is the nearest
one. Beyond each edge of the polygon another point is the nearest, which is the edge's *rival*. A
detector that may answer 0 cuts each polygon by one more line, which `zero_line` gives. The
half-planes beyond a point's edges and beyond that line hold all the noise that makes the detector
miss the point. What is cut off from all the polygons makes up the polygon of 0.
"""

from __future__ import annotations

import cmath
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from sweep import limits
from sweep.errors import InputError
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.compiling import inline

# Every alphabet that this process has made, by its `key`.
BY_KEY: dict[int, Alphabet] = {}

# Two lines count as parallel if the sine of their angle is below this.
PARALLEL = 1e-14

# A mean this small, at unit energy, counts as 0. Points rounded to three digits stay below it.
_NEGLIGIBLE_MEAN = 1e-3

# An edge this short, relative to the distance to the nearest point, is a corner that was rounded.
_SLIVER = 1e-6

# The nearest neighbours that first cut a point's polygon. They rule out nearly all other rivals.
_NEIGHBOURS = 12

# A penalty moves the line between 0 and a point no further than this, so distances stay finite.
_LARGEST_SHIFT = 1e300


@dataclass(frozen=True)
class Alphabet:
    """The non-zero values of one symbol: either a grid or a list of points.

    Attributes
    ----------
    label
        The alphabet's name, such as "16qam".
    parts
        The real numbers in a symbol: 1 in the real model, and 2 in the complex model.
    M
        The size of a grid, whose real parts are `unit` times +-1, +-3, ..., +-(2M - 1). It is 0
        for a list.
    listed
        The points of a list, in the order of their bit words. It is empty for a grid.

    Examples
    --------
    >>> pam(2).points, pam(2).energy, pam(2).bits
    ((-3.0, -1.0, 3.0, 1.0), 5.0, 2)
    >>> constellation("QAM16").label, constellation("4qam").label, constellation("8-PSK").bits
    ('16qam', 'qpsk', 3)
    """

    label: str
    parts: int
    M: int = 0
    listed: tuple[complex, ...] = ()

    def __post_init__(self) -> None:
        BY_KEY[self.key] = self

    def __reduce__(self) -> tuple[type[Alphabet], tuple[object, ...]]:
        """Unpickle through the constructor, so that the alphabet enters a worker's BY_KEY too."""
        return Alphabet, (self.label, self.parts, self.M, self.listed)

    @cached_property
    def key(self) -> int:
        """A number by which compiled code refers to these points, the same in every process."""
        return hash((self.parts, self.M, self.listed))

    @property
    def is_complex(self) -> bool:
        """True if the alphabet belongs to the complex model."""
        return self.parts == 2

    @property
    def size(self) -> int:
        """The number of non-zero symbols."""
        return len(self.listed) or int((2 * self.M) ** self.parts)

    @property
    def bits(self) -> int | None:
        """The number of bits in a symbol, or None if the size is no power of two."""
        return self.size.bit_length() - 1 if _is_power_of_two(self.size) else None

    @property
    def energy(self) -> float:
        """The energy Es, which is the mean of |s|^2 over the non-zero symbols s."""
        return 1.0 if self.is_complex else _pam_energy(self.M)

    @property
    def unit(self) -> float:
        """The number by which kernels divide symbols and sigma, to make a grid whole numbers."""
        is_qam = self.is_complex and self.M
        return (2 * _pam_energy(self.M)) ** -0.5 if is_qam else 1.0

    @cached_property
    def points(self) -> tuple[complex, ...]:
        """The non-zero symbols, in the order of their bit words. A real part's bits come first."""
        if self.listed:
            return self.listed
        odd_numbers = range(1 - 2 * self.M, 2 * self.M, 2)
        levels = _in_gray_order(self.unit * odd for odd in odd_numbers)
        if not self.is_complex:
            return levels
        return tuple(x + 1j * y for x in levels for y in levels)


@cache
def pam(M: int) -> Alphabet:
    """Return the real model's alphabet +-1, +-3, ..., +-(2M - 1)."""
    return Alphabet(f"{2 * M}pam", parts=1, M=M)


@cache
def constellation(name: str) -> Alphabet:
    """Return the PSK or square QAM with this name, at unit mean energy and with a Gray code.

    Case, spaces, hyphens and underscores are ignored, and the size may come first or last. Raise
    InputError if no such constellation is built in.
    """
    size, family = _parse_name(name)
    _check_size(size, name)
    if size == 2:
        return Alphabet("bpsk", parts=2, listed=(-1 + 0j, 1 + 0j))
    if size == 4:
        return Alphabet("qpsk", parts=2, M=1)
    is_square = math.isqrt(size) ** 2 == size
    if not _is_power_of_two(size) or (family == "qam" and not is_square):
        sizes = "2, 4, 8, 16" if family == "psk" else "4, 16, 64, 256"
        raise InputError(
            f"{name} is not built in: {family.upper()} has {sizes} or more points. List any other "
            "constellation in file(points.csv)"
        )
    if family == "qam":
        return Alphabet(f"{size}qam", parts=2, M=math.isqrt(size) // 2)
    circle = (cmath.exp(2j * math.pi * rank / size) for rank in range(size))
    return Alphabet(f"{size}psk", parts=2, listed=_in_gray_order(circle))


def from_points(
    label: str, given: Iterable[complex], words: Sequence[int] | None = None
) -> Alphabet:
    """Return the alphabet of a user's points, scaled to unit mean energy.

    `words` gives each point its bit word, as a number. Without `words`, point k has the word k.
    Points whose number is no power of two carry no bits, and keep their order.

    Raise InputError unless the points are finite, non-zero, distinct, and neither too few nor
    too many.
    """
    points = [complex(point) for point in given]
    _check_size(len(points), label)
    for number, point in enumerate(points, start=1):
        if not cmath.isfinite(point):
            raise InputError(f"point {number} of {label} is {point}: points must be finite")
    largest = max(map(abs, points)) or 1.0
    _check_distinct_and_non_zero(points, largest, label)
    # The squares are taken relative to the largest point, so that none overflows.
    relative_energy = math.fsum(abs(point / largest) ** 2 for point in points) / len(points)
    root_mean_square = largest * math.sqrt(relative_energy)
    if words is not None and _is_power_of_two(len(points)):
        by_word = dict(zip(words, points, strict=True))
        points = [by_word[word] for word in range(len(points))]
    return Alphabet(label, parts=2, listed=tuple(point / root_mean_square for point in points))


def mean_notices(alphabet: Alphabet) -> list[str]:
    """Return the notice that an alphabet's mean is not 0, or an empty list if the mean is 0."""
    mean = abs(sum(alphabet.listed)) / alphabet.size
    if mean <= _NEGLIGIBLE_MEAN:
        return []
    return [
        f"The mean of {alphabet.label} is not 0: at unit energy, its magnitude is {mean:.2g}. The "
        "SNR and the MMSE filters take the mean for 0, so with several users the true SNR can "
        "differ from the stated one, and mmse is not the best linear detector."
    ]


def _parse_name(name: str) -> tuple[int, str]:
    """Return the size and the family, "psk" or "qam", that a constellation's name states."""
    word = re.sub(r"[\s_-]", "", name.lower())
    word = {"bpsk": "2psk", "qpsk": "4qam"}.get(word, word)
    size_first = re.sub(r"^(psk|qam)(.*)", r"\2\1", word)
    match = re.fullmatch(r"([0-9]{1,9})(psk|qam)", size_first)
    if not match:
        raise InputError(
            f"unknown constellation {name!r}: write bpsk, qpsk, 8psk, 16qam or the like, or "
            "file(points.csv)"
        )
    return int(match[1]), match[2]


def _check_size(size: int, name: str) -> None:
    if not 2 <= size <= limits.POINTS:
        raise InputError(f"{name} has {size:,} points: a constellation has 2 to {limits.POINTS:,}")


def _check_distinct_and_non_zero(points: list[complex], largest: float, label: str) -> None:
    """Raise InputError if a point is 0 or is repeated, to nine digits of the `largest` modulus."""
    number_at: dict[tuple[float, float], int] = {}
    for number, point in enumerate(points, start=1):
        position = round(point.real / largest, 9), round(point.imag / largest, 9)
        if position == (0.0, 0.0):
            raise InputError(
                f"point {number} of {label} is 0, which stands for a silent user and carries no "
                "bits: a constellation with a point at 0, such as on-off keying, is not supported"
            )
        if position in number_at:
            first = number_at[position]
            raise InputError(f"points {first} and {number} of {label} are the same: list each once")
        number_at[position] = number


def _is_power_of_two(size: int) -> bool:
    return size & (size - 1) == 0


def _pam_energy(M: int) -> float:
    """Return the mean square of +-1, +-3, ..., +-(2M - 1)."""
    return (4 * M * M - 1) / 3


def _in_gray_order(neighbours: Iterable[complex]) -> tuple[complex, ...]:
    """Sort a chain of points so that the indices of neighbours differ in one bit."""
    by_word = {rank ^ (rank >> 1): point for rank, point in enumerate(neighbours)}
    return tuple(by_word[word] for word in sorted(by_word))


class Edges(NamedTuple):
    """The edges of an alphabet's polygons. Each field has an entry for each edge.

    Edge e is points[point[e]] + normal[e] (distance[e] + i u), for start[e] < u < end[e].
    """

    point: Ints  # the index of the point whose polygon has the edge; edges are sorted by it
    rival: Ints  # the index of the point that is nearest beyond the edge
    normal: Array  # the direction from the point to its rival, a complex number of modulus 1
    distance: Floats  # from the point to the edge's line
    start: Floats  # where the edge starts along its line, which may be -inf
    end: Floats  # where the edge ends along its line, which may be inf


@lru_cache(maxsize=64)
def edges(alphabet: Alphabet) -> Edges:
    """Return the edges of the polygons of all the points. The search takes O(size^2).

    >>> np.bincount(edges(constellation("16qam")).point).tolist()
    [2, 3, 2, 3, 3, 4, 3, 4, 2, 3, 2, 3, 3, 4, 3, 4]
    """
    points = np.array(alphabet.points, complex)
    polygons = [_polygon(points, point) for point in range(len(points))]
    return Edges(*(np.concatenate(field) for field in zip(*polygons, strict=True)))


@inline
def zero_line(size: float, penalty: float) -> tuple[float, float]:
    """Return the distances from 0 and from a point s to the line on which the two tie.

    The line is normal to s. `size` is |s|, in the unit in which the noise has E|v|^2 = 1, and
    `penalty` is lambda / sigma^2, where lambda is what the detector pays for a non-zero symbol.
    The distance from 0, or from s, is negative if that value loses even without noise.
    """
    shift = max(min(0.5 * penalty / size, _LARGEST_SHIFT), -_LARGEST_SHIFT)
    return 0.5 * size + shift, 0.5 * size - shift


def polygon_multiplicities(alphabet: Alphabet) -> Floats:
    """Return, for each point, the number of points whose polygons its own polygon stands for.

    Polygons are alike if a rotation or a reflection about 0 turns one into the other. The first
    point of each such group gets the size of the group, and the other points get 0.
    """
    points = np.array(alphabet.points, complex)
    all_edges = edges(alphabet)
    owners = points[all_edges.point]
    # Turn each edge's rival about 0, by the angle that takes the edge's point to the real axis.
    turned_rivals = np.round(points[all_edges.rival] * np.conj(owners) / np.abs(owners), 13)
    rivals_by_point = np.split(turned_rivals, np.flatnonzero(np.diff(all_edges.point)) + 1)
    first_with_shape: dict[tuple[float, frozenset[frozenset[complex]]], int] = {}
    counts = np.zeros(len(points))
    for point, rivals in enumerate(rivals_by_point):
        mirror_images = frozenset(frozenset(image.tolist()) for image in (rivals, np.conj(rivals)))
        shape = round(abs(points[point]), 13), mirror_images
        first = first_with_shape.setdefault(shape, point)
        counts[first] += 1
    return counts


def open_share(alphabet: Alphabet) -> float:
    """Return the share of all directions in which the polygon of 0 has no edge at any distance.

    There are such directions only if all the points lie within less than half a turn about 0.
    """
    angles = np.sort(np.angle(alphabet.points))
    widest_gap = np.diff(angles, append=angles[0] + 2 * np.pi).max()
    open_angle = widest_gap - np.pi
    return float(open_angle / (2 * np.pi)) if open_angle > PARALLEL else 0.0


def corner_scores(alphabet: Alphabet) -> Floats:
    """Return the score 2 Re(c s*) - |s|^2 at each corner c of the polygon of each point s.

    The polygon of 0 is where no point's score passes a threshold. So that polygon changes its
    shape just where the threshold crosses one of these scores.
    """
    all_edges = edges(alphabet)
    owners = np.array(alphabet.points, complex)[all_edges.point]
    along = np.stack([all_edges.start, all_edges.end])
    # An edge without an end still counts, since a whole line may have one score.
    along = np.where(np.isfinite(along), along, 0.0)
    corners = owners + all_edges.normal * (all_edges.distance + 1j * along)
    scores: Floats = 2 * (corners * np.conj(owners)).real - np.abs(owners) ** 2
    return scores.ravel()


def _polygon(points: Array, point: int) -> Edges:
    """Return the edges of the polygon of points[point], from the nearest edge to the furthest."""
    steps = points - points[point]
    rivals = np.argsort(np.abs(steps), kind="stable")[1:]
    sliver = _SLIVER * abs(steps[rivals[0]])
    # The nearest neighbours rule out most points cheaply, and then the rest cut each other.
    start, end = _edge_spans(steps[rivals], steps[rivals[:_NEIGHBOURS]])
    rivals = rivals[start + sliver < end]
    start, end = _edge_spans(steps[rivals], steps[rivals])
    rivals = rivals[start + sliver < end]

    steps = steps[rivals]
    lengths = np.abs(steps)
    start, end = _edge_spans(steps, steps)
    return Edges(np.full(len(rivals), point), rivals, steps / lengths, lengths / 2, start, end)


def _edge_spans(steps: Array, cutters: Array) -> tuple[Floats, Floats]:
    """Return where the bisector of 0 and each step is nearer to 0 than to any of the `cutters`.

    Steps and cutters are complex points. The result is the `start` and the `end` of `Edges` for
    each step. The end is not above the start if no part of the bisector is left.
    """
    steps, cutters = steps[:, None], cutters[None]
    # The place u along a step's bisector is nearer to 0 than to a cutter if u sine < room.
    sine = (np.conj(steps) * cutters).imag / np.abs(steps * cutters)
    room = (np.conj(cutters - steps) * cutters).real / (2 * np.abs(cutters))
    crosses = np.abs(sine) > PARALLEL
    crossing = room / np.where(crosses, sine, 1.0)
    start = np.where(crosses & (sine < 0), crossing, -np.inf).max(axis=1)
    end = np.where(crosses & (sine > 0), crossing, np.inf).min(axis=1)
    is_behind_a_parallel = (~crosses & (room < 0)).any(axis=1)
    return start, np.where(is_behind_a_parallel, -np.inf, end)
