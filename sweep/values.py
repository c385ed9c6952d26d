"""Numbers as users type them, their one canonical form, and ranges of them.

A reader is a callable `read(value, what)`. It returns a user's value in a plain form, or raises an
InputError whose message calls the value `what`. An axis is a list of values that a sweep runs over.
A label names a strategy, a detector or the like, perhaps with arguments, as in "beam(width=8)".

The real numbers on an axis are made canonical, so that the same value typed in two ways is the same
coordinate of a store.
"""

import math
import numbers
import struct
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from typing import Any, TypeAlias

from sweep import limits
from sweep.errors import InputError, unknown

# The arguments of a label, in the order in which its standard form lists them. Each has a reader,
# and a default that is `...` if the argument must be given.
Arguments: TypeAlias = Mapping[str, tuple[Callable[[Any, str], Any], Any]]

# The codes that `struct` has for NumPy's narrow floats.
_STRUCT_CODES = {"float32": "f", "float16": "e"}

# The keys of a table that gives a range of values.
_RANGE_KEYS = ("start", "stop", "step", "num", "log")


def split_label(label: str) -> tuple[str, str]:
    """Return the name and the text of the arguments of a label that is already in standard form.

    Examples
    --------
    >>> split_label("kbest(k=4)"), split_label("mmse")
    (('kbest', 'k=4'), ('mmse', ''))
    """
    name, _, rest = label.partition("(")
    return name, rest.removesuffix(")")


def label_name(label: str) -> str:
    """Return the name alone of a label that is already in standard form."""
    return split_label(label)[0]


def canonical(value: float) -> float:
    """Round to 12 significant digits, so that equal intent gives equal bits. -0.0 becomes 0.0.

    Examples
    --------
    >>> canonical(0.1 + 0.2)
    0.3
    """
    return float(f"{value:.12g}") + 0.0


def spell(value: object) -> str:
    """Return the text of a value of an axis, or of a label's argument.

    Examples
    --------
    >>> spell(2.0), spell(0.1 + 0.2), spell("lsp")
    ('2', '0.3', 'lsp')
    """
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def scalar(value: Any) -> Any:
    """Return a scalar of NumPy or xarray as a plain Python value, and anything else as it is.

    Examples
    --------
    A narrow float becomes the short decimal that it stands for.

    >>> import numpy as np
    >>> scalar(np.float32(0.3)), scalar(np.int64(4)), scalar([1])
    (0.3, 4, [1])
    """
    if getattr(value, "ndim", None) != 0:
        return value
    code = _STRUCT_CODES.get(str(getattr(value, "dtype", "")))
    return _as_typed(value.item(), code) if code else value.item()


def _as_typed(value: float, code: str) -> float:
    """Return the short decimal that a float32 (`code` "f") or a float16 ("e") stands for.

    >>> _as_typed(0.30000001192092896, "f"), _as_typed(0.7000000476837158, "f")
    (0.3, 0.7)
    """
    if not math.isfinite(value) or value.is_integer():
        return value
    if code == "f":
        # Arithmetic, as in arange, leaves a float32 a few steps away from the nearest one.
        four_digits = float(f"{value:.4g}")
        if math.isclose(four_digits, value, rel_tol=5e-7):
            return four_digits
    bits = struct.pack(code, value)
    roundings = (float(f"{value:.{digits}g}") for digits in range(1, 10))
    return next(rounded for rounded in roundings if struct.pack(code, rounded) == bits)


def _unwidened(value: float) -> float:
    """Undo what `tolist` or `astype` makes of a float32 such as 0.3: 0.30000001192092896.

    A number is changed only if it fits a float32, uses more than 16 of that type's 24 bits, has
    over 12 digits, and stands for a decimal of at most four. Any other may be meant as it is.
    """
    mantissa = math.frexp(value)[0]
    has_bits_of_float32 = (mantissa * 2**24).is_integer() and not (mantissa * 2**16).is_integer()
    if has_bits_of_float32 and 1e-37 < abs(value) < 1e37 and canonical(value) != value:
        short = _as_typed(value, "f")
        if short == float(f"{short:.4g}"):
            return short
    return value


