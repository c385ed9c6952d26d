"""A first guess at what work costs, in seconds of one core. Measured times correct it."""

from typing import NamedTuple

from sweep.evaluation.cells import Cells
from sweep.workflow.settings import PLUGIN_SECONDS
from sweep.workflow.sources import Source


class Cost(NamedTuple):
    """Of one matrix."""

    setup: float  # drawing it, its orders and its analytic values
    trial: float

    def of(self, trials: range) -> float:
        """Of one matrix with these trials."""
        return self.setup + self.trial * len(trials)


def guess(source: Source, cells: Cells) -> Cost:
    """The constants are times on a recent server core; only their rough size matters."""
    m, n = source.rows, source.n
    qr = 3e-7 + 1.7e-10 * m * n * max(n, 32)
    setup = PLUGIN_SECONDS if source.plugin else 5 * qr
    setup += cells.orders.seconds(n) + 2 * len(cells.orders) * qr
    setup += len(cells.rules) * 1e-8 * max(n, 32)
    trial = 2e-9 * (m + n) + len(cells.formula_orders) * 1e-10 * n * (m + n / 2)
    trial += len(cells.formula) * n * (6e-10 + 2.5e-11 * n)
    for solver, _ in cells.solvers:
        its_setup, its_trial = solver.seconds(m, n)
        setup, trial = setup + its_setup, trial + its_trial
    return Cost(setup, trial)
