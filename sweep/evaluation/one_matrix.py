"""A strategy and a detector, ready for one matrix at a time.

A call on a small matrix takes microseconds. So its labels and numbers are read once and remembered,
and the QR that the strategy needs anyway stands in for the checks of a sound matrix.
"""

from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sweep import values
from sweep.errors import InputError
from sweep.evaluation.interrupts import interruptibly
from sweep.evaluation.orders import Questions
from sweep.evaluation.solving import Solver
from sweep.model.alphabets.alphabet import pam
from sweep.model.detectors import for_any_rank
from sweep.model.gram.channels import Channels
from sweep.model.matrix import checked_matrix, rank_fault, sound_matrix
from sweep.model.rules import RULE
from sweep.model.tuned import analyse, recover
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.lanes import adjoint_times
from sweep.numerics.qr import triangles
from sweep.numerics.simd import LANES
from sweep.plugins.calls import Origin
from sweep.workflow.labels import parse_label
from sweep.workflow.settings import Setting, Strategy, load_detector

_ALONE, _FIRST = Origin(), np.zeros(1, np.int64)
_QUICK = 0.01  # seconds that are not worth a thread


class Method:
    """M, p and sigma may be None where the caller does not need them."""

    def __init__(self, strategy: Any, detector: Any, M: Any, p: Any, sigma: Any) -> None:
        self.strategy = Strategy.load(parse_label("strategy", strategy), Path.cwd())
        self.detector = load_detector(parse_label("detector", detector), Path.cwd())
        self.row = self.detector.row
        self.missing = [k for k, value in {"M": M, "p": p, "sigma": sigma}.items() if value is None]
        setting = Setting(
            pam(values.read_M(1 if M is None else M, "M")),
            values.read_p.exact(1 if p is None else p, "p"),
            values.read_sigma.exact(1 if sigma is None else sigma, "sigma"),
            self.detector,
        )
        self.rules = np.array([setting.rule], RULE)
        self.asked = Questions(self.strategy, self.rules, [setting])
        self.solver = None if self.row.has_formula else Solver(self.strategy, setting)

    @staticmethod
    def of(strategy: Any, detector: Any, M: Any, p: Any, sigma: Any) -> "Method":
        """Like the constructor, but it remembers those that have no plug-in."""
        try:
            known = _remembered(strategy, detector, M, p, sigma)
        except TypeError:  # of something that cannot be a key
            known = None
        return known or Method(strategy, detector, M, p, sigma)

    def complete(self) -> "Method":
        """Itself, if it has M, p and sigma."""
        if self.missing:
            raise InputError(f"{self.missing[0]} must be a number, not None")
        return self

    def factored(self, A: ArrayLike) -> tuple[Floats, Floats]:
        """A as a stack of one, and its `triangles`. It must have full rank."""
        if sound := sound_matrix(A):
            return sound
        stack = checked_matrix(A)
        if fault := rank_fault(stack, "A", np.iscomplexobj(A)):
            who = str(self.detector.label) if self.row.needs_full_rank else "an order of A itself"
            raise InputError(rank_refusal(fault, who, stack, "transpose it"))
        return stack, triangles(stack)

    def order(self, A: ArrayLike) -> Ints:
        """The order in which the detector takes A's columns; that of `rb` if it follows none."""
        solver = self.solver if self.row.depends_on_order else None
        if self.missing and (
            lacks := [name for name in self.missing if solver or name in self.strategy.needs]
        ):
            who = (
                f"order for {self.detector.label}" if solver else f"strategy {self.strategy.label}"
            )
            raise InputError(f"the {who} needs {', '.join(lacks)}")
        if solver is None:
            return self._orders(*self.factored(A)).ravel()
        stack = checked_matrix(A)
        self.strategy.check(stack.shape[2])
        return solver.orders(stack, _ALONE).ravel()

    def log_sp(self, A: ArrayLike) -> float:
        """For a detector with a formula."""
        stack, R = self.factored(A)
        return float(analyse(stack, self._orders(stack, R), _FIRST, self.rules)[0][0, 0])

    def checked(self, A: ArrayLike) -> tuple[Floats, Floats | None]:
        """A as a stack of one that the detector can take, and its `triangles` if they were due."""
        return self.factored(A) if self.row.needs_full_rank else (checked_matrix(A), None)

    def detect(self, A: Floats, R: Floats | None, y: Floats) -> tuple[Floats, int]:
        """From `checked` and a row for each trial: the answers, and the searches cut short."""
        _, m, n = A.shape
        if self.row.depends_on_order:
            self.strategy.check(n)
        if not len(y):
            return np.empty((0, n)), 0
        if self.solver:
            work = partial(_solve, self.solver, A, y)
            setup, trial = self.solver.seconds(m, n)
        else:
            work = partial(self._recover, A, R, y)
            setup, trial = self.strategy.seconds(n), 1e-9 * m * n
        if setup + trial * len(y) < _QUICK or self.detector.plugin:
            return work(None)
        return interruptibly(work)

    def _orders(self, A: Floats, R: Floats) -> Ints:
        self.strategy.check(A.shape[2])
        return self.asked.ask(A, R, _ALONE)

    def _recover(self, A: Floats, R: Any, y: Floats, stop: Ints | None) -> tuple[Floats, int]:
        return recover(A[0], self.asked.ask(A, R, _ALONE)[0, 0], self.rules, y), 0


def _solve(solver: Solver, A: Floats, y: Floats, stop: Ints | None) -> tuple[Floats, int]:
    channels = Channels(A, solver.prior.parts, copies=LANES)
    seen = channels.as_vectors(y[None, :, None])
    wanted = (np.arange(seen.shape[1] * LANES) < len(y)).reshape(1, -1, LANES).astype(float)
    z = adjoint_times(channels.H, seen)
    problem = solver.problem(channels, _ALONE, z=z, y=lambda: seen, wanted=wanted, stop=stop)
    x, cut_short, _ = solver.answer(problem, _ALONE, range(len(y)))
    return channels.as_rows(x, len(y), 1)[0, :, 0], 0 if cut_short is None else int(cut_short.sum())


@lru_cache(maxsize=1024, typed=True)
def _remembered(strategy: Any, detector: Any, M: Any, p: Any, sigma: Any) -> Method | None:
    """None for a plug-in, which is loaded afresh each time: it may have been edited."""
    if parse_label("strategy", strategy).is_plugin or parse_label("detector", detector).is_plugin:
        return None
    return Method(strategy, detector, M, p, sigma)


def rank_refusal(fault: str, who: str, A: Floats, transposing: str) -> str:
    """A `rank_fault` of the stack A, that `who` cannot take it, and what can be done."""
    wide = A.shape[1] < A.shape[2]
    otherwise = (
        f"{transposing} if its rows are the symbols"
        if wide
        else "remove the columns that depend on others"
    )
    return (
        f"{fault}, but {who} needs full column rank. Detect with {for_any_rank()}; or {otherwise}"
    )
