"""The path for detectors that work on stacks of matrices, as a user's function does.

Such a detector gets ordinary arrays with the channel as their first axis: A is (channel, row, user)
and y is (channel, trial, row), with an axis of slots in a frame. They are complex in the complex
model. The trials are drawn and scored as on the general path, with one channel in each lane of a
vector, so that every detector sees the same x and the same noise. This file converts between the
two layouts, once for all noise levels.

The work is cut into the batches of `plugins.batches`, which are the same in every run. So a batch
may reach past the matrices and trials that are asked for, and only those are counted.

A solver is a detector with a cell's prior and noise. Solvers with one `signal_key` get the same x.
The kernels hold vectors as (bundle, vector, part, entry, lane), where a bundle is LANES channels
and a complex number has two parts. Their symbols are the user's divided by `alphabet.unit`.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from sweep.evaluation.general import Solver
from sweep.model.channels.in_lanes import Channels, LazyStack, deal_into_lanes, matrices_from_lanes
from sweep.model.channels.transmission import Draws, Reception, estimated_channels
from sweep.model.counts import TALLIED, square_errors, tally
from sweep.model.detectors.problem import Answer, no_truth
from sweep.model.signal.priors import round_to_symbols
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.paired_sums import add_terms, remainder_name
from sweep.numerics.simd import LANES
from sweep.plugins.batches import (
    LONGEST_TRIAL_BATCH,
    channels_in_a_call,
    matrix_batches,
    trial_batches,
)
from sweep.plugins.calling import Origin, Question, ask_detector, describe_call
from sweep.plugins.declaring import MSE
from sweep.plugins.loading import USE_RNG, Plugin, PluginError

# A function that is not batched has its channels and trials drawn about so many numbers at a time.
_NUMBERS_AT_ONCE = 2**19
_CHECKED_TRIALS = 100  # a detector is asked twice about so many trials of a sweep's first matrix
_ROUNDING = 1e-3  # how far from a point a symbol may be: half precision, or four typed digits


class Matrices(NamedTuple):
    """The matrices that are asked for, and the way to their neighbours in a fixed batch."""

    stack: Floats | LazyStack  # (matrix, row, column), real
    origin: Origin  # the random stream, and the number of the stack's first matrix
    parts: int  # 2 if the stack holds the real models of complex matrices, and else 1
    full_rank: bool  # True if the matrices have full column rank
    # A function that returns the matrices with given numbers, as far as a file has them. It is None
    # if there are no matrices beside `stack`.
    draw: Callable[[range], Floats | LazyStack] | None

    @property
    def numbers(self) -> range:
        """The numbers of the matrices in `stack`."""
        return range(self.origin.first, self.origin.first + len(self.stack))

    def around(self, batch: range) -> "Matrices":
        """Return all the matrices of a batch. If `draw` is None, return those that `stack` has."""
        inside = _overlap(batch, self.numbers)
        if inside != batch and self.draw:
            return self._replace(stack=self.draw(batch), origin=self._origin_of(batch))
        places = _places(inside, self.numbers)
        return self._replace(stack=self.stack[places], origin=self._origin_of(inside))

    def _origin_of(self, batch: range) -> Origin:
        return self.origin._replace(first=batch.start)


class Decisions(NamedTuple):
    """A detector's answer to one question."""

    in_lanes: Floats  # the decided symbols as the kernels hold them, in A's own order
    as_given: Array  # the answer before any decision, shaped as y with users in place of rows
    outputs: dict[str, Floats]  # the further numbers that it declares, each (channel, trial)


class Scores(NamedTuple):
    """How a detector did on the counted trials of one batch."""

    counts: Floats  # (count of TALLIED, channel), summed over the trials
    variables: dict[str, Floats]  # those that it declares, each as (channel, trial)


