"""A user's function as a matrix type: what kind of matrices it makes, and their mean power.

The function, which is a *plug-in*, is called once for each matrix. It gets the sizes that it asks
for, and a random generator that depends on the matrix's number. A matrix is *sound* if the call
returns and the result passes the checks of its entries and its shape. A complex matrix is turned
into its *real model*, of twice the rows and columns, and sizes here are those of the real model.
The *gain* of a matrix is |A|_F^2 / rows, and an SNR rests on its mean.
"""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from sweep import limits
from sweep.errors import InputError
from sweep.model.channels.checks import checked_matrix, finite_array, has_full_rank
from sweep.model.channels.power import MOST_MATRICES, NoGain, gains, mean_gain
from sweep.numerics.arrays import Floats
from sweep.plugins.loading import USE_RNG, Plugin, PluginError

# The most matrices that are asked for at the start, in search of a sound one.
_TRIES = 8

# The purposes of a generator here: to make a matrix of the sweep, and to estimate the mean gain.
_FOR_MATRIX = 0
_FOR_GAIN = 2**32


def generator(key: int, matrix: int, purpose: int) -> np.random.Generator:
    """Return the `rng` that a plug-in gets for the matrix with this number.

    It depends on the `key` of the matrix type, and on nothing else of the grid. Each `purpose`
    gives independent random numbers.
    """
    seed: Any = _Seed((key, matrix, purpose))
    return np.random.Generator(np.random.PCG64(seed))


class _Seed(ISpawnableSeedSequence):
    """Stands in for `SeedSequence(entropy)`, and remembers the state that it gives a generator.

    Hashing the entropy takes longer than a simple detector does, and all noise levels ask for the
    same generators.
    """

    def __init__(self, entropy: tuple[int, ...]) -> None:
        self.entropy = entropy

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return _seed_state(self.entropy, n_words, dtype).copy()

    def spawn(self, n_children: int) -> Any:
        return self._sequence.spawn(n_children)

    @cached_property
    def _sequence(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.entropy)


@lru_cache(maxsize=8192)
def _seed_state(entropy: tuple[int, ...], words: int, dtype: Any) -> Any:
    return np.random.SeedSequence(entropy).generate_state(words, dtype)


class _SoundMatrix(NamedTuple):
    """A matrix from a plug-in, after the checks."""

    A: Floats  # the matrix if it is real, and otherwise its real model
    is_complex: bool  # True if the plug-in returned complex numbers
    full_rank: bool  # True if it has full column rank


