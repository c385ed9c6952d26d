"""The trials of the general path: draw symbols and noise, and send them through the channels.

The streams are those of the tuned kernels, so every detector sees the same x and v. The later slots
of a frame take further rows of the same streams.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sweep.model.channels.checks import real_model
from sweep.model.channels.in_lanes import Channels
from sweep.model.signal.priors import Prior, draw_symbols
from sweep.numerics.arrays import Floats
from sweep.numerics.compiling import kernel
from sweep.numerics.lanes import adjoint_times, times
from sweep.numerics.memory import empty
from sweep.numerics.simd import LANES, load
from sweep.numerics.streams import ACTIVITY, CSI, NOISE, SIGNAL, in_lanes, normal_matrices

_HELD = 2**18  # numbers in one array: few for the caches, and enough to pay for the calls
_MOST = 2**22  # and where more are needed to pay for factoring the matrices anew


def depth_of(m: int, n: int, slots: int) -> int:
    """The most trials that a lane takes at once."""
    each = LANES * (m + n) * slots
    return max(1, _HELD // each, min(8 * n, _MOST // each))


def batches(trials: range, size: int) -> Iterator[range]:
    """These trials, so many at a time."""
    return (trials[start : start + size] for start in range(0, len(trials), size))


class Draws:
    """The random numbers of some trials. Channel 0 is number `first` of the stream `key`."""

    def __init__(self, channels: Channels, key: int, first: int, trials: range) -> None:
        self.channels, self.key, self.first, self.trials = channels, key, first, trials
        lanes = np.arange(channels.bundles * LANES).reshape(-1, 1, LANES)
        steps = np.arange(trials.start, trials.stop, channels.copies)[:, None]
        # By bundle, trial and lane: the trial's number, which is past the end in a spare lane
        self.numbers: Floats = steps + lanes % channels.copies + 0.0
        self.numbers += (lanes >= channels.count * channels.copies) * len(trials)
        self._drawn: dict[tuple[int, int], Floats] = {}

    def among(self, trials: range) -> Floats:
        """By bundle, trial and lane, 1 for these trials and else 0."""
        last = min(trials.stop, self.trials.stop)
        return ((trials.start <= self.numbers) & (self.numbers < last)).astype(float)

    def stream(self, purpose: int, rows: int, normal: bool = False) -> Floats:
        """Uniforms or standard normals, by bundle, trial, row and lane."""
        if (purpose, rows) not in self._drawn:
            matrices = (self.channels.which + self.first).astype(float)
            drawn = _draw(self.key, purpose, matrices, self.numbers, rows, normal)
            self._drawn[purpose, rows] = drawn
        return self._drawn[purpose, rows]

    def noise(self, slots: int) -> Floats:
        """v / sigma."""
        channels, m = self.channels, self.channels.m
        drawn = self.stream(NOISE, slots * m, normal=True)
        return drawn.reshape(channels.bundles, -1, channels.parts, channels.rows, LANES)

    def symbols(self, prior: Prior) -> Floats:
        """x, with the parts of the channels."""
        n = self.channels.n
        shape = self.channels.bundles, -1, prior.parts, n // prior.parts, LANES
        draws_lots = prior.parts == 2 and prior.p < 1
        lots = self.stream(ACTIVITY, n // 2) if draws_lots else np.zeros((0, 0, 0, LANES))
        uniforms = self.stream(SIGNAL, prior.slots * n).reshape(shape)
        return self.channels.shaped(draw_symbols(prior, uniforms, lots))


class Reception:
    """y = A x + sigma v at any sigma, for a receiver that takes the channels to be `known`."""

    def __init__(self, channels: Channels, known: Channels, sent: Floats, noise: Floats) -> None:
        self.channels, self.known, self.sent, self.noise = channels, known, sent, noise

    def y(self, sigma: float) -> Floats:
        """The observations."""
        return self._clean + sigma * self.noise

    def z(self, sigma: float) -> Floats:
        """The matched filter's output. After the first sigma it costs O(n) a vector."""
        clean, noise = self._matched
        z = sigma * noise
        z += clean
        return z

    @cached_property
    def _clean(self) -> Floats:
        return times(self.channels.H, self.sent)

    @cached_property
    def _matched(self) -> tuple[Floats, Floats]:
        H = self.known.H
        is_perfect = self.known is self.channels
        clean = adjoint_times(*(self.known.G, self.sent) if is_perfect else (H, self._clean))
        return clean, adjoint_times(H, self.noise)


def estimated(channels: Channels, key: int, first: int, csi_sigma: float) -> Channels:
    """A + E, where each real part of E has this standard deviation. All sizes of E share a draw."""
    numbers, size = np.arange(first, first + channels.count), (channels.rows, channels.columns)
    E = [normal_matrices(key, CSI + part, numbers, *size) for part in range(channels.parts)]
    error = real_model(E[0] + 1j * E[1]) if channels.parts == 2 else E[0]
    return Channels(channels.A + csi_sigma * error, channels.parts, channels.copies)


@kernel
def _draw(
    key: int, purpose: int, matrices: Floats, trials: Floats, rows: int, normal: bool
) -> Floats:
    bundles, depth, _ = trials.shape
    out = empty((bundles, depth, rows, LANES))
    for b in range(bundles):
        for t in range(depth):
            in_lanes(key, purpose, load(matrices, b), load(trials, (b, t)), normal, out[b, t])
    return out
