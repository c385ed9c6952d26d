"""Draw the symbols x and the noise v of some trials, and send them through the channels.

This serves the general path, on which any detector runs. The Babai detectors also have tuned
kernels that draw their own trials. Both use the same random streams, so every detector sees the
same x and v. A *trial* is one frame of `slots` vectors, and the later slots of a frame take
further rows of the same streams.

Kernels solve LANES problems at once, one in each *lane* of a SIMD vector, and the lanes of one
vector are a *bundle*. `Channels` gives each channel `copies` lanes, which take its trials in turn.
Vectors have the axes (bundle, vector, part, entry, lane). The vectors of a lane are its trials one
after another, slot by slot, and a complex number has a real and an imaginary part.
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
from sweep.numerics.streams import ACTIVITY, CSI, NOISE, SIGNAL, draw_in_lanes, normal_matrices

# The usual count of numbers in a batch: few enough for the caches, and enough to pay for the calls.
_USUAL_NUMBERS = 2**18

# A batch grows up to this count if it takes more trials to pay for factoring the matrices anew.
_MOST_NUMBERS = 2**22


def trials_per_lane(m: int, n: int, slots: int) -> int:
    """Return the most trials that a lane takes in one batch, for real m x n matrices."""
    numbers_per_trial = LANES * (m + n) * slots
    usual = _USUAL_NUMBERS // numbers_per_trial
    worth_factoring = min(8 * n, _MOST_NUMBERS // numbers_per_trial)
    return max(1, usual, worth_factoring)


def batches(trials: range, size: int) -> Iterator[range]:
    """Cut a range of trials into ranges of `size` trials. The last may be shorter."""
    return (trials[start : start + size] for start in range(0, len(trials), size))


class Draws:
    """The random numbers of one batch of trials on some channels. Each stream is drawn only once.

    Attributes
    ----------
    channels
        The channels, which say how the trials are spread over the lanes.
    key
        The key of the random streams.
    first
        The matrix number that the first of the channels has in those streams.
    trials
        The numbers of the trials, which every channel gets.
    trial_numbers
        The number of each trial, with the axes (bundle, trial, lane). It is past the end of
        `trials` wherever a lane has no trial to run.
    """

    def __init__(self, channels: Channels, key: int, first: int, trials: range) -> None:
        self.channels = channels
        self.key = key
        self.first = first
        self.trials = trials
        lanes = np.arange(channels.bundles * LANES).reshape(-1, 1, LANES)
        trials_of_first_copy = np.arange(trials.start, trials.stop, channels.copies)[:, None]
        self.trial_numbers: Floats = (trials_of_first_copy + lanes % channels.copies).astype(float)
        is_spare_lane = lanes >= channels.count * channels.copies
        self.trial_numbers += np.where(is_spare_lane, len(trials), 0)
        self._drawn: dict[tuple[int, int], Floats] = {}

    def among(self, trials: range) -> Floats:
        """Return, by bundle, trial and lane, 1 where the batch has one of `trials`, and else 0."""
        stop = min(trials.stop, self.trials.stop)
        return ((trials.start <= self.trial_numbers) & (self.trial_numbers < stop)).astype(float)

    def stream(self, purpose: int, rows: int, normal: bool = False) -> Floats:
        """Return so many `rows` of uniforms, or of standard normals, for each trial.

        `purpose` names the stream, such as NOISE. The result has the axes (bundle, trial, row,
        lane), and a later call returns the same array.
        """
        if (purpose, rows) not in self._drawn:
            matrix_numbers = (self.channels.matrix_of_lane + self.first).astype(float)
            drawn = _draw(self.key, purpose, matrix_numbers, self.trial_numbers, rows, normal)
            self._drawn[purpose, rows] = drawn
        return self._drawn[purpose, rows]

    def noise(self, slots: int) -> Floats:
        """Return the standard noise v / sigma, with the axes (bundle, vector, part, row, lane)."""
        channels = self.channels
        drawn = self.stream(NOISE, slots * channels.m, normal=True)
        return drawn.reshape(channels.bundles, -1, channels.parts, channels.rows, LANES)

    def symbols(self, prior: Prior) -> Floats:
        """Return signals x from a prior, with the axes (bundle, vector, part, column, lane).

        The result has as many parts as the channels, even if the prior has another number.
        """
        n = self.channels.n
        draws_lots = prior.parts == 2 and prior.p < 1  # to decide which complex users are active
        lots = self.stream(ACTIVITY, n // 2) if draws_lots else np.zeros((0, 0, 0, LANES))
        shape = self.channels.bundles, -1, prior.parts, n // prior.parts, LANES
        uniforms = self.stream(SIGNAL, prior.slots * n).reshape(shape)
        return self.channels.shaped(draw_symbols(prior, uniforms, lots))


class Reception:
    """What a receiver observes of some signals and standard noise, at any noise level sigma.

    Attributes
    ----------
    channels
        The true channels A.
    known
        The channels as the receiver knows them. With perfect knowledge, this is `channels` itself.
    sent
        The signals x, with the axes (bundle, vector, part, column, lane).
    noise
        The standard noise v / sigma, with the axes (bundle, vector, part, row, lane).
    """

    def __init__(self, channels: Channels, known: Channels, sent: Floats, noise: Floats) -> None:
        self.channels = channels
        self.known = known
        self.sent = sent
        self.noise = noise

    def y(self, sigma: float) -> Floats:
        """Return the observations y = A x + v, shaped as `noise`."""
        return self._noiseless + sigma * self.noise

    def z(self, sigma: float) -> Floats:
        """Return the matched filter's output z = H^H y for the known channels H, shaped as `sent`.

        After the first sigma, this costs only O(n) a vector.
        """
        matched_signal, matched_noise = self._matched
        z = sigma * matched_noise
        z += matched_signal
        return z

    @cached_property
    def _noiseless(self) -> Floats:
        """The observations A x without noise."""
        return times(self.channels.H, self.sent)

    @cached_property
    def _matched(self) -> tuple[Floats, Floats]:
        """The matched filter's outputs for A x and for the standard noise."""
        H = self.known.H
        if self.known is self.channels:
            matched_signal = adjoint_times(self.known.G, self.sent)  # G = H^H H is Hermitian
        else:
            matched_signal = adjoint_times(H, self._noiseless)
        return matched_signal, adjoint_times(H, self.noise)


