"""Let Ctrl-C end a long call of a kernel, which Python cannot interrupt from within.

A strategy and a detector, ready for one matrix at a time.

A call on a small matrix takes microseconds. So its labels and numbers are read once and remembered,
and the QR that the strategy needs anyway stands in for the checks of a sound matrix.
"""

import warnings
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from threading import Thread
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sweep import values
from sweep.errors import InputError
from sweep.evaluation.cells import Cells
from sweep.evaluation.general import Solver
from sweep.evaluation.orders import OrderRequests
from sweep.evaluation.paths import NumericalPath, choose_paths
from sweep.model.babai.tuned import analyse, recover
from sweep.model.channels.checks import checked_matrix, numbers, rank_fault, sound_matrix
from sweep.model.channels.in_lanes import Channels
from sweep.model.detectors.table import for_any_rank
from sweep.model.orderings.table import Factored
from sweep.model.signal.alphabets import constellation, from_points, mean_notices, pam
from sweep.model.theory.rules import RULE
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.lanes import adjoint_times
from sweep.numerics.qr import triangles
from sweep.numerics.simd import LANES
from sweep.plugins.calling import Origin
from sweep.workflow.cell import Setting, Strategy, load_detector
from sweep.workflow.grid import NO_LATTICE
from sweep.workflow.labels import parse_label
from sweep.workflow.sources import LoadedAlphabet, file_constellation

T = TypeVar("T")


def interruptibly(work: Callable[[Ints], T]) -> T:
    """Wait for `work(stop)` in another thread. If the wait is broken off, stop[0] becomes 1."""
    stop, outcome = np.zeros(1, np.int64), Future[T]()

    def run() -> None:
        try:
            outcome.set_result(work(stop))
        except BaseException as error:
            outcome.set_exception(error)

    try:
        Thread(target=run, daemon=True).start()
        while not wait([outcome], 0.1).done:  # a signal that another thread took does not wake it
            pass
    finally:
        stop[0] = 1
    return outcome.result()


_ALONE, _FIRST = Origin(), np.zeros(1, np.int64)
_QUICK = 0.01  # seconds that are not worth a thread
_UNIT_ENERGY = 1e-3  # how far from 1 that of typed points may be


class Cell(NamedTuple):
    """What a caller gave. M, p and sigma may be None where it does not need them."""

    strategy: Any
    detector: Any
    M: Any = None
    p: Any = None
    sigma: Any = None
    constellation: Any = None


