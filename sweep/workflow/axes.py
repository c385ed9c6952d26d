"""The table of axes. Workflows, stores and reports know an axis by its row, never by its place.

An axis that no workflow of a store gave is absent from that store, and has its default.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from sweep import limits
from sweep.model.signal.noise import NOISE_KEYS
from sweep.values import Real, Whole, read_M, read_n, read_p, read_sigma

if TYPE_CHECKING:
    from sweep.workflow.request import Ensemble

# What an axis chooses. Cells that agree in the earlier ones share matrices, signals and so on.
Role = Literal["matrices", "signal", "receiver", "noise", "method"]


@dataclass(frozen=True)
class Axis:
    """A key of `[grid]`, which is a dimension of the results."""

    long_name: str
    role: Role
    read: Callable[[Any, str], Any] | None = None  # of one number; None if the values are labels
    # Its value where it is absent, on an ensemble. An axis of matrices always has this one.
    default: Callable[[Ensemble], Any] = lambda ensemble: None
    model: Literal["real", "complex", ""] = ""  # if only one of them has it
    twin: str = ""  # what to write for it in the other model
    title: str = ""  # of a figure's axis
    phrase: str = ""  # for one value in a figure

    @property
    def dtype(self) -> str:
        """Of its coordinate."""
        return "O" if self.read is None else "<i8" if isinstance(self.read, Whole) else "<f8"


def _noise(long_name: str, read: Real, title: str, phrase: str) -> Axis:
    return Axis(long_name, "noise", read, title=title, phrase=phrase)


def _real_rows(name: str) -> Axis:
    return Axis(
        "number of rows",
        "matrices",
        Whole(1, limits.ROWS),
        lambda one: one.rows or one.n,
        model="real",
        twin=f"rx, the number of receive antennas or chips ({name} / 2 on a complex channel)",
    )


# The real model's axis of rows has two names, of which a grid or a store has only one. The second
# is kept for the workflows and stores that have it: macOS and Windows take its folder for M's.
ROW_NAMES = ("rows", "m")

_DECIBELS = Real(-limits.DECIBELS, limits.DECIBELS)

AXES = {
    "matrix_type": Axis("matrix type", "matrices", default=lambda one: one.matrix_type),
    "n": Axis(
        "number of columns",
        "matrices",
        read_n,
        lambda one: one.n,
        model="real",
        twin="tx, the number of transmit antennas or users (n / 2 on a complex channel)",
    ),
    **{name: _real_rows(name) for name in ROW_NAMES},
    "tx": Axis(
        "transmit antennas or users",
        "matrices",
        Whole(1, limits.N // 2),
        lambda one: one.n // 2,
        model="complex",
        twin="n, the number of real columns (2 tx on a complex channel)",
    ),
    "rx": Axis(
        "receive antennas or chips",
        "matrices",
        Whole(1, limits.ROWS // 2),
        lambda one: (one.rows or one.n) // 2,
        model="complex",
        twin="rows, the number of real rows (2 rx on a complex channel)",
    ),
    "M": Axis(
        "number of positive symbols",
        "signal",
        read_M,
        model="real",
        title="Number of positive symbols $M$",
        phrase="$M$ = {}",
    ),
    "constellation": Axis("constellation", "signal", model="complex"),
    "p": Axis(
        "probability that a symbol is not zero",
        "signal",
        read_p,
        lambda one: 1.0,
        title="Activity probability $p$",
        phrase="$p$ = {}",
    ),
    "active": Axis(
        "users that send",
        "signal",
        Whole(1, limits.N // 2),
        lambda one: one.n // 2,
        model="complex",
        twin="p, the chance that a symbol is not zero",
        title="Active users",
        phrase="{} active",
    ),
    "slots": Axis(
        "symbols of each user in a frame",
        "signal",
        Whole(1, limits.SLOTS),
        lambda one: 1,
        model="complex",
        title="Slots in a frame",
        phrase="{} slots",
    ),
    "csi": Axis("what the receiver knows of the channel", "receiver", None, lambda one: "perfect"),
    "sigma": _noise(
        "standard deviation of the noise",
        read_sigma,
        r"Noise standard deviation $\sigma$",
        r"$\sigma$ = {}",
    ),
    "snr_db": _noise("signal-to-noise ratio in dB", _DECIBELS, "SNR (dB)", "SNR = {} dB"),
    "ebn0_db": _noise(
        "energy per bit over noise density in dB", _DECIBELS, "$E_b/N_0$ (dB)", "$E_b/N_0$ = {} dB"
    ),
    "strategy": Axis("column ordering", "method"),
    "detector": Axis("detector", "method"),
}
LABEL_DIMS = tuple(name for name, axis in AXES.items() if axis.read is None)


def with_role(dims: Iterable[str], *roles: Role) -> tuple[str, ...]:
    """Those of some axes that have one of these roles."""
    return tuple(dim for dim in dims if AXES[dim].role in roles)


METHODS = with_role(AXES, "method")


def dims_of(holder: Any) -> tuple[str, ...]:
    """The axes of a mapping by axis, or of a dataset, in the table's order.

    Those of a dataset include any that has shrunk to a single value.
    """
    if not hasattr(holder, "sizes"):
        return tuple(dim for dim in AXES if dim in holder)
    swept = [key for key in NOISE_KEYS if key in holder.sizes]
    if not swept and "layout" in holder.attrs:
        swept = [key for key in NOISE_KEYS if key in json.loads(holder.attrs["layout"])["axes"]]
    others = {*holder.sizes, *holder.coords}.difference(NOISE_KEYS)
    return dims_of({*others, *(swept or ["sigma"])})


def rows_name(dims: Iterable[str]) -> str | None:
    """Return the name that the real model's axis of rows has among some axes, if it is there."""
    return next((dim for dim in dims if dim in ROW_NAMES), None)


def with_rows_named(axes: Mapping[str, tuple[Any, ...]], name: str) -> dict[str, tuple[Any, ...]]:
    """Return the same axes, in which that of the real model's rows has the given name."""
    return {name if dim in ROW_NAMES else dim: values for dim, values in axes.items()}


def noise_of(dims: Iterable[str]) -> str:
    """The noise key among some axes."""
    return with_role(dims, "noise")[0]


def level_dims(dims: Iterable[str]) -> tuple[str, ...]:
    """The axes over which the other two noise keys are coordinates."""
    return with_role(dims, "matrices", "signal", "noise")
