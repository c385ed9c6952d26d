"""The table of column orderings."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sweep import limits
from sweep.model.babai.tuned import analyse
from sweep.model.channels.checks import real_model
from sweep.model.orderings.best import ROUNDING, beams, optimal
from sweep.model.orderings.classic import identity, lllp, lsp, sqrd
from sweep.model.orderings.greedy import greedy
from sweep.model.theory.polygons import tabulated
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.qr import triangles
from sweep.values import Arguments, Real, Whole


def _qr_seconds(n: int, **options: Any) -> float:
    return 4.5e-7 + 2.5e-10 * n * n * max(n, 32)


def _greedy_seconds(n: int) -> float:
    return _qr_seconds(n) + 3.5e-9 * n**3


def _beam_seconds(n: int, width: int) -> float:
    return 2 * _greedy_seconds(n) + width * n * n * (8e-8 + 8e-10 * n)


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


class Factored(NamedTuple):
    """A real stack in which each user's columns stand side by side, and its `triangles`."""

    A: Floats
    R: Floats
    parts: int = 1

    @classmethod
    def of(cls, stack: Array) -> "Factored":
        """From real or complex matrices."""
        if not np.iscomplexobj(stack):
            return cls(stack, triangles(stack))
        users = np.arange(stack.shape[2])
        A = np.ascontiguousarray(real_model(stack)[:, :, np.c_[users, users + len(users)].ravel()])
        return cls(A, triangles(A), 2)


@dataclass(frozen=True)
class Ordering:
    """`find` takes a Factored, the rules and the arguments."""

    title: str  # in figures
    find: Callable[..., Ints]
    arguments: Arguments = field(default_factory=dict)
    uses_rules: bool = False  # whether the order depends on M, p, sigma and the detector
    # From n and the arguments: a rough guess at the time of one order, and why n is too large
    seconds: Callable[..., float] = _qr_seconds
    refusal: Callable[..., str | None] = lambda n, **options: None


def _beam(one: Factored, rules: Array, width: int) -> Ints:
    rivals = [greedy(one.R, one.parts, rules, mixed) for mixed in (True, False)]
    searched = beams(one.R, one.parts, rules, width)
    return _best(one, rules, [lsp(one.R, one.parts), *rivals, *searched])


def _optimal(one: Factored, rules: Array) -> Ints:
    # Where every loss underflows the subsets tie, and the largest min r_kk is best: LSP's.
    return _best(one, rules, [lsp(one.R, one.parts), optimal(one.R, one.parts, rules)], ROUNDING)


ORDERINGS = {
    "none": Ordering(
        "No permutation",
        lambda one, rules: identity(len(one.R), one.R.shape[1] // one.parts),
        seconds=lambda n: 0.0,
    ),
    "lllp": Ordering(
        "LLL-P",
        lambda one, rules, delta: lllp(one.R, one.parts, float(delta)),
        {"delta": (Real(0.25, 1, "(]"), 1.0)},
    ),
    "sqrd": Ordering("SQRD", lambda one, rules: sqrd(one.R, one.parts)),
    "lsp": Ordering("LSP", lambda one, rules: lsp(one.R, one.parts)),
    "gsp": Ordering(
        "GSP",
        lambda one, rules: greedy(one.R, one.parts, rules, False),
        uses_rules=True,
        seconds=_greedy_seconds,
    ),
    "msp": Ordering(
        "MSP",
        lambda one, rules: greedy(one.R, one.parts, rules, True),
        uses_rules=True,
        seconds=_greedy_seconds,
    ),
    "beam": Ordering(
        "Beam",
        _beam,
        {"width": (Whole(1, 2**16), 128)},
        uses_rules=True,
        seconds=_beam_seconds,
        refusal=_beam_refusal,
    ),
    "optimal": Ordering(
        "Optimal",
        _optimal,
        uses_rules=True,
        seconds=lambda n: 8e-9 * n * 2.0**n,
        refusal=_optimal_refusal,
    ),
}


def find_orders(name: str, one: Factored, rules: Array, **options: Any) -> Ints:
    """Orders by matrix, rule and position. One that ignores the rules has a single row of them."""
    row = ORDERINGS[name]
    if not (row.uses_rules and one.parts == 2):
        return row.find(one, rules, **options)
    with tabulated(rules) as ready:
        return row.find(one, ready, **options)


def vblast(stack: Array) -> Ints:
    """LSP's order of each real or complex matrix."""
    one = Factored.of(stack)
    return lsp(one.R, one.parts)[:, 0]


def _best(one: Factored, rules: Array, rivals: list[Ints], tie: float = 0.0) -> Ints:
    """For each matrix and rule, the first of the rivals with the highest SP, as it is reported.

    Over the real columns of complex users every level counts twice, which changes no comparison.
    """
    shape = len(one.A), len(rules), one.A.shape[2] // one.parts
    orders = np.stack([np.broadcast_to(rival, shape) for rival in rivals])
    columns = (orders[..., None] * one.parts + np.arange(one.parts)).reshape(*orders.shape[:3], -1)
    uses = np.arange(len(rules))
    log_sp = np.array([analyse(one.A, rival, uses, rules)[0].T for rival in columns])
    winners = np.argmax(log_sp >= np.max(log_sp, axis=0) * (1 + tie), axis=0)[None, :, :, None]
    return np.take_along_axis(orders, winners, axis=0).reshape(shape)
