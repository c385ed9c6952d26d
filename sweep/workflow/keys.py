"""The keys of a workflow, their defaults, and the checks that need no file."""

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

STRATEGIES = ("none", "lllp", "sqrd", "lsp", "gsp", "msp")
_METHODS = {  # that each model compares, unless a workflow names others
    "real": {"strategy": STRATEGIES, "detector": ("rb", "bb")},
    "complex": {"strategy": ("lsp",), "detector": ("zf", "mmse", "mmse-sic")},
}
_REQUIRED = {"real": ("matrix_type", "M", "p"), "complex": ("matrix_type",)}


def _read_by(read: Callable[[Any, str], Any], optional: bool = False) -> PlainValidator:
    def validate(value: Any, info: ValidationInfo) -> Any:
        return None if optional and value is None else read(value, str(info.field_name))

    return PlainValidator(validate)


def _read_axis(given: Any, name: str) -> tuple[Any, ...]:
    read = AXES[name].read
    return values.numeric_axis(given, name, read) if read else _labels(given, name)


def _labels(given: Any, axis: str) -> tuple[Label, ...]:
    labels: dict[str, Label] = {}
    for label in (parse_label(axis, item, in_workflow=True) for item in values.listed(given, axis)):
        if labels.setdefault(label.text, label).function is not label.function:
            raise InputError(
                f"{axis} has two different functions named {label}: give one another __name__"
            )
    if len(labels) > limits.LABELS:
        raise InputError(f"{axis} has more labels than the limit of {limits.LABELS}")
    return tuple(labels.values())


def _one_of(*choices: str) -> PlainValidator:
    def read(value: Any, what: str) -> str:
        if (word := str(value).strip().lower()) not in choices:
            raise InputError(unknown(what, str(value), choices))
        return word

    return _read_by(read)


class _Table(BaseModel):
    """A table of a workflow: frozen, and explicit about keys that it does not know."""

    model_config = ConfigDict(frozen=True, validate_default=True, defer_build=True)

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            problem = error.errors()[0]
            table = "" if isinstance(self, Workflow) else f" in [{type(self).__name__.lower()}]"
            cause = problem.get("ctx", {}).get("error")
            if problem["type"] == "missing":
                cause = f"the key {problem['loc'][-1]} is missing{table}"
            raise InputError(str(cause or f"{problem['loc'][-1]}: {problem['msg']}")) from None

    @model_validator(mode="before")
    @classmethod
    def _refuse_strangers(cls, keys: Any) -> Any:
        homes = {Workflow: "at the top, above any [table]", Grid: "in [grid]", Stop: "in [stop]"}
        if not isinstance(keys, Mapping):
            raise InputError(f"{cls.__name__.lower()} must be a table of keys, not {keys!r}")
        for key in (key for key in keys if key not in cls.model_fields):
            for table, home in homes.items():
                if key in table.model_fields:  # type: ignore[attr-defined]
                    raise InputError(f"the key {key} belongs {home}")
            grid = keys.get("grid") if cls is Workflow else keys
            choices = _keys_of(cls, grid)
            if not did_you_mean(str(key), choices):
                for table, home in homes.items():
                    if question := did_you_mean(str(key), _keys_of(table, grid), home):
                        raise InputError(f"unknown key {key!r}: {question}")
            raise InputError(unknown("key", str(key), choices))
        return keys


def _keys_of(table: Any, grid: Any) -> list[str]:
    """Return the keys of a table, without the axes of a model that `grid` is known not to be in."""
    if table is not Grid or not isinstance(grid, Mapping):
        return list(table.model_fields)
    if grid.get("constellation") is not None:
        return [name for name, axis in AXES.items() if axis.model != "real"]
    if grid.get("M") is not None:
        return [name for name, axis in AXES.items() if axis.model != "complex"]
    return list(AXES)


