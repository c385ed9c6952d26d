"""Where the matrices of one type and size come from: a built-in type, a file or a user's function.

A `Source` numbers its matrices from 0, and a number always gives the same matrix. They come as a
real *stack* with the axes (matrix, row, column), in which a complex matrix is its *real model*, of
twice the rows and columns. All sizes here are real ones. `parts` is the number of real parts of a
symbol, which is 2 if the workflow has a constellation. The *gain* of a source is the mean of
|A|_F^2 / rows, on which an SNR rests. *Rare sampling* draws the matrices that cause errors more
often than chance would, and gives each matrix a weight that makes up for that in a mean.

The end of the file reads constellations, which a label can also take from a file.
"""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sweep.errors import InputError
from sweep.matrix_files import read_matrices, read_points
from sweep.model.channels.checks import checked_stack, has_full_rank, real_model
from sweep.model.channels.in_lanes import Channels, LazyStack
from sweep.model.channels.power import MOST_MATRICES, NoGain, check_unit, gains, mean_gain
from sweep.model.channels.table import ENSEMBLES, SCALINGS, MatrixType
from sweep.model.rare.look_alikes import Ladder, ladder_of, make_look_alikes
from sweep.model.signal.alphabets import Alphabet, from_points, mean_notices, pam
from sweep.numerics.arrays import Array, Floats
from sweep.numerics.simd import LANES
from sweep.numerics.streams import stream_key
from sweep.plugins.loading import Plugin, load_plugin
from sweep.plugins.matrices import MatrixPlugin
from sweep.workflow.labels import Label

# The seconds that an estimate of a gain may take if the gain is only shown, and if it is needed.
_SECONDS_FOR_SHOWN_GAIN = 1.0
_SECONDS_FOR_NEEDED_GAIN = 120.0

# How many entries of matrices are drawn at a time for that estimate.
_ENTRIES_PER_BATCH = 2**18


@dataclass(frozen=True, kw_only=True)
class Source(ABC):
    """The numbered matrices of one type and size."""

    label: str  # the label of the matrix type
    n: int  # the number of columns
    key: int  # the key of the random streams for the matrices, and for the trials on them
    rows: int  # the number of rows, however it was chosen
    m: int | None = None  # the number of rows, if an axis chose it and it is not n
    is_complex: bool  # True if the matrices are the real models of complex ones
    is_fixed: bool  # True if every matrix is the same
    full_rank: bool  # True if every matrix has rank n
    is_weighted: bool = False  # True if rare sampling gives the matrices unequal weights
    note: str = ""  # a notice for the user that says what was read from a file
    plugin: Plugin | None = field(default=None, repr=False)  # the user's function, if it is one

    @abstractmethod
    def draw(self, matrices: range) -> Floats:
        """Return the matrices with the given numbers, as a stack."""

    def sample(self, matrices: range) -> tuple[Floats, Floats]:
        """Return the matrices with the given numbers, and their weights in a mean."""
        return self.draw(matrices), np.ones(len(matrices))

    def deferred(self, matrices: range) -> tuple[Floats | LazyStack, Floats]:
        """Return what `sample` does, or a LazyStack, which draws matrices when they are needed."""
        return self.sample(matrices)

    @property
    def fingerprint(self) -> str | None:
        """A digest of the file or the function behind the label, or None for a built-in type."""
        return self.plugin.fingerprint if self.plugin else None

    def gain(self, needed: bool = False) -> float | None:
        """Return the gain within 0.1 dB. Unless it is `needed`, spend about a second at most.

        If the gain cannot be found, return None, or raise InputError if it is needed.
        """
        try:
            gain = self._find_gain(_SECONDS_FOR_NEEDED_GAIN if needed else _SECONDS_FOR_SHOWN_GAIN)
            if gain == math.inf:
                raise NoGain("nearly singular matrices make its mean power infinite")
            if gain == 0:
                raise NoGain("its matrices are zero")
        except NoGain as reason:
            if not needed:
                return None
            raise InputError(
                f"{self.label} has no SNR at n = {self.n}: {reason}. Give sigma instead"
            ) from None
        return float(gain)

    @abstractmethod
    def _find_gain(self, seconds: float) -> float:
        """Return the gain, or raise NoGain if it cannot be found in about so many seconds."""

    def for_map(self, alphabet: Alphabet, p: float) -> "Source":
        """Return the source on which rare sampling runs the detector `map`, for this prior of x.

        `map` is the maximum a posteriori detector, and p is the chance that a user sends. The
        result is this source itself, unless it can draw matrices that are hard for `map`.
        """
        return self

    def restricted_to(self, matrices: range) -> "Source":
        """Return the smallest source that can draw the given matrices, to be sent to a worker."""
        return self

    def warm_up(self) -> None:  # noqa: B027
        """Compile the kernels that draw the matrices, if there are any."""


