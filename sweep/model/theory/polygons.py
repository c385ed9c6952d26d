"""rho in the complex model: the chance that noise leaves the sent point inside its polygon.

The detector decides on a whole user, that is, for 0 or for one point of a constellation. The values
that it takes for a point form a polygon. That is the region nearest to the point, cut by the zero
line, on which the point ties with 0 under the penalty lambda / sigma^2. The zero lines of all the
points bound the polygon of 0, which is sent with probability 1 - p.

Lengths are in the unit in which the noise has the density exp(-|z|^2) / pi. A constellation gets
there when it is scaled by g = r / (sqrt(2) sigma), where r is the user's diagonal entry of R. Take
an edge at the distance h from the point that was sent, and let u be the position along the edge,
from the foot of the perpendicular. Seen from the point, the edge is the far side of a triangle, and
casts a shadow behind itself. With q = h^2 + u^2, the chances (masses) that the noise lands in these
two are the integrals over u of

    triangle: h (1 - exp(-q)) / (2 pi q)        shadow: h exp(-q) / (2 pi q)

where h < 0 if the point is on the outer side. The chance of staying in the polygon (a hit) is the
sum of the triangles, and that of a miss is the sum of the shadows. Each is computed where it is
small, so nothing cancels at either end.

That is too costly to do for every r, so kernels look rho up in a table of ln(-ln rho) over ln g.
An error in the table is a relative one in 1 - rho where that is small, and in ln rho where rho is.
A table depends on the constellation, p and the penalty, so all sigmas share one, unless lambda is
fixed and the penalty thus varies. `tabulated` makes a table when it is first asked for.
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
from sweep.numerics.special import exp, fit_table

MAX_LOG_G = 512.0  # |ln g| stays below this within the limits of sigma and A
MIN_LOG_LOSS = -695.0  # a loss -ln rho with a smaller logarithm counts as 0
MAX_LOG_LOSS = 680.0  # a loss with a larger logarithm counts as having this one

# The ln g at which a table is cut before any piece is fitted.
_BREAKS = np.array([-MAX_LOG_G, -64, -32, -16, -8, -4, -2, -1, 0, 1, 2, 3, 4, 5, 8, MAX_LOG_G])

# A point of the constellation, which stands for all whose polygons have the same shape.
_POINT = np.dtype(
    [
        ("size", "f8"),  # its distance from 0
        ("count", "f8"),  # how many points it stands for
        ("first", "i8"),  # the index of its first edge
        ("last", "i8"),  # the index after that of its last edge
    ]
)

# An edge of the region nearest to a point, before the zero line cuts it, and before scaling by g.
_EDGE = np.dtype(
    [
        ("distance", "f8"),  # h
        ("start", "f8"),  # the u at which it starts, which may be -inf
        ("end", "f8"),  # the u at which it ends, which may be inf
        ("sine", "f8"),  # of the angle from the edge's normal to the direction of 0
        ("cosine", "f8"),  # of that angle
    ]
)

# Gauss-Legendre quadrature on [0, 1]. The weights include the integrands' factor 1 / (2 pi).
_GAUSS = np.polynomial.legendre.leggauss(32)
_NODES = (_GAUSS[0] + 1) / 2
_WEIGHTS = _GAUSS[1] / (4 * math.pi)

_SERIES = tuple(1 / math.factorial(k) for k in range(18, 0, -1))  # Taylor's, of expm1(x) / x
_DECAY = 38.0  # exp(-_DECAY) is lost in rounding, so an integral stops where q has risen by this
_TINY = 1e-308  # stands for anything smaller under a logarithm
_DEEPEST = 1e150  # a distance whose square is still finite


class Polygons(NamedTuple):
    """The regions of a constellation's points, in the form that the kernels take."""

    points: Array  # records of _POINT, one for each shape of polygon
    edges: Array  # records of _EDGE, sorted by point
    open_share: float  # the share of all directions in which the polygon of 0 has no edge


@contextmanager
def tabulated(rules: Array) -> Iterator[Array]:
    """Yield the rules, with the address and size of a table in each of the kind BY_POLYGONS.

    The addresses hold until the block ends. The given array is left as it is.
    """
    cells = np.flatnonzero(rules["kind"] == BY_POLYGONS)
    if not len(cells):
        yield rules
        return
    requests = rules[["alphabet", "p", "penalty"]][cells].tolist()
    tables = [_table(*request) for request in requests]  # This list keeps the memory alive.
    rules = rules.copy()
    rules["table"][cells] = [table.ctypes.data for table in tables]
    rules["pieces"][cells] = [len(table) for table in tables]
    yield rules


