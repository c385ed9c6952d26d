"""The variables that `--var` may name: their values, their intervals, and how far to trust them.

`cells` is a dataset from `report.load.load`, with a cell for each combination of a sweep's
parameters. SP is the success probability, the chance that a detector finds all of x, and `error` is
1 - SP. Each is stored as NAME_theory, which is analytic and exists only where there is a formula,
and as NAME_empirical, which is simulated. The other error rates, such as the BER, are simulated.
So are the variables that a user's detector declares: its outputs, and the mean square error `mse`.
"""

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from sweep.errors import InputError, unknown
from sweep.model.rates import MEASURES
from sweep.model.signal.noise import NOISE_KEYS
from sweep.model.sums import CHANGES
from sweep.numerics.arrays import Floats
from sweep.plugins.declaring import MSE
from sweep.report.load import (
    declarations_of,
    declared_names,
    detector_property,
    detectors_in,
    is_exact,
)
from sweep.report.selection import format_values
from sweep.store.advice import unreliable_advice
from sweep.store.legacy.summaries import is_of_older_format, lacks_later_counts
from sweep.values import label_name

# The names of the 95 % limits of each variable that has any. A noise key has them under --at.
_LIMITS = {name: (f"{name}_low", f"{name}_high") for name in (*MEASURES, *NOISE_KEYS)}
_LIMITS["sp_empirical"] = "sp_low", "sp_high"

# The probabilities of finding all of x and of failing to.
PROBABILITIES = ("sp", "sp_theory", "sp_empirical", "error", "error_theory", "error_empirical")
# The variables that say how often something goes wrong.
ERROR_RATES = ("error", "error_theory", *MEASURES)
# The error rates and their limits, which tables print with an exponent.
RATES = (*ERROR_RATES, *(limit for name in MEASURES for limit in _LIMITS[name]))
# The variables that figures always draw on a log axis.
LOGARITHMIC = (*RATES, "nodes", MSE)
# The variables that are estimated from the sample, and so can be unreliable.
ESTIMATES = (*PROBABILITIES, *RATES, "sp_low", "sp_high", "sp_theory_se", MSE)
# The variables that are whole numbers. CHANGES count the matrices by how a strategy moved the SP.
COUNTS = ("matrices_done", "trials_done", "cut_short", *CHANGES)

# The variables that only some stores have, each with what a workflow needs to make it.
_ONLY_WITH = dict.fromkeys(CHANGES, "the strategy none") | {
    "cut_short": "the detector map",
    "nodes": "the detector kbest or map, run by version 1.2 or later",
    "stop_reason": "a [stop] table",
    MSE: 'a detector of your own that has returns="estimates"',
}
# The note that goes with a BER of sparse signals.
_BER_CAVEAT = "The BER leaves out false alarms: compare by the SER."


def variable(cells: xr.Dataset, name: str) -> xr.DataArray:
    """Return a stored variable, or `sp` or `error`, which are analytic where they can be.

    Raises InputError, with the reason, if the cells have no such variable.
    """
    if name in ("sp", "error"):
        return _analytic_or_simulated(cells, name)
    if name in MEASURES and name in cells.data_vars:
        return cells[name].assign_attrs(long_name=MEASURES[name].long_name)
    if name in cells.data_vars:
        return cells[name]
    if name in _ONLY_WITH:
        raise InputError(f"there is no {name} here: it takes a workflow with {_ONLY_WITH[name]}")
    if name in RATES and is_of_older_format(cells):
        raise InputError(
            f"there is no {name} here, as an earlier version wrote this store: "
            "run its workflow again to add it"
        )
    if name in NOISE_KEYS:
        raise InputError(
            f"{name} is a noise level, not a result: give it to --sel or --x, "
            "or list it with `sweep show --format csv`"
        )
    raise InputError(unknown("variable", str(name), ["sp", "error", *map(str, cells.data_vars)]))


def _analytic_or_simulated(cells: xr.Dataset, name: str) -> xr.DataArray:
    """Return `sp` or `error` by the formula where there is one, and by simulation elsewhere.

    If the result mixes both, its long name says which values are simulated.
    """
    theory = variable(cells, f"{name}_theory")
    simulated = variable(cells, f"{name}_empirical")
    by_formula = is_analytic(cells, name)
    if by_formula.all():
        return theory
    if not (by_formula & theory.notnull()).any():
        return simulated
    simulated_detectors = detectors_in(~by_formula)
    if set(detectors_in(by_formula)) & set(simulated_detectors):
        where = "where there is no formula"
    else:
        detector_names = dict.fromkeys(map(label_name, simulated_detectors))
        where = f"for {', '.join(format_values(detector_names))}"
    title = f"{long_name(theory)} (simulated {where})"
    return theory.where(by_formula, simulated).assign_attrs(long_name=title)


