"""The general path, which serves every built-in detector in both models: draw, detect and count.

Channels come in bundles of LANES, with one channel in each lane of a vector. Where channels are
few, each has several lanes, its `copies`, which share out its trials. Signals have the axes
(bundle, vector, part, entry, lane), and a trial is as many vectors in a row as it has slots. A
complex number has two parts, and a real one has one. An order gives the user at each place.

All cells share a channel's Gram matrix, cells with one prior share the symbols and the matched
filter's output, and cells with one ridge a, which adds the rows sqrt(a) I to A, share the
triangular factors. An `origin` says which matrices of the sweep the channels are.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby

import numpy as np

from sweep.evaluation.orders import factor_in_order
from sweep.model.channels.checks import has_full_rank
from sweep.model.channels.factors import Factor
from sweep.model.channels.in_lanes import Channels
from sweep.model.channels.transmission import (
    Draws,
    Reception,
    batches,
    estimated_channels,
    trials_per_lane,
)
from sweep.model.counts import TALLIED, tally
from sweep.model.detectors.problem import Answer, Problem
from sweep.model.detectors.table import Aim, mmse_ridge
from sweep.model.rare.trials import Trials
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.simd import LANES
from sweep.numerics.streams import AIMING
from sweep.plugins.calling import Origin
from sweep.workflow.cell import PLUGIN_SECONDS, Setting, Strategy

_NEVER_STOP = np.zeros(1, np.int64)  # a `stop` flag for a Problem that nobody will set


class Solver:
    """A detector with a cell's prior and noise, and the strategy that orders its columns."""

    def __init__(self, strategy: Strategy, setting: Setting) -> None:
        self.strategy = strategy
        self.setting = setting
        self.detector = setting.detector
        self.prior = setting.prior
        # The detector works on B = [A; root I], or on A itself if this is 0.
        ridge = self.detector.row.ridge
        self.root = self.prior.sigma * math.sqrt(ridge(self.prior)) if ridge else 0.0

    @property
    def signal_key(self) -> tuple[object, ...]:
        """A key that is equal for the solvers that get the same x and know the same channel."""
        setting = self.setting
        active = setting.active or 0
        return setting.csi_sigma, setting.slots, setting.alphabet.label, setting.p, active

    def orders(self, A: Floats, origin: Origin) -> Ints:
        """Return `order_of` a stack of real matrices, which is (matrix, row, column)."""
        is_full_rank = bool(self.root) or bool(has_full_rank(A).all())
        return self.order_of(Channels(A, self.prior.parts), origin, is_full_rank)

    def order_of(self, channels: Channels, origin: Origin, full_rank: bool) -> Ints:
        """Return the order in which the detector takes the users, as (matrix, place).

        Without `full_rank`, A itself has no order. A detector with no ridge of its own then gets
        the order of `mmse-sic`.
        """
        root = self.root
        if not (root or full_rank):
            root = self.prior.sigma * math.sqrt(mmse_ridge(self.prior))
        users = channels.with_parts(self.prior.parts)
        factor = factor_in_order(users, root, self.strategy, self.setting, origin)
        return users.by_matrix(factor.places)[:, 0]

    def problem(
        self,
        channels: Channels,
        origin: Origin,
        *,
        z: Floats,
        y: Callable[[], Floats],
        wanted: Floats,
        sent: Floats | None = None,
        stop: Ints | None = None,
    ) -> Problem:
        """Return what the detector gets to know of some observations.

        z is A^H y, and `y` works the observations out on demand. `wanted` is 1 for the trials that
        count, `sent` is the true x, and a long kernel returns once another thread sets stop[0].
        """
        return Problem(
            channels=channels,
            prior=self.prior,
            z=z,
            y=y,
            sent=sent,
            wanted=wanted,
            ridge_root=self.root,
            ordered_factor=partial(self._ordered_factor, channels, origin),
            stop=_NEVER_STOP if stop is None else stop,
        )

    def build_problem(self, reception: Reception, origin: Origin, wanted: Floats) -> Problem:
        """Return the `problem` of a simulated transmission, at this solver's noise level."""
        sigma = self.prior.sigma
        z, y = reception.z(sigma), partial(reception.y, sigma)
        return self.problem(reception.known, origin, z=z, y=y, wanted=wanted, sent=reception.sent)

    def answer(self, problem: Problem) -> Answer:
        """Return the decisions of a built-in detector."""
        assert self.detector.row.detect
        return self.detector.row.detect(problem, **self.detector.options)

    def centres(self, problem: Problem) -> tuple[Floats, Floats]:
        """Return the soft values on which a linear detector decides, and their variances."""
        assert self.detector.row.centres
        centres, variances = self.detector.row.centres(problem)
        return centres, np.ascontiguousarray(variances)

    def seconds(self, m: int, n: int) -> tuple[float, float]:
        """Return the guessed seconds to prepare a real m x n matrix, and the most for one trial.

        The constants are times on a recent server core. Only their rough size matters.
        """
        if self.detector.plugin:
            channels_in_a_call = min(self.detector.plugin.declaration.batched, 32) or 1
            return PLUGIN_SECONDS / channels_in_a_call, PLUGIN_SECONDS / 100
        row, options = self.detector.row, self.detector.options
        users = n // self.prior.parts
        setup = 1e-7 + 3e-11 * n**3
        if row.depends_on_order:
            setup += self.strategy.seconds(users)
        whole_tree = (self.setting.alphabet.size + 1.0) ** min(users + 1, 20)
        nodes = min(row.nodes(n, options), whole_tree)
        vector = 4e-9 * n + 1e-10 * n * n * row.products(n, options) + nodes * (3e-8 + 2e-10 * n)
        return setup, self.prior.slots * vector

    def _ordered_factor(self, channels: Channels, origin: Origin) -> Factor:
        users = channels.with_parts(self.prior.parts)
        return factor_in_order(users, self.root, self.strategy, self.setting, origin)


