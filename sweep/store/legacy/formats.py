"""Read the attributes, chunks and tallies of stores of formats 1 to 3 as if they were of format 4.

Such a store is read as it is. The first run that writes to it rebuilds it, in one transaction, as
growing would. Its trials are kept. Those that lack a count that today's version needs, or that were
miscounted, are outdated: they stay only until they have been simulated again.

A cell is one combination of the values of all axes. A box is a chunk of cells, and a block is a box
with a span of matrices. A box's tally holds its sums, and says what each cell has of each matrix.
A request is a workflow as a store remembers it. An ensemble is the matrices of one type and size.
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

# The counts of formats 1 and 2. A tally of format 2 has them in this order.
_COUNTS_1 = ("successes", "symbol_errors", "cut_short")
_COUNTS_2 = (*_COUNTS_1, "active", "bit_errors", "qam_errors", "false_alarms", "misses")
# The per-matrix variables that a store can have, by format. Later formats list their own.
_ARRAYS = {
    1: ("log_min_r", "log_sp", "trials", *_COUNTS_1),
    2: ("log_min_r", "log_sp", "change", "weight", "trials", *_COUNTS_2),
}
# The variables of the summary that compare a strategy with the strategy none
_CHANGES = ("increased", "decreased", "unchanged")
# The variables that the summary of format 1 can have
_SUMMARY_1 = (
    *("sp_theory", "sp_theory_se", "error_theory", "sp_empirical", "sp_low", "sp_high", "ser"),
    *("matrices_done", "trials_done", *_CHANGES, "cut_short", "stop_reason"),
)
# The variables of today's summary that can be derived from the per-matrix values of format 1
_DERIVABLE = (
    *("error_empirical", "error_empirical_low", "error_empirical_high"),
    *("ser", "ser_low", "ser_high", "effective_matrices", "unreliable"),
)
# The variables that the summary of format 2 can have
_SUMMARY_2 = (
    *_SUMMARY_1,
    *_DERIVABLE,
    *("qam_ser", "qam_ser_low", "qam_ser_high", "ber", "ber_low", "ber_high"),
    *("false_alarm", "false_alarm_low", "false_alarm_high", "missed", "missed_low", "missed_high"),
)
_SUMMARY = {1: _SUMMARY_1, 2: _SUMMARY_2}


def upgraded(attrs: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return any store's root attributes, with all of today's fields in its layout and requests."""
    version = attrs.get("format_version", FORMAT_VERSION)
    if version in (3, FORMAT_VERSION):
        return attrs
    layout = _upgraded_layout(json.loads(attrs["layout"]), version)
    records = [*json.loads(attrs["earlier_workflows"]), json.loads(attrs["workflow"])]
    *earlier, latest = (_upgraded_request(record, version) for record in records)
    return {
        **attrs,
        "layout": json.dumps(layout),
        "earlier_workflows": json.dumps(earlier),
        "workflow": json.dumps(latest),
    }


def _upgraded_layout(layout: dict[str, Any], version: int) -> dict[str, Any]:
    """Return a layout of format 1 or 2 with the lists of its variables, which those left out."""
    has_none = "none" in layout["axes"]["strategy"]
    is_present = dict.fromkeys(_CHANGES, has_none) | {
        "change": has_none or not layout.get("per_matrix", True),
        "weight": layout.get("sampling") == "rare",
        "cut_short": "map" in map(label_name, layout["axes"]["detector"]),
        "stop_reason": layout["stops"],
    }
    arrays = [name for name in _ARRAYS[version] if is_present.get(name, True)]
    summary = [name for name in SUMMARY if name in _SUMMARY[version] and is_present.get(name, True)]
    return layout | {"arrays": arrays, "summary": summary}


def _upgraded_request(record: dict[str, Any], version: int) -> dict[str, Any]:
    """Change a request of format 1 or 2 to have today's fields, and return it."""
    digests = record.get("format1_fingerprints", {})
    record["earlier_fingerprints"] = {label: [digest] for label, digest in digests.items()}
    if version == 1:
        record["ensembles"] = [
            ensemble | _ensemble_corrections(ensemble, record["seed"])
            for ensemble in record["ensembles"]
        ]
    return record


def _ensemble_corrections(ensemble: dict[str, Any], seed: int) -> dict[str, Any]:
    """Return the fields that an ensemble of format 1 lacks or has wrong.

    The gain, or mean power, of a plug-in or of a type with `unit=` was the mean over 32 matrices.
    That can be many dB off, so it is forgotten.
    """
    label = ensemble["matrix_type"]
    if label.startswith("file("):  # unless `matrices` said otherwise, that was all of the file
        return {"population": ensemble["matrices"]}
    # Format 1 had no built-in `rician`, so that name was a plug-in's too.
    is_plugin = label_name(label) not in ENSEMBLES or label == "rician"
    if is_plugin:
        return {"gain": None}
    source = drawn_source(parse_label("matrix_type", label), ensemble["n"], seed, Path())
    gain = None if "unit=" in label else ensemble["gain"]
    return {"rows": source.rows, "is_complex": source.is_complex, "gain": gain}


