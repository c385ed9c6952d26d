"""Ask a user's strategy for an order, or a user's detector for symbols, and check the answer.

`offered` is always the dict of a cell's values that a function may name as parameters. It has a
`constellation` in the complex model, where A and y are complex, and `M` in the real one. `where` is
always a function that describes the call in words, and is called only for an error's message.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sweep import limits
from sweep.numerics.arrays import Array, Floats
from sweep.plugins import tensors
from sweep.plugins.loading import USE_RNG, Plugin, PluginError
from sweep.plugins.matrices import generator

# The numbers that give strategies and detectors different random generators on one matrix. For a
# detector, the number of the call's first trial is added.
_FOR_AN_ORDER, _FOR_SYMBOLS = 1, 2**33


class Origin(NamedTuple):
    """The place of a stack in a sweep: its first matrix is number `first` of the stream `key`."""

    key: int = 0  # the key of the matrix type's random numbers, or 0 outside a sweep
    first: int = 0
    source: str = "A"  # the label of the matrix type, for messages

    def plus(self, matrices: int) -> "Origin":
        """Return the origin of the stack that starts so many matrices later."""
        return Origin(self.key, self.first + matrices, self.source)

    @property
    def is_checked(self) -> bool:
        """True on a sweep's first matrix, where a function is asked twice, as a check."""
        return bool(self.key) and self.first == 0


class Question(NamedTuple):
    """What a user's detector is asked. The function gets these very arrays, and may change them."""

    A: Array  # (channel, row, user)
    y: Array  # (channel, trial, row), or (channel, trial, slot, row) in a frame
    x: Array | None  # the true symbols, shaped as the answer, if it declares reference=True
    offered: Mapping[str, Any]
    origin: Origin
    first_trial: int  # the number of y's first trial, which seeds the function's `rng`


class Reply(NamedTuple):
    """What a user's detector returned. The shapes are checked, and the values of x are not."""

    x: Array  # shaped as y, with users in place of rows. It is complex in the complex model
    outputs: dict[str, Floats]  # each is finite, and (channel, trial)


def ask_order(plugin: Plugin, A: Array, offered: Mapping[str, Any], origin: Origin) -> Array:
    """Return a user's order of one matrix's columns. Raise PluginError if it is no permutation."""
    plugin.check_model(is_complex="constellation" in offered)
    n = A.shape[1]
    where = partial(describe_call, plugin, n, offered, origin)

    def ask() -> Array:
        arguments = _fresh(_arguments(plugin, offered), origin.key, origin.first, _FOR_AN_ORDER)
        with plugin.running(where) as function:
            answer = function(A.copy(), **arguments)
        order = _as_array(answer)
        if order.dtype.kind not in "iu" or order.shape != (n,) or set(order) != set(range(n)):
            raise PluginError(
                f"{plugin.name} returned {_shown(answer)} {where()}: it must return a permutation "
                f"of the integers 0 to {n - 1}"
            )
        return order.copy()  # the function may use its array again

    order = ask()
    if origin.is_checked and not np.array_equal(order, ask()):
        raise PluginError(f"{plugin.name} gave two different orders {where()}: {USE_RNG}")
    return order


def ask_detector(plugin: Plugin, question: Question) -> Reply:
    """Call a batched detector once, or any other detector once for each channel."""
    A, y, x, offered, origin, first_trial = question
    is_complex = "constellation" in offered
    plugin.check_model(is_complex=is_complex)
    channels, _, users = A.shape
    reply = Reply(
        np.empty((*y.shape[:-1], users), complex if is_complex else float),
        {name: np.empty(y.shape[:2]) for name in plugin.declaration.outputs},
    )
    is_batched = plugin.declaration.batched
    channel = 0

    def where() -> str:
        return describe_call(
            plugin, users, offered, origin.plus(channel), channels if is_batched else 1
        )

    shared = _arguments(plugin, offered)
    with plugin.running(where) as function:
        for channel in range(1 if is_batched else channels):
            part = slice(None) if is_batched else channel
            purpose = _FOR_SYMBOLS + first_trial
            arguments = _fresh(shared, origin.key, origin.first + channel, purpose)
            if x is not None:
                arguments["x"] = x[part]
            answer = function(A[part], y[part], **arguments)
            if reply.outputs or type(answer) is not np.ndarray:
                answer = _take_outputs(plugin, answer, reply, part, where)
            _put_symbols(plugin, answer, reply.x[part], where)

    for name, values in reply.outputs.items():
        is_bad = ~(np.abs(values) <= limits.LARGEST)
        if is_bad.any():
            place = describe_call(plugin, users, offered, origin.plus(np.argwhere(is_bad)[0, 0]))
            raise PluginError(
                f"{plugin.name} returned {values[is_bad][0]} for the output {name} {place}: it "
                f"must be a finite number, of a size up to {limits.LARGEST:g}"
            )
    return reply


