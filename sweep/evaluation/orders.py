"""The column orders that some cells need. Each distinct one is asked for once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sweep.model.orderings import find_orders
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.qr import triangles
from sweep.plugins.calls import Origin, ask_order
from sweep.workflow.settings import Setting, Strategy


class Questions(NamedTuple):
    """The distinct settings under which one strategy is asked for an order."""

    strategy: Strategy
    rules: Array
    settings: list[Setting]  # for a plug-in only: tasks stay small

    def ask(self, A: Floats, R: Floats, origin: Origin) -> Ints:
        """Orders by matrix, setting and place. R holds the `triangles` of A."""
        label, plugin = self.strategy.label, self.strategy.plugin
        if plugin is None:
            return find_orders(label.name, A, R, self.rules, **label.options)
        rows = [
            [ask_order(plugin, matrix, one.offered, origin.plus(b)) for one in self.settings]
            for b, matrix in enumerate(A)
        ]
        return np.array(rows, np.int64)


class Orders:
    """On matrix b, cell c has the order `find(...)[b, uses[c]]`."""

    def __init__(self, cells: Sequence[tuple[Strategy, Setting]], rules: Array) -> None:
        asked: dict[Strategy, dict[Any, int]] = {}  # the first cell to ask each question
        leaders = []
        for c, (strategy, setting) in enumerate(cells):
            if strategy.plugin or not strategy.needs:
                question = tuple(setting.offered[name] for name in strategy.needs)
            else:
                question = rules[c].item()
            leaders.append(asked.setdefault(strategy, {}).setdefault(question, c))
        self.questions: list[Questions] = []
        row_of: dict[int, int] = {}
        for strategy, questions in asked.items():
            firsts = list(questions.values())
            settings = [cells[c][1] for c in firsts] if strategy.plugin else []
            self.questions.append(Questions(strategy, rules[firsts], settings))
            row_of |= {c: row for row, c in enumerate(firsts, start=len(row_of))}
        self.uses: Ints = np.array([row_of[c] for c in leaders], np.int64)

    def __len__(self) -> int:
        return sum(len(asked.rules) for asked in self.questions)

    def find(self, A: Floats, origin: Origin) -> Ints:
        """Orders by matrix, then as `uses` points to them."""
        R = triangles(A)
        return np.concatenate([asked.ask(A, R, origin) for asked in self.questions], axis=1)

    def cells_of(self, strategy: Strategy) -> list[int]:
        """The cells that have this strategy."""
        theirs = [asked.strategy == strategy for asked in self.questions]
        rows = np.repeat(theirs, [len(asked.rules) for asked in self.questions])
        return np.flatnonzero(rows[self.uses]).tolist()

    def seconds(self, n: int) -> float:
        """A rough guess at the time that one matrix takes."""
        return sum(len(asked.rules) * asked.strategy.seconds(n) for asked in self.questions)