class _Axes(_Table):
    """The axes. Every combination of their values is a cell."""

    if TYPE_CHECKING:

        def __getattr__(self, axis: str) -> Any: ...

    @property
    def axes(self) -> dict[str, tuple[Any, ...]]:
        """Those that are given."""
        return {name: given for name in AXES if (given := getattr(self, name)) is not None}

    @property
    def parts(self) -> int:
        """Of a symbol: 1 in the real model, and 2 in the complex one."""
        return 2 if self.constellation else 1

    @model_validator(mode="before")
    @classmethod
    def _with_defaults(cls, keys: Any) -> Any:
        if not isinstance(keys, Mapping):
            return keys
        model = "real" if keys.get("constellation") is None else "complex"
        return {**_METHODS[model], **{k: v for k, v in keys.items() if v is not None}}

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        given, model = self.axes, "complex" if self.constellation else "real"
        _check_vocabulary(given, model)
        for key in (key for key in _REQUIRED[model] if key not in given):
            other = ": give it, or constellation" * (key == "M")
            raise InputError(f"the key {key} is missing in [grid]{other}")
        if "rows" in given and "m" in given:
            raise InputError("[grid] has rows and m, which are two names of one axis: keep rows")
        if "p" in given and "active" in given:
            raise InputError(
                "[grid] has p and active: give p if each user sends by chance, or active if "
                "exactly so many do"
            )
        noise = with_role(given, "noise")
        if not noise:
            raise InputError("the key sigma is missing in [grid]: give it, or snr_db or ebn0_db")
        if len(noise) > 1:
            raise InputError(
                f"[grid] has {' and '.join(noise)}: give one, and the others become coordinates"
            )
        return self


def _check_vocabulary(given: Mapping[str, Any], model: str) -> None:
    """Refuse the words of the other model, and say what to write for them."""
    if "M" in given and "constellation" in given:
        raise InputError(
            "[grid] has M and constellation: keep M and n for the paper's real model, or "
            "constellation and tx for the complex one"
        )
    for key in (key for key in given if AXES[key].model not in ("", model)):
        twin = AXES[key].twin
        if model == "complex":
            raise InputError(f"[grid] has constellation, so in place of {key} write {twin}")
        if "M" not in given:
            raise InputError(
                f'{key} needs a constellation in [grid], such as constellation = "qpsk"'
            )
        otherwise = f"; or in place of {key} write {twin}" * bool(twin)
        raise InputError(
            f"{key} belongs to the complex model, but M to the real one: in place of M write a "
            f'constellation ("qpsk" for M = 1, "16qam" for M = 2){otherwise}'
        )


if TYPE_CHECKING:
    Grid = _Axes
else:
    _AXIS = Annotated[tuple[Any, ...] | None, _read_by(_read_axis, optional=True)], None
    Grid = create_model("Grid", __base__=_Axes, __module__=__name__, **dict.fromkeys(AXES, _AXIS))


class Stop(_Table):
    """When a cell is precise enough. With both goals, either one is enough."""

    se: Annotated[float | None, _read_by(values.Real(0, 1, "()"), optional=True)] = None
    relative_se: Annotated[float | None, _read_by(values.Real(0, 1, "(]"), optional=True)] = None
    floor: Annotated[float, _read_by(values.Real(0, 1, "[)"))] = 0.0
    measure: Annotated[str, _one_of("error", "error_theory", *MEASURES)] = "error"

    @model_validator(mode="after")
    def _has_a_goal(self) -> "Stop":
        if self.relative_se is None and (self.se is None or self.floor):
            need = "relative_se beside floor" if self.floor else "se or relative_se"
            raise InputError(f"[stop] needs {need}")
        return self


class Workflow(_Table):
    """A checked workflow, with the keys of a workflow file.

    >>> Workflow(grid=dict(matrix_type="Type 1", M=4, p=0.3, sigma=[0.5, 0.1 + 0.2])).grid.sigma
    (0.3, 0.5)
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
    """Refuse a grid past the limits on cells and on per-matrix values."""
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
