"""Where each point of a constellation is the nearest: the edges of its convex polygon.

A detector that may answer 0 cuts each polygon by one more line, which `zero_line` gives. The
half-planes beyond a point's edges and beyond that line hold all the noise that makes it fail.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sweep.model.alphabets.alphabet import Alphabet
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.jit import inline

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
