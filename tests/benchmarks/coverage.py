"""Whether what is not flagged can be trusted: many seeds, each held against the truth.

A run for each seed would spend its time on stores. So the seeds stand side by side as the cells of
one box, and go through the sweep's own kernels, sums, stopping rule and summary.
"""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from sweep.engine import stopping
from sweep.engine.missing_work import Job
from sweep.engine.worker import Task
from sweep.model.rates import MEASURES
from sweep.model.sums import Sums
from sweep.store.blocks import sums_without_block
from sweep.store.summary import summarise
from sweep.store.union import Union
from sweep.workflow.keys import Stop
from sweep.workflow.preparation import prepare
from tests.benchmarks.measure import table
from tests.reference.closed_forms import bpsk_rician_ber
from tests.reference.exact import mean_error

SEEDS, MATRICES, TRIALS, M, P = 200, 1024, 16, 2, 0.3
RATES = ["error_theory", *MEASURES]
BANDS = [20, 30, 50, 100, 200]  # of effective matrices
INNER = ("sigma", "strategy", "detector")


def real(matrix_type, n, sigmas, **others):
    grid = {"matrix_type": matrix_type, "n": n, "M": M, "p": P, "sigma": sigmas}
    return grid | {"strategy": ["none", "lsp"], "detector": ["rb", "zf"]} | others


AIMED = {"strategy": ["lsp"], "detector": ["mmse", "mmse-sic", "map"]}
# Grids whose sigmas take the errors from about 1e-12 to 1/2
CASES = {
    "8 x 8": real("type1", 8, [1e-12, 1e-6, 1e-3, 0.01, 0.03, 0.1, 0.3]),
    "12 x 8": real("type1(m=12)", 8, [0.002, 0.02, 0.07, 0.12, 0.2, 0.3, 0.6]),
    "4 x 4 Rayleigh": real("rayleigh", 8, [1e-6, 1e-3, 0.01, 0.03, 0.06, 0.12, 0.3]),
    "4 x 3 QPSK": {"matrix_type": "rayleigh", "tx": 3, "rx": 4, "constellation": "qpsk"}
    | {"sigma": [0.02, 0.1, 0.4], **AIMED},
    "6 x 4, p = 0.01": real("type1(m=6)", 4, [0.01, 0.1, 0.4], p=0.01, **AIMED),
    "one matrix, p = 0.01": real("awgn", 4, [0.07, 0.15, 0.3], p=0.01, **AIMED),
    "one matrix": real("awgn", 4, [0.07, 0.15, 0.3], **AIMED),
}
DESIGNS = {
    "128 matrices": 128,
    "1,024 matrices": 1024,
    "`se = 0.005`": Stop(se=0.005),
    "`relative_se = 0.2` on `ber`": Stop(relative_se=0.2, measure="ber"),
}


class Seeds:
    """One case under many seeds: `prefixes` has the sums at each checkpoint of [stop]."""

    def __init__(self, grid, sampling, seeds, matrices=MATRICES, trials=TRIALS):
        self.keys = {"matrices": matrices, "trials": trials, "sampling": sampling, "grid": grid}
        study = prepare(self.keys)
        union = Union(None, request=study.request)
        self.one = union.cells(next(union.layout.boxes()))
        self.one, self.axes = replace(self.one, span=matrices), self.one.axes
        first = next(iter(self.axes))
        self.box = replace(self.one, axes=self.axes | {first: self.axes[first] * seeds})
        self.rows = np.arange(self.box.size).reshape(seeds, -1)
        ends, trials = stopping.checkpoints(matrices), range(trials)
        job = Job((), self.rows[0], range(matrices), trials, analyse=True)
        self.prefixes = {end: Sums(self.rows.size) for end in ends}
        for seed, rows in enumerate(self.rows):
            (source,) = prepare(self.keys | {"seed": seed}).sources.values()
            task = Task(job, self.one, source, study.strategies, study.detectors, None)
            values = task.values(job.matrices)
            for start, end in itertools.pairwise([0, *ends]):
                part = {name: array[:, start:end].copy() for name, array in values.items()}
                self.prefixes[end].add(
                    sums_without_block(self.one, self.rows[0], part, True, trials), rows
                )
        for start, end in itertools.pairwise(ends):
            self.prefixes[end].add(self.prefixes[start])

    def summary(self, design):
        """The root's variables after a number of matrices, or where a Stop ends each cell."""
        if not isinstance(design, Stop):
            return self._summary(self.prefixes[design], self.box)
        ended, going = Sums(self.rows.size), np.ones(self.rows.size, bool)
        for end, sums in self.prefixes.items():
            met = stopping.verdict(design, self.keys["trials"], sums, self.box, going) != ""
            cells = np.flatnonzero(going)[met | (end == max(self.prefixes))]
            ended.add(sums.take(cells), cells)
            going[cells] = False
        return self._summary(ended, self.box)

    def pooled(self):
        """The root's variables for all seeds as one sample."""
        sums = Sums(self.rows.shape[1])
        for rows in self.rows:
            sums.add(self.prefixes[max(self.prefixes)].take(rows))
        return self._summary(sums, self.one).squeeze("seed")

    def _summary(self, sums, box):
        coords = {dim: list(self.axes[dim]) for dim in INNER}
        dims, shape = ("seed", *coords), (-1, *box.shape[-len(INNER) :])
        found = summarise(sums, box)
        root = xr.Dataset({name: (dims, x.reshape(shape)) for name, x in found.items()}, coords)
        margin = 1.96 * root.sp_theory_se
        limits = {"low": root.error_theory - margin, "high": root.error_theory + margin}
        return root.assign({f"error_theory_{end}": limit for end, limit in limits.items()})


