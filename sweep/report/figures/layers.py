"""What a figure of curves shows of a variable."""

import numpy as np
import xarray as xr

from sweep.errors import InputError
from sweep.report.chosen import ability, grid_dims
from sweep.report.figures.captions import variable_title
from sweep.report.names import own_name
from sweep.report.quantities import (
    LOGARITHMIC,
    PROBABILITIES,
    RATES,
    doubtful,
    limits,
    underflows,
    variable,
    why_absent,
)


def layers(cells: xr.Dataset, var: str, at: xr.DataArray | None = None) -> xr.Dataset:
    """A variable as `line`, `point` and its interval `low` to `high`, each NaN where absent.

    An unreliable cell has none of those, and its value is in `doubt`. A log axis has no 0, so a
    simulated error rate of 0 has no point, and is flagged in `zero`. `at` is each cell's x.
    """
    values = variable(cells, var)
    if values.dtype.kind not in "fib":
        raise InputError(f"{var} is text, which cannot be drawn: use `sweep show`")
    line = point = nothing = xr.full_like(values, np.nan, float)
    title, simulated = variable_title(cells, var), var
    if var in PROBABILITIES:
        quantity, _, source = var.partition("_")
        simulated = f"{quantity}_empirical"
        line = nothing if source == "empirical" else variable(cells, f"{quantity}_theory")
        point = nothing if source == "theory" else variable(cells, simulated)
        if point.isnull().all() and not own_name(cells, var):
            title = f"Analytic {title.lower()}"
    else:
        point = values.where(cells.matrices_done > 0)
    if line.isnull().all() and point.isnull().all():
        reasons = "; or ".join(why_absent(cells, var)) or "not computed"
        raise InputError(f"nothing to draw: in the chosen cells {var} has no value: {reasons}")
    zero = (point == 0) & ~underflows(cells, simulated) & (var in RATES)
    line, point = (layer.where((layer > 0) | (var not in LOGARITHMIC)) for layer in (line, point))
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
    if at is not None:
        drawn["at"] = nothing.fillna(at.variable)
    return _once(drawn, cells).assign_attrs(
        names=cells.attrs.get("names", {}),
        title=title,
        log=var in LOGARITHMIC,
        rare=cells.attrs.get("sampling") == "rare" and var != "error_theory",
        theory_only=bool(point.isnull().all() and not zero.any()),
    )


def _once(drawn: xr.Dataset, cells: xr.Dataset) -> xr.Dataset:
    """Give a detector that takes no order the same values under every strategy.

    They can differ in a store that is unfinished or merged. Those with the most trials are taken,
    and of those the ones with the fewest searches cut short.
    """
    dims, drawn = grid_dims(cells), drawn.transpose(*grid_dims(cells))
    trials = cells.get("trials_done", cells.matrices_done)
    merit = drawn.shown * (1.0 + trials - drawn.searches.fillna(0) / (1.0 + trials))
    own = xr.DataArray(np.arange(drawn.sizes["strategy"]), dims="strategy")
    source = own.where(ability(cells, "depends_on_order"), merit.argmax("strategy"))
    places, axis = source.transpose(*dims).values, dims.index("strategy")
    taken = {name: np.take_along_axis(x.values, places, axis) for name, x in drawn.items()}
    return drawn.assign({name: (dims, values) for name, values in taken.items()})