def simulate(
    solvers: Sequence[Solver], channels: Channels, origin: Origin, trials: range
) -> Floats:
    """Return each count's sum over these trials, as (count of TALLIED, solver, channel).

    The solvers must be sorted by their `signal_key`. `origin` numbers the channels.
    """
    counts = np.zeros((len(TALLIED), len(solvers), channels.bundles, LANES))
    depth = trials_per_lane(channels.m, channels.n, max(solver.prior.slots for solver in solvers))
    trials_a_lane = max(1, depth // channels.bundles, min(depth, 2 * channels.n))
    for batch in batches(trials, trials_a_lane * channels.copies):
        draws = Draws(channels, origin.key, origin.first, batch)
        for i, batch_counts in enumerate(_tallies(solvers, draws, origin, draws.among(trials))):
            counts[:, i] += batch_counts.swapaxes(0, 1)

    return channels.sum_over_copies(counts)


def _tallies(
    solvers: Sequence[Solver], draws: Draws, origin: Origin, wanted: Floats
) -> Iterator[Floats]:
    """Yield each solver's counts over one batch of trials, as (bundle, count of TALLIED, lane).

    `wanted` is (bundle, trial, lane), with 1 for the trials that count and else 0.
    """
    channels = draws.channels
    for csi_sigma, same_knowledge in groupby(solvers, lambda solver: solver.setting.csi_sigma):
        known = (
            estimated_channels(channels, origin.key, origin.first, csi_sigma)
            if csi_sigma
            else channels
        )
        for _, group in groupby(same_knowledge, lambda solver: solver.signal_key):
            same_signal = list(group)
            prior = same_signal[0].prior
            reception = Reception(channels, known, draws.symbols(prior), draws.noise(prior.slots))
            for solver in same_signal:
                if aim := solver.setting.aim:
                    yield _aimed_tally(solver, aim, reception, draws, origin, wanted)
                else:
                    problem = solver.build_problem(reception, origin, wanted)
                    answer = solver.answer(problem)
                    yield tally(solver.prior, answer, reception.sent, wanted, wanted)


def _aimed_tally(
    solver: Solver, aim: Aim, plain: Reception, draws: Draws, origin: Origin, wanted: Floats
) -> Floats:
    """Return a solver's counts under rare sampling, as (bundle, count of TALLIED, lane).

    `aim` moves the symbols and the noise of the `plain` trials to where errors are likely, and
    gives each trial the weight that keeps the counts unbiased.
    """
    channels, prior = plain.channels, solver.prior

    def centres(z: Floats, y: Callable[[], Floats], sent: Floats) -> tuple[Floats, Floats]:
        return solver.centres(solver.problem(channels, origin, z=z, y=y, wanted=wanted, sent=sent))

    # `aim.draw` overwrites these copies of the symbols and the noise, through views of them.
    aimed = Reception(channels, channels, plain.sent.copy(), plain.noise.copy())
    bundles, trial_count, _ = wanted.shape
    trials = Trials(
        channels,
        solver.setting.alphabet,
        prior,
        sent=aimed.sent.reshape(bundles, trial_count, prior.parts, -1, LANES),
        noise=aimed.noise.reshape(bundles, trial_count, -1, LANES),
        has_interference=solver.root > 0,
        uniforms=partial(draws.stream, AIMING),
        centres=centres,
    )
    weights = aim.draw(trials)
    answer = solver.answer(solver.build_problem(aimed, origin, wanted))
    counts = tally(prior, answer, aimed.sent, wanted, wanted * weights.per_trial)
    wanted_trials = wanted.sum(axis=1)
    counts[:, TALLIED.index("exposure")] = weights.exposure * wanted_trials
    counts[:, TALLIED.index("cut_short")] += weights.is_cut_short * wanted_trials
    return counts
