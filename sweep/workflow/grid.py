"""What the cells on one ensemble are: their values, and all that follows from those."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sweep.model.channels.table import ENSEMBLES
from sweep.model.counts import COUNTS
from sweep.model.detectors.table import detector_of
from sweep.model.signal.alphabets import Alphabet, constellation, pam
from sweep.model.signal.noise import CSI, Link, noise_levels
from sweep.numerics.arrays import Array, Floats, Ints, Mask
from sweep.values import label_name
from sweep.workflow.axes import AXES, dims_of, noise_of, rows_name, with_role
from sweep.workflow.cell import LoadedDetector, Setting, stored_detector
from sweep.workflow.labels import parse_label
from sweep.workflow.request import Ensemble, Request

# Why a detector cannot run in a cell, which then stays NaN
NO_RANK = "the detector needs matrices of full column rank"
NO_LATTICE = "the detector needs a lattice: PAM or square QAM, with every user active"
NO_USERS = "more users are active than there are"


@dataclass(frozen=True)
class CellGrid:
    """Every combination of some values of the axes that do not choose the matrices.

    Its arrays have an entry for each cell, in the order of `np.ravel`.
    """

    ensemble: Ensemble
    axes: Mapping[str, Sequence[Any]]
    is_rare: bool = False
    listed: Mapping[str, Alphabet] = field(default_factory=dict)  # the constellations from files

    @property
    def shape(self) -> tuple[int, ...]:
        """A length for each axis."""
        return tuple(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    def each(self, dim: str, read: Callable[[Any], Any] = lambda value: value) -> Array:
        """Something about each cell's value on one axis, which may be absent."""
        return self._spread(self._line(dim, read))

    def able(self, column: str) -> Mask:
        """The cells whose detector has this in its row."""
        return self.each("detector", lambda label: bool(getattr(detector_of(label), column)))

    @property
    def parts(self) -> int:
        """Of a symbol: 1 in the real model, and 2 in the complex one."""
        return 2 if "constellation" in self.axes else 1

    @property
    def users(self) -> int:
        """The entries of x."""
        return self.ensemble.n // self.parts

    @property
    def n(self) -> int:
        """The number of real columns of A."""
        return self.ensemble.n

    @property
    def is_complex_channel(self) -> bool:
        """True if A is complex, or is the real model of a complex matrix."""
        return self.ensemble.is_complex

    @property
    def has_bit_words(self) -> Mask:
        """The cells whose alphabet gives each symbol a word of bits."""
        return self.of_alphabet(lambda alphabet: alphabet.bits is not None)

    def of_alphabet(self, read: Callable[[Alphabet], Any]) -> Array:
        """Something about each cell's alphabet."""
        return self._spread(self._alphabet_line(read))

    @property
    def bits(self) -> Floats:
        """Of a symbol. They need not be a whole number."""
        return self.of_alphabet(lambda alphabet: math.log2(alphabet.size))

    @property
    def p(self) -> Floats:
        """The share of the users that send, on average."""
        return self._spread(self._share)

    @cached_property
    def levels(self) -> dict[str, Floats]:
        """Each of the three noise keys."""
        key, one = noise_of(self.axes), self.ensemble
        levels = noise_levels(
            key,
            self._line(key),
            gain=one.gain or math.nan,
            rows=one.rows or math.nan,
            n=one.n,
            energy=self._alphabet_line(lambda alphabet: alphabet.energy / alphabet.parts),
            bits=self._alphabet_line(lambda alphabet: math.log2(alphabet.size) / alphabet.parts),
            p=self._share,
        )
        return {name: self._spread(level) for name, level in levels.items()}

    @cached_property
    def has_paper_trials(self) -> Mask:
        """The cells with Chang and Xu's trial: one slot, independent users and a known channel."""
        return self._ask_settings(lambda setting: setting.has_paper_trials)

    @cached_property
    def has_formula(self) -> Mask:
        """The cells with an analytic SP."""
        return self._ask_settings(lambda setting: setting.has_formula)

    @cached_property
    def only_failing(self) -> Mask:
        """The cells whose trials are drawn given that they fail."""
        return self._ask_settings(lambda setting: setting.only_failing)

    @cached_property
    def is_aimed(self) -> Mask:
        """The cells whose trials are drawn where errors are likely, and carry weights."""
        return self._ask_settings(lambda setting: setting.aim is not None)

    @cached_property
    def has_own_matrices(self) -> Mask:
        """The cells for which rare sampling would draw other matrices than for the rest."""
        return self._ask_settings(lambda setting: setting.has_own_matrices)

    @cached_property
    def is_weighted(self) -> Mask:
        """The cells whose matrices may have weights."""
        row = ENSEMBLES.get(label_name(self.ensemble.matrix_type))
        is_gaussian = bool(row and row.deviation)
        return np.asarray((self.has_own_matrices & is_gaussian) | self.ensemble.is_weighted)

    def _ask_settings(self, question: Callable[[Setting], bool]) -> Mask:
        """Return each cell's answer to a question that depends on neither p nor the noise."""
        settings = self._typical_settings
        answers = np.array([question(setting) for setting in settings.flat], bool)
        return self._spread(answers.reshape(settings.shape))

    @cached_property
    def _typical_settings(self) -> Array:
        """Settings that broadcast over the grid, and stand for all values of p and the noise."""
        lines = np.broadcast_arrays(
            self._alphabet_line(lambda alphabet: alphabet),
            self._line("detector", stored_detector),
            self._line("active", self._fixed_active),
            self._line("slots"),
            self._line("csi", lambda label: 0.0 if label == "perfect" else 1.0),
        )
        settings = np.empty(lines[0].size, object)
        rows = zip(*(line.ravel().tolist() for line in lines), strict=True)
        for i, (alphabet, detector, active, slots, csi_sigma) in enumerate(rows):
            settings[i] = Setting(
                alphabet, 1.0, 1.0, detector, active, slots, csi_sigma, self.is_rare
            )
        return settings.reshape(lines[0].shape)

    def _fixed_active(self, active: int) -> int | None:
        """Return a value of the axis `active` as a Setting has it: None if it rules out no user."""
        if self.parts == 1 or active == self.users:
            return None
        return active

    def defines(self, count: str) -> Mask:
        """The cells that have a row of COUNTS."""
        return np.broadcast_to(COUNTS[count].defined(self), self.size)

    @cached_property
    def obstacles(self) -> dict[str, Mask]:
        """The cells that cannot be computed, by the reason."""
        is_lattice = self.of_alphabet(lambda alphabet: alphabet.M > 0) & (self.p == 1)
        return {
            NO_USERS: self.each("active") > self.users,
            NO_RANK: self.able("needs_full_rank") & (not self.ensemble.full_rank),
            NO_LATTICE: self.able("needs_lattice") & ~is_lattice,
        }

    @property
    def is_possible(self) -> Mask:
        """The cells without an obstacle."""
        return np.asarray(~np.any(list(self.obstacles.values()), axis=0))

    def settings(self, cells: Ints, detector: Callable[[str], LoadedDetector]) -> Iterator[Setting]:
        """Those of some cells. `detector` loads a label."""
        names = "active", "slots", "csi", "detector"
        columns = (
            self.of_alphabet(lambda x: x),
            self.p,
            self.levels["sigma"],
            *map(self.each, names),
        )
        knowledge = {label: parse_label("csi", label) for label in set(self.each("csi").tolist())}
        power = (self.ensemble.gain or math.nan) / self.ensemble.n
        rows = zip(*(column[cells].tolist() for column in columns), strict=True)
        for alphabet, p, sigma, active, slots, csi, label in rows:
            pilot_energy = alphabet.energy / alphabet.parts * (1 + self.ensemble.is_complex)
            link, known = Link(power, sigma, pilot_energy), knowledge[csi]
            yield Setting(
                alphabet,
                p,
                sigma,
                detector(label),
                active=self._fixed_active(active),
                slots=slots,
                csi_sigma=CSI[known.name].deviation(link, **known.options),
                is_rare=self.is_rare,
            )

    @property
    def _share(self) -> Floats:
        if "active" in self.axes:
            return np.minimum(self._line("active") / self.users, 1.0)
        return self._line("p")

    def _alphabet_line(self, read: Callable[[Alphabet], Any]) -> Array:
        if self.parts == 1:
            return self._line("M", lambda M: read(pam(M)))
        return self._line("constellation", lambda x: read(self.listed.get(x) or constellation(x)))

    def _line(self, dim: str, read: Callable[[Any], Any] = lambda value: value) -> Array:
        """Values along one axis, which broadcast over the others."""
        values = self.axes.get(dim) or [AXES[dim].default(self.ensemble)]
        sides = [-1 if other == dim else 1 for other in self.axes]
        return np.array([read(value) for value in values]).reshape(sides)

    def _spread(self, line: Array) -> Array:
        return np.broadcast_to(line, self.shape).ravel()


