"""The sums over matrices from which every rate, and its standard error, follows.

A *cell* is one combination of a workflow's values, and has results on many matrices. Each matrix
has a weight w, which is 1 unless rare sampling drew it. A rate is sum(w k) / sum(w d), where k is a
*count* on one matrix, such as its wrong bits, and d is the *chances* of that count, such as the
symbols sent. With the sums of the squares and of the product of w k and w d, the standard error
follows too. A rate is *analytic* if it comes from the formula for the success probability (SP), and
*simulated* if it comes from trials.

A user's detector may *declare* further variables. Such a variable is a real number of either sign
for each trial, and only its mean is kept.

All sums are exact (see `numerics.exact_sums` and `numerics.signed_sums`), so they add up to the
same bits however the matrices were cut into tasks.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sweep.model.counts import MEANS
from sweep.model.rates import CHANCES, MEASURES
from sweep.model.theory.formula import TIE
from sweep.numerics import exact_sums, signed_sums
from sweep.numerics.arrays import Array, Floats, Ints, Mask
from sweep.numerics.compiling import kernel

# The names of the count k and the chances d of each analytic rate. A matrix is one chance.
ANALYTIC = {"sp_theory": ("sp", "matrices"), "error_theory": ("error", "matrices")}

# The names of the count k and the chances d of each simulated rate.
SIMULATED = {
    "sp_empirical": ("successes", "trials"),
    **{name: (measure.count, measure.over) for name, measure in MEASURES.items()},
    **{name: (name, "trials") for name in (*MEANS, "exposure")},
}

# What an order can do to the SP of a matrix, and the value that `sp_change` gives for it.
CHANGES = {"increased": 1, "decreased": -1, "unchanged": 0}

# A cell keeps this many of its matrices' smallest values of ln min r_kk, where r_kk is a diagonal
# entry of R in A = QR.
WEAKEST = 8

# The rows of what `probabilities` returns.
_ANALYTIC_TERMS = ["matrices", "sp", "error"]

# A key of Sums is analytic if its part before any "*" is one of these, and otherwise simulated.
_ANALYTIC_KEYS = {*_ANALYTIC_TERMS, "done", "analysed", *CHANGES}


class Rate(NamedTuple):
    """A rate, and the sample that it rests on. Each field has an entry for each cell."""

    rate: Floats  # sum(w k) / sum(w d)
    relative_se: Floats  # its standard error over itself, from the spread between matrices
    matrices: Floats  # the number of matrices
    effective: Floats  # the number of matrices that it really rests on: (sum w k)^2 / sum (w k)^2
    chances: Floats  # sum(w d)


@dataclass
class Sums:
    """Named sums over the matrices of some cells. A key that is absent has a sum without terms.

    Stores hold the keys of `real` and `whole`, so those must not change.

    Attributes
    ----------
    cells
        The number of cells, which lie along the last axis of every array.
    real
        Exact sums of weighted terms, each with the shape (4, cells). A key has one of three forms,
        in which k and d stand for the names of terms:

        - "k", as in "bit_errors": the sum of w k.
        - "k*k", as in "bit_errors*bit_errors": the sum of (w k)^2.
        - "k*d", as in "bit_errors*active": the sum of (w k)(w d), for each rate's k and d.

        The analytic terms are "sp", "error" (1 - SP) and "matrices" (1 for each matrix with an SP).
        The simulated terms are the counts in SIMULATED, which `counts.COUNTS` describes, and the
        chances "trials", "active" (non-zero symbols sent) and "zeros" (zeros sent).
    whole
        Whole numbers, each with the shape (cells,). The analytic keys are:

        - "done": the matrices that have been ordered and factored, with or without an SP.
        - "analysed": the matrices that have an analytic SP.
        - "increased", "decreased", "unchanged": the matrices whose SP in this order is above, below
          or equal to that in the original order.

        The simulated keys are:

        - "simulated": the matrices that have trials, and a known weight.
        - "with k", as in "with bit_errors": those of them on which the count k is known.
        - "trials": the trials on those matrices.
        - "cut_short": the searches on those matrices that ran out of nodes.
        - "k@b", as in "steps@-1": bin b of the `signed_sums` of w k, for a declared variable k.
          These alone have weights.
    weakest
        The WEAKEST smallest values of ln min r_kk among the matrices, as float32 with the shape
        (WEAKEST, cells), or None. After `add` they ascend, with inf for a matrix that is lacking.
        Before that, they may be fewer and in any order.
    """

    cells: int
    real: dict[str, Ints] = field(default_factory=dict)
    whole: dict[str, Ints] = field(default_factory=dict)
    weakest: Array | None = None

    def count(self, name: str) -> Ints:
        """Return the whole number with this key for each cell, or zeros if the key is absent."""
        return self.whole.get(name, np.zeros(self.cells, np.int64))

    def add(self, other: "Sums", at: Ints | slice = slice(None)) -> None:
        """Add the sums over other matrices in place. `at` says which cells here are `other`'s."""
        if not isinstance(at, slice) and np.array_equal(at, np.arange(self.cells)):
            at = slice(None)  # which is quicker
        for name, sums in other.real.items():
            if name not in self.real:
                self.real[name] = np.zeros((4, self.cells), np.int64)
            total = self.real[name]
            total[:, at] = exact_sums.add(total[:, at], sums)
        for name, count in other.whole.items():
            if name not in self.whole:
                self.whole[name] = np.zeros(self.cells, np.int64)
            self.whole[name][at] += count
        if other.weakest is not None:
            if self.weakest is None:
                self.weakest = np.full((WEAKEST, self.cells), np.inf, np.float32)
            both = np.concatenate([self.weakest[:, at], other.weakest])
            self.weakest[:, at] = np.sort(both, axis=0)[:WEAKEST]

    @property
    def analytic(self) -> "Sums":
        """The sums of the analytic values, with `weakest`. They share their arrays with these."""
        real = {key: sums for key, sums in self.real.items() if _is_analytic(key)}
        whole = {key: count for key, count in self.whole.items() if _is_analytic(key)}
        return Sums(self.cells, real, whole, self.weakest)

    @property
    def simulated(self) -> "Sums":
        """The sums over the trials. They share their arrays with these."""
        real = {key: sums for key, sums in self.real.items() if not _is_analytic(key)}
        whole = {key: count for key, count in self.whole.items() if not _is_analytic(key)}
        return Sums(self.cells, real, whole)

    def negated(self) -> "Sums":
        """Return sums that take these matrices out again when added, except from `weakest`."""
        real = {name: exact_sums.negated(sums) for name, sums in self.real.items()}
        whole = {name: -count for name, count in self.whole.items()}
        return Sums(self.cells, real, whole)

    def take(self, cells: Ints) -> "Sums":
        """Return the sums of the given cells, in that order."""
        return Sums(
            len(cells),
            {name: sums[:, cells] for name, sums in self.real.items()},
            {name: count[cells] for name, count in self.whole.items()},
            None if self.weakest is None else self.weakest[:, cells],
        )

    @np.errstate(all="ignore")
    def estimate(self, name: str) -> Rate:
        """Return a rate of ANALYTIC or SIMULATED. It is NaN unless every matrix has its count.

        Let K and D be the sums of w k and w d over N matrices, and KK, KD and DD the sums of their
        products. The rate is K / D, and by the delta method its relative variance is

            (KK / K^2 - 2 KD / (K D) + DD / D^2) N / (N - 1).
        """
        if name in ANALYTIC:
            k, d = ANALYTIC[name]
            matrices = self.count("analysed").astype(float)
            is_known = matrices > 0
        else:
            k, d = SIMULATED[name]
            matrices = self.count("simulated").astype(float)
            is_known = (matrices > 0) & (self.count(f"with {k}") == matrices)
        matrices = np.where(is_known, matrices, np.nan)
        no_terms = np.zeros((4, self.cells), np.int64)
        K, D, KK, KD, DD = (
            exact_sums.value(self.real.get(key, no_terms))
            for key in (k, d, f"{k}*{k}", f"{k}*{d}", f"{d}*{d}")
        )
        count_term = KK.over(K.times(K))
        cross_term = KD.over(K.times(D))
        chances_term = DD.over(D.times(D))
        spread = count_term - 2 * cross_term + chances_term
        spread = np.where(spread > 4e-15 * chances_term, spread, 0.0)  # less is only rounding
        effective = np.where(K.mantissa > 0, 1 / count_term, 0.0)
        return Rate(
            rate=np.where(is_known, K.over(D), np.nan),
            relative_se=np.sqrt(spread * matrices / (matrices - 1)),
            matrices=matrices,
            effective=np.where(is_known, effective, np.nan),
            chances=np.ldexp(*D),
        )

    @np.errstate(all="ignore")
    def declared_mean(self, name: str) -> Floats:
        """Return a declared variable's mean over the trials, or NaN unless every matrix has it."""
        bins = {}
        for key, integers in self.whole.items():
            variable, _, number = key.partition("@")
            if variable == name and number:
                bins[int(number)] = integers
        matrices = self.count("simulated")
        is_known = (matrices > 0) & (self.count(f"with {name}") == matrices)
        return np.where(is_known, signed_sums.value(bins) / self.estimate("ser").chances, np.nan)


