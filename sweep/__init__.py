"""Error rates and success probabilities of MIMO and multi-user detectors, over Dask into Zarr."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from sweep._version import __version__ as __version__
from sweep.errors import InputError, SweepError

if _TYPE_CHECKING:
    from sweep.functions import detect, error_probability, order, sample_matrix, success_probability
    from sweep.guarantees import bound, lllp_guarantee, ratio_bounds, thresholds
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

# Names are imported on first use: numba, Dask and matplotlib together take seconds.
_HOMES = {
    "running": ("run",),
    "functions": ("detect", "error_probability", "order", "sample_matrix", "success_probability"),
    "guarantees": ("bound", "lllp_guarantee", "ratio_bounds", "thresholds"),
    "report.snr_for_rate": ("snr_at",),
    "report.plots": ("plot",),
    "store.results": ("open_results",),
    "workflow.keys": ("Workflow",),
}

if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(_import_module(f"sweep.{home}"), name)
        raise AttributeError(f"module 'sweep' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
