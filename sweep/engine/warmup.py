"""Compile in the driver, before workers start, so that they find the kernels in the cache."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from sweep.engine.events import Observer
from sweep.evaluation.cells import Cells
from sweep.model.babai.tuned import FEW_TRIALS
from sweep.model.signal.alphabets import constellation, pam
from sweep.model.sums import analytic_sums
from sweep.numerics.arrays import Floats
from sweep.numerics.compiling import on_compile
from sweep.numerics.qr_in_lanes import stand_in
from sweep.system import deferred_signals
from sweep.workflow.cell import LoadedDetector, Setting, load_detector, unpermuted
from sweep.workflow.labels import parse_label
from sweep.workflow.preparation import Study


@contextmanager
def announcing_compilation(observer: Observer) -> Iterator[None]:
    """Say so, once, if anything inside has to be compiled."""
    pending = ["Compiling kernels. This happens once per install, and takes some seconds."]
    with on_compile(lambda: observer.note(pending.pop()) if pending else None):
        yield


def warm_up(study: Study) -> None:
    """Run each kernel that a study needs, and no other, on a small matrix."""
    for step in _steps(study):
        with deferred_signals():  # an exception inside LLVM's callbacks would be lost
            step()


def _steps(study: Study) -> Iterator[Callable[[], object]]:
    """Short ones, since Ctrl-C waits for the end of each."""
    yield partial(analytic_sums, {"log_sp": np.zeros((1, 1)), "log_min_r": np.zeros((1, 1))})
    yield from (source.warm_up for source in study.sources.values())
    kinds = {(stand_in(x.rows, x.n), x.full_rank, x.is_complex) for x in study.sources.values()}
    for (m, n), full_rank, is_complex in sorted(kinds):
        A = np.eye(m + m % 2, n + n % 2) if is_complex else np.eye(m, n)
        yield from _cell_steps(study, A[None], full_rank, is_complex)


def _cell_steps(
    study: Study, A: Floats, full_rank: bool, is_complex: bool
) -> Iterator[Callable[[], object]]:
    request, loaded = study.request, map(_stand_in, study.detectors.values())
    detectors = [one for one in loaded if full_rank or not one.row.needs_full_rank]
    alphabet = constellation("qpsk") if request.model == "complex" else pam(1)
    trials, p = range(min(request.trials, FEW_TRIALS + 1)), request.grid.get("p", [1.0])[0]
    rare = request.sampling == "rare"
    ordered = [one for one in detectors if one.row.depends_on_order]
    strategies = [one for one in study.strategies.values() if not one.plugin]
    pairs = [(strategy, one) for strategy in strategies for one in (ordered + detectors)[:1]]
    pairs += [(unpermuted(), one) for one in {one.label.name: one for one in detectors}.values()]
    for strategy, detector in pairs:
        cells = Cells([(strategy, Setting(alphabet, p, 1.0, detector, is_rare=rare))])
        evaluate = partial(cells.evaluate, A, 0, 0, "", full_rank=full_rank, is_complex=is_complex)
        yield partial(evaluate, trials=range(0), analyse=True)
        yield partial(evaluate, trials=trials)


def _stand_in(detector: LoadedDetector) -> LoadedDetector:
    """A user's function runs on the sweep's own matrices alone."""
    if detector.plugin is None:
        return detector
    return load_detector(parse_label("detector", _silent), Path())


def _silent(A: Floats, y: Floats) -> Floats:
    return np.zeros((len(y), A.shape[1]))
