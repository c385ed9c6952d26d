"""The keys of a workflow, their defaults, and the checks that need no file.

A workflow has three *tables* of keys, each of which is a pydantic model: `Workflow` has the keys at
the top of the file, `Grid` those in `[grid]`, and `Stop` those in `[stop]`. Any fault in them is an
InputError that says what to write.

The keys of `[grid]` are the *axes*, and every combination of their values is a *cell*. A grid that
gives M is in the *real model*, and a grid that gives a constellation is in the *complex model*.
"""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    create_model,
    model_validator,
)

from sweep import limits, values
from sweep.errors import InputError, did_you_mean, unknown
from sweep.model.rates import MEASURES
from sweep.workflow.axes import AXES, with_role
from sweep.workflow.labels import Label, parse_label

# The column orderings that the real model compares by default.
STRATEGIES = ("none", "lllp", "sqrd", "lsp", "gsp", "msp")

# The strategies and detectors of each model, unless a workflow names others.
_DEFAULT_METHODS = {
    "real": {"strategy": STRATEGIES, "detector": ("rb", "bb")},
    "complex": {"strategy": ("lsp",), "detector": ("zf", "mmse", "mmse-sic")},
}

# The axes that a grid in each model must give, besides the noise. tx is checked later, as a file
# can give it.
_REQUIRED_AXES = {"real": ("matrix_type", "M", "p"), "complex": ("matrix_type",)}


def _read_by(read: Callable[[Any, str], Any], optional: bool = False) -> PlainValidator:
    """Return a validator that calls `read(value, key)`. An optional key may also be None."""

    def validate(value: Any, info: ValidationInfo) -> Any:
        if optional and value is None:
            return None
        return read(value, str(info.field_name))

    return PlainValidator(validate)


def _one_of(*choices: str) -> PlainValidator:
    """Return a validator that accepts one of some words, in upper or lower case."""

    def read(value: Any, key: str) -> str:
        word = str(value).strip().lower()
        if word not in choices:
            raise InputError(unknown(key, str(value), choices))
        return word

    return _read_by(read)


def _read_axis(given: Any, axis: str) -> tuple[Any, ...]:
    """Return the distinct values of an axis: numbers in ascending order, or Labels as given."""
    read_number = AXES[axis].read
    if read_number:
        return values.numeric_axis(given, axis, read_number)
    return _read_labels(given, axis)


def _read_labels(given: Any, axis: str) -> tuple[Label, ...]:
    """Return the distinct Labels of one value or a list, in the order that they were given."""
    labels: dict[str, Label] = {}
    for item in values.listed(given, axis):
        label = parse_label(axis, item, in_workflow=True)
        first_with_text = labels.setdefault(label.text, label)
        if first_with_text.function is not label.function:
            raise InputError(
                f"{axis} has two different functions named {label}: give one another __name__"
            )
    if len(labels) > limits.LABELS:
        raise InputError(f"{axis} has more labels than the limit of {limits.LABELS}")
    return tuple(labels.values())


class _Table(BaseModel):
    """A table of a workflow. It is frozen, refuses unknown keys, and raises only InputError."""

    model_config = ConfigDict(frozen=True, validate_default=True, defer_build=True)

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise InputError(_first_problem(error, type(self))) from None

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, keys: Any) -> Any:
        if not isinstance(keys, Mapping):
            raise InputError(f"{cls.__name__.lower()} must be a table of keys, not {keys!r}")
        for key in keys:
            if key not in cls.model_fields:
                grid = keys.get("grid") if cls is Workflow else keys
                raise InputError(_unknown_key_message(key, cls, grid))
        return keys


def _first_problem(error: ValidationError, table: type[_Table]) -> str:
    """Return the message for the first problem that pydantic found in a table."""
    problem = error.errors()[0]
    if problem["type"] == "missing":
        where = "" if issubclass(table, Workflow) else f" in [{table.__name__.lower()}]"
        return f"the key {problem['loc'][-1]} is missing{where}"
    if validator_error := problem.get("ctx", {}).get("error"):
        return str(validator_error)
    return f"{problem['loc'][-1]}: {problem['msg']}"


def _unknown_key_message(key: Any, table: type[_Table], grid: Any) -> str:
    """Return the message for a key that a table lacks: where it belongs, or what it may mean.

    `grid` is what the user gave as the grid, which tells the model whose keys are suggested.
    """
    homes: dict[type[_Table], str] = {
        Workflow: "at the top, above any [table]",
        Grid: "in [grid]",
        Stop: "in [stop]",
    }
    for other_table, home in homes.items():
        if key in other_table.model_fields:
            return f"the key {key} belongs {home}"
    choices = _keys_of(table, grid)
    if not did_you_mean(str(key), choices):
        for other_table, home in homes.items():
            if question := did_you_mean(str(key), _keys_of(other_table, grid), home):
                return f"unknown key {key!r}: {question}"
    return unknown("key", str(key), choices)