@lru_cache(maxsize=4096)
def _table(alphabet_key: int, p: float, penalty: float) -> Floats:
    """Return the table of ln(-ln rho) over ln g, for `special.look_up`.

    At the unscaled estimate c, the point s has the score 2 Re(c s*) - |s|^2. The polygon of 0 is
    where no score beats penalty / g^2. It changes its shape whenever that bar passes the score at a
    corner of some region, so rho has a kink there.
    """
    alphabet = BY_KEY[alphabet_key]
    polygons = _polygons_of(alphabet)
    with np.errstate(all="ignore"):
        kinks = np.log(penalty / corner_scores(alphabet)) / 2
    kinks = np.unique(kinks[np.isfinite(kinks)].round(13))
    span = MIN_LOG_LOSS, MAX_LOG_LOSS
    return fit_table(lambda log_g: _log_losses(log_g, polygons, p, penalty), _BREAKS, kinks, span)


@lru_cache(maxsize=64)
def _polygons_of(alphabet: Alphabet) -> Polygons:
    """Return the regions of a constellation, with one point for each shape of polygon."""
    points = np.array(alphabet.points, complex)
    edges = alphabets.edges(alphabet)
    counts = alphabets.polygon_multiplicities(alphabet)
    numbers = np.arange(len(points))
    first = np.searchsorted(edges.point, numbers, "left")
    last = np.searchsorted(edges.point, numbers, "right")
    to_zero = -(points / np.abs(points))[edges.point]
    turn = to_zero * np.conj(edges.normal)
    return Polygons(
        _records(_POINT, np.abs(points), counts, first, last)[counts > 0],
        _records(_EDGE, edges.distance, edges.start, edges.end, turn.imag, turn.real),
        alphabets.open_share(alphabet),
    )


def _records(dtype: np.dtype[Any], *fields: Array) -> Array:
    return np.array(list(zip(*fields, strict=True)), dtype)


@kernel
def _log_losses(log_g: Floats, polygons: Polygons, p: float, penalty: float) -> Floats:
    """Return ln(-ln rho) at each entry of the vector ln g. No result is below ln(1e-308)."""
    out = zeros((len(log_g),))
    for i in range(len(log_g)):
        loss = _loss(math.exp(log_g[i]), polygons, p, penalty)
        out[i] = math.log(max(loss, _TINY))
    return out


@routine
def _loss(g: float, polygons: Polygons, p: float, penalty: float) -> float:
    """Return -ln rho at one g.

    A point's zero line lies at the distance `to_zero` from 0, and at `margin` from the point. The
    margin is negative if the point loses to 0 even without noise.
    """
    points, edges = polygons.points, polygons.edges
    least_to_zero = math.inf
    widest_margin = -math.inf
    for i in range(len(points)):
        to_zero, margin = zero_line(g * points[i].size, penalty)
        least_to_zero = min(least_to_zero, to_zero)
        widest_margin = max(widest_margin, margin)
    if widest_margin < -_DEEPEST:  # 0 is the only answer.
        return -math.log1p(-p) if p < 1 else _DEEPEST**2
    # The points' shadows are scaled by exp(lift), which keeps the largest from underflowing.
    lift = min(widest_margin, 0.0) ** 2
    zero_is_safe = least_to_zero > 0.5  # Every zero line is then well away from 0.

    inside = outside = 0.0  # how many points lie inside their own polygons, and how many do not
    shadows = 0.0  # of the polygons of all the points
    zero_mass = 0.0  # the shadows of the polygon of 0 if `zero_is_safe`, and else its triangles
    for i in range(len(points)):
        point = points[i]
        to_zero, margin = zero_line(g * point.size, penalty)
        own_shadows, low, high = _cut_polygon(edges[point.first : point.last], g, margin, lift)
        if low < high:  # The zero line is an edge of this polygon, and of the polygon of 0.
            own_shadows += _shadow(margin, low, high, lift)
            if zero_is_safe:
                edge_mass = _shadow(to_zero, low, high, 0.0)
            else:
                edge_mass = _triangle_to(to_zero, high) - _triangle_to(to_zero, low)
            zero_mass += point.count * edge_mass
        shadows += point.count * own_shadows
        if margin > 0:
            inside += point.count
        else:
            outside += point.count

    if zero_is_safe:
        zero_miss = zero_mass
        zero_hit = 1 - zero_miss
    else:
        zero_hit = zero_mass + polygons.open_share
        zero_miss = 1 - zero_hit
    point_count = inside + outside
    miss = (1 - p) * zero_miss + p * (outside + shadows * math.exp(-lift)) / point_count
    if miss < 0.5:
        return -math.log1p(-miss)
    # rho may be tiny, so its terms for a silent and for an active user are added as logarithms.
    silent = math.log1p(-p) + math.log(max(zero_hit, _TINY))
    active = math.log(p) + math.log(max((inside - shadows) / point_count, _TINY)) - lift
    return -max(silent, active) - math.log1p(math.exp(-abs(silent - active)))


