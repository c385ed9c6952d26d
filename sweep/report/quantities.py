"""What `--var` may name: its values, its interval, and what kind of number it is."""

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from sweep.errors import InputError, unknown
from sweep.model.rates import MEASURES
from sweep.model.signal.noise import NOISE_KEYS
from sweep.model.sums import CHANGES
from sweep.numerics.arrays import Floats
from sweep.report.load import ability, detectors_in, is_exact
from sweep.report.selection import names
from sweep.store.advice import unreliable_advice
from sweep.store.legacy.summaries import is_of_older_format, lacks_later_counts
from sweep.values import label_name

_LIMITS = {name: (f"{name}_low", f"{name}_high") for name in (*MEASURES, *NOISE_KEYS)}
_LIMITS["sp_empirical"] = "sp_low", "sp_high"

PROBABILITIES = tuple(f"{x}{y}" for x in ("sp", "error") for y in ("", "_theory", "_empirical"))
ERROR_RATES = ("error", "error_theory", *MEASURES)
RATES = (*ERROR_RATES, *(end for name in MEASURES for end in _LIMITS[name]))
LOGARITHMIC = (*RATES, "nodes")
ESTIMATES = (*PROBABILITIES, *RATES, "sp_low", "sp_high", "sp_theory_se")  # can be unreliable
COUNTS = ("matrices_done", "trials_done", "cut_short", *CHANGES)

_ONLY_WITH = dict.fromkeys(CHANGES, "the strategy none") | {
    "cut_short": "the detector map",
    "nodes": "the detector kbest or map, run by version 1.2 or later",
    "stop_reason": "a [stop] table",
}
_FALSE_ALARMS = "The BER leaves out false alarms: compare by the SER."


def variable(cells: xr.Dataset, name: str) -> xr.DataArray:
    """A stored variable; or `sp` or `error`, which are analytic where they can be."""
    if name in ("sp", "error"):
        theory, simulated = (variable(cells, f"{name}_{kind}") for kind in ("theory", "empirical"))
        formula = analytic(cells, name)
        if formula.all() or not (formula & theory.notnull()).any():
            return theory if formula.all() else simulated
        others = dict.fromkeys(label_name(label) for label in detectors_in(~formula))
        where = f"for {', '.join(names(others))}"
        if set(detectors_in(formula)) & set(detectors_in(~formula)):
            where = "where there is no formula"
        title = f"{long_name(theory)} (simulated {where})"
        return theory.where(formula, simulated).assign_attrs(long_name=title)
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


