"""The paper's numbers that need no sweep: thresholds, worked examples, and the 4 x 4 experiment.

The paper's experiments on random matrices, read from the stores that repeat them.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import count, islice
from typing import Any

import numpy as np
import xarray as xr

from sweep.functions import sample_matrix, success_probability
from sweep.guarantees import thresholds
from sweep.model.sums import CHANGES
from sweep.model.theory.formula import TIE
from sweep.model.theory.rules import optimal_penalty
from sweep.numerics.qr import diagonals
from sweep.report.paper.verdicts import Comparison, Section, count_se, statement
from sweep.report.typesetting import TextTable

_OTHER_ROOT = (
    "mu1 and mu2 are the smallest and the largest root of F''. At M = 32 and p = 0.1 the printed "
    "numbers are not those roots."
)
_KNOWN_THRESHOLDS = {
    (32, 0.1, "mu1"): _OTHER_ROOT,
    (32, 0.1, "mu2"): _OTHER_ROOT,
    (32, 0.7, "mu1"): "At the printed mu1, F'' jumps across zero; the smallest root lies below it.",
}
_NO_SUCH_ORDER = (
    "None of the six column orders of the printed matrix has the printed SP, and every strategy "
    "leaves that matrix as it is."
)
_KNOWN_EXAMPLES = {("3 x 3, low noise", name): _NO_SUCH_ORDER for name in ("lllp", "sqrd", "lsp")}

_BETWEEN_M, _BETWEEN_P, _BETWEEN_MATRICES, _SEED = 2, 0.4, 200, 1


def threshold_table(rows: Sequence[Sequence[Any]]) -> Section:
    """mu1 and mu2, for every M and p for which the paper prints them."""
    comparisons = []
    for M, p, *printed in rows:
        for name, value, mu in zip(("mu1", "mu2"), printed, thresholds(M, p), strict=True):
            reason = _KNOWN_THRESHOLDS.get((M, p, name))
            comparisons.append(
                Comparison({"M": M, "p": p, "value": name}, value, mu, reason=reason)
            )
    return Section("Thresholds", "From `sweep.thresholds`; nothing is sampled.", comparisons)


def worked_examples(examples: Sequence[Mapping[str, Any]]) -> Section:
    """The SPs of the three small matrices, and the numbers printed beside them."""
    comparisons = [
        Comparison(
            {"example": example["name"], "value": name},
            printed,
            computed,
            reason=_KNOWN_EXAMPLES.get((example["name"], name.removeprefix("SP of "))),
        )
        for example in examples
        for name, printed, computed in _example(example)
    ]
    lines = (
        f"- {example['name']}: `R = {example['R']}`, "
        + ", ".join(f"{key} = {value}" for key, value in example["setting"].items())
        for example in examples
    )
    return Section("Worked examples", "\n".join(lines), comparisons)


def _example(example: Mapping[str, Any]) -> Iterator[tuple[str, float, float]]:
    setting = example["setting"]
    M, p, sigma = setting["M"], setting["p"], setting["sigma"]
    if "lambda" in example:
        yield "optimal lambda", example["lambda"], optimal_penalty(M, p) * sigma**2
    for name, printed in example.get("edge", {}).items():
        mu = thresholds(M, p)[name == "mu2"]
        yield f"sqrt(2) sigma {name}", printed, math.sqrt(2) * sigma * mu
    for axis, values in example["sp"].items():
        for label, printed in values.items():
            computed = success_probability(example["R"], **setting, **{axis: label})
            yield f"SP of {label}", printed, computed


def between_thresholds(printed: Sequence[Sequence[float]]) -> Section:
    """LLL-P on fresh 4 x 4 matrices whose r_kk all lie between the two thresholds."""
    drawn = np.array(list(islice(_between(), _BETWEEN_MATRICES)))
    gain = drawn[:, 2] / drawn[:, 1] - 1
    up, down = int((gain > TIE).sum()), int((gain < -TIE).sum())
    text = (
        f"Matrices of N(0, 0.25) entries at M = {_BETWEEN_M} and p = {_BETWEEN_P}, kept if some "
        "sigma puts every r_kk between sqrt(2) sigma mu1 and sqrt(2) sigma mu2, at the middle of "
        "those sigmas. The paper does not give its matrices, so its rows cannot be recomputed: "
        f"they stand beside the first fresh ones. Of {len(drawn)} fresh matrices, LLL-P raised the "
        f"SP of {up}, lowered that of {down} and left {len(drawn) - up - down} as they were."
    )
    header = [
        f"{source} {name}"
        for source in ("published", "fresh")
        for name in ("sigma", "SP", "SP after LLL-P")
    ]
    rows = [[f"{x:.4f}" for x in (*old, *new)] for old, new in zip(printed, drawn, strict=False)]
    both = statement("LLL-P can move the SP in 2 directions", 2, (up > 0) + (down > 0))
    table = TextTable(header, rows, stubs=0)
    return Section("Between the thresholds", text, [both], "Published statements", table=table)


def _between() -> Iterator[tuple[float, float, float]]:
    """Sigma, and the SP before and after LLL-P, of each matrix that qualifies."""
    mu1, mu2 = thresholds(_BETWEEN_M, _BETWEEN_P)
    for index in count():
        A = 0.5 * sample_matrix("type1", 4, seed=_SEED, index=index)
        r = diagonals(A[None])
        low, high = r.max() / mu2, r.min() / mu1
        if low <= high:
            sigma = float(low + high) / (2 * math.sqrt(2))
            before, after = (
                success_probability(A, M=_BETWEEN_M, p=_BETWEEN_P, sigma=sigma, strategy=strategy)
                for strategy in ("none", "lllp")
            )
            yield sigma, before, after


_MSP = (
    "MSP as the paper lists it does not give the printed MSP rows. The listing is what runs here, "
    "with its i_k read as the column that LSP chose."
)
_TYPES = "The paper's text has the two types the wrong way round; its own tables agree with ours."


def theory_against_simulation(per_matrix: xr.Dataset, figures: Sequence[str]) -> Section:
    """Successes seen, against those that the formula expects of the very same matrices."""
    sp, trials = np.exp(per_matrix.log_sp), per_matrix.trials
    sums = xr.Dataset(
        {
            "trials": trials,
            "expected": trials * sp,
            "seen": per_matrix.successes,
            "variance": trials * sp * (1 - sp),
        }
    ).sum("matrix")
    order = "matrix_type", "n", "M", "p", "strategy", "detector", "sigma"
    comparisons = [
        Comparison(
            {dim: getattr(row, dim) for dim in ("matrix_type", "p", "detector", "sigma")},
            row.expected / row.trials,
            row.seen / row.trials,
            math.sqrt(row.variance + 1) / row.trials,  # + 1: a count is whole, however rare
            decimals=7,
        )
        for row in sums.to_dataframe(order).reset_index().itertuples()
    ]
    text = (
        "From `theory.zarr`. The paper prints curves and no numbers, so the simulated SP is "
        "compared with the analytic SP of the same matrices. Only the trials are sampled: the "
        "standard error is binomial, matrix by matrix."
    )
    title = "Theory against simulation"
    return Section(title, text, comparisons, "Simulation against theory", figures)


def mean_sp(kind: str, per_matrix: xr.Dataset, printed: Mapping[str, Any]) -> Section:
    """One of the two tables of simulated SP."""
    rates = (per_matrix.successes / per_matrix.trials).squeeze(("matrix_type", "n", "M", "p"))
    theirs, table, comparisons = printed["matrices"], printed[kind], []
    for detector in ("bb", "rb"):
        for strategy, row in table[detector].items():
            for sigma, value in zip(table["sigma"], row, strict=True):
                where = {"detector": detector, "strategy": strategy, "sigma": sigma}
                sample = rates.sel(where).values
                mean = float(sample.mean())
                pooled = (mean + value) / 2  # trials alone spread this much, even if none failed
                variance = max(sample.var(ddof=1), pooled * (1 - pooled) / printed["trials"])
                se = math.sqrt(variance * (1 / len(sample) + 1 / theirs))
                reason = _MSP if strategy == "msp" else None
                comparisons.append(Comparison(where, value, mean, se, reason=reason))
    text = (
        f"From `mean-sp-{kind}.zarr`. Both numbers are means over {theirs} matrices, so each has "
        "the standard error that the spread between our matrices gives."
    )
    return Section(f"Mean SP, Type {kind[-1]}", text, comparisons)


def _counts(where: Mapping[str, Any], cell: xr.Dataset, printed: list[int]) -> Iterator[Comparison]:
    total, matrices = sum(printed), cell.matrices_done.item()
    for name, value in zip(CHANGES, printed, strict=True):
        computed = cell[name].item() * total / matrices
        se = count_se(value, total, computed, matrices)
        yield Comparison({**where, "SP": name}, value, computed, se, decimals=0)


def sp_changes(kind: str, results: xr.Dataset, printed: Sequence[Mapping[str, Any]]) -> Section:
    """One of the two tables of how often each strategy moves the SP."""
    comparisons: list[Comparison] = []
    for row in (row for row in printed if row["cell"]["matrix_type"] == kind):
        for strategy, counts in row["counts"].items():
            where = {"sigma": row["cell"]["sigma"], "p": row["cell"]["p"], "strategy": strategy}
            comparisons += _counts(where, results.sel(where).sel(matrix_type=kind), counts)
    text = "From `sp-changes.zarr`: matrices in a thousand, against the strategy `none`."
    return Section(f"Changes in SP, Type {kind[-1]}", text, comparisons)


def _own_sigma(results: xr.Dataset, name: str, kind: str, p: float) -> xr.Dataset:
    """The LLL-P cell at sigma1 or sigma2 of matrices scaled to a smallest or largest r_kk of 1."""
    mu1, mu2 = thresholds(results.M.item(), p)
    unit, sigma = {
        "sigma1": ("min_r", 1 / (2 * math.sqrt(2) * mu2)),
        "sigma2": ("max_r", math.sqrt(2) / mu1),
    }[name]
    cell = results.sel(matrix_type=f"{kind}(unit={unit})", p=p, strategy="lllp")
    return cell.sel(sigma=sigma, method="nearest", tolerance=1e-6)


def lllp_table(results: Mapping[str, xr.Dataset], printed: Mapping[str, Any]) -> Section:
    """What LLL-P does at the two noise levels at which its effect is guaranteed."""
    comparisons: list[Comparison] = []
    for name, store in results.items():
        for kind, counts in printed[name].items():
            for p in printed["p"]:
                where = {"sigma": name, "matrix_type": kind, "p": p}
                comparisons += _counts(where, _own_sigma(store, name, kind, p), counts)
    text = (
        "From `lllp-sigma1.zarr` and `lllp-sigma2.zarr`: matrices in a thousand, each at its own "
        "sigma1 = min r_kk / (2 sqrt(2) mu2) and sigma2 = sqrt(2) max r_kk / mu1."
    )
    return Section("LLL-P at sigma1 and sigma2", text, comparisons)


def statements(theory: xr.Dataset, changes: xr.Dataset, lllp: Mapping[str, xr.Dataset]) -> Section:
    """What the paper says in words of its experiments. One exception is a disagreement."""

    def always(text: str, holds: Any, reason: str | None = None) -> Comparison:
        return statement(text, np.size(holds), int(np.sum(holds)), reason)

    def never(name: str, change: str) -> list[bool]:
        cells = [(kind, p) for kind in ("type1", "type2") for p in lllp[name].p.values.tolist()]
        return [_own_sigma(lllp[name], name, *cell)[change].item() == 0 for cell in cells]

    sp = theory.sp_theory
    ratio = sp.sel(detector="rb") / sp.sel(detector="bb")
    first, second = (sp.sel(matrix_type=kind) for kind in ("type1", "type2"))
    comparisons = [
        always("rb has a higher SP than bb", ratio > 1),
        always("the ratio of the two falls as p rises", ratio.diff("p") < 0),
        always("Type 1 has a smaller SP than Type 2", first < second, _TYPES),
        always("LLL-P lowers no matrix's SP at sigma1", never("sigma1", "decreased")),
        always("LLL-P raises no matrix's SP at sigma2", never("sigma2", "increased")),
        always("GSP lowers no matrix's SP", changes.decreased.sel(strategy="gsp") == 0),
        always("MSP lowers no matrix's SP", changes.decreased.sel(strategy="msp") == 0),
    ]
    text = "The cells that a statement covers, and those in which it holds."
    return Section("Statements", text, comparisons, "Published statements")