def _keys_of(table: type[_Table], grid: Any) -> list[str]:
    """Return the keys of a table, without the axes of a model that `grid` is known not to be in."""
    if table is not Grid or not isinstance(grid, Mapping):
        return list(table.model_fields)
    if grid.get("constellation") is not None:
        return [name for name, axis in AXES.items() if axis.model != "real"]
    if grid.get("M") is not None:
        return [name for name, axis in AXES.items() if axis.model != "complex"]
    return list(AXES)


class _Axes(_Table):
    """The methods and checks of `Grid`, which adds a field for each row of the table AXES.

    Such a field holds the tuple of an axis's values, or None if the axis is absent.
    """

    if TYPE_CHECKING:

        def __getattr__(self, axis: str) -> Any: ...

    @property
    def axes(self) -> dict[str, tuple[Any, ...]]:
        """The values of each axis that is not absent."""
        fields = {name: getattr(self, name) for name in AXES}
        return {name: given for name, given in fields.items() if given is not None}

    @property
    def parts(self) -> int:
        """The number of real parts of a symbol: 1 in the real model, and 2 in the complex one."""
        return 2 if self.constellation else 1

    @model_validator(mode="before")
    @classmethod
    def _add_default_methods(cls, keys: Any) -> Any:
        if not isinstance(keys, Mapping):
            return keys
        model = "real" if keys.get("constellation") is None else "complex"
        given = {key: value for key, value in keys.items() if value is not None}
        return {**_DEFAULT_METHODS[model], **given}

    @model_validator(mode="after")
    def _check_axes_together(self) -> Self:
        given = self.axes
        model = "complex" if self.constellation else "real"
        _check_one_model(given, model)
        _check_required_axes(given, model)
        _check_alternatives(given)
        return self


def _check_one_model(given: Mapping[str, Any], model: str) -> None:
    """Raise InputError if a grid has an axis of the other model, and say what to write for it."""
    if "M" in given and "constellation" in given:
        raise InputError(
            "[grid] has M and constellation: keep M and n for the paper's real model, or "
            "constellation and tx for the complex one"
        )
    foreign_keys = [key for key in given if AXES[key].model not in ("", model)]
    if not foreign_keys:
        return
    key = foreign_keys[0]
    twin = AXES[key].twin
    if model == "complex":
        raise InputError(f"[grid] has constellation, so in place of {key} write {twin}")
    if "M" not in given:
        raise InputError(f'{key} needs a constellation in [grid], such as constellation = "qpsk"')
    message = (
        f"{key} belongs to the complex model, but M to the real one: in place of M write a "
        'constellation ("qpsk" for M = 1, "16qam" for M = 2)'
    )
    if twin:
        message += f"; or in place of {key} write {twin}"
    raise InputError(message)


def _check_required_axes(given: Mapping[str, Any], model: str) -> None:
    for key in _REQUIRED_AXES[model]:
        if key not in given:
            advice = ": give it, or constellation" if key == "M" else ""
            raise InputError(f"the key {key} is missing in [grid]{advice}")


def _check_alternatives(given: Mapping[str, Any]) -> None:
    """Raise InputError if a grid states one thing by two axes, or does not state the noise."""
    if "rows" in given and "m" in given:
        raise InputError("[grid] has rows and m, which are two names of one axis: keep rows")
    if "p" in given and "active" in given:
        raise InputError(
            "[grid] has p and active: give p if each user sends by chance, or active if "
            "exactly so many do"
        )
    noise_keys = with_role(given, "noise")
    if not noise_keys:
        raise InputError("the key sigma is missing in [grid]: give it, or snr_db or ebn0_db")
    if len(noise_keys) > 1:
        raise InputError(
            f"[grid] has {' and '.join(noise_keys)}: give one, and the others become coordinates"
        )


# The fields of Grid are made from the table AXES, which a type checker cannot follow.
if TYPE_CHECKING:
    Grid = _Axes
else:
    _AxisValues = Annotated[tuple[Any, ...] | None, _read_by(_read_axis, optional=True)]
    _fields = dict.fromkeys(AXES, (_AxisValues, None))  # the type and the default of each
    Grid = create_model("Grid", __base__=_Axes, __module__=__name__, **_fields)


