"""The depths of a fade: the scales s_l = exp(-l / sqrt(k)) of a chi variable with k degrees.

Fades of one column: of its distance from the span of the others, or of its whole length.

In a Gaussian matrix both are chi variables, independent of all that the fade leaves alone. So a
fade changes the density of the matrix only as it changes that of one number.

A fade that no ordering can repair: of the smallest singular value, with its vector spread out.

If G v is tiny, column j lies |G v| / |v_j| from the others. An ordering puts a column with a small
v_j last and is rid of the fade, unless v_j is so small that the others are nearly dependent without
it. So the errors that it leaves come from vectors whose entries are all either large or next to 0.

The singular vectors of a Gaussian matrix are uniform, and independent of its singular values. The
fade scales the smallest value, and turns its vector v to one of that shape. With p_j = |v_j|, or
|v_j|^2 if complex, it shrinks the d smallest p_j, and adds to the others a multiple of their mean.
That map is linear, so its density has a closed form.

Importance sampling of Gaussian matrices: make the nearly singular ones common, and weight them.

A matrix is kept as it is, or gets one of three fades, to a depth picked from a ladder. Its weight
is the Gaussian density over that of the whole mixture, whichever was done to it. Nothing depends
on the noise, the strategy or the detector. Stores resume on these draws, so every constant in
this package is part of the store format.

A complex matrix comes as its real model, with `parts` = 2, and has parts of unit variance.
"""

import math

import numpy as np

from sweep.model.channels.checks import real_model
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.qr import column_squares, invert, triangles, weakest_directions
from sweep.numerics.simd import workspace
from sweep.numerics.streams import FADING, uniforms

_RAREST = math.log(1e-13)
_NEGLIGIBLE = -40.0  # the log of a density ratio that no weight can notice


def ladder(k: int, least: float) -> Floats:
    """Scales down to `least`, or to where plain draws get once in 1e13 by Chernoff's bound."""
    scales = [math.exp(-1 / math.sqrt(k))]
    while scales[-1] > least and k * (math.log(s := scales[-1]) + (1 - s * s) / 2) > _RAREST:
        scales.append(math.exp(-(len(scales) + 1) / math.sqrt(k)))
    return np.array(scales)


@inline
def log_ratio(square: float, k: int, scales: Floats, rung: int) -> float:
    """ln of the density of a scaled chi variable over that of a plain one, at sqrt(square)."""
    return (rung + 1) * math.sqrt(k) - 0.5 * square * (1 / scales[rung] ** 2 - 1)  # type: ignore[no-any-return]


@inline
def mean_ratio(square: float, k: int, scales: Floats) -> float:
    """That ratio, averaged over the ladder. Once it is below 1, it only falls."""
    ratios = 0.0
    for rung in range(len(scales)):
        exponent = log_ratio(square, k, scales, rung)
        if exponent < _NEGLIGIBLE:
            break
        ratios += math.exp(exponent)
    return ratios / len(scales)


