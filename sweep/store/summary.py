"""Derive the summary of some cells from their sums: the rates, their limits and their reliability.

A cell is one combination of the values of all axes. Throughout, `sums` are the sums over the
matrices of some cells, and `box` describes those cells. Each array has an entry for each cell. SP
stands for success probability.

A `Rate` is a weighted count of events divided by its `chances`, the events that were possible. It
also has its relative standard error, its number of `matrices`, and its `effective` matrices. Those
are (sum k)^2 / sum k^2, for the weighted count k of each matrix: how many really carry the rate.

Rare sampling has two kinds of trial besides plain ones. Where `box.only_failing`, trials are drawn
given that they fail. Where `box.is_aimed`, they are drawn where errors are likely, and have
weights. Where `box.is_weighted`, the matrices too are drawn with weights, to favour faded ones.
"""

import numpy as np
from scipy.special import betaincinv, gammaincinv, ndtri, stdtrit

from sweep.model.counts import MEANS
from sweep.model.rates import MEASURES
from sweep.model.sums import CHANGES, Rate, Sums
from sweep.numerics.arrays import Array, Floats, Mask
from sweep.workflow.grid import CellGrid

# With fewer effective matrices than this, a mean is often off by more than a factor of 2.
ENOUGH = 20
# From this many effective matrices on, the spread that they show can be trusted.
_AMPLE = 200
# The most that `_unseen_weight` returns. It was fitted to the coverage of the limits.
_UNSEEN_WEIGHT = 14
# An unseen matrix is taken to have at most this error probability, or else that of those seen.
_BAD_RATE = 0.125
# No matrix's weight is larger, so no matrices are drawn more than 4 times too seldom.
_HEAVIEST = 4
# From this many trials for each event on, a binomial limit is Poisson's to nine digits.
_POISSON = 1e9


def summarise(sums: Sums, box: CellGrid) -> dict[str, Array]:
    """Return all variables of the summary but `stop_reason`, by name."""
    values = {name: sums.estimate(name).rate for name in ("sp_theory", "error_theory", *MEANS)}
    values |= {name: sums.declared_mean(name) for name in box.declared}
    theory = analytic(sums)
    values["sp_theory_se"] = theory.rate * theory.relative_se
    values |= _sp_and_error(sums, box)
    for name in MEASURES:
        if name not in values:
            estimate = measure(sums, box, name)
            values[name] = np.minimum(estimate.rate, 1)
            values[f"{name}_low"], values[f"{name}_high"] = interval(estimate, sums, box, name)

    is_compared = sum(sums.count(name) for name in CHANGES) > 0
    for name in CHANGES:
        values[name] = np.where(is_compared, sums.count(name), np.nan)
    is_simulated = sums.count("simulated") > 0
    has_searches = box.defines("cut_short") & is_simulated
    values["cut_short"] = np.where(has_searches, sums.count("cut_short"), np.nan)
    values["effective_matrices"], is_unreliable = reliability(sums, box)

    # NaNs come with either sign; one is kept, so that equal results are equal files.
    summary = {name: np.where(np.isnan(array), np.nan, array) for name, array in values.items()}
    summary["unreliable"] = is_unreliable
    summary["trials_done"] = sums.count("trials")
    only_simulated = is_simulated & ~box.has_formula
    summary["matrices_done"] = np.where(only_simulated, sums.count("simulated"), sums.count("done"))
    return summary


def analytic(sums: Sums) -> Rate:
    """Return the smaller of the mean analytic SP and the mean analytic error probability."""
    smaller, _ = _smaller(sums.estimate("sp_theory"), sums.estimate("error_theory"))
    return smaller


@np.errstate(all="ignore")
def simulated(sums: Sums, box: CellGrid) -> tuple[Rate, Mask]:
    """Return the smaller of the simulated SP and error probability, and where that is the SP.

    The SP of aimed trials has the standard error of their error probability, and its estimate can
    fall to 0 by chance. So that its limits stay wide, it is taken as at least one standard error.
    """
    error = sums.estimate("error_empirical")
    standard_error = error.rate * error.relative_se
    rate = np.fmax(_simulated_sp(sums, box), standard_error)
    complement = error._replace(rate=rate, relative_se=standard_error / rate)
    sp = Rate(*np.where(box.is_aimed, complement, sums.estimate("sp_empirical")))
    return _smaller(sp, error)


def measure(sums: Sums, box: CellGrid, name: str) -> Rate:
    """Return the simulated rate `name` of MEASURES, such as the errors per symbol or per bit."""
    estimate = sums.estimate(name)
    units = MEASURES[name].each(box)  # such as the symbols of a trial, or the bits of a symbol
    return estimate._replace(rate=estimate.rate / units, chances=estimate.chances * units)


def exposure(sums: Sums) -> Floats:
    """Return the mean chance of the events at which the trials were aimed, or 1 for plain trials.

    An aimed trial is worth at least as many plain ones as 1 over its exposure.
    """
    return np.nan_to_num(sums.estimate("exposure").rate, nan=1.0)


