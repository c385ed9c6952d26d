"""`mmse` on the users that truly send, with no chance of missing one or of a false alarm.

Each trial has users of its own, and so becomes a small channel of its own, cut out of the Gram
matrix. It is linear, so it is no bound: a detector that uses the alphabet can beat it.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from sweep.model.detectors import linear
from sweep.model.gram.channels import Channels
from sweep.model.gram.problem import Answer, Problem
from sweep.numerics.arrays import Floats, Ints, Mask
from sweep.numerics.simd import LANES

_STEP = 4  # trials are padded with columns of zeros to a multiple of this, and solved by width
_HELD = 2**19  # numbers in the Gram matrices of the trials that are solved at once


def detect_known_activity(problem: Problem) -> Answer:
    """Filter each trial for its active users."""
    sent = problem.truth
    dense = replace(problem, prior=problem.prior._replace(p=1.0, penalty=-math.inf))
    if problem.prior.p == 1:
        return linear.detect_linear(dense)
    users = problem.users
    sends = (_by_trial(problem, sent) != 0).any(axis=(3, 4))
    counts = sends.sum(axis=3) * (problem.wanted != 0)
    widths = np.minimum(-(-counts // _STEP) * _STEP, users.columns)
    x = np.zeros(sent.shape)
    for width in np.unique(widths[widths > 0]).tolist():
        trials = np.argwhere(widths == width)
        most = LANES * max(1, _HELD // (users.parts * width * width * LANES))
        for first in range(0, len(trials), most):
            _detect_senders(dense, _Senders(users, trials[first : first + most], sends, width), x)
    return Answer(x)


def _by_trial(problem: Problem, vectors: Floats) -> Floats:
    """A view by bundle, trial, lane, slot, part and entry."""
    bundles, trials, _ = problem.wanted.shape
    shape = bundles, trials, problem.prior.slots, problem.prior.parts, -1, LANES
    return np.moveaxis(vectors.reshape(shape), -1, 2)


def _detect_senders(problem: Problem, senders: "_Senders", x: Floats) -> None:
    """Put the answers of some trials into x."""
    trial = senders.trial
    places = *(one[..., None] for one in trial), slice(None), slice(None), senders.chosen

    def y() -> Floats:
        return np.ascontiguousarray(np.moveaxis(_by_trial(problem, problem.y())[trial], 1, -1))

    sends = senders.sends[..., None, None]
    z = _by_trial(problem, problem.z)[places] * sends  # by bundle, lane, user, slot and part
    z = np.ascontiguousarray(z.transpose(0, 3, 4, 2, 1))
    found = linear.detect_linear(replace(problem, channels=senders, z=z, y=y)).x
    _by_trial(problem, x)[places] = found.transpose(0, 4, 3, 1, 2) * sends


class _Senders(Channels):
    """For each of some trials, given as (bundle, trial, lane), the columns of its active users."""

    def __init__(self, users: Channels, trials: Ints, sends: Mask, width: int) -> None:
        shape = len(trials), users.parts * users.rows, users.parts * width
        super().__init__(np.broadcast_to(np.nan, shape), users.parts)  # only G and H are needed
        self._users, self.trial = users, tuple(np.moveaxis(trials[self.which], -1, 0))
        self.size = users.size[self.trial[0], self.trial[2]]
        # By bundle, lane and place: the user, and whether it sends. Those that do come first.
        self.chosen = np.argsort(~sends[self.trial], axis=-1, kind="stable")[..., :width]
        self.sends = np.take_along_axis(sends[self.trial], self.chosen, axis=-1)

    @cached_property
    def H(self) -> Floats:
        bundle, _, lane = (one[..., None] for one in self.trial)
        columns = self._users.H[bundle, self.chosen, :, :, lane] * self.sends[..., None, None]
        return np.ascontiguousarray(np.moveaxis(columns, 1, -1))

    @cached_property
    def G(self) -> Floats:
        whole, (bundle, _, lane) = self._users.G, self.trial
        chosen, sends = (one.swapaxes(1, 2).copy() for one in (self.chosen, self.sends))
        n, parts = whole.shape[1:3]
        # Places in the flat array, since NumPy gathers by one index far faster than by five
        columns = (bundle[:, None] * n + chosen) * (parts * n * LANES) + lane[:, None]
        rows = (np.arange(parts)[:, None, None] * n + chosen[:, None]) * LANES
        G: Floats = whole.take(columns[:, :, None, None] + rows[:, None])
        G[:, -_STEP:] *= sends[:, -_STEP:, None, None]
        G[:, :, :, -_STEP:] *= sends[:, None, None, -_STEP:]
        return G
