"""Ask a user's strategy for an order, or a user's detector for symbols, and check the answer."""

from collections.abc import Iterator, Mapping
from itertools import chain, count, pairwise
from typing import Any, NamedTuple

import numpy as np

from sweep.numerics.arrays import Array, Floats
from sweep.plugins.loading import USE_RNG, Plugin, PluginError
from sweep.plugins.matrices import generator

_ORDER, _SYMBOLS = 1, 2**33  # purposes of a generator; the second plus a batch's first trial
_FIRST_BATCHES, _BATCH = (0, 1, 10, 20, 50, 100, 200, 500), 1000
_CHECKED = 100  # trials of a sweep's matrix 0 on which a detector is asked twice
_ROUNDING = 1e-3  # how far from a point an answer may be: half precision, or four typed digits


class Origin(NamedTuple):
    """Where a stack comes from: its first matrix is number `first` of the stream `key`."""

    key: int = 0  # 0 outside a sweep
    first: int = 0
    source: str = "A"

    def plus(self, matrices: int) -> "Origin":
        """That of a later matrix."""
        return self._replace(first=self.first + matrices)

    @property
    def is_checked(self) -> bool:
        """Whether a function is called twice here, to see that it repeats itself."""
        return bool(self.key) and self.first == 0


def fixed_batches(trials: range) -> Iterator[range]:
    """The batches that hold these trials. A trial is in the same one however the work is cut.

    >>> list(fixed_batches(range(15, 60))), list(fixed_batches(range(2500, 3000)))
    ([range(10, 20), range(20, 50), range(50, 100)], [range(2000, 3000)])
    """
    skipped = trials.start // _BATCH * _BATCH
    edges = count(skipped, _BATCH) if skipped else chain(_FIRST_BATCHES, count(_BATCH, _BATCH))
    for start, stop in pairwise(edges):
        if start >= trials.stop:
            return
        if stop > trials.start:
            yield range(start, stop)


def ask_order(plugin: Plugin, A: Array, offered: Mapping[str, Any], origin: Origin) -> Array:
    """A strategy's order of the columns of one matrix, which is complex in the complex model."""
    plugin.check_model(is_complex="constellation" in offered)
    where, orders = _where(plugin, A, offered, origin), []
    for _ in range(1 + origin.is_checked):
        answer = plugin(where, A.copy(), **_arguments(plugin, offered, origin, _ORDER))
        orders.append(_permutation(answer, A.shape[1], plugin.name, where))
    if not np.array_equal(orders[0], orders[-1]):
        raise PluginError(f"{plugin.name} gave two different orders {where}: {USE_RNG}")
    return orders[0]


def ask_symbols(
    plugin: Plugin, A: Array, y: Array, offered: Mapping[str, Any], origin: Origin, trial: int
) -> Array:
    """A detector's answers, shaped as y but for the last axis. The first trial is number `trial`.

    If a constellation is offered, A and y are complex, and each answer is exactly a point or 0.
    """
    points, shape = offered.get("constellation"), (*y.shape[:-1], A.shape[1])
    plugin.check_model(is_complex=points is not None)
    where, answers = _where(plugin, A, offered, origin), []
    for _ in range(1 + (origin.is_checked and trial < _CHECKED)):
        arguments = _arguments(plugin, offered, origin, _SYMBOLS + trial)
        answer = plugin(where, A.copy(), y.copy(), **arguments)
        if points is None:
            answers.append(_whole_numbers(answer, shape, plugin.name, where))
        else:
            answers.append(_points(answer, shape, points, plugin.name, where))
    if not np.array_equal(answers[0], answers[-1]):
        raise PluginError(f"{plugin.name} gave two different answers {where}: {USE_RNG}")
    return answers[0]


def _arguments(
    plugin: Plugin, offered: Mapping[str, Any], origin: Origin, purpose: int
) -> dict[str, Any]:
    """Made anew for each call, so that a function may use them up or overwrite them."""
    arguments = dict(offered)
    if "rng" in plugin.wants:
        arguments["rng"] = generator(origin.key, origin.first, purpose)
    if "constellation" in plugin.wants and "constellation" in offered:
        arguments["constellation"] = np.array(offered["constellation"], complex)
    return arguments


def _where(plugin: Plugin, A: Array, offered: Mapping[str, Any], origin: Origin) -> str:
    cell = [f"n={A.shape[1]}"]
    if "constellation" in offered:
        cell = [f"tx={A.shape[1]}", f"{len(offered['constellation'])} points"]
    cell += [f"{k}={v}" for k, v in offered.items() if k in plugin.wants and k != "constellation"]
    return f"on matrix {origin.first} of {origin.source} ({', '.join(cell)})"


def _array(answer: Any) -> Array:
    """An array of objects if it is none of numbers."""
    try:
        return np.asarray(None if np.ma.is_masked(answer) else answer)
    except (RuntimeError, TypeError, ValueError):
        return np.asarray(None)


def _shown(answer: Any) -> str:
    return " ".join(repr(answer).split())[:100]


def _permutation(answer: Any, n: int, label: str, where: str) -> Array:
    order = _array(answer)
    if order.dtype.kind not in "iu" or order.shape != (n,) or set(order) != set(range(n)):
        raise PluginError(
            f"{label} returned {_shown(answer)} {where}: it must return a permutation of the "
            f"integers 0 to {n - 1}"
        )
    return order


def _numbers(answer: Any, shape: tuple[int, ...], axes: str, label: str, where: str) -> Array:
    x, wanted = _array(answer), f"it must return an array of shape ({axes}) = {shape}"
    if x.dtype.kind not in "biufc":
        raise PluginError(f"{label} returned {_shown(answer)} {where}: {wanted}")
    if x.shape != shape:
        raise PluginError(f"{label} returned shape {x.shape} {where}: {wanted}")
    return x


def _whole_numbers(answer: Any, shape: tuple[int, ...], label: str, where: str) -> Floats:
    if _array(answer).dtype.kind == "c":
        raise PluginError(
            f"{label} returned complex numbers {where}: A and y are the real model, so it must "
            "return the real parts of x and then the imaginary parts"
        )
    axes = "trials, n" if len(shape) == 2 else "trials, slots, n"
    x = _numbers(answer, shape, axes, label, where).astype(float)
    if (bad := ~(np.abs(x) <= 2.0**53) | (x != np.rint(x))).any():
        raise PluginError(
            f"{label} returned the entry {x[bad][0]} {where}: it must decide on each symbol, and "
            "return whole numbers such as 0, +-1, ..., +-(2M - 1)"
        )
    return x


def _points(answer: Any, shape: tuple[int, ...], points: Any, label: str, where: str) -> Array:
    """The points, or zeros, that the answers are roundings of."""
    from scipy.spatial import KDTree  # slow to import

    axes = "trials, tx" if len(shape) == 2 else "trials, slots, tx"
    x = _numbers(answer, shape, axes, label, where).astype(complex)
    allowed = np.array([0, *points], complex)
    if not (bad := ~np.isfinite(x)).any():
        distances, nearest = KDTree(_in_the_plane(allowed)).query(_in_the_plane(x))
        bad = distances > _ROUNDING
    if bad.any():
        raise PluginError(
            f"{label} returned the entry {x[bad][0]:.4g} {where}: it must decide on each symbol, "
            "and return 0 or a point of `constellation`, whose mean energy is 1"
        )
    return np.asarray(allowed[nearest])


def _in_the_plane(z: Array) -> Floats:
    return np.stack([z.real, z.imag], axis=-1)