class Stop(_Table):
    """The goals at which a cell is precise enough to get no more matrices. Any one is enough.

    Attributes
    ----------
    se
        A cell stops when the standard error of its error rate is at most this.
    relative_se
        A cell stops when that standard error is less than this share of the error rate.
    floor
        A cell stops when its error rate is surely below this. It needs `relative_se`.
    measure
        The error rate that is judged. The default, "error", is the chance that any symbol of x is
        wrong. Its analytic and its simulated value must both meet a goal, where a cell has both.
    """

    se: Annotated[float | None, _read_by(values.Real(0, 1, "()"), optional=True)] = None
    relative_se: Annotated[float | None, _read_by(values.Real(0, 1, "(]"), optional=True)] = None
    floor: Annotated[float, _read_by(values.Real(0, 1, "[)"))] = 0.0
    measure: Annotated[str, _one_of("error", "error_theory", *MEASURES)] = "error"

    @model_validator(mode="after")
    def _require_a_goal(self) -> Self:
        if self.floor and self.relative_se is None:
            raise InputError("[stop] needs relative_se beside floor")
        if self.se is None and self.relative_se is None:
            raise InputError("[stop] needs se or relative_se")
        return self


class Workflow(_Table):
    """A checked description of a sweep, with the keys of a workflow file.

    It cannot be changed once it is made. Files that it names are read only when it is run.

    Parameters
    ----------
    grid : dict
        The value or values of each axis. Every combination of them is a cell. The real model needs
        `matrix_type`, `M` and `p`, and the complex model needs `matrix_type`, `constellation` and,
        unless a file gives it, `tx`. Both need exactly one of `sigma`, `snr_db` and `ebn0_db`. The
        other axes are `n`, `rows`, `rx`, `active`, `slots`, `csi`, `strategy` and `detector`. A
        numeric axis also takes ranges, such as ``dict(start=0, stop=20, step=5)``. `matrix_type`,
        `strategy` and `detector` also take functions of your own.
    seed : int, default 0
        The seed of all random numbers.
    matrices : int, optional
        The number of matrices in each cell. The default is 100, or all that a file holds. With
        `stop`, it is the most that a cell gets.
    trials : int, default 1000
        The number of signals that are simulated on each matrix. With 0, only the analytic success
        probability is computed.
    sampling : {"plain", "rare"}, default "plain"
        "rare" draws matrices and trials where errors are likely and weights them, which reaches
        small error rates.
    per_matrix : bool, default True
        Whether the store keeps the results of each matrix, and not only the summary.
    stop : dict, optional
        The precision at which a cell gets no more matrices: `se` for a standard error, or
        `relative_se` for its share of the error rate. `floor`, beside `relative_se`, is an error
        rate too small to matter. `measure` names the rate that is judged, such as "ber".

    Raises
    ------
    InputError
        If a key is unknown or missing, if a value is out of range, or if two keys conflict.

    Examples
    --------
    The numbers of an axis are rounded to 12 significant digits, and sorted.

    >>> Workflow(grid=dict(matrix_type="Type 1", M=4, p=0.3, sigma=[0.5, 0.1 + 0.2])).grid.sigma
    (0.3, 0.5)

    >>> snr_db = dict(start=0, stop=20, step=10)
    >>> grid = dict(matrix_type="rayleigh", tx=4, constellation="16qam", snr_db=snr_db)
    >>> Workflow(grid=grid, matrices=5000, stop=dict(relative_se=0.1)).grid.snr_db
    (0.0, 10.0, 20.0)
    """

    seed: Annotated[int, _read_by(values.read_seed)] = 0
    matrices: Annotated[int | None, _read_by(values.Whole(1, limits.MATRICES), optional=True)] = (
        None
    )
    trials: Annotated[int, _read_by(values.Whole(0, limits.TRIALS))] = 1000
    sampling: Annotated[str, _one_of("plain", "rare")] = "plain"
    per_matrix: Annotated[bool, _read_by(values.flag)] = True
    grid: Grid
    stop: Stop | None = None


def check_size(axes: Mapping[str, Any], matrices: int, what: str) -> None:
    """Raise InputError if a grid has too many cells, or too many values with `matrices` in each.

    `what` names the grid in the message.
    """
    cells = math.prod(map(len, axes.values()))
    if cells > limits.CELLS:
        raise InputError(
            f"{what} has {cells:,} cells, past the limit of {limits.CELLS:,}: split it"
        )
    if cells * matrices > limits.VALUES:
        raise InputError(
            f"{what} has {cells:,} cells x {matrices:,} matrices, past the limit of "
            f"{limits.VALUES:.0e} values: set per_matrix = false, which keeps only the summary"
        )
