"""Error rates and success probabilities of MIMO and multi-user detectors, over Dask into Zarr.

`run` computes a sweep, which `open_results`, `plot` and `snr_at` then read. `order`, `detect`,
`success_probability` and `error_probability` work on one matrix, and `bound`, `ratio_bounds`,
`thresholds` and `lllp_guarantee` say what Chang and Xu's theorems promise. `detector` declares a
detector of your own. The names in `__all__` are public, and the modules inside this package are
not.
"""

# The underscores keep these two names out of the package's public ones.
from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from sweep._version import __version__ as __version__
from sweep.errors import InputError, SweepError

if _TYPE_CHECKING:
    from sweep.functions import detect, error_probability, order, sample_matrix, success_probability
    from sweep.guarantees import bound, lllp_guarantee, ratio_bounds, thresholds
    from sweep.plugins.declaring import detector
    from sweep.report.plots import plot
    from sweep.report.snr_for_rate import snr_at
    from sweep.running import run
    from sweep.store.results import open_results
    from sweep.workflow.keys import Workflow

__all__ = [
    "InputError",
    "SweepError",
    "Workflow",
    "bound",
    "detect",
    "detector",
    "error_probability",
    "lllp_guarantee",
    "open_results",
    "order",
    "plot",
    "ratio_bounds",
    "run",
    "sample_matrix",
    "snr_at",
    "success_probability",
    "thresholds",
]

# The public names of each module. A name is imported on first use, because numba, Dask and
# matplotlib together take seconds to load.
_NAMES_BY_MODULE = {
    "running": ("run",),
    "functions": ("detect", "error_probability", "order", "sample_matrix", "success_probability"),
    "guarantees": ("bound", "lllp_guarantee", "ratio_bounds", "thresholds"),
    "plugins.declaring": ("detector",),
    "report.snr_for_rate": ("snr_at",),
    "report.plots": ("plot",),
    "store.results": ("open_results",),
    "workflow.keys": ("Workflow",),
}

# A type checker that saw `__getattr__` would accept any misspelt name.
if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return getattr(_import_module(f"sweep.{module}"), name)
        raise AttributeError(f"module 'sweep' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
