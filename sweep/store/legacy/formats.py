"""The adapter for stores of formats 1 to 3. No other file knows how they differ from format 4.

Such a store is read as it is. The first run that writes to it rebuilds it, in one transaction, as
growing would. Its trials are kept. Those that lack an essential count are `outdated`: they stay
until they have been simulated again.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sweep.model.channels.table import ENSEMBLES
from sweep.numerics.arrays import Array, Ints, Mask
from sweep.store.blocks import Values
from sweep.store.layout import Block, Box
from sweep.store.reader import Stored
from sweep.store.schema import COORDINATES, FORMAT_VERSION, SUMMARY, Variable, decode
from sweep.store.summary import summarise
from sweep.store.tallies import Tally, read_arrays
from sweep.values import label_name
from sweep.workflow.axes import level_dims
from sweep.workflow.grid import CellGrid
from sweep.workflow.labels import parse_label
from sweep.workflow.sources import drawn_source

_CHANGES = ("increased", "decreased", "unchanged")


def _with_limits(*rates: str) -> tuple[str, ...]:
    return tuple(f"{rate}{end}" for rate in rates for end in ("", "_low", "_high"))


_COUNTS_1 = ("successes", "symbol_errors", "cut_short")
_COUNTS_2 = (*_COUNTS_1, "active", "bit_errors", "qam_errors", "false_alarms", "misses")
_ARRAYS = {
    1: ("log_min_r", "log_sp", "trials", *_COUNTS_1),
    2: ("log_min_r", "log_sp", "change", "weight", "trials", *_COUNTS_2),
}
_SUMMARY_1 = (
    *("sp_theory", "sp_theory_se", "error_theory", "sp_empirical", "sp_low", "sp_high", "ser"),
    *("matrices_done", "trials_done", *_CHANGES, "cut_short", "stop_reason"),
)
_DERIVABLE = (*_with_limits("error_empirical", "ser"), "effective_matrices", "unreliable")
_SUMMARY = {
    1: _SUMMARY_1,
    2: (*_SUMMARY_1, *_DERIVABLE, *_with_limits("qam_ser", "ber", "false_alarm", "missed")),
}


def upgraded(attrs: Mapping[str, Any]) -> Mapping[str, Any]:
    """A store's attributes, with all of today's fields in its layout and its requests."""
    version = attrs.get("format_version", FORMAT_VERSION)
    if version in (3, FORMAT_VERSION):
        return attrs
    layout = json.loads(attrs["layout"])
    has_none = "none" in layout["axes"]["strategy"]
    present = dict.fromkeys(_CHANGES, has_none) | {
        "change": has_none or not layout.get("per_matrix", True),
        "weight": layout.get("sampling") == "rare",
        "cut_short": any(label_name(x) == "map" for x in layout["axes"]["detector"]),
        "stop_reason": layout["stops"],
    }
    layout["arrays"] = [name for name in _ARRAYS[version] if present.get(name, True)]
    layout["summary"] = [k for k in SUMMARY if k in _SUMMARY[version] and present.get(k, True)]
    records = [*json.loads(attrs["earlier_workflows"]), json.loads(attrs["workflow"])]
    *earlier, last = (_request(record, version) for record in records)
    texts = {"layout": layout, "earlier_workflows": earlier, "workflow": last}
    return dict(attrs) | {name: json.dumps(value) for name, value in texts.items()}


def _request(record: dict[str, Any], version: int) -> dict[str, Any]:
    digests = record.get("format1_fingerprints", {})
    record["earlier_fingerprints"] = {label: [digest] for label, digest in digests.items()}
    if version == 1:
        record["ensembles"] = [one | _facts(one, record["seed"]) for one in record["ensembles"]]
    return record


def _facts(ensemble: dict[str, Any], seed: int) -> dict[str, Any]:
    """The gain of a plug-in or a unit was the mean over 32 matrices, and can be many dB off."""
    label = ensemble["matrix_type"]
    if label.startswith("file("):  # unless `matrices` said otherwise, that was all of the file
        return {"population": ensemble["matrices"]}
    if label_name(label) not in ENSEMBLES or label == "rician":
        return {"gain": None}
    source = drawn_source(parse_label("matrix_type", label), ensemble["n"], seed, Path())
    gain = None if "unit=" in label else ensemble["gain"]
    return {"rows": source.rows, "is_complex": source.is_complex, "gain": gain}


def _was_miscounted(cells: CellGrid) -> Mask:
    """Return the cells in which a detector of format 3 assumed less noise than rounding made."""
    names = cells.each("detector", label_name)
    snr_db = cells.levels["snr_db"]
    passes_messages = np.isin(names, ["ep", "oamp", "amp"]) & (snr_db > 100)
    has_mmse_ridge = np.isin(names, ["mmse", "mmse-sic", "kbest"])
    misjudges_activity = has_mmse_ridge & (snr_db > 260) & (cells.p < 1)
    return np.asarray(passes_messages | (misjudges_activity & (not cells.ensemble.full_rank)))


class Format3(Stored):
    """It has today's files, but some wrong values.

    The successes of aimed trials were clipped at 0, and the limits in its summary can be too
    narrow. Both are derived anew. The trials that `_was_miscounted` are outdated: a block shows
    that by lacking their misses.
    """

    def block(self, block: Block) -> Values:
        values = super().block(block)
        if "failures" in values:
            unclipped = values["trials"] - values["failures"]
            values["successes"] = np.where(np.isnan(unclipped), values["successes"], unclipped)
        if "misses" in values:
            values["misses"][_was_miscounted(self.cells(block[0]))] = np.nan
        return values

    def _recorded_tally(self, box: Box) -> Tally:
        tally = super()._recorded_tally(box)
        if (miscounted := _was_miscounted(self.cells(box))).any():
            tally.outdate(miscounted)
        return tally


class Format2(Format3):
    """It also has seven axes, and its tallies pack what a cell holds into one integer."""

    def _tally_arrays(self, data: bytes) -> dict[str, Array]:
        arrays = read_arrays(data)
        for name in [name for name in arrays if name.endswith("/levels")]:
            trials, flags = np.divmod(arrays.pop(name), 8)
            fields = {
                "trials": trials,
                "analysed": flags & 1 > 0,
                "uncompared": flags & 2 > 0,
                "outdated": flags & 4 > 0,
            }
            arrays |= {name.replace("levels", field): x for field, x in fields.items()}
        for name in [name for name in arrays if name.startswith("partial/")]:
            matrix, rows = name.rpartition("/")[2], arrays.pop(name)
            named = zip(("trials", *_COUNTS_2), rows, strict=True)
            arrays |= {f"partial/{matrix}/{count}": values for count, values in named}
        return arrays


class Format1(Stored):
    """It has few counts and no tallies, and its summary has no flags and no Eb/N0."""

    def block(self, block: Block) -> Values:
        values = super().block(block)
        if "trials" in values:
            values["active"] = np.full(values["trials"].shape, np.nan)
        return values

    def _recorded_tally(self, box: Box) -> Tally:
        return self.sum_blocks(box, self.block)

    def _as_stored(self, name: str) -> Variable:
        return SUMMARY[name]._replace(dtype="O") if name == "stop_reason" else SUMMARY[name]

    def coordinates(self) -> dict[str, Array]:
        axes, layout = super().coordinates(), self.layout
        del axes["ebn0_db"]
        if data := self.folder.raw(layout.key("snr_db", [0] * len(level_dims(layout.dims)))):
            axes["snr_db"] = decode(data, COORDINATES["snr_db"], axes["snr_db"].shape)
        return axes

    def derived(self) -> dict[str, Array]:
        layout = self.layout
        grids = {k: np.full(layout.shape, SUMMARY[k].fill, SUMMARY[k].dtype) for k in _DERIVABLE}
        for box in layout.boxes():
            found = summarise(self.tally(box).shown.sums, self.cells(box))
            for name, grid in grids.items():
                layout.put(grid, box, found[name])
        known = ~np.isnan(super().coordinates()["snr_db"])  # the others were guesses
        new = {name: grid for name, grid in grids.items() if name not in layout.summary}
        return new | {"snr_db": np.where(known, self.coordinates()["snr_db"], np.nan)}

    def count_unreliable(self) -> int:
        return int(self.derived()["unreliable"].sum())

    def stopped_at(self) -> Ints:
        return np.asarray(self.summary("matrices_done") + (self.summary("stop_reason") == ""))


READERS: dict[int, type[Stored]] = {1: Format1, 2: Format2, 3: Format3}
