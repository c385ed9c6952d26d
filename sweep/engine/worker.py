"""What a worker does with a task: compute its job, and return sums and encoded chunks.

A job is a rectangle of cells, matrices and trials inside one box, which is a chunk of the grid's
cells. A block is a box on a fixed range of matrices, and the store keeps it as one chunk of each
per-matrix array. A task that has a block to itself adds its values to the block and encodes the
block. For a block that several tasks share, it returns raw arrays, which the driver puts together.
So does a partial job, whose counts are only some of the trials that must join the store at once.

The file ends with the digest by which a driver checks that its workers have the same code.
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
from sweep.evaluation.probes import Answers, ProbeTask
from sweep.model.signal.alphabets import Alphabet
from sweep.model.sums import Sums
from sweep.numerics.memory import keep_freed_memory
from sweep.numerics.simd import LANES
from sweep.plugins.loading import PluginError
from sweep.store.blocks import (
    BoxCells,
    Chunks,
    Values,
    encode_block,
    extend_block,
    sums_without_block,
)
from sweep.store.schema import ZSTD_LEVEL
from sweep.workflow.cell import LoadedDetector, Strategy
from sweep.workflow.sources import Source

# About so many numbers are held at once in a batch of matrices and their orders.
_BATCH_NUMBERS = 2**21


class Result(NamedTuple):
    """What comes back from a task."""

    sums: Sums  # what the task adds to the sums of its cells, apart from the values in `shared`
    encoded: dict[int, Chunks]  # by block number, the new files of each block that it had to itself
    # By block number, the raw arrays that the driver must add to what other tasks bring. Their
    # shape is (the job's cells, the job's matrices in that block).
    shared: dict[int, Values]
    seconds: float  # how long the task took
    # The plug-in, the path and the digest of each file that a user's function read
    inputs: Sequence[tuple[str, str, str]] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the sums compressed. Many of their digits are 0, and bytes cost the driver."""
        compressed_sums = Zstd(ZSTD_LEVEL).encode(pickle.dumps(self.sums))
        return _unpickle_result, (compressed_sums, *self[1:])


def _unpickle_result(compressed_sums: bytes, *other_fields: Any) -> Result:
    return Result(pickle.loads(Zstd().decode(compressed_sums)), *other_fields)


class Group(NamedTuple):
    """The cells of a job that see the same matrices."""

    source: Source  # what draws or holds those matrices
    cells: Cells
    rows: list[int] | slice  # their places among the job's cells


