"""Rare sampling of Gaussian matrices: make the nearly singular ones common, and weight them.

A matrix G is kept as it is, or gets one fade, which multiplies one length in it by a scale s < 1.
The scale is picked from a ladder, a falling list whose entries are its rungs. The fades are these:

- The distance fade scales one column's distance from the span of the others.
- The length fade scales one whole column.
- The spectrum fade scales the smallest singular value, and spreads its vector over the columns.
  No ordering can repair this fade.

A matrix's weight is the Gaussian density over that of the whole mixture, whichever was done to it.
A ratio, below, is the density under one fade over the Gaussian density. Nothing depends on the
noise, the strategy or the detector. A resumed run must repeat these draws, so every constant here
is part of the store format. docs/background/rare-sampling.md describes the method.

A complex matrix comes as its real model, with `parts` = 2, and has parts of unit variance. m and n
are the sizes of the real model, and k = m - n + parts is the degrees of freedom of a distance.
`triangles` gives each matrix's factor R of G = Q R, as (matrix, n, n padded to whole SIMD vectors).
"""

import math

import numpy as np

from sweep.model.channels.checks import real_model
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.qr import column_squares, invert, triangles, weakest_directions
from sweep.numerics.simd import workspace
from sweep.numerics.streams import FADING, uniforms

_KEPT, _DISTANCE, _LENGTH, _SPECTRUM = range(4)  # What can be done to a matrix.

# A matrix's uniforms. They pick the kind of fade, its rung, its column (or the lift of a spectrum
# fade), and the number of entries that a spectrum fade shrinks. See "The spectrum fade" below.
_PICKS_KIND, _PICKS_RUNG, _PICKS_COLUMN_OR_LIFT, _PICKS_SHRUNK = range(4)
_UNIFORMS = 4

_LOG_RAREST = math.log(1e-13)  # A ladder ends at a scale that plain draws reach this seldom.
_LOG_NEGLIGIBLE = -40.0  # No weight can notice a ratio with a smaller logarithm.
_SHORTEST_COLUMN = math.exp(-2)  # A shorter column is rarer than other causes of an error.
_SPECTRUM_ROWS = 64  # With more rows, there is no spectrum fade: it costs much, and seldom matters.
_LIFTS = (0.0, 0.6, 1.25)  # The lifts that a spectrum fade picks from, in units of k / n.
_LEAST_WEIGHT = 1e-100  # No mean can notice a weight this small, but its square is still a number.


def fade_in_place(key: int, indices: Ints, G: Floats, parts: int = 1, r: float = 0.0) -> Floats:
    """Fade three in four Gaussian matrices in place. Return all their weights, which are at most 4.

    key, indices: the random stream, and the number of each matrix in it.
    G: (matrix, m, n), with m >= n.
    r: the correlation that the matrices will get afterwards. It worsens their condition, so the
        fades stop sooner.
    """
    _, m, n = G.shape
    columns = n // parts
    # Rounding leaves a singular value of this size one digit.
    least_singular_value = 2.0**-50 * math.sqrt(n) / (1 - r * r)
    shares = _shares_of_kinds(m, n, parts)
    column_chances = _column_chances(columns)
    ladder = _ladder(m - n + parts, 16 * math.sqrt(n) * least_singular_value)
    length_ladder = _ladder(m, _SHORTEST_COLUMN) if shares[_LENGTH] else np.empty(0)
    u = _draw_uniforms(key, indices)
    kinds = _pick_by_chances(u[_PICKS_KIND], shares)

    chosen = np.flatnonzero(kinds == _DISTANCE)
    column = _pick_by_chances(u[_PICKS_COLUMN_OR_LIFT, chosen], column_chances)
    scale = _pick_evenly(u[_PICKS_RUNG, chosen], ladder)
    stack = G[chosen]
    G[chosen] = _fade_distance(stack, triangles(stack), column, scale, parts, least_singular_value)

    chosen = np.flatnonzero(kinds == _LENGTH)
    column = (u[_PICKS_COLUMN_OR_LIFT, chosen] * columns).astype(np.int64)
    scale = _pick_evenly(u[_PICKS_RUNG, chosen], length_ladder)
    G[chosen] = _fade_length(G[chosen], column, scale, parts)

    if shares[_SPECTRUM]:
        chosen = np.flatnonzero(kinds == _SPECTRUM)
        scale = _pick_evenly(u[_PICKS_RUNG, chosen], ladder)
        lift = _pick_evenly(u[_PICKS_COLUMN_OR_LIFT, chosen], np.array(_LIFTS))
        shrunk = _pick_by_chances(u[_PICKS_SHRUNK, chosen], _shrunk_chances(columns))
        G[chosen] = _fade_spectrum(G[chosen], scale, lift, shrunk, parts)

    R = triangles(G)
    by_distance, by_length = _column_ratios(R, m, column_chances, ladder, length_ladder)
    density: Floats = shares[_KEPT] + shares[_DISTANCE] * by_distance + shares[_LENGTH] * by_length
    if shares[_SPECTRUM]:
        density += shares[_SPECTRUM] * _spectrum_ratios(R, m, ladder, parts)
    return np.maximum(1 / density, _LEAST_WEIGHT)


