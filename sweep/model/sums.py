"""The sums over matrices from which every summary follows.

A rate is sum(w k) / sum(w d), for a weight w, a count k and its chances d on each matrix. With
the sums of the squares and the product of w k and w d, its standard error follows too. All sums are
exact, so they add up to the same bits however the matrices were cut into tasks.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sweep.model.counts import MEANS
from sweep.model.rates import CHANCES, MEASURES
from sweep.model.theory.formula import TIE
from sweep.numerics import exact_sums
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.compiling import kernel

# Each rate's count and chances. An analytic rate has one chance a matrix.
ANALYTIC = {"sp_theory": ("sp", "matrices"), "error_theory": ("error", "matrices")}
SIMULATED = {"sp_empirical": ("successes", "trials")}
SIMULATED |= {name: (row.count, row.over) for name, row in MEASURES.items()}
SIMULATED |= {name: (name, "trials") for name in (*MEANS, "exposure")}
CHANGES = {"increased": 1, "decreased": -1, "unchanged": 0}
WEAKEST = 8  # how many of the smallest ln min r_kk are kept
_OF_THEORY = {"done", "analysed", *CHANGES, *(name for pair in ANALYTIC.values() for name in pair)}


class Rate(NamedTuple):
    """A rate in each cell, and what it rests on."""

    rate: Floats
    relative_se: Floats  # from the spread between matrices
    matrices: Floats
    effective: Floats  # (sum w k)^2 / sum (w k)^2
    chances: Floats  # sum w d


@dataclass
class Sums:
    """Named sums, with the cells along the last axis. One that is absent is empty."""

    cells: int
    real: dict[str, Ints] = field(default_factory=dict)  # exact sums: "k", "k*k", "k*d", ...
    whole: dict[str, Ints] = field(default_factory=dict)  # of matrices, trials and searches
    weakest: Array | None = None

    def count(self, name: str) -> Ints:
        """One of the whole numbers."""
        return self.whole.get(name, np.zeros(self.cells, np.int64))

    def add(self, other: "Sums", at: Ints | slice = slice(None)) -> None:
        """Add the sums of other matrices, which belong to the cells `at`."""
        if not isinstance(at, slice) and np.array_equal(at, np.arange(self.cells)):
            at = slice(None)
        for name, sums in other.real.items():
            if (mine := self.real.get(name)) is None:
                mine = self.real[name] = np.zeros((4, self.cells), np.int64)
            mine[:, at] = exact_sums.add(mine[:, at], sums)
        for name, count in other.whole.items():
            self.whole.setdefault(name, np.zeros(self.cells, np.int64))[at] += count
        if other.weakest is not None:
            if self.weakest is None:
                self.weakest = np.full((WEAKEST, self.cells), np.inf, np.float32)
            both = np.concatenate([self.weakest[:, at], other.weakest])
            self.weakest[:, at] = np.sort(both, axis=0)[:WEAKEST]

    @property
    def analytic(self) -> "Sums":
        """A view of those over the analytic values."""
        return Sums(self.cells, *self._named(of_theory=True), self.weakest)

    @property
    def simulated(self) -> "Sums":
        """A view of those over the trials."""
        return Sums(self.cells, *self._named(of_theory=False))

    def _named(self, of_theory: bool) -> tuple[dict[str, Ints], dict[str, Ints]]:
        real, whole = (
            {k: x for k, x in kind.items() if (k.partition("*")[0] in _OF_THEORY) == of_theory}
            for kind in (self.real, self.whole)
        )
        return real, whole

    def negated(self) -> "Sums":
        """What takes these matrices out again."""
        real = {name: exact_sums.negated(sums) for name, sums in self.real.items()}
        return Sums(self.cells, real, {name: -count for name, count in self.whole.items()})

    def take(self, cells: Ints) -> "Sums":
        """Those of some cells."""
        return Sums(
            len(cells),
            {name: sums[:, cells] for name, sums in self.real.items()},
            {name: count[cells] for name, count in self.whole.items()},
            None if self.weakest is None else self.weakest[:, cells],
        )

    @np.errstate(all="ignore")
    def estimate(self, name: str) -> Rate:
        """A rate of ANALYTIC or SIMULATED. It is NaN unless every matrix has its count."""
        k, d = (ANALYTIC | SIMULATED)[name]
        empty = np.zeros((4, self.cells), np.int64)
        K, D, KK, KD, DD = (
            exact_sums.value(self.real.get(key, empty))
            for key in (k, d, f"{k}*{k}", f"{k}*{d}", f"{d}*{d}")
        )
        matrices = self.count("analysed" if name in ANALYTIC else "simulated").astype(float)
        known = (matrices > 0) & (name in ANALYTIC or self.count(f"with {k}") == matrices)
        matrices = np.where(known, matrices, np.nan)
        own = KK.over(K.times(K))
        shared = KD.over(K.times(D))
        base = DD.over(D.times(D))
        spread = own - 2 * shared + base
        spread = np.where(spread > 4e-15 * base, spread, 0.0)  # less is the squares' rounding
        return Rate(
            np.where(known, K.over(D), np.nan),
            np.sqrt(spread * matrices / (matrices - 1)),
            matrices,
            np.where(known, np.where(K.mantissa > 0, 1 / own, 0.0), np.nan),
            np.ldexp(*D),
        )


@kernel
def probabilities(log_sp: Floats) -> Floats:
    """1 (NaN where ln SP is), the SP and 1 - SP, stacked. Each keeps its digits when small."""
    cells, matrices = log_sp.shape
    out = np.empty((3, cells, matrices))
    for c in range(cells):
        for i in range(matrices):
            if log_sp[c, i] > -0.01:
                error = 0.0 - math.expm1(log_sp[c, i])
                sp = 1 - error
            else:
                sp = math.exp(log_sp[c, i])
                error = 1 - sp
            out[0, c, i], out[1, c, i], out[2, c, i] = 1.0 + 0.0 * sp, sp, error
    return out


def sp_change(log_sp: Floats, unpermuted_log_sp: Floats) -> Floats:
    """Return 1 where an order raised the SP, -1 where it lowered it, and 0 for a tie.

    Both arguments are ln SP, which is never positive. The result is NaN where either of them is.
    """
    is_raised = log_sp > unpermuted_log_sp * (1 - TIE)
    is_lowered = log_sp < unpermuted_log_sp * (1 + TIE)
    is_unknown = np.isnan(log_sp + unpermuted_log_sp)
    return np.select([is_unknown, is_raised, is_lowered], [np.nan, 1.0, -1.0], 0.0)


def analytic_sums(values: Mapping[str, Array]) -> Sums:
    """Over the analytic per-matrix values, which are by cell and matrix."""
    log_sp, log_min_r = np.ascontiguousarray(values["log_sp"]), values["log_min_r"]
    weights = _weights(values, log_sp.shape)
    real = _products(["matrices", "sp", "error"], probabilities(log_sp), weights, ANALYTIC)
    whole = {"done": _how_many(log_min_r == log_min_r), "analysed": _how_many(log_sp == log_sp)}
    if "change" in values:
        whole |= {name: _how_many(values["change"] == sign) for name, sign in CHANGES.items()}
    if log_min_r.shape[1] > WEAKEST:
        log_min_r = np.partition(log_min_r, WEAKEST - 1)[:, :WEAKEST]
    return Sums(len(log_sp), real, whole, np.fmin(log_min_r.T, np.float32(np.inf)))


def simulated_sums(values: Mapping[str, Array], users: int) -> Sums:
    """Over the simulation's counts, which are by cell and matrix."""
    weights = _weights(values, values["trials"].shape)
    simulated = (values["trials"] > 0) & (weights == weights)
    terms = dict(values) | {name: chances(values, users) for name, chances in CHANCES.items()}
    terms["failures"] = values["trials"] - values["successes"]
    if "exposure" in values:  # which plain trials lack, like their own count of failures
        is_plain = np.isnan(values["exposure"])
        terms["failures"] = np.where(is_plain, terms["failures"], values["failures"])
        terms["exposure"] = np.where(is_plain, values["trials"], values["exposure"])
    counts = [k for k, _ in SIMULATED.values() if k in terms]
    names = list(dict.fromkeys([*counts, *CHANCES]))
    stack = np.stack([terms[name] for name in names], dtype=float)
    whole = {f"with {k}": _how_many(simulated & (terms[k] == terms[k])) for k in counts}
    whole["simulated"] = _how_many(simulated)
    for name in {"trials", "cut_short"} & values.keys():
        whole[name] = (
            np.where(simulated & (values[name] > 0), values[name], 0).astype(np.int64).sum(1)
        )
    return Sums(len(weights), _products(names, stack, weights, SIMULATED), whole)


def _weights(values: Mapping[str, Array], shape: tuple[int, ...]) -> Floats:
    return np.ascontiguousarray(values["weight"]) if "weight" in values else np.ones(shape)


def _how_many(flags: Array) -> Ints:
    return np.asarray(np.count_nonzero(flags, axis=1), np.int64)


def _products(
    names: list[str], terms: Floats, weights: Floats, rates: Mapping[str, tuple[str, str]]
) -> dict[str, Ints]:
    pairs = {name: (j, -1) for j, name in enumerate(names)}
    pairs |= {f"{name}*{name}": (j, j) for j, name in enumerate(names)}
    pairs |= {f"{k}*{d}": (names.index(k), names.index(d)) for k, d in rates.values() if k in names}
    sums = exact_sums.sum_products(terms, weights, np.array(list(pairs.values())))
    return dict(zip(pairs, sums.swapaxes(0, 1), strict=True))
