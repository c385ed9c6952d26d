"""The column orders that some cells need. Each distinct order is worked out only once.

An order is an array that gives the column of A at each place. A cell is a strategy and a setting,
which has the prior, the noise and the detector. Its rule is the record of numbers that the kernels
get of the setting. An `origin` says which matrices of the sweep a stack holds.
"""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sweep.model.channels.factors import (
    PIVOTED,
    Factor,
    augmented,
    cached_factor,
    factor_of,
    ordered_factor,
)
from sweep.model.channels.in_lanes import Channels
from sweep.model.orderings.table import Factored, find_orders
from sweep.model.theory.rules import RULE
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.plugins.calling import Origin, ask_order
from sweep.workflow.cell import Setting, Strategy


class OrderRequests(NamedTuple):
    """One strategy, and the distinct settings under which it is asked for an order."""

    strategy: Strategy
    rules: Array  # a record of RULE for each setting, which is all that a built-in strategy needs
    settings: list[Setting]  # the settings themselves, for a user's strategy

    def ask(self, A: Array, origin: Origin, factored: Factored | None = None) -> Ints:
        """Return the orders of a stack of real or complex matrices, as (matrix, setting, place).

        A caller that has the QR factors of A passes them as `factored`.
        """
        label, plugin = self.strategy.label, self.strategy.plugin
        if plugin is None:
            return find_orders(label.name, factored or Factored.of(A), self.rules, **label.options)
        orders = []
        for b, matrix in enumerate(A):
            place = origin.plus(b)
            orders.append(
                [ask_order(plugin, matrix, each.offered, place) for each in self.settings]
            )
        return np.array(orders, np.int64)


def factor_in_order(
    users: Channels, root: float, strategy: Strategy, setting: Setting, origin: Origin
) -> Factor:
    """Return the triangular factors of B = [A; root I], with B's columns in a strategy's order.

    `users` holds the matrices A, with a column for each user. Its cache keeps the orders, and the
    factors that other cells can share.
    """
    built_in_name = "" if strategy.plugin else strategy.label.name
    if built_in_name == "none":
        return factor_of(users, root)

    def find_order(B: Array) -> Ints:
        requests = OrderRequests(strategy, np.array([setting.rule], RULE), [setting])
        return requests.ask(B, origin)[:, 0]

    def order_and_factor() -> Factor:
        key = "orders", root, strategy, strategy.order_key(setting)
        if key not in users.cache:
            users.cache[key] = users.by_lane(find_order(augmented(users, root, slice(None))))
        return Factor(users, users.ridge(root), users.cache[key])

    def factor_with_pivots() -> Factor:
        return ordered_factor(users, root, built_in_name, find_order)

    if built_in_name in PIVOTED:  # the factorisation itself finds these orders
        return cached_factor(users, root, built_in_name, factor_with_pivots)
    if strategy.needs:  # the order depends on the setting, so few cells share the factors
        return order_and_factor()
    return cached_factor(users, root, strategy.label.text, order_and_factor)


class Orders:
    """The distinct orders of some cells. On matrix b, cell c has `find(...)[b, uses[c]]`."""

    def __init__(self, cells: Sequence[tuple[Strategy, Setting]], rules: Array) -> None:
        # A cell's leader is the first cell with the same strategy and the same order.
        leaders_by_strategy: dict[Strategy, dict[Hashable, int]] = {}
        leader_of = []
        for c, (strategy, setting) in enumerate(cells):
            by_key = leaders_by_strategy.setdefault(strategy, {})
            leader_of.append(by_key.setdefault(strategy.order_key(setting), c))

        self._requests: list[OrderRequests] = []
        order_of: dict[int, int] = {}  # the number of each leader's order
        for strategy, by_key in leaders_by_strategy.items():
            leaders = list(by_key.values())
            settings = [cells[c][1] for c in leaders] if strategy.plugin else []
            self._requests.append(OrderRequests(strategy, rules[leaders], settings))
            for leader in leaders:
                order_of[leader] = len(order_of)
        self.uses: Ints = np.array([order_of[leader] for leader in leader_of], np.int64)

    def __len__(self) -> int:
        return sum(len(requests.rules) for requests in self._requests)

    @cached_property
    def groups(self) -> list[list[int]]:
        """The cells that have each order."""
        groups: list[list[int]] = [[] for _ in range(len(self))]
        for c, order in enumerate(self.uses.tolist()):
            groups[order].append(c)
        return groups

    def find(self, A: Floats, origin: Origin) -> Ints:
        """Return the orders of a stack of real matrices, as (matrix, order, place)."""
        factored = Factored.of(A)
        by_strategy = [requests.ask(A, origin, factored) for requests in self._requests]
        return np.concatenate(by_strategy, axis=1)

    def seconds(self, n: int) -> float:
        """Return a rough guess at the time that all the orders of one matrix take."""
        return sum(len(rules) * strategy.seconds(n) for strategy, rules, _ in self._requests)
