"""A first guess at what work costs, in seconds of one core. Measured times correct it."""

from typing import NamedTuple

import numpy as np

from sweep.model.rules import EXACT
from sweep.workflow.methods import Cells, Strategy
from sweep.workflow.sources import Custom, Source

_PLUGIN = 0.02  # a call: pessimistic, so that the first task on an unknown function is short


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
    orders = sum(len(asked.rules) for asked in cells.questions)
    setup = _PLUGIN if isinstance(source, Custom) else 5 * qr
    setup += sum(len(asked.rules) * _order(asked.strategy, n, qr) for asked in cells.questions)
    setup += 2 * orders * qr + len(cells.rules) * 1e-8 * max(n, 32)
    trial = 2e-9 * (m + n) + orders * 1e-10 * n * (m + n / 2)
    trial += len(cells.rules) * n * (6e-10 + 2.5e-11 * n)
    searches = cells.rules[cells.rules["kind"] == EXACT]  # at worst, each uses its whole budget
    trees = (2 * searches["M"] + 1) ** min(n, 20)
    trial += float((np.minimum(searches["nodes"], trees) + n).sum()) * 3e-8
    return Cost(setup, trial)


def _order(strategy: Strategy, n: int, qr: float) -> float:
    greedy = 2 * qr + 3.5e-9 * n**3
    if strategy.plugin:
        return _PLUGIN
    match strategy.label.name:
        case "none":
            return 0.0
        case "gsp" | "msp":
            return greedy
        case "beam":
            return 2 * greedy + float(strategy.label.options["width"]) * n * n * (8e-8 + 8e-10 * n)
        case "optimal":
            return 8e-9 * n * 2.0**n
    return 1.5 * qr
