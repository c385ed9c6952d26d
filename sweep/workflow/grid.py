"""Many cells at once: their values, and all that follows from those, as arrays.

A *cell* is one combination of the values of a workflow's axes, and an *ensemble* is the matrices of
one type and size. The axes that choose the ensemble are the *outer* ones, and come first. The rest
are the *inner* ones. A `CellGrid` holds the cells of the inner axes on one ensemble, and `Grids`
holds all the axes and gives the CellGrid of each ensemble. A `Setting` holds the values of a single
cell, other than its matrices and its strategy. *Rare sampling* draws the matrices and trials that
cause errors more often than chance would, and weights them.

A *line* is an array with a dimension for each inner axis, which has length 1 along every axis on
which its values do not depend. So lines are small, and broadcast against each other. To *spread* a
line is to make a flat array of it, with an entry for each cell.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sweep.model.channels.table import ENSEMBLES
from sweep.model.counts import COUNTS
from sweep.model.signal.alphabets import Alphabet, constellation, pam
from sweep.model.signal.noise import CSI, Link, noise_levels
from sweep.numerics.arrays import Array, Floats, Ints, Mask
from sweep.plugins.declaring import Declaration, declared_variables
from sweep.values import label_name
from sweep.workflow.axes import AXES, dims_of, noise_of, rows_name, with_role
from sweep.workflow.cell import LoadedDetector, Setting, stored_detector
from sweep.workflow.labels import parse_label
from sweep.workflow.request import Ensemble, Identity, Request

# The obstacles: reasons why a detector cannot run in a cell, which then stays NaN.
NO_RANK = "the detector needs matrices of full column rank"
NO_LATTICE = "the detector needs a lattice: PAM or square QAM, with every user active"
NO_USERS = "more users are active than there are"


def _unchanged(value: Any) -> Any:
    return value


@dataclass(frozen=True)
class CellGrid:
    """The cells on one ensemble: every combination of some values of the inner axes.

    The arrays that it returns are flat, with an entry for each cell in the order of `np.ravel`.
    """

    ensemble: Ensemble  # the matrices that all the cells share
    axes: Mapping[str, Sequence[Any]]  # the values of each inner axis
    is_rare: bool = False  # True under rare sampling
    listed: Mapping[str, Alphabet] = field(default_factory=dict)  # files' constellations, by label
    # What `sweep.detector` says of the user's detectors, by label
    declarations: Mapping[str, Declaration] = field(default_factory=dict)

    # What all the cells share

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values on each axis."""
        return tuple(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @property
    def parts(self) -> int:
        """The number of real parts of a symbol: 1 in the real model, and 2 in the complex one."""
        return 2 if "constellation" in self.axes else 1

    @property
    def users(self) -> int:
        """The number of symbols in x."""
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
    def declared(self) -> tuple[str, ...]:
        """The names of the variables that the user's detectors add to the results."""
        return declared_variables(self.declarations.values())

    # The values of each cell

    def each(self, dim: str, read: Callable[[Any], Any] = _unchanged) -> Array:
        """Return each cell's value on an axis, or `read` of it. An absent axis has its default."""
        return self._spread(self._line(dim, read))

    def of_alphabet(self, read: Callable[[Alphabet], Any]) -> Array:
        """Return `read` of each cell's alphabet."""
        return self._spread(self._alphabet_line(read))

    @property
    def alphabets(self) -> Array:
        """Each cell's Alphabet, which holds the symbols that an active user can send."""
        return self.of_alphabet(_unchanged)

    @property
    def bits(self) -> Floats:
        """The number of bits in a symbol of each cell, which need not be a whole number."""
        return self.of_alphabet(lambda alphabet: math.log2(alphabet.size))

    @property
    def p(self) -> Floats:
        """The share of the users that send in each cell, on average."""
        return self._spread(self._p_line())

    @cached_property
    def levels(self) -> dict[str, Floats]:
        """Each cell's noise level as "sigma", "snr_db" and "ebn0_db", or NaN if it is not known."""
        noise_key = noise_of(self.axes)
        levels = noise_levels(
            noise_key,
            self._line(noise_key),
            gain=self.ensemble.gain or math.nan,
            rows=self.ensemble.rows or math.nan,
            n=self.ensemble.n,
            energy=self._alphabet_line(lambda alphabet: alphabet.energy / alphabet.parts),
            bits=self._alphabet_line(lambda alphabet: math.log2(alphabet.size) / alphabet.parts),
            p=self._p_line(),
        )
        return {name: self._spread(level) for name, level in levels.items()}

    def settings(self, cells: Ints, detector: Callable[[str], LoadedDetector]) -> Iterator[Setting]:
        """Yield the Setting at each flat index in `cells`. `detector` loads a detector by label."""
        columns = (
            self.alphabets,
            self.p,
            self.levels["sigma"],
            self.each("active"),
            self.each("slots"),
            self.each("csi"),
            self.each("detector"),
        )
        csi_labels = {text: parse_label("csi", text) for text in set(self.each("csi").tolist())}
        entry_power = (self.ensemble.gain or math.nan) / self.ensemble.n  # the mean of A_ij^2
        pilot_parts = 2 if self.ensemble.is_complex else 1
        rows = zip(*(column[cells].tolist() for column in columns), strict=True)
        for alphabet, p, sigma, active, slots, csi_text, detector_text in rows:
            pilot_energy = alphabet.energy / alphabet.parts * pilot_parts
            link = Link(entry_power, sigma, pilot_energy)
            csi = csi_labels[csi_text]
            yield Setting(
                alphabet,
                p,
                sigma,
                detector(detector_text),
                active=self._fixed_active(active),
                slots=slots,
                csi_sigma=CSI[csi.name].deviation(link, **csi.options),
                is_rare=self.is_rare,
            )

    # Masks, which are True in the cells that have some property

    def detector(self, label: str) -> LoadedDetector:
        """Return what is known of the detector with this label. A user's function is not loaded."""
        return stored_detector(label, self.declarations.get(label))

    def detector_has(self, column: str) -> Mask:
        """Return the cells whose detector has a true value in a column of the table DETECTORS."""
        return self.each("detector", lambda label: bool(getattr(self.detector(label).row, column)))

    def defines(self, count: str) -> Mask:
        """Return the cells in which a count of the table COUNTS, such as "nodes", has a meaning."""
        return np.broadcast_to(COUNTS[count].defined(self), self.size)

    @cached_property
    def obstacles(self) -> dict[str, Mask]:
        """The cells that cannot be computed, by the reason."""
        # M is 0 for an alphabet that is neither PAM nor square QAM.
        is_lattice = self.of_alphabet(lambda alphabet: alphabet.M > 0) & (self.p == 1)
        lacks_rank = not self.ensemble.full_rank
        return {
            NO_USERS: self.each("active") > self.users,
            NO_RANK: self.detector_has("needs_full_rank") & lacks_rank,
            NO_LATTICE: self.detector_has("needs_lattice") & ~is_lattice,
        }

    @property
    def is_possible(self) -> Mask:
        """The cells without an obstacle."""
        return np.asarray(~np.any(list(self.obstacles.values()), axis=0))

    @property
    def has_bit_words(self) -> Mask:
        """The cells whose symbols carry whole bits, as the alphabet's size is a power of two."""
        return self.of_alphabet(lambda alphabet: alphabet.bits is not None)

    @cached_property
    def has_paper_trials(self) -> Mask:
        """The cells with Chang and Xu's trial: one slot, independent users and a known channel."""
        return self._ask_settings(lambda setting: setting.has_paper_trials)

    @cached_property
    def has_formula(self) -> Mask:
        """The cells with an analytic success probability."""
        return self._ask_settings(lambda setting: setting.has_formula)

    @cached_property
    def only_failing(self) -> Mask:
        """The cells in which rare sampling draws only trials on which the detector fails."""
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
        """The cells whose matrices may have unequal weights in a mean, under rare sampling."""
        built_in_type = ENSEMBLES.get(label_name(self.ensemble.matrix_type))
        # Only a type with independent normal entries states their standard deviation.
        is_gaussian = bool(built_in_type and built_in_type.deviation)
        return np.asarray((self.has_own_matrices & is_gaussian) | self.ensemble.is_weighted)

    def _ask_settings(self, question: Callable[[Setting], bool]) -> Mask:
        """Return each cell's answer to a question that depends on neither p nor the noise."""
        settings = self._typical_settings
        answers = np.array([question(setting) for setting in settings.flat], bool)
        return self._spread(answers.reshape(settings.shape))

    @cached_property
    def _typical_settings(self) -> Array:
        """A line of Settings, each of which stands for all values of p and of the noise.

        Their `csi_sigma` says only whether the receiver's channel has an error.
        """
        lines = np.broadcast_arrays(
            self._alphabet_line(_unchanged),
            self._line("detector", self.detector),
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
        """Return `active` as a Setting has it: None in the real model, or if it is all users."""
        if self.parts == 1 or active == self.users:
            return None
        return active

    # Lines

    def _line(self, dim: str, read: Callable[[Any], Any] = _unchanged) -> Array:
        """Return the line that holds `read` of each value of an axis."""
        values = self.axes.get(dim) or [AXES[dim].default(self.ensemble)]
        shape = [-1 if other == dim else 1 for other in self.axes]
        return np.array([read(value) for value in values]).reshape(shape)

    def _alphabet_line(self, read: Callable[[Alphabet], Any]) -> Array:
        if self.parts == 1:
            return self._line("M", lambda M: read(pam(M)))
        return self._line("constellation", lambda label: read(self._constellation(label)))

    def _constellation(self, label: str) -> Alphabet:
        return self.listed.get(label) or constellation(label)

    def _p_line(self) -> Floats:
        """Return the line of p, which is active / users if the grid gives `active`."""
        if "active" in self.axes:
            return np.minimum(self._line("active") / self.users, 1.0)
        return self._line("p")

    def _spread(self, line: Array) -> Array:
        return np.broadcast_to(line, self.shape).ravel()


class Grids:
    """All the cells of some axes, such as a store's, as a CellGrid for each ensemble.

    The axes give the values. The requests, which are workflows as a store remembers them, give the
    facts of the ensembles, the sampling and the constellations from files. A *place* is a tuple
    with an index into each outer axis.

    Attributes
    ----------
    dims, axes, shape
        The names of all the axes in the order of the table AXES, their values, and their lengths.
    inner
        The values of the inner axes.
    index
        For each axis, the index of each of its values.
    is_rare
        Whether any request asks for rare sampling.
    listed
        The constellations from files, by label.
    ensembles
        The requests' ensembles that lie on the axes, by place. A later request's record wins.
    places
        The place of each of those ensembles, by its identity.
    """

    def __init__(self, axes: Mapping[str, Sequence[Any]], requests: Sequence[Request]) -> None:
        self.dims = dims_of(axes)
        self.axes = {dim: axes[dim] for dim in self.dims}
        self.shape = tuple(map(len, self.axes.values()))
        self._outer = with_role(self.dims, "matrices")
        self.inner = {dim: values for dim, values in self.axes.items() if dim not in self._outer}
        self.index = {dim: {value: i for i, value in enumerate(axes[dim])} for dim in self.dims}
        self.is_rare = any(request.sampling == "rare" for request in requests)
        self.listed: dict[str, Alphabet] = {}
        self.declarations: dict[str, Declaration] = {}
        self.ensembles: dict[tuple[int, ...], Ensemble] = {}
        for request in requests:
            self.listed |= request.alphabets
            self.declarations |= request.declarations
            for ensemble in request.ensembles:
                if place := self.place(ensemble):
                    self.ensembles[place] = ensemble
        self.places: dict[Identity, tuple[int, ...]] = {
            ensemble.identity: place for place, ensemble in self.ensembles.items()
        }

    def place(self, ensemble: Ensemble) -> tuple[int, ...] | None:
        """Return the place of an ensemble, or None if the axes lack its type or its size."""
        indices = [self.index[dim].get(AXES[dim].default(ensemble), -1) for dim in self._outer]
        return None if -1 in indices else tuple(indices)

    def ensemble(self, place: Sequence[int]) -> Ensemble:
        """Return the ensemble at a place. If no request asked for it, it has no matrices.

        `place` may go on with indices into the inner axes, which are ignored.
        """
        if requested := self.ensembles.get(tuple(place[: len(self._outer)])):
            return requested
        values = {dim: self.axes[dim][i] for dim, i in zip(self._outer, place, strict=False)}
        parts = 2 if "tx" in values else 1
        n = parts * values.get("n", values.get("tx", 0))
        rows = parts * values.get(rows_name(values) or "rx", 0)
        return Ensemble(
            matrix_type=values["matrix_type"],
            n=n,
            rows=rows or None,
            is_complex=parts == 2,
            matrices=0,
            gain=None,
        )

    def on(self, ensemble: Ensemble) -> CellGrid:
        """Return all the cells on one ensemble."""
        return CellGrid(ensemble, self.inner, self.is_rare, self.listed, self.declarations)

    def gather(self, read: Callable[[CellGrid], Any]) -> Array:
        """Return an array over all the axes that holds `read` of the cells of each ensemble.

        `read` returns either a value for each of those cells, or one value for all of them.
        """
        per_ensemble = []
        for place in np.ndindex(self.shape[: len(self._outer)]):
            cells = self.on(self.ensemble(place))
            per_ensemble.append(np.broadcast_to(read(cells), cells.size))
        return np.reshape(per_ensemble, self.shape)

    def matrices_asked(self, request: Request) -> Ints:
        """Return the most matrices that a request asks for in each cell, over all the axes.

        The number is 0 in a cell that the request does not have, or that has an obstacle.
        """
        counts = np.zeros(self.shape, np.int64)
        for ensemble in request.ensembles:
            place = self.place(ensemble)
            if not place:
                continue
            cells = self.on(ensemble)
            is_asked = cells.is_possible
            for dim in self.inner:
                requested = set(request.values(dim, ensemble))
                is_asked = is_asked & cells.each(dim, requested.__contains__)
            counts[place] = np.where(is_asked, ensemble.matrices, 0).reshape(cells.shape)
        return counts