@dataclass(frozen=True)
class MatrixPlugin:
    """A plug-in at one size. Its first sound matrix sets what is expected of all the others."""

    plugin: Plugin
    n: int  # the number of columns
    key: int  # the key of its generators
    m: int  # the number of rows that it is asked for, if it has a parameter for that
    parts: int  # the real parts of a symbol. With 2, even a real matrix acts on complex symbols
    is_halved: bool = False  # True if its parameters n and rows count complex columns and rows
    first_sound: int = 0  # the number of its first sound matrix
    rows: int | None = None  # the number of rows of that matrix, or None if there was none
    is_complex: bool = False  # True if that matrix was complex
    full_rank: bool = True  # True if every matrix must have full column rank

    @classmethod
    def probe(cls, plugin: Plugin, n: int, key: int, *, m: int, parts: int) -> "MatrixPlugin":
        """Call a plug-in a few times to see what it makes, and return it with those facts.

        Raise InputError if it gives two matrices for one number. Its other errors are passed over
        here, and are reported when the sweep gets to them.
        """
        claims_full_rank = bool(getattr(cloudpickle.loads(plugin.pickled), "full_rank", True))
        if not claims_full_rank:  # that decides which cells exist, so a store must notice it
            plugin = replace(plugin, fingerprint=f"{plugin.fingerprint}, any rank")
        unprobed = cls(plugin, n, key, m, parts, full_rank=claims_full_rank)
        if parts == 2:
            # A function that returns real matrices makes as many columns as its n says. They act
            # on complex symbols, so it has to be asked for half of the real model's.
            with suppress(PluginError):
                returned = unprobed._call("", generator(key, 0, _FOR_MATRIX))
                unprobed = replace(unprobed, is_halved=not np.iscomplexobj(returned))
        for index in range(_TRIES):
            with suppress(PluginError):
                matrix = unprobed._sound_matrix(index)
                repeated = unprobed._sound_matrix(index)
                if not np.array_equal(matrix.A, repeated.A):
                    raise InputError(
                        f"{plugin.name} gave two different matrices for one number: {USE_RNG}"
                    )
                return replace(
                    unprobed,
                    first_sound=index,
                    rows=len(matrix.A),
                    is_complex=matrix.is_complex,
                    full_rank=claims_full_rank and matrix.full_rank,
                )
        return unprobed

    @property
    def is_fixed(self) -> bool:
        """True if the function takes no generator, so that all its matrices are the same."""
        return "rng" not in self.plugin.wants

    def matrix(self, index: int) -> Floats:
        """Return the real matrix with this number, or raise PluginError if it has a fault."""
        matrix = self._sound_matrix(index)
        if self.full_rank and not matrix.full_rank:
            raise PluginError(
                f"what {self.plugin.name} returned {self._where(index)} is singular "
                "(rank-deficient), but its first matrices gave no sign of that: let the function "
                "draw again in that case, or set its attribute `full_rank = False` to keep such "
                "matrices and run only the detectors that can take them"
            )
        return matrix.A

    def gain(self, seconds: float) -> float:
        """Return the mean gain over the calls that give a sound matrix, within 0.1 dB.

        Raise NoGain if most calls fail, or if the estimate would take more than `seconds`.
        """
        if self.rows is None:
            try:
                self.matrix(0)
            except PluginError as error:
                raise NoGain(str(error)) from None
        if self.is_fixed:
            return float(gains(self.matrix(self.first_sound)[None])[0])
        rng = generator(self.key, 0, _FOR_GAIN)  # shared, as making one takes longer than making A
        timer = _CallTimer()

        def sample_gains(calls: range) -> Floats:
            values = []
            for _ in calls:
                with suppress(InputError):
                    values.append(self._gain_of_next_matrix(rng))
                timer.note_call()
                if timer.is_too_slow(calls.stop, seconds):
                    raise NoGain(
                        f"a mean power within 0.1 dB takes at least {calls.stop:,} of its "
                        f"matrices, and it cannot make them in {seconds:g} s"
                    )
            if 2 * len(values) < len(calls):
                raise NoGain("most calls of it fail")
            return np.array(values)

        return mean_gain(sample_gains, (self.rows or self.n) * self.n, MOST_MATRICES)

    def _gain_of_next_matrix(self, rng: np.random.Generator) -> float:
        """Return the gain of one more matrix, or raise InputError. Skip the costly checks."""
        A = finite_array(self._call("", rng), "")
        if self.parts == 2:
            A = A + 0j
        entry_parts = 2 if np.iscomplexobj(A) else 1
        real_shape = tuple(entry_parts * size for size in A.shape)
        if real_shape != (self.rows, self.n):
            raise InputError("another shape")
        magnitudes = np.abs(A)
        if magnitudes.max() > limits.LARGEST:
            raise InputError("too large")
        return float(np.square(magnitudes).sum()) / len(A)

    def _sound_matrix(self, index: int) -> _SoundMatrix:
        """Return the matrix with this number, or raise PluginError unless it is sound."""
        where = self._where(index)
        returned = self._call(where, generator(self.key, index, _FOR_MATRIX))
        what = f"what {self.plugin.name} returned {where}"
        try:
            entries = finite_array(returned, what) + 0j if self.parts == 2 else returned
            A = checked_matrix(entries, what)[0]
        except InputError as error:
            raise PluginError(str(error)) from None
        if A.shape != (self.rows or len(A), self.n):
            raise PluginError(
                f"{self.plugin.name} returned a matrix of real shape {A.shape} {where}: it needs "
                f"{self.n} columns (half as many if complex), and the same rows each time"
            )
        return _SoundMatrix(A, np.iscomplexobj(returned), bool(has_full_rank(A[None])[0]))

    def _call(self, where: str, rng: np.random.Generator) -> Any:
        """Return whatever the function returns. `where` names the call, should it raise."""
        divisor = 2 if self.is_halved else 1
        n, rows = self.n // divisor, self.m // divisor
        return self.plugin(where, n=n, rows=rows, m=rows, tx=self.n // 2, rx=self.m // 2, rng=rng)

    def _where(self, index: int) -> str:
        """Return the words that name one call in an error."""
        size = f"tx={self.n // 2}" if self.parts == 2 else f"n={self.n}"
        return f"for {size}, matrix {index}"


class _CallTimer:
    """A timer of calls. It leaves out what a busy machine adds, which must not cost an answer."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._cpu_at_start = time.thread_time()
        self._end_of_last_call = self._start
        self._quickest_call = math.inf  # in seconds
        self._calls_done = 0

    def note_call(self) -> None:
        """Note that a call has just ended."""
        now = time.monotonic()
        self._quickest_call = min(self._quickest_call, now - self._end_of_last_call)
        self._end_of_last_call = now
        self._calls_done += 1

    def is_too_slow(self, calls: int, seconds: float) -> bool:
        """Return whether so many calls in all would take more than `seconds` on an idle machine.

        The answer is no for the first quarter of that time, and yes after five times that time.
        """
        waited = self._end_of_last_call - self._start
        if waited < seconds / 4:
            return False
        mean_cpu_time = (time.thread_time() - self._cpu_at_start) / self._calls_done
        seconds_per_call = max(self._quickest_call, mean_cpu_time)
        return seconds_per_call * calls > seconds or waited > 5 * seconds
