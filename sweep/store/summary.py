"""From a box's sums to the root's variables."""

import numpy as np
from scipy.special import betaincinv, gammaincinv, ndtri, stdtrit

from sweep.model.counts import MEANS
from sweep.model.rates import MEASURES
from sweep.model.sums import CHANGES, Rate, Sums
from sweep.numerics.arrays import Array, Floats, Mask
from sweep.workflow.grid import CellGrid

ENOUGH = 20  # effective matrices. With fewer, a mean is often off by more than a factor of 2
_AMPLE = 200  # effective matrices, from which on the spread that they show can be trusted
_UNSEEN_WEIGHT = 14  # at most: see `_unseen_weight`. It was fitted to the coverage of the limits
_BAD_RATE = 0.125  # where matrices with this error probability are seen, no far worse ones lurk
_HEAVIEST = 4  # no weight is larger, so no matrices are drawn more than 4 times too seldom
_POISSON = 1e9  # from this many trials on, a binomial limit is Poisson's to nine digits


def _smaller(sp: Rate, error: Rate) -> tuple[Rate, Mask]:
    """Whichever of an SP and its complement is smaller, and where that is the SP."""
    is_sp = sp.rate < error.rate
    return Rate(*np.where(is_sp, sp, error)), is_sp


def analytic(sums: Sums) -> Rate:
    """The smaller of the mean SP and the mean error probability."""
    return _smaller(sums.estimate("sp_theory"), sums.estimate("error_theory"))[0]


def simulated_sp(sums: Sums, box: CellGrid) -> Floats:
    """Return the simulated SP.

    Aimed trials estimate only the failures, so there the SP is 1 minus the error probability.
    """
    complement = np.maximum(1 - sums.estimate("error_empirical").rate, 0.0)
    return np.where(box.is_aimed, complement, sums.estimate("sp_empirical").rate)


@np.errstate(all="ignore")
def simulated(sums: Sums, box: CellGrid) -> tuple[Rate, Mask]:
    """Return the smaller of the simulated SP and error probability, and where that is the SP.

    The SP of aimed trials has the standard error of their error probability, and its estimate can
    fall to 0 by chance. So that its limits stay wide, it is taken as at least one standard error.
    """
    error = sums.estimate("error_empirical")
    standard_error = error.rate * error.relative_se
    rate = np.fmax(simulated_sp(sums, box), standard_error)
    complement = error._replace(rate=rate, relative_se=standard_error / rate)
    sp = Rate(*np.where(box.is_aimed, complement, sums.estimate("sp_empirical")))
    return _smaller(sp, error)


def measure(sums: Sums, box: CellGrid, name: str) -> Rate:
    """A row of MEASURES."""
    found = sums.estimate(name)
    each = MEASURES[name].each(box)
    return found._replace(rate=found.rate / each, chances=found.chances * each)


def reliability(sums: Sums, box: CellGrid) -> tuple[Floats, Mask]:
    """How many matrices each cell's mean really rests on, and where the sample is too small.

    Over all the matrices that there are, theory is exact, and a simulation needs only errors.
    """
    errors = sums.estimate("error_empirical")
    basis = Rate(*np.where(box.has_formula, analytic(sums), errors))
    few_matrices = basis.effective < np.minimum(ENOUGH, basis.matrices / 2)
    failed_trials = np.rint(errors.rate * errors.chances / exposure(sums))
    few_errors = ~box.has_formula & (failed_trials < ENOUGH)
    return basis.effective, np.where(_has_all(basis, box), few_errors, few_matrices)


def exposure(sums: Sums) -> Floats:
    """A trial that is aimed at errors is worth at least as many plain ones as 1 over this."""
    return np.nan_to_num(sums.estimate("exposure").rate, nan=1.0)


def _has_all(found: Rate, box: CellGrid) -> Mask:
    """Where a rate is over every matrix of a file, or over the only one that there is."""
    return found.matrices >= (box.ensemble.population or np.inf)


def _independent_share(sums: Sums, name: str) -> Floats | float:
    """The independent chances that one trial gives a row of MEASURES, at least.

    The symbols of a trial can all fail together, and a trial may have none of the kind that is
    counted. If it has d of them, it is worth (E d)^2 / E d^2 chances, as in Kish's formula.
    """
    if MEASURES[name].over == "trials":
        return 1.0
    symbols = sums.estimate("missed").chances + sums.estimate("false_alarm").chances
    counted, trials = sums.estimate(name).chances, sums.estimate("ser").chances
    mean = counted / trials
    return mean / (1 + mean - counted / symbols)


def _draws(found: Rate, box: CellGrid, chances: Floats | float) -> Floats:
    """How many plain draws the matrices are worth at least, where they gave so many chances."""
    return np.minimum(found.matrices, chances) / np.where(box.is_weighted, _HEAVIEST, 1)


@np.errstate(all="ignore")
def unseen_bound(
    found: Rate, sums: Sums, box: CellGrid, chances: Floats | float = np.inf
) -> Floats:
    """An upper limit of a rate whose errors come from too few matrices, and the rate elsewhere.

    All that bounds such a rate is how seldom a worse matrix can be drawn.
    """
    lacking = reliability(sums, box)[1] & ~_has_all(found, box)
    unseen = -np.expm1(np.log(0.025) / _draws(found, box, chances))
    return found.rate + np.where(lacking, (1 - found.rate) * unseen, 0.0)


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
    is_all_seen = _has_all(side, box) | (side.matrices == 1)  # one matrix stands for itself
    return np.where(is_all_seen, 1.0, np.fmax(weight, 1.0))