def long_name(values: xr.DataArray) -> str:
    """Return what a variable is, in words."""
    return str(values.attrs.get("long_name", values.name))


def is_analytic(cells: xr.Dataset, name: str) -> xr.DataArray:
    """Return the cells in which a variable comes from the formula."""
    uses_formula = name in ("sp", "error") or name.endswith("_theory")
    return cells["has_formula"] & uses_formula


def is_sparse(cells: xr.Dataset) -> xr.DataArray:
    """Return the cells in which some symbols can be 0."""
    if "active" in cells.coords:
        return cells["active"] < cells["tx"]
    return xr.DataArray(cells.coords.get("p", 1) < 1)


def zero_is_underflow(cells: xr.Dataset, name: str) -> xr.DataArray:
    """Return the cells in which a 0 is a rate too small for a float, and not a count of no errors.

    That holds for analytic values. It also holds under rare sampling where the analytic error
    probability underflows, as the rates of trials that are drawn to fail are multiplied by it.
    """
    by_formula = is_analytic(cells, name)
    if cells.attrs.get("sampling") == "rare" and name in RATES:
        return by_formula | (cells["has_formula"] & (cells["error_theory"] == 0))
    return by_formula


def limits(cells: xr.Dataset, name: str) -> tuple[xr.DataArray, xr.DataArray] | None:
    """Return the lower and the upper 95 % limit of a variable, or None if the cells have none."""
    if name not in _LIMITS or not all(limit in cells for limit in _LIMITS[name]):
        return None
    low, high = _LIMITS[name]
    return cells[low], cells[high]


def half_widths(cells: xr.Dataset, rate: str) -> tuple[Floats, Floats]:
    """Return how far each cell's 95 % interval reaches below and above its error rate, or NaN.

    An analytic rate is a mean over a sample of matrices, and has Student's interval.
    """
    values = variable(cells, rate)
    by_formula = is_analytic(cells, rate)
    student = stdtrit(cells.matrices_done - 1, 0.975)
    analytic_width = (student * cells.get("sp_theory_se", np.nan)).where(~is_exact(cells), 0)
    simulated_rate = "error_empirical" if rate in PROBABILITIES else rate
    low, high = limits(cells, simulated_rate) or (np.nan, np.nan)
    below = analytic_width.where(by_formula, values - low)
    above = analytic_width.where(by_formula, high - values)
    return below.transpose(*values.dims).values, above.transpose(*values.dims).values


def is_unreliable(cells: xr.Dataset, name: str) -> xr.DataArray:
    """Return the cells whose value of a variable rests on too small a sample.

    These are the cells that `load` has `flagged`. But an error rate is trusted where the analytic
    SP is below one half, as such a cell is flagged for too few successes, not too few errors.
    """
    flagged = cells["flagged"]
    if name not in ESTIMATES:
        return xr.zeros_like(flagged)
    if name in RATES:
        has_small_sp = cells["sp_theory"] < 0.5  # False where there is no formula
        flagged = flagged & ~has_small_sp
    return flagged & variable(cells, name).notnull()


def sampling_advice(cells: xr.Dataset, name: str | None) -> str | None:
    """Say what to do about the unreliable values of a variable, or of all if `name` is None.

    Returns None if no value is unreliable.
    """
    asked = (cells.asked & ~cells.inapplicable).variable
    if name is None or name in ("unreliable", "effective_matrices"):
        return unreliable_advice(cells, asked)
    return unreliable_advice(cells.assign(unreliable=is_unreliable(cells, name)), asked)


def caveats(cells: xr.Dataset, *shown: str | None) -> list[str]:
    """Return the line that must go with these variables, if one is a BER of sparse signals.

    The BER counts only the bits of non-zero symbols, so it flatters a detector that seldom answers
    0. The SNR for a given BER does so too. Names that are no variables are skipped.
    """
    for name in shown:
        if name not in cells.data_vars:
            continue
        if "goal" in cells[name].attrs:  # the variable is the SNR for a given rate
            rate, _ = cells[name].attrs["goal"]
            is_shown = cells.matrices_done > 0
        else:
            rate = name
            is_shown = cells[name].notnull()
        if rate in ("ber", *_LIMITS["ber"]) and (is_shown & is_sparse(cells)).any():
            return [_BER_CAVEAT]
    return []


