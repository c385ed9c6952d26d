"""A strategy and a detector, ready to order, analyse or detect on one matrix at a time.

This is what `sweep.order`, `sweep.detect` and their like call. A strategy orders the columns of A,
and a `Setting` holds the detector, the prior of x and the noise. The two make a cell, as in a
sweep. A cell takes one of three numerical paths: the tuned kernels, which serve the Babai detectors
in the real model; the general path, which serves all built-in ones; or the path for a user's own.

The kernels work on stacks of real matrices. So A becomes a stack of one, and a complex A becomes
its real model [[Re A, -Im A], [Im A, Re A]].

A call on a small matrix takes microseconds. So its labels and numbers are read once and remembered,
and the QR that the strategy needs anyway stands in for the checks of a sound matrix.
"""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from threading import Thread
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sweep import values
from sweep.errors import InputError
from sweep.evaluation import stacks
from sweep.evaluation.cells import Cells
from sweep.evaluation.general import Solver
from sweep.evaluation.orders import OrderRequests
from sweep.evaluation.paths import NumericalPath, choose_paths
from sweep.model.babai.tuned import analyse, recover
from sweep.model.channels.checks import (
    checked_matrix,
    finite_array,
    has_full_rank,
    rank_fault,
    sound_matrix,
)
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

# The origin of a matrix that belongs to no sweep. Messages about plug-ins (users' functions)
# call it "A".
_NO_SWEEP = Origin()

# For each cell, the number of the order that it uses: there is one cell, and one order.
_USES_FIRST_ORDER = np.zeros(1, np.int64)

# A detection that should take less than this is not worth a thread that Ctrl-C can stop.
_QUICK_SECONDS = 0.01

# How far from 1 the mean energy of a caller's points may be.
_ENERGY_TOLERANCE = 1e-3


