"""Check that the variables which users' detectors declare can have arrays of their own in a store.

A detector declares its outputs with `sweep.detector`, and also has `mse` if it returns estimates.
An array is a folder, and macOS and Windows ignore the case of its name. So names are compared here
without regard to case, on every system.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path

from sweep import system
from sweep.errors import InputError
from sweep.numerics.paired_sums import remainder_name
from sweep.plugins.declaring import MSE, Declaration
from sweep.store.layout import Layout
from sweep.store.schema import COORDINATES, GROUP, PER_MATRIX, SUMMARY, array_name, declared_arrays

# The names that a store gives to its own arrays and to its group
_STORED_NAMES = (
    *(*COORDINATES, *PER_MATRIX, *SUMMARY, GROUP),
    *(array_name(name, COORDINATES) for name in PER_MATRIX),
    *(remainder_name(MSE), f"{MSE}_low", f"{MSE}_high"),
)
# The names that tables and figures put beside a store's variables
_REPORTED_NAMES = (
    *("sp", "error", "state", "advice", "snr_db_low", "snr_db_high"),
    *("sigma_low", "sigma_high", "ebn0_db_low", "ebn0_db_high"),
    *("asked", "unfinished", "flagged", "obstacle", "inapplicable", "has_formula"),
    *("columns", "height", "is_complex", "population"),
)
# Windows keeps these names for devices, so no folder can have one.
_DEVICE_NAMES = (
    *("con", "prn", "aux", "nul"),
    *(f"{port}{digit}" for port in ("com", "lpt") for digit in range(10)),
)


def check_output_names(declarations: Mapping[str, Declaration]) -> None:
    """Raise InputError unless the outputs of some detectors, given by label, have free names.

    Detectors may share an output, if they spell its name alike.
    """
    # What has each name, in words, by that name in lower case
    holders = {name.lower(): f"our own {name}" for name in (*_STORED_NAMES, *_REPORTED_NAMES)}
    holders |= {name: f"the device {name.upper()} of Windows" for name in _DEVICE_NAMES}
    labels = {name: label for label, each in declarations.items() for name in each.outputs}
    for name, label in labels.items():
        holders[remainder_name(name).lower()] = f"the remainders of the output {name} of {label}"
    for name, label in labels.items():
        if holder := holders.get(name.lower()):
            raise InputError(
                f"the output {name} of the detector {label} has the name of {holder}, and names "
                "must differ by more than their case: rename the output"
            )
        holders[name.lower()] = f"the output {name} of {label}"


def check_room(store: Path, old: Layout, new: Layout) -> None:
    """Raise InputError if a user's own file or array has the name of an array that a store gains.

    The store at the path `store` has the `old` layout, and is to get the `new` one.
    """
    if new.declared == old.declared:
        return
    groups = [(store, old.declared, new.declared)]
    if new.per_matrix:
        old_arrays, new_arrays = (tuple(declared_arrays(each.declared)) for each in (old, new))
        groups.append((store / GROUP, old_arrays, new_arrays))
    for folder, old_names, new_names in groups:
        gained = {name.lower(): name for name in new_names if name not in old_names}
        for entry in folder.glob("*"):
            name = gained.get(entry.name.lower())
            if name and entry.name not in old_names and _has_a_file([entry, *entry.rglob("*")]):
                raise InputError(
                    f"{entry} is no part of the store, but a detector's variable needs the name "
                    f"{name} there. Move it out of the store, or rename the detector's output"
                )


def _has_a_file(paths: Iterable[Path]) -> bool:
    """Return whether any of the paths is a file. An interrupted run can leave empty folders."""
    return any(path.is_file() and not system.is_litter(path.name) for path in paths)
