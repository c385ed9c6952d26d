"""Labels such as `lllp(delta=0.75)`: parsed, never evaluated, and spelled one way."""

import json
import keyword
import posixpath
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from sweep import limits
from sweep.errors import InputError, unknown
from sweep.matrix_files.stated import OPTIONS
from sweep.model.channels.real_types import check_correlation
from sweep.model.channels.table import ENSEMBLES
from sweep.model.detectors.table import DETECTORS, FIELD_NAMES
from sweep.model.orderings.table import ORDERINGS
from sweep.model.signal.alphabets import constellation
from sweep.model.signal.noise import CSI
from sweep.values import Arguments, Whole, canonical, flag, number, read_axes, scalar, spell


def _text(value: str, what: str) -> str:
    return value


def _path(value: str, what: str) -> str:
    return value if ".." in value else posixpath.normpath(value)


def _axes(value: str, what: str) -> int | str:
    axes = read_axes(value, what)
    return axes[0] if len(axes) == 1 else ",".join(map(str, axes))


_FILE: Arguments = {
    "path": (_path, ...),
    "var": (_text, None),
    "cell": (Whole(0, limits.MATRICES), None),
    "axis": (_axes, None),
    "transpose": (flag, False),
    **OPTIONS,
}
_POINTS_FILE: Arguments = {
    "path": (_path, ...),
    "var": (_text, None),
    "labels": (_text, None),
    **OPTIONS,
}
CATALOGUE: dict[str, dict[str, Arguments]] = {
    "matrix_type": {name: row.arguments for name, row in ENSEMBLES.items()} | {"file": _FILE},
    "strategy": {name: row.arguments for name, row in ORDERINGS.items()},
    "detector": {name: row.arguments for name, row in DETECTORS.items()},
    "csi": {name: row.arguments for name, row in CSI.items()},
    "constellation": {"file": _POINTS_FILE},
}
_TAKES_PLUGINS = ("matrix_type", "strategy", "detector")
# Users' functions had these names before any built-in one did, and may keep them.
SHARED_NAMES = ("ep", "amp", "oamp", "rician", "lll-sic", "known-activity", "single-user")
_LONGEST = 10_000
_ALIASES = {"vblast": "lsp"}
# Names from the field, in lower case without spaces or hyphens, and what to write for them.
_ADVICE = {
    "strategy": {
        "lll": "a strategy only permutes the columns, and lllp does so by LLL's rule. A full LLL "
        "reduction also subtracts columns from one another: that is the detector lll-sic",
        "unsorted unordered natural identity fixed": "write none",
        "sortedqr": "write sqrd",
    },
    "csi": {
        "imperfect estimated estimate noisy partial nonideal imperfectcsi": "write error(db=-20) "
        "for an error of a given size, or pilots(length=8) for an estimate from pilots",
        "ls leastsquares training": "write pilots(length=8)",
        "ideal known exact full genie perfectcsi": "write perfect",
    },
    "matrix_type": {
        "iid uncorrelated gaussian normal iidrayleigh": "write rayleigh for independent complex "
        "Gaussian entries, or type1 for real ones",
        "kronecker correlatedrayleigh": "write rayleigh(r=0.5), where r is the correlation",
        "rice ricean los": "write rician(k_db=10), where k_db is the K-factor in decibels",
        "identity": "write awgn",
    },
}
_FIELD_NAMES = {"detector": FIELD_NAMES} | {
    axis: {name: advice for names, advice in table.items() for name in names.split()}
    for axis, table in _ADVICE.items()
}
_FILE_NAME = re.compile(r"\.(?!py$)[a-zA-Z]\w{1,3}$|^[^:(]*[/\\][^:]*$")
_ARGUMENT = re.compile(
    r"""\s*+(?:(\w++)\s*+=\s*+)?(?:"([^"]*)"\s*+|'([^']*)'\s*+|([^,]*))(?:,|$)"""
)


@dataclass(frozen=True)
class Label:
    """A value of an axis that is no number. Labels are equal when their texts are."""

    text: str
    name: str = field(compare=False)
    options: Mapping[str, Any] = field(compare=False)  # defaults included
    function: Callable[..., Any] | None = field(default=None, compare=False)

    @property
    def is_plugin(self) -> bool:
        """Whether this names a user's function."""
        return self.function is not None or ":" in self.name

    def without(self, *arguments: str, **others: Any) -> str:
        """The text of a built-in matrix type without some arguments, and with these others."""
        kept = {key: x for key, x in {**self.options, **others}.items() if key not in arguments}
        return _spelling("matrix_type", self.name, kept)

    def __str__(self) -> str:
        return self.text


