"""The rule of a cell, which is all that a compiled kernel needs to know of that cell.

A cell is one point of a sweep's grid. Its rule holds the prior of the symbols, the noise level and
the way in which the detector decides. `rule` returns the fields, and kernels take an array of the
type RULE, such as `np.array([rule(M, p, sigma)], RULE)`.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sweep.model.signal.alphabets import Alphabet, pam

Rule: TypeAlias = Any  # one record of RULE, inside a kernel

# The kinds of decision. The first two are for the real model. The others are for the complex model,
# which decides on a whole user (both parts of a complex symbol) at once.
REGULARIZED = 0  # the best of 0 and the symbols, under a penalty that may be 0
ORDINARY = 1  # the nearest integer
BY_PARTS = 2  # each part of a square grid alone, which is right where 0 is never the answer
BY_POLYGONS = 3  # the point whose polygon holds the observation; its success rate is in a table

# The record type of a rule. `RuleFields` has the same fields in the same order, and explains them.
RULE = np.dtype(
    [
        ("M", "f8"),
        ("p", "f8"),
        ("sigma", "f8"),
        ("penalty", "f8"),
        ("kind", "i8"),
        ("unit", "f8"),
        ("alphabet", "i8"),
        ("table", "i8"),
        ("pieces", "i8"),
    ]
)


class RuleFields(NamedTuple):
    """One record of RULE, outside a kernel."""

    M: int  # a real part is one of +-1, +-3, ..., +-(2M - 1); 0 if the alphabet is no such grid
    p: float  # the chance that a symbol is not 0
    sigma: float  # the noise's standard deviation per real part, not divided by `unit`
    penalty: float  # lambda / sigma^2: what a non-zero answer costs, if a trial is a single vector
    kind: int  # REGULARIZED, ORDINARY, BY_PARTS or BY_POLYGONS
    unit: float  # the alphabet's unit, by which the grid's whole numbers are scaled
    alphabet: int  # the alphabet's key in `alphabets.BY_KEY`
    table: int = 0  # for BY_POLYGONS, the table's address, which `polygons.tabulated` sets; else 0
    pieces: int = 0  # the number of rows of that table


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
    """Return the rule of one cell. The defaults give the regularized Babai detector, `rb`.

    alphabet: the non-zero symbols. A number stands for the real model's alphabet with that M.
    p, sigma: the chance that a symbol is not 0, and the noise level.
    has_penalty: if False, lambda is 0, as for the box-constrained detector `bb`.
    has_box: if False, the real model's answer may be any integer, as for the ordinary one, `ob`.
    scale: lambda as a multiple of the optimal lambda*.
    lam: a fixed lambda, in place of that multiple. It is ignored if `scale` is 0.
    """
    alphabet = _as_alphabet(alphabet)
    if not has_penalty or scale == 0:
        penalty = 0.0
    elif lam is None:
        penalty = scale * optimal_penalty(alphabet, p)
    else:
        penalty = lam / sigma**2

    if not alphabet.is_complex:
        kind = REGULARIZED if has_box else ORDINARY
    elif alphabet.M and penalty == -math.inf:
        kind = BY_PARTS
    else:
        kind = BY_POLYGONS
    return RuleFields(alphabet.M, p, sigma, penalty, kind, alphabet.unit, alphabet.key)


def optimal_penalty(alphabet: Alphabet | int, p: float) -> float:
    """Return lambda* / sigma^2 = ln((1 - p) |C| / p), where |C| counts the non-zero symbols.

    It is negative where 0 is rarer than another symbol, and -inf at p = 1. A number in place of the
    alphabet stands for the real model's alphabet with that M.

    >>> round(optimal_penalty(4, 0.6) * 0.2**2, 4)
    0.067
    """
    size = _as_alphabet(alphabet).size
    if p == 1:
        return -math.inf
    return math.log1p(-p) - math.log(p) + math.log(size)


def _as_alphabet(alphabet: Alphabet | int) -> Alphabet:
    return alphabet if isinstance(alphabet, Alphabet) else pam(int(alphabet))
