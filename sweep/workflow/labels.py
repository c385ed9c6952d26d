"""Read labels such as `lllp(delta=0.75)`, and give each of them one spelling.

A *label* is a value of an axis that is not a number: a matrix type, a constellation, a model of
channel knowledge (csi), a strategy or a detector. It is a name, which may be followed by arguments
in brackets. It is parsed, and never evaluated. The name is that of something built in, or `file`,
or that of a *plug-in*, which is a user's function, written as `module:function`.

Results are stored under a label's *canonical* spelling. That has the name as the table of built-in
names spells it, and those arguments that differ from their defaults, in the table's order. A few
arguments of detectors are shown even at their defaults.

A function that reads a value takes the value and `what`, which is its name in an error message.
"""

import json
import keyword
import posixpath
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

from sweep import limits
from sweep.errors import InputError, unknown
from sweep.matrix_files.stated import OPTIONS
from sweep.model.channels.real_types import check_correlation
from sweep.model.channels.table import ENSEMBLES
from sweep.model.detectors.table import DETECTORS, FIELD_NAMES
from sweep.model.orderings.table import ORDERINGS
from sweep.model.signal.alphabets import constellation
from sweep.model.signal.noise import CSI
from sweep.plugins.declaring import undeclared
from sweep.plugins.torch_modules import is_script, name_of
from sweep.values import Arguments, Whole, canonical, flag, number, read_axes, scalar, spell

# An argument as it was typed: its name, or None if it has none, and its value without quotes.
_TypedArgument: TypeAlias = tuple[str | None, str]

# Users' functions had these names before any built-in one did, and may keep them.
SHARED_NAMES = ("ep", "amp", "oamp", "rician", "lll-sic", "known-activity", "single-user")

# The axes on which a label may be a user's function.
_PLUGIN_AXES = ("matrix_type", "strategy", "detector")

# The most characters that a label may have.
_LONGEST_LABEL = 10_000

# Other names that are accepted for built-in ones.
_ALIASES = {"vblast": "lsp"}

