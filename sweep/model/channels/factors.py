"""Triangular factors of channels with a ridge, on which the linear and tree-search detectors work.

The *ridge* problem has the answers of the original problem, and has full rank for any A. Let
lambda be the penalty on a non-zero symbol. For a ridge a > 0, whose *root* is sqrt(a), and with
B = [A; sqrt(a) I],

    ||y - A x||^2 / 2 + lambda ||x||_0
        = ||[y; 0] - B x||^2 / 2 + sum over k of (lambda [x_k != 0] - a |x_k|^2 / 2).

With B[:, order] = Q R and c = Q^H [y; 0], the first term is ||c - R x[order]||^2 / 2 and a
constant. An order gives the column that stands in each *place*. R and c come from the Gram matrix
A^H A. Where that would lose too many digits, the channel is factored by QR instead. Which of the
two it gets depends on that channel, on a and on the order alone.

Kernels solve LANES problems at once, one in each *lane* of a SIMD vector, and the lanes of one
vector are a *bundle*. A number has one *part* if it is real, and two if it is complex. Vectors have
the axes (bundle, vector, part, entry, lane).
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from sweep.model.channels.in_lanes import Channels, RealModels, divide_rounding_up
from sweep.model.theory.formula import TIE
from sweep.numerics import cholesky, gram_schmidt, pivoted_cholesky, triangular
from sweep.numerics.arrays import Array, Floats, Ints, Mask
from sweep.numerics.compiling import inline
from sweep.numerics.simd import LANES, Vec, fma, maximum

# The smallest value of `shrinkage`, which is that of a column that the observation says nothing
# about.
LEAST_SHRINKAGE = 1e-16

# An empty array of orders means that the columns keep the order that they have in A.
OWN_ORDER: Ints = np.zeros((0, 0, LANES), np.int64)


class Factor:
    """The triangle R of B[:, order] = Q R for each channel.

    A caller that has already factored the Gram matrices, with this ridge and in these orders,
    passes the result as `known`. That is the factors, and an array with the axes (bundle, lane)
    that is 1 where they kept their digits.

    Attributes
    ----------
    a
        The ridge, with the axes (bundle, lane).
    orders
        The column in each place, with the axes (bundle, place, lane); or OWN_ORDER.
    F
        R on and above the diagonal, and R^H below it: (bundle, column, part, row, lane).
    lost
        True where the Gram matrix lost too many digits and QR was used: (bundle, lane).
    """

    def __init__(
        self,
        channels: Channels,
        a: Floats,
        orders: Ints = OWN_ORDER,
        known: tuple[Floats, Floats] | None = None,
    ) -> None:
        self.a = a
        self.orders = orders
        self.F, trusted = known or _factor_gram(channels, a, orders)
        self.lost: Mask = trusted == 0
        self._lost_bundles, self._lost_lanes = np.nonzero(self.lost)
        if len(self._lost_lanes):
            self._Q = self._augmented_lost_lanes(channels)
            factors_by_qr = gram_schmidt.gram_schmidt(self._Q)  # this turns B into Q
            self._replace_lost_lanes(self.F, factors_by_qr)

    @property
    def places(self) -> Ints:
        """The column in each place, by bundle, place and lane. OWN_ORDER is written out."""
        return self.orders if self._is_permuted else _identity_orders(*self.F.shape[:2])

    @cached_property
    def r(self) -> Floats:
        """The diagonal of R, by bundle, place and lane."""
        return np.ascontiguousarray(np.einsum("bkkl->bkl", self.F[:, :, 0]))

    @cached_property
    def variances(self) -> Floats:
        """The diagonal of (R^H R)^-1, by bundle, place and lane.

        Times sigma^2, it is the error variance of each linear estimate.
        """
        return cholesky.inverse_diagonals(self.F)

    def rotate(self, z: Floats, y: Callable[[], Floats]) -> Floats:
        """Return the vectors c = Q^H [y; 0], from the matched filter's outputs z = A^H y.

        The function `y` returns the observations. It is called only if some channel was factored
        by QR. The result is a new array in the shape of z, whose entries are by place.
        """
        c = self.permuted(z) if self._is_permuted else z.copy()
        triangular.solve_triangular(self.F, c, True)
        if len(self._lost_lanes):
            observations = self._gather_lost_lanes(y())
            padding = np.zeros((*observations.shape[:3], *z.shape[3:]))
            padded = np.concatenate([observations, padding], axis=3)
            self._replace_lost_lanes(c, gram_schmidt.project(self._Q, padded))
        return c

    def permuted(self, x: Floats) -> Floats:
        """Return x[order] for vectors x in the order of A's columns; under OWN_ORDER, x itself."""
        return pivoted_cholesky.permuted(x, self.orders, False) if self._is_permuted else x

    def restore(self, x: Floats) -> Floats:
        """Put vectors whose entries are by place back in the order of A's columns."""
        return pivoted_cholesky.permuted(x, self.orders, True) if self._is_permuted else x

    @property
    def _is_permuted(self) -> bool:
        return len(self.orders) > 0

    def _gather_lost_lanes(self, values: Array) -> Array:
        """Return the lost lanes of an array (bundle, ..., lane), packed into bundles of their own.

        The first lost lanes are repeated to fill the last bundle.
        """
        shape = divide_rounding_up(len(self._lost_lanes), LANES), LANES
        bundles = np.resize(self._lost_bundles, shape)
        lanes = np.resize(self._lost_lanes, shape)
        return np.ascontiguousarray(np.moveaxis(values[bundles, ..., lanes], 1, -1))

    def _replace_lost_lanes(self, values: Floats, packed: Floats) -> None:
        """Overwrite the lost lanes of `values` from an array packed as by `_gather_lost_lanes`."""
        bundles, lanes = np.divmod(np.arange(len(self._lost_lanes)), LANES)
        values[self._lost_bundles, ..., self._lost_lanes] = packed[bundles, ..., lanes]

    def _augmented_lost_lanes(self, channels: Channels) -> Floats:
        """Return B[:, order] for the lost lanes, packed: (bundle, place, part, row, lane)."""
        H = channels.select_lanes(self._gather_lost_lanes)
        bundles, n, parts, rows, _ = H.shape
        B = np.zeros((bundles, n, parts, rows + n, LANES))
        B[:, :, :, :rows] = H
        roots = np.sqrt(self._gather_lost_lanes(self.a))
        real_parts = B[:, :, 0]
        columns = np.arange(n)
        real_parts[:, columns, rows + columns] = roots[:, None]
        if not self._is_permuted:
            return B
        orders = self._gather_lost_lanes(self.orders)
        return np.take_along_axis(B, orders[:, :, None, None], axis=1)


