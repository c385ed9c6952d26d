"""Run a detector that has no formula, built in or a user's, on tiles of observations."""

import math
from importlib import import_module

import numpy as np

from sweep.evaluation.orders import Orders
from sweep.model.detectors.ridge import Problem, Solution, augment
from sweep.model.rules import RULE
from sweep.model.simulation.transmission import as_rows, as_tiles
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.plugins.calls import Origin, ask_symbols
from sweep.workflow.settings import PLUGIN_SECONDS, Setting, Strategy

_AUGMENTED = 2**18  # numbers of B that are ordered at once


class Solver:
    """One detector under one setting and, if it depends on the order, one strategy."""

    def __init__(self, strategy: Strategy, setting: Setting) -> None:
        self.setting, self.detector = setting, setting.detector
        self.rules: Array = np.array([setting.rule], RULE)
        ordered = self.detector.row.depends_on_order
        self.asked = Orders([(strategy, setting)], self.rules) if ordered else None

    def orders(self, A: Floats, origin: Origin) -> Ints:
        """By matrix, the strategy's order of the matrix that the detector works on."""
        count, m, n = A.shape
        if self.asked is None:
            return np.tile(np.arange(n), (count, 1))
        step = max(1, _AUGMENTED // ((m + n) * n))
        parts = [
            self.asked.find(self._augmented(A[start : start + step])[0], origin.plus(start))[:, 0]
            for start in range(0, count, step)
        ]
        return np.concatenate(parts)

    def answer(
        self,
        A: Floats,
        orders: Ints,
        origin: Origin,
        part: slice,
        trials: range,
        y: Floats,
        stop: Ints | None = None,
    ) -> Solution:
        """Detect these trials, whose tiles are y, on a part of the stack."""
        if plugin := self.detector.plugin:
            answers, offered = [], self.setting.offered
            for b, tiles in enumerate(y, start=part.start):
                rows = as_rows(tiles, len(trials))
                answers.append(
                    ask_symbols(plugin, A[b], rows, offered, origin.plus(b), trials.start)
                )
            return np.stack([as_tiles(x) for x in answers]), 0.0
        stop = np.zeros(1, np.int64) if stop is None else stop
        problem = Problem(A[part], *self._augmented(A[part]), self.rules, orders[part], stop)
        solve = import_module(f"sweep.model.detectors.{self.detector.row.file}").solve
        return solve(problem, y, len(trials), **self.detector.options)  # type: ignore[no-any-return]

    def seconds(self, m: int, n: int) -> tuple[float, float]:
        """A rough guess at the time of one matrix, and at the longest time of one trial."""
        if self.detector.plugin:
            return PLUGIN_SECONDS, PLUGIN_SECONDS / 100
        setup = 2e-6 + 8e-10 * (m + n) * n * max(n, 32)
        tree = (2.0 * self.setting.alphabet.M + 1) ** min(n + 1, 20)
        nodes = min(self.detector.row.nodes(n, self.detector.options), tree)
        trial = 4e-9 * (m + n) + 2e-10 * n * (2 * m + n) + nodes * (3e-8 + 2e-10 * n)
        return setup + (self.asked.seconds(n) if self.asked else 0.0), trial

    def _augmented(self, A: Floats) -> tuple[Floats, Floats]:
        if (ridge := self.detector.row.ridge) is None:
            return A, np.zeros(len(A))
        M, p, sigma, penalty, _ = self.rules.item()
        return augment(A, sigma * math.sqrt(ridge(M, p, penalty)))