def estimated_channels(channels: Channels, key: int, first: int, csi_sigma: float) -> Channels:
    """Return the channels A + E that a receiver with a Gaussian estimation error E knows.

    Each real part of E has the standard deviation `csi_sigma`, and all values of `csi_sigma` scale
    the same draw. The first of the channels is matrix number `first` of the streams with this key.
    """
    numbers = np.arange(first, first + channels.count)
    parts = [
        normal_matrices(key, CSI + part, numbers, channels.rows, channels.columns)
        for part in range(channels.parts)
    ]
    error = real_model(parts[0] + 1j * parts[1]) if channels.parts == 2 else parts[0]
    return Channels(channels.A + csi_sigma * error, channels.parts, channels.copies)


@kernel
def _draw(
    key: int, purpose: int, matrix_numbers: Floats, trial_numbers: Floats, rows: int, normal: bool
) -> Floats:
    """Return the uniforms, or standard normals, that one stream holds for each matrix and trial.

    matrix_numbers: (bundle, lane).
    trial_numbers: (bundle, trial, lane).
    Returns: (bundle, trial, row, lane).
    """
    bundles, depth, _ = trial_numbers.shape
    drawn = empty((bundles, depth, rows, LANES))
    for b in range(bundles):
        for t in range(depth):
            matrices, trials = load(matrix_numbers, b), load(trial_numbers, (b, t))
            draw_in_lanes(key, purpose, matrices, trials, normal, drawn[b, t])
    return drawn
