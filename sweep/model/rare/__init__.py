"""Rare sampling for detectors without a formula: trials that are aimed at errors, with weights.

A method is a file with a function `aim(trials)`: see `trials`. Stores resume on these draws, so
every constant in this package is part of the store format.
"""

from sweep import limits
from sweep.model.detectors.table import detector_of
from sweep.model.signal.alphabets import Alphabet

_GRID, _LIST = 256, 32  # the most symbols whose differences are listed


def aim_of(detector: str, alphabet: Alphabet) -> str:
    """The method for a label in the paper's kind of trial, or "" if its trials stay plain."""
    method = detector_of(detector).aim
    if method == "differences":  # which knows where the true MAP detector errs, and no other
        is_map = "scale=" not in detector and "lam=" not in detector
        return method if is_map and alphabet.size <= (_GRID if alphabet.M else _LIST) else ""
    return method if alphabet.size <= limits.POINTS else ""
