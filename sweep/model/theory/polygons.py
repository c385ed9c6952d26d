"""rho of a whole user: the chance that complex noise leaves a point inside its polygon.

Lengths are in the unit in which the noise has the density exp(-|z|^2) / pi. From the point that
was sent, an edge at the distance h that runs from u to u' is the far side of a triangle, and casts
a shadow behind it. With q = h^2 + u^2, their masses are the integrals over u of

    triangle: h (1 - exp(-q)) / (2 pi q)        shadow: h exp(-q) / (2 pi q)

where h < 0 if the point is on the outer side. A hit is the sum of the triangles, and a miss that
of the shadows. Each is computed where it is small, so nothing cancels at either end.

rho of whole users as tables: ln(-ln rho) over ln g, where g = r / (sqrt(2) sigma).

An error there is a relative one in 1 - rho where that is small, and in ln rho where rho is. A
table depends on the constellation, p and the penalty, so all sigmas share one, unless `lam` is
fixed. It is made when a kernel first needs it.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sweep.model.signal import alphabets
from sweep.model.signal.alphabets import BY_KEY, PARALLEL, Alphabet, corner_scores, zero_line
from sweep.model.theory.rules import BY_POLYGONS
from sweep.numerics.arrays import Array, Floats
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.memory import zeros
from sweep.numerics.simd import LANES, fma, horner, load, splat, total
from sweep.numerics.special import exp, fit

# An edge of a point's polygon. The sine and cosine are of the turn from its normal to -point.
_EDGE = np.dtype([(name, "f8") for name in ("distance", "start", "end", "sine", "cosine")])
# A point that stands for `count` of them, and has the edges first..last-1.
_POINT = np.dtype([("size", "f8"), ("count", "f8"), ("first", "i8"), ("last", "i8")])

_TINY = 1e-308
_GAUSS = np.polynomial.legendre.leggauss(32)
_NODES, _WEIGHTS = (_GAUSS[0] + 1) / 2, _GAUSS[1] / (4 * math.pi)  # on [0, 1], and over 2 pi
_DECAY = 38.0  # exp(-_DECAY) is lost in rounding
_SERIES = tuple(1 / math.factorial(k) for k in range(18, 0, -1))  # of expm1(x) / x
_DEEPEST = 1e150  # whose square is finite


class Polygons(NamedTuple):
    """A constellation's regions, as `log_losses` takes them."""

    points: Array
    edges: Array
    open_share: float


@lru_cache(maxsize=64)
def polygons_of(alphabet: Alphabet) -> Polygons:
    """One polygon of each shape."""
    points, found = np.array(alphabet.points, complex), alphabets.edges(alphabet)
    counts, numbers = alphabets.look_alikes(alphabet), np.arange(len(points))
    first, last = (np.searchsorted(found.point, numbers, side) for side in ("left", "right"))
    turn = -(points / np.abs(points))[found.point] * np.conj(found.normal)
    return Polygons(
        _records(_POINT, np.abs(points), counts, first, last)[counts > 0],
        _records(_EDGE, found.distance, found.start, found.end, turn.imag, turn.real),
        alphabets.open_share(alphabet),
    )


def _records(dtype: np.dtype[Any], *fields: Array) -> Array:
    return np.array(list(zip(*fields, strict=True)), dtype)


@routine
def _small_triangle(h: float, u: float) -> float:
    """The triangle from the foot of h to u, where h^2 + u^2 < 1."""
    mass = splat(0.0)
    for first in range(0, len(_NODES), LANES):
        along = u * load(_NODES, first)
        mass = fma(load(_WEIGHTS, first), horner(fma(along, -along, -h * h), _SERIES), mass)
    return h * u * total(mass)  # type: ignore[no-any-return]


@routine
def _shadow_beyond(h: float, u: float, lift: float) -> float:
    """exp(lift) times the shadow from u on, where h, u >= 0 and lift <= h^2 + u^2."""
    square = h * h + u * u
    if square < 1:
        triangle = math.atan2(u, h) / (2 * math.pi) - _small_triangle(h, u)
        return math.exp(lift) * (math.erfc(h) / 4 - triangle)
    if square - lift > 750:
        return 0.0
    reach, mass = _DECAY / (math.sqrt(u * u + _DECAY) + u), splat(0.0)
    for first in range(0, len(_NODES), LANES):
        step = reach * load(_NODES, first)
        rise = step * (step + 2 * u)
        mass = fma(load(_WEIGHTS, first), exp(-rise) / (square + rise), mass)
    return h * reach * total(mass) * math.exp(min(lift - square, 0.0))  # type: ignore[no-any-return]


@routine
def _shadow(h: float, start: float, end: float, lift: float) -> float:
    """exp(lift) times an edge's shadow. A point on the edge counts as outside."""
    size = abs(h)
    first, last = _shadow_beyond(size, abs(start), lift), _shadow_beyond(size, abs(end), lift)
    if start < 0 < end:
        mass = 2 * _shadow_beyond(size, 0.0, lift) - first - last
    else:
        mass = abs(first - last)
    return mass if h > 0 else -mass