def analytic_sums(values: Mapping[str, Array]) -> Sums:
    """Return the sums of the analytic values of some matrices.

    `values` has "log_sp" and "log_min_r", and may have "change" and "weight". Each has the shape
    (cell, matrix), and is NaN where it is not known.
    """
    log_sp = np.ascontiguousarray(values["log_sp"])
    log_min_r = values["log_min_r"]
    weights = _weights(values, log_sp.shape)
    real = _sum_terms(_ANALYTIC_TERMS, probabilities(log_sp), weights, ANALYTIC)
    whole = {
        "done": _count_matrices(_is_known(log_min_r)),
        "analysed": _count_matrices(_is_known(log_sp)),
    }
    if "change" in values:
        for name, sign in CHANGES.items():
            whole[name] = _count_matrices(values["change"] == sign)
    if log_min_r.shape[1] > WEAKEST:
        log_min_r = np.partition(log_min_r, WEAKEST - 1)[:, :WEAKEST]
    weakest = np.fmin(log_min_r.T, np.float32(np.inf))  # which turns NaN into inf
    return Sums(len(log_sp), real, whole, weakest)


def simulated_sums(values: Mapping[str, Array], users: int, declared: Iterable[str]) -> Sums:
    """Return the sums of what the trials on some matrices counted, if x has `users` entries.

    `values` has "trials", counts of `counts.COUNTS` and the sums of the `declared` variables, and
    may have "weight". Each has the shape (cell, matrix), and is NaN where it is not known.
    """
    trials = values["trials"]
    weights = _weights(values, trials.shape)
    terms = dict(values) | {name: chances(values, users) for name, chances in CHANCES.items()}
    terms["failures"] = trials - values["successes"]
    if "exposure" in values:
        # Only trials that are aimed at errors have their own count of failures, and an exposure:
        # the summed chance of the events at which they were aimed. A plain trial's exposure is 1.
        is_plain = np.isnan(values["exposure"])
        terms["failures"] = np.where(is_plain, terms["failures"], values["failures"])
        terms["exposure"] = np.where(is_plain, trials, values["exposure"])
    count_names = [k for k, _ in SIMULATED.values() if k in terms]
    names = list(dict.fromkeys([*count_names, *CHANCES]))
    stack = np.stack([terms[name] for name in names], dtype=float)
    real = _sum_terms(names, stack, weights, SIMULATED)

    is_simulated = (trials > 0) & _is_known(weights)
    whole = {f"with {k}": _count_matrices(is_simulated & _is_known(terms[k])) for k in count_names}
    whole["simulated"] = _count_matrices(is_simulated)
    for name in ("trials", "cut_short"):
        if name in values:
            counted = np.where(is_simulated & (values[name] > 0), values[name], 0)  # without NaN
            whole[name] = counted.astype(np.int64).sum(axis=1)
    for name in declared:
        whole[f"with {name}"] = _count_matrices(is_simulated & _is_known(values[name]))
        for number, integers in signed_sums.sum_by_bin(weights * values[name]).items():
            whole[f"{name}@{number}"] = integers
    return Sums(len(weights), real, whole)


