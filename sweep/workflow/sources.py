"""Where the matrices of one type and size come from: a built-in ensemble, a file or a plug-in."""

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
from sweep.model.channels.power import MOST, NoGain, check_unit, gains, mean_gain
from sweep.model.channels.table import ENSEMBLES, SCALINGS
from sweep.model.rare.look_alikes import Ladder, fade, ladder_of
from sweep.model.signal.alphabets import Alphabet, from_points, mean_notices, pam
from sweep.numerics.arrays import Array, Floats
from sweep.numerics.simd import LANES
from sweep.numerics.streams import stream_key
from sweep.plugins.loading import Plugin, load_plugin
from sweep.plugins.matrices import MatrixPlugin
from sweep.workflow.labels import Label

_GLANCE, _PATIENCE = 1.0, 120.0  # seconds for a gain that is only shown, and for one that is needed


@dataclass(frozen=True, kw_only=True)
class Source(ABC):
    """Numbered m x n matrices, and the key of the trials on them."""

    label: str
    n: int
    key: int
    rows: int
    m: int | None = None  # the rows, if an axis chose them and they are not n
    is_complex: bool  # whether they are the real models of complex matrices
    is_fixed: bool  # whether every matrix is the same
    full_rank: bool  # whether every matrix has rank n
    is_weighted: bool = False
    note: str = ""  # what a file's reader said
    plugin: Plugin | None = field(default=None, repr=False)

    @abstractmethod
    def draw(self, matrices: range) -> Floats:
        """These matrices, as a stack."""

    def sample(self, matrices: range) -> tuple[Floats, Floats]:
        """These matrices, and their weights in a mean."""
        return self.draw(matrices), np.ones(len(matrices))

    def deferred(self, matrices: range) -> tuple[Floats | LazyStack, Floats]:
        """`sample`, but the matrices may be drawn only when they are needed."""
        return self.sample(matrices)

    @property
    def fingerprint(self) -> str | None:
        """A digest of what the label does not pin down."""
        return self.plugin.fingerprint if self.plugin else None

    def gain(self, needed: bool = False) -> float | None:
        """The mean of |A|_F^2 / m within 0.1 dB. If it is not `needed`, a second is all it gets.

        Where it cannot be had, the answer is None; or, if it is needed, an error that says why.
        """
        try:
            gain = self._gain(_PATIENCE if needed else _GLANCE)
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
    def _gain(self, seconds: float) -> float: ...

    def for_map(self, alphabet: Alphabet, p: float) -> "Source":
        """The matrices on which rare sampling runs `map`."""
        return self

    def only(self, matrices: range) -> "Source":
        """The least that a worker needs in order to draw these matrices."""
        return self

    def warm_up(self) -> None:  # noqa: B027
        """Compile the kernels that `sample` needs."""


@dataclass(frozen=True, kw_only=True)
class Random(Source):
    """A built-in matrix type."""

    name: str
    options: Mapping[str, Any]
    is_lifted: bool  # whether it draws real matrices, which act on complex symbols

    def draw(self, matrices: range) -> Floats:
        return self.sample(matrices)[0]

    def sample(self, matrices: range) -> tuple[Floats, Floats]:
        ensemble, indices = ENSEMBLES[self.name], np.arange(matrices.start, matrices.stop)
        A, weights = ensemble.sample(
            self.key, indices, self._columns, rare=self.is_weighted, **self.options
        )
        return real_model(A) if self.is_lifted else A, weights

    def deferred(self, matrices: range) -> tuple[Floats | LazyStack, Floats]:
        indices, options = np.arange(matrices.start, matrices.stop), self.options
        stack = ENSEMBLES[self.name].deferred(self.key, indices, self._columns, **options)
        if stack is None or self.is_weighted:
            return self.sample(matrices)
        return stack, np.ones(len(matrices))

    @property
    def _columns(self) -> int:
        """Of a matrix as it is drawn."""
        return self.n // 2 if self.is_lifted else self.n

    def _gain(self, seconds: float) -> float:
        m, n = self.rows, self.n
        if (exact := ENSEMBLES[self.name].exact_gain(self._columns, **self.options)) is not None:
            return exact
        plain, batch = replace(self, is_weighted=False), max(1, 2**18 // (m * n))

        def sample(matrices: range) -> Floats:
            parts = (matrices[first : first + batch] for first in range(0, len(matrices), batch))
            return np.concatenate([gains(plain.draw(part)) for part in parts])

        each = 1e-6 + m * n * (2e-8 + 8e-10 * max(n, 32))  # seconds: no clock decides the outcome
        return mean_gain(sample, m * n, min(int(seconds / each), MOST))

    @property
    def is_gaussian(self) -> bool:
        """Whether its entries are independent and normal, so that `map` can have its own."""
        others = (value for name, value in self.options.items() if name != "m")
        return bool(ENSEMBLES[self.name].deviation) and not any(others)

    def for_map(self, alphabet: Alphabet, p: float) -> Source:
        if self.is_lifted:  # the real parts of x see the matrix alone
            if not (alphabet.M or alphabet.label == "bpsk"):
                return self
            alphabet = pam(alphabet.M or 1)
        users, rows = self._columns // alphabet.parts, self.rows * self._columns // self.n
        if not (self.is_gaussian and (ladder := ladder_of(alphabet, p, users, rows))):
            return self
        same: dict[str, Any] = vars(self) | {"is_weighted": True}
        return LookAlikes(**same, ladder=ladder, parts=alphabet.parts)

    def warm_up(self) -> None:
        self.sample(range(0))
        if isinstance(stack := self.deferred(range(0))[0], LazyStack):
            stack.in_lanes(np.zeros((0, LANES), np.int64))


@dataclass(frozen=True, kw_only=True)
class LookAlikes(Random):
    """A Gaussian type, most of whose matrices make two signals look alike."""

    ladder: Ladder
    parts: int  # of the symbols that the ladder is for

    def sample(self, matrices: range) -> tuple[Floats, Floats]:
        row, indices = ENSEMBLES[self.name], np.arange(matrices.start, matrices.stop)
        plain = row.sample(self.key, indices, self._columns, **self.options)[0]
        standard = Channels(plain, 1 + row.is_complex).matrices() / row.deviation
        faded, weights = fade(self.ladder, self.key, indices, standard, self.parts)
        faded = faded * row.deviation
        return real_model(faded) if self.is_complex else faded, weights


@dataclass(frozen=True, kw_only=True)
class Stack(Source):
    """Matrices read from a file, from number `first` on."""

    matrices: Floats
    first: int = 0

    def draw(self, matrices: range) -> Floats:
        return self.matrices[matrices.start - self.first : matrices.stop - self.first].copy()

    @property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr(self.matrices.shape).encode())
        digest.update((self.matrices + 0.0).astype("<f8", copy=False).data)  # -0.0 is 0.0
        return digest.hexdigest()

    def _gain(self, seconds: float) -> float:
        return float(np.square(self.matrices).mean()) * self.n

    def only(self, matrices: range) -> Source:
        return replace(self, matrices=self.draw(matrices), first=matrices.start)


