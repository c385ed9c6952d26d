"""Cells that see the same matrices, and the one call that computes all that is asked of them.

Here a cell is a pair of a Strategy, which orders A's columns, and a Setting, which has the prior,
the noise and the detector. SP is the success probability, and r_kk is a diagonal entry of R in
A = QR. Only the Babai detectors have a formula for the SP. A cell's rule is the record of numbers
that the formula gets of it. A solver is a detector that is ready to run in a cell.

A path is a family of kernels: the tuned ones for the real model's Babai detectors (or their form
that draws only failing trials), the general ones for any built-in detector, or those on stacks for
a user's. `parts` is 2 for complex numbers and 1 for real ones. TALLIED names all the counts of a
simulation, and SCORED those that the tuned kernels have.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from sweep.evaluation import general, stacks
from sweep.evaluation.general import Solver
from sweep.evaluation.orders import Orders, factor_in_order
from sweep.evaluation.paths import NumericalPath, choose_paths
from sweep.model.babai import tuned
from sweep.model.channels.factors import Factor, factor_of
from sweep.model.channels.in_lanes import Channels, LazyStack, as_array, split_stack
from sweep.model.counts import SCORED, TALLIED
from sweep.model.rare.failing_trials import simulate_failing
from sweep.model.sums import sp_change
from sweep.model.theory.formula import log_sps, logs
from sweep.model.theory.rules import RULE
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.plugins.calling import Origin
from sweep.workflow.cell import Setting, Strategy, unpermuted

Values: TypeAlias = dict[str, Array]  # named arrays with the axes (cell, matrix)

# The most numbers in one array of factors or trials: enough to pay for the calls from Python
_NUMBERS_AT_ONCE = 2**19


class SharedSolver(NamedTuple):
    """A solver, and the cells that get its counts. They differ only in a strategy it ignores."""

    solver: Solver
    cells: list[int]


class Cells:
    """Some cells of one model and one kind of sampling. What they share is computed once."""

    def __init__(self, cells: Sequence[tuple[Strategy, Setting]]) -> None:
        self.pairs = cells
        self.parts = max((setting.alphabet.parts for _, setting in cells), default=1)  # of a symbol
        self.rules: Array = np.array([setting.rule for _, setting in cells], RULE)
        self.orders = Orders(cells, self.rules)

        # The cells that have a formula, and the orders that those alone need
        self.formula: Ints = np.flatnonzero([setting.has_formula for _, setting in cells])
        self.formula_orders = self.orders
        if len(self.formula) < len(cells):
            with_formula = [cells[c] for c in self.formula.tolist()]
            self.formula_orders = Orders(with_formula, self.rules[self.formula])

        # The solvers of the other cells
        without_formula = [c for c, (_, setting) in enumerate(cells) if not setting.has_formula]
        self.solvers = self._shared_solvers(without_formula)

    @property
    def width(self) -> int:
        """Roughly how many rows of n numbers are held for each matrix, beside its own rows."""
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
        draw: Callable[[range], Floats | LazyStack] | None = None,
    ) -> Values:
        """Return the cells' values on a stack of real matrices, each as (cell, matrix).

        A[0] is matrix number `first` of the random stream `key`, and of the matrix type with the
        `source_label`. If A `is_complex`, as it always is in the complex model, it holds the real
        models of complex matrices.

        Any `trials` give each count of TALLIED. `analyse` gives `log_sp` and `log_min_r`, and with
        `compare` also `change`, the sign of the SP's change against A's own order. Without
        `full_rank`, the smallest r_kk is 0 and no cell has an SP.

        A user's detector may add variables of its own: see `stacks.simulate`. If it is batched, it
        may need matrices next to those in A, which `draw` returns from their numbers.
        """
        origin = Origin(key, first, source_label)
        shape = len(self.pairs), len(A)
        values: Values = {}
        if trials:
            values |= {name: np.zeros(shape) for name in TALLIED}
        if analyse:
            values["log_sp"] = np.full(shape, np.nan)
            values["log_min_r"] = np.full(shape, -np.inf, np.float32)
        if analyse and compare:
            values["change"] = np.full(shape, np.nan, np.float32)
        analyse = analyse and full_rank

        # All cells are analysed on one path, and all that have a formula are simulated on one.
        typical_cell = self.formula[0] if len(self.formula) else 0
        paths = choose_paths(self.pairs[typical_cell][1], is_complex)
        orders = None
        if paths.analysis is NumericalPath.TUNED:
            A = as_array(A)
            if analyse:
                orders = self._analyse_tuned(A, origin, values)
        is_tuned = paths.trials in (NumericalPath.TUNED, NumericalPath.FAILING)
        if trials and is_tuned:
            self._simulate_tuned(paths.trials, as_array(A), orders, origin, trials, values)

        solvers_by_path: dict[NumericalPath, list[SharedSolver]] = defaultdict(list)
        if trials:
            untuned_solvers = self.solvers if is_tuned else self._all_solvers
            for each in untuned_solvers:
                solvers_by_path[choose_paths(each.solver.setting, is_complex).trials].append(each)
        parts = 2 if is_complex else self.parts
        solvers = solvers_by_path[NumericalPath.GENERAL]
        analyse_generally = analyse and paths.analysis is NumericalPath.GENERAL
        if solvers or analyse_generally:
            self._evaluate_generally(A, parts, origin, analyse_generally, solvers, trials, values)
        if solvers := solvers_by_path[NumericalPath.STACKS]:
            matrices = stacks.Matrices(A, origin, parts, full_rank, draw)
            sums = stacks.simulate([each.solver for each in solvers], matrices, trials)
            for name in sums.keys() - values.keys():
                values[name] = np.full(shape, np.nan)
            _share_out(sums, solvers, values)
        return values

    def full_batch(self, m: int, n: int, trials: range) -> int:
        """Return the most real m x n matrices that a batched detector gets in a call, or else 1.

        It is a power of two. A stack that starts and ends at its multiples needs no neighbours.
        """
        batched = (solver for solver, _ in self.solvers if solver.detector.declaration.batched)
        if not trials:
            return 1
        return max((stacks.full_batch(solver, m, n, trials) for solver in batched), default=1)

    def _evaluate_generally(
        self,
        A: Floats | LazyStack,
        parts: int,
        origin: Origin,
        analyse: bool,
        solvers: Sequence[SharedSolver],
        trials: range,
        values: Values,
    ) -> None:
        """Fill in `values` on the general path, for as many channels at a time as fit in memory."""
        _, m, n = A.shape
        numbers_a_channel = n * (m // 4 + n + 8 + 2 * min(len(trials), 8 * n))
        most_channels = _NUMBERS_AT_ONCE * parts // numbers_a_channel
        for matrices, copies in split_stack(len(A), most_channels, len(trials)):
            channels = Channels(A[matrices], parts, copies)
            here = origin.plus(matrices.start)
            views = {name: array[:, matrices] for name, array in values.items()}
            if analyse:
                self._analyse_generally(channels.with_parts(self.parts), here, views)
            if solvers:
                counts = general.simulate([each.solver for each in solvers], channels, here, trials)
                _share_out(dict(zip(TALLIED, counts, strict=True)), solvers, views)

    @cached_property
    def _all_solvers(self) -> list[SharedSolver]:
        return self._shared_solvers(range(len(self.pairs)))

    def _shared_solvers(self, cells: Sequence[int]) -> list[SharedSolver]:
        """Return the solvers of some cells, sorted so that neighbours share signals and factors."""
        alike: dict[tuple[Strategy, Setting], list[int]] = {}
        for c in cells:
            strategy, setting = self.pairs[c]
            if not setting.detector.row.depends_on_order:
                strategy = unpermuted()
            alike.setdefault((strategy, setting), []).append(c)
        solvers = [SharedSolver(Solver(*pair), served) for pair, served in alike.items()]
        return sorted(solvers, key=lambda each: (each.solver.signal_key, each.solver.root))

    def _analyse_generally(self, users: Channels, origin: Origin, values: Values) -> None:
        """Fill in the analytic values, from one triangular factor for each distinct order.

        `users` holds the channels with a column for each user.
        """
        for cells in self.orders.groups:
            strategy, setting = self.pairs[cells[0]]
            factor = factor_in_order(users, 0.0, strategy, setting, origin)
            smallest_r = users.by_matrix(factor.r.min(axis=1))[:, 0].copy()
            values["log_min_r"][cells] = logs(smallest_r)
            with_formula = [c for c in cells if self.pairs[c][1].has_formula]
            if with_formula:
                values["log_sp"][with_formula] = _log_sp(users, factor, self.rules[with_formula])
        if "change" in values and len(self.formula):
            rules, rule_of_cell = np.unique(self.rules[self.formula], return_inverse=True)
            self._fill_change(values, _log_sp(users, factor_of(users, 0.0), rules)[rule_of_cell])

    def _analyse_tuned(self, A: Floats, origin: Origin, values: Values) -> Ints:
        """Fill in the analytic values, and return all cells' orders as (matrix, order, place)."""
        orders = self.orders.find(A, origin)
        log_sp, log_min_r = tuned.analyse(A, orders, self.orders.uses, self.rules)
        values["log_min_r"][:] = log_min_r
        values["log_sp"][self.formula] = log_sp[self.formula]
        if "change" in values and len(self.formula):
            self._fill_change(values, self._unpermuted_log_sp(A, log_sp))
        return orders

    def _simulate_tuned(
        self,
        path: NumericalPath,
        A: Floats,
        orders: Ints | None,
        origin: Origin,
        trials: range,
        values: Values,
    ) -> None:
        """Fill in the counts of the cells with a formula. `orders` are all cells', if known."""
        if orders is None:
            orders, uses = self.formula_orders.find(A, origin), self.formula_orders.uses
        else:
            uses = self.orders.uses[self.formula]
        simulate = simulate_failing if path is NumericalPath.FAILING else tuned.simulate
        rules = self.rules[self.formula]
        counts = simulate(
            A, orders, uses, rules, origin.key, origin.first, trials.start, trials.stop
        )
        for name, by_cell in zip(SCORED, counts, strict=True):
            values[name][self.formula] = by_cell

    def _fill_change(self, values: Values, unpermuted_log_sp: Floats) -> None:
        values["change"][self.formula] = sp_change(
            values["log_sp"][self.formula], unpermuted_log_sp
        )

    def _unpermuted_log_sp(self, A: Floats, log_sp: Floats) -> Floats:
        """Return ln SP in A's own order, as (cell with a formula, matrix).

        Where a cell with the strategy `none` has the same rule, its row of `log_sp` is taken.
        """
        rules = self.rules.tolist()
        row_of_rule = {rules[c]: c for c in self._unpermuted_cells}
        lacking = list(dict.fromkeys(rules[c] for c in self.formula if rules[c] not in row_of_rule))
        if lacking:
            own_order = np.tile(np.arange(A.shape[2]), (len(A), 1, 1))
            uses = np.zeros(len(lacking), np.int64)
            more_rows, _ = tuned.analyse(A, own_order, uses, np.array(lacking, RULE))
            row_of_rule |= {rule: row for row, rule in enumerate(lacking, start=len(log_sp))}
            log_sp = np.concatenate([log_sp, more_rows])
        return log_sp[[row_of_rule[rules[c]] for c in self.formula]]

    @cached_property
    def _unpermuted_cells(self) -> list[int]:
        return [c for c, (strategy, _) in enumerate(self.pairs) if strategy == unpermuted()]


def _share_out(sums: Values, solvers: Sequence[SharedSolver], values: Values) -> None:
    """Copy arrays of (solver, matrix) into the rows of the cells that each solver serves."""
    cells = np.array([c for each in solvers for c in each.cells])
    solver_of_cell = np.repeat(np.arange(len(solvers)), [len(each.cells) for each in solvers])
    for name, by_solver in sums.items():
        values[name][cells] = by_solver[solver_of_cell]


def _log_sp(users: Channels, factor: Factor, rules: Array) -> Floats:
    """Return ln SP from the diagonals of some factors, as (rule, channel)."""
    return users.by_matrix(log_sps(factor.r.reshape(users.bundles, -1), rules))[:, 0].T
