"""The table of the axes that a workflow can sweep, and functions that pick axes by their role.

An *axis* is a key of a workflow's `[grid]` and a dimension ("dim") of its results. A *cell* is one
combination of the axes' values. The values are numbers, or *labels* such as "lllp(delta=0.75)". An
*ensemble* is the matrices of one type and size. A grid that gives M is in the *real model*, and a
grid that gives a constellation is in the *complex model*.

Workflows, stores and reports know an axis by its row of the table, and never by its position. An
axis that no workflow of a store gave is absent from that store, and has its default value.
"""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from sweep import limits
from sweep.model.signal.noise import NOISE_KEYS
from sweep.values import Real, Whole, read_M, read_n, read_p, read_sigma

# What an axis chooses: A, the law of x, what the receiver knows of A, the noise level, or how x is
# estimated.
Role = Literal["matrices", "signal", "receiver", "noise", "method"]

# The real model's axis of rows has two names, of which a grid or a store has only one. "m" is kept
# only for the workflows and stores that already have it. A store has a folder for each axis, and
# macOS and Windows cannot tell the folders m and M apart.
ROW_NAMES = ("rows", "m")

# Reads a value of snr_db or ebn0_db.
_read_decibels = Real(-limits.DECIBELS, limits.DECIBELS)


class EnsembleFacts(Protocol):
    """The facts of an ensemble on which the default value of an axis can depend."""

    @property
    def matrix_type(self) -> str:
        """The label of the matrix type."""

    @property
    def n(self) -> int:
        """The number of real columns."""

    @property
    def rows(self) -> int | None:
        """The number of real rows, or None if that is not known."""


@dataclass(frozen=True)
class Axis:
    """A key of `[grid]`, which is a dimension of the results: a row of the table AXES.

    Attributes
    ----------
    long_name
        The description that the axis's coordinate has in a store.
    role
        The part of a cell that the axis chooses.
    read
        Takes one value and a name for it in errors, and returns the checked number. It is None if
        the values are labels.
    default
        Takes an ensemble, and returns the value that its cells have if the axis is absent. On an
        axis of matrices, the cells of an ensemble always have this value.
    model
        The only model that has the axis, or "" if both models have it.
    twin
        What to write in place of the axis in the other model, as an error message says it.
    title
        The title of a figure's axis that shows these values.
    phrase
        The words for one value in a figure, with {} in place of the value.
    """

    long_name: str
    role: Role
    read: Callable[[Any, str], Any] | None = None
    default: Callable[[EnsembleFacts], Any] = lambda ensemble: None
    model: Literal["real", "complex", ""] = ""
    twin: str = ""
    title: str = ""
    phrase: str = ""

    @property
    def dtype(self) -> str:
        """The NumPy type of the axis's coordinate."""
        if self.read is None:
            return "O"
        return "<i8" if isinstance(self.read, Whole) else "<f8"


def _real_rows_axis(name: str) -> Axis:
    """Return the real model's axis of rows, under one of ROW_NAMES."""
    return Axis(
        "number of rows",
        "matrices",
        Whole(1, limits.ROWS),
        default=lambda ensemble: ensemble.rows or ensemble.n,
        model="real",
        twin=f"rx, the number of receive antennas or chips ({name} / 2 on a complex channel)",
    )


