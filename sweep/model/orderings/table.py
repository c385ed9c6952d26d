"""The table of the built-in column orderings, and the functions that run them.

An ordering puts the n *users* of a matrix into *places*: order[k] is the user in place k, and
detection starts from the last place. A user is a column of a real or a complex matrix. Some
orderings maximise the success probability (SP), and so depend on the prior, the noise and the
detector. A *rule* is one record of these, and such orderings give an order for each rule.

The function of each ordering, in `classic`, `greedy` or `best`, states how it chooses, what it
costs and where it comes from.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sweep import limits
from sweep.model.babai.tuned import analyse
from sweep.model.channels.checks import real_model
from sweep.model.orderings.best import ROUNDING, beams, optimal
from sweep.model.orderings.classic import lllp, lsp, no_permutation, sqrd
from sweep.model.orderings.greedy import greedy
from sweep.model.theory.polygons import tabulated
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.qr import triangles
from sweep.values import Arguments, Real, Whole


class Factored(NamedTuple):
    """A stack of matrices as the orderings take it: real, and with the R of each A = Q R."""

    A: Floats  # (matrix, row, column), with the columns of each user side by side
    R: Floats  # (matrix, row, column), with its rows padded as `triangles` returns them
    parts: int = 1  # the number of columns of a user: 1 if it is real, and 2 if it is complex

    @classmethod
    def of(cls, stack: Array) -> "Factored":
        """Factor a stack of real or complex matrices, with the axes (matrix, row, user)."""
        if not np.iscomplexobj(stack):
            return cls(stack, triangles(stack))
        n = stack.shape[2]
        users = np.arange(n)
        side_by_side = np.column_stack([users, users + n]).ravel()
        A = np.ascontiguousarray(real_model(stack)[:, :, side_by_side])
        return cls(A, triangles(A), 2)


def find_orders(name: str, factored: Factored, rules: Array, **options: Any) -> Ints:
    """Return the orders of the ordering with this name, with the axes (matrix, rule, place).

    `options` are the arguments of the ordering's label. If the ordering ignores the rules, the
    axis of rules has length 1.
    """
    ordering = ORDERINGS[name]
    needs_tables = ordering.uses_rules and factored.parts == 2  # to look up complex users' SPs
    if not needs_tables:
        return ordering.find(factored, rules, **options)
    with tabulated(rules) as rules_with_tables:
        return ordering.find(factored, rules_with_tables, **options)


def vblast(stack: Array) -> Ints:
    """Return the order of LSP (V-BLAST) for real or complex matrices, by matrix and place."""
    factored = Factored.of(stack)
    return lsp(factored.R, factored.parts)[:, 0]


def _beam_orders(factored: Factored, rules: Array, width: int) -> Ints:
    """Return the best of the orders of LSP, MSP, GSP and the two beam searches."""
    R, parts = factored.R, factored.parts
    msp_orders = greedy(R, parts, rules, True)
    gsp_orders = greedy(R, parts, rules, False)
    searched = beams(R, parts, rules, width)
    return _best_of(factored, rules, [lsp(R, parts), msp_orders, gsp_orders, *searched])


def _optimal_orders(factored: Factored, rules: Array) -> Ints:
    """Return the orders with the highest SP, and LSP's order wherever that ties with the best.

    Where every loss -ln SP underflows, all orders tie in the search. The order with the largest
    min r_kk is then the best, and that is LSP's.
    """
    R, parts = factored.R, factored.parts
    return _best_of(factored, rules, [lsp(R, parts), optimal(R, parts, rules)], ROUNDING)


def _best_of(factored: Factored, rules: Array, candidates: list[Ints], tie: float = 0.0) -> Ints:
    """Return, for each matrix and rule, the first of the candidate orders with the highest SP.

    The SPs are the ones that a sweep reports, and their logarithms tie within the share `tie`.
    Over the real columns of complex users every level counts twice, which changes no comparison.

    candidates: arrays with the axes (matrix, rule, place), where the rules' axis may have length 1.
    Returns: (matrix, rule, place).
    """
    A, parts = factored.A, factored.parts
    shape = len(A), len(rules), A.shape[2] // parts
    orders = np.stack([np.broadcast_to(candidate, shape) for candidate in candidates])
    columns_by_user = orders[..., None] * parts + np.arange(parts)
    column_orders = columns_by_user.reshape(*orders.shape[:3], -1)
    order_of_rule = np.arange(len(rules))  # each rule has an order of its own
    # The axes of log_sp are (candidate, matrix, rule).
    log_sp = np.array([analyse(A, order, order_of_rule, rules)[0].T for order in column_orders])
    is_best = log_sp >= np.max(log_sp, axis=0) * (1 + tie)
    winners = np.argmax(is_best, axis=0)
    return np.take_along_axis(orders, winners[None, :, :, None], axis=0).reshape(shape)


def _qr_seconds(n: int, **options: Any) -> float:
    """Guess the time of an ordering that costs about as much as a QR factorisation."""
    return 4.5e-7 + 2.5e-10 * n * n * max(n, 32)


def _greedy_seconds(n: int) -> float:
    return _qr_seconds(n) + 3.5e-9 * n**3


def _beam_seconds(n: int, width: int) -> float:
    return 2 * _greedy_seconds(n) + width * n * n * (8e-8 + 8e-10 * n)


def _optimal_seconds(n: int) -> float:
    return 8e-9 * n * 2.0**n


def _beam_refusal(n: int, width: int) -> str | None:
    if width * n * n <= limits.BEAM_ENTRIES:
        return None
    return (
        f"a beam of width {width} needs too much memory at n = {n}: use "
        f"beam(width={limits.BEAM_ENTRIES // n**2}) or less"
    )


def _optimal_refusal(n: int) -> str | None:
    if n <= limits.OPTIMAL_N:
        return None
    return (
        f"optimal takes n 2^n steps and is limited to n <= {limits.OPTIMAL_N}, but n = {n}: "
        "use beam"
    )


@dataclass(frozen=True)
class Ordering:
    """One built-in ordering: a row of the table ORDERINGS.

    Attributes
    ----------
    title
        The ordering's name in figures.
    find
        Takes a Factored, the rules and the arguments, and returns orders as `find_orders` does.
    arguments
        The reader and the default of each argument of a label, such as "beam(width=64)".
    uses_rules
        Whether the order depends on M, p, sigma and the detector.
    seconds
        Takes n and the arguments, and returns a rough guess at the time of one order.
    refusal
        Takes n and the arguments, and returns why n is too large, or None if it is not.
    """

    title: str
    find: Callable[..., Ints]
    arguments: Arguments = field(default_factory=dict)
    uses_rules: bool = False
    seconds: Callable[..., float] = _qr_seconds
    refusal: Callable[..., str | None] = lambda n, **options: None


ORDERINGS = {
    "none": Ordering(
        "No permutation",
        lambda factored, rules: no_permutation(factored.R, factored.parts),
        seconds=lambda n: 0.0,
    ),
    "lllp": Ordering(
        "LLL-P",
        lambda factored, rules, delta: lllp(factored.R, factored.parts, float(delta)),
        arguments={"delta": (Real(0.25, 1, "(]"), 1.0)},
    ),
    "sqrd": Ordering("SQRD", lambda factored, rules: sqrd(factored.R, factored.parts)),
    "lsp": Ordering("LSP", lambda factored, rules: lsp(factored.R, factored.parts)),
    "gsp": Ordering(
        "GSP",
        lambda factored, rules: greedy(factored.R, factored.parts, rules, False),
        uses_rules=True,
        seconds=_greedy_seconds,
    ),
    "msp": Ordering(
        "MSP",
        lambda factored, rules: greedy(factored.R, factored.parts, rules, True),
        uses_rules=True,
        seconds=_greedy_seconds,
    ),
    "beam": Ordering(
        "Beam",
        _beam_orders,
        arguments={"width": (Whole(1, 2**16), 128)},
        uses_rules=True,
        seconds=_beam_seconds,
        refusal=_beam_refusal,
    ),
    "optimal": Ordering(
        "Optimal",
        _optimal_orders,
        uses_rules=True,
        seconds=_optimal_seconds,
        refusal=_optimal_refusal,
    ),
}
