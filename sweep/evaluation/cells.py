"""Cells that see the same matrices, and the one call that computes all that is asked of them."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from sweep.evaluation.orders import Orders
from sweep.evaluation.solving import Solver
from sweep.model import tuned
from sweep.model.measures import COUNTS
from sweep.model.probability import TIE
from sweep.model.rules import RULE
from sweep.model.simulation.failing import simulate_failing
from sweep.model.simulation.transmission import Listener, free_batches, listen
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.plugins.calls import Origin, fixed_batches
from sweep.workflow.settings import Setting, Strategy, unpermuted


class Cells:
    """Pairs of a strategy and a setting. What several have in common is computed once."""

    def __init__(self, cells: Sequence[tuple[Strategy, Setting]]) -> None:
        self.rules: Array = np.array([setting.rule for _, setting in cells], RULE)
        self.orders = Orders(cells, self.rules)
        self.formula: Ints = np.flatnonzero([s.detector.row.has_formula for _, s in cells])
        self.formula_orders = self.orders  # those that the detectors with a formula need
        if len(self.formula) < len(cells):
            theirs = [cells[c] for c in self.formula.tolist()]
            self.formula_orders = Orders(theirs, self.rules[self.formula])
        alike: dict[Any, list[int]] = {}
        for c, (strategy, setting) in enumerate(cells):
            if not setting.detector.row.has_formula:
                matters = setting.detector.row.depends_on_order
                alike.setdefault((strategy if matters else unpermuted(), setting), []).append(c)
        # The other detectors, each with the cells that it serves. Equal observations are adjacent.
        pairs = sorted(alike, key=lambda pair: pair[1].rule[:3])
        self.solvers = [(Solver(*pair), alike[pair]) for pair in pairs]

    @property
    def width(self) -> int:
        """Roughly, the rows of n numbers that are held for each matrix beside its own."""
        return len(self.orders) + len(self.solvers) + len(self.rules)

    def evaluate(
        self,
        A: Floats,
        key: int,
        first: int,
        source_label: str,
        *,
        trials: range,
        full_rank: bool = True,
        analyse: bool = False,
        compare: bool = False,
        failing: bool = False,
    ) -> dict[str, Array]:
        """Arrays by cell and matrix. A[0] is matrix number `first` of the stream `key`.

        `analyse` gives `log_sp` and `log_min_r`, and with `compare` also `change`. Trials give
        each of COUNTS. With `failing`, those of a detector with a formula are drawn given that
        they fail.
        """
        origin, found = Origin(key, first, source_label), dict[str, Array]()
        orders, uses = None, self.formula_orders.uses
        if analyse and full_rank:
            orders, uses = self.orders.find(A, origin), self.orders.uses[self.formula]
        if analyse:
            found |= self._analysis(A, orders, compare)
        if not trials:
            return found
        counts = np.empty((len(COUNTS), len(self.rules), len(A)))
        if len(self.formula):
            orders = self.formula_orders.find(A, origin) if orders is None else orders
            simulate = simulate_failing if failing else tuned.simulate
            counts[:, self.formula] = simulate(
                A, orders, uses, self.rules[self.formula], key, first, trials.start, trials.stop
            )
        for cells, solved in self._solved(A, origin, trials):
            counts[:, cells] = solved[:, None]
        return found | dict(zip(COUNTS, counts, strict=True))

    def _analysis(self, A: Floats, orders: Ints | None, compare: bool) -> dict[str, Array]:
        """With no orders, A lacks full rank: its smallest r_kk is 0, and nothing has an SP."""
        shape, formula = (len(self.rules), len(A)), self.formula
        log_sp, change = np.full(shape, np.nan), np.full(shape, np.nan, np.float32)
        log_min_r = np.full(shape, -np.inf, np.float32)
        if orders is not None:
            values, log_min_r[:] = tuned.analyse(A, orders, self.orders.uses, self.rules)
            log_sp[formula] = mine = values[formula]
            if compare and len(formula):
                base = self._unpermuted(A, values)
                change[formula] = 1.0 * (mine > base * (1 - TIE)) - (mine < base * (1 + TIE))
        return {"log_sp": log_sp, "log_min_r": log_min_r} | ({"change": change} if compare else {})

    def _unpermuted(self, A: Floats, log_sp: Floats) -> Floats:
        """ln SP in A's own order, for each cell with a formula; from another cell if one has it."""
        rules = self.rules.tolist()
        rows = {rules[c]: c for c in self.orders.cells_of(unpermuted())}
        lacking = list(dict.fromkeys(rules[c] for c in self.formula if rules[c] not in rows))
        if lacking:
            identity = np.tile(np.arange(A.shape[2]), (len(A), 1, 1))
            uses = np.zeros(len(lacking), np.int64)
            more = tuned.analyse(A, identity, uses, np.array(lacking, RULE))[0]
            rows |= {rule: row for row, rule in enumerate(lacking, start=len(log_sp))}
            log_sp = np.concatenate([log_sp, more])
        return log_sp[[rows[rules[c]] for c in self.formula]]

    def _solved(
        self, A: Floats, origin: Origin, trials: range
    ) -> Iterator[tuple[list[int], Floats]]:
        """The counts of each solver, by matrix, with the cells that they are for."""
        for theirs in (False, True):
            solvers = [one for one in self.solvers if bool(one[0].detector.plugin) == theirs]
            if not solvers:
                continue
            listeners = [
                Listener(solver.rules, partial(solver.answer, A, solver.orders(A, origin), origin))
                for solver, _ in solvers
            ]
            batches = fixed_batches(trials) if theirs else free_batches(trials, *A.shape[1:])
            counts = listen(A, listeners, origin.key, origin.first, batches, trials)
            yield from ((cells, counts[:, i]) for i, (_, cells) in enumerate(solvers))