def parse_label(axis: str, given: Any, *, in_workflow: bool = False) -> Label:
    """Read a label of one axis, or take a user's function as one.

    >>> str(parse_label("strategy", "LLL-P(delta = 1.0)")), str(parse_label("strategy", "V-BLAST"))
    ('lllp', 'lsp')
    """
    given = scalar(given)
    if isinstance(given, Label):
        return given
    if callable(given) and axis in _TAKES_PLUGINS:
        return _of_function(axis, given)
    name, bracket, inside = given.strip().partition("(") if isinstance(given, str) else ("", "", "")
    name = name.strip()
    known = _built_in(axis, name)
    if isinstance(given, str) and len(given) > _LONGEST:
        raise InputError(f"{axis} {given[:40]!r}... is past the limit of {_LONGEST:,} characters")
    if isinstance(given, str) and (hint := _slip(axis, given.strip(), in_workflow)):
        raise InputError(f"{axis} {given!r} is not a label: {hint}")
    if not name or ")" in name or (bracket and not inside.endswith(")")):
        raise InputError(f"{axis} {given!r} is not a label: write name or name(argument=value)")
    arguments = list(_arguments(inside[:-1]))
    if axis == "constellation" and not known:
        named = constellation(given).label
        return Label(named, named, {})
    if ":" in name and axis in _TAKES_PLUGINS:
        return _of_plugin(axis, name, arguments)
    if not known:
        advice = _FIELD_NAMES.get(axis, {}).get(_plain(name))
        others = [other for other in CATALOGUE if _built_in(other, name)]
        advice = advice or (f"it is a {others[0]}" if others else None)
        raise InputError(
            f"unknown {axis} {name!r}: {advice}" if advice else unknown(axis, name, CATALOGUE[axis])
        )
    options = _read_options(CATALOGUE[axis][known], arguments, f"{axis} {given!r}")
    return Label(_spelling(axis, known, options), known, options)


def _slip(axis: str, text: str, in_workflow: bool) -> str | None:
    """What to write for a text that is plainly a file, or several labels."""
    if "file" in CATALOGUE[axis] and _FILE_NAME.search(text):
        what = "matrices" if axis == "matrix_type" else "points"
        return f"for the {what} in a file, write {_call('file', {'path': text})}"
    if axis in ("strategy", "detector") and re.fullmatch(r"\w+\.\w+", text):
        return "write a function of your own as module:function"
    labels = split_labels(text)
    if len(labels) < 2 or not all(re.match(r"[^\W\d][^=()]*(\(|$)", one) for one in labels):
        return None
    if in_workflow:
        return f"write several as a list, {axis} = {json.dumps(labels, ensure_ascii=False)}"
    return f"it holds {len(labels)} of them, so give one at a time, such as {labels[0]}"


def split_labels(text: str) -> list[str]:
    """The labels of a list that was typed as one text.

    >>> split_labels('["LSP", "map(scale=2, nodes=9)"]'), split_labels("lsp,gsp")
    (['LSP', 'map(scale=2, nodes=9)'], ['lsp', 'gsp'])
    """
    parts, depth = [""], 0
    for piece in re.split(r"([(),;])", text):
        depth += (piece == "(") - (piece == ")")
        if piece in (",", ";") and depth == 0:
            parts.append("")
        else:
            parts[-1] += piece
    return [label for part in parts if (label := part.strip(" \t[]\"'"))] or [text]


def _plain(name: str) -> str:
    return re.sub(r"[\s_\-\u2010-\u2015\u2212]", "", name).lower()


def _built_in(axis: str, name: str) -> str | None:
    """The table's spelling of a name, whatever its case and its hyphens."""
    plain = _plain(name)
    plain = _ALIASES.get(plain, plain)
    return next((known for known in CATALOGUE[axis] if known.replace("-", "") == plain), None)


def _arguments(text: str) -> Iterator[tuple[str | None, str]]:
    for match in _ARGUMENT.finditer(text):
        value = match[2] or match[3] or (match[4] or "").strip()
        if "'" in value and '"' in value:
            raise InputError(
                f"the argument {value} has both kinds of quote, which no label can hold"
            )
        if match[1] or value:
            yield match[1], value


