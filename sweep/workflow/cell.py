"""What a cell holds besides its matrices: a `Strategy`, and a `Setting` with all the rest.

A cell is one combination of the grid's values. `Setting` is the one place that says what follows
from them, such as whether the cell has a formula and how rare sampling draws its trials.

A label is a name with its arguments, such as "kbest(k=16)", and a plug-in is a user's function. A
cell's rule is the record of numbers that the kernels of the Babai detectors get of its setting.
Rare sampling draws the matrices and trials that cause errors more often than chance would.
"""

import math
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from sweep import limits
from sweep.errors import InputError
from sweep.model.detectors.table import DETECTORS, Aim, Detector
from sweep.model.orderings.table import ORDERINGS
from sweep.model.signal.alphabets import Alphabet
from sweep.model.signal.priors import Prior, prior_of
from sweep.model.theory.rules import RuleFields
from sweep.plugins.declaring import Declaration
from sweep.plugins.loading import Plugin, load_plugin
from sweep.values import label_name
from sweep.workflow.labels import Label, parse_label

# The guessed time of one call of a user's function. It is long, so that the first task is short.
PLUGIN_SECONDS = 0.02

# The parameters that a user's strategy may have, and the field of a Setting that each comes from
_SETTING_FIELDS = {
    "M": "alphabet",
    "constellation": "alphabet",
    "p": "p",
    "sigma": "sigma",
    "detector": "detector",
}

# A detector's arguments that set lambda, the penalty for an active user. They go into its rule.
_PENALTY_ARGUMENTS = ("scale", "lam")


@dataclass(frozen=True)
class Strategy:
    """A way to order the columns of A: a built-in ordering, or a user's function."""

    label: Label
    plugin: Plugin | None = field(default=None, compare=False)

    @classmethod
    def load(cls, label: Label, folder: Path) -> "Strategy":
        """Return the strategy that a label names. A user's module is looked for in `folder`."""
        if not label.is_plugin:
            return cls(label)
        return cls(replace(label, function=None), load_plugin("strategy", label, folder))

    @cached_property
    def needs(self) -> tuple[str, ...]:
        """The names of the cell's values on which the order depends, such as "sigma"."""
        if self.plugin:
            return tuple(name for name in self.plugin.wants if name in _SETTING_FIELDS)
        if ORDERINGS[self.label.name].uses_rules:
            return tuple(_SETTING_FIELDS)
        return ()

    def order_key(self, setting: "Setting") -> Hashable:
        """Return a key that is equal for the settings under which a matrix gets the same order."""
        if self.plugin or not self.needs:
            return tuple(getattr(setting, _SETTING_FIELDS[name]) for name in self.needs)
        return setting.rule

    def check(self, n: int) -> None:
        """Raise InputError if n columns are past this strategy's limit."""
        if self.plugin:
            return
        refusal = ORDERINGS[self.label.name].refusal(n, **self.label.options)
        if refusal:
            raise InputError(refusal)

    def seconds(self, n: int) -> float:
        """Return a rough guess at the time that ordering n columns takes."""
        if self.plugin:
            return PLUGIN_SECONDS
        return ORDERINGS[self.label.name].seconds(n, **self.label.options)


@cache
def unpermuted() -> Strategy:
    """Return the strategy that leaves A as it is."""
    return Strategy(parse_label("strategy", "none"))


@dataclass(frozen=True)
class LoadedDetector:
    """A built-in detector or a user's function."""

    label: Label
    # What a user says of their own function, or None for a built-in detector
    declared: Declaration | None = field(default=None, compare=False)
    plugin: Plugin | None = field(default=None, compare=False)  # the function, if it is loaded

    @property
    def declaration(self) -> Declaration:
        """What `sweep.detector` was told. A built-in detector has the defaults."""
        return self.declared or Declaration()

    @property
    def row(self) -> Detector:
        """The row in the table of detectors, or the one that a user's function would have."""
        if self.declared is None:
            return DETECTORS[self.label.name]
        return _declared_row(self.label.text, self.declared)

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of a built-in detector that go to its function, and not into its rule."""
        given = self.label.options
        return {name: value for name, value in given.items() if name not in _PENALTY_ARGUMENTS}

    @property
    def penalty_options(self) -> dict[str, Any]:
        """The arguments of a built-in detector that set its penalty."""
        names = (name for name in _PENALTY_ARGUMENTS if name in self.row.arguments)
        return {name: self.label.options[name] for name in names}

    def check(self, alphabet: Alphabet, slots: int) -> None:
        """Raise InputError if the detector cannot take this alphabet in frames of so many slots."""
        if not self.row.has_box and alphabet.is_complex:
            raise InputError(
                f"{self.label} rounds to integers, which no constellation has: use rb or bb"
            )
        if self.row.weighs_symbols and alphabet.size > limits.POINTS:
            raise InputError(
                f"{self.label} weighs every symbol, so M must be at most {limits.POINTS // 2:,}"
            )
        if self.row.searches and alphabet.is_complex and alphabet.size**slots > limits.POINTS:
            others = (name for name, row in DETECTORS.items() if row.has_box and not row.searches)
            raise InputError(
                f"{self.label} would search {alphabet.size}^{slots} frames of {alphabet.label} for "
                f"each user, past the limit of {limits.POINTS:,}. Use fewer slots, or one of "
                f"{', '.join(others)}"
            )


@lru_cache(maxsize=4096)
def _declared_row(label: str, declaration: Declaration) -> Detector:
    return Detector(
        declaration.title or label,
        depends_on_order=declaration.ordered,
        is_reference=declaration.reference,
    )


def load_detector(label: Label, folder: Path) -> LoadedDetector:
    """Return the detector that a label names. A user's module is looked for in `folder`."""
    if not label.is_plugin:
        return LoadedDetector(label)
    plugin = load_plugin("detector", label, folder)
    return LoadedDetector(replace(label, function=None), plugin.declaration, plugin)