class Method:
    """A Cell, read and checked."""

    def __init__(self, cell: Cell) -> None:
        self.strategy = Strategy.load(parse_label("strategy", cell.strategy), Path.cwd())
        self.detector = load_detector(parse_label("detector", cell.detector), Path.cwd())
        self.row = self.detector.row
        self.alphabet, _, self.cautions = read_alphabet(cell.M, cell.constellation)
        needed = ("sigma",) if self.alphabet.is_complex else ("M", "p", "sigma")
        self.missing = [name for name in needed if getattr(cell, name) is None]
        self.detector.check(self.alphabet, 1)
        self.setting = Setting(
            self.alphabet,
            values.read_p.exact(1 if cell.p is None else cell.p, "p"),
            values.read_sigma.exact(1 if cell.sigma is None else cell.sigma, "sigma"),
            self.detector,
        )
        if self.row.needs_lattice and not (self.alphabet.M and self.setting.p == 1):
            raise InputError(f"{self.detector.label} cannot run, as {NO_LATTICE}")
        self.rules = np.array([self.setting.rule], RULE)
        self.asked = OrderRequests(self.strategy, self.rules, [self.setting])
        self.solver = Solver(self.strategy, self.setting)
        paths = choose_paths(self.setting, is_complex_channel=False)  # it gets the real model
        self.is_tuned = paths.trials is NumericalPath.TUNED

    @staticmethod
    def of(*given: Any) -> "Method":
        """From the fields of a Cell. It remembers those that have no plug-in and no file.

        Any caution about the constellation is a warning to whoever called the public function.
        """
        try:
            known = _remembered(*given)
        except TypeError:  # of something that cannot be a key
            known = None
        method = known or Method(Cell(*given))
        for caution in method.cautions:
            warnings.warn(caution, RuntimeWarning, stacklevel=3)
        return method

    def complete(self) -> "Method":
        """Itself, if it has M, p and sigma."""
        if self.missing:
            otherwise = ": give it, or constellation" * (self.missing[0] == "M")
            raise InputError(f"{self.missing[0]} must be a number, not None{otherwise}")
        return self

    def checked(self, A: ArrayLike, full_rank: bool = False) -> tuple[Floats, Floats | None]:
        """A as a stack of one that the detector can take, and any `triangles` that were due."""
        A = numbers(A, "A") + 0j if self.alphabet.is_complex else A
        if not (full_rank or self.row.needs_full_rank):
            return checked_matrix(A), None
        if sound := sound_matrix(A):
            return sound
        stack = checked_matrix(A)
        if fault := rank_fault(stack, "A", np.iscomplexobj(A)):
            who = str(self.detector.label) if self.row.needs_full_rank else "an order of A itself"
            raise InputError(rank_refusal(fault, who, stack, "transpose it"))
        return stack, triangles(stack)

    def order(self, A: ArrayLike) -> Ints:
        """The order in which the detector takes A's columns; that of `rb` if it follows none."""
        has_ridge = self.row.depends_on_order and not self.row.has_formula
        if lacks := [name for name in self.missing if has_ridge or name in self.strategy.needs]:
            who = f"strategy {self.strategy.label}"
            who = f"order for {self.detector.label}" if has_ridge else who
            raise InputError(f"the {who} needs {', '.join(lacks)}")
        stack, R = self.checked(A, full_rank=not has_ridge)
        self._check_size(stack)
        if has_ridge:
            return self.solver.orders(stack, _ALONE).ravel()
        if self.alphabet.is_complex:
            return self.asked.ask(Channels(stack, 2).matrices(), _ALONE).ravel()
        return self._orders(stack, R).ravel()

    def log_sp(self, A: ArrayLike) -> float:
        """For a detector with a formula."""
        stack, R = self.checked(A)
        self._check_size(stack)
        if self.is_tuned:
            return float(analyse(stack, self._orders(stack, R), _FIRST, self.rules)[0][0, 0])
        cells = Cells([(self.strategy, self.setting)])
        return float(cells.evaluate(stack, *_ALONE, trials=range(0), analyse=True)["log_sp"][0, 0])

    def detect(self, A: Floats, R: Floats | None, y: Floats) -> tuple[Floats, int]:
        """From `checked`, and real y by trial and slot: the answers, and the searches cut short."""
        (_, m, n), (trials, slots, _) = A.shape, y.shape
        if self.row.depends_on_order:
            self._check_size(A)
        if not trials:
            return np.empty((0, slots, n)), 0
        if self.is_tuned:
            work = partial(self._recover, A, R, y)
            setup, trial = self.strategy.seconds(n), 1e-9 * m * n
        else:
            solver = self.solver
            if slots > 1:
                self.detector.check(self.alphabet, slots)
                solver = Solver(self.strategy, self.setting._replace(slots=slots))
            work = partial(_solve, solver, A, y)
            setup, trial = solver.seconds(m, n)
        if setup + trial * trials < _QUICK or self.detector.plugin:
            return work(None)
        return interruptibly(work)

    def _check_size(self, A: Floats) -> None:
        self.strategy.check(A.shape[2] // self.alphabet.parts)

    def _orders(self, A: Floats, R: Any) -> Ints:
        return self.asked.ask(A, _ALONE, Factored(A, R))

    def _recover(self, A: Floats, R: Any, y: Floats, stop: Ints | None) -> tuple[Floats, int]:
        return recover(A[0], self._orders(A, R)[0, 0], self.rules, y[:, 0])[:, None], 0


def read_alphabet(M: Any, given: Any) -> LoadedAlphabet:
    """From M, or from a constellation's label or points. With neither, it is that of M = 1."""
    if given is None:
        return LoadedAlphabet(pam(values.read_M(1 if M is None else M, "M")))
    if M is not None:
        raise InputError("give M for the real model or a constellation for the complex, not both")
    if isinstance(given, str) or np.ndim(given) != 1:
        label = parse_label("constellation", given)
        if label.name == "file":
            return file_constellation(label, Path.cwd())
        return LoadedAlphabet(constellation(label.text))
    points = numbers(given, "constellation")
    alphabet, energy = from_points("the constellation", points), np.mean(np.abs(points) ** 2)
    if abs(energy - 1) > _UNIT_ENERGY:
        raise InputError(
            f"the constellation has a mean energy of {energy:.6g}, and must have 1: divide its "
            f"points by {energy**0.5:.6g}, and multiply A by that"
        )
    with suppress(InputError):  # the grid itself is quicker than a list of its points
        if np.allclose((grid := constellation(f"{len(points)}qam")).points, alphabet.points):
            return LoadedAlphabet(grid)
    return LoadedAlphabet(alphabet, cautions=tuple(mean_notices(alphabet)))


def _solve(solver: Solver, A: Floats, y: Floats, stop: Ints | None) -> tuple[Floats, int]:
    (trials, slots, _), unit = y.shape, solver.setting.alphabet.unit
    channels = Channels(A, solver.prior.parts, copies=LANES)
    seen = channels.as_vectors(y[None] / unit)
    numbers = np.arange(seen.shape[1] // slots * LANES).reshape(1, -1, LANES)
    z, wanted = adjoint_times(channels.H, seen), (numbers < trials).astype(float)
    problem = solver.problem(channels, _ALONE, z=z, y=lambda: seen, wanted=wanted, stop=stop)
    x, cut_short, _ = solver.answer(problem, _ALONE, range(trials))
    found = channels.as_rows(x, trials, slots)[0] * unit
    return found, 0 if cut_short is None else int(cut_short.sum())


@lru_cache(maxsize=1024, typed=True)
def _remembered(*given: Any) -> Method | None:
    """None for a plug-in or a file, which is loaded afresh each time: it may have been edited."""
    cell = Cell(*given)
    labels = parse_label("strategy", cell.strategy), parse_label("detector", cell.detector)
    if any(label.is_plugin for label in labels) or "(" in str(cell.constellation):
        return None
    return Method(cell)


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
