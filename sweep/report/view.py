"""What tables and figures are both asked for: which cells, which variable, and in what words."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import xarray as xr

from sweep.errors import InputError
from sweep.report.load import Results, load
from sweep.report.quantities import advice
from sweep.report.selection import parse_pairs, parse_selection, printable
from sweep.report.snr_for_rate import needed, what_to_add


class View(NamedTuple):
    """The arguments of `sweep.plot` that have these names."""

    sel: Mapping[str, Any] | None = None
    var: str | None = None
    at: Mapping[str, Any] | None = None
    names: Mapping[str, str] | None = None
    title: str | None = None

    @classmethod
    def typed(
        cls,
        sel: Iterable[str] | None,
        var: str | None,
        at: str | None,
        names: Iterable[str] | None,
        title: str | None,
    ) -> "View":
        """From the options of a command."""
        goal = None if at is None else parse_pairs([at], "--at", "ber=1e-3")
        own = parse_pairs(names or (), "--name", "'mine:detect=My detector'")
        return cls(parse_selection(sel or ()), var, goal, own, title)

    @property
    def heading(self) -> str | None:
        """The title, on one line."""
        return None if self.title is None else printable(str(self.title))

    def cells(self, results: Results) -> tuple[xr.Dataset, str | None]:
        """The chosen cells and their variable. With `at`, a cell is a whole curve."""
        if not isinstance(self.sel, Mapping | None):
            raise InputError(f'sel must be a dict such as {{"p": 0.3}}, not {self.sel!r}')
        cells = load(results, self.sel, self.names)
        if self.at is None:
            return cells, self.var
        # Naming the rate once more, as in `--var ber --at ber=1e-3`, changes nothing.
        is_repeated = isinstance(self.at, Mapping) and self.var in self.at
        return needed(cells, self.at, None if is_repeated else self.var)


def remedies(cells: xr.Dataset, var: str | None) -> list[str]:
    """What to do about the values that are unreliable, or the curves that have no answer."""
    if "advice" in cells:
        return what_to_add(cells)
    return list(filter(None, [advice(cells, var)]))
