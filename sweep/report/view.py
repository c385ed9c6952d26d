"""What tables and figures are both asked for: which cells, which variable, and in what words.

A cell is one combination of a sweep's parameters. A curve is the cells that differ only in their
noise level.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import xarray as xr

from sweep.errors import InputError
from sweep.report.load import Results, load
from sweep.report.quantities import sampling_advice
from sweep.report.selection import parse_pairs, parse_selection, printable
from sweep.report.snr_for_rate import curve_advice, noise_for_rate


class View(NamedTuple):
    """The options that `sweep show`, `sweep plot` and `sweep.plot` have in common."""

    sel: Mapping[str, Any] | None = None  # the values to keep on each dimension
    var: str | None = None  # the variable to show; with `at`, the noise key to show
    at: Mapping[str, Any] | None = None  # a rate such as {"ber": 1e-3}, to show the SNR it takes
    names: Mapping[str, str] | None = None  # the user's words for labels, dimensions and variables
    title: str | None = None  # replaces the usual title; "" leaves the title out

    @classmethod
    def typed(
        cls,
        sel: Iterable[str] | None,
        var: str | None,
        at: str | None,
        names: Iterable[str] | None,
        title: str | None,
    ) -> "View":
        """Return the view for options as they are typed on a command line, such as "p=0.3"."""
        goal = None if at is None else parse_pairs([at], "--at", "ber=1e-3")
        user_names = parse_pairs(names or (), "--name", "'mine:detect=My detector'")
        return cls(parse_selection(sel or ()), var, goal, user_names, title)

    @property
    def heading(self) -> str | None:
        """The user's title on one line, or None if the user gave no title."""
        return None if self.title is None else printable(str(self.title))

    def load_cells(self, results: Results) -> tuple[xr.Dataset, str | None]:
        """Return the chosen cells, and the name of the variable to show if there is one.

        With `at`, a cell stands for a whole curve, and holds the noise level at which that curve
        reaches the rate.
        """
        if not isinstance(self.sel, Mapping | None):
            raise InputError(f'sel must be a dict such as {{"p": 0.3}}, not {self.sel!r}')
        cells = load(results, self.sel, self.names)
        if self.at is None:
            return cells, self.var
        # Naming the rate once more, as in `--var ber --at ber=1e-3`, changes nothing.
        var_is_the_rate = isinstance(self.at, Mapping) and self.var in self.at
        return noise_for_rate(cells, self.at, None if var_is_the_rate else self.var)


def remedies(cells: xr.Dataset, var: str | None) -> list[str]:
    """Return lines that say what to do about unreliable values, or about curves with no answer."""
    if "advice" in cells:  # the cells are whole curves, from a view with `at`
        return curve_advice(cells)
    advice = sampling_advice(cells, var)
    return [advice] if advice else []