def number(value: Any, what: str) -> float | int:
    """Read a finite real number, which may be text. An integer stays one, and a bool is refused.

    >>> number(" 12 ", "n"), number("1e-3", "sigma")
    (12, 0.001)
    """
    given = value = scalar(value)
    if isinstance(value, str):
        text = value.strip().replace("\N{MINUS SIGN}", "-")
        try:
            value = int(text) if text.lstrip("+-").isdigit() else float(text)
        except ValueError:
            hint = ": give one number, with a point for decimals" if "," in text else ""
            raise InputError(f"{what} must be a number, not {given!r}{hint}") from None
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        raise InputError(f"{what} must be a number, not {given!r}")
    if isinstance(value, numbers.Integral):
        if abs(int(value)) < 2**1000:  # A much larger integer has no float.
            return int(value)
    elif math.isfinite(value):
        return float(value)
    raise InputError(f"{what} must be a finite number, not {given}")


@dataclass(frozen=True)
class Whole:
    """A reader of whole numbers from `low` to `high`, both included.

    >>> Whole(1, 10**6)("1e3", "trials")
    1000
    """

    low: int
    high: int

    def __call__(self, value: Any, what: str) -> int:
        """Return the value as an int. Raise InputError unless it is whole and within the bounds."""
        given = number(value, what)
        nearest = round(given)
        # Only the first test keeps all the digits of a large integer. The second forgives rounding.
        is_whole = given == nearest or canonical(given) == nearest
        if not is_whole:
            raise InputError(f"{what} must be a whole number, not {given}")
        if not self.low <= nearest <= self.high:
            raise InputError(f"{what} must be from {self.low} to {self.high:,}, not {spell(given)}")
        return nearest


@dataclass(frozen=True)
class Real:
    """A reader of real numbers in the interval from `low` to `high`.

    `ends` holds the two brackets. A square one includes its end, and a round one does not.

    >>> read = Real(0, 1, "(]")
    >>> read(0.1 + 0.2, "p"), read.exact(0.1 + 0.2, "p")
    (0.3, 0.30000000000000004)
    """

    low: float
    high: float
    ends: str = "[]"

    def __call__(self, value: Any, what: str) -> float:
        """Return the value in canonical form. Raise InputError unless that is in the interval."""
        return self.exact(canonical(_unwidened(number(value, what))), what)

    def exact(self, value: Any, what: str) -> float:
        """Check a value in the same way, but do not round it. This is for values on no axis."""
        value = number(value, what)
        meets_low = value > self.low or (value == self.low and self.ends[0] == "[")
        meets_high = value < self.high or (value == self.high and self.ends[1] == "]")
        if not (meets_low and meets_high):
            interval = f"{self.ends[0]}{self.low:g}, {self.high:g}{self.ends[1]}"
            sign = "positive, " if value <= 0 < self.low else ""
            raise InputError(f"{what} must be {sign}in {interval}, not {spell(value)}")
        return float(value)


def flag(value: Any, what: str) -> bool:
    """Read true or false, which may be given as text. Raise InputError for anything else."""
    text = str(value).lower()
    if text not in ("true", "false"):
        raise InputError(f"{what} must be true or false, not {value!r}")
    return text == "true"


# The readers of the numbers that workflows, commands and functions all take.
read_seed = Whole(0, 2**63 - 1)
read_n = Whole(1, limits.N)
read_M = Whole(1, limits.M)
read_p = Real(0, 1, "(]")
read_sigma = Real(limits.SMALLEST, limits.LARGEST)


def read_axes(value: Any, what: str) -> tuple[int, ...]:
    """Read the number of one axis of a NumPy array, or the numbers of several.

    Examples
    --------
    >>> read_axes(2, "--axis"), read_axes("0,1", "--axis"), read_axes("[0 1]", "--axis")
    ((2,), (0, 1), (0, 1))
    """
    axes = str(value).strip(" []()").replace(",", " ").split()
    if not axes:
        axes = [""]  # which is refused below, as no number
    return tuple(Whole(-64, 63)(axis, what) for axis in axes)


