"""Orthogonal approximate message passing (OAMP), after Ma and Ping (2017).

It alternates between a linear MMSE estimate and the posterior mean, and takes out of each what it
owes to its own input. That is `ep` with one variance for all of x, and with no damping.
"""

from sweep.model.detectors.ep import propagate
from sweep.model.gram.problem import Answer, Problem


def detect_oamp(problem: Problem, iterations: int) -> Answer:
    """Decide on the last linear estimate."""
    channels = problem.channels
    return propagate(problem, channels.G, channels.columns, iterations, 0.0)
