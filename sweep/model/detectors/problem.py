"""What a detector's `solve` gets and gives."""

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
    """Some trials of one cell, on bundles of channels.

    Vectors have the axes (bundle, vector, part, entry, lane), with the parts of `channels`, and are
    in the units of `prior`. Other cells share them, so a detector must not change them.
    """

    channels: Channels  # as the receiver knows them; complex if they are, in either model
    prior: Prior
    z: Floats  # A^H y
    y: Callable[[], Floats]  # worked out only on demand
    sent: Floats | None  # the true x, where it is known
    wanted: Floats  # by bundle, trial and lane; a search skips the trials that have 0
    root: float  # sqrt(a), by the `ridge` of the detector's row
    ordered: Callable[[], Factor]  # of `users` with that ridge, in the strategy's order
    stop: Ints  # a long kernel returns once another thread sets stop[0]

    @property
    def users(self) -> Channels:
        """The channels with a column for each user, which in the real model are real."""
        return self.channels.with_parts(self.prior.parts)

    @property
    def truth(self) -> Floats:
        """`sent`, for a reference that cannot do without it."""
        if self.sent is None:
            raise InputError(
                "this detector is a reference that is told the true x, so it cannot detect a given "
                "y. Use it in a sweep or in analyze, and detect with another, such as mmse or ep"
            )
        return self.sent

    @property
    def sigma_factor(self) -> Floats:
        """Return the sigma that the ridge stands for over the true one, by bundle and lane.

        It is 1 unless the ridge had to be raised to outlast rounding, which happens from about
        280 dB on. A decision must then expect the interference that the raised ridge lets through.
        """
        if not self.root:
            return np.ones(self.channels.which.shape)
        return np.maximum(self.channels.least_root / self.root, 1.0)

    def by_user(self, vectors: Floats) -> Floats:
        """A view of vectors, with the parts of a symbol."""
        return vectors.reshape(*vectors.shape[:2], self.prior.parts, -1, vectors.shape[-1])

    def rotated(self, factor: Factor) -> Floats:
        """Q^H [y; 0] for a factor of `channels` or of `users`, as a new array."""
        theirs = self.channels.with_parts(factor.F.shape[2])
        return factor.rotate(theirs.shaped(self.z), lambda: theirs.shaped(self.y()))


class Answer(NamedTuple):
    """The symbols in the order of A's columns, and a search's counts by bundle, trial and lane."""

    x: Floats
    cut_short: Floats | None = None
    nodes: Floats | None = None
