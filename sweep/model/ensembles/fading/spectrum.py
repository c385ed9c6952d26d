"""A fade that no ordering can repair: of the smallest singular value, with its vector spread out.

If G v is tiny, column j lies |G v| / |v_j| from the others. An ordering puts a column with a small
v_j last and is rid of the fade, unless v_j is so small that the others are nearly dependent without
it. So the errors that it leaves come from vectors whose entries are all either large or next to 0.

The singular vectors of a Gaussian matrix are uniform, and independent of its singular values. The
fade scales the smallest value, and turns its vector v to one of that shape. With p_j = |v_j|, or
|v_j|^2 if complex, it shrinks the d smallest p_j, and adds to the others a multiple of their mean.
That map is linear, so its density has a closed form.
"""

import math

import numpy as np

from sweep.model.ensembles.fading.ladders import log_ratio
from sweep.model.matrix import real_model
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.jacobi import weakest_directions
from sweep.numerics.jit import inline, kernel, routine
from sweep.numerics.qr import triangles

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
