"""Put a probe to a user's function: fixed questions, whose answers show whether it has changed.

Question k is about matrix k of one of the sweep's ensembles. A matrix type makes that matrix, a
strategy orders it, and a detector decides on one noisy trial on it. An answer is a list of numbers:
a checksum of what must stay equal, and then any measurements, which rounding may move a little.
The list is empty if rounding could change the answer altogether.

A store keeps the answers and compares them with later ones. So the questions, and the way in which
an answer is condensed, are part of the store format.
"""

import math
import time
import zlib
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from sweep import limits
from sweep.evaluation import stacks
from sweep.evaluation.general import Solver
from sweep.model.channels.factors import augmented
from sweep.model.channels.in_lanes import Channels
from sweep.model.channels.transmission import Draws, Reception
from sweep.model.detectors.table import mmse_ridge
from sweep.numerics.arrays import Array, Floats
from sweep.numerics.streams import NOISE, normal_matrices, stream_key
from sweep.plugins.batches import channels_in_a_call, matrix_batches
from sweep.plugins.calling import Origin, Question, ask_order
from sweep.plugins.loading import Plugin
from sweep.workflow.cell import Setting, unpermuted
from sweep.workflow.sources import Source, Stack

Answers: TypeAlias = list[list[float]]

# The most questions in a probe, by the plug-in's axis. Large matrices get fewer, so that a probe's
# matrices have _ENTRIES_IN_A_PROBE entries in all, but never fewer than _LEAST_QUESTIONS.
_MOST_QUESTIONS = {"detector": 256, "strategy": 64, "matrix_type": 16}
_LEAST_QUESTIONS = 16
_ENTRIES_IN_A_PROBE = 2**21

_MOST_CHANNELS = 16  # in one call of a batched detector
_ENTRIES_OF_A_FILE = 2**18  # a probe uses a file's first matrices, up to so many entries, in turn

# A new probe of a slow function ends early: after the short time if it has enough answers by then,
# and after the long time in any case. The first call is not timed, as it may load a model.
_ENOUGH_ANSWERS = 64
_SHORT_SECONDS = 0.5
_LONG_SECONDS = 5.0

# A detector's noise starts at a quarter of its full size, and doubles twice in so many questions.
# A tree search takes far longer in more noise, and so runs out of time before it gets stuck.
_RISING_QUESTIONS = 16

# An iterative detector can be chaotic in more noise than it is told of. So a new probe asks each
# question again with this share more noise, which is far more than rounding would add. The answer
# counts only if its symbols stay, and the size of its estimates moves by less than _STEADY_SIZE.
_NUDGE = 1e-5
_STEADY_SIZE = 3e-3

_PROJECTIONS = 3  # the number of random directions along which a matrix is measured


@dataclass(frozen=True)
class ProbeTask:
    """One probe, with all that a worker needs to put it to a function."""

    plugin: Plugin
    source: Source  # as `probe_source` returns it
    setting: Setting | None  # the cell, which a matrix type does without
    # The number of answers that a store has to this probe, or 0 if the probe is new
    stored_answers: int = 0

    def run(self) -> Answers:
        """Return the function's answers, or raise PluginError if it fails on any question."""
        answers: Answers = []
        began = None
        # The function is told of less noise than it gets, so its likelihoods may underflow.
        with np.errstate(all="ignore"):
            for batch in matrix_batches(range(self._questions), self._batch_size):
                answers += self._ask(batch)
                began = began or time.monotonic()
                limit = _SHORT_SECONDS if len(answers) >= _ENOUGH_ANSWERS else _LONG_SECONDS
                if not self.stored_answers and time.monotonic() - began > limit:
                    break
        return answers

    @property
    def _questions(self) -> int:
        """The number of questions to ask, unless time runs out."""
        if self.stored_answers:
            return self.stored_answers
        affordable = max(
            _ENTRIES_IN_A_PROBE // (self.source.rows * self.source.n), _LEAST_QUESTIONS
        )
        questions = min(_MOST_QUESTIONS[self.plugin.axis], affordable)
        is_repetitive = self.plugin.axis != "detector" and "rng" not in self.plugin.wants
        if is_repetitive:  # the same matrix would only get the same answer
            return min(questions, self._population or questions)
        return questions

    @property
    def _population(self) -> int | None:
        """The number of different matrices that the source has, if that is finite."""
        if self.source.is_fixed:
            return 1
        return len(self.source.matrices) if isinstance(self.source, Stack) else None

    @property
    def _batch_size(self) -> int:
        """The most questions that are prepared together. A batched detector gets them at once."""
        most = min(self.plugin.declaration.batched or _MOST_CHANNELS, _MOST_CHANNELS)
        slots = self.setting.slots if self.setting else 1
        return channels_in_a_call(most, self.source.rows, self.source.n, 1, slots)

    def _ask(self, batch: range) -> Answers:
        """Return the answers to the questions with these numbers."""
        source = self.source
        if population := self._population:
            A = source.draw(range(population))[np.array(batch) % population]
        else:
            A = source.draw(batch)
        origin = Origin(source.key, batch.start, source.label)
        if self.setting is None:
            return measure_matrices(A)
        if self.plugin.axis == "strategy":
            return _orders(self.plugin, self.setting, A, origin, source.full_rank)
        channels = Channels(A, 2 if source.is_complex else 1)
        answers = _decisions(self.setting, channels, origin)
        if self.stored_answers:
            return answers
        nudged = _decisions(self.setting, channels, origin, noise_scale=1 + _NUDGE)
        return [_if_steady(*pair) for pair in zip(answers, nudged, strict=True)]


