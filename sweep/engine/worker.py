"""What a worker does: it computes a job, and returns sums and encoded chunks."""

import hashlib
import pickle
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numcodecs import Zstd

from sweep.engine.missing_work import Job
from sweep.evaluation.cells import Cells
from sweep.model.sums import Sums
from sweep.numerics.memory import keep_freed_memory
from sweep.numerics.simd import LANES
from sweep.plugins.loading import PluginError
from sweep.store.blocks import BoxCells, Chunks, Values, encode_block, extend, sums_alone
from sweep.store.variables import ZSTD_LEVEL
from sweep.workflow.settings import LoadedDetector, Strategy
from sweep.workflow.sources import Source

_BATCH_NUMBERS = 2**20  # in the matrices and orders held at once


class Result(NamedTuple):
    """What comes back from a task. Blocks go by their numbers."""

    sums: Sums  # over all but `shared`
    encoded: dict[int, Chunks]  # whole blocks
    shared: dict[int, Values]  # the kernels' arrays, where other tasks have the rest of the block
    seconds: float

    def __reduce__(self) -> tuple[Any, ...]:
        """Sums travel compressed: many of their digits are 0, and the driver pays by the byte."""
        return _received, (Zstd(ZSTD_LEVEL).encode(pickle.dumps(self.sums)), *self[1:])


def _received(sums: bytes, *rest: Any) -> Result:
    return Result(pickle.loads(Zstd().decode(sums)), *rest)


@dataclass(frozen=True)
class Task:
    """All that a worker needs. It reads no file."""

    job: Job
    box: BoxCells
    source: Source
    strategies: Mapping[str, Strategy]
    detectors: Mapping[str, LoadedDetector]
    blocks: Mapping[int, Chunks] | None  # the present files of those it owns; None if none is kept

    def cells(self) -> Cells:
        """The job's cells, as the kernels need them."""
        box, chosen = self.box, self.job.cells
        strategies = (self.strategies[label] for label in box.each("strategy")[chosen].tolist())
        settings = box.settings(chosen, self.detectors.__getitem__)
        return Cells(list(zip(strategies, settings, strict=True)))

    def run(self) -> Result:
        """Compute it."""
        keep_freed_memory()
        began, job, box, cells = time.perf_counter(), self.job, self.box, self.cells()
        sums, encoded, shared = Sums(len(job.cells)), {}, {}
        for number, matrices, columns in pieces(job.matrices, box.span):
            new = self.values(cells, matrices)
            if job.is_partial or (self.blocks is not None and number not in self.blocks):
                shared[number] = new
            elif self.blocks is None:
                sums.add(sums_alone(box, job.cells, new, job.analyse, job.trials))
            else:
                block = box.decode(self.blocks[number])
                sums.add(extend(box, block, job.cells, columns, new, job.trials))
                encoded[number] = encode_block(block)
        return Result(sums, encoded, shared, time.perf_counter() - began)

    def values(self, cells: Cells, matrices: range) -> Values:
        """The kernels' arrays on some of the job's matrices."""
        source, rare, out = self.source, "weight" in self.box.arrays, Values()
        size = max(1, _BATCH_NUMBERS // (source.n * (source.rows + cells.width)))
        size = size // LANES * LANES or min(LANES, 8 * size)
        for start in range(0, len(matrices), size):
            batch = matrices[start : start + size]
            A, weights = source.deferred(batch)
            found = cells.evaluate(
                A,
                source.key,
                batch.start,
                source.label,
                trials=self.job.trials,
                is_complex=source.is_complex,
                full_rank=source.full_rank,
                analyse=self.job.analyse or rare,  # failing trials are scaled by 1 - SP
                compare="change" in self.box.arrays,
                failing=rare,
            )
            if rare:
                found["weight"] = np.tile(weights, (len(self.job.cells), 1))
            if len(batch) == len(matrices):
                return found
            for name, array in found.items():
                if name not in out:
                    out[name] = np.empty((len(array), len(matrices)), array.dtype)
                out[name][:, start : start + size] = array
        return out


def pieces(matrices: range, span: int) -> Iterator[tuple[int, range, slice]]:
    """The blocks that some matrices fall into: each one's number, matrices and their columns."""
    for first in range(matrices.start // span * span, matrices.stop, span):
        part = range(max(first, matrices.start), min(first + span, matrices.stop))
        yield first // span, part, slice(part.start - first, part.stop - first)


def run_pickled(payload: bytes) -> Result | str:
    """Run a task; or say what a plug-in did wrong, which is no fault for Dask to log."""
    try:
        return pickle.loads(payload).run()  # type: ignore[no-any-return]
    except PluginError as error:
        return str(error)


@cache
def source_digest() -> str:
    """Tells apart two copies of the package that carry one version number but compute unalike."""
    package, digest = Path(__file__).parents[1], hashlib.sha256(Path(__file__).read_bytes())
    for folder in ("numerics", "model", "plugins", "workflow", "evaluation", "store"):
        for path in sorted((package / folder).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:8]


source_digest()  # of the code as it was imported, whatever is installed over it later