@dataclass(frozen=True)
class Task:
    """A job with all that a worker needs for it, so that the worker reads no file."""

    job: Job
    box: BoxCells  # what each cell of the job's box is
    source: Source  # what draws or holds the matrices
    strategies: Mapping[str, Strategy]  # the orderings of the job's cells, by label
    detectors: Mapping[str, LoadedDetector]  # their detectors, by label
    # By block number, the stored files of each block that the task has to itself. It is None if
    # the store keeps no per-matrix values.
    blocks: Mapping[int, Chunks] | None

    def run(self) -> Result:
        """Compute the job, block by block."""
        keep_freed_memory()
        began = time.perf_counter()
        job, box = self.job, self.box
        sums = Sums(len(job.cells))
        encoded: dict[int, Chunks] = {}
        shared: dict[int, Values] = {}
        for number, columns, values in self._values_by_block():
            is_block_shared = self.blocks is not None and number not in self.blocks
            if job.is_partial or is_block_shared:
                shared[number] = values
            elif self.blocks is None:
                sums.add(sums_without_block(box, job.cells, values, job.analyse, job.trials))
            else:
                block = box.decode(self.blocks[number])
                sums.add(extend_block(box, block, job.cells, columns, values, job.trials))
                encoded[number] = encode_block(block, box.variables)
        inputs = self._files_read_by_plugins()
        return Result(sums, encoded, shared, time.perf_counter() - began, inputs)

    def _values_by_block(self) -> Iterator[tuple[int, slice, Values]]:
        """Yield each block's number, the job's columns in it, and the job's values there.

        Where one batch of a user's detector spans several blocks, those are computed together.
        """
        span = self.box.span
        for _, together, _ in split_by_block(self.job.matrices, max(span, self.full_batch)):
            values = self.values(together)
            for number, matrices, columns in split_by_block(together, span):
                part = slice(matrices.start - together.start, matrices.stop - together.start)
                in_block = {name: np.ascontiguousarray(x[:, part]) for name, x in values.items()}
                yield number, columns, in_block

    @cached_property
    def full_batch(self) -> int:
        """The most matrices that a user's batched detector gets in one call, or else 1."""
        size = self.source.rows, self.source.n
        return max(group.cells.full_batch(*size, self.job.trials) for group in self.groups)

    def values(self, matrices: range) -> Values:
        """Return the analytic values and the counts of the job's cells on some matrices.

        The arrays go by their names in the store, and have the shape (the job's cells, matrices).
        """
        values = Values()
        shape = len(self.job.cells), len(matrices)
        for source, cells, rows in self.groups:
            # The cuts fall on the edges of a user's detector's batches, if there is one.
            batch_size = max(_batch_size(source, cells) // self.full_batch, 1) * self.full_batch
            for start in range(-(matrices.start % self.full_batch), len(matrices), batch_size):
                columns = slice(max(start, 0), start + batch_size)
                batch = self._evaluate(source, cells, matrices[columns])
                for name in self.box.arrays:
                    if name not in batch:
                        continue
                    if name not in values:
                        values[name] = np.full(shape, np.nan, batch[name].dtype)
                    values[name][rows, columns] = batch[name]
        return values

    @cached_property
    def groups(self) -> list[Group]:
        """The job's cells, grouped by the matrices that they see.

        Mostly there is one group. But under rare sampling a detector such as `map` has matrices of
        its own for each prior, which is an alphabet and a p.
        """
        labels = self.box.each("strategy")[self.job.cells].tolist()
        strategies = [self.strategies[label] for label in labels]
        settings = self.box.settings(self.job.cells, self.detectors.__getitem__)
        pairs = list(zip(strategies, settings, strict=True))

        rows_by_prior: dict[tuple[Alphabet, float] | None, list[int]] = {}
        for row, (_, setting) in enumerate(pairs):
            prior = (setting.alphabet, setting.p) if setting.has_own_matrices else None
            rows_by_prior.setdefault(prior, []).append(row)

        groups = []
        for prior, rows in rows_by_prior.items():
            source = self.source.for_map(*prior) if prior else self.source
            cells = Cells([pairs[row] for row in rows])
            has_all_rows = len(rows_by_prior) == 1
            groups.append(Group(source, cells, slice(None) if has_all_rows else rows))
        return groups

    def _evaluate(self, source: Source, cells: Cells, matrices: range) -> Values:
        """Return the arrays of a group's cells on a batch of matrices, with their weights."""
        A, weights = source.deferred(matrices)
        values = cells.evaluate(
            A,
            source.key,
            matrices.start,
            source.label,
            trials=self.job.trials,
            is_complex=source.is_complex,
            full_rank=source.full_rank,
            # Rare sampling scales its counts by the error probability, so it needs that again.
            analyse=self.job.analyse or self.box.is_rare,
            compare="change" in self.box.arrays,
            draw=lambda neighbours: source.deferred(neighbours)[0],
        )
        return values | {"weight": weights}

    def _files_read_by_plugins(self) -> list[tuple[str, str, str]]:
        plugins = [self.source.plugin]
        plugins += [strategy.plugin for strategy in self.strategies.values()]
        plugins += [detector.plugin for detector in self.detectors.values()]
        return [file for plugin in plugins if plugin for file in plugin.files_read]


def run_pickled(payload: bytes) -> Result | Answers | str:
    """Run a pickled task and return its result, or text that says what a user's function did wrong.

    Such an error is returned and not raised, because it is no fault for Dask to log.
    """
    try:
        task: Task | ProbeTask = pickle.loads(payload)
        return task.run()
    except PluginError as error:
        return str(error)


def split_by_block(matrices: range, span: int) -> Iterator[tuple[int, range, slice]]:
    """Yield the part of some matrices that falls into each block of `span` matrices.

    Each part is given as the block's number, the matrices, and their columns in the block.

    >>> list(split_by_block(range(3, 6), 4))
    [(0, range(3, 4), slice(3, 4, None)), (1, range(4, 6), slice(0, 2, None))]
    """
    for first in range(matrices.start // span * span, matrices.stop, span):
        part = range(max(first, matrices.start), min(first + span, matrices.stop))
        yield first // span, part, slice(part.start - first, part.stop - first)


def _batch_size(source: Source, cells: Cells) -> int:
    """Return how many matrices to evaluate at once.

    The kernels work on LANES matrices at a time, so the answer is a multiple of that if it can be.
    If fewer fit in _BATCH_NUMBERS, up to eight times that memory is spent on filling the lanes.
    """
    numbers_a_matrix = source.n * (source.rows + cells.width)
    fitting = max(1, _BATCH_NUMBERS // numbers_a_matrix)
    if fitting >= LANES:
        return fitting // LANES * LANES
    return min(LANES, 8 * fitting)


# --- The digest of the package, which tells apart two copies with one version number ---


@cache
def source_digest() -> str:
    """Return the digest of this copy of the package, which a worker and its driver must share."""
    return package_digest(Path(__file__).parents[1])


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


# Cache the digest of the code as it was imported, whatever is installed over it later.
source_digest()
