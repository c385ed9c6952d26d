"""The ridge problem, which has the answers of the original one and full rank for any A.

For a > 0, with B = [A; sqrt(a) I],

    ||y - A x||^2 / 2 + lambda ||x||_0
        = ||[y; 0] - B x||^2 / 2 + sum over k of (lambda [x_k != 0] - a |x_k|^2 / 2).

With B[:, order] = Q R and c = Q^H [y; 0], the first term is ||c - R x[order]||^2 / 2 and a
constant. R and c come from the Gram matrix. A channel whose digits that would lose is factored by
QR, and whether it is depends on that channel, a and the order alone.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from sweep.model.channels.in_lanes import Channels, RealModels
from sweep.model.theory.formula import TIE
from sweep.numerics import cholesky, gram_schmidt, pivoted_cholesky, triangular
from sweep.numerics.arrays import Array, Floats, Ints, Mask
from sweep.numerics.compiling import inline
from sweep.numerics.simd import LANES, Vec, fma, maximum

LEAST_GAIN = 1e-16
OWN_ORDER: Ints = np.zeros((0, 0, LANES), np.int64)


class Factor:
    """R for each channel, as in `numerics.cholesky`. `a` is by bundle and lane."""

    def __init__(
        self,
        channels: Channels,
        a: Floats,
        orders: Ints = OWN_ORDER,
        known: tuple[Floats, Floats] | None = None,  # what `cholesky` gives for these
    ) -> None:
        self.a, self.orders = a, orders
        self.F, trusted = known or _from_gram(channels, a, orders)
        self.lost: Mask = trusted == 0
        self._again = np.nonzero(self.lost)  # the bundles and lanes that need QR
        if self.lost.any():
            self._Q = self._augmented(channels)
            self._mend(self.F, gram_schmidt.gram_schmidt(self._Q))

    @property
    def places(self) -> Ints:
        """By bundle, place and lane, the column that stands there; also in A's own order."""
        return self.orders if len(self.orders) else _unordered(*self.F.shape[:2])

    @cached_property
    def r(self) -> Floats:
        """R's diagonal, by bundle, place and lane."""
        return np.ascontiguousarray(np.einsum("bkkl->bkl", self.F[:, :, 0]))

    @cached_property
    def variances(self) -> Floats:
        """The diagonal of (R^H R)^-1, by bundle, place and lane."""
        return cholesky.inverse_diagonals(self.F)

    def rotate(self, z: Floats, y: Callable[[], Floats]) -> Floats:
        """c, from z = A^H y. It calls for y itself only if some channel was factored by QR."""
        c = self.permuted(z) if len(self.orders) else z.copy()
        triangular.solve_triangular(self.F, c, True)
        if len(self._again[0]):
            seen = self._gathered(y())
            padded = np.concatenate([seen, np.zeros((*seen.shape[:3], *z.shape[3:]))], axis=3)
            self._mend(c, gram_schmidt.project(self._Q, padded))
        return c

    def permuted(self, x: Floats) -> Floats:
        """Vectors by place, from vectors in the order of A's columns."""
        return pivoted_cholesky.permuted(x, self.orders, False) if len(self.orders) else x

    def restore(self, x: Floats) -> Floats:
        """The reverse of `permuted`."""
        return pivoted_cholesky.permuted(x, self.orders, True) if len(self.orders) else x

    def _gathered(self, values: Array) -> Array:
        """The lanes that need QR, in bundles of their own. Spare lanes repeat the first ones."""
        bundles, lanes = (np.resize(x, (-(-len(x) // LANES), LANES)) for x in self._again)
        return np.ascontiguousarray(np.moveaxis(values[bundles, ..., lanes], 1, -1))

    def _augmented(self, channels: Channels) -> Floats:
        H = channels.columns_of(self._gathered)
        bundles, n, parts, rows, _ = H.shape
        B, columns = np.zeros((bundles, n, parts, rows + n, LANES)), np.arange(n)
        B[:, :, :, :rows] = H
        B[:, :, 0][:, columns, rows + columns] = np.sqrt(self._gathered(self.a))[:, None]
        if not len(self.orders):
            return B
        return np.take_along_axis(B, self._gathered(self.orders)[:, :, None, None], axis=1)

    def _mend(self, values: Floats, by_qr: Floats) -> None:
        bundles, lanes = self._again
        own_bundles, own_lanes = np.divmod(np.arange(len(lanes)), LANES)
        values[bundles, ..., lanes] = by_qr[own_bundles, ..., own_lanes]


def _from_gram(channels: Channels, a: Floats, orders: Ints) -> tuple[Floats, Floats]:
    if len(orders):
        return pivoted_cholesky.permuted_cholesky(channels.unbundled, a, orders, 0.0)
    return cholesky.cholesky(channels.G, a)


def factor_of(channels: Channels, root: float) -> Factor:
    """In the channels' own order, with the ridge `root`^2."""
    return remembered(channels, root, "none", lambda: Factor(channels, channels.ridge(root)))


def remembered(channels: Channels, root: float, name: str, make: Callable[[], Factor]) -> Factor:
    """Factors without a ridge serve every noise level. Others are kept until the ridge changes."""
    last, factors = channels.kept.get(("factors", root > 0), (root, {}))
    factors = factors if last == root else {}
    channels.kept["factors", root > 0] = root, factors
    if name not in factors:
        factors[name] = make()
    return factors[name]  # type: ignore[no-any-return]


def ordered_factor(
    channels: Channels, root: float, ordering: str, find: Callable[[Array], Ints]
) -> Factor:
    """In the order of a key of PIVOTED. `find` gives that order from a stack of B, without G."""
    orders, F, trusted = PIVOTED[ordering](channels, root)
    if not trusted.all():
        chosen = channels.by_matrix(trusted)[:, 0] == 0
        by_matrix = channels.by_matrix(orders)[:, 0].copy()
        by_matrix[chosen] = find(augmented(channels, root, chosen))
        orders = channels.by_lane(by_matrix)
    return Factor(channels, channels.ridge(root), orders, (F, trusted))


def augmented(channels: Channels, root: float, chosen: Mask | slice) -> Array:
    """B for some of the channels, as a stack. Without a ridge it is A."""
    A = channels.matrices(chosen)
    if not root:
        return A
    roots = np.sqrt(channels.by_matrix(channels.ridge(root))[chosen, 0])
    return np.concatenate([A, roots[:, None, None] * np.eye(channels.columns)], axis=1)


def _unordered(bundles: int, n: int) -> Ints:
    orders = np.empty((bundles, n, LANES), np.int64)
    orders[:] = np.arange(n)[:, None]
    return orders


def _sqrd(channels: Channels, root: float) -> tuple[Ints, Floats, Floats]:
    """SQRD is Cholesky's process with the smallest pivot first."""
    orders = _unordered(channels.bundles, channels.columns)
    return orders, *pivoted_cholesky.permuted_cholesky(
        channels.unbundled, channels.ridge(root), orders, TIE
    )


def _lsp(channels: Channels, root: float) -> tuple[Ints, Floats, Floats]:
    """LSP (V-BLAST) is the same on the inverse of B^H B, and fills the places from the last."""
    is_real_model = isinstance(channels, RealModels)
    G = channels.complex.G if isinstance(channels, RealModels) else channels.G
    return pivoted_cholesky.vblast_cholesky(G, channels.ridge(root), is_real_model, TIE)


# The orderings that the Gram matrix gives. Each returns orders, factors, and where both are sound.
PIVOTED = {"sqrd": _sqrd, "lsp": _lsp}


@inline
def gain(a: Vec, variance: Vec) -> Vec:
    """The factor by which a ridge shrinks an estimate whose error variance is sigma^2 `variance`.

    It is kept above 0 for a column that the observation says nothing about.
    """
    return maximum(fma(-a, variance, 1.0), LEAST_GAIN)
