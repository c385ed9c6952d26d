"""A rule is all that a kernel needs to know of a cell: the prior, the noise and the detector."""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sweep.model.signal.alphabets import Alphabet, pam

Rule: TypeAlias = Any  # one record of RULE, inside a kernel

# The kinds of decision. In the real model: for a symbol, under a penalty that may be 0; or for the
# nearest integer. On whole users: for each part of a grid alone, which is right where 0 is never
# the answer; or by polygons, whose rho is in a table.
REGULARIZED, ORDINARY, BY_PARTS, BY_POLYGONS = range(4)

RULE = np.dtype(
    [
        ("M", "f8"),  # 0 if the alphabet is no grid
        ("p", "f8"),
        ("sigma", "f8"),  # in the user's units
        ("penalty", "f8"),  # lambda / sigma^2, of one slot
        ("kind", "i8"),
        ("unit", "f8"),  # of the alphabet
        ("alphabet", "i8"),  # its key
        ("table", "i8"),  # the address of rho's table inside `rho_tables.tabulated`; else 0
        ("pieces", "i8"),  # of that table
    ]
)


class RuleFields(NamedTuple):
    """One record of RULE, outside a kernel."""

    M: int
    p: float
    sigma: float
    penalty: float
    kind: int
    unit: float
    alphabet: int
    table: int = 0
    pieces: int = 0


def _or_pam(alphabet: Alphabet | int) -> Alphabet:
    """A number stands for the real model's alphabet with that M."""
    return alphabet if isinstance(alphabet, Alphabet) else pam(int(alphabet))


def optimal_penalty(alphabet: Alphabet | int, p: float) -> float:
    """lambda* / sigma^2 = ln((1 - p) |C| / p): negative where 0 is rarer than another symbol.

    >>> round(optimal_penalty(4, 0.6) * 0.2**2, 4)
    0.067
    """
    size = _or_pam(alphabet).size
    return -math.inf if p == 1 else math.log1p(-p) - math.log(p) + math.log(size)


def rule(
    alphabet: Alphabet | int,
    p: float,
    sigma: float,
    *,
    has_penalty: bool = True,
    has_box: bool = True,
    scale: float = 1.0,
    lam: float | None = None,
) -> RuleFields:
    """Return the rule of one cell. The defaults give that of `rb`."""
    alphabet = _or_pam(alphabet)
    if not has_penalty or scale == 0:
        penalty = 0.0
    else:
        penalty = scale * optimal_penalty(alphabet, p) if lam is None else lam / sigma**2
    if not alphabet.is_complex:
        kind = REGULARIZED if has_box else ORDINARY
    else:
        kind = BY_PARTS if alphabet.M and penalty == -math.inf else BY_POLYGONS
    return RuleFields(alphabet.M, p, sigma, penalty, kind, alphabet.unit, alphabet.key)