@routine
def _triangle_to(h: float, u: float) -> float:
    """The triangle from the foot of h to u, which is odd in both."""
    if h * h + u * u < 1:
        return _small_triangle(h, u)
    rest = math.atan2(abs(h), abs(u)) / (2 * math.pi) - _shadow_beyond(abs(h), abs(u), 0.0)
    return math.copysign(1.0, h) * math.copysign(math.erf(abs(h)) / 4 - rest, u)


@inline
def _cut_polygon(edges: Array, g: float, margin: float, lift: float) -> tuple[float, float, float]:
    """The shadows of a point's edges, once the line to 0 has cut them; and that line's own ends."""
    shadows, low, high = 0.0, -math.inf, math.inf
    for e in range(len(edges)):
        edge = edges[e]
        h, start, end = g * edge.distance, g * edge.start, g * edge.end
        if abs(edge.sine) > PARALLEL:
            crossing = (margin - h * edge.cosine) / edge.sine
            on_line = crossing * edge.cosine - h * edge.sine
            if edge.sine > 0:
                end, low = min(end, crossing), max(low, on_line)
            else:
                start, high = max(start, crossing), min(high, on_line)
        else:
            is_cut_off = margin < math.copysign(h, edge.cosine)
            if is_cut_off:
                end = start
            if is_cut_off == (edge.cosine < 0):  # the line lies beyond this edge
                high = -math.inf
        if start < end:
            shadows += _shadow(h, start, end, lift)
    return shadows, low, high


@routine
def _loss(g: float, polygons: Polygons, p: float, penalty: float) -> float:
    """-ln rho at g = r / (sqrt(2) sigma)."""
    points, edges = polygons.points, polygons.edges
    nearest, widest = math.inf, -math.inf
    for i in range(len(points)):
        to_zero, margin = zero_line(g * points[i].size, penalty)
        nearest, widest = min(nearest, to_zero), max(widest, margin)
    if widest < -_DEEPEST:  # 0 is the only answer
        return -math.log1p(-p) if p < 1 else _DEEPEST**2
    lift = min(widest, 0.0) ** 2  # keeps the largest term from underflowing
    zero_is_safe = nearest > 0.5  # then its shadows are summed, and else its triangles

    inside = outside = shadows = of_zero = 0.0
    for i in range(len(points)):
        point = points[i]
        to_zero, margin = zero_line(g * point.size, penalty)
        cast, low, high = _cut_polygon(edges[point.first : point.last], g, margin, lift)
        if low < high:
            cast += _shadow(margin, low, high, lift)
            if zero_is_safe:
                of_zero += point.count * _shadow(to_zero, low, high, 0.0)
            else:
                of_zero += point.count * (_triangle_to(to_zero, high) - _triangle_to(to_zero, low))
        shadows += point.count * cast
        inside += point.count * (margin > 0)
        outside += point.count * (margin <= 0)

    zero_hit = 1 - of_zero if zero_is_safe else of_zero + polygons.open_share
    zero_miss = of_zero if zero_is_safe else 1 - zero_hit
    size = inside + outside
    miss = (1 - p) * zero_miss + p * (outside + shadows * math.exp(-lift)) / size
    if miss < 0.5:
        return -math.log1p(-miss)
    silent = math.log1p(-p) + math.log(max(zero_hit, _TINY))
    active = math.log(p) + math.log(max((inside - shadows) / size, _TINY)) - lift
    return -max(silent, active) - math.log1p(math.exp(-abs(silent - active)))


@kernel
def log_losses(log_g: Floats, polygons: Polygons, p: float, penalty: float) -> Floats:
    """ln(-ln rho) at each ln g, where g = r / (sqrt(2) sigma). It ends at ln 1e-308."""
    out = zeros((len(log_g),))
    for i in range(len(log_g)):
        out[i] = math.log(max(_loss(math.exp(log_g[i]), polygons, p, penalty), _TINY))
    return out


LOG_G = 512.0  # |ln g| stays below this within the limits of sigma and A
LOG_LOSS = -695.0, 680.0  # a smaller loss counts as 0, and a larger one as the largest
_BREAKS = np.array([-LOG_G, -64, -32, -16, -8, -4, -2, -1, 0, 1, 2, 3, 4, 5, 8, LOG_G])


@contextmanager
def tabulated(rules: Array) -> Iterator[Array]:
    """The rules with the addresses of their tables, which hold until the block ends."""
    cells = np.flatnonzero(rules["kind"] == BY_POLYGONS)
    if not len(cells):
        yield rules
        return
    tables = [_table(*asked) for asked in rules[["alphabet", "p", "penalty"]][cells].tolist()]
    rules = rules.copy()
    rules["table"][cells] = [table.ctypes.data for table in tables]
    rules["pieces"][cells] = [len(table) for table in tables]
    yield rules


@lru_cache(maxsize=4096)
def _table(key: int, p: float, penalty: float) -> Floats:
    """The polygon of 0 is where no score beats penalty / g^2, so rho has a kink at each corner."""
    alphabet = BY_KEY[key]
    polygons = polygons_of(alphabet)
    with np.errstate(all="ignore"):
        kinks = np.log(penalty / corner_scores(alphabet)) / 2
    kinks = np.unique(kinks[np.isfinite(kinks)].round(13))
    return fit(lambda log_g: log_losses(log_g, polygons, p, penalty), _BREAKS, kinks, LOG_LOSS)