def factor_of(channels: Channels, root: float) -> Factor:
    """Return the factor of channels in their own order, with the ridge `root`^2. It is cached."""
    return cached_factor(channels, root, "none", lambda: Factor(channels, channels.ridge(root)))


def cached_factor(channels: Channels, root: float, name: str, make: Callable[[], Factor]) -> Factor:
    """Return the channels' factor for this root and the ordering `name`, from a cache or `make`.

    Factors without a ridge serve every noise level, and stay as long as the channels do. Factors
    with a ridge stay until another ridge is asked for.
    """
    has_ridge = root > 0
    cache_key = "factors", has_ridge
    factors: dict[str, Factor]
    cached_root, factors = channels.cache.get(cache_key, (root, {}))
    if cached_root != root:
        factors = {}
    channels.cache[cache_key] = root, factors
    if name not in factors:
        factors[name] = make()
    return factors[name]


def ordered_factor(
    channels: Channels, root: float, ordering: str, find: Callable[[Array], Ints]
) -> Factor:
    """Return the factor with the ridge `root`^2, in the order of an `ordering` in PIVOTED.

    Where the Gram matrix loses too many digits to give the order, `find` gives it. That function
    takes a stack of matrices B, and returns the same ordering's orders by matrix and place.
    """
    orders, F, trusted = PIVOTED[ordering](channels, root)
    if not trusted.all():
        is_lost = channels.by_matrix(trusted)[:, 0] == 0
        orders_by_matrix = channels.by_matrix(orders)[:, 0].copy()
        orders_by_matrix[is_lost] = find(augmented(channels, root, is_lost))
        orders = channels.by_lane(orders_by_matrix)
    return Factor(channels, channels.ridge(root), orders, (F, trusted))


def augmented(channels: Channels, root: float, chosen: Mask | slice) -> Array:
    """Return B = [A; sqrt(a) I] for the chosen channels, with the axes (matrix, row, column).

    The matrices are complex if the channels have two parts. With a root of 0, B is just A.
    """
    A = channels.matrices(chosen)
    if not root:
        return A
    roots = np.sqrt(channels.by_matrix(channels.ridge(root))[chosen, 0])
    return np.concatenate([A, roots[:, None, None] * np.eye(channels.columns)], axis=1)


@inline
def shrinkage(a: Vec, variance: Vec) -> Vec:
    """Return 1 - a `variance`, the factor by which the ridge a shrinks a linear estimate.

    The estimate's error variance is sigma^2 `variance`. The result is at least LEAST_SHRINKAGE, so
    that it stays above 0 for a column that the observation says nothing about.
    """
    return maximum(fma(-a, variance, 1.0), LEAST_SHRINKAGE)


def _factor_gram(channels: Channels, a: Floats, orders: Ints) -> tuple[Floats, Floats]:
    """Return the factors of A^H A + a I in these orders, and 1 where they kept their digits."""
    if len(orders):
        return pivoted_cholesky.permuted_cholesky(channels.unbundled, a, orders, 0.0)
    return cholesky.cholesky(channels.G, a)


def _identity_orders(bundles: int, n: int) -> Ints:
    orders = np.empty((bundles, n, LANES), np.int64)
    orders[:] = np.arange(n)[:, None]
    return orders


def _sqrd(channels: Channels, root: float) -> tuple[Ints, Floats, Floats]:
    """Order and factor by SQRD, which is Cholesky's process with the smallest pivot first."""
    orders = _identity_orders(channels.bundles, channels.columns)  # the kernel permutes these
    a = channels.ridge(root)
    F, trusted = pivoted_cholesky.permuted_cholesky(channels.unbundled, a, orders, TIE)
    return orders, F, trusted


def _lsp(channels: Channels, root: float) -> tuple[Ints, Floats, Floats]:
    """Order and factor by LSP (V-BLAST), which fills the places from the last.

    LSP is Cholesky's process on the inverse of B^H B, with the smallest pivot first.
    """
    a = channels.ridge(root)
    if isinstance(channels, RealModels):
        return pivoted_cholesky.vblast_cholesky(channels.complex.G, a, True, TIE)
    return pivoted_cholesky.vblast_cholesky(channels.G, a, False, TIE)


# The orderings that come with the factorisation of the Gram matrix. Each takes channels and a root.
# It returns the orders, the factors, and by bundle and lane 1 where both kept their digits.
PIVOTED = {"sqrd": _sqrd, "lsp": _lsp}