def by_rate(root, end=""):
    return xr.concat([root[name + end] for name in RATES], "rate").assign_coords(rate=RATES)


def truth(rare):
    """Exact for unpermuted real matrices' error; else of all seeds, if that is within 10 %."""
    root, ensemble = rare.pooled(), rare.one.ensemble
    known = by_rate(root).where(~root.unreliable & (by_rate(root, "_high") < 1.1 * by_rate(root)))
    if "rb" not in root.detector:
        return known
    if not ensemble.is_complex:
        exact = [mean_error(ensemble.rows, ensemble.n, M, P, sigma) for sigma in rare.axes["sigma"]]
        known.loc["error_theory", :, "none", "rb"] = exact
    known.loc["error_empirical", :, :, "rb"] = known.loc["error_theory", :, :, "rb"]
    return known


def judged(root, known):
    """For each rate, seed and cell that has a truth: is it flagged, off by over 2x, covered?"""
    value, low, high = (by_rate(root, end) for end in ("", "_low", "_high"))
    verdicts = {
        "flagged": root.unreliable,
        "off": (value > 2 * known) | (value < known / 2),
        "narrow": (value < 2 * low) & (high < 2 * value),
        "covered": (low <= known) & (known <= high),
    }
    frame = xr.Dataset(verdicts | {"known": (value + known).notnull()}).to_dataframe()
    return frame[frame.known]


def study(cases, seeds):
    """`judged` for every sampling, design and case, as one table."""
    frames = {}
    for name, case in cases.items():
        runs = {sampling: Seeds(case, sampling, seeds) for sampling in ("plain", "rare")}
        known = truth(runs["rare"])
        for (sampling, run), design in itertools.product(runs.items(), DESIGNS):
            frames[sampling, design, name] = judged(run.summary(DESIGNS[design]), known)
    return pd.concat(frames, names=["sampling", "design", "case"])


# One BPSK user, whose BER is exact: the Rician factor, antennas, sampling, trials and SNRs in dB
NEAR_THE_FLAG = {
    "Rician, 4 antennas, aimed trials": (10**0.6, 4, "rare", 4, [2, 4, 6]),
    "Rician, 16 antennas, aimed trials": (1.0, 16, "rare", 2, [-4, -2, 0]),
    "Rician, 4 antennas, plain trials": (10**0.6, 4, "plain", 1000, [-2, 0, 2]),
    "Rayleigh, 4 antennas, plain trials": (0.0, 4, "plain", 200, [0, 3, 6]),
    "Rayleigh, 4 antennas, weighted matrices": (0.0, 4, "rare", 4, [10, 20, 30]),
}


def near_the_flag(case, seeds, matrices=4096):
    """Judge the BER at every checkpoint, so that each cell passes the flag's threshold."""
    factor, antennas, sampling, trials, snr_db = case
    snr = 10 ** (np.array(snr_db[::-1]) / 10)
    grid = {
        "matrix_type": f"rician(k_db={10 * np.log10(factor):.12g})" if factor else "rayleigh",
        "tx": 1,
        "rx": antennas,
        "constellation": "bpsk",
        "sigma": (2 * snr) ** -0.5,
        "detector": "zf",
    }
    run = Seeds(grid, sampling, seeds, matrices, trials)
    exact = xr.DataArray([bpsk_rician_ber(antennas, factor, x) for x in snr], dims="sigma")
    root = xr.concat(map(run.summary, run.prefixes), pd.Index(run.prefixes, name="matrices"))
    root["covered"] = (root.ber_low <= exact) & (exact <= root.ber_high)
    return root[["covered", "unreliable", "effective_matrices"]].to_dataframe()


def worst_cell(frame, least_share):
    """The lowest coverage of a cell that is not flagged under at least this share of the seeds."""
    cell = ["matrices", "sigma"]
    often = 1 - frame.unreliable.groupby(cell).mean() >= least_share
    return frame[~frame.unreliable].covered.groupby(cell).mean()[often].min()


def _near_the_flag_rows():
    for name, case in NEAR_THE_FLAG.items():
        frame = near_the_flag(case, SEEDS)
        sound = frame[~frame.unreliable]
        bands = sound.covered.groupby(pd.cut(sound.effective_matrices, BANDS), observed=False)
        yield name, *100 * bands.mean(), 100 * worst_cell(frame, 0.2)


def _rows(frame, column):
    for design, part in frame.groupby(["sampling", "design"], sort=False):
        shares = part[column].groupby("rate").mean()
        cells = (f"{100 * shares[name]:.1f}" if name in shares else "-" for name in RATES)
        yield *design, *cells


def main():
    frame = study(CASES, SEEDS)
    sound, flagged = frame[~frame.flagged], frame[frame.flagged]
    for title, part, column in (
        ("not flagged: % covered", sound, "covered"),
        ("not flagged: % off by over 2x", sound, "off"),
        ("not flagged, and limits within 2x: % off by over 2x", sound[sound.narrow], "off"),
        ("flagged: % covered", flagged, "covered"),
        ("flagged: % off by over 2x", flagged, "off"),
        ("% flagged", frame, "flagged"),
    ):
        table((title, "design", *(f"`{name}`" for name in RATES)), _rows(part, column))
    rare = sound.xs("rare", level="sampling").groupby("case", sort=False)
    rows = ((name, len(x), 100 * x.covered.mean(), 100 * x.off.mean()) for name, x in rare)
    table(("rare sampling, not flagged", "rates", "% covered", "% off by over 2x"), rows)
    bands = (f"{low} to {high}" for low, high in itertools.pairwise(BANDS))
    table(("% covered, by effective matrices", *bands, "worst cell"), _near_the_flag_rows())