def full_batch(solver: Solver, m: int, n: int, trials: range) -> int:
    """Return the most real m x n matrices that are drawn together for any of these trials.

    A batched function gets them in one call.
    """
    most = _plugin(solver).declaration.batched
    parts, slots = solver.prior.parts, solver.prior.slots
    shortest = min(map(len, trial_batches(trials[:LONGEST_TRIAL_BATCH])))
    if not most:
        return max(1, _NUMBERS_AT_ONCE // (m * n + shortest * slots * (m + n)))
    return channels_in_a_call(most, m // parts, n // parts, shortest, slots)


def simulate(solvers: Sequence[Solver], asked: Matrices, trials: range) -> dict[str, Floats]:
    """Return sums over these trials, each as (solver, matrix).

    There is one for each count of TALLIED, such as the wrong bits. Each variable that a detector
    declares, which is an output or `mse`, has two: the rounded sum, and what the rounding left
    over. A variable is NaN for the solvers that lack it. The solvers must be sorted by their
    `signal_key`.
    """
    shape = len(solvers), len(asked.stack)
    counts = np.zeros((len(TALLIED), *shape))
    pairs: dict[str, Floats] = {}
    same_batches: dict[tuple[int, int], list[int]] = {}
    for row, solver in enumerate(solvers):
        declaration = solver.detector.declaration
        same_batches.setdefault((declaration.batched, solver.prior.slots), []).append(row)
        for name in declaration.variables:
            if name not in pairs:
                pairs[name] = np.full((2, *shape), np.nan)
            pairs[name][:, row] = 0.0

    for rows in same_batches.values():
        for row, numbers, scores in _scored_batches(solvers, rows, asked, trials):
            counted = _overlap(numbers, asked.numbers)
            in_stack, in_batch = _places(counted, asked.numbers), _places(counted, numbers)
            counts[:, row, in_stack] += scores.counts[:, in_batch]
            for name, by_trial in scores.variables.items():
                sums, remainders = pairs[name][:, row, in_stack]
                add_terms(np.ascontiguousarray(by_trial[in_batch]), sums, remainders)

    values = dict(zip(TALLIED, counts, strict=True))
    for name, pair in pairs.items():
        values[name], values[remainder_name(name)] = pair
    return values


def _scored_batches(
    solvers: Sequence[Solver], rows: Sequence[int], asked: Matrices, trials: range
) -> Iterator[tuple[int, range, Scores]]:
    """Yield a solver's row, the numbers of a batch's matrices, and its scores on them.

    The solvers in these `rows` have the same batches. The longer a batch of trials is, the fewer
    matrices come with it. So the largest batches of matrices are drawn and ordered in turn, and
    each is then cut as finely as each batch of trials needs.
    """
    leader, (_, m, n) = solvers[rows[0]], asked.stack.shape
    size = full_batch(leader, m, n, trials)
    # If a call has one channel, it does not matter which others are drawn with it.
    cut = matrix_batches if _plugin(leader).declaration.batched else _cut_at_multiples
    for largest in cut(asked.numbers, size):
        outer = asked.around(largest)
        orders = {row: _orders(solvers[row], outer) for row in rows}
        for batch in trial_batches(trials):
            for part in cut(_overlap(largest, asked.numbers), full_batch(leader, m, n, batch)):
                inner = outer._replace(draw=None).around(part)
                places = _places(inner.numbers, outer.numbers)
                # If the channels cannot fill the lanes, each gets several, for different trials.
                copies = max(1, LANES // len(inner.stack)) if len(batch) > 1 else 1
                channels = Channels(inner.stack, inner.parts, copies)
                draws = Draws(channels, inner.origin.key, inner.origin.first, batch)
                for _, group in groupby(rows, lambda row: solvers[row].signal_key):
                    same_signal = list(group)
                    sent = _Transmission(solvers[same_signal[0]], draws, inner.origin, trials)
                    for row in same_signal:
                        order = None if (known := orders[row]) is None else known[places]
                        yield row, inner.numbers, sent.scores(solvers[row], order)


def _orders(solver: Solver, matrices: Matrices) -> Ints | None:
    """Return the user at each place as (matrix, place), or None if the detector ignores orders."""
    if not solver.detector.row.depends_on_order:
        return None
    known = _as_known(solver, Channels(matrices.stack, matrices.parts), matrices.origin)
    return solver.order_of(known, matrices.origin, matrices.full_rank)


def _as_known(solver: Solver, channels: Channels, origin: Origin) -> Channels:
    """Return the channels as a solver's receiver knows them, with any error of estimation."""
    if not solver.setting.csi_sigma:
        return channels
    return estimated_channels(channels, origin.key, origin.first, solver.setting.csi_sigma)


class _Transmission:
    """One batch of trials on one batch of channels, for all solvers with one `signal_key`.

    The detectors get all the trials of `draws`, but only those in `counted` go into the sums.
    """

    def __init__(self, solver: Solver, draws: Draws, origin: Origin, counted: range) -> None:
        prior, channels = solver.prior, draws.channels
        self._solver = solver
        self._channels = channels
        self._origin = origin
        self._trials = draws.trials
        self._counted = _places(_overlap(counted, draws.trials), draws.trials)
        self._is_counted = draws.among(counted)  # 1 or 0, as (bundle, trial, lane)
        self._sent = draws.symbols(prior)
        noise = draws.noise(prior.slots)
        self._A = matrices_of(_as_known(solver, channels, origin), prior.parts)
        self._noise = self._as_array(noise)
        self._noiseless = self._as_array(Reception(channels, channels, self._sent, noise).y(0.0))

    def scores(self, solver: Solver, order: Ints | None) -> Scores:
        """Put the trials to a solver, with the users in any `order` given, and score it."""
        declaration = _plugin(solver).declaration
        decisions = self._decide(solver, order)
        if self._origin.is_checked and self._trials.start < _CHECKED_TRIALS:
            self._check_repeats(solver, order, decisions)
        answer = Answer(decisions.in_lanes)
        counts = tally(solver.prior, answer, self._sent, self._is_counted, self._is_counted)
        by_channel = self._channels.sum_over_copies(counts.swapaxes(0, 1))
        variables = decisions.outputs
        if declaration.returns == "estimates":
            variables[MSE] = self._square_errors(decisions.as_given)
        return Scores(by_channel, {name: x[:, self._counted] for name, x in variables.items()})

    def _decide(self, solver: Solver, order: Ints | None) -> Decisions:
        """Return a solver's decisions at its noise level. It gets copies, which it may change."""
        y = self._noise.view(float) * solver.prior.sigma
        y += self._noiseless.view(float)
        y *= solver.setting.alphabet.unit
        x = self._x.copy() if _plugin(solver).declaration.reference else None
        # The caller of a PyTorch plug-in makes a copy of its own, in the module's precision.
        A = self._A if _plugin(solver).torch_use else self._A.copy()
        offered = solver.setting.offered
        question = Question(A, y.view(A.dtype), x, offered, self._origin, self._trials.start)
        return decide(solver, self._channels, question, order)

    def _check_repeats(self, solver: Solver, order: Ints | None, first: Decisions) -> None:
        """Raise PluginError unless a second call gives the same decisions."""
        if not np.array_equal(first.in_lanes, self._decide(solver, order).in_lanes):
            plugin, users = _plugin(solver), self._A.shape[2]
            where = describe_call(plugin, users, solver.setting.offered, self._origin)
            raise PluginError(f"{plugin.name} gave two different answers {where}: {USE_RNG}")

    @cached_property
    def _x(self) -> Array:
        """The true symbols, in the user's units."""
        return self._as_array(self._sent) * self._solver.setting.alphabet.unit

    def _square_errors(self, estimates: Array) -> Floats:
        """Return |estimate - x|^2 / E|x|^2 for the whole x of each trial, as (channel, trial)."""
        setting = self._solver.setting
        mean_square = setting.p * setting.alphabet.energy * setting.slots * estimates.shape[-1]
        shape = *estimates.shape[:2], -1
        real_estimates, real_x = (each.view(float).reshape(shape) for each in (estimates, self._x))
        return square_errors(real_estimates, real_x, 1 / mean_square)

    def _as_array(self, vectors: Floats) -> Array:
        return arrays_of(self._channels, vectors, len(self._trials), self._solver)


def decide(solver: Solver, channels: Channels, question: Question, order: Ints | None) -> Decisions:
    """Ask a solver's function, and return its checked answer. `channels` gives the lanes' layout.

    With an `order`, which is (channel, place), the function gets the users in that order.
    """
    plugin, alphabet = _plugin(solver), solver.setting.alphabet
    if order is not None:
        question = question._replace(A=_permuted(question.A, order))
        if question.x is not None:
            question = question._replace(x=_permuted(question.x, order))
    x, outputs = ask_detector(plugin, question)
    if order is not None:
        x = _permuted(x, np.argsort(order))

    def refuse(is_bad: Array, remedy: str) -> PluginError:
        origin = question.origin.plus(np.argwhere(is_bad)[0, 0])
        where = describe_call(plugin, x.shape[-1], question.offered, origin)
        entry = f"{x[is_bad][0]:.4g}" if alphabet.is_complex else x[is_bad][0]
        return PluginError(f"{plugin.name} returned the entry {entry} {where}: {remedy}")

    in_lanes = _vectors_of(channels, x, solver)
    advice = 'it must decide on each symbol, unless it has returns="estimates", and return'
    if plugin.declaration.returns == "estimates":
        furthest_move = round_to_symbols(solver.prior, in_lanes, solver.prior.p < 1)
        if furthest_move == np.inf and not np.isfinite(x).all():
            raise refuse(~np.isfinite(x), "an estimate must be a finite number")
    elif alphabet.is_complex:
        furthest_move = round_to_symbols(solver.prior, in_lanes, True)
        if furthest_move * alphabet.unit > _ROUNDING:
            points = alphabet.unit * arrays_of(channels, in_lanes, x.shape[1], solver)
            remedy = f"{advice} 0 or a point of `constellation`, whose mean energy is 1"
            with np.errstate(all="ignore"):
                distances = np.nan_to_num(np.abs(x - points), nan=np.inf)
            raise refuse(distances >= min(distances.max(), _ROUNDING), remedy)
    else:  # the real model also takes whole numbers outside the alphabet, as `ob` gives them
        is_bad = ~(np.abs(x) <= 2.0**53) | (x != np.rint(x))
        if is_bad.any():
            raise refuse(is_bad, f"{advice} whole numbers such as 0, +-1, ..., +-(2M - 1)")
    return Decisions(in_lanes, x, outputs)


def detect(solver: Solver, A: Floats, y: Floats) -> Floats:
    """Return a function's decisions on given observations, as (trial, slot, real entry of x).

    A: (1, m, n), one real matrix or real model. y: (trial, slot, m), real too.
    """
    if _plugin(solver).declaration.reference:
        raise no_truth()
    parts, origin = solver.prior.parts, Origin()
    channels = Channels(A, parts, copies=LANES)
    seen = _joined(y[None], parts)
    question = Question(matrices_of(channels, parts), seen, None, solver.setting.offered, origin, 0)
    order = solver.orders(A, origin) if solver.detector.row.depends_on_order else None
    in_lanes = decide(solver, channels, question, order).in_lanes
    x: Floats = channels.as_rows(in_lanes, *y.shape[:2])[0]
    return x * solver.setting.alphabet.unit


# --- Between the kernels' layout and the detector's ---


def matrices_of(channels: Channels, parts: int) -> Array:
    """Return the channels as (channel, row, user): complex if symbols have two parts."""
    H = channels.H if parts == channels.parts else channels.columns_as_real
    A = matrices_from_lanes(H, channels.count, channels.copies)
    return A.view(complex)[..., 0] if parts == 2 else A[..., 0]


def arrays_of(channels: Channels, vectors: Floats, trials: int, solver: Solver) -> Array:
    """Return vectors in lanes as (channel, trial, entry), with an axis of slots in a frame."""
    return _joined(channels.as_rows(vectors, trials, solver.prior.slots), solver.prior.parts)


def _joined(rows: Floats, parts: int) -> Array:
    """Return a copy of (channel, trial, slot, real entry) in the shape and type that y has."""
    by_part = rows.reshape(*rows.shape[:3], parts, -1)
    values = by_part.swapaxes(3, 4).copy()
    joined = values.view(complex)[..., 0] if parts == 2 else values[..., 0]
    return joined if rows.shape[2] > 1 else joined[:, :, 0]


def _vectors_of(channels: Channels, x: Array, solver: Solver) -> Floats:
    """Return an answer in the kernels' units, as (bundle, vector, part, user, lane)."""
    by_part = x.view(float).reshape(*x.shape[:2], solver.prior.slots, -1, solver.prior.parts)
    return deal_into_lanes(by_part, channels.copies, 1 / solver.setting.alphabet.unit)


def _permuted(array: Array, order: Ints) -> Array:
    """Return an array whose last axis, the users, is in each channel's own order."""
    places = order.reshape(len(order), *[1] * (array.ndim - 2), -1)
    return np.ascontiguousarray(np.take_along_axis(array, places, axis=-1))


# --- Small helpers ---


def _plugin(solver: Solver) -> Plugin:
    assert solver.detector.plugin
    return solver.detector.plugin


def _overlap(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


def _places(part: range, whole: range) -> slice:
    """Return where the numbers of `part` stand in `whole`."""
    return slice(part.start - whole.start, part.stop - whole.start)


def _cut_at_multiples(matrices: range, full_size: int) -> Iterator[range]:
    """Yield some matrices in parts that end at the multiples of `full_size`.

    Matrix 0 is a part of its own, since the detector is asked twice about it.
    """
    start = matrices.start
    while start < matrices.stop:
        stop = 1 if start == 0 else min((start // full_size + 1) * full_size, matrices.stop)
        yield range(start, stop)
        start = stop