def _shares_of_kinds(m: int, n: int, parts: int) -> Floats:
    """Return how often a matrix is kept, and how often it gets each of the three fades."""
    is_square_or_one_column = n in (m, parts)
    if is_square_or_one_column:
        return np.array([0.25, 0.75, 0.0, 0.0])
    if m <= _SPECTRUM_ROWS:
        return np.array([0.25, 0.2, 0.1, 0.45])
    return np.array([0.25, 0.45, 0.3, 0.0])


def _column_chances(columns: int) -> Floats:
    """Return how often the distance fade picks each column.

    The chances are even in part. In part they halve from the last column back, since the last
    columns cause most errors of an unpermuted matrix.
    """
    halving = (2.0**-j / (1 - 2.0**-columns) for j in range(columns, 0, -1))
    return np.array([0.4 / columns + 0.6 * share for share in halving])


def _pick_by_chances(u: Floats, chances: Floats) -> Ints:
    cumulative = np.cumsum(chances)
    return np.searchsorted(cumulative / cumulative[-1], u, side="right")


def _pick_evenly(u: Floats, values: Floats) -> Floats:
    return values[(u * len(values)).astype(np.int64)]


@kernel
def _draw_uniforms(key: int, indices: Ints) -> Floats:
    """Return the uniforms of the matrices with these numbers: (_UNIFORMS, matrix)."""
    u = np.empty((_UNIFORMS, len(indices)))
    drawn = workspace(1, _UNIFORMS)
    for b in range(len(indices)):
        uniforms(key, FADING, indices[b], 0, drawn)
        for i in range(_UNIFORMS):
            u[i, b] = drawn[0, i]
    return u


# Ladders


def _ladder(k: int, least_scale: float) -> Floats:
    """Return the scales exp(-l / sqrt(k)), l = 1, 2, ..., for a chi variable with k degrees.

    They end at `least_scale`, or at a scale s for which Chernoff's bound gives a plain chi variable
    a chance of at most 1e-13 to fall below s sqrt(k).
    """
    scales: list[float] = []
    while True:
        s = math.exp(-(len(scales) + 1) / math.sqrt(k))
        scales.append(s)
        log_chance = k * (math.log(s) + (1 - s * s) / 2)
        if s <= least_scale or log_chance <= _LOG_RAREST:
            return np.array(scales)


@inline
def _log_chi_ratio(square: float, k: int, ladder: Floats, rung: int) -> float:
    """Return ln of the density of a scaled chi variable over that of a plain one, at sqrt(square).

    With the rung's scale s, the ratio is s^-k exp(-square (1 / s^2 - 1) / 2).
    """
    s: float = ladder[rung]
    return (rung + 1) * math.sqrt(k) - 0.5 * square * (1 / s**2 - 1)


