"""Numbers as users type them, their one canonical form, and ranges of them."""

import math
import numbers
import struct
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, TypeAlias

from sweep import limits
from sweep.errors import InputError, unknown

# A label's arguments in their canonical order: how to read each, and its default (`...` if none).
Arguments: TypeAlias = Mapping[str, tuple[Callable[[Any, str], Any], Any]]


def split_label(label: str) -> tuple[str, str]:
    """Return the name of a label in its canonical spelling, and the text of its arguments.

    >>> split_label("kbest(k=4)"), split_label("mmse")
    (('kbest', 'k=4'), ('mmse', ''))
    """
    name, _, rest = label.partition("(")
    return name, rest.removesuffix(")")


def label_name(label: str) -> str:
    """Return a label in its canonical spelling without its arguments."""
    return split_label(label)[0]


def canonical(value: float) -> float:
    """Round to 12 significant digits, so that equal intent gives equal bits.

    >>> canonical(0.1 + 0.2)
    0.3
    """
    return float(f"{value:.12g}") + 0.0


def spell(value: object) -> str:
    """A value of an axis or of a label's argument, as it is printed."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def scalar(value: Any) -> Any:
    """A plain Python value for one of NumPy's or xarray's; anything else as it is."""
    if getattr(value, "ndim", None) != 0:
        return value
    code = {"float32": "f", "float16": "e"}.get(str(getattr(value, "dtype", "")))
    return _as_typed(value.item(), code) if code else value.item()


def _as_typed(value: float, code: str) -> float:
    """The short decimal that a float32 (`code` f) or a float16 (e) stands for.

    >>> _as_typed(0.30000001192092896, "f"), _as_typed(0.7000000476837158, "f")
    (0.3, 0.7)
    """
    if not math.isfinite(value) or value.is_integer():
        return value
    # Arithmetic, as in arange, leaves a float32 a few steps away from the nearest one.
    if code == "f" and math.isclose(short := float(f"{value:.4g}"), value, rel_tol=5e-7):
        return short
    shorter = (float(f"{value:.{digits}g}") for digits in range(1, 10))
    return next(one for one in shorter if struct.pack(code, one) == struct.pack(code, value))


def _unwidened(value: float) -> float:
    """Undo what `tolist` or `astype` makes of a float32 such as 0.3: 0.30000001192092896."""
    mantissa = math.frexp(value)[0]
    is_narrow = (mantissa * 2**24).is_integer() and not (mantissa * 2**16).is_integer()
    if is_narrow and 1e-37 < abs(value) < 1e37 and canonical(value) != value:
        short = _as_typed(value, "f")
        return short if short == float(f"{short:.4g}") else value
    return value


def number(value: Any, what: str) -> float | int:
    """A finite number, also from a quoted one."""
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
    if isinstance(value, numbers.Integral) and abs(int(value)) < 2**1000:
        return int(value)
    if isinstance(value, numbers.Integral) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {given}")
    return float(value)


@dataclass(frozen=True)
class Whole:
    """Reads a whole number within bounds."""

    low: int
    high: int

    def __call__(self, value: Any, what: str) -> int:
        read = number(value, what)
        if read != round(read) and canonical(read) != round(read):
            raise InputError(f"{what} must be a whole number, not {read}")
        if not self.low <= round(read) <= self.high:
            raise InputError(f"{what} must be from {self.low} to {self.high:,}, not {spell(read)}")
        return round(read)


@dataclass(frozen=True)
class Real:
    """Reads a canonical real number within an interval, whose `ends` are as in "(]"."""

    low: float
    high: float
    ends: str = "[]"

    def __call__(self, value: Any, what: str) -> float:
        return self.exact(canonical(_unwidened(number(value, what))), what)

    def exact(self, value: Any, what: str) -> float:
        """The same check without the rounding, for a number that is no coordinate."""
        value = number(value, what)
        above = value > self.low or (value == self.low and self.ends[0] == "[")
        below = value < self.high or (value == self.high and self.ends[1] == "]")
        if not (above and below):
            interval = f"{self.ends[0]}{self.low:g}, {self.high:g}{self.ends[1]}"
            sign = "positive, " if value <= 0 < self.low else ""
            raise InputError(f"{what} must be {sign}in {interval}, not {spell(value)}")
        return float(value)


def flag(value: Any, what: str) -> bool:
    """true or false, also quoted."""
    if str(value).lower() not in ("true", "false"):
        raise InputError(f"{what} must be true or false, not {value!r}")
    return str(value).lower() == "true"


read_seed = Whole(0, 2**63 - 1)
read_n = Whole(1, limits.N)
read_M = Whole(1, limits.M)
read_p = Real(0, 1, "(]")
read_sigma = Real(limits.SMALLEST, limits.LARGEST)


def read_axes(value: Any, what: str) -> tuple[int, ...]:
    """One axis of an array or several, as in 2, "0,1" or "[0 1]"."""
    axes = str(value).strip(" []()").replace(",", " ").split() or [""]
    return tuple(Whole(-64, 63)(axis, what) for axis in axes)


def listed(value: Any, what: str) -> list[Any]:
    """One value or several, as a list that is neither empty nor too long."""
    single = isinstance(value, str | Mapping) or getattr(value, "ndim", None) == 0
    if hasattr(value, "iloc") and value.ndim == 1:  # pandas would widen each float32
        value = value.to_numpy()
    items = [value] if single or not isinstance(value, Iterable) else value
    values = [item for item, _ in zip(items, range(limits.AXIS_VALUES + 1), strict=False)]
    if not values:
        raise InputError(f"{what} is empty: give it at least one value")
    _check_length(len(values), what)
    return values


def numeric_axis(value: Any, what: str, read: Callable[[Any, str], Any]) -> tuple[Any, ...]:
    """The distinct values, ascending, of a number, a range, or a list of either."""
    values: set[Any] = set()
    for item in listed(value, what):
        if isinstance(item, str) and "," in item:
            raise InputError(
                f"{what} must be a number, not {item!r}: write decimals with a point, and lists "
                "in [brackets] with no quotes around them"
            )
        spread = _expand(item, what) if isinstance(item, Mapping) else [item]
        values.update(read(one, what) for one in spread)
        _check_length(len(values), what)
    return tuple(sorted(values))


def _check_length(count: int, what: str) -> None:
    if count > limits.AXIS_VALUES:
        raise InputError(f"{what} has more values than the limit of {limits.AXIS_VALUES:,} an axis")


def _expand(table: Mapping[str, Any], axis: str) -> list[float]:
    keys, what = ("start", "stop", "step", "num", "log"), f"the range of {axis}"
    for key in table.keys() - keys:
        raise InputError(f"{what} has an {unknown('key', str(key), keys)}")
    if not ("start" in table and "stop" in table) or ("step" in table) == ("num" in table):
        raise InputError(f"{what} needs start, stop, and either step or num")
    start, stop, step = (
        Decimal(repr(number(table.get(key, 1), f"{axis}'s {key}"))) for key in keys[:3]
    )
    log = flag(table.get("log", False), f"{axis}'s log")
    if log and ("step" in table or start <= 0 or stop <= 0):
        raise InputError(f"{what}, with log = true, needs num and a positive start and stop")
    if "num" in table:
        count = Whole(1, limits.AXIS_VALUES)(table["num"], f"{axis}'s num")
        shares = [Decimal(i) / max(count - 1, 1) for i in range(count)]
        if log:
            span = (stop / start).ln()
            return [float(start * (span * share).exp()) for share in shares]
        return [float(start + (stop - start) * share) for share in shares]
    if step == 0 or (stop - start) / step < 0:
        raise InputError(f"{what} is empty: a step of {step} does not lead from {start} to {stop}")
    count = int((stop - start) / step + Decimal("1e-9")) + 1
    _check_length(count, what)
    return [float(start + i * step) for i in range(count)]
