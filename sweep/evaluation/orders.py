"""The column orders that some cells need. Each distinct one is asked for once."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sweep.model.channels.factors import (
    PIVOTED,
    Factor,
    augmented,
    factor_of,
    ordered_factor,
    remembered,
)
from sweep.model.channels.in_lanes import Channels
from sweep.model.orderings.table import Factored, find_orders
from sweep.model.theory.rules import RULE
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.plugins.calling import Origin, ask_order
from sweep.workflow.cell import Setting, Strategy


class OrderRequests(NamedTuple):
    """The distinct settings under which one strategy is asked for an order."""

    strategy: Strategy
    rules: Array
    settings: list[Setting]  # for a plug-in only: tasks stay small

    def ask(self, A: Array, origin: Origin, factored: Factored | None = None) -> Ints:
        """Orders by matrix, setting and place, for a real or a complex stack."""
        label, plugin = self.strategy.label, self.strategy.plugin
        if plugin is None:
            return find_orders(label.name, factored or Factored.of(A), self.rules, **label.options)
        rows = [
            [ask_order(plugin, matrix, one.offered, origin.plus(b)) for one in self.settings]
            for b, matrix in enumerate(A)
        ]
        return np.array(rows, np.int64)


def factor_in_order(
    users: Channels, root: float, strategy: Strategy, setting: Setting, origin: Origin
) -> Factor:
    """The factors with the ridge `root`^2, in the order that a strategy gives those matrices."""
    name = "" if strategy.plugin else strategy.label.name
    if name == "none":
        return factor_of(users, root)

    def find(B: Array) -> Ints:
        asked = OrderRequests(strategy, np.array([setting.rule], RULE), [setting])
        return asked.ask(B, origin)[:, 0]

    def by_any_strategy() -> Factor:
        key = "orders", root, strategy, strategy.question(setting)
        if key not in users.kept:
            users.kept[key] = users.by_lane(find(augmented(users, root, slice(None))))
        return Factor(users, users.ridge(root), users.kept[key])

    if name in PIVOTED:
        return remembered(users, root, name, lambda: ordered_factor(users, root, name, find))
    if strategy.needs:
        return by_any_strategy()
    return remembered(users, root, strategy.label.text, by_any_strategy)


class Orders:
    """On matrix b, cell c has the order `find(...)[b, uses[c]]`."""

    def __init__(self, cells: Sequence[tuple[Strategy, Setting]], rules: Array) -> None:
        asked: dict[Strategy, dict[Any, int]] = {}  # the first cell to ask each question
        leaders = []
        for c, (strategy, setting) in enumerate(cells):
            question = strategy.question(setting)
            leaders.append(asked.setdefault(strategy, {}).setdefault(question, c))
        self.questions: list[OrderRequests] = []
        row_of: dict[int, int] = {}
        for strategy, questions in asked.items():
            firsts = list(questions.values())
            settings = [cells[c][1] for c in firsts] if strategy.plugin else []
            self.questions.append(OrderRequests(strategy, rules[firsts], settings))
            row_of |= {c: row for row, c in enumerate(firsts, start=len(row_of))}
        self.uses: Ints = np.array([row_of[c] for c in leaders], np.int64)

    @cached_property
    def groups(self) -> list[list[int]]:
        """For each order, the cells that have it."""
        groups: list[list[int]] = [[] for _ in range(len(self))]
        for c, row in enumerate(self.uses.tolist()):
            groups[row].append(c)
        return groups

    def __len__(self) -> int:
        return sum(len(asked.rules) for asked in self.questions)

    def find(self, A: Floats, origin: Origin) -> Ints:
        """Orders by matrix, then as `uses` points to them."""
        factored = Factored.of(A)
        return np.concatenate([asked.ask(A, origin, factored) for asked in self.questions], axis=1)

    def cells_of(self, strategy: Strategy) -> list[int]:
        """The cells that have this strategy."""
        theirs = [asked.strategy == strategy for asked in self.questions]
        rows = np.repeat(theirs, [len(asked.rules) for asked in self.questions])
        return np.flatnonzero(rows[self.uses]).tolist()

    def seconds(self, n: int) -> float:
        """A rough guess at the time that one matrix takes."""
        return sum(len(asked.rules) * asked.strategy.seconds(n) for asked in self.questions)
