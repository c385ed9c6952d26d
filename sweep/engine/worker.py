"""A digest of the package's source, which tells apart two copies with one version number.

What a worker does: it computes a job, and returns sums and encoded chunks.
"""

import hashlib
import pickle
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numcodecs import Zstd

from sweep.engine.missing_work import Job
from sweep.evaluation.cells import Cells
from sweep.model.signal.alphabets import Alphabet
from sweep.model.sums import Sums
from sweep.numerics.memory import keep_freed_memory
from sweep.numerics.simd import LANES
from sweep.plugins.loading import PluginError
from sweep.store.blocks import BoxCells, Chunks, Values, encode_block, extend, sums_alone
from sweep.store.schema import ZSTD_LEVEL
from sweep.workflow.cell import LoadedDetector, Strategy
from sweep.workflow.sources import Source


def package_digest(package: Path) -> str:
    """Return a short digest of the names and the contents of all source files under `package`.

    A wheel and a checkout of the same code have the same digest on every operating system. So the
    names are spelled with forward slashes and sorted as text, since Windows sorts paths without
    regard to case. The line ends are left out, since Git on Windows changes them.
    """
    files = {path.relative_to(package).as_posix(): path for path in package.rglob("*.*")}
    digest = hashlib.sha256()
    for name in sorted(files):
        if _is_source(name, files[name]):
            text = b"\n".join(files[name].read_bytes().splitlines())
            digest.update(f"{name} {len(text)}\n".encode() + text)
    return digest.hexdigest()[:8]


def _is_source(name: str, path: Path) -> bool:
    """Return whether a file is a module, or a table of data beside modules.

    This leaves out compiled code, the hidden files of editors and file managers, and the folders
    of example workflows and cluster files, which only a wheel has inside the package.
    """
    if any(part.startswith(".") for part in name.split("/")):
        return False
    if path.suffix == ".toml":
        return path.with_name("__init__.py").exists()
    return path.suffix == ".py"


_BATCH_NUMBERS = 2**21  # in the matrices and orders held at once


class Result(NamedTuple):
    """What comes back from a task. Blocks go by their numbers."""

    sums: Sums  # over all but `shared`
    encoded: dict[int, Chunks]  # whole blocks
    shared: dict[int, Values]  # the kernels' arrays, where other tasks have the rest of the block
    seconds: float
    inputs: Sequence[tuple[str, str, str]] = ()  # the files that plug-ins read: see `store.inputs`

    def __reduce__(self) -> tuple[Any, ...]:
        """Sums travel compressed: many of their digits are 0, and the driver pays by the byte."""
        return _received, (Zstd(ZSTD_LEVEL).encode(pickle.dumps(self.sums)), *self[1:])


def _received(sums: bytes, *rest: Any) -> Result:
    return Result(pickle.loads(Zstd().decode(sums)), *rest)


class Group(NamedTuple):
    """Cells that see the same matrices, and their rows among those of the job."""

    source: Source
    cells: Cells
    rows: list[int] | slice


@dataclass(frozen=True)
class Task:
    """All that a worker needs. It reads no file."""

    job: Job
    box: BoxCells
    source: Source
    strategies: Mapping[str, Strategy]
    detectors: Mapping[str, LoadedDetector]
    blocks: Mapping[int, Chunks] | None  # the present files of those it owns; None if none is kept

    @cached_property
    def groups(self) -> list[Group]:
        """The job's cells, by the matrices that they see."""
        box, chosen = self.box, self.job.cells
        strategies = (self.strategies[label] for label in box.each("strategy")[chosen].tolist())
        pairs = list(zip(strategies, box.settings(chosen, self.detectors.__getitem__), strict=True))
        priors: dict[tuple[Alphabet, float] | None, list[int]] = {}
        for row, (_, setting) in enumerate(pairs):
            prior = (setting.alphabet, setting.p) if setting.has_own_matrices else None
            priors.setdefault(prior, []).append(row)
        return [
            Group(
                self.source.for_map(*prior) if prior else self.source,
                Cells([pairs[row] for row in rows]),
                rows if len(priors) > 1 else slice(None),
            )
            for prior, rows in priors.items()
        ]

    def run(self) -> Result:
        """Compute it."""
        keep_freed_memory()
        began, job, box = time.perf_counter(), self.job, self.box
        sums, encoded, shared = Sums(len(job.cells)), {}, {}
        for number, matrices, columns in pieces(job.matrices, box.span):
            new = self.values(matrices)
            if job.is_partial or (self.blocks is not None and number not in self.blocks):
                shared[number] = new
            elif self.blocks is None:
                sums.add(sums_alone(box, job.cells, new, job.analyse, job.trials))
            else:
                block = box.decode(self.blocks[number])
                sums.add(extend(box, block, job.cells, columns, new, job.trials))
                encoded[number] = encode_block(block)
        plugins = [self.source.plugin, *(one.plugin for one in self.strategies.values())]
        plugins += [one.plugin for one in self.detectors.values()]
        inputs = [file for plugin in plugins if plugin for file in plugin.files_read]
        return Result(sums, encoded, shared, time.perf_counter() - began, inputs)

    def values(self, matrices: range) -> Values:
        """The kernels' arrays, by the job's cells and some of its matrices."""
        out, shape = Values(), (len(self.job.cells), len(matrices))
        for source, cells, rows in self.groups:
            size = max(1, _BATCH_NUMBERS // (source.n * (source.rows + cells.width)))
            size = size // LANES * LANES or min(LANES, 8 * size)
            for start in range(0, len(matrices), size):
                found = self._evaluate(source, cells, matrices[start : start + size])
                for name in (name for name in self.box.arrays if name in found):
                    if name not in out:
                        out[name] = np.empty(shape, found[name].dtype)
                    out[name][rows, start : start + size] = found[name]
        return out

    def _evaluate(self, source: Source, cells: Cells, matrices: range) -> Values:
        (A, weights), rare = source.deferred(matrices), self.box.is_rare
        found = cells.evaluate(
            A,
            source.key,
            matrices.start,
            source.label,
            trials=self.job.trials,
            is_complex=source.is_complex,
            full_rank=source.full_rank,
            analyse=self.job.analyse or rare,  # failing trials are scaled by 1 - SP
            compare="change" in self.box.arrays,
        )
        return found | {"weight": weights}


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
    """Return the digest of this copy of the package, which a worker and its driver must share."""
    return package_digest(Path(__file__).parents[1])


source_digest()  # of the code as it was imported, whatever is installed over it later