def probe_source(source: Source) -> Source:
    """Return a source's matrices for a probe: without rare sampling, and few enough to travel."""
    if isinstance(source, Stack):
        affordable = max(_ENTRIES_OF_A_FILE // (source.rows * source.n), 1)
        return source.restricted_to(range(min(affordable, _MOST_QUESTIONS["detector"])))
    return replace(source, is_weighted=False)


def measure_matrices(A: Floats) -> Answers:
    """Return a checksum of the shape, the norm and a few random projections of each matrix.

    A change of the entries moves each projection by about the norm of that change.
    """
    _, m, n = A.shape
    directions = normal_matrices(stream_key(0, "probe", n), NOISE, np.arange(_PROJECTIONS), m, n)
    answers = []
    for matrix in A:
        measurements = [float(np.linalg.norm(matrix)), *(directions * matrix).sum(axis=(1, 2))]
        answers.append([_checksum(np.array([m, n])), *map(_shortened, measurements)])
    return answers


def _orders(
    plugin: Plugin, setting: Setting, A: Floats, origin: Origin, full_rank: bool
) -> Answers:
    """Return a checksum of the order that a strategy gives each matrix.

    A matrix without full rank is first extended to [A; root I], as it is for `mmse-sic` in a sweep.
    """
    root = 0.0
    if not full_rank:
        root = setting.prior.sigma * math.sqrt(mmse_ridge(setting.prior))
    matrices = augmented(Channels(A, setting.alphabet.parts), root, slice(None))
    return [
        [_checksum(ask_order(plugin, matrix, setting.offered, origin.plus(k)))]
        for k, matrix in enumerate(matrices)
    ]


def _decisions(
    setting: Setting, channels: Channels, origin: Origin, noise_scale: float = 1.0
) -> Answers:
    """Return a checksum of a detector's symbols in one trial on each channel.

    If it returns estimates, each answer also has their mean absolute value. The detector gets the
    true channel, with the columns in their own order, so that its answers depend on no strategy.
    """
    solver = Solver(unpermuted(), setting)
    alphabet, declaration = setting.alphabet, setting.detector.declaration
    question = _noisy_question(solver, channels, origin, noise_scale)
    decisions = stacks.decide(solver, channels, question, None)
    symbols = channels.as_rows(decisions.in_lanes, 1, setting.slots)
    if not alphabet.is_complex:  # far outside the alphabet, rounding alone changes a whole number
        symbols = symbols.clip(-2 * alphabet.M, 2 * alphabet.M)
    # The points of a constellation need not be whole numbers, so they count in steps of 1/1024.
    answers: Answers = [[_checksum(np.rint(1024 * trial))] for trial in symbols]
    if declaration.returns == "estimates":
        floor = 0.1 * math.sqrt(alphabet.energy)  # so that estimates next to 0 all count as equal
        for answer, estimates in zip(answers, decisions.as_given, strict=True):
            size = np.abs(estimates).clip(max=limits.LARGEST).mean()
            answer.append(_shortened(floor + size))
    return answers


def _if_steady(answer: list[float], nudged: list[float]) -> list[float]:
    """Return a detector's answer, or an empty one if a nudge of the noise has changed it."""
    sizes = zip(answer[1:], nudged[1:], strict=True)
    if answer[0] == nudged[0] and all(math.isclose(*pair, rel_tol=_STEADY_SIZE) for pair in sizes):
        return answer
    return []


def _noisy_question(
    solver: Solver, channels: Channels, origin: Origin, noise_scale: float
) -> Question:
    """Return one trial on each channel, in so much noise that many decisions are close."""
    setting, prior = solver.setting, solver.prior
    draws = Draws(channels, origin.key, origin.first, range(1))
    sent, noise = draws.symbols(prior), draws.noise(prior.slots)

    def as_array(vectors: Floats) -> Array:
        return stacks.arrays_of(channels, vectors, 1, solver) * setting.alphabet.unit

    noiseless = as_array(Reception(channels, channels, sent, noise).y(0.0))
    sigmas = noise_scale * _noise_levels(solver, channels.A, origin.first)
    y = noiseless + as_array(noise) * sigmas.reshape(-1, *[1] * (noiseless.ndim - 1))
    x = as_array(sent) if setting.detector.declaration.reference else None
    return Question(stacks.matrices_of(channels, prior.parts), y, x, setting.offered, origin, 0)


def _noise_levels(solver: Solver, A: Floats, first: int) -> Floats:
    """Return the sigma, in the kernels' units, of the questions from number `first` on.

    At its full size, the noise after a matched filter has a standard deviation of half the distance
    between neighbouring symbols. A function that is told the cell's sigma gets at least that.
    """
    prior, plugin = solver.prior, solver.detector.plugin
    # This is exact for PAM and square QAM, and near enough for other constellations.
    levels_squared = max(solver.setting.alphabet.size, 2) ** (2 / prior.parts)
    half_distance = math.sqrt(3 * prior.energy / prior.parts / (levels_squared - 1))
    column_norms = np.sqrt(np.square(A).sum(axis=1).mean(axis=1))
    progress = np.minimum((first + np.arange(len(A))) / _RISING_QUESTIONS, 1)
    sigmas: Floats = half_distance * column_norms * 4 ** (progress - 1)
    if plugin and "sigma" in plugin.wants:
        return np.maximum(sigmas, prior.sigma)
    return sigmas


def _checksum(whole_numbers: Array) -> int:
    """Return 16 bits that depend on all of some whole numbers."""
    return zlib.crc32(whole_numbers.astype("<i8").tobytes()) & 0xFFFF


def _shortened(value: float) -> float:
    """Return a number with seven digits, which takes less room in JSON."""
    return float(f"{value:.7g}")