@lru_cache(maxsize=4096)
def stored_detector(text: str, declaration: Declaration | None = None) -> LoadedDetector:
    """Return the detector with a label from a store, and the declaration that the store has of it.

    A user's function is not loaded.
    """
    name = label_name(text)
    if declaration is None and name in DETECTORS:
        with suppress(InputError):  # a user's function may have such a name, and other arguments
            return LoadedDetector(parse_label("detector", text))
    return LoadedDetector(Label(text, name, {}), declaration or Declaration())


class Setting(NamedTuple):
    """What a cell holds besides its matrices and its strategy."""

    alphabet: Alphabet
    p: float  # the chance that a user sends; with `active`, their share of the users
    sigma: float  # the standard deviation of each real part of the noise
    detector: LoadedDetector
    active: int | None = None  # the number of users that send, if it is fixed
    slots: int = 1  # the symbols of each user in a trial
    csi_sigma: float = (
        0.0  # like sigma, for the error in the receiver's estimate of each entry of A
    )
    is_rare: bool = False  # True under rare sampling

    @property
    def has_paper_trials(self) -> bool:
        """True if a trial is Chang and Xu's: one slot, independent users and a known channel."""
        return self.slots == 1 and not self.active and not self.csi_sigma

    @property
    def has_formula(self) -> bool:
        """True if the cell has an analytic success probability."""
        return self.has_paper_trials and self.detector.row.has_formula

    @property
    def only_failing(self) -> bool:
        """True if rare sampling draws only trials that fail, by the formula's chances."""
        return self.is_rare and self.has_formula and not self.alphabet.is_complex

    @property
    def aim(self) -> Aim | None:
        """The method by which rare sampling aims the trials at errors, if it does."""
        if not (self.is_rare and self.has_paper_trials) or self.only_failing:
            return None
        aim = self.detector.row.aim
        if aim and aim.suits(self.alphabet, self.detector.label.options):
            return aim
        return None

    @property
    def has_own_matrices(self) -> bool:
        """True if rare sampling would draw other matrices for this cell than for the rest."""
        return self.aim is not None and self.aim.has_own_matrices

    @property
    def rule(self) -> RuleFields:
        """The cell's rule, whose penalty for an active user is that of a single slot."""
        penalty = self.detector.penalty_options
        return self.detector.row.rule(self.alphabet, self.p, self.sigma, **penalty)

    @property
    def prior(self) -> Prior:
        """The distributions of x and of the noise, and the detector's penalty for an active user.

        The penalty is lambda / sigma^2. Each slot after the first adds the logarithm of the
        alphabet's size, times `scale`, unless the detector's `lam` fixes lambda.
        """
        row, options = self.detector.row, self.detector.penalty_options
        penalty = self.rule.penalty
        if row.has_penalty and options.get("lam") is None:
            penalty += options.get("scale", 1.0) * (self.slots - 1) * math.log(self.alphabet.size)
        return prior_of(
            self.alphabet,
            self.p,
            self.sigma,
            penalty,
            active=self.active,
            slots=self.slots,
            has_box=row.has_box,
        )

    @property
    def offered(self) -> dict[str, Any]:
        """The values that a user's function may ask for, by the names of its parameters."""
        alphabet = self.alphabet
        signal = {"constellation": alphabet.points} if alphabet.is_complex else {"M": alphabet.M}
        return signal | {"p": self.p, "sigma": self.sigma, "detector": self.detector.label.text}
