"""What every built-in detector is given, a `Problem`, and what it returns, an `Answer`.

A cell is one combination of a sweep's settings. Its channels are processed LANES at a time, each in
its own lane of a SIMD vector, and such a group of channels is a bundle. A real number has one part,
and a complex number has two. A user is one entry of x. A trial is `prior.slots` vectors in a row,
in all of which the same users are active.

A detector with a ridge a > 0 works on B = [A; sqrt(a) I] and [y; 0], in place of A and y.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sweep.errors import InputError
from sweep.model.channels.factors import Factor
from sweep.model.channels.in_lanes import Channels
from sweep.model.signal.priors import Prior
from sweep.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Problem:
    """Some trials y = A x + v of one cell, on bundles of channels.

    Vectors have the axes (bundle, vector, part, entry, lane), with the parts of `channels`, and are
    in the units of `prior`. Other cells share them, so a detector must not change them.

    Attributes
    ----------
    channels
        The matrices as the receiver knows them. Complex matrices stay complex, even if the symbols
        are the real entries of [Re x; Im x].
    prior
        The distributions of x and of the noise.
    z
        The matched filter's output, A^H y.
    y
        Returns the observations, which are worked out only on demand.
    sent
        The true x, or None if it is not known.
    wanted
        Not 0 for the trials whose answers are used: (bundle, trial, lane). A detector may skip the
        other trials.
    ridge_root
        sqrt(a), for the ridge a that this detector uses. It is 0 if the detector has no ridge.
    ordered_factor
        Returns the triangular factor of `users` with that ridge, in the strategy's column order.
    stop
        A flag. A long kernel returns once another thread sets stop[0].
    """

    channels: Channels
    prior: Prior
    z: Floats
    y: Callable[[], Floats]
    sent: Floats | None
    wanted: Floats
    ridge_root: float
    ordered_factor: Callable[[], Factor]
    stop: Ints

    @property
    def users(self) -> Channels:
        """The channels with one column for each user. They are real if the symbols are."""
        return self.channels.with_parts(self.prior.parts)

    @property
    def truth(self) -> Floats:
        """The true x, for a reference detector that needs it. Raises InputError if x is unknown."""
        if self.sent is None:
            raise no_truth()
        return self.sent

    @property
    def sigma_factor(self) -> Floats:
        """The sigma that the ridge stands for, over the true sigma: (bundle, lane).

        It is 1 unless the ridge had to be raised to outlast rounding, which happens from about
        280 dB on. A decision must then expect the interference that the raised ridge lets through.
        """
        if not self.ridge_root:
            return np.ones(self.channels.matrix_of_lane.shape)
        return np.maximum(self.channels.least_root / self.ridge_root, 1.0)

    def by_user(self, vectors: Floats) -> Floats:
        """View vectors as (bundle, vector, part, user, lane), with the parts of a symbol."""
        return vectors.reshape(*vectors.shape[:2], self.prior.parts, -1, vectors.shape[-1])

    def rotated(self, factor: Factor) -> Floats:
        """Return Q^H [y; 0] as a new array, for a factor B = Q R of `channels` or of `users`.

        Returns: (bundle, vector, part, column, lane), with the factor's parts and column order.
        """
        factored = self.channels.with_parts(factor.F.shape[2])
        return factor.rotate(factored.shaped(self.z), lambda: factored.shaped(self.y()))


class Answer(NamedTuple):
    """What a detector makes of a `Problem`.

    Attributes
    ----------
    x
        The detected symbols, in the order of A's columns. They lie in memory as the problem's `z`
        does, but may have the axes of part and entry split in another way, or joined.
    cut_short
        1 where a search ran out of nodes, and else 0: (bundle, trial, lane). None for a detector
        that has no limit on nodes.
    nodes
        The number of nodes that a search visited: (bundle, trial, lane). None without a search.
    """

    x: Floats
    cut_short: Floats | None = None
    nodes: Floats | None = None


def no_truth() -> InputError:
    """Return the error for a reference detector that is asked about a y whose x is not known."""
    return InputError(
        "this detector is a reference that is told the true x, so it cannot detect a given "
        "y. Use it in a sweep or in analyze, and detect with another, such as mmse or ep"
    )