def _read_options(
    known: Arguments,
    arguments: list[tuple[str | None, str]],
    where: str,
) -> dict[str, Any]:
    given: dict[str, Any] = {}
    if "path" in known:
        arguments = _of_file(arguments, where)
    for place, (key, value) in enumerate(arguments):
        if not known:
            raise InputError(f"{where} takes no arguments")
        if key is None and (place or "path" not in known):
            example = value if value in known else list(known)[-1 if place else 0]
            raise InputError(
                f"{where}: {value!r} needs a name, as in {example}=... "
                "(decimals take a point, and a value with a comma takes quotes)"
            )
        key = key.lower() if key else "path"
        if key not in known:
            raise InputError(f"{where} has an {unknown('argument', key, known)}")
        if key in given:
            raise InputError(f"{where} gives {key} twice")
        given[key] = known[key][0](value, f"{key} in {where}")
    if {"scale", "lam"} <= given.keys():
        raise InputError(f"{where}: give scale or lam, not both")
    if "r_rx" in known:
        check_correlation(given, where, needed=known["r"][1] is None)
    options = {key: given.get(key, default) for key, (_, default) in known.items()}
    for key in (key for key, value in options.items() if value is ...):
        raise InputError(f"{where} needs the argument {key}=...")
    return options


def _of_file(arguments: list[tuple[str | None, str]], where: str) -> list[tuple[str | None, str]]:
    """Join `axis=0,1` into one argument, and catch a file's name that lacks the quotes it needs."""
    joined: list[tuple[str | None, str]] = []
    for key, value in arguments:
        last, before = joined[-1] if joined else (None, "")
        if key is None and (last or "").lower() == "axis" and re.match(r"-?\d", value):
            joined[-1] = last, f"{before},{value}"
        elif key is None and len(joined) == 1 and last is None and _FILE_NAME.search(value):
            raise InputError(f'{where}: a name with a comma takes quotes, as in file("a,b.csv")')
        else:
            joined.append((key, value))
    if joined and not any((key or "path").lower() == "path" for key, _ in joined):
        key, value = joined[0]
        if _FILE_NAME.search(value) or str(key).lower() not in {*_FILE, *_POINTS_FILE}:
            quoted = _call("file", {"path": f"{key}={value}"})
            raise InputError(f"{where}: a name with = takes quotes, as in {quoted}")
    return joined


def _quoted(value: Any) -> str:
    text = str(value).lower() if isinstance(value, bool) else spell(value)
    if re.search(r"""[,=]|^[\s"']|\s$""", text):
        return f"'{text}'" if '"' in text else f'"{text}"'
    return text


def _call(name: str, options: Mapping[str, Any]) -> str:
    parts = [
        _quoted(value) if (name, key) == ("file", "path") else f"{key}={_quoted(value)}"
        for key, value in options.items()
    ]
    return f"{name}({', '.join(parts)})" if parts else name


def _spelling(axis: str, name: str, options: Mapping[str, Any]) -> str:
    known = CATALOGUE[axis][name]
    always = DETECTORS[name].spelled_out if axis == "detector" else ()
    return _call(name, {k: v for k, v in options.items() if v != known[k][1] or k in always})


def _of_plugin(axis: str, name: str, arguments: list[tuple[str | None, str]]) -> Label:
    name = name.replace(" ", "")
    module, _, function = name.partition(":")
    module = module.removesuffix(".py")
    if not all(part.isidentifier() for part in (*module.split("."), function)):
        raise InputError(f"{axis} {name!r}: write a plug-in as module:function")
    options: dict[str, Any] = {}
    for key, value in arguments:
        if key is None or key in options or keyword.iskeyword(key):
            raise InputError(f"{axis} {name!r}: write each argument once, as name=value")
        options[key] = _literal(value)
    name, options = f"{module}:{function}", dict(sorted(options.items()))
    return Label(_call(name, options), name, options)


def _literal(text: str) -> bool | int | float | str:
    with suppress(InputError):
        return flag(text, "")
    with suppress(InputError):
        value = canonical(number(text, ""))
        return int(value) if value.is_integer() and abs(value) < 1e12 else value
    return text


def _of_function(axis: str, function: Callable[..., Any]) -> Label:
    """An object goes by its class, and a partial by its function and its simple arguments."""
    inner = function.func if isinstance(function, partial) else function
    name = getattr(function, "__name__", None) or getattr(inner, "__name__", type(inner).__name__)
    if not name.isidentifier():
        raise InputError(f"{axis} {function!r} has no name to store results under: use def")
    if _built_in(axis, name) not in (None, *SHARED_NAMES):
        raise InputError(f"your function {name!r} has the name of a built-in {axis}: rename it")
    fixed = {} if hasattr(function, "__name__") else getattr(function, "keywords", {})
    simple = {k: x for k, x in sorted(fixed.items()) if isinstance(scalar(x), int | float | str)}
    return Label(_call(name, {k: scalar(x) for k, x in simple.items()}), name, {}, function)