@kernel
def probabilities(log_sp: Floats) -> Floats:
    """Return 1, the SP and 1 - SP for each ln SP. Both probabilities keep their digits when small.

    log_sp: (cell, matrix). It is not overwritten.
    Returns: (3, cell, matrix). All three values are NaN where ln SP is.
    """
    cells, matrices = log_sp.shape
    out = np.empty((3, cells, matrices))
    for c in range(cells):
        for i in range(matrices):
            if log_sp[c, i] > -0.01:
                error = 0.0 - math.expm1(log_sp[c, i])  # a bare minus sign would give -0.0
                sp = 1 - error
            else:
                sp = math.exp(log_sp[c, i])
                error = 1 - sp
            out[0, c, i] = 1.0 + 0.0 * sp  # NaN if the SP is
            out[1, c, i] = sp
            out[2, c, i] = error
    return out


def sp_change(log_sp: Floats, unpermuted_log_sp: Floats) -> Floats:
    """Return 1 where an order raised the SP, -1 where it lowered it, and 0 for a tie.

    Both arguments are ln SP, which is never positive. The result is NaN where either of them is.
    """
    is_raised = log_sp > unpermuted_log_sp * (1 - TIE)
    is_lowered = log_sp < unpermuted_log_sp * (1 + TIE)
    is_unknown = np.isnan(log_sp + unpermuted_log_sp)
    return np.select([is_unknown, is_raised, is_lowered], [np.nan, 1.0, -1.0], 0.0)


def _is_analytic(key: str) -> bool:
    return key.partition("*")[0] in _ANALYTIC_KEYS


def _is_known(values: Array) -> Mask:
    return np.equal(values, values)  # only NaN differs from itself


def _weights(values: Mapping[str, Array], shape: tuple[int, ...]) -> Floats:
    return np.ascontiguousarray(values["weight"]) if "weight" in values else np.ones(shape)


def _count_matrices(flags: Array) -> Ints:
    """Return the number of true flags in each cell, for flags with the shape (cell, matrix)."""
    return np.asarray(np.count_nonzero(flags, axis=1), np.int64)


def _sum_terms(
    names: list[str], terms: Floats, weights: Floats, rates: Mapping[str, tuple[str, str]]
) -> dict[str, Ints]:
    """Return `Sums.real`: the sum of each weighted term and its square, and each rate's product.

    terms: (term, cell, matrix), in the order of `names`.
    weights: (cell, matrix).
    """
    factors = {name: (j, -1) for j, name in enumerate(names)}  # -1 stands for no second factor
    factors |= {f"{name}*{name}": (j, j) for j, name in enumerate(names)}
    for k, d in rates.values():
        if k in names:
            factors[f"{k}*{d}"] = names.index(k), names.index(d)
    sums = exact_sums.sum_products(terms, weights, np.array(list(factors.values())))
    return dict(zip(factors, sums.swapaxes(0, 1), strict=True))