@inline
def _mean_chi_ratio(square: float, k: int, ladder: Floats) -> float:
    """Return the mean over a ladder of the ratio whose logarithm is `_log_chi_ratio`."""
    total = 0.0
    for rung in range(len(ladder)):
        log_ratio = _log_chi_ratio(square, k, ladder, rung)
        if log_ratio < _LOG_NEGLIGIBLE:  # Once the ratio is below 1, it only falls.
            break
        total += math.exp(log_ratio)
    return total / len(ladder)


# The fades of one column
#
# In a Gaussian matrix, a column's distance from the others and its length are both chi variables,
# independent of all that their fade leaves alone. So a fade changes the density of the matrix only
# as it changes that of one number.


def _fade_length(G: Floats, columns: Ints, scales: Floats, parts: int) -> Floats:
    """Scale one column of each matrix (matrix, m, n) in place, and return the matrices."""
    count, _, n = G.shape
    for part in range(parts):
        G[np.arange(count), :, columns + part * n // parts] *= scales[:, None]
    return G


@kernel
def _fade_distance(
    G: Floats, R: Floats, columns: Ints, scales: Floats, parts: int, least_singular_value: float
) -> Floats:
    """Scale the part of one column of each matrix that is orthogonal to the other columns.

    The column moves towards its least-squares fit by the others. An error in the fit lies in
    their span, so the new distance keeps its digits. The fade stops where the smallest singular
    value is `least_singular_value`.

    G: (matrix, m, n), changed in place and returned.
    R: the `triangles` of G.
    columns, scales: (matrix,).
    """
    count, m, n = G.shape
    inverse = workspace(n, n)  # R^-T
    fit = np.empty(n)
    for b in range(count):
        j = columns[b]
        invert(R[b], inverse)
        for i in range(n):  # `fit` starts as column j of the inverse of G^T G.
            fit[i] = 0.0
            for row in range(max(i, j), n):
                fit[i] += inverse[row, i] * inverse[row, j]
        pivot = fit[j]
        square = 0.0
        for i in range(n):  # It becomes the coefficients of the other columns.
            square += fit[i] ** 2
            fit[i] /= -pivot
        fit[j] = 0.0
        if parts == 2:
            fit[j + n // 2] = 0.0

        least_scale = least_singular_value * math.sqrt(square / pivot)
        s = min(max(scales[b], least_scale), 1.0)
        for row in range(m):
            fitted = 0.0
            for i in range(n):
                fitted += G[b, row, i] * fit[i]
            G[b, row, j] = s * G[b, row, j] + (1 - s) * fitted
        if parts == 2:  # The column of the user's imaginary part is i times the new column.
            for row in range(m // 2):
                G[b, row, j + n // 2] = -G[b, row + m // 2, j]
                G[b, row + m // 2, j + n // 2] = G[b, row, j]
    return G


@kernel
def _column_ratios(
    R: Floats, m: int, column_chances: Floats, distance_ladder: Floats, length_ladder: Floats
) -> tuple[Floats, Floats]:
    """Return each matrix's ratio for the distance fade, and its ratio for the length fade.

    R: the `triangles` of matrices with m rows.
    column_chances: how often the distance fade picks each column. The length fade picks evenly.
    length_ladder: empty if the length fade is not used.
    Returns: (matrix,) and (matrix,).
    """
    count, n, _ = R.shape
    columns = len(column_chances)
    k = m - n + n // columns
    by_distance = np.zeros(count)
    by_length = np.zeros(count)
    inverse = workspace(n, n)  # R^-T
    scratch = workspace(2, n)
    inverse_distance_squares, length_squares = scratch[0], scratch[1]
    for b in range(count):
        invert(R[b], inverse)
        column_squares(inverse, 0, n, (0, n), inverse_distance_squares)
        column_squares(R[b], 0, n, (0, n), length_squares)
        for j in range(columns):
            ratio = _mean_chi_ratio(1 / inverse_distance_squares[j], k, distance_ladder)
            by_distance[b] += column_chances[j] * ratio
        if len(length_ladder):
            for j in range(columns):
                by_length[b] += _mean_chi_ratio(length_squares[j], m, length_ladder) / columns
    return by_distance, by_length


# The spectrum fade
#
# If G v is tiny, column j lies |G v| / |v_j| from the others. An ordering puts a column with a
# small v_j last and is rid of the fade, unless v_j is so small that the others are nearly dependent
# without it. So the errors that it leaves come from vectors whose entries are all either large or
# next to 0.
#
# The singular vectors of a Gaussian matrix are uniform, and independent of its singular values. The
# fade scales the smallest value, and turns its vector v to one of that shape. With the powers
# p_j = |v_j|, or |v_j|^2 if v is complex, it shrinks the d smallest p_j, and adds to the others a
# multiple of their mean, the lift. That map is linear, so its density has a closed form.


def _shrunk_chances(columns: int) -> Floats:
    """Return how often d = 0, 1, ... entries are shrunk. Two are always left."""
    odds = [1 / (rank * math.sqrt(rank)) for rank in range(1, columns)]
    total = math.fsum(odds)
    return np.array([odd / total for odd in odds])


def _fade_spectrum(G: Floats, scales: Floats, lifts: Floats, shrunk: Ints, parts: int) -> Floats:
    """Return the matrices, each with its smallest singular value scaled and its vector v turned.

    G: (matrix, m, n), overwritten.
    scales, lifts, shrunk: each matrix's scale, its member of _LIFTS and its d, (matrix,).
    """
    count, m, n = G.shape
    k = m - n + parts
    columns = n // parts
    squares, v = weakest_directions(triangles(G))
    p = _powers(v, parts)

    ranks = p.argsort(axis=1).argsort(axis=1)
    is_shrunk = ranks < shrunk[:, None]
    mean_of_others = _row_sums(np.where(is_shrunk, 0, p)) / (columns - shrunk)
    added = lifts * k / n * mean_of_others
    faded_value = scales * np.sqrt(squares.min(axis=1))
    shrink = _shrink_factors(faded_value, shrunk, k, columns, parts)
    power_gains = np.where(is_shrunk, shrink[:, None], 1 + added[:, None] / p)
    gains = power_gains if parts == 1 else np.sqrt(power_gains)
    target = _normalised(v * np.tile(gains, parts))

    _scale_along(G, v, scales, parts)
    _scale_along(G, _normalised(v + target), np.full(count, -1.0), parts)  # reflects v to -target
    if parts == 2:  # Rounding must not part the copies of Re G and Im G.
        return real_model(G[:, : m // 2, : n // 2] + 1j * G[:, m // 2 :, : n // 2])
    return G


def _spectrum_ratios(R: Floats, m: int, ladder: Floats, parts: int) -> Floats:
    """Return each matrix's ratio for the spectrum fade.

    R: the `triangles` of matrices with m rows, overwritten.
    """
    squares, v = weakest_directions(R)
    n = v.shape[1]
    k = m - n + parts
    columns = n // parts
    rising_squares = np.sort(squares)
    rising_powers = np.sort(_powers(v, parts))
    chances = _shrunk_chances(columns)
    smallest_value = np.sqrt(rising_squares[:, :1])
    shrink = _shrink_factors(smallest_value, np.arange(len(chances)), k, columns, parts)
    return _mix_spectrum_ratios(rising_squares, rising_powers, shrink, chances, k, ladder)


def _powers(v: Floats, parts: int) -> Floats:
    """Return p_j = |v_j| for real vectors, or |v_j|^2 for complex ones given as [Re v, Im v]."""
    if parts == 1:
        return np.abs(v)
    half = v.shape[1] // 2
    real, imaginary = v[:, :half], v[:, half:]
    return real * real + imaginary * imaginary


def _row_sums(values: Floats) -> Floats:
    """Return the sum of each row. Unlike `sum`, `cumsum` adds in one order whatever the shape."""
    return values.cumsum(axis=1)[:, -1]


def _normalised(v: Floats) -> Floats:
    lengths: Floats = np.sqrt(_row_sums(v * v))
    return v / lengths[:, None]


def _shrink_factors(
    singular_value: Floats, shrunk: Ints, k: int, columns: int, parts: int
) -> Floats:
    """Return the factor on the d = `shrunk` smallest p_j, given the faded singular value.

    It takes them to about the size that they would have if their columns played no part, which is
    a |v_j| near singular_value / k.
    """
    magnitude = 1.5 * math.sqrt(columns) / k * singular_value
    power = magnitude if parts == 1 else magnitude * magnitude
    return np.minimum(power * columns / np.maximum(shrunk, 1), 1)


@kernel
def _scale_along(G: Floats, v: Floats, scales: Floats, parts: int) -> None:
    """Replace each G by G (I - (1 - scale) v v^H), which scales G v and nothing orthogonal to v.

    G: (matrix, m, n), changed in place.
    v: unit vectors, (matrix, n).
    scales: (matrix,).
    """
    count, m, n = G.shape
    half = n // 2
    for b in range(count):
        for i in range(m):
            along = 0.0  # row i of G v
            for j in range(n):
                along += G[b, i, j] * v[b, j]
            across = 0.0  # row i of G (i v), where i v is (-Im v, Re v)
            if parts == 2:
                for j in range(half):
                    across += G[b, i, j + half] * v[b, j] - G[b, i, j] * v[b, j + half]
            along *= 1 - scales[b]
            across *= 1 - scales[b]
            for j in range(n):
                G[b, i, j] -= along * v[b, j]
            if parts == 2:
                for j in range(half):
                    G[b, i, j] += across * v[b, j + half]
                    G[b, i, j + half] -= across * v[b, j]


@kernel
def _mix_spectrum_ratios(
    squares: Floats, p: Floats, shrink: Floats, shrunk_chances: Floats, k: int, ladder: Floats
) -> Floats:
    """Return the singular values' ratio times the vector's, averaged over d and the lifts.

    squares: the squared singular values in rising order, (matrix, n).
    p: the powers in rising order, (matrix, column).
    shrink: (matrix, d).
    shrunk_chances: (d,).
    Returns: (matrix,).
    """
    count, n = squares.shape
    parts = n // p.shape[1]
    ratios = np.zeros(count)
    for b in range(count):
        by_values = _singular_value_ratio(squares[b], parts, k, ladder)
        if by_values == 0:
            continue
        for d in range(len(shrunk_chances)):
            for lift in _LIFTS:
                by_vector = _vector_ratio(p[b], parts, d, shrink[b, d], lift * k / n)
                ratios[b] += by_values * by_vector * shrunk_chances[d] / len(_LIFTS)
    return ratios


@routine
def _singular_value_ratio(squares: Floats, parts: int, k: int, ladder: Floats) -> float:
    """Return the ratio for one matrix's singular values, averaged over the ladder.

    Wishart's density is a chi density times the gaps from the smallest square to the others.

    squares: rising, (n,). The real model of a complex matrix has each value twice.
    """
    total = 0.0
    for rung in range(len(ladder)):
        before_fade = squares[0] / ladder[rung] ** 2
        if before_fade >= squares[parts]:  # It would not have been the smallest.
            break
        ratio = math.exp(_log_chi_ratio(squares[0], k, ladder, rung))
        for i in range(parts, len(squares)):
            ratio *= (squares[i] - before_fade) / (squares[i] - squares[0])
        total += ratio
    return total / len(ladder)


@inline
def _vector_ratio(p: Floats, parts: int, d: int, shrink: float, lift: float) -> float:
    """Return the ratio for a vector with the rising powers p, under one d and one lift.

    Undoing the linear map gives the source x of the vector. The ratio is |x|^-n over the map's
    determinant. It is 0 if the vector has no source, as the shrunk entries of x would not be its
    smallest.
    """
    columns = len(p)
    added = 0.0
    for j in range(d, columns):
        added += p[j]
    added *= lift / (1 + lift) / (columns - d)
    largest_shrunk = p[d - 1] / shrink if d else 0.0
    if p[d] - added < largest_shrunk:
        return 0.0
    square = 0.0  # |x|^2
    for j in range(columns):
        power = p[j] / shrink if j < d else p[j] - added
        square += power * power if parts == 1 else power
    return math.exp(-0.5 * parts * columns * math.log(square) - d * math.log(shrink)) / (1 + lift)
