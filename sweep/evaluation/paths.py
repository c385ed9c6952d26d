"""The one place that chooses which kernels compute a cell.

The general path can compute every cell of a built-in detector. The tuned kernels are quicker, or
draw rarer errors, where they apply. Plain trials give the same counts on both, except where
rounding breaks a tie. The choice depends on the cell alone, so no result depends on the size of a
task.
"""

from enum import Enum
from typing import NamedTuple

from sweep.workflow.cell import Setting


class NumericalPath(Enum):
    """A family of kernels."""

    GENERAL = "one Gram matrix for each channel, with a channel in each lane of a vector"
    TUNED = "a QR factorisation of each real matrix, for the Babai detectors"
    FAILING = "like TUNED, but each trial is drawn given that it fails"
    STACKS = "ordinary arrays with the channel as their first axis, for a user's function"


class Paths(NamedTuple):
    """The paths of one cell."""

    analysis: NumericalPath  # for the diagonal of R, and the analytic success probability
    trials: NumericalPath  # for the simulation


def choose_paths(setting: Setting, is_complex_channel: bool) -> Paths:
    """Return the paths for a cell with this setting, on real or on complex matrices.

    In the real model the tuned kernels would take a complex matrix as a real one of twice the
    size, so the general path is quicker there. Only they can draw failing trials, however.
    """
    is_general = setting.alphabet.is_complex or (is_complex_channel and not setting.is_rare)
    analysis = NumericalPath.GENERAL if is_general else NumericalPath.TUNED
    if setting.detector.plugin:
        return Paths(analysis, NumericalPath.STACKS)
    if is_general or not setting.has_formula:
        return Paths(analysis, NumericalPath.GENERAL)
    return Paths(analysis, NumericalPath.FAILING if setting.only_failing else NumericalPath.TUNED)