# Names from the literature that are not accepted, and what to write for them. Each key lists
# names, in lower case and without their spaces or hyphens.
_ADVICE_BY_GROUP = {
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

# The same advice by axis and by single name, with that of the detectors' own table.
_ADVICE = {"detector": FIELD_NAMES} | {
    axis: {name: advice for names, advice in groups.items() for name in names.split()}
    for axis, groups in _ADVICE_BY_GROUP.items()
}

# Finds a sign that a text is the name of a file.
_FILE_NAME = re.compile(
    r"\.(?!py$)[a-zA-Z]\w{1,3}$"  # an extension other than .py,
    r"|^[^:(]*[/\\][^:]*$"  # or a slash before any bracket, and no colon
)

# Matches one argument between a label's brackets, with the comma after it.
_ARGUMENT = re.compile(
    r"\s*+(?:(?P<name>\w++)\s*+=\s*+)?"
    r"""(?:"(?P<double_quoted>[^"]*)"\s*+|'(?P<single_quoted>[^']*)'\s*+|(?P<bare>[^,]*))"""
    r"(?:,|$)"
)

# Matches a text that begins as a label does: with a name, and then a bracket or nothing.
_LABEL_START = re.compile(r"[^\W\d][^=()]*(\(|$)")

# Finds a sign that a value would be misread without quotes.
_NEEDS_QUOTES = re.compile(r"""[,=]|^[\s"']|\s$""")


def _read_text(value: str, what: str) -> str:
    return value


def _read_path(value: str, what: str) -> str:
    """Return a path in its shortest form, unless it has "..", whose meaning a link can change."""
    return value if ".." in value else posixpath.normpath(value)


def _read_array_axes(value: str, what: str) -> int | str:
    """Return one axis of an array as a number, or several as a text such as "0,1"."""
    axes = read_axes(value, what)
    return axes[0] if len(axes) == 1 else ",".join(map(str, axes))


# The arguments of `file(...)` as a matrix type, and as a constellation. Each has a function that
# reads its value, and a default, which is `...` if the argument is required.
_MATRIX_FILE_ARGUMENTS: Arguments = {
    "path": (_read_path, ...),
    "var": (_read_text, None),
    "cell": (Whole(0, limits.MATRICES), None),
    "axis": (_read_array_axes, None),
    "transpose": (flag, False),
    **OPTIONS,
}
_POINTS_FILE_ARGUMENTS: Arguments = {
    "path": (_read_path, ...),
    "var": (_read_text, None),
    "labels": (_read_text, None),
    **OPTIONS,
}

# The built-in names of each axis, with their arguments. Constellations such as "16qam" follow a
# pattern, and are not listed.
CATALOGUE: dict[str, dict[str, Arguments]] = {
    "matrix_type": {
        **{name: row.arguments for name, row in ENSEMBLES.items()},
        "file": _MATRIX_FILE_ARGUMENTS,
    },
    "strategy": {name: row.arguments for name, row in ORDERINGS.items()},
    "detector": {name: row.arguments for name, row in DETECTORS.items()},
    "csi": {name: row.arguments for name, row in CSI.items()},
    "constellation": {"file": _POINTS_FILE_ARGUMENTS},
}


@dataclass(frozen=True)
class Label:
    """A value of an axis that is not a number. Labels are equal when their texts are.

    Attributes
    ----------
    text
        The canonical spelling.
    name
        The part of the text before the arguments.
    options
        The value of each argument, including those that have their defaults.
    function
        The user's function, if that was given itself and not by a name.
    """

    text: str
    name: str = field(compare=False)
    options: Mapping[str, Any] = field(compare=False)
    function: Callable[..., Any] | None = field(default=None, compare=False)

    @property
    def is_plugin(self) -> bool:
        """True if the label stands for a user's function."""
        return self.function is not None or ":" in self.name

    def without(self, *arguments: str, **others: Any) -> str:
        """Return the text of a built-in matrix type without `arguments`, and with `others` set."""
        options = {**self.options, **others}
        kept = {key: value for key, value in options.items() if key not in arguments}
        return _canonical_text("matrix_type", self.name, kept)

    def __str__(self) -> str:
        return self.text


def parse_label(axis: str, given: Any, *, in_workflow: bool = False) -> Label:
    """Return the Label for a text or a user's function on an axis, or raise InputError.

    `in_workflow` says that the text is from a workflow, where an error may advise a list.

    >>> str(parse_label("strategy", "LLL-P(delta = 1.0)")), str(parse_label("strategy", "V-BLAST"))
    ('lllp', 'lsp')
    """
    given = scalar(given)
    if isinstance(given, Label):
        return given
    if callable(given) and axis in _PLUGIN_AXES:
        return _function_label(axis, given)
    if isinstance(given, str):
        _check_is_one_label(axis, given, in_workflow)
    name, arguments = _name_and_arguments(axis, given)
    built_in = _built_in_name(axis, name)
    if axis == "constellation" and not built_in:
        text = constellation(given).label
        return Label(text, text, {})
    if ":" in name and axis in _PLUGIN_AXES:
        return _plugin_label(axis, name, arguments)
    if not built_in:
        raise InputError(_unknown_name_message(axis, name))
    options = _read_options(CATALOGUE[axis][built_in], arguments, f"{axis} {given!r}")
    return Label(_canonical_text(axis, built_in, options), built_in, options)


def split_labels(text: str) -> list[str]:
    """Return the labels of a list that was typed as one text.

    >>> split_labels('["LSP", "map(scale=2, nodes=9)"]'), split_labels("lsp,gsp")
    (['LSP', 'map(scale=2, nodes=9)'], ['lsp', 'gsp'])
    """
    items = [""]
    open_brackets = 0
    for piece in re.split(r"([(),;])", text):
        if piece == "(":
            open_brackets += 1
        elif piece == ")":
            open_brackets -= 1
        if piece in (",", ";") and open_brackets == 0:
            items.append("")
        else:
            items[-1] += piece
    labels = [item.strip(" \t[]\"'") for item in items]
    return [label for label in labels if label] or [text]


# The name


def _check_is_one_label(axis: str, given: str, in_workflow: bool) -> None:
    """Raise InputError if a text is too long, or is plainly something other than one label."""
    if len(given) > _LONGEST_LABEL:
        raise InputError(
            f"{axis} {given[:40]!r}... is past the limit of {_LONGEST_LABEL:,} characters"
        )
    if advice := _advice_for_non_label(axis, given.strip(), in_workflow):
        raise InputError(f"{axis} {given!r} is not a label: {advice}")


def _advice_for_non_label(axis: str, text: str, in_workflow: bool) -> str | None:
    """Return what to write for a file's name, `module.function` or several labels, or else None."""
    if "file" in CATALOGUE[axis] and _FILE_NAME.search(text):
        contents = "matrices" if axis == "matrix_type" else "points"
        return f"for the {contents} in a file, write {_label_text('file', {'path': text})}"
    if axis in ("strategy", "detector") and re.fullmatch(r"\w+\.\w+", text):
        return "write a function of your own as module:function"
    labels = split_labels(text)
    is_list = len(labels) > 1 and all(_LABEL_START.match(label) for label in labels)
    if not is_list:
        return None
    if in_workflow:
        return f"write several as a list, {axis} = {json.dumps(labels, ensure_ascii=False)}"
    return f"it holds {len(labels)} of them, so give one at a time, such as {labels[0]}"


def _name_and_arguments(axis: str, given: Any) -> tuple[str, list[_TypedArgument]]:
    """Return the parts of `name` or `name(arguments)`. Raise InputError for any other form."""
    text = given.strip() if isinstance(given, str) else ""
    name, bracket, rest = text.partition("(")
    name = name.strip()
    is_unclosed = bool(bracket) and not rest.endswith(")")
    if not name or ")" in name or is_unclosed:
        raise InputError(f"{axis} {given!r} is not a label: write name or name(argument=value)")
    return name, list(_split_arguments(rest[:-1]))


def _squeezed(name: str) -> str:
    """Return a name in lower case, without spaces, underscores or any kind of hyphen."""
    return re.sub(r"[\s_\-\u2010-\u2015\u2212]", "", name).lower()


def _built_in_name(axis: str, name: str) -> str | None:
    """Return the catalogue's spelling of a name, whatever its case and hyphens, or else None."""
    squeezed = _squeezed(name)
    squeezed = _ALIASES.get(squeezed, squeezed)
    return next((known for known in CATALOGUE[axis] if known.replace("-", "") == squeezed), None)


def _unknown_name_message(axis: str, name: str) -> str:
    if advice := _ADVICE.get(axis, {}).get(_squeezed(name)):
        return f"unknown {axis} {name!r}: {advice}"
    for other_axis in CATALOGUE:
        if _built_in_name(other_axis, name):
            return f"unknown {axis} {name!r}: it is a {other_axis}"
    return unknown(axis, name, CATALOGUE[axis])


# The arguments


def _split_arguments(text: str) -> Iterator[_TypedArgument]:
    """Yield the arguments in the text between a label's brackets."""
    for match in _ARGUMENT.finditer(text):
        value = match["double_quoted"] or match["single_quoted"] or (match["bare"] or "").strip()
        if "'" in value and '"' in value:
            raise InputError(
                f"the argument {value} has both kinds of quote, which no label can hold"
            )
        if match["name"] or value:
            yield match["name"], value


def _read_options(
    accepted: Arguments, arguments: list[_TypedArgument], where: str
) -> dict[str, Any]:
    """Return the checked value or the default of each argument that a built-in name accepts.

    `where` names the label in errors.
    """
    if arguments and not accepted:
        raise InputError(f"{where} takes no arguments")
    if "path" in accepted:  # the label is `file(...)`
        arguments = _file_arguments(arguments, where)
    given: dict[str, Any] = {}
    for position, argument in enumerate(arguments):
        key = _argument_name(accepted, argument, position, where)
        if key in given:
            raise InputError(f"{where} gives {key} twice")
        read, _ = accepted[key]
        given[key] = read(argument[1], f"{key} in {where}")
    defaults = {key: default for key, (_, default) in accepted.items()}
    if "scale" in given and "lam" in given:  # both set a detector's penalty for an active user
        raise InputError(f"{where}: give scale or lam, not both")
    if "r_rx" in accepted:  # the label is a matrix type with correlated antennas
        check_correlation(given, where, needed=defaults["r"] is None)
    options = defaults | given
    for key, value in options.items():
        if value is ...:
            raise InputError(f"{where} needs the argument {key}=...")
    return options


def _argument_name(accepted: Arguments, argument: _TypedArgument, position: int, where: str) -> str:
    """Return the accepted name of an argument. Only a path that comes first may go without one."""
    key, value = argument
    if key is None:
        if position == 0 and "path" in accepted:
            return "path"
        example = value if value in accepted else list(accepted)[-1 if position else 0]
        raise InputError(
            f"{where}: {value!r} needs a name, as in {example}=... "
            "(decimals take a point, and a value with a comma takes quotes)"
        )
    key = key.lower()
    if key not in accepted:
        raise InputError(f"{where} has an {unknown('argument', key, accepted)}")
    return key


def _file_arguments(arguments: list[_TypedArgument], where: str) -> list[_TypedArgument]:
    """Return the arguments of `file(...)`, with `axis=0,1` joined into one.

    Raise InputError if the file's name has a comma or an equals sign, and lacks quotes.
    """
    joined: list[_TypedArgument] = []
    for key, value in arguments:
        if key is None and joined:
            last_key, last_value = joined[-1]
            if last_key and last_key.lower() == "axis" and re.match(r"-?\d", value):
                joined[-1] = last_key, f"{last_value},{value}"
                continue
            follows_path = len(joined) == 1 and last_key is None
            if follows_path and _FILE_NAME.search(value):
                raise InputError(
                    f'{where}: a name with a comma takes quotes, as in file("a,b.csv")'
                )
        joined.append((key, value))
    has_path = any(key is None or key.lower() == "path" for key, _ in joined)
    if joined and not has_path:
        key, value = joined[0]
        is_accepted = str(key).lower() in {*_MATRIX_FILE_ARGUMENTS, *_POINTS_FILE_ARGUMENTS}
        if _FILE_NAME.search(value) or not is_accepted:
            quoted = _label_text("file", {"path": f"{key}={value}"})
            raise InputError(f"{where}: a name with = takes quotes, as in {quoted}")
    return joined


# The spelling


def _canonical_text(axis: str, name: str, options: Mapping[str, Any]) -> str:
    """Return the text of a built-in label.

    An argument at its default is left out, unless the detector lists it as `spelled_out`.
    """
    always_shown = DETECTORS[name].spelled_out if axis == "detector" else ()
    shown = {}
    for key, value in options.items():
        _, default = CATALOGUE[axis][name][key]
        if value != default or key in always_shown:
            shown[key] = value
    return _label_text(name, shown)


def _label_text(name: str, options: Mapping[str, Any]) -> str:
    """Return `name(key=value, ...)`, or the bare name. A file's path goes without its key."""
    arguments = []
    for key, value in options.items():
        is_path = name == "file" and key == "path"
        arguments.append(_value_text(value) if is_path else f"{key}={_value_text(value)}")
    return f"{name}({', '.join(arguments)})" if arguments else name


def _value_text(value: Any) -> str:
    text = str(value).lower() if isinstance(value, bool) else spell(value)
    if _NEEDS_QUOTES.search(text):
        return f"'{text}'" if '"' in text else f'"{text}"'
    return text


# Users' functions


def _plugin_label(axis: str, name: str, arguments: list[_TypedArgument]) -> Label:
    """Return the label of `module:function`, with its arguments in alphabetical order."""
    name = name.replace(" ", "")
    module, _, function = name.partition(":")
    module = module.removesuffix(".py")
    if not all(part.isidentifier() for part in (*module.split("."), function)):
        raise InputError(f"{axis} {name!r}: write a plug-in as module:function")
    options: dict[str, Any] = {}
    for key, value in arguments:
        if key is None or key in options or keyword.iskeyword(key):
            raise InputError(f"{axis} {name!r}: write each argument once, as name=value")
        options[key] = _read_literal(value)
    name = f"{module}:{function}"
    options = dict(sorted(options.items()))
    return Label(_label_text(name, options), name, options)


def _read_literal(text: str) -> bool | int | float | str:
    """Return the value of a plug-in's argument as a flag or a number, or else as the text."""
    with suppress(InputError):
        return flag(text, "")
    with suppress(InputError):
        value = canonical(number(text, ""))
        return int(value) if value.is_integer() and abs(value) < 1e12 else value
    return text


def _function_label(axis: str, function: Callable[..., Any]) -> Label:
    """Return the label of a callable, which is its `__name__` if it has one.

    Otherwise an object is named after its class, and a partial after its function and those of its
    keyword arguments that are numbers or text.
    """
    bare, _ = undeclared(function)
    inner = bare.func if isinstance(bare, partial) else bare
    name = getattr(function, "__name__", None)
    if not name or is_script(bare):  # every scripted function has the same `__name__`
        name = name_of(inner)
    if not name.isidentifier():
        raise InputError(f"{axis} {function!r} has no name to store results under: use def")
    built_in = _built_in_name(axis, name)
    if built_in and built_in not in SHARED_NAMES:
        raise InputError(f"your function {name!r} has the name of a built-in {axis}: rename it")
    keywords = {} if hasattr(function, "__name__") else getattr(bare, "keywords", {})
    shown = {}
    for key, given in sorted(keywords.items()):
        value = scalar(given)
        if isinstance(value, int | float | str):
            shown[key] = value
    return Label(_label_text(name, shown), name, {}, function)