def limits(cells: xr.Dataset, name: str) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The 95 % interval of a simulated variable, if it has one."""
    if name not in _LIMITS or not all(end in cells for end in _LIMITS[name]):
        return None
    low, high = _LIMITS[name]
    return cells[low], cells[high]


def half_widths(cells: xr.Dataset, rate: str) -> tuple[Floats, Floats]:
    """How far the 95 % interval of each error rate reaches below and above it; NaN if unknown."""
    values, formula = variable(cells, rate), analytic(cells, rate)
    student = stdtrit(cells.matrices_done - 1, 0.975)
    theory = (student * cells.get("sp_theory_se", np.nan)).where(~is_exact(cells), 0)
    low, high = limits(cells, "error_empirical" if rate in PROBABILITIES else rate) or (np.nan,) * 2
    below, above = theory.where(formula, values - low), theory.where(formula, high - values)
    return below.transpose(*values.dims).values, above.transpose(*values.dims).values


def analytic(cells: xr.Dataset, name: str) -> xr.DataArray:
    """The cells in which a variable comes from the formula."""
    return cells["has_formula"] & (name in ("sp", "error") or name.endswith("_theory"))


def long_name(values: xr.DataArray) -> str:
    """What a variable is, in words."""
    return str(values.attrs.get("long_name", values.name))


def absent(cells: xr.Dataset, name: str) -> xr.DataArray:
    """The cells that lack a value of a variable."""
    values = variable(cells, name)
    return values.isnull() if values.dtype.kind in "fib" else xr.DataArray(values == "")


def why_absent(cells: xr.Dataset, name: str, among: xr.DataArray | bool = True) -> list[str]:
    """The reasons for which cells lack a value of a variable."""
    left = absent(cells, name) & among
    if "why_absent" in (about := variable(cells, name).attrs):
        return list(about["why_absent"]) if left.any() else []
    name = next((rate for rate, ends in _LIMITS.items() if name in ends), name)
    simulated = name in ESTIMATES and "theory" not in name
    by_formula = "theory" in name or name in CHANGES
    formula, rare = cells["has_formula"], cells.attrs.get("sampling") == "rare"
    row = MEASURES.get(name)
    no_symbol, older = _sent_only_zeros(cells), lacks_later_counts(cells)
    causes = {
        **{why: cells.obstacle == why for why in obstacles(cells)},
        "not computed": cells.matrices_done == 0,
        "not defined for a detector with no formula": by_formula and ~ability(cells, "has_formula"),
        "the formula needs one slot, `p` and perfect csi": by_formula and ~formula,
        "the detector searches no tree": name == "nodes" and ~ability(cells, "searches"),
        "nodes are not counted in trials that have weights, or are older than that count": name
        == "nodes",
        "not defined for a detector with no limit on its nodes": name == "cut_short"
        and ~ability(cells, "can_be_cut_short"),
        "not simulated (trials = 0)": simulated and cells.sp_empirical.isnull() & _untried(cells),
        "left to the formula under rare sampling": rare and "_empirical" in name and formula,
        "not counted by the version that ran these trials: run their workflow again": simulated
        and older,
        "no non-zero symbol was sent": bool(row and row.over == "active") and no_symbol,
        f"not defined, as {name} needs {row.needs}" if row and row.needs else "not defined": True,
    }
    reasons = []
    for reason, where in causes.items():
        if (left & where).any():
            reasons.append(reason)
            left = left & np.logical_not(where)
    return reasons


def obstacles(cells: xr.Dataset) -> list[str]:
    """The reasons for which some of the cells cannot be computed."""
    return sorted(set(cells.obstacle.values[cells.inapplicable.values]))


def _sent_only_zeros(cells: xr.Dataset) -> xr.DataArray | bool:
    """Return the cells that have a rate of false alarms, but none of misses."""
    if "missed" not in cells or "false_alarm" not in cells:
        return False
    return cells["missed"].isnull() & cells["false_alarm"].notnull()


def advice(cells: xr.Dataset, name: str | None) -> str | None:
    """What to do about the unreliable values of a variable, or of all of them."""
    asked = (cells.asked & ~cells.inapplicable).variable
    if name is None or name in ("unreliable", "effective_matrices"):
        return unreliable_advice(cells, asked)
    return unreliable_advice(cells.assign(unreliable=doubtful(cells, name)), asked)


def is_sparse(cells: xr.Dataset) -> xr.DataArray:
    """Return the cells in which some symbols can be 0."""
    if "active" in cells.coords:
        return cells["active"] < cells["tx"]
    return xr.DataArray(cells.coords.get("p", 1) < 1)


def caveats(cells: xr.Dataset, *shown: str | None) -> list[str]:
    """Return the line that must go with these variables, if one is a BER of sparse signals.

    The BER counts only the bits of non-zero symbols, so it flatters a detector that seldom answers
    0. The SNR for a given BER does so too. Names that are no variables are skipped.
    """
    for name in shown:
        if name not in cells.data_vars:
            continue
        rate = cells[name].attrs.get("goal", [name])[0]
        is_shown = cells[name].notnull() if rate == name else cells.matrices_done > 0
        if rate in ("ber", *_LIMITS["ber"]) and (is_shown & is_sparse(cells)).any():
            return [_FALSE_ALARMS]
    return []


def doubtful(cells: xr.Dataset, name: str) -> xr.DataArray:
    """Where a variable's value is unreliable. No error rate is, for want of successes."""
    if name not in ESTIMATES:
        return cells["flagged"] & False
    flagged = cells["flagged"] & ~((cells["sp_theory"] < 0.5) & (name in RATES))
    return flagged & variable(cells, name).notnull()


def underflows(cells: xr.Dataset, name: str) -> xr.DataArray:
    """Where a 0 is a rate too small for a float, and not a count of no errors."""
    rare = cells.attrs.get("sampling") == "rare" and name in RATES
    given_failure = rare and cells["has_formula"] & (cells.error_theory == 0)
    return analytic(cells, name) | given_failure


def _untried(cells: xr.Dataset) -> xr.DataArray | bool:
    return cells.trials_done == 0 if "trials_done" in cells else True


def cut_short(counts: xr.DataArray | None) -> str | None:
    """A warning, if any search ran out of nodes."""
    count = 0 if counts is None else int(np.nansum(counts.values))
    return f"Searches cut short, which may be inexact: {count:,}" if count else None
