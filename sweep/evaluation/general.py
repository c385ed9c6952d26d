"""Put one cell's trials to its detector, built in or a user's.

The general path, which serves every model and detector: draw, transmit, detect and count.

It takes a stack a few bundles at a time. All cells share a channel's Gram matrix, cells with one
prior share the symbols and the matched filter, and cells with one ridge share the factors.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from importlib import import_module
from itertools import groupby

import numpy as np

from sweep.evaluation.orders import factor_in_order
from sweep.model.channels.in_lanes import Channels
from sweep.model.channels.transmission import Draws, Reception, batches, depth_of, estimated
from sweep.model.counts import TALLIED, tally
from sweep.model.detectors.problem import Answer, Problem
from sweep.model.rare.trials import Trials, Weights
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.simd import LANES
from sweep.numerics.streams import AIMING
from sweep.plugins.calling import Origin, ask_symbols, fixed_batches
from sweep.plugins.loading import Plugin
from sweep.workflow.cell import PLUGIN_SECONDS, Setting, Strategy

_GO_ON = np.zeros(1, np.int64)


class Solver:
    """One detector under one setting and, if it depends on the order, one strategy."""

    def __init__(self, strategy: Strategy, setting: Setting) -> None:
        self.strategy, self.setting, self.detector = strategy, setting, setting.detector
        self.prior, ridge = setting.prior, self.detector.row.ridge
        self.root = self.prior.sigma * math.sqrt(ridge(self.prior)) if ridge else 0.0

    def orders(self, A: Floats, origin: Origin) -> Ints:
        """By matrix, the strategy's order of the matrix that the detector works on."""
        users = Channels(A, self.prior.parts)
        factor = factor_in_order(users, self.root, self.strategy, self.setting, origin)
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
        """What the detector gets of these observations."""
        users = partial(channels.with_parts, self.prior.parts)
        return Problem(
            channels=channels,
            prior=self.prior,
            z=z,
            y=y,
            sent=sent,
            wanted=wanted,
            root=self.root,
            ordered=lambda: factor_in_order(
                users(), self.root, self.strategy, self.setting, origin
            ),
            stop=_GO_ON if stop is None else stop,
        )

    def hear(self, reception: Reception, origin: Origin, wanted: Floats) -> Problem:
        """The `problem` of a simulated transmission."""
        sigma = self.prior.sigma
        z, y = reception.z(sigma), partial(reception.y, sigma)
        return self.problem(reception.known, origin, z=z, y=y, wanted=wanted, sent=reception.sent)

    def answer(self, problem: Problem, origin: Origin, trials: range) -> Answer:
        """Detect. A user's function is given exactly these trials."""
        if plugin := self.detector.plugin:
            return Answer(self._ask(plugin, problem, origin, trials))
        assert self.detector.row.detect
        return self.detector.row.detect(problem, **self.detector.options)

    def centres(self, problem: Problem) -> tuple[Floats, Floats]:
        """Those on which a detector with decision boundaries decides, and their variances."""
        assert self.detector.row.centres
        found, variances = self.detector.row.centres(problem)
        return found, np.ascontiguousarray(variances)

    def _ask(self, plugin: Plugin, problem: Problem, origin: Origin, trials: range) -> Floats:
        channels, alphabet, slots = problem.channels, self.setting.alphabet, self.prior.slots
        y, offered = channels.as_rows(problem.y(), len(trials), slots), self.setting.offered
        if alphabet.is_complex:
            y = alphabet.unit * (y[..., : channels.rows] + 1j * y[..., channels.rows :])
        matrices = channels.matrices() if alphabet.is_complex else channels.A
        answers = [
            ask_symbols(plugin, A, rows, offered, origin.plus(b), trials.start)
            for b, (A, rows) in enumerate(
                zip(matrices, y if slots > 1 else y[:, :, 0], strict=True)
            )
        ]
        x = np.reshape(answers, (*y.shape[:3], -1))
        if alphabet.is_complex:
            x = np.concatenate([x.real, x.imag], axis=-1)
            x = np.rint(x / alphabet.unit) if alphabet.M else x
        return channels.as_vectors(x)

    def seconds(self, m: int, n: int) -> tuple[float, float]:
        """A rough guess at the time of one matrix, and at the longest time of one trial."""
        if self.detector.plugin:
            return PLUGIN_SECONDS, PLUGIN_SECONDS / 100
        row, users = self.detector.row, n // self.prior.parts
        setup = 1e-7 + 3e-11 * n**3
        if row.depends_on_order:
            setup += self.strategy.seconds(users)
        tree = (self.setting.alphabet.size + 1.0) ** min(users + 1, 20)
        nodes = min(row.nodes(n, self.detector.options), tree)
        return setup, self.prior.slots * (
            4e-9 * n
            + 1e-10 * n * n * row.products(n, self.detector.options)
            + nodes * (3e-8 + 2e-10 * n)
        )