class Grids:
    """The cells of some axes, an ensemble at a time, as some requests describe them."""

    def __init__(self, axes: Mapping[str, Sequence[Any]], requests: Sequence[Request]) -> None:
        self.dims = dims_of(axes)
        self.axes = {dim: axes[dim] for dim in self.dims}
        self.shape = tuple(map(len, self.axes.values()))
        self._outer = with_role(self.dims, "matrices")
        self.inner = {dim: values for dim, values in self.axes.items() if dim not in self._outer}
        self.is_rare = any(request.sampling == "rare" for request in requests)
        self.listed = {k: x for request in requests for k, x in request.alphabets.items()}
        self.index = {dim: {x: i for i, x in enumerate(axes[dim])} for dim in self.dims}
        known = (one for request in requests for one in request.ensembles)
        self.ensembles = {place: one for one in known if (place := self.place(one))}
        self.places = {one.identity: place for place, one in self.ensembles.items()}

    def place(self, ensemble: Ensemble) -> tuple[int, ...] | None:
        """Where an ensemble is on the axes of matrices, if it is on them."""
        places = [self.index[dim].get(AXES[dim].default(ensemble), -1) for dim in self._outer]
        return None if -1 in places else tuple(places)

    def ensemble(self, place: Sequence[int]) -> Ensemble:
        """The one at a place on the axes. Where nobody asked for one, it has no matrices."""
        if found := self.ensembles.get(tuple(place[: len(self._outer)])):
            return found
        named = {dim: self.axes[dim][i] for dim, i in zip(self._outer, place, strict=False)}
        parts = 2 if "tx" in named else 1
        n = parts * named.get("n", named.get("tx", 0))
        rows = parts * named.get(rows_name(named) or "rx", 0)
        size = {"n": n, "rows": rows or None, "is_complex": parts == 2}
        return Ensemble(matrix_type=named["matrix_type"], matrices=0, gain=None, **size)

    def on(self, ensemble: Ensemble) -> CellGrid:
        """All the cells on one ensemble."""
        return CellGrid(ensemble, self.inner, self.is_rare, self.listed)

    def gather(self, read: Callable[[CellGrid], Any]) -> Array:
        """An array over all the axes, from a value for each cell of each ensemble, or for all."""
        grids = (self.on(self.ensemble(at)) for at in np.ndindex(self.shape[: len(self._outer)]))
        return np.reshape([np.broadcast_to(read(one), one.size) for one in grids], self.shape)

    def asked(self, request: Request) -> Ints:
        """How many matrices a request asks for, at most, in each cell that is possible."""
        counts = np.zeros(self.shape, np.int64)
        for one in request.ensembles:
            if place := self.place(one):
                cells = self.on(one)
                inside = cells.is_possible
                for dim in self.inner:
                    inside = inside & cells.each(dim, set(request.values(dim, one)).__contains__)
                counts[place] = one.matrices * inside.reshape(cells.shape)
        return counts