def reliability(sums: Sums, box: CellGrid) -> tuple[Floats, Mask]:
    """Return each cell's effective matrices, and the cells in which the sample is too small.

    A sample needs ENOUGH effective matrices, or half of its matrices if that is less. But if it has
    every matrix that exists, a formula is exact, and a simulation needs only ENOUGH failed trials.
    """
    errors = sums.estimate("error_empirical")
    basis = Rate(*np.where(box.has_formula, analytic(sums), errors))
    few_matrices = basis.effective < np.minimum(ENOUGH, basis.matrices / 2)
    failed_trials = np.rint(errors.rate * errors.chances / exposure(sums))
    few_errors = ~box.has_formula & (failed_trials < ENOUGH)
    return basis.effective, np.where(_has_all_matrices(basis, box), few_errors, few_matrices)


@np.errstate(all="ignore")
def unseen_bound(
    estimate: Rate, sums: Sums, box: CellGrid, chances: Floats | float = np.inf
) -> Floats:
    """Return an upper limit of a rate whose errors come from too few matrices, else the rate.

    All that bounds such a rate is how seldom a worse matrix can be drawn. `chances` is the number
    of independent chances of an error that the sample gave.
    """
    _, is_unreliable = reliability(sums, box)
    lacks_matrices = is_unreliable & ~_has_all_matrices(estimate, box)
    # The share of all matrices that so many draws miss with a probability of 2.5 %
    unseen_share = -np.expm1(np.log(0.025) / _plain_draws(estimate, box, chances))
    return estimate.rate + np.where(lacks_matrices, (1 - estimate.rate) * unseen_share, 0.0)


@np.errstate(all="ignore")
def interval(
    estimate: Rate, sums: Sums, box: CellGrid, name: str, is_sp: Mask | bool = False
) -> tuple[Floats, Floats]:
    """Return the 95 % limits of an estimate of the rate `name`, or of the SP where `is_sp`.

    These are Clopper-Pearson limits, on an effective number of chances: see `_effective_chances`.
    The usual upper limit allows for one more error than was seen. Here that error may weigh as much
    as several, after Fay and Feuer (1997): see `_unseen_weight`.
    """
    # Rare sampling counts errors against the chances to be expected, so its noise does not shrink
    # as the rate nears 1, and an estimate can pass 1. That noise is Poisson's.
    is_poisson = (box.only_failing | box.is_aimed) & (estimate.rate > 0.5)
    rate = np.minimum(estimate.rate, 1.0)
    complement = np.where(is_poisson, 1.0, 1 - rate)
    per_trial = _independent_chances_per_trial(sums, name)
    independent: Floats = sums.count("trials") * np.asarray(per_trial)
    size = _effective_chances(estimate, complement, per_trial, sums, box)
    events = rate * size
    non_events = complement * size
    low = np.where(rate == 0, 0.0, _beta_quantile(events, non_events + 1, 0.025, is_poisson))

    theory = sums.estimate("error_theory")
    errors = np.where(box.only_failing, theory, sums.estimate("error_empirical"))
    side = Rate(*np.where(is_sp, estimate, errors))
    # A rate that is counted seldom, as false alarms may be, gets only its part of a heavy matrix.
    part = np.minimum(events / side.effective, 1)
    extra = np.fmax(_unseen_weight(sums, box, side) * part, 1)
    scale = (events + extra**2) / (events + extra)  # gives the distribution the variance of all
    high = _beta_quantile((events + extra) / scale, non_events / scale, 0.975, is_poisson)
    high = np.where(complement == 0, 1.0, high)
    high = np.maximum(high, unseen_bound(estimate, sums, box, independent))
    return np.clip(np.minimum(low, rate), 0, 1), np.clip(np.maximum(high, rate), 0, 1)


def _effective_chances(
    estimate: Rate, complement: Floats, per_trial: Floats | float, sums: Sums, box: CellGrid
) -> Floats:
    """Return the size of a binomial sample that is as precise as an estimate.

    That is the number at which independent chances would show the spread seen between the matrices
    (Korn and Graubard, 1998). Trials on one and the same matrix are independent. Where no error was
    seen, each matrix is one chance at most. A trial that is drawn given that it fails stands for
    1 / (1 - SP) plain ones, and one that is aimed at errors for 1 / its exposure.

    `complement` is the variance of one chance over the rate: 1 - rate, or 1 for Poisson's noise.
    `per_trial` is the number of independent chances that a trial gives.
    """
    theory = sums.estimate("error_theory")
    # The probability that a plain trial is of the kind that was drawn
    drawn_share = np.where(box.only_failing, np.maximum(theory.rate, 1e-290), exposure(sums))
    independent: Floats = sums.count("trials") * np.asarray(per_trial)

    student = (ndtri(0.975) / stdtrit(estimate.matrices - 1, 0.975)) ** 2
    size = student * complement / np.maximum(estimate.rate, 1e-300) / estimate.relative_se**2
    size = np.where(box.is_weighted, size, np.minimum(size, estimate.chances / drawn_share))

    favours_errors = box.only_failing | (drawn_share < 1)
    effective = np.where(box.only_failing, theory.effective, sums.estimate("exposure").effective)
    size_without_spread = np.where(
        favours_errors,
        np.maximum(effective, 1) * per_trial / drawn_share,
        _plain_draws(estimate, box, independent),
    )
    shows_no_spread = (np.minimum(estimate.rate, 1.0) * complement == 0) | ~np.isfinite(size)
    size = np.where(shows_no_spread, size_without_spread, size)

    is_one_matrix = (estimate.matrices == 1) | (box.ensemble.population == 1)
    return np.where(is_one_matrix, np.maximum(size, independent / drawn_share), size)


