"""Put one cell's trials to its detector, built in or a user's."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from sweep.evaluation.orders import factor_in_order
from sweep.model.gram.channels import Channels
from sweep.model.gram.problem import Answer, Problem
from sweep.model.simulation.transmission import Reception
from sweep.numerics.arrays import Floats, Ints
from sweep.plugins.calls import Origin, ask_symbols
from sweep.plugins.loading import Plugin
from sweep.workflow.settings import PLUGIN_SECONDS, Setting, Strategy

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
