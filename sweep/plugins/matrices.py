"""A user's function as a matrix type: what kind of matrices it makes, and their mean power."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np

from sweep import limits
from sweep.errors import InputError
from sweep.model.channels.checks import checked_matrix, has_full_rank, numbers
from sweep.model.channels.power import MOST, NoGain, gains, mean_gain
from sweep.numerics.arrays import Floats
from sweep.plugins.loading import USE_RNG, Plugin, PluginError

_TRIES = 8  # matrices to ask for at the start, until one is sound
_MATRIX, _GAIN = 0, 2**32  # purposes of a generator


def generator(key: int, matrix: int, purpose: int) -> np.random.Generator:
    """What a plug-in gets as `rng`: it depends on the matrix, and on nothing else of the grid."""
    return np.random.Generator(np.random.PCG64([key, matrix, purpose]))


class _Pace:
    """How long calls take, leaving out what a busy machine adds: that must not cost an answer."""

    def __init__(self) -> None:
        self.began = self.last = time.monotonic()
        self.cpu, self.quickest, self.done = time.thread_time(), math.inf, 0

    def is_too_slow(self, calls: int, seconds: float) -> bool:
        """Note the end of a call, and say whether this many would take over `seconds`."""
        now = time.monotonic()
        self.quickest, self.last, self.done = (
            min(self.quickest, now - self.last),
            now,
            self.done + 1,
        )
        waited = now - self.began
        if waited < seconds / 4:
            return False
        each = max(self.quickest, (time.thread_time() - self.cpu) / self.done)
        return each * calls > seconds or waited > 5 * seconds


@dataclass(frozen=True)
class MatrixPlugin:
    """A plug-in at one size. Its first sound matrix sets what is expected of all the others."""

    plugin: Plugin
    n: int
    key: int
    m: int  # the rows that it is asked for, if it takes any
    parts: int  # of a symbol. With 2, a real matrix acts on complex symbols
    is_halved: bool = False  # whether its parameters n and rows count complex columns and rows
    first: int = 0  # the number of that matrix
    rows: int | None = None  # None if there was none
    is_complex: bool = False
    full_rank: bool = True

    @classmethod
    def tried(cls, plugin: Plugin, n: int, key: int, *, m: int, parts: int) -> "MatrixPlugin":
        """Call it to see what it makes. Its errors are reported when the sweep gets to them."""
        claimed = bool(getattr(cloudpickle.loads(plugin.pickled), "full_rank", True))
        if not claimed:  # it decides which cells exist, so a store must notice it
            plugin = replace(plugin, fingerprint=f"{plugin.fingerprint}, any rank")
        untried = cls(plugin, n, key, m, parts, full_rank=claimed)
        if parts == 2:
            with suppress(PluginError):  # a real function makes as many columns as its n says
                is_real = not np.iscomplexobj(untried._call("", generator(key, 0, _MATRIX)))
                untried = replace(untried, is_halved=is_real)
        for index in range(_TRIES):
            with suppress(PluginError):
                A, is_complex, full_rank = untried._made(index)
                if not np.array_equal(A, untried._made(index)[0]):
                    raise InputError(
                        f"{plugin.name} gave two different matrices for one number: {USE_RNG}"
                    )
                found = replace(untried, first=index, rows=len(A), is_complex=is_complex)
                return replace(found, full_rank=claimed and full_rank)
        return untried

    @property
    def is_fixed(self) -> bool:
        """A function with no generator has nothing to tell its matrices apart by."""
        return "rng" not in self.plugin.wants

    def matrix(self, index: int) -> Floats:
        """The real matrix with this number."""
        A, _, full_rank = self._made(index)
        if self.full_rank and not full_rank:
            raise PluginError(
                f"what {self.plugin.name} returned {self._where(index)} is singular "
                "(rank-deficient), but its first matrices gave no sign of that: let the function "
                "draw again in that case, or set its attribute `full_rank = False` to keep such "
                "matrices and run only the detectors that can take them"
            )
        return A

    def gain(self, seconds: float) -> float:
        """The mean of |A|_F^2 / m, over the calls that give a sound matrix."""
        if self.rows is None:
            try:
                self.matrix(0)
            except PluginError as error:
                raise NoGain(str(error)) from None
        if self.is_fixed:
            return float(gains(self.matrix(self.first)[None])[0])
        rng, pace = generator(self.key, 0, _GAIN), _Pace()

        def sample(calls: range) -> Floats:
            values = []
            for _ in calls:
                with suppress(InputError):
                    values.append(self._one_gain(rng))
                if pace.is_too_slow(calls.stop, seconds):
                    raise NoGain(
                        f"a mean power within 0.1 dB takes at least {calls.stop:,} of its "
                        f"matrices, and it cannot make them in {seconds:g} s"
                    )
            if 2 * len(values) < len(calls):
                raise NoGain("most calls of it fail")
            return np.array(values)

        return mean_gain(sample, (self.rows or self.n) * self.n, MOST)

    def _one_gain(self, rng: np.random.Generator) -> float:
        """It skips the costly checks, and shares a generator, which takes longer to make than A."""
        A = numbers(self._call("", rng), "") + (0j if self.parts == 2 else 0)
        times = 2 if np.iscomplexobj(A) else 1
        if tuple(times * size for size in A.shape) != (self.rows, self.n):
            raise InputError("another shape")
        if (sizes := np.abs(A)).max() > limits.LARGEST:
            raise InputError("too large")
        return float(np.square(sizes).sum()) / len(A)

    def _call(self, where: str, rng: np.random.Generator) -> Any:
        each = 2 if self.is_halved else 1
        sizes = {"n": self.n // each, "rows": self.m // each, "tx": self.n // 2, "rx": self.m // 2}
        return self.plugin(where, **sizes, m=sizes["rows"], rng=rng)

    def _where(self, index: int) -> str:
        size = f"tx={self.n // 2}" if self.parts == 2 else f"n={self.n}"
        return f"for {size}, matrix {index}"

    def _made(self, index: int) -> tuple[Floats, bool, bool]:
        """A real matrix, whether it was complex, and whether it has full rank."""
        name, where = self.plugin.name, self._where(index)
        made = self._call(where, generator(self.key, index, _MATRIX))
        try:
            what = f"what {name} returned {where}"
            A = checked_matrix(numbers(made, what) + 0j if self.parts == 2 else made, what)[0]
        except InputError as error:
            raise PluginError(str(error)) from None
        if A.shape != (self.rows or len(A), self.n):
            raise PluginError(
                f"{name} returned a matrix of real shape {A.shape} {where}: it needs {self.n} "
                "columns (half as many if complex), and the same rows each time"
            )
        return A, np.iscomplexobj(made), bool(has_full_rank(A[None])[0])