def fade_length(G: Floats, columns: Ints, scales: Floats, parts: int) -> Floats:
    """Scale one column of each matrix."""
    for part in range(parts):
        G[np.arange(len(G)), :, columns + part * G.shape[2] // parts] *= scales[:, None]
    return G


@kernel
def fade_distance(
    G: Floats, R: Floats, columns: Ints, scales: Floats, parts: int, least: float
) -> Floats:
    """Scale the part of one column that is orthogonal to the others. R is G's `triangles`.

    The column moves towards its least-squares fit by the others. An error in the fit lies in
    their span, so the new distance keeps its digits. The smallest singular value stops at `least`.
    """
    count, m, n = G.shape
    F, fit = workspace(n, n), np.empty(n)
    for b in range(count):
        j = columns[b]
        invert(R[b], F)
        for i in range(n):  # column j of the inverse of G^T G
            fit[i] = 0.0
            for row in range(max(i, j), n):
                fit[i] += F[row, i] * F[row, j]
        pivot, size = fit[j], 0.0
        for i in range(n):
            size += fit[i] ** 2
            fit[i] /= -pivot
        fit[j] = fit[j + n - n // parts] = 0.0
        s = min(max(scales[b], least * math.sqrt(size / pivot)), 1.0)
        for row in range(m):
            fitted = 0.0
            for i in range(n):
                fitted += G[b, row, i] * fit[i]
            G[b, row, j] = s * G[b, row, j] + (1 - s) * fitted
        for row in range(m // 2 if parts == 2 else 0):  # the column of the imaginary part
            G[b, row, j + n // 2] = -G[b, row + m // 2, j]
            G[b, row + m // 2, j + n // 2] = G[b, row, j]
    return G


@kernel
def column_ratios(
    R: Floats, m: int, chances: Floats, distances: Floats, lengths: Floats
) -> tuple[Floats, Floats]:
    """The density of each kind of fade over that of plain draws, at matrices with `triangles` R.

    A fade of the distance picks its column by `chances`, and one of the length picks evenly.
    `distances` and `lengths` are their ladders, and the second may be empty.
    """
    count, n, _ = R.shape
    k = m - n + n // len(chances)
    by_distance, by_length = np.zeros(count), np.zeros(count)
    F, lines = workspace(n, n), workspace(2, n)
    inverses, squares = lines[0], lines[1]
    for b in range(count):
        invert(R[b], F)
        column_squares(F, 0, n, (0, n), inverses)
        column_squares(R[b], 0, n, (0, n), squares)
        for j in range(len(chances)):
            by_distance[b] += chances[j] * mean_ratio(1 / inverses[j], k, distances)
        for j in range(len(chances) if len(lengths) else 0):
            by_length[b] += mean_ratio(squares[j], m, lengths) / len(chances)
    return by_distance, by_length


LIFTS = (0.0, 0.6, 1.25)  # that multiple, in units of k / n


def drop_chances(columns: int) -> Floats:
    """How often d = 0, 1, ... entries are shrunk. Two are always left."""
    odds = [1 / (d * math.sqrt(d)) for d in range(1, columns)]
    return np.array([odd / math.fsum(odds) for odd in odds])


def fade_spectrum(G: Floats, scales: Floats, lifts: Floats, drops: Ints, parts: int) -> Floats:
    """Fade each matrix by its scale, its member of LIFTS and its d."""
    squares, v = weakest_directions(triangles(G))
    _, m, n = G.shape
    p, k = _powers(v, parts), m - n + parts
    is_dropped = p.argsort(axis=1).argsort(axis=1) < drops[:, None]
    kept = np.where(is_dropped, 0, p).cumsum(axis=1)[:, -1] / (n // parts - drops)
    shrink = _shrinking(scales * np.sqrt(squares.min(axis=1)), drops, k, n // parts, parts)
    gains = np.where(is_dropped, shrink[:, None], 1 + (lifts * k / n * kept)[:, None] / p)
    target = _unit(v * np.tile(gains if parts == 1 else np.sqrt(gains), parts))
    _scale_along(G, v, scales, parts)
    _scale_along(G, _unit(v + target), np.full(len(G), -1.0), parts)  # reflects v to -target
    if parts == 2:  # rounding must not part the copies of Re G and Im G
        return real_model(G[:, : m // 2, : n // 2] + 1j * G[:, m // 2 :, : n // 2])
    return G


def spectrum_ratio(R: Floats, m: int, scales: Floats, parts: int) -> Floats:
    """The density of this fade over that of plain draws. It uses up the `triangles` R."""
    squares, v = weakest_directions(R)
    squares, p, n = np.sort(squares), np.sort(_powers(v, parts)), v.shape[1]
    k, chances = m - n + parts, drop_chances(n // parts)
    shrink = _shrinking(np.sqrt(squares[:, :1]), np.arange(len(chances)), k, n // parts, parts)
    return _ratios(squares, p, shrink, chances, k, scales)


def _powers(v: Floats, parts: int) -> Floats:
    real, imaginary = v[:, : v.shape[1] // 2], v[:, v.shape[1] // 2 :]
    return np.abs(v) if parts == 1 else real * real + imaginary * imaginary


def _unit(v: Floats) -> Floats:
    lengths: Floats = np.sqrt((v * v).cumsum(axis=1)[:, -1:])  # in one order, whatever the shape
    return v / lengths


def _shrinking(value: Floats, drops: Ints, k: int, columns: int, parts: int) -> Floats:
    """The factor on the d smallest p_j. A column that plays no part has |v_j| near value / k."""
    size = 1.5 * math.sqrt(columns) / k * value
    return np.minimum((size if parts == 1 else size * size) * columns / np.maximum(drops, 1), 1)


@kernel
def _scale_along(G: Floats, v: Floats, scales: Floats, parts: int) -> None:
    """G <- G (I - (1 - scale) v v^H), where v has length 1."""
    count, m, n = G.shape
    half = n // 2 if parts == 2 else 0
    for b in range(count):
        for i in range(m):
            along = across = 0.0
            for j in range(n):
                along += G[b, i, j] * v[b, j]
            for j in range(half):  # i v is (-Im v, Re v)
                across += G[b, i, j + half] * v[b, j] - G[b, i, j] * v[b, j + half]
            along, across = (1 - scales[b]) * along, (1 - scales[b]) * across
            for j in range(n):
                G[b, i, j] -= along * v[b, j]
            for j in range(half):
                G[b, i, j] += across * v[b, j + half]
                G[b, i, j + half] -= across * v[b, j]


@kernel
def _ratios(
    squares: Floats, p: Floats, shrink: Floats, chances: Floats, k: int, scales: Floats
) -> Floats:
    """The ratio for the singular values times that for the vector. Rows are in rising order."""
    ratios, n = np.zeros(len(p)), squares.shape[1]
    parts = n // p.shape[1]
    for b in range(len(p)):
        values = _value_ratio(squares[b], parts, k, scales)
        for d in range(len(chances) if values else 0):
            for lift in LIFTS:
                vector = _vector_ratio(p[b], parts, d, shrink[b, d], lift * k / n)
                ratios[b] += values * vector * chances[d] / len(LIFTS)
    return ratios


@routine
def _value_ratio(squares: Floats, parts: int, k: int, scales: Floats) -> float:
    """Wishart's density is a chi density times the gaps from the smallest square to the others.

    The real model of a complex matrix has each value twice.
    """
    ratios = 0.0
    for rung in range(len(scales)):
        before = squares[0] / scales[rung] ** 2
        if before >= squares[parts]:  # it would not have been the smallest
            break
        ratio = math.exp(log_ratio(squares[0], k, scales, rung))
        for i in range(parts, len(squares)):
            ratio *= (squares[i] - before) / (squares[i] - squares[0])
        ratios += ratio
    return ratios / len(scales)


@inline
def _vector_ratio(p: Floats, parts: int, d: int, shrink: float, lift: float) -> float:
    """Undo the map. With x its source, the ratio is |x|^-n over its determinant; 0 with none."""
    added = 0.0
    for j in range(d, len(p)):
        added += p[j]
    added *= lift / (1 + lift) / (len(p) - d)
    if p[d] - added < (p[d - 1] / shrink if d else 0.0):
        return 0.0
    square = 0.0
    for j in range(len(p)):
        x = p[j] / shrink if j < d else p[j] - added
        square += x * x if parts == 1 else x
    return math.exp(-0.5 * parts * len(p) * math.log(square) - d * math.log(shrink)) / (1 + lift)


_KEPT, _DISTANCE, _LENGTH, _SPECTRUM = range(4)
_SPECTRUM_ROWS = 64  # beyond this, that fade costs much and is seldom the cause of an error
_SHORTEST = math.exp(-2)  # a column shorter than this is rarer than other causes of an error
_LIGHTEST = 1e-100  # no mean can notice a weight this small, but its square is still a number


def fade(key: int, indices: Ints, G: Floats, parts: int = 1, r: float = 0.0) -> Floats:
    """Fade a stack with m >= n in place, and return its weights, which are at most 4.

    r is the correlation that it will get afterwards, which costs digits.
    """
    _, m, n = G.shape
    least = 2.0**-50 * math.sqrt(n) / (1 - r * r)  # a singular value that rounding leaves a digit
    shares, chances = _shares(m, n, parts), _column_chances(n // parts)
    depths = ladder(m - n + parts, 16 * math.sqrt(n) * least)
    lengths = ladder(m, _SHORTEST) if shares[_LENGTH] else np.empty(0)
    u = _choices(key, indices)
    kinds = _pick(u[0], shares)

    b = np.flatnonzero(kinds == _DISTANCE)
    column, scale, some = _pick(u[2, b], chances), _evenly(u[1, b], depths), G[b]
    G[b] = fade_distance(some, triangles(some), column, scale, parts, least)
    b = np.flatnonzero(kinds == _LENGTH)
    column, scale = (u[2, b] * len(chances)).astype(np.int64), _evenly(u[1, b], lengths)
    G[b] = fade_length(G[b], column, scale, parts)
    if shares[_SPECTRUM]:
        b = np.flatnonzero(kinds == _SPECTRUM)
        lift, drops = _evenly(u[2, b], np.array(LIFTS)), _pick(u[3, b], drop_chances(n // parts))
        G[b] = fade_spectrum(G[b], _evenly(u[1, b], depths), lift, drops, parts)

    R = triangles(G)
    by_distance, by_length = column_ratios(R, m, chances, depths, lengths)
    density: Floats = shares[_KEPT] + shares[_DISTANCE] * by_distance + shares[_LENGTH] * by_length
    if shares[_SPECTRUM]:
        density += shares[_SPECTRUM] * spectrum_ratio(R, m, depths, parts)
    return np.maximum(1 / density, _LIGHTEST)


def _shares(m: int, n: int, parts: int) -> Floats:
    """How often a matrix is kept, and how often it gets each fade."""
    if m == n or n == parts:
        return np.array([0.25, 0.75, 0.0, 0.0])
    return np.array([0.25, 0.2, 0.1, 0.45] if m <= _SPECTRUM_ROWS else [0.25, 0.45, 0.3, 0.0])


def _column_chances(columns: int) -> Floats:
    """Even in part, and in part halving from the last, which most unpermuted errors come from."""
    halving = (2.0**-j / (1 - 2.0**-columns) for j in range(columns, 0, -1))
    return np.array([0.4 / columns + 0.6 * share for share in halving])


def _pick(u: Floats, chances: Floats) -> Ints:
    edges = np.cumsum(chances)
    return np.searchsorted(edges / edges[-1], u, side="right")


def _evenly(u: Floats, values: Floats) -> Floats:
    return values[(u * len(values)).astype(np.int64)]


@kernel
def _choices(key: int, indices: Ints) -> Floats:
    """Four uniforms for each matrix, in rows: for the kind of fade, its depth, and its place."""
    u, work = np.empty((4, len(indices))), workspace(1, 4)
    for b in range(len(indices)):
        uniforms(key, FADING, indices[b], 0, work)
        for i in range(4):
            u[i, b] = work[0, i]
    return u