def _was_miscounted(cells: CellGrid) -> Mask:
    """Return the cells in which a detector of format 3 assumed less noise than rounding made."""
    names = cells.each("detector", label_name)
    snr_db = cells.levels["snr_db"]
    miscounted = np.isin(names, ["ep", "oamp", "amp"]) & (snr_db > 100)
    if not cells.ensemble.full_rank:
        has_mmse_ridge = np.isin(names, ["mmse", "mmse-sic", "kbest"])
        miscounted |= has_mmse_ridge & (snr_db > 260) & (cells.p < 1)
    return np.asarray(miscounted)


class Format3(Stored):
    """A store of format 3, which has today's files, but some wrong values.

    The successes of trials that were aimed at errors were clipped at 0, and the limits in the
    summary can be too narrow. Both are derived anew. The trials that `_was_miscounted` finds are
    outdated. To mark them so in a block, their count "misses" is read as NaN.
    """

    def block(self, block: Block) -> Values:
        """Return a block's arrays, with the successes unclipped and miscounted trials outdated."""
        values = super().block(block)
        if "failures" in values:
            unclipped = values["trials"] - values["failures"]
            values["successes"] = np.where(np.isnan(unclipped), values["successes"], unclipped)
        if "misses" in values:
            box, _ = block
            values["misses"][_was_miscounted(self.cells(box))] = np.nan
        return values

    def _recorded_tally(self, box: Box) -> Tally:
        tally = super()._recorded_tally(box)
        miscounted = _was_miscounted(self.cells(box))
        if miscounted.any():
            tally.outdate(miscounted)
        return tally


class Format2(Format3):
    """A store of format 2. It has the faults of format 3, always seven axes, and other tallies."""

    def _tally_arrays(self, data: bytes) -> dict[str, Array]:
        """Return a tally's arrays, with the two kinds that format 2 packed taken apart.

        "levels" has what a cell holds of a matrix as one integer: 8 times its trials, plus three
        flags. The counts of a matrix that is partly simulated are the rows of one array.
        """
        arrays: dict[str, Array] = {}
        for name, array in read_arrays(data).items():
            folder, _, last = name.rpartition("/")
            if last == "levels":
                trials, flags = np.divmod(array, 8)
                arrays[f"{folder}/trials"] = trials
                arrays[f"{folder}/analysed"] = (flags & 1) > 0
                arrays[f"{folder}/uncompared"] = (flags & 2) > 0
                arrays[f"{folder}/outdated"] = (flags & 4) > 0
            elif name.startswith("partial/"):  # the last part of the name is the matrix
                for count, row in zip(("trials", *_COUNTS_2), array, strict=True):
                    arrays[f"partial/{last}/{count}"] = row
            else:
                arrays[name] = array
        return arrays


class Format1(Stored):
    """A store of format 1. It has few counts and no tallies, and its summary no flags or Eb/N0."""

    def block(self, block: Block) -> Values:
        """Return a block's arrays, with NaN for "active", the number of non-zero symbols sent."""
        values = super().block(block)
        if "trials" in values:
            values["active"] = np.full(values["trials"].shape, np.nan)
        return values

    def coordinates(self) -> dict[str, Array]:
        """Return the coordinates as format 1 wrote them: with its own SNR, and without Eb/N0."""
        coords = super().coordinates()
        del coords["ebn0_db"]
        only_chunk = [0] * len(level_dims(self.layout.dims))
        if data := self.folder.raw(self.layout.key("snr_db", only_chunk)):
            coords["snr_db"] = decode(data, COORDINATES["snr_db"], coords["snr_db"].shape)
        return coords

    def derived(self) -> dict[str, Array]:
        """Return the limits and flags that the summary lacks, and the stored SNR.

        The SNR is NaN where the matrices' power is not known, as format 1 only estimated it there.
        """
        layout = self.layout
        derived = {
            name: np.full(layout.shape, SUMMARY[name].fill, SUMMARY[name].dtype)
            for name in _DERIVABLE
            if name not in layout.summary
        }
        for box in layout.boxes():
            summary = summarise(self.tally(box).shown.sums, self.cells(box))
            for name, grid in derived.items():
                layout.put(grid, box, summary[name])
        is_snr_known = ~np.isnan(super().coordinates()["snr_db"])
        derived["snr_db"] = np.where(is_snr_known, self.coordinates()["snr_db"], np.nan)
        return derived

    def count_unreliable(self) -> int:
        """Return the number of cells that today's summary would flag as unreliable."""
        return int(self.derived()["unreliable"].sum())

    def stopped_at(self) -> Ints:
        """Return the matrices that each cell has, or one more if format 1 had not stopped it."""
        done = self.summary("matrices_done")
        return np.where(self.summary("stop_reason") == "", done + 1, done)

    def _recorded_tally(self, box: Box) -> Tally:
        return self.sum_blocks(box, self.block)

    def _stored_variable(self, name: str) -> Variable:
        if name == "stop_reason":  # its strings had no fixed length
            return SUMMARY[name]._replace(dtype="O")
        return SUMMARY[name]


# The class that reads each older format
READERS: dict[int, type[Stored]] = {1: Format1, 2: Format2, 3: Format3}