# The axes by name, in the order that the dimensions of the results have.
AXES = {
    "matrix_type": Axis("matrix type", "matrices", default=lambda ensemble: ensemble.matrix_type),
    "n": Axis(
        "number of columns",
        "matrices",
        read_n,
        default=lambda ensemble: ensemble.n,
        model="real",
        twin="tx, the number of transmit antennas or users (n / 2 on a complex channel)",
    ),
    **{name: _real_rows_axis(name) for name in ROW_NAMES},
    "tx": Axis(
        "transmit antennas or users",
        "matrices",
        Whole(1, limits.N // 2),
        default=lambda ensemble: ensemble.n // 2,
        model="complex",
        twin="n, the number of real columns (2 tx on a complex channel)",
    ),
    "rx": Axis(
        "receive antennas or chips",
        "matrices",
        Whole(1, limits.ROWS // 2),
        default=lambda ensemble: (ensemble.rows or ensemble.n) // 2,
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
        default=lambda ensemble: 1.0,
        title="Activity probability $p$",
        phrase="$p$ = {}",
    ),
    "active": Axis(
        "users that send",
        "signal",
        Whole(1, limits.N // 2),
        default=lambda ensemble: ensemble.n // 2,
        model="complex",
        twin="p, the chance that a symbol is not zero",
        title="Active users",
        phrase="{} active",
    ),
    "slots": Axis(
        "symbols of each user in a frame",
        "signal",
        Whole(1, limits.SLOTS),
        default=lambda ensemble: 1,
        model="complex",
        title="Slots in a frame",
        phrase="{} slots",
    ),
    "csi": Axis(
        "what the receiver knows of the channel", "receiver", default=lambda ensemble: "perfect"
    ),
    "sigma": Axis(
        "standard deviation of the noise",
        "noise",
        read_sigma,
        title=r"Noise standard deviation $\sigma$",
        phrase=r"$\sigma$ = {}",
    ),
    "snr_db": Axis(
        "signal-to-noise ratio in dB",
        "noise",
        _read_decibels,
        title="SNR (dB)",
        phrase="SNR = {} dB",
    ),
    "ebn0_db": Axis(
        "energy per bit over noise density in dB",
        "noise",
        _read_decibels,
        title="$E_b/N_0$ (dB)",
        phrase="$E_b/N_0$ = {} dB",
    ),
    "strategy": Axis("column ordering", "method"),
    "detector": Axis("detector", "method"),
}

# The axes whose values are labels.
LABEL_DIMS = tuple(name for name, axis in AXES.items() if axis.read is None)

# The axes that choose how x is estimated: the strategy and the detector.
METHODS = tuple(name for name, axis in AXES.items() if axis.role == "method")


def with_role(dims: Iterable[str], *roles: Role) -> tuple[str, ...]:
    """Return the axes among `dims` that have one of the given roles."""
    return tuple(dim for dim in dims if AXES[dim].role in roles)


def dims_of(holder: Any) -> tuple[str, ...]:
    """Return the axes of an xarray object, or the axes in a collection of names, in table order.

    The axes of an xarray object include any that a selection has shrunk to a single value.
    """
    names = _names_in_dataset(holder) if hasattr(holder, "sizes") else holder
    return tuple(dim for dim in AXES if dim in names)


def _names_in_dataset(dataset: Any) -> set[str]:
    """Return the dimensions and coordinates of a dataset, without the noise keys that are derived.

    sigma, snr_db and ebn0_db are all coordinates, but only the one that was swept is an axis. If a
    selection has dropped that dimension, the attribute "layout" still names it.
    """
    swept = [key for key in NOISE_KEYS if key in dataset.sizes]
    if not swept and "layout" in dataset.attrs:
        stored_axes = json.loads(dataset.attrs["layout"])["axes"]
        swept = [key for key in NOISE_KEYS if key in stored_axes]
    others = {*dataset.sizes, *dataset.coords}.difference(NOISE_KEYS)
    return others.union(swept or ["sigma"])


def rows_name(dims: Iterable[str]) -> str | None:
    """Return the name that the real model's axis of rows has among some axes, if it is there."""
    return next((dim for dim in dims if dim in ROW_NAMES), None)


def with_rows_named(axes: Mapping[str, tuple[Any, ...]], name: str) -> dict[str, tuple[Any, ...]]:
    """Return a copy of `axes` in which the real model's axis of rows has the given name."""
    return {name if dim in ROW_NAMES else dim: values for dim, values in axes.items()}


def noise_of(dims: Iterable[str]) -> str:
    """Return the axis among `dims` that states the noise: sigma, snr_db or ebn0_db."""
    return with_role(dims, "noise")[0]


def level_dims(dims: Iterable[str]) -> tuple[str, ...]:
    """Return the axes among `dims` that matter in converting between sigma, snr_db and ebn0_db."""
    return with_role(dims, "matrices", "signal", "noise")
