"""Print messages for the user, and put counts, sizes and times into words."""

import sys

# Metric prefixes and their factors, from the largest down.
_PREFIXES = (("T", 1e12), ("G", 1e9), ("M", 1e6), ("k", 1e3))

# The units of time that are longer than a second, and their seconds, from the longest down.
_TIME_UNITS = (("days", 86400), ("h", 3600), ("min", 60))


def say(message: str) -> None:
    """Tell the user something that is not a result. It goes to stderr, and results to stdout."""
    print(message, file=sys.stderr, flush=True)


def plural(count: int, noun: str) -> str:
    """Return a count and its noun, which gets an s unless the count is 1.

    Examples
    --------
    >>> plural(1, "value"), plural(2500, "value")
    ('1 value', '2,500 values')
    """
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def amount(value: float) -> str:
    """Return a number with three significant digits and a metric prefix.

    Examples
    --------
    >>> amount(1234567), amount(12)
    ('1.23 M', '12')
    """
    rounded = float(f"{value:.3g}")
    for prefix, factor in _PREFIXES:
        if rounded >= factor:
            return f"{rounded / factor:.3g} {prefix}"
    return f"{rounded:.3g}"


def duration(seconds: float) -> str:
    """Return a time in the longest unit of which it has at least two, with a decimal below ten.

    Examples
    --------
    >>> duration(3.21), duration(4000)
    ('3.2 s', '67 min')
    """
    for unit, unit_seconds in _TIME_UNITS:
        if seconds >= 2 * unit_seconds:
            decimals = 1 if seconds < 10 * unit_seconds else 0
            return f"{seconds / unit_seconds:,.{decimals}f} {unit}"
    decimals = 1 if seconds < 10 else 0
    return f"{seconds:.{decimals}f} s"
