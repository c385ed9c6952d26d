"""Cells that see the same matrices, and the one call that computes all that is asked of them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sweep.evaluation import general
from sweep.evaluation.general import Solver
from sweep.evaluation.orders import Orders, factor_in_order
from sweep.model.babai import tuned
from sweep.model.channels.factors import Factor, factor_of
from sweep.model.channels.in_lanes import Channels, LazyStack, made, spread
from sweep.model.counts import SCORED, TALLIED
from sweep.model.rare.failing_trials import simulate_failing
from sweep.model.theory.formula import TIE, log_sps, logs
from sweep.model.theory.rules import RULE
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.plugins.calling import Origin
from sweep.workflow.cell import Setting, Strategy, unpermuted

Served = list[tuple[Solver, list[int]]]  # solvers, each with the cells that it serves
_HELD = 2**19  # numbers in one array of factors or trials: enough to pay for the calls from Python


class Cells:
    """Pairs of a strategy and a setting, of one model. What they have in common is computed once.

    The general path can do all of it. The tuned Babai kernels take over where they suit: in the
    real model, on real matrices and for failing trials.
    """

    def __init__(self, cells: Sequence[tuple[Strategy, Setting]]) -> None:
        self.pairs, self.parts = cells, max((s.alphabet.parts for _, s in cells), default=1)
        self.rules: Array = np.array([setting.rule for _, setting in cells], RULE)
        self.orders = Orders(cells, self.rules)
        self.formula: Ints = np.flatnonzero([setting.has_formula for _, setting in cells])
        self.formula_orders = self.orders  # those that the cells with a formula need
        if len(self.formula) < len(cells):
            theirs = [cells[c] for c in self.formula.tolist()]
            self.formula_orders = Orders(theirs, self.rules[self.formula])
        self.solvers = self._solvers([c for c, (_, s) in enumerate(cells) if not s.has_formula])

    @property
    def width(self) -> int:
        """Roughly, the rows of n numbers that are held for each matrix beside its own."""
        return len(self.orders) + len(self.solvers) + len(self.rules)

    def evaluate(
        self,
        A: Floats | LazyStack,
        key: int,
        first: int,
        source_label: str,
        *,
        trials: range,
        is_complex: bool = False,
        full_rank: bool = True,
        analyse: bool = False,
        compare: bool = False,
        failing: bool = False,
    ) -> dict[str, Array]:
        """Arrays by cell and matrix. A[0] is matrix number `first` of the stream `key`.

        If A `is_complex`, and always in the complex model, it holds real models. `analyse` gives
        `log_sp` and `log_min_r`, and with `compare` also `change`. Trials give each of TALLIED.
        With `failing`, they are drawn given that they fail, or aimed at errors, where they can be.
        """
        origin, shape = Origin(key, first, source_label), (len(self.rules), len(A))
        tallies = np.zeros((len(TALLIED) if trials else 0, *shape))
        found = dict(zip(TALLIED, tallies, strict=False))
        if analyse:  # without full rank the smallest r_kk is 0, and nothing has an SP
            found["log_sp"] = np.full(shape, np.nan)
            found["log_min_r"] = np.full(shape, -np.inf, np.float32)
            found |= {"change": np.full(shape, np.nan, np.float32)} if compare else {}
        parts = 2 if is_complex else self.parts
        all_general = self.parts == 2 or (is_complex and not failing)
        if not all_general:
            A = made(A)
            self._by_tuned_kernels(A, origin, trials, found, analyse and full_rank, failing)
        served = (self._all_solvers if all_general else self.solvers) if trials else []
        analyses = all_general and analyse and full_rank
        _, m, n = A.shape
        most = _HELD * parts // (n * (m // 4 + n + 8 + 2 * min(len(trials), 8 * n)))
        for part, copies in spread(len(A), most, len(trials)) if served or analyses else ():
            channels, here = Channels(A[part], parts, copies), origin.plus(part.start)
            mine = {name: values[:, part] for name, values in found.items()}
            if analyses:
                self._analyse(channels.with_parts(self.parts), here, mine)
            if served:
                counts = general.simulate(
                    [solver for solver, _ in served], channels, here, trials, failing
                )
                for i, (_, its) in enumerate(served):
                    tallies[:, its, part] = counts[:, i, None]
        return found

    @cached_property
    def _all_solvers(self) -> Served:
        return self._solvers(range(len(self.pairs)))

    def _solvers(self, cells: Sequence[int]) -> Served:
        alike: dict[tuple[Strategy, Setting], list[int]] = {}
        for c in cells:
            strategy, setting = self.pairs[c]
            matters = setting.detector.row.depends_on_order
            alike.setdefault((strategy if matters else unpermuted(), setting), []).append(c)
        served = [(Solver(*pair), its) for pair, its in alike.items()]
        return sorted(served, key=lambda one: (general.signal_of(one[0]), one[0].root))

    def _analyse(self, users: Channels, origin: Origin, found: dict[str, Array]) -> None:
        """Put the analytic values into `found`, from a factor for each order that is asked for."""
        for cells in self.orders.groups:
            factor = factor_in_order(users, 0.0, *self.pairs[cells[0]], origin)
            found["log_min_r"][cells] = logs(users.by_matrix(factor.r.min(axis=1))[:, 0].copy())
            if exact := [c for c in cells if self.pairs[c][1].has_formula]:
                found["log_sp"][exact] = _log_sp(users, factor, self.rules[exact])
        if "change" in found and len(self.formula):
            rules, places = np.unique(self.rules[self.formula], return_inverse=True)
            self._compare(found, _log_sp(users, factor_of(users, 0.0), rules)[places])

    def _by_tuned_kernels(
        self,
        A: Floats,
        origin: Origin,
        trials: range,
        found: dict[str, Array],
        analyse: bool,
        failing: bool,
    ) -> None:
        """Put the analytic values, and the counts of the cells with a formula, into `found`."""
        orders, uses, formula = None, self.formula_orders.uses, self.formula
        if analyse:
            orders, uses = self.orders.find(A, origin), self.orders.uses[formula]
            log_sp, found["log_min_r"][:] = tuned.analyse(A, orders, self.orders.uses, self.rules)
            found["log_sp"][formula] = log_sp[formula]
            if "change" in found and len(formula):
                self._compare(found, self._unpermuted(A, log_sp))
        if trials and len(formula):
            orders = self.formula_orders.find(A, origin) if orders is None else orders
            simulate, rules = simulate_failing if failing else tuned.simulate, self.rules[formula]
            counts = simulate(
                A, orders, uses, rules, origin.key, origin.first, trials.start, trials.stop
            )
            for name, values in zip(SCORED, counts, strict=True):
                found[name][formula] = values

    def _compare(self, found: dict[str, Array], base: Floats) -> None:
        mine = found["log_sp"][self.formula]
        found["change"][self.formula] = 1.0 * (mine > base * (1 - TIE)) - (mine < base * (1 + TIE))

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


def _log_sp(users: Channels, factor: Factor, rules: Array) -> Floats:
    """By rule and channel."""
    return users.by_matrix(log_sps(factor.r.reshape(users.bundles, -1), rules))[:, 0].T
