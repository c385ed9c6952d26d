"""The table of column orderings."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweep import limits
from sweep.model.orderings.beam import beams
from sweep.model.orderings.classic import identity, lllp, lsp, sqrd
from sweep.model.orderings.greedy import greedy
from sweep.model.orderings.optimal import ROUNDING, optimal
from sweep.model.tuned import analyse
from sweep.numerics.arrays import Array, Floats, Ints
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


@dataclass(frozen=True)
class Ordering:
    """`find` takes a stack A, its `triangles` R, the rules and the arguments."""

    title: str  # in figures
    find: Callable[..., Ints]
    arguments: Arguments = field(default_factory=dict)
    uses_rules: bool = False  # whether the order depends on M, p, sigma and the detector
    # From n and the arguments: a rough guess at the time of one order, and why n is too large
    seconds: Callable[..., float] = _qr_seconds
    refusal: Callable[..., str | None] = lambda n, **options: None


def _beam(A: Floats, R: Floats, rules: Array, width: int) -> Ints:
    rivals = [greedy(R, rules, mixed) for mixed in (True, False)]
    return _best(A, rules, [lsp(R), *rivals, *beams(R, rules, width)])


def _optimal(A: Floats, R: Floats, rules: Array) -> Ints:
    # Where every loss underflows the subsets tie, and the largest min r_kk is best: LSP's.
    return _best(A, rules, [lsp(R), optimal(R, rules)], ROUNDING)


ORDERINGS = {
    "none": Ordering(
        "No permutation", lambda A, R, rules: identity(len(R), R.shape[1]), seconds=lambda n: 0.0
    ),
    "lllp": Ordering(
        "LLL-P",
        lambda A, R, rules, delta: lllp(R, float(delta)),
        {"delta": (Real(0.25, 1, "(]"), 1.0)},
    ),
    "sqrd": Ordering("SQRD", lambda A, R, rules: sqrd(R)),
    "lsp": Ordering("LSP", lambda A, R, rules: lsp(R)),
    "gsp": Ordering(
        "GSP", lambda A, R, rules: greedy(R, rules, False), uses_rules=True, seconds=_greedy_seconds
    ),
    "msp": Ordering(
        "MSP", lambda A, R, rules: greedy(R, rules, True), uses_rules=True, seconds=_greedy_seconds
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


def find_orders(name: str, A: Floats, R: Floats, rules: Array, **options: Any) -> Ints:
    """Orders by matrix, rule and position. One that ignores the rules has a single row of them."""
    return ORDERINGS[name].find(A, R, rules, **options)


def _best(A: Floats, rules: Array, rivals: list[Ints], tie: float = 0.0) -> Ints:
    """For each matrix and rule, the first of the rivals with the highest SP, as it is reported."""
    shape = len(A), len(rules), A.shape[2]
    orders = np.stack([np.broadcast_to(rival, shape) for rival in rivals])
    log_sp = np.array([analyse(A, rival, np.arange(len(rules)), rules)[0].T for rival in orders])
    winners = np.argmax(log_sp >= np.max(log_sp, axis=0) * (1 + tie), axis=0)[None, :, :, None]
    return np.take_along_axis(orders, winners, axis=0).reshape(shape)
