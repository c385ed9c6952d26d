"""The answers that users' functions gave to fixed questions, by which a store notices a change.

A plug-in is a user's detector, strategy or matrix type. Its digest cannot see weights that native
code reads, but its answers depend on them. A probe is a fixed series of questions to one plug-in,
in one cell of the grid. `evaluation.probes` says what the questions and the answers are, and
`engine.probing` chooses the cells and has the questions asked. This file compares the answers.
"""

import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from sweep.errors import InputError
from sweep.values import spell
from sweep.workflow.request import Identity

# Rounding can tip a close decision. So one in every _ANSWERS_FOR_A_DIFFERENCE answers to a probe
# may differ, up to _MOST_DIFFERENCES.
_ANSWERS_FOR_A_DIFFERENCE = 16
_MOST_DIFFERENCES = 4

# How far the measurements of an answer may move, relative to the largest of them. Those of a
# detector are of its soft estimates, in which an ill-conditioned channel magnifies any rounding.
_MATRIX_TOLERANCE = 1e-4
_ESTIMATE_TOLERANCE = 1e-2


class Probe(NamedTuple):
    """A probe and its answers. A store lists these fields, so they are part of its format."""

    plugin: str  # the axis and the label, such as "detector module:function"
    ensemble: Identity  # the type and the size of the matrices
    cell: dict[str, Any]  # the values of those other axes that can matter to the plug-in
    # Each answer is a checksum of what must stay equal, and then any measurements, which may be
    # rounded. It is empty if it was too unsteady to count. A slow function has answered only the
    # first questions.
    answers: Sequence[Sequence[float]] = ()

    @property
    def key(self) -> tuple[bool, str]:
        """A key that is equal for probes with the same questions.

        Matrix types sort first, because a change in one also changes the questions to the others.
        """
        questions = json.dumps([self.plugin, self.ensemble, self.cell], sort_keys=True)
        return self.axis != "matrix_type", questions

    @property
    def axis(self) -> str:
        """The plug-in's axis: "detector", "strategy" or "matrix_type"."""
        return self.plugin.partition(" ")[0]

    @property
    def label(self) -> str:
        """The plug-in's value on its axis."""
        return self.plugin.partition(" ")[2]

    @property
    def matrix_type(self) -> str:
        """The axis and the label of the matrices, as a request's fingerprints name them."""
        return f"matrix_type {self.ensemble[0]}"


def join_probes(owned: Iterable[tuple[str, Probe]]) -> list[Probe]:
    """Return each probe once, sorted. Raise InputError if two owners' answers to one disagree.

    Each probe comes after the name of its owner, which is a store or a run. The earlier owner's
    answers are kept, so that small changes cannot add up unnoticed.
    """
    kept: dict[tuple[bool, str], tuple[str, Probe]] = {}
    for owner, probe in sorted(owned, key=lambda pair: pair[1].key):
        earlier_owner, earlier = kept.setdefault(probe.key, (owner, probe))
        if probe is not earlier:
            _compare(earlier, probe, f"{earlier_owner} and {owner}")
    return [probe for _, probe in kept.values()]


def _compare(earlier: Probe, later: Probe, owners: str) -> None:
    """Raise InputError if more of two probes' answers differ than rounding can explain."""
    tolerance = _MATRIX_TOLERANCE if earlier.axis == "matrix_type" else _ESTIMATE_TOLERANCE
    pairs = list(zip(earlier.answers, later.answers, strict=False))
    steady = [(old, new) for old, new in pairs if old and new]
    differences = sum(not _agree(old, new, tolerance) for old, new in steady)
    allowed = min(len(steady) // _ANSWERS_FOR_A_DIFFERENCE, _MOST_DIFFERENCES)
    # Where many answers are known to be unsteady, some of the others only seemed steady.
    allowed += min((len(pairs) - len(steady)) // 2, len(steady) // 4)
    if differences > allowed:
        raise InputError(
            f"the {earlier.plugin} has changed: {differences} of its {len(steady)} answers to a "
            f"fixed probe ({_describe_cell(earlier)}) differ between {owners}, as they do after "
            "retraining. Results are never mixed: restore its weights or whatever else it reads, "
            "rename the function, or use another store"
        )


def _agree(old: Sequence[float], new: Sequence[float], tolerance: float) -> bool:
    """Return whether two answers have one checksum, and measurements within the tolerance."""
    if old[0] != new[0]:
        return False
    allowed = tolerance * max(map(abs, old[1:]), default=0.0)
    return all(abs(a - b) <= allowed for a, b in zip(old[1:], new[1:], strict=True))


def _describe_cell(probe: Probe) -> str:
    matrix_type, n, _ = probe.ensemble
    values = [f"{dim}={spell(value)}" for dim, value in probe.cell.items()]
    return ", ".join([f"{matrix_type} with {n} real columns", *values])