@inline
def _cut_polygon(edges: Array, g: float, margin: float, lift: float) -> tuple[float, float, float]:
    """Cut the edges of a point's region by its zero line, which is `margin` away from the point.

    Returns: exp(lift) times the shadows of what is left of the edges; and the u at which the zero
        line enters and leaves the region. The line misses the region unless the first is lower.
    """
    shadows = 0.0
    low, high = -math.inf, math.inf
    for e in range(len(edges)):
        edge = edges[e]
        h, start, end = g * edge.distance, g * edge.start, g * edge.end
        if abs(edge.sine) > PARALLEL:
            crossing_on_edge = (margin - h * edge.cosine) / edge.sine
            crossing_on_line = crossing_on_edge * edge.cosine - h * edge.sine
            if edge.sine > 0:
                end = min(end, crossing_on_edge)
                low = max(low, crossing_on_line)
            else:
                start = max(start, crossing_on_edge)
                high = min(high, crossing_on_line)
        else:
            is_cut_off = margin < math.copysign(h, edge.cosine)
            if is_cut_off:
                end = start
            faces_away_from_zero = edge.cosine < 0
            line_is_beyond_edge = is_cut_off == faces_away_from_zero
            if line_is_beyond_edge:
                high = -math.inf
        if start < end:
            shadows += _shadow(h, start, end, lift)
    return shadows, low, high


@routine
def _shadow(h: float, start: float, end: float, lift: float) -> float:
    """Return exp(lift) times the mass of an edge's shadow, which has the sign of h.

    The edge runs from u = start to u = end. A point on the edge (h = 0) counts as outside.
    """
    distance = abs(h)
    beyond_start = _shadow_beyond(distance, abs(start), lift)
    beyond_end = _shadow_beyond(distance, abs(end), lift)
    if start < 0 < end:
        mass = 2 * _shadow_beyond(distance, 0.0, lift) - beyond_start - beyond_end
    else:
        mass = abs(beyond_start - beyond_end)
    return mass if h > 0 else -mass


@routine
def _shadow_beyond(h: float, u: float, lift: float) -> float:
    """Return exp(lift) times the mass of the shadow of an edge from u to infinity.

    Neither h nor u may be negative, and `lift` is at most h^2 + u^2.
    """
    square = h * h + u * u
    if square < 1:  # Take the shadow from 0 to u, a sector less a triangle, off that from 0 on.
        shadow_up_to_u = math.atan2(u, h) / (2 * math.pi) - _small_triangle(h, u)
        return math.exp(lift) * (math.erfc(h) / 4 - shadow_up_to_u)
    if square - lift > 750:  # The result underflows.
        return 0.0
    reach = _DECAY / (math.sqrt(u * u + _DECAY) + u)  # q rises by _DECAY from u to u + reach
    mass = splat(0.0)
    for first in range(0, len(_NODES), LANES):
        step = reach * load(_NODES, first)
        rise = step * (step + 2 * u)
        mass = fma(load(_WEIGHTS, first), exp(-rise) / (square + rise), mass)
    integral: float = total(mass)
    return h * reach * integral * math.exp(min(lift - square, 0.0))


@routine
def _triangle_to(h: float, u: float) -> float:
    """Return the mass of the triangle of an edge from 0 to u, which is odd in both h and u."""
    if h * h + u * u < 1:
        return _small_triangle(h, u)
    sector_beyond_u = math.atan2(abs(h), abs(u)) / (2 * math.pi)
    triangle_beyond_u = sector_beyond_u - _shadow_beyond(abs(h), abs(u), 0.0)
    return math.copysign(1.0, h) * math.copysign(math.erf(abs(h)) / 4 - triangle_beyond_u, u)


@routine
def _small_triangle(h: float, u: float) -> float:
    """Return the mass of the triangle of an edge from 0 to u, provided that h^2 + u^2 < 1."""
    mass = splat(0.0)
    for first in range(0, len(_NODES), LANES):
        along = u * load(_NODES, first)
        minus_q = fma(along, -along, -h * h)
        mass = fma(load(_WEIGHTS, first), horner(minus_q, _SERIES), mass)
    integral: float = total(mass)
    return h * u * integral
