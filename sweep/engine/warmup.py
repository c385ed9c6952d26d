"""Compile a study's kernels before the workers start, so that all of them find those in the cache.

A study is a workflow with its matrices, strategies and detectors loaded. numba compiles a kernel
when it is first called, so each kernel that the study needs is called once here, on a small matrix.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from sweep.engine.events import Observer
from sweep.evaluation.cells import Cells
from sweep.evaluation.probes import measure_matrices
from sweep.model.babai.tuned import FEW_TRIALS
from sweep.model.signal.alphabets import constellation, pam
from sweep.model.sums import analytic_sums
from sweep.numerics.arrays import Floats
from sweep.numerics.compiling import on_compile
from sweep.numerics.qr_in_lanes import stand_in_shape
from sweep.system import deferred_signals
from sweep.workflow.cell import LoadedDetector, Setting, Strategy, load_detector, unpermuted
from sweep.workflow.labels import parse_label
from sweep.workflow.preparation import Study


@contextmanager
def announcing_compilation(observer: Observer) -> Iterator[None]:
    """Tell the user, once, if any kernel has to be compiled inside this context."""
    has_announced = False

    def announce() -> None:
        nonlocal has_announced
        if not has_announced:
            has_announced = True
            observer.note(
                "Compiling kernels. This happens once per install, and takes some seconds."
            )

    with on_compile(announce):
        yield


def warm_up(study: Study) -> None:
    """Run each kernel that a study needs, and no other, on a small matrix."""
    for step in _steps(study):
        with deferred_signals():  # an exception inside LLVM's callbacks would be lost
            step()


def _steps(study: Study) -> Iterator[Callable[[], object]]:
    """Yield the calls that compile the kernels. They are short, since Ctrl-C waits for each."""
    yield partial(analytic_sums, {"log_sp": np.zeros((1, 1)), "log_min_r": np.zeros((1, 1))})
    kinds_of_matrices = set()
    for source in study.sources.values():
        yield source.warm_up
        if source.plugin:
            yield partial(measure_matrices, np.ones((1, 1, 1)))
        small_shape = stand_in_shape(source.rows, source.n)  # which gets the same kernels
        kinds_of_matrices.add((small_shape, source.full_rank, source.is_complex))
    for (m, n), full_rank, is_complex in sorted(kinds_of_matrices):
        # The real model of a complex matrix has even sides.
        A = np.eye(m + m % 2, n + n % 2) if is_complex else np.eye(m, n)
        yield from _evaluation_steps(study, A[None], full_rank, is_complex)


def _evaluation_steps(
    study: Study, A: Floats, full_rank: bool, is_complex: bool
) -> Iterator[Callable[[], object]]:
    """Yield calls that analyse and simulate the study's methods on A, of shape (1, m, n)."""
    request = study.request
    alphabet = constellation("qpsk") if request.model == "complex" else pam(1)
    p = request.grid.get("p", [1.0])[0]
    is_rare = request.sampling == "rare"
    trials = range(min(request.trials, FEW_TRIALS + 1))  # more trials get no other kernels
    for strategy, detector in _methods(study, full_rank):
        cells = Cells([(strategy, Setting(alphabet, p, 1.0, detector, is_rare=is_rare))])
        evaluate = partial(cells.evaluate, A, 0, 0, "", full_rank=full_rank, is_complex=is_complex)
        yield partial(evaluate, trials=range(0), analyse=True)
        yield partial(evaluate, trials=trials)


def _methods(study: Study, full_rank: bool) -> list[tuple[Strategy, LoadedDetector]]:
    """Return a few pairs that together use each built-in strategy and each kind of detector."""
    detectors = [_without_plugin(detector) for detector in study.detectors.values()]
    if not full_rank:
        detectors = [detector for detector in detectors if not detector.row.needs_full_rank]
    if not detectors:
        return []
    # A strategy is best tried with a detector that uses its order.
    using_order = [detector for detector in detectors if detector.row.depends_on_order]
    partner = using_order[0] if using_order else detectors[0]
    pairs = [(strategy, partner) for strategy in study.strategies.values() if not strategy.plugin]
    detectors_by_name = {detector.label.name: detector for detector in detectors}
    return pairs + [(unpermuted(), detector) for detector in detectors_by_name.values()]


def _without_plugin(detector: LoadedDetector) -> LoadedDetector:
    """Return a built-in detector as it is, and a harmless function in place of a user's.

    A user's function is only ever run on the sweep's own matrices.
    """
    if detector.plugin is None:
        return detector
    return load_detector(parse_label("detector", _detect_zeros), Path())


def _detect_zeros(A: Floats, y: Floats) -> Floats:
    return np.zeros((len(y), A.shape[1]))
