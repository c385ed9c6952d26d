"""An alphabet: the non-zero values of one symbol, and the bits that they carry.

Where each point of a constellation is the nearest: the edges of its convex polygon.

A detector that may answer 0 cuts each polygon by one more line, which `zero_line` gives. The
half-planes beyond a point's edges and beyond that line hold all the noise that makes it fail.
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

_NEGLIGIBLE_MEAN = 1e-3  # at unit energy: points that were rounded to three digits stay below it


@dataclass(frozen=True)
class Alphabet:
    """Either a grid, whose real parts are `unit` times +-1, +-3, ..., +-(2M - 1), or a list.

    >>> pam(2).points, pam(2).energy, pam(2).bits
    ((-3.0, -1.0, 3.0, 1.0), 5.0, 2)
    >>> constellation("QAM16").label, constellation("4qam").label, constellation("8-PSK").bits
    ('16qam', 'qpsk', 3)
    """

    label: str
    parts: int  # 1 for the real model's symbols, and 2 for complex ones
    M: int = 0  # of a grid
    listed: tuple[complex, ...] = ()  # the points of any other alphabet

    def __post_init__(self) -> None:
        BY_KEY[self.key] = self

    def __reduce__(self) -> tuple[type[Alphabet], tuple[object, ...]]:
        """A worker builds it anew, and so knows its key."""
        return Alphabet, (self.label, self.parts, self.M, self.listed)

    @cached_property
    def key(self) -> int:
        """Stands for its points in a kernel's record. It is the same in every process."""
        return hash((self.parts, self.M, self.listed))

    @property
    def is_complex(self) -> bool:
        """Whether it belongs to the complex model."""
        return self.parts == 2

    @property
    def size(self) -> int:
        """The number of non-zero symbols."""
        return len(self.listed) or int((2 * self.M) ** self.parts)

    @property
    def bits(self) -> int | None:
        """Of one symbol, if the size is a power of two."""
        return None if self.size & (self.size - 1) else self.size.bit_length() - 1

    @property
    def energy(self) -> float:
        """Es, the mean of |s|^2 over the non-zero symbols."""
        return 1.0 if self.is_complex else _grid_energy(self.M)

    @property
    def unit(self) -> float:
        """Kernels work on symbols and sigma divided by this, which makes a grid whole numbers."""
        return (2 * _grid_energy(self.M)) ** -0.5 if self.is_complex and self.M else 1.0

    @cached_property
    def points(self) -> tuple[complex, ...]:
        """The non-zero symbols, in the order of their bit words. A real part's bits come first."""
        if self.listed:
            return self.listed
        line = _in_gray_order(self.unit * odd for odd in range(1 - 2 * self.M, 2 * self.M, 2))
        return tuple(x + 1j * y for x in line for y in line) if self.is_complex else line


BY_KEY: dict[int, Alphabet] = {}  # all that this process has made


def _grid_energy(M: int) -> float:
    return (4 * M * M - 1) / 3


def _in_gray_order(neighbours: Iterable[complex]) -> tuple[complex, ...]:
    """Sort points so that the places of neighbours differ in one bit."""
    by_word = {rank ^ (rank >> 1): point for rank, point in enumerate(neighbours)}
    return tuple(by_word[word] for word in sorted(by_word))


@cache
def pam(M: int) -> Alphabet:
    """The real model's +-1, +-3, ..., +-(2M - 1)."""
    return Alphabet(f"{2 * M}pam", parts=1, M=M)


@cache
def constellation(name: str) -> Alphabet:
    """PSK or square QAM of unit mean energy, however its name is spelled."""
    word = re.sub(r"[\s_-]", "", name.lower())
    word = {"bpsk": "2psk", "qpsk": "4qam"}.get(word, word)
    found = re.fullmatch(r"([0-9]{1,9})(psk|qam)", re.sub(r"^(psk|qam)(.*)", r"\2\1", word))
    if not found:
        raise InputError(
            f"unknown constellation {name!r}: write bpsk, qpsk, 8psk, 16qam or the like, or "
            "file(points.csv)"
        )
    size, family = int(found[1]), found[2]
    _check_size(size, name)
    if size == 2:
        return Alphabet("bpsk", parts=2, listed=(-1 + 0j, 1 + 0j))
    if size == 4:
        return Alphabet("qpsk", parts=2, M=1)
    if size & (size - 1) or (family == "qam" and math.isqrt(size) ** 2 != size):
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

    `words` gives each point its bit word, as a number. Without it, point k has the word k. Points
    whose number is no power of two carry no bits, and keep their order.
    """
    points = [complex(point) for point in given]
    _check_size(len(points), label)
    for number, point in enumerate(points, start=1):
        if not cmath.isfinite(point):
            raise InputError(f"point {number} of {label} is {point}: points must be finite")
    largest = max(map(abs, points)) or 1.0
    seen = {(0.0, 0.0): 0}
    for number, point in enumerate(points, start=1):
        place = round(point.real / largest, 9), round(point.imag / largest, 9)
        if not (first := seen.setdefault(place, number)):
            raise InputError(
                f"point {number} of {label} is 0, which stands for a silent user and carries no "
                "bits: a constellation with a point at 0, such as on-off keying, is not supported"
            )
        if first != number:
            raise InputError(f"points {first} and {number} of {label} are the same: list each once")
    size = largest * math.sqrt(math.fsum(abs(s / largest) ** 2 for s in points) / len(points))
    if words is not None and len(points).bit_count() == 1:
        by_word = dict(zip(words, points, strict=True))
        points = [by_word[word] for word in range(len(points))]
    return Alphabet(label, parts=2, listed=tuple(point / size for point in points))


def mean_notices(alphabet: Alphabet) -> list[str]:
    """Return the notice that an alphabet's mean is not 0, or nothing if it is 0."""
    mean = abs(sum(alphabet.listed)) / alphabet.size
    if mean <= _NEGLIGIBLE_MEAN:
        return []
    return [
        f"The mean of {alphabet.label} is not 0: at unit energy, its magnitude is {mean:.2g}. The "
        "SNR and the MMSE filters take the mean for 0, so with several users the true SNR can "
        "differ from the stated one, and mmse is not the best linear detector."
    ]