class Method:
    """One cell, with all that can be worked out before its matrix is known.

    The detector must have been checked against the alphabet. `missing` names those of "M", "p" and
    "sigma" that the caller left out, for each of which the setting has 1. `cautions` are the
    warnings about the constellation that every call is to give.

    Raise InputError if the detector needs a lattice (PAM or square QAM at p = 1) and has none.

    >>> method = Method.of("lsp", "rb", M=None, p=None, sigma=0.5, constellation=None)
    >>> method.missing
    ['M', 'p']
    >>> method.order([[2, 0], [0, 1]])
    array([1, 0])
    """

    def __init__(
        self,
        strategy: Strategy,
        setting: Setting,
        missing: Sequence[str] = (),
        cautions: Sequence[str] = (),
    ) -> None:
        self.strategy = strategy
        self.setting = setting
        self.missing = missing
        self.cautions = cautions
        self.alphabet = setting.alphabet
        self.detector = setting.detector
        self.row = setting.detector.row  # what the table of detectors says of this one
        is_lattice = self.alphabet.M > 0 and setting.p == 1
        if self.row.needs_lattice and not is_lattice:
            raise InputError(f"{self.detector.label} cannot run, as {NO_LATTICE}")
        self._rules = np.array([setting.rule], RULE)  # the setting as the kernels take it
        self._order_requests = OrderRequests(strategy, self._rules, [setting])
        self._solver = Solver(strategy, setting)
        paths = choose_paths(setting, is_complex_channel=False)  # It gets the real model of A.
        self._is_tuned = paths.trials is NumericalPath.TUNED

    @staticmethod
    def of(
        strategy: Any, detector: Any, M: Any, p: Any, sigma: Any, constellation: Any
    ) -> "Method":
        """Return the method for the arguments of a public function, from memory if possible.

        The arguments are not yet checked, and the last four may be None. Raise InputError if one is
        bad, or if the detector does not suit the prior. Each caution becomes a RuntimeWarning that
        points at the public function's caller.

        Other calls may share the method, so it must not be changed.
        """
        try:
            method = _remembered_method(strategy, detector, M, p, sigma, constellation)
        except TypeError:  # An argument, such as an array of points, cannot be a key.
            method = None
        if method is None:
            method = _read_method(strategy, detector, M, p, sigma, constellation)
        for caution in method.cautions:
            warnings.warn(caution, RuntimeWarning, stacklevel=3)
        return method

    def require_prior(self) -> None:
        """Raise InputError unless the caller gave sigma, and either M and p or a constellation."""
        if not self.missing:
            return
        message = f"{self.missing[0]} must be a number, not None"
        if self.missing[0] == "M":
            message += ": give it, or constellation"
        raise InputError(message)

    def check_matrix(self, A: ArrayLike, full_rank: bool = False) -> tuple[Floats, Floats | None]:
        """Check that the detector can take a caller's matrix, and return it as the kernels need it.

        The result is A or its real model, with the shape (1, m, n), and the R of its QR. R is None
        unless full column rank is demanded, by the detector or by `full_rank`. Raise InputError if
        A is no finite matrix within the limits, or if it lacks that rank.
        """
        if self.alphabet.is_complex:
            A = finite_array(A, "A") + 0j
        if not (full_rank or self.row.needs_full_rank):
            return checked_matrix(A), None
        stack_and_R = sound_matrix(A)  # This quick check gives None if it is in doubt.
        if stack_and_R is not None:
            return stack_and_R
        stack = checked_matrix(A)
        fault = rank_fault(stack, "A", np.iscomplexobj(A))
        if fault:
            who = str(self.detector.label) if self.row.needs_full_rank else "an order of A itself"
            raise InputError(rank_refusal(fault, who, stack, "transpose it"))
        return stack, triangles(stack)

    def order(self, A: ArrayLike) -> Ints:
        """Return the order of a matrix's columns that the strategy chooses for the detector.

        A[:, order] is the permuted matrix, whose last column is detected first. A detector that
        follows no order gets the one that the regularized Babai detector `rb` would follow. Raise
        InputError if A is bad, or if the order depends on a number that the caller left out.
        """
        # Such a detector orders [A; sqrt(a) I], whose ridge a depends on the prior and the noise.
        has_ridge = self.row.depends_on_order and self.row.ridge is not None
        if self.row.depends_on_order and self.detector.plugin:  # only for lack of rank.
            has_ridge = not has_full_rank(self.check_matrix(A)[0]).all()
        lacking = [name for name in self.missing if has_ridge or name in self.strategy.needs]
        if lacking and has_ridge:
            raise InputError(f"the order for {self.detector.label} needs {', '.join(lacking)}")
        if lacking:
            raise InputError(f"the strategy {self.strategy.label} needs {', '.join(lacking)}")
        stack, R = self.check_matrix(A, full_rank=not has_ridge)
        self._check_size(stack)
        if has_ridge:
            return self._solver.orders(stack, _NO_SWEEP).ravel()
        if self.alphabet.is_complex:
            complex_stack = Channels(stack, 2).matrices()
            return self._order_requests.ask(complex_stack, _NO_SWEEP).ravel()
        return self._real_orders(stack, R).ravel()

    def log_sp(self, A: ArrayLike) -> float:
        """Return ln of the success probability, for the columns of A in the strategy's order.

        The detector must have a formula. Raise InputError if A is bad.
        """
        stack, R = self.check_matrix(A)
        self._check_size(stack)
        if self._is_tuned:
            log_sp, _ = analyse(stack, self._real_orders(stack, R), _USES_FIRST_ORDER, self._rules)
        else:
            cells = Cells([(self.strategy, self.setting)])
            log_sp = cells.evaluate(stack, *_NO_SWEEP, trials=range(0), analyse=True)["log_sp"]
        return float(log_sp[0, 0])

    def detect(self, A: Floats, R: Floats | None, y: Floats) -> tuple[Floats, int]:
        """Estimate x from each observation. Ctrl-C can end a long detection.

        Raise InputError if A is too large for the strategy, or a frame too long for the detector.

        A, R: as `check_matrix` returns them.
        y: (trial, slot, m), real. A trial has several slots if it is a frame.
        Returns: x, real with the axes (trial, slot, n), and the number of trials in which a search
            ran out of nodes.
        """
        _, m, n = A.shape
        trials, slots, _ = y.shape
        if self.row.depends_on_order:
            self._check_size(A)
        if not trials:
            return np.empty((0, slots, n)), 0
        if self._is_tuned:
            work = partial(self._detect_by_tuned_kernel, A, R, y)
            setup_seconds = self.strategy.seconds(n)
            trial_seconds = 1e-9 * m * n
        else:
            solver = self._solver
            if slots > 1:
                self.detector.check(self.alphabet, slots)
                solver = Solver(self.strategy, self.setting._replace(slots=slots))
            if self.detector.plugin:  # It stays in the caller's own thread.
                return stacks.detect(solver, A, y), 0
            work = partial(_detect_by_general_path, solver, A, y)
            setup_seconds, trial_seconds = solver.seconds(m, n)
        if setup_seconds + trial_seconds * trials < _QUICK_SECONDS:
            return work(None)
        return interruptibly(work)

    def _check_size(self, A: Floats) -> None:
        """Raise InputError if the stack A has more users than the strategy can order."""
        self.strategy.check(A.shape[2] // self.alphabet.parts)

    def _real_orders(self, A: Floats, R: Any) -> Ints:
        """Return the order in the real model, with the shape (1, 1, n), from A and its factor R."""
        return self._order_requests.ask(A, _NO_SWEEP, Factored(A, R))

    def _detect_by_tuned_kernel(
        self, A: Floats, R: Any, y: Floats, stop: Ints | None
    ) -> tuple[Floats, int]:
        """Return what `detect` does, for one slot. There is no search that `stop` could end."""
        order = self._real_orders(A, R)[0, 0]
        x = recover(A[0], order, self._rules, y[:, 0])
        return x[:, None], 0


def _detect_by_general_path(
    solver: Solver, A: Floats, y: Floats, stop: Ints | None
) -> tuple[Floats, int]:
    """Return what `Method.detect` does. A search ends early once stop[0] is set.

    The detectors work on LANES channels at once, one in each lane of a SIMD vector. Here every lane
    holds a copy of A, and the trials are dealt out over the lanes.
    """
    trials, slots, _ = y.shape
    unit = solver.setting.alphabet.unit  # The detectors measure symbols in multiples of this.
    channels = Channels(A, solver.prior.parts, copies=LANES)
    y_in_lanes = channels.as_vectors(y[None] / unit)
    trials_a_lane = y_in_lanes.shape[1] // slots
    trial_numbers = np.arange(trials_a_lane * LANES).reshape(1, -1, LANES)
    wanted = (trial_numbers < trials).astype(float)  # 0 where a lane only holds padding
    z = adjoint_times(channels.H, y_in_lanes)
    problem = solver.problem(
        channels, _NO_SWEEP, z=z, y=lambda: y_in_lanes, wanted=wanted, stop=stop
    )
    x_in_lanes, cut_short, _ = solver.answer(problem)
    x = channels.as_rows(x_in_lanes, trials, slots)[0] * unit
    return x, 0 if cut_short is None else int(cut_short.sum())


@lru_cache(maxsize=1024, typed=True)
def _remembered_method(
    strategy: Any, detector: Any, M: Any, p: Any, sigma: Any, constellation: Any
) -> Method | None:
    """Return the method for these arguments, and remember it; or None if it may not be remembered.

    A plug-in or a constellation's file is loaded afresh each time, as it may have been edited.
    """
    labels = parse_label("strategy", strategy), parse_label("detector", detector)
    has_plugin = any(label.is_plugin for label in labels)
    may_name_file = "(" in str(constellation)
    if has_plugin or may_name_file:
        return None
    return _read_method(strategy, detector, M, p, sigma, constellation)


def _read_method(
    strategy: Any, detector: Any, M: Any, p: Any, sigma: Any, constellation: Any
) -> Method:
    """Read and check the arguments of a public function. A 1 stands in for a missing number."""
    loaded_strategy = Strategy.load(parse_label("strategy", strategy), Path.cwd())
    loaded_detector = load_detector(parse_label("detector", detector), Path.cwd())
    alphabet, _, cautions = read_alphabet(M, constellation)
    loaded_detector.check(alphabet, 1)  # with one slot, that is, without frames
    setting = Setting(
        alphabet,
        values.read_p.exact(1 if p is None else p, "p"),
        values.read_sigma.exact(1 if sigma is None else sigma, "sigma"),
        loaded_detector,
    )
    needed = {"sigma": sigma} if alphabet.is_complex else {"M": M, "p": p, "sigma": sigma}
    missing = [name for name, value in needed.items() if value is None]
    return Method(loaded_strategy, setting, missing, cautions)


def read_alphabet(M: Any, label_or_points: Any) -> LoadedAlphabet:
    """Return the alphabet that a caller gave, with anything that the caller should be told of it.

    It is either the real model's M, or a constellation: a label, or points of mean energy 1. With
    neither, M is 1. Raise InputError if both are given, or if one is bad.

    >>> read_alphabet(2, None).alphabet.size, read_alphabet(None, "16qam").alphabet.size
    (4, 16)
    """
    if label_or_points is None:
        return LoadedAlphabet(pam(values.read_M(1 if M is None else M, "M")))
    if M is not None:
        raise InputError("give M for the real model or a constellation for the complex, not both")
    are_points = not isinstance(label_or_points, str) and np.ndim(label_or_points) == 1
    if are_points:
        return _read_points(label_or_points)
    label = parse_label("constellation", label_or_points)
    if label.name == "file":
        return file_constellation(label, Path.cwd())
    return LoadedAlphabet(constellation(label.text))


def _read_points(given: ArrayLike) -> LoadedAlphabet:
    """Return the alphabet of a caller's points. Raise InputError unless their mean energy is 1."""
    points = finite_array(given, "constellation")
    alphabet = from_points("the constellation", points)
    energy = np.mean(np.abs(points) ** 2)
    if abs(energy - 1) > _ENERGY_TOLERANCE:
        raise InputError(
            f"the constellation has a mean energy of {energy:.6g}, and must have 1: divide its "
            f"points by {energy**0.5:.6g}, and multiply A by that"
        )
    # If the points are those of a built-in QAM, its grid is quicker than a list of them.
    with suppress(InputError):  # There may be no QAM of this size.
        qam = constellation(f"{len(points)}qam")
        if np.allclose(qam.points, alphabet.points):
            return LoadedAlphabet(qam)
    return LoadedAlphabet(alphabet, cautions=tuple(mean_notices(alphabet)))


def rank_refusal(fault: str, who: str, A: Floats, how_to_transpose: str) -> str:
    """Return the message that a matrix lacks full column rank, with what the user can do.

    `fault` says what is wrong with a matrix of the stack A, and `who` needs the rank.
    `how_to_transpose` is the advice for a wide matrix, such as "give --transpose".
    """
    _, m, n = A.shape
    if m < n:
        remedy = f"{how_to_transpose} if its rows are the symbols"
    else:
        remedy = "remove the columns that depend on others"
    return f"{fault}, but {who} needs full column rank. Detect with {for_any_rank()}; or {remedy}"


def interruptibly(work: Callable[[Ints], T]) -> T:
    """Call a function so that Ctrl-C can end the wait, even while a kernel runs.

    Python cannot interrupt a kernel from within. So `work` runs in another thread, and this thread
    waits for its result or its exception. `work` is given `stop`, an array of one integer that
    becomes 1 if the wait is broken off. A kernel that watches `stop` can then end early.

    >>> interruptibly(lambda stop: stop.tolist())
    [0]
    """
    stop = np.zeros(1, np.int64)
    outcome = Future[T]()

    def run() -> None:
        try:
            outcome.set_result(work(stop))
        except BaseException as error:
            outcome.set_exception(error)

    try:
        Thread(target=run, daemon=True).start()
        # The waits are short, because a signal that another thread took does not end one.
        while not wait([outcome], 0.1).done:
            pass
    finally:
        stop[0] = 1
    return outcome.result()