def listed(value: Any, what: str) -> list[Any]:
    """Return one value or several as a list.

    A text or a mapping counts as one value. The values are not checked, but InputError is raised if
    there are none, or more than an axis may have.

    >>> listed("lsp", "strategy"), listed(range(3), "n")
    (['lsp'], [0, 1, 2])
    """
    is_single = isinstance(value, str | Mapping) or getattr(value, "ndim", None) == 0
    if hasattr(value, "iloc") and value.ndim == 1:  # pandas would widen each float32.
        value = value.to_numpy()
    if is_single or not isinstance(value, Iterable):
        return [value]
    values = list(islice(value, limits.AXIS_VALUES + 1))  # The iterable may be endless.
    if not values:
        raise InputError(f"{what} is empty: give it at least one value")
    _check_length(len(values), what)
    return values


def numeric_axis(value: Any, what: str, read: Callable[[Any, str], Any]) -> tuple[Any, ...]:
    """Read an axis of numbers, and return its distinct values in ascending order.

    `value` is a number, a range, or a list of either, and `read` reads each number. A range is a
    mapping with `start`, `stop`, and either `step` or `num`. With `num`, `log = true` spaces the
    values evenly in the logarithm.

    >>> numeric_axis([1, dict(start=0.1, stop=0.3, step=0.1)], "p", read_p)
    (0.1, 0.2, 0.3, 1.0)
    """
    values: set[Any] = set()
    for item in listed(value, what):
        if isinstance(item, str) and "," in item:
            raise InputError(
                f"{what} must be a number, not {item!r}: write decimals with a point, and lists "
                "in [brackets] with no quotes around them"
            )
        members = _expand_range(item, what) if isinstance(item, Mapping) else [item]
        values.update(read(member, what) for member in members)
        _check_length(len(values), what)
    return tuple(sorted(values))


def _check_length(count: int, what: str) -> None:
    if count > limits.AXIS_VALUES:
        raise InputError(f"{what} has more values than the limit of {limits.AXIS_VALUES:,} an axis")


def _expand_range(table: Mapping[str, Any], axis: str) -> list[float]:
    """Return the values of a range, including its stop if a step lands there.

    The arithmetic is decimal, so that steps of 0.1 give the numbers that a person would type.
    """
    what = f"the range of {axis}"
    unknown_keys = [key for key in table if key not in _RANGE_KEYS]
    if unknown_keys:
        raise InputError(f"{what} has an {unknown('key', str(unknown_keys[0]), _RANGE_KEYS)}")
    has_both_ends = "start" in table and "stop" in table
    has_one_spacing = ("step" in table) != ("num" in table)
    if not (has_both_ends and has_one_spacing):
        raise InputError(f"{what} needs start, stop, and either step or num")
    start = _decimal(table["start"], f"{axis}'s start")
    stop = _decimal(table["stop"], f"{axis}'s stop")
    step = _decimal(table.get("step", 1), f"{axis}'s step")
    is_logarithmic = flag(table.get("log", False), f"{axis}'s log")
    if is_logarithmic and ("step" in table or start <= 0 or stop <= 0):
        raise InputError(f"{what}, with log = true, needs num and a positive start and stop")
    if "num" in table:
        count = Whole(1, limits.AXIS_VALUES)(table["num"], f"{axis}'s num")
        shares = [Decimal(i) / max(count - 1, 1) for i in range(count)]  # of the way to the stop
        if is_logarithmic:
            span = (stop / start).ln()
            return [float(start * (span * share).exp()) for share in shares]
        return [float(start + (stop - start) * share) for share in shares]
    if step == 0 or (stop - start) / step < 0:
        raise InputError(f"{what} is empty: a step of {step} does not lead from {start} to {stop}")
    count = int((stop - start) / step + Decimal("1e-9")) + 1
    _check_length(count, what)
    return [float(start + i * step) for i in range(count)]


def _decimal(value: Any, what: str) -> Decimal:
    return Decimal(repr(number(value, what)))
