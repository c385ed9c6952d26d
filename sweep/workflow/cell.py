"""What a cell holds besides its matrices: a strategy, a detector, the prior and the noise."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

from sweep import limits
from sweep.errors import InputError
from sweep.model.detectors.table import DETECTORS, Detector, detector_of
from sweep.model.orderings.table import ORDERINGS
from sweep.model.rare import aim_of
from sweep.model.signal.alphabets import Alphabet
from sweep.model.signal.priors import Prior, prior_of
from sweep.model.theory.rules import RuleFields
from sweep.plugins.loading import Plugin, load_plugin
from sweep.workflow.labels import Label, parse_label

PLUGIN_SECONDS = 0.02  # a call: pessimistic, so that the first task on an unknown function is short
# What a plug-in may ask for, and the field of a setting that it comes from
_OFFERED = {
    "M": "alphabet",
    "constellation": "alphabet",
    "p": "p",
    "sigma": "sigma",
    "detector": "detector",
}
_LAMBDA = ("scale", "lam")  # the arguments that go into a rule


@dataclass(frozen=True)
class Strategy:
    """A built-in ordering or a user's."""

    label: Label
    plugin: Plugin | None = field(default=None, compare=False)

    @classmethod
    def load(cls, label: Label, folder: Path) -> "Strategy":
        """The strategy that a label names."""
        if not label.is_plugin:
            return cls(label)
        return cls(replace(label, function=None), load_plugin("strategy", label, folder))

    @cached_property
    def needs(self) -> tuple[str, ...]:
        """The fields of a setting that the order depends on."""
        if self.plugin:
            return tuple(name for name in self.plugin.wants if name in _OFFERED)
        return tuple(_OFFERED) if ORDERINGS[self.label.name].uses_rules else ()

    def question(self, setting: "Setting") -> Hashable:
        """Settings that are equal in this get the same order."""
        if self.plugin or not self.needs:
            return tuple(getattr(setting, _OFFERED[name]) for name in self.needs)
        return setting.rule

    def check(self, n: int) -> None:
        """Refuse a size past this strategy's limit."""
        if not self.plugin and (why := ORDERINGS[self.label.name].refusal(n, **self.label.options)):
            raise InputError(why)

    def seconds(self, n: int) -> float:
        """A rough guess at the time of one order."""
        if self.plugin:
            return PLUGIN_SECONDS
        return ORDERINGS[self.label.name].seconds(n, **self.label.options)


@cache
def unpermuted() -> Strategy:
    """The strategy that leaves A as it is."""
    return Strategy(parse_label("strategy", "none"))


@dataclass(frozen=True)
class LoadedDetector:
    """A built-in detector or a user's."""

    label: Label
    plugin: Plugin | None = field(default=None, compare=False)

    @property
    def row(self) -> Detector:
        """What the table says of it."""
        return Detector(self.label.text) if self.plugin else detector_of(self.label.text)

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of a built-in one that are not in its rule."""
        return {name: value for name, value in self.label.options.items() if name not in _LAMBDA}

    def check(self, alphabet: Alphabet, slots: int) -> None:
        """Refuse a signal that it cannot take."""
        if not self.row.has_box and alphabet.is_complex:
            raise InputError(
                f"{self.label} rounds to integers, which no constellation has: use rb or bb"
            )
        if self.row.weighs_symbols and alphabet.size > limits.POINTS:
            raise InputError(
                f"{self.label} weighs every symbol, so M must be at most {limits.POINTS // 2:,}"
            )
        if self.row.searches and alphabet.is_complex and alphabet.size**slots > limits.POINTS:
            able = (k for k, row in DETECTORS.items() if row.has_box and not row.searches)
            raise InputError(
                f"{self.label} would search {alphabet.size}^{slots} frames of {alphabet.label} for "
                f"each user, past the limit of {limits.POINTS:,}. Use fewer slots, or one of "
                f"{', '.join(able)}"
            )


def load_detector(label: Label, folder: Path) -> LoadedDetector:
    """The detector that a label names."""
    if not label.is_plugin:
        return LoadedDetector(label)
    return LoadedDetector(replace(label, function=None), load_plugin("detector", label, folder))


class Setting(NamedTuple):
    """What a cell holds besides its matrices and its strategy."""

    alphabet: Alphabet
    p: float  # with `active`, their share of the users
    sigma: float  # of each real part of the noise
    detector: LoadedDetector
    active: int | None = None  # exactly so many users send
    slots: int = 1  # symbols for each user in a trial
    csi_sigma: float = 0.0  # of each real part of the error in an entry that the receiver is told

    @property
    def rule(self) -> RuleFields:
        """The fields of the model's RULE. For frames, and with `active`, they are of one slot."""
        label = self.detector.label
        given = () if self.detector.plugin else label.options.keys() & _LAMBDA
        options = {name: label.options[name] for name in given}
        return self.detector.row.rule(self.alphabet, self.p, self.sigma, **options)

    @property
    def is_plain(self) -> bool:
        """Whether a trial is the paper's: one slot, independent users and a known channel."""
        return self.slots == 1 and not self.active and not self.csi_sigma

    @property
    def has_formula(self) -> bool:
        """Whether the cell has an analytic SP."""
        return self.is_plain and self.detector.row.has_formula

    @property
    def aim(self) -> str:
        """How rare sampling draws its trials on the general path, if it does."""
        is_able = self.is_plain and not self.detector.plugin
        return aim_of(self.detector.label.text, self.alphabet) if is_able else ""

    @property
    def prior(self) -> Prior:
        """What the general path knows of the cell. Each further slot adds ln |C| to the penalty."""
        row, options = self.detector.row, self.detector.label.options
        penalty = self.rule.penalty
        if self.detector.plugin or (row.has_penalty and options.get("lam") is None):
            scale = 1.0 if self.detector.plugin else options.get("scale", 1.0)
            penalty += scale * (self.slots - 1) * math.log(self.alphabet.size)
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
        """The values that a plug-in may ask for."""
        alphabet, cell = self.alphabet, {"p": self.p, "sigma": self.sigma}
        signal = {"constellation": alphabet.points} if alphabet.is_complex else {"M": alphabet.M}
        return signal | cell | {"detector": self.detector.label.text}