@dataclass(frozen=True, kw_only=True)
class Custom(Source):
    """A user's function of n and a generator."""

    function: MatrixPlugin

    def draw(self, matrices: range) -> Floats:
        return np.stack([self.function.matrix(index) for index in matrices])

    def _gain(self, seconds: float) -> float:
        return self.function.gain(seconds)


def file_source(label: Label, seed: int, folder: Path, parts: int = 1) -> Stack:
    """The matrices that `file(...)` names. All files of one n see the same signals and noise."""
    options, notes = dict(label.options), list[str]()
    path = folder / Path(options.pop("path")).expanduser()
    read = read_matrices(path, **options, tell=notes.append)
    return replace(stack_source(read, label.text, str(path), seed, parts), note=" ".join(notes))


def stack_source(read: Array, label: str, name: str, seed: int, parts: int) -> Stack:
    """The matrices that were read from the file of this name."""
    A = checked_stack(read + 0j if parts == 2 else read, name)
    _, m, n = A.shape
    return Stack(
        label=label,
        n=n,
        key=stream_key(seed, "file", n),
        rows=m,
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
    """The ensemble that any other label names. If it can, `rare` weights its draws.

    n and m are sizes of the real model. A type that cannot have m rows keeps its own.
    """
    m = None if m == n else m
    if label.is_plugin:
        return _custom_source(label, n, m, parts, seed, folder)
    ensemble, options = ENSEMBLES[label.name], dict(label.options)
    is_lifted = parts == 2 and not ensemble.is_complex
    copies = 2 if is_lifted else 1  # of the drawn matrix, along the diagonal of the real model
    m = m if "m" in options and options["m"] is None else None
    chosen = {"m": m // copies} if m else {}
    options |= chosen
    rows = (options.get("m") or n // copies) * copies
    is_even = rows % 2 == n % 2 == 0
    if not (is_even or ensemble.is_real):
        raise InputError(
            f"{label} needs even numbers of rows and columns, not {rows} and {n}: they are those "
            "of the real model, two for each complex one"
        )
    check_unit(options.get("unit"), rows // copies, n // copies, label.text)
    return Random(
        label=label.text,
        n=n,
        m=m,
        key=stream_key(seed, label.without(*SCALINGS, **chosen), n // copies),
        rows=rows,
        is_lifted=is_lifted,
        is_complex=is_lifted or (ensemble.is_complex and is_even),
        is_fixed=ensemble.is_fixed,
        full_rank=rows >= n,
        is_weighted=rare and ensemble.draw_rare is not None and rows >= n,
        name=label.name,
        options=options,
    )


def _custom_source(
    label: Label, n: int, m: int | None, parts: int, seed: int, folder: Path
) -> Custom:
    plugin = load_plugin("matrix_type", label, folder)
    plugin.check_model(is_complex=parts == 2)
    m = m if {"rows", "m", "rx"} & {*plugin.requires} else None
    key = stream_key(seed, f"{label}, m={m}" if m else label.text, n)
    function = MatrixPlugin.tried(plugin, n, key, m=m or n, parts=parts)
    return Custom(
        label=label.text,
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
    summary: str = ""  # what a file's reader said
    cautions: tuple[str, ...] = ()  # why results may not mean what the user expects

    @property
    def notices(self) -> list[str]:
        """The summary, if there is one, and the cautions."""
        return [line for line in (self.summary, *self.cautions) if line]


def file_constellation(label: Label, folder: Path) -> LoadedAlphabet:
    """Read the constellation that `file(...)` names."""
    options = dict(label.options)
    points = read_points(folder / Path(options.pop("path")).expanduser(), **options)
    alphabet = from_points(label.text, points.values, points.words)
    return LoadedAlphabet(alphabet, points.summary, (*points.cautions, *mean_notices(alphabet)))