def signal_of(solver: Solver) -> tuple[object, ...]:
    """Solvers that are equal in this share a `Reception`. Sorted by it, they are adjacent."""
    setting = solver.setting
    return setting.csi_sigma, setting.slots, setting.alphabet.label, setting.p, setting.active or 0


def simulate(
    solvers: Sequence[Solver], channels: Channels, origin: Origin, trials: range, rare: bool
) -> Floats:
    """Each of TALLIED over these trials, by solver and channel."""
    counts = np.zeros((len(TALLIED), len(solvers), channels.bundles, LANES))
    m, n = channels.m, channels.n
    depth = depth_of(m, n, max(solver.prior.slots for solver in solvers))
    size = max(1, depth // channels.bundles, min(depth, 2 * n)) * channels.copies
    for theirs, cuts in ((False, batches(trials, size)), (True, fixed_batches(trials))):
        chosen = [i for i, solver in enumerate(solvers) if bool(solver.detector.plugin) == theirs]
        for batch in cuts if chosen else ():
            draws = Draws(channels, origin.key, origin.first, batch)
            found = _tallies([solvers[i] for i in chosen], draws, origin, draws.among(trials), rare)
            for i, more in zip(chosen, found, strict=True):
                counts[:, i] += more.swapaxes(0, 1)
    by_lane = counts.reshape(len(TALLIED), len(solvers), -1)
    count, copies = channels.count, channels.copies
    if copies == 1:
        return by_lane[:, :, :count]
    by_copy = by_lane[:, :, : count * copies].reshape(*by_lane.shape[:2], count, copies)
    return np.asarray(by_copy.sum(axis=3))


def _tallies(
    solvers: Sequence[Solver], draws: Draws, origin: Origin, wanted: Floats, rare: bool
) -> Iterable[Floats]:
    channels = draws.channels
    for csi_sigma, informed in groupby(solvers, lambda solver: solver.setting.csi_sigma):
        known = estimated(channels, origin.key, origin.first, csi_sigma) if csi_sigma else channels
        for _, group in groupby(informed, signal_of):
            alike = list(group)
            prior = alike[0].prior
            reception = Reception(channels, known, draws.symbols(prior), draws.noise(prior.slots))
            for solver in alike:
                if rare and solver.setting.aim:
                    yield _aimed_tally(solver, reception, draws, origin, wanted)
                    continue
                answer = solver.answer(solver.hear(reception, origin, wanted), origin, draws.trials)
                yield tally(solver.prior, answer, reception.sent, wanted, wanted)


def _aimed_tally(
    solver: Solver, plain: Reception, draws: Draws, origin: Origin, wanted: Floats
) -> Floats:
    """Over trials that its method of rare sampling makes of the plain ones."""
    channels, prior = plain.channels, solver.prior

    def centres(z: Floats, y: Callable[[], Floats], sent: Floats) -> tuple[Floats, Floats]:
        return solver.centres(solver.problem(channels, origin, z=z, y=y, wanted=wanted, sent=sent))

    heard = Reception(channels, channels, plain.sent.copy(), plain.noise.copy())
    by_trial = wanted.shape[:2]
    trials = Trials(
        channels,
        solver.setting.alphabet,
        prior,
        sent=heard.sent.reshape(*by_trial, prior.parts, -1, LANES),
        noise=heard.noise.reshape(*by_trial, -1, LANES),
        has_interference=solver.root > 0,
        uniforms=partial(draws.stream, AIMING),
        centres=centres,
    )
    weights: Weights = import_module(f"sweep.model.rare.{solver.setting.aim}").aim(trials)
    answer = solver.answer(solver.hear(heard, origin, wanted), origin, draws.trials)
    counts = tally(prior, answer, heard.sent, wanted, wanted * weights.each)
    trial_count = wanted.sum(axis=1)
    counts[:, TALLIED.index("exposure")] = weights.exposure * trial_count
    counts[:, TALLIED.index("cut_short")] += weights.is_cut_short * trial_count
    return counts
