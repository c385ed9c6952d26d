"""rho of whole users as tables: ln(-ln rho) over ln g, where g = r / (sqrt(2) sigma).

An error there is a relative one in 1 - rho where that is small, and in ln rho where rho is. A
table depends on the constellation, p and the penalty, so all sigmas share one, unless `lam` is
fixed. It is made when a kernel first needs it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

import numpy as np

from sweep.model.alphabets.alphabet import BY_KEY
from sweep.model.alphabets.regions import corner_scores
from sweep.model.polygons import log_losses, polygons_of
from sweep.model.rules import BY_POLYGONS
from sweep.numerics.arrays import Array, Floats
from sweep.numerics.piecewise import fit

LOG_G = 512.0  # |ln g| stays below this within the limits of sigma and A
LOG_LOSS = -695.0, 680.0  # a smaller loss counts as 0, and a larger one as the largest
_BREAKS = np.array([-LOG_G, -64, -32, -16, -8, -4, -2, -1, 0, 1, 2, 3, 4, 5, 8, LOG_G])


@contextmanager
def tabulated(rules: Array) -> Iterator[Array]:
    """The rules with the addresses of their tables, which hold until the block ends."""
    cells = np.flatnonzero(rules["kind"] == BY_POLYGONS)
    if not len(cells):
        yield rules
        return
    tables = [_table(*asked) for asked in rules[["alphabet", "p", "penalty"]][cells].tolist()]
    rules = rules.copy()
    rules["table"][cells] = [table.ctypes.data for table in tables]
    rules["pieces"][cells] = [len(table) for table in tables]
    yield rules


@lru_cache(maxsize=4096)
def _table(key: int, p: float, penalty: float) -> Floats:
    """The polygon of 0 is where no score beats penalty / g^2, so rho has a kink at each corner."""
    alphabet = BY_KEY[key]
    polygons = polygons_of(alphabet)
    with np.errstate(all="ignore"):
        kinks = np.log(penalty / corner_scores(alphabet)) / 2
    kinks = np.unique(kinks[np.isfinite(kinks)].round(13))
    return fit(lambda log_g: log_losses(log_g, polygons, p, penalty), _BREAKS, kinks, LOG_LOSS)