def _check_size(size: int, name: str) -> None:
    if not 2 <= size <= limits.POINTS:
        raise InputError(f"{name} has {size:,} points: a constellation has 2 to {limits.POINTS:,}")


PARALLEL = 1e-14  # the sine below which two lines count as parallel
_SLIVER = 1e-6  # an edge this short, beside the distance to the nearest one, is a rounded corner
_NEAREST = 12  # so many rivals rule out nearly all others
_FAR = 1e300


class Edges(NamedTuple):
    """Edge e is points[point[e]] + normal[e] (distance[e] + i u) for start[e] < u < end[e].

    They are sorted by `point`. An end may be infinite.
    """

    point: Ints
    rival: Ints  # the point that is nearest beyond the edge
    normal: Array  # complex and of modulus 1, from the point to its rival
    distance: Floats
    start: Floats
    end: Floats


@inline
def zero_line(size: float, penalty: float) -> tuple[float, float]:
    """The distances from 0 and from a point s to the line on which the two tie.

    The line is normal to s. `size` is |s|, in the unit in which the noise has E|v|^2 = 1, and
    `penalty` is lambda / sigma^2. A distance is negative where its own end loses without noise.
    """
    pull = max(min(0.5 * penalty / size, _FAR), -_FAR)
    return 0.5 * size + pull, 0.5 * size - pull


@lru_cache(maxsize=64)
def edges(alphabet: Alphabet) -> Edges:
    """Those of all the points. The search for them takes O(size^2).

    >>> from sweep.model.alphabets.alphabet import constellation
    >>> np.bincount(edges(constellation("16qam")).point).tolist()
    [2, 3, 2, 3, 3, 4, 3, 4, 2, 3, 2, 3, 3, 4, 3, 4]
    """
    points = np.array(alphabet.points, complex)
    polygons = [_polygon(points, point) for point in range(len(points))]
    return Edges(*map(np.concatenate, zip(*polygons, strict=True)))


def _polygon(points: Array, point: int) -> Edges:
    steps = points - points[point]
    rivals = np.argsort(np.abs(steps), kind="stable")[1:]
    sliver = _SLIVER * abs(steps[rivals[0]])
    for cutters in (rivals[:_NEAREST], None):
        start, end = _spans(steps[rivals], steps[rivals if cutters is None else cutters])
        rivals = rivals[start + sliver < end]
    steps = steps[rivals]
    size = np.abs(steps)
    return Edges(np.full(len(rivals), point), rivals, steps / size, size / 2, *_spans(steps, steps))


def _spans(steps: Array, cutters: Array) -> tuple[Floats, Floats]:
    """The part of the bisector of 0 and each step that is nearer to 0 than to any cutter."""
    steps, cutters = steps[:, None], cutters[None]
    sine = (np.conj(steps) * cutters).imag / np.abs(steps * cutters)
    room = (np.conj(cutters - steps) * cutters).real / (2 * np.abs(cutters))
    crosses = np.abs(sine) > PARALLEL
    crossing = room / np.where(crosses, sine, 1.0)
    start = np.where(crosses & (sine < 0), crossing, -np.inf).max(axis=1)
    end = np.where(crosses & (sine > 0), crossing, np.inf).min(axis=1)
    return start, np.where((~crosses & (room < 0)).any(axis=1), -np.inf, end)


def look_alikes(alphabet: Alphabet) -> Floats:
    """By point, the number of points that it stands for; 0 if an earlier one stands for it.

    One polygon stands for all that a rotation or a reflection about 0 turns it into.
    """
    points, found = np.array(alphabet.points, complex), edges(alphabet)
    own = points[found.point]
    turned = np.round(points[found.rival] * np.conj(own) / np.abs(own), 13)
    firsts: dict[tuple[float, frozenset[frozenset[complex]]], int] = {}
    counts = np.zeros(len(points))
    for point, rivals in enumerate(np.split(turned, np.flatnonzero(np.diff(found.point)) + 1)):
        views = frozenset(frozenset(view.tolist()) for view in (rivals, np.conj(rivals)))
        counts[firsts.setdefault((round(abs(points[point]), 13), views), point)] += 1
    return counts


def open_share(alphabet: Alphabet) -> float:
    """The share of all directions in which the polygon of 0 has no edge, however far one goes."""
    angles = np.sort(np.angle(alphabet.points))
    spare = np.diff(angles, append=angles[0] + 2 * np.pi).max() - np.pi
    return float(spare / (2 * np.pi)) if spare > PARALLEL else 0.0


def corner_scores(alphabet: Alphabet) -> Floats:
    """2 Re(c s*) - |s|^2 at the corners c of the polygons, each with its point s.

    The polygon of 0 is where no score beats a bar, so it changes its shape at just these bars.
    """
    found = edges(alphabet)
    own = np.array(alphabet.points, complex)[found.point]
    along = np.stack([found.start, found.end])
    along = np.where(np.isfinite(along), along, 0.0)  # a whole line may have one score
    corners = own + found.normal * (found.distance + 1j * along)
    scores: Floats = 2 * (corners * np.conj(own)).real - np.abs(own) ** 2
    return scores.ravel()