def describe_call(
    plugin: Plugin, users: int, offered: Mapping[str, Any], origin: Origin, channels: int = 1
) -> str:
    """Return the matrices and the cell of a call in words, for a message."""
    cell = [f"n={users}"]
    if "constellation" in offered:
        cell = [f"tx={users}", f"{len(offered['constellation'])} points"]
    for name, value in offered.items():
        if name in plugin.wants and name != "constellation":
            cell.append(f"{name}={value}")
    matrices = f"matrix {origin.first}"
    if channels > 1:
        matrices = f"matrices {origin.first} to {origin.first + channels - 1}"
    return f"on {matrices} of {origin.source} ({', '.join(cell)})"


def _arguments(plugin: Plugin, offered: Mapping[str, Any]) -> dict[str, Any]:
    """Return the named arguments that a function wants, with None for its `rng`."""
    arguments = {name: offered[name] for name in plugin.wants if name in offered}
    if "constellation" in arguments:
        arguments["constellation"] = np.array(arguments["constellation"], complex)
    if "rng" in plugin.wants:
        arguments["rng"] = None
    return arguments


def _fresh(arguments: dict[str, Any], key: int, matrix: int, purpose: int) -> dict[str, Any]:
    """Return a copy of `_arguments` that one call may overwrite, with a new generator as `rng`.

    The generator is seeded by the stream's `key`, the number of the `matrix`, and the `purpose`.
    """
    fresh = arguments.copy()
    if "rng" in fresh:
        fresh["rng"] = generator(key, matrix, purpose)
    if "constellation" in fresh:
        fresh["constellation"] = fresh["constellation"].copy()
    return fresh


def _take_outputs(
    plugin: Plugin, answer: Any, reply: Reply, part: int | slice, where: Callable[[], str]
) -> Any:
    """Copy the outputs of one call into its `part` of the reply, and return its symbols alone."""
    is_pair = isinstance(answer, tuple | list) and len(answer) == 2
    has_outputs = is_pair and isinstance(answer[1], Mapping)
    if has_outputs and not reply.outputs:
        raise PluginError(
            f"{plugin.name} returned a dict beside its answer {where()}, but declares no outputs: "
            f"write sweep.detector(outputs={list(answer[1])})"
        )
    if reply.outputs and not has_outputs:
        example = ", ".join(f'"{name}": ...' for name in reply.outputs)
        raise PluginError(
            f"{plugin.name} returned no dict of its outputs {where()}: end it with "
            f"`return x, {{{example}}}`"
        )
    if has_outputs:
        answer, outputs = answer
        for name, values in reply.outputs.items():
            values[part] = _checked_output(plugin, outputs, name, values[part].shape, where)
    return answer


def _put_symbols(plugin: Plugin, answer: Any, target: Array, where: Callable[[], str]) -> None:
    """Copy the symbols of one call into `target`, or raise PluginError if they do not fit."""
    x = _as_array(answer)
    if x.dtype.kind == "c" and target.dtype.kind != "c":
        raise PluginError(
            f"{plugin.name} returned complex numbers {where()}: A and y are the real model, so it "
            "must return the real parts of x and then the imaginary parts"
        )
    is_numeric = x.dtype.kind in "biufc"
    if not is_numeric or x.shape != target.shape:
        axes = ["channels", "trials"] if plugin.declaration.batched else ["trials"]
        if target.ndim > len(axes) + 1:
            axes.append("slots")
        axes.append("tx" if target.dtype.kind == "c" else "n")
        returned = f"shape {x.shape}" if is_numeric else _shown(answer)
        raise PluginError(
            f"{plugin.name} returned {returned} {where()}: it must return an array of shape "
            f"({', '.join(axes)}) = {target.shape}"
        )
    target[...] = x


def _checked_output(
    plugin: Plugin,
    outputs: Mapping[str, Any],
    name: str,
    shape: tuple[int, ...],
    where: Callable[[], str],
) -> Array:
    """Return one output of a call, in a form that broadcasts to `shape`, or raise PluginError.

    The output may be a number for each trial, a number for each channel, or one number for all.
    """
    if name not in outputs:
        raise PluginError(
            f"{plugin.name} returned no output {name} {where()}: its dict has the keys "
            f"{list(outputs)}"
        )
    values = _as_array(outputs[name])
    is_real = values.dtype.kind in "biuf"
    if is_real and values.shape in (shape, (), shape[:-1], (*shape[:-1], 1)):
        return values.reshape(values.shape + (1,) * (len(shape) - values.ndim))
    returned = f"shape {values.shape}" if is_real else _shown(outputs[name])
    axes = "channels, trials" if plugin.declaration.batched else "trials,"
    raise PluginError(
        f"{plugin.name} returned {returned} for the output {name} {where()}: it must be a real "
        f"number for each trial, of shape ({axes}) = {shape}"
    )


def _as_array(answer: Any) -> Array:
    """Return an answer as an array, or `array(None)` if it has masked entries or cannot be one."""
    if type(answer) is np.ndarray:
        return answer
    try:
        return np.asarray(None if np.ma.is_masked(answer) else tensors.as_array(answer))
    except (RuntimeError, TypeError, ValueError):
        return np.asarray(None)


def _shown(answer: Any) -> str:
    """Return the start of an answer's text, on one line."""
    return " ".join(repr(answer).split())[:100]