@dataclass(frozen=True, kw_only=True)
class Random(Source):
    """The matrices of a built-in type."""

    name: str  # the type's name in the table ENSEMBLES
    options: Mapping[str, Any]  # the arguments of the label, with the `m` that an axis chose
    # True if a real type acts on complex symbols. A matrix is then drawn at half the size, and the
    # real model has it twice along its diagonal.
    is_lifted: bool

    @property
    def _matrix_type(self) -> MatrixType:
        return ENSEMBLES[self.name]

    @property
    def _drawn_columns(self) -> int:
        """The number of columns that a matrix has before it is lifted."""
        return self.n // 2 if self.is_lifted else self.n

    @property
    def is_gaussian(self) -> bool:
        """True if the entries are independent and normal, as `for_map` needs them to be."""
        has_other_options = any(value for name, value in self.options.items() if name != "m")
        return bool(self._matrix_type.deviation) and not has_other_options

    def draw(self, matrices: range) -> Floats:
        """Return the matrices of `sample`, without their weights."""
        return self.sample(matrices)[0]

    def sample(self, matrices: range) -> tuple[Floats, Floats]:
        """Return matrices and their weights. If `is_weighted`, favour nearly singular ones."""
        indices = np.arange(matrices.start, matrices.stop)
        A, weights = self._matrix_type.sample(
            self.key, indices, self._drawn_columns, rare=self.is_weighted, **self.options
        )
        if self.is_lifted:
            A = real_model(A)
        return A, weights

    def deferred(self, matrices: range) -> tuple[Floats | LazyStack, Floats]:
        """Return a LazyStack and weights of 1 if the type allows that, and otherwise `sample`."""
        indices = np.arange(matrices.start, matrices.stop)
        stack = self._matrix_type.deferred(self.key, indices, self._drawn_columns, **self.options)
        if stack is None or self.is_weighted:
            return self.sample(matrices)
        return stack, np.ones(len(matrices))

    def _find_gain(self, seconds: float) -> float:
        """Return the gain from the type's formula, or else from a sample of unweighted matrices."""
        exact = self._matrix_type.exact_gain(self._drawn_columns, **self.options)
        if exact is not None:
            return exact
        unweighted = replace(self, is_weighted=False)
        entries = self.rows * self.n
        batch_size = max(1, _ENTRIES_PER_BATCH // entries)

        def gains_of(matrices: range) -> Floats:
            starts = range(0, len(matrices), batch_size)
            batches = (matrices[start : start + batch_size] for start in starts)
            return np.concatenate([gains(unweighted.draw(batch)) for batch in batches])

        # The time is guessed and not measured, so that no clock decides the outcome.
        seconds_per_matrix = 1e-6 + entries * (2e-8 + 8e-10 * max(self.n, 32))
        return mean_gain(gains_of, entries, min(int(seconds / seconds_per_matrix), MOST_MATRICES))

    def for_map(self, alphabet: Alphabet, p: float) -> Source:
        """Return `LookAlikes` if the type is Gaussian and small enough, or else this source."""
        if self.is_lifted:
            # The drawn matrix acts on the real parts of x by themselves, so those must form a PAM.
            # M is 0 for an alphabet that is neither PAM nor square QAM.
            if not (alphabet.M or alphabet.label == "bpsk"):
                return self
            alphabet = pam(alphabet.M or 1)
        if not self.is_gaussian:
            return self
        users = self._drawn_columns // alphabet.parts
        drawn_rows = self.rows * self._drawn_columns // self.n
        ladder = ladder_of(alphabet, p, users, drawn_rows)
        if ladder is None:
            return self
        fields: dict[str, Any] = vars(self) | {"is_weighted": True}
        return LookAlikes(**fields, ladder=ladder, parts=alphabet.parts)

    def warm_up(self) -> None:
        """Compile the kernels of `sample` and `deferred`, by drawing no matrices with each."""
        self.sample(range(0))
        stack, _ = self.deferred(range(0))
        if isinstance(stack, LazyStack):
            stack.in_lanes(np.zeros((0, LANES), np.int64))


@dataclass(frozen=True, kw_only=True)
class LookAlikes(Random):
    """Gaussian matrices, most of which are shrunk along the difference between two signals.

    The two signals then look alike at the receiver, which is what makes `map` fail.
    """

    ladder: Ladder  # the lengths to which differences are shrunk: see `model.rare.look_alikes`
    parts: int  # the number of real parts of the symbols that the ladder is for

    def sample(self, matrices: range) -> tuple[Floats, Floats]:
        """Draw plain matrices, shrink most of them, and return them with their weights."""
        matrix_type = self._matrix_type
        indices = np.arange(matrices.start, matrices.stop)
        plain, _ = matrix_type.sample(self.key, indices, self._drawn_columns, **self.options)
        entry_parts = 2 if matrix_type.is_complex else 1
        standard = Channels(plain, entry_parts).matrices() / matrix_type.deviation
        faded, weights = make_look_alikes(self.ladder, self.key, indices, standard, self.parts)
        A = faded * matrix_type.deviation
        if self.is_complex:
            A = real_model(A)
        return A, weights


@dataclass(frozen=True, kw_only=True)
class Stack(Source):
    """The matrices of a file, or a consecutive range of them."""

    matrices: Floats  # (matrix, row, column)
    first: int = 0  # the number that matrices[0] has in the file

    def draw(self, matrices: range) -> Floats:
        """Return a copy of the matrices that have the given numbers in the file."""
        return self.matrices[matrices.start - self.first : matrices.stop - self.first].copy()

    @property
    def fingerprint(self) -> str:
        """A digest of the shape and the entries, which does not depend on the file's format."""
        digest = hashlib.sha256(repr(self.matrices.shape).encode())
        digest.update((self.matrices + 0.0).astype("<f8", copy=False).data)  # -0.0 + 0.0 is 0.0
        return digest.hexdigest()

    def _find_gain(self, seconds: float) -> float:
        return float(np.square(self.matrices).mean()) * self.n

    def restricted_to(self, matrices: range) -> Source:
        """Return a Stack that holds only the given matrices."""
        return replace(self, matrices=self.draw(matrices), first=matrices.start)


@dataclass(frozen=True, kw_only=True)
class Custom(Source):
    """The matrices that a user's function makes from a size and a random generator."""

    function: MatrixPlugin  # the user's function at this size

    def draw(self, matrices: range) -> Floats:
        """Call the user's function for each of the given numbers, and return the stack."""
        return np.stack([self.function.matrix(index) for index in matrices])

    def _find_gain(self, seconds: float) -> float:
        return self.function.gain(seconds)


def file_source(label: Label, seed: int, folder: Path, parts: int = 1) -> Stack:
    """Read the matrices that a label `file(...)` names. A relative path starts at `folder`."""
    path, options = _path_and_options(label, folder)
    notes: list[str] = []
    matrices = read_matrices(path, **options, tell=notes.append)
    source = stack_source(matrices, label.text, str(path), seed, parts)
    return replace(source, note=" ".join(notes))


def stack_source(read: Array, label: str, name: str, seed: int, parts: int) -> Stack:
    """Return the source of the real or complex matrices `read`, which errors call `name`.

    `read` has the axes (matrix, row, column). All files of one n have the same key for their random
    streams, so they see the same signals and noise.
    """
    A = checked_stack(read + 0j if parts == 2 else read, name)
    _, rows, n = A.shape
    return Stack(
        label=label,
        n=n,
        key=stream_key(seed, "file", n),
        rows=rows,
        is_complex=parts == 2 or np.iscomplexobj(read),
        is_fixed=bool((A[0] == A).all()),
        full_rank=bool(has_full_rank(A).all()),
        matrices=A,
    )


def drawn_source(
    label: Label,
    n: int,
    seed: int,
    folder: Path,
    rare: bool = False,
    *,
    m: int | None = None,
    parts: int = 1,
) -> Source:
    """Return the source of a built-in type or a user's function, with n real columns.

    `m` is the number of real rows that an axis asks for. A type that cannot have so many keeps its
    own. `rare` asks for rare sampling, if the type has it. A user's module is sought in `folder`.
    """
    if m == n:
        m = None
    if label.is_plugin:
        return custom_source(load_plugin("matrix_type", label, folder), n, m, parts, seed)
    return _random_source(label, n, m, parts, seed, rare)


def _random_source(
    label: Label, n: int, m: int | None, parts: int, seed: int, rare: bool
) -> Random:
    """Return the source of a built-in type. Raise InputError if it cannot have this size."""
    matrix_type = ENSEMBLES[label.name]
    is_lifted = parts == 2 and not matrix_type.is_complex
    copies = 2 if is_lifted else 1  # of the drawn matrix, along the diagonal of the real model
    leaves_rows_open = "m" in label.options and label.options["m"] is None
    if not leaves_rows_open:
        m = None
    chosen_rows = {"m": m // copies} if m else {}
    options = {**label.options, **chosen_rows}
    rows = (options.get("m") or n // copies) * copies
    has_even_sizes = rows % 2 == 0 and n % 2 == 0  # only a type that `is_real` can do without
    if not (has_even_sizes or matrix_type.is_real):
        raise InputError(
            f"{label} needs even numbers of rows and columns, not {rows} and {n}: they are those "
            "of the real model, two for each complex one"
        )
    # unit=min_r makes the smallest diagonal entry of R in A = QR 1, so it needs rows >= columns.
    check_unit(options.get("unit"), rows // copies, n // copies, label.text)
    # Labels that differ only in how they scale the matrices share their random numbers.
    unscaled_label = label.without(*SCALINGS, **chosen_rows)
    return Random(
        label=label.text,
        n=n,
        m=m,
        key=stream_key(seed, unscaled_label, n // copies),
        rows=rows,
        is_lifted=is_lifted,
        is_complex=is_lifted or (matrix_type.is_complex and has_even_sizes),
        is_fixed=matrix_type.is_fixed,
        full_rank=rows >= n,
        is_weighted=rare and matrix_type.draw_rare is not None and rows >= n,
        name=label.name,
        options=options,
    )


def custom_source(plugin: Plugin, n: int, m: int | None, parts: int, seed: int) -> Custom:
    """Call a user's function to see what it makes at one size, and return its source."""
    plugin.check_model(is_complex=parts == 2)
    takes_rows = any(name in plugin.requires for name in ("rows", "m", "rx"))
    if not takes_rows:
        m = None
    key = stream_key(seed, f"{plugin.name}, m={m}" if m else plugin.name, n)
    function = MatrixPlugin.probe(plugin, n, key, m=m or n, parts=parts)
    return Custom(
        label=plugin.name,
        n=n,
        m=m,
        key=key,
        rows=function.rows or m or n,
        is_complex=function.is_complex or parts == 2,
        is_fixed=function.is_fixed,
        full_rank=function.full_rank,
        plugin=function.plugin,
        function=function,
    )


class LoadedAlphabet(NamedTuple):
    """An alphabet, and what its user should be told."""

    alphabet: Alphabet
    summary: str = ""  # what was read from the file, in words
    cautions: tuple[str, ...] = ()  # why results may not mean what the user expects

    @property
    def notices(self) -> list[str]:
        """The summary, if there is one, and the cautions."""
        return [line for line in (self.summary, *self.cautions) if line]


def file_constellation(label: Label, folder: Path) -> LoadedAlphabet:
    """Read the constellation that a label `file(...)` names. A relative path starts at `folder`."""
    path, options = _path_and_options(label, folder)
    points = read_points(path, **options)
    alphabet = from_points(label.text, points.values, points.words)
    return LoadedAlphabet(alphabet, points.summary, (*points.cautions, *mean_notices(alphabet)))


def _path_and_options(label: Label, folder: Path) -> tuple[Path, dict[str, Any]]:
    """Return the path in a label `file(...)`, and the label's other arguments."""
    options = dict(label.options)
    path = folder / Path(options.pop("path")).expanduser()
    return path, options