def cut_short_warning(counts: xr.DataArray | None) -> str | None:
    """Return a warning if any search ran out of nodes, given each cell's count of such searches."""
    count = 0 if counts is None else int(np.nansum(counts.values))
    return f"Searches cut short, which may be inexact: {count:,}" if count else None


def obstacles(cells: xr.Dataset) -> list[str]:
    """Return the reasons for which some of the cells cannot be computed."""
    return sorted(set(cells.obstacle.values[cells.inapplicable.values]))


def is_absent(cells: xr.Dataset, name: str) -> xr.DataArray:
    """Return the cells that lack a value of a variable: a number is NaN there, and text empty."""
    values = variable(cells, name)
    return values.isnull() if values.dtype.kind in "fib" else xr.DataArray(values == "")


def why_absent(cells: xr.Dataset, name: str, among: xr.DataArray | bool = True) -> list[str]:
    """Return the reasons for which cells lack a value of a variable, each reason once.

    Only the cells in `among` count, and each is explained by the first reason that fits.
    """
    unexplained = is_absent(cells, name) & among
    attrs = variable(cells, name).attrs
    if "why_absent" in attrs:  # the SNR for a given rate brings its own reasons
        return list(attrs["why_absent"]) if unexplained.any() else []
    reasons = []
    for reason, applies in _causes_of_absence(cells, name).items():
        if (unexplained & applies).any():
            reasons.append(reason)
            unexplained = unexplained & np.logical_not(applies)
    return reasons


def _causes_of_absence(cells: xr.Dataset, name: str) -> dict[str, xr.DataArray | bool]:
    """Return each reason for which a variable can be absent, with the cells to which it applies.

    The reasons are in order of precedence, and the last one applies to all cells.
    """
    # A limit is absent for the same reasons as its variable.
    name = next((owner for owner, pair in _LIMITS.items() if name in pair), name)
    measure = MEASURES.get(name)
    is_simulated = name in ESTIMATES and "theory" not in name

    causes: dict[str, xr.DataArray | bool] = {}
    for obstacle in obstacles(cells):
        causes[obstacle] = cells.obstacle == obstacle
    causes["not computed"] = cells.matrices_done == 0
    if name in declared_names(cells):
        declarations = declarations_of(cells)
        owners = [label for label in declarations if name in declarations[label].variables]
        lacking = "returns no estimates" if name == MSE else f"has no output {name}"
        causes[f"the detector {lacking}"] = ~cells.detector.isin(owners)
        return causes | {"not simulated (trials = 0)": True}
    if "theory" in name or name in CHANGES:
        detector_has_formula = detector_property(cells, "has_formula")
        causes["not defined for a detector with no formula"] = ~detector_has_formula
        causes["the formula needs one slot, `p` and perfect csi"] = ~cells["has_formula"]
    if name == "nodes":
        causes["the detector searches no tree"] = ~detector_property(cells, "searches")
        uncounted = (
            "nodes are not counted in trials that have weights, or are older than that count"
        )
        causes[uncounted] = True
    if name == "cut_short":
        has_node_limit = detector_property(cells, "can_be_cut_short")
        causes["not defined for a detector with no limit on its nodes"] = ~has_node_limit
    if is_simulated:
        has_no_trials = cells.trials_done == 0 if "trials_done" in cells else True
        causes["not simulated (trials = 0)"] = cells.sp_empirical.isnull() & has_no_trials
    if cells.attrs.get("sampling") == "rare" and "_empirical" in name:
        causes["left to the formula under rare sampling"] = cells["has_formula"]
    if is_simulated:
        too_old = "not counted by the version that ran these trials: run their workflow again"
        causes[too_old] = lacks_later_counts(cells)
    if measure and measure.over == "active":  # the rate is a share of the non-zero symbols
        causes["no non-zero symbol was sent"] = _sent_only_zeros(cells)
    if measure and measure.needs:
        causes[f"not defined, as {name} needs {measure.needs}"] = True
    else:
        causes["not defined"] = True
    return causes


def _sent_only_zeros(cells: xr.Dataset) -> xr.DataArray | bool:
    """Return the cells that have a rate of false alarms, but none of misses."""
    if "missed" not in cells or "false_alarm" not in cells:
        return False
    return cells["missed"].isnull() & cells["false_alarm"].notnull()