def _smaller(sp: Rate, error: Rate) -> tuple[Rate, Mask]:
    """Return whichever of an SP and its complement is smaller, and where that is the SP."""
    is_sp = sp.rate < error.rate
    return Rate(*np.where(is_sp, sp, error)), is_sp


def _simulated_sp(sums: Sums, box: CellGrid) -> Floats:
    """Return the simulated SP.

    Aimed trials estimate only the failures, so there the SP is 1 minus the error probability.
    """
    complement = np.maximum(1 - sums.estimate("error_empirical").rate, 0.0)
    return np.where(box.is_aimed, complement, sums.estimate("sp_empirical").rate)


def _sp_and_error(sums: Sums, box: CellGrid) -> dict[str, Floats]:
    """Return the simulated SP and error probability, and the limits of both.

    The limits are worked out for the smaller of the two, which has more digits.
    """
    smaller, is_sp = simulated(sums, box)
    low, high = interval(smaller, sums, box, "error_empirical", is_sp)
    sp = _simulated_sp(sums, box)
    error = np.minimum(sums.estimate("error_empirical").rate, 1)
    return {
        "sp_empirical": sp,
        "sp_low": np.minimum(np.where(is_sp, low, 1 - high), sp),
        "sp_high": np.maximum(np.where(is_sp, high, 1 - low), sp),
        "error_empirical": error,
        "error_empirical_low": np.minimum(np.where(is_sp, 1 - high, low), error),
        "error_empirical_high": np.maximum(np.where(is_sp, 1 - low, high), error),
    }


def _has_all_matrices(estimate: Rate, box: CellGrid) -> Mask:
    """Return where a rate is over every matrix of a file, or over the only one that there is."""
    return estimate.matrices >= (box.ensemble.population or np.inf)


def _independent_chances_per_trial(sums: Sums, name: str) -> Floats | float:
    """Return the least number of independent chances that a trial gives the rate `name`.

    The symbols of a trial can all fail together, and a trial may have none of the kind that is
    counted. If it has d of them, it is worth (E d)^2 / E d^2 chances, as in Kish's formula.
    """
    if MEASURES[name].over == "trials":
        return 1.0
    all_symbols = sums.estimate("missed").chances + sums.estimate("false_alarm").chances
    counted_symbols = sums.estimate(name).chances
    trials = sums.estimate("ser").chances
    mean = counted_symbols / trials
    return mean / (1 + mean - counted_symbols / all_symbols)


def _plain_draws(estimate: Rate, box: CellGrid, chances: Floats | float) -> Floats:
    """Return how many unweighted draws of a matrix the sample is worth at least.

    No more matrices count than the sample has independent `chances` of an error.
    """
    return np.minimum(estimate.matrices, chances) / np.where(box.is_weighted, _HEAVIEST, 1)


def _unseen_weight(sums: Sums, box: CellGrid, side: Rate) -> Floats:
    """Return how many times heavier than those seen a matrix may be that the sample lacks.

    `side` is the probability, of an error or of a success, whose events are counted. Its spread
    between matrices has a heavy tail. A sample that lacks the worst matrices has too low a mean,
    and also looks more precise than it is. That matters only where all of these hold:

    - The mean rests on few effective matrices.
    - The spread comes from the matrices, and not from the chance of single trials.
    - The matrices that carry the mean are far from having the event in every trial.
    """
    fewness = np.maximum(1 - side.effective / _AMPLE, 0.0)
    events = side.rate * side.chances / exposure(sums)
    share_of_matrices = np.where(box.only_failing, 1.0, 1 - side.effective / events)
    typical_rate = side.rate * side.matrices / side.effective
    weight = np.minimum(_UNSEEN_WEIGHT * fewness * share_of_matrices, _BAD_RATE / typical_rate)
    is_all_seen = _has_all_matrices(side, box) | (side.matrices == 1)  # one stands for itself
    return np.where(is_all_seen, 1.0, np.fmax(weight, 1.0))


def _beta_quantile(a: Floats, b: Floats, level: float, is_poisson: Mask) -> Floats:
    """Return a quantile of Beta(a, b), or NaN where there is no such distribution.

    Where `is_poisson`, and where b is huge, use the limit for a large b, which is Gamma(a) / b.
    """
    is_gamma = is_poisson | (b > _POISSON * np.maximum(a, 1))
    is_beta = ~is_gamma & (a > 0) & (b > 0)
    quantiles = np.full(len(a), np.nan)
    quantiles[is_beta] = betaincinv(a[is_beta], b[is_beta], level)
    quantiles[is_gamma] = gammaincinv(a[is_gamma], level) / b[is_gamma]
    return quantiles