@np.errstate(all="ignore")
def interval(
    found: Rate, sums: Sums, box: CellGrid, name: str, is_sp: Mask | bool = False
) -> tuple[Floats, Floats]:
    """Return the 95 % limits of the row `name` of MEASURES, or of the SP where `is_sp`.

    They are Clopper and Pearson's, on an effective number of chances. That number is the one at
    which independent chances would show the spread seen between the matrices (Korn and Graubard,
    1998). Trials on one and the same matrix are independent. Where no error was seen, each matrix
    is one chance at most. A trial that is drawn given that it fails stands for 1 / (1 - SP) plain
    ones, and one that is aimed at errors for 1 / its exposure.

    Clopper and Pearson's upper limit allows for one more error. Here that error may weigh as much
    as several, after Fay and Feuer (1997): see `_unseen_weight`.
    """
    matrices, share = found.matrices, _independent_share(sums, name)
    theory = sums.estimate("error_theory")
    error = np.where(box.only_failing, np.maximum(theory.rate, 1e-290), exposure(sums))
    is_drawn = box.only_failing | (error < 1)  # towards its errors
    independent: Floats = sums.count("trials") * np.asarray(share)
    draws = _draws(found, box, independent)
    # Rare sampling counts errors against the chances to be expected, so its noise does not shrink
    # as the rate nears 1, and an estimate can pass 1. That noise is Poisson's.
    is_poisson = (box.only_failing | box.is_aimed) & (found.rate > 0.5)
    rate = np.minimum(found.rate, 1.0)
    room = np.where(is_poisson, 1.0, 1 - rate)
    student = (ndtri(0.975) / stdtrit(matrices - 1, 0.975)) ** 2
    size = student * room / np.maximum(found.rate, 1e-300) / found.relative_se**2
    size = np.where(box.is_weighted, size, np.minimum(size, found.chances / error))
    effective = np.where(box.only_failing, theory.effective, sums.estimate("exposure").effective)
    unseen = np.where(is_drawn, np.maximum(effective, 1) * share / error, draws)
    size = np.where((rate * room == 0) | ~np.isfinite(size), unseen, size)
    is_one = (matrices == 1) | (box.ensemble.population == 1)
    size = np.where(is_one, np.maximum(size, independent / error), size)
    hits, rest = rate * size, room * size
    low = np.where(rate == 0, 0.0, _quantile(hits, rest + 1, 0.025, is_poisson))

    errors = np.where(box.only_failing, theory, sums.estimate("error_empirical"))
    side = Rate(*np.where(is_sp, found, errors))
    # A rate that is counted seldom, as false alarms may be, gets only its part of a heavy matrix.
    extra = np.fmax(_unseen_weight(sums, box, side) * np.minimum(hits / side.effective, 1), 1)
    scale = (hits + extra**2) / (hits + extra)  # gives the beta distribution the variance of all
    high = _quantile((hits + extra) / scale, rest / scale, 0.975, is_poisson)
    high = np.where(room == 0, 1.0, high)
    high = np.maximum(high, unseen_bound(found, sums, box, independent))
    return np.clip(np.minimum(low, rate), 0, 1), np.clip(np.maximum(high, rate), 0, 1)


def _quantile(a: Floats, b: Floats, level: float, is_poisson: Mask) -> Floats:
    """Of the beta distribution, or of its limit for a large b."""
    out, is_poisson = np.full(len(a), np.nan), is_poisson | (b > _POISSON * np.maximum(a, 1))
    usual = ~is_poisson & (a > 0) & (b > 0)
    out[usual] = betaincinv(a[usual], b[usual], level)
    out[is_poisson] = gammaincinv(a[is_poisson], level) / b[is_poisson]
    return out


def _sp_and_error(sums: Sums, box: CellGrid) -> dict[str, Floats]:
    """Return the simulated SP and error probability, and the limits of both.

    The limits are worked out for the smaller of the two, which has more digits.
    """
    smaller, is_sp = simulated(sums, box)
    low, high = interval(smaller, sums, box, "error_empirical", is_sp)
    sp, error = simulated_sp(sums, box), np.minimum(sums.estimate("error_empirical").rate, 1)
    return {
        "sp_empirical": sp,
        "sp_low": np.minimum(np.where(is_sp, low, 1 - high), sp),
        "sp_high": np.maximum(np.where(is_sp, high, 1 - low), sp),
        "error_empirical": error,
        "error_empirical_low": np.minimum(np.where(is_sp, 1 - high, low), error),
        "error_empirical_high": np.maximum(np.where(is_sp, 1 - low, high), error),
    }


def summarise(sums: Sums, box: CellGrid) -> dict[str, Array]:
    """The root's variables for the cells of one box, but for `stop_reason`."""
    theory = analytic(sums)
    values = {name: sums.estimate(name).rate for name in ("sp_theory", "error_theory", *MEANS)}
    values["sp_theory_se"] = theory.rate * theory.relative_se
    values |= _sp_and_error(sums, box)
    for name in MEASURES:
        if name not in values:
            found = measure(sums, box, name)
            low, high = interval(found, sums, box, name)
            values |= {name: np.minimum(found.rate, 1), f"{name}_low": low, f"{name}_high": high}
    compared, tried = sum(map(sums.count, CHANGES)) > 0, sums.count("simulated") > 0
    values |= {name: np.where(compared, sums.count(name), np.nan) for name in CHANGES}
    values["cut_short"] = np.where(
        box.defines("cut_short") & tried, sums.count("cut_short"), np.nan
    )
    values["effective_matrices"], unreliable = reliability(sums, box)
    # NaNs come with either sign; one is kept, so that equal results are equal files.
    return {name: np.where(np.isnan(x), np.nan, x) for name, x in values.items()} | {
        "unreliable": unreliable,
        "trials_done": sums.count("trials"),
        "matrices_done": np.where(
            tried & ~box.has_formula, sums.count("simulated"), sums.count("done")
        ),
    }
