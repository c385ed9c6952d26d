"""`sweep.detector`: what a user says of a detector of their own, beyond its parameters."""

import functools
import keyword
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, overload

from sweep import limits
from sweep.errors import InputError, unknown
from sweep.values import Whole, scalar

MSE = "mse"  # the result that a detector of estimates adds: their mean square error

_RETURNS = ("symbols", "estimates")


@dataclass(frozen=True)
class Declaration:
    """The options of `sweep.detector`. A plain function has the defaults."""

    batched: int = 0  # the most channels in a call, or 0 if a call has one channel and no such axis
    returns: str = "symbols"  # or "estimates", which are soft values
    outputs: tuple[str, ...] = ()  # the names of further numbers that it returns for each trial
    ordered: bool = False  # True if it gets A's columns in the strategy's order
    reference: bool = False  # True if it gets the true x
    title: str = ""  # its name in figures, if that is not its label

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables that the detector adds to the results."""
        if self.returns == "estimates":
            return (*self.outputs, MSE)
        return self.outputs

    @property
    def digest_suffix(self) -> str:
        """The options as text for the function's digest, by which a store notices a change.

        It is empty for the defaults, and leaves out the title, which changes no result.
        """
        if replace(self, title="") == Declaration():
            return ""
        outputs = sorted(self.outputs)
        return f", {self.batched} {self.returns} {outputs} {self.ordered} {self.reference}"


def declared_variables(declarations: Iterable[Declaration]) -> tuple[str, ...]:
    """Return the names of the variables that any of some detectors add, in alphabetical order."""
    return tuple(sorted({name for each in declarations for name in each.variables}))


class DeclaredDetector:
    """A user's detector with its Declaration. It can be called like the detector itself."""

    def __init__(self, function: Callable[..., Any], declaration: Declaration) -> None:
        functools.update_wrapper(self, function, updated=())  # for `help`, and for its name
        self.function = function
        self.declaration = declaration

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        """Call the detector itself."""
        return self.function(*arguments, **named)

    def __reduce__(self) -> tuple[Any, ...]:
        return DeclaredDetector, (self.function, self.declaration)

    def __repr__(self) -> str:
        return f"sweep.detector({self.function!r})"


def undeclared(function: Callable[..., Any]) -> tuple[Callable[..., Any], Declaration]:
    """Return a callable without `sweep.detector` around it, and what that declared.

    A `functools.partial` of a declared detector becomes the same partial of the detector itself.
    """
    if isinstance(function, DeclaredDetector):
        return undeclared(function.function)[0], function.declaration
    if type(function) is functools.partial:
        inner, declaration = undeclared(function.func)
        if inner is not function.func:
            bare = functools.partial(inner, *function.args, **function.keywords)
            vars(bare).update(vars(function))  # such as a name that the user gave it
            return bare, declaration
    return function, Declaration()


@overload
def detector(function: Callable[..., Any], /, **options: Any) -> DeclaredDetector: ...
@overload
def detector(**options: Any) -> Callable[[Callable[..., Any]], DeclaredDetector]: ...
def detector(  # type: ignore[misc]
    function: Callable[..., Any] | None = None,
    /,
    *,
    batched: bool | int = False,
    returns: Literal["symbols", "estimates"] = "symbols",
    outputs: str | Iterable[str] = (),
    ordered: bool = False,
    reference: bool = False,
    title: str | None = None,
) -> Any:
    """Declare how a detector of your own is called, and what it returns.

    Use it as a decorator, or around any callable, such as a PyTorch module. The callable gets A and
    y, and those of `constellation` or `M`, `p`, `sigma` and `rng` that it names as parameters.

    Parameters
    ----------
    function : callable, optional
        The detector. Without it, the result is a decorator.
    batched : bool or int, default False
        If true, a call has many channels: A is (channels, rx, tx), y is (channels, trials, rx) or
        (channels, trials, slots, rx), and the answer is shaped as y with tx in place of rx. A
        number is the most channels in a call. If false, all three lack the axis of channels.
    returns : {"symbols", "estimates"}, default "symbols"
        Estimates are soft values. Each is decided as the nearest point, or as 0 if p < 1 and that
        is nearer, and the results gain their mean square error, `mse`.
    outputs : list of str, optional
        The detector then returns a pair: its answer, and a dict that has a number for each trial
        under each of these names. Each name becomes a variable, the mean over the trials.
    ordered : bool, default False
        If true, A's columns come in the strategy's order, and the answer is in that order too. The
        detector then runs once for each strategy.
    reference : bool, default False
        If true, the detector also gets the true symbols as `x`, and is never named a winner.
    title : str, optional
        Its name in figures.

    Returns
    -------
    callable
        It is called like `function`, and goes wherever a detector's label does.

    Raises
    ------
    InputError
        If an option has a value that it cannot have.

    Examples
    --------
    >>> import numpy as np
    >>> import sweep
    >>> @sweep.detector(batched=True, returns="estimates", title="Least squares")
    ... def least_squares(A, y):
    ...     return y @ np.linalg.pinv(A).mT
    >>> sweep.detect([[2, 1], [0, 1]], [2.9, 3.1], M=2, p=0.5, sigma=0.1, detector=least_squares)
    array([0, 3])
    """
    if not isinstance(returns, str) or returns not in _RETURNS:
        raise InputError(unknown("value of returns", str(returns), _RETURNS))
    if not isinstance(title, str | None):
        raise InputError(f"title must be text, not {title!r}")
    declaration = Declaration(
        batched=_read_batched(batched),
        returns=returns,
        outputs=_read_outputs(outputs),
        ordered=_read_flag(ordered, "ordered"),
        reference=_read_flag(reference, "reference"),
        title=title or "",
    )

    def declare(function: Callable[..., Any]) -> DeclaredDetector:
        if not callable(function):
            raise InputError(
                f"sweep.detector takes a function or another callable, not {function!r}. Its "
                "options have names, as in batched=True"
            )
        return DeclaredDetector(function, declaration)

    return declare if function is None else declare(function)


def _read_flag(value: Any, option: str) -> bool:
    if not isinstance(scalar(value), bool):
        raise InputError(f"{option} must be True or False, not {value!r}")
    return bool(value)


def _read_batched(value: Any) -> int:
    """Return the most channels in a call, or 0 for a detector that is not batched."""
    if isinstance(scalar(value), bool):
        return limits.BATCH_CHANNELS if value else 0
    return min(Whole(1, limits.MATRICES)(value, "batched"), limits.BATCH_CHANNELS)


def _read_outputs(value: Any) -> tuple[str, ...]:
    """Return the names of the outputs. Each names a folder in a store, so it must be a word."""
    is_single = isinstance(value, str) or not isinstance(value, Iterable)
    names = (value,) if is_single else tuple(value)
    if len(names) > limits.OUTPUTS:
        raise InputError(f"outputs has {len(names)} names, past the limit of {limits.OUTPUTS}")
    for name in names:
        is_word = isinstance(name, str) and name.isascii() and name.isidentifier()
        if not is_word or keyword.iskeyword(name) or name[0] == "_" or len(name) > 64:
            raise InputError(
                f"the output {name!r} cannot name a variable: use up to 64 letters, digits and "
                "underscores, with a letter first"
            )
        if name.lower() == MSE:
            raise InputError(
                f'the output {name!r} is a variable of ours: write returns="estimates" to have it '
                "counted, or rename the output"
            )
    if len({name.lower() for name in names}) < len(names):
        raise InputError(f"outputs has a name twice, perhaps in another case: {', '.join(names)}")
    return names
