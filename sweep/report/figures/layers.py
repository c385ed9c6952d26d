"""What a figure of curves shows of a variable."""

import numpy as np
import xarray as xr

from sweep.errors import InputError
from sweep.report.chosen import ability
from sweep.report.quantities import (
    PROBABILITIES,
    RATES,
    doubtful,
    limits,
    long_name,
    underflows,
    variable,
    why_absent,
)
from sweep.workflow.keys import dims_of


def layers(cells: xr.Dataset, var: str) -> xr.Dataset:
    """A variable as `line`, `point` and its interval `low` to `high`, each NaN where absent.

    An unreliable cell has none of those, and its value is in `doubt`. A log axis has no 0, so a
    simulated error rate of 0 has no point, and is flagged in `zero`.
    """
    values = variable(cells, var)
    if values.dtype.kind not in "fib":
        raise InputError(f"{var} is text, which cannot be drawn: use `sweep show`")
    line = point = nothing = xr.full_like(values, np.nan, float)
    title, simulated = long_name(values), var
    if var in PROBABILITIES:
        quantity, _, source = var.partition("_")
        simulated = f"{quantity}_empirical"
        line = nothing if source == "empirical" else variable(cells, f"{quantity}_theory")
        point = nothing if source == "theory" else variable(cells, simulated)
        title = "success probability" if quantity == "sp" else "error probability"
        title = f"analytic {title}" if point.isnull().all() else title
    else:
        point = values.where(cells.matrices_done > 0)
    if line.isnull().all() and point.isnull().all():
        reasons = "; or ".join(why_absent(cells, var)) or "not computed"
        raise InputError(f"nothing to draw: in the chosen cells {var} has no value: {reasons}")
    zero = (point == 0) & ~underflows(cells, simulated) & (var in RATES)
    line, point = (layer.where((layer > 0) | (var not in RATES)) for layer in (line, point))
    if line.isnull().all() and point.isnull().all():
        raise InputError(
            f"nothing to draw: in the chosen cells {var} is 0, which a log axis cannot show"
        )
    sound = ~doubtful(cells, var)
    low, high = limits(cells, simulated) or (nothing, nothing)
    found = {"line": line, "point": point, "low": low, "high": high}
    drawn = xr.Dataset({name: layer.where(sound) for name, layer in found.items()})
    drawn = drawn.assign({end: drawn[end].where(point.notnull()) for end in ("low", "high")})
    drawn["doubt"] = line.fillna(point).where(~sound)
    drawn["zero"] = zero & drawn.doubt.isnull()
    drawn["shown"] = line.notnull() | point.notnull() | zero
    drawn["partial"] = cells.unfinished & drawn.shown
    drawn["searches"] = cells.get("cut_short", nothing).where(point.notnull() | zero)
    return _once(drawn, cells).assign_attrs(
        title=title,
        log=var in RATES,
        rare=cells.attrs.get("sampling") == "rare" and var != "error_theory",
        theory_only=bool(point.isnull().all() and not zero.any()),
    )


def _once(drawn: xr.Dataset, cells: xr.Dataset) -> xr.Dataset:
    """Give a detector that takes no order the same values under every strategy.

    They can differ in a store that is unfinished or merged. Those with the most trials are taken,
    and of those the ones with the fewest searches cut short.
    """
    trials = cells.get("trials_done", cells.matrices_done).values
    merit = drawn.shown.values * (1.0 + trials - np.nan_to_num(drawn.searches) / (1.0 + trials))
    own = np.arange(drawn.sizes["strategy"])[:, None]
    ordered = ability(cells, "depends_on_order").values
    source = np.where(ordered, own, np.argmax(merit, axis=-2, keepdims=True))
    taken = {name: np.take_along_axis(x.values, source, -2) for name, x in drawn.items()}
    return drawn.assign({name: (dims_of(cells), values) for name, values in taken.items()})
