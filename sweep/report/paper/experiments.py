"""The experiments of Chang and Xu's paper, each as a section of the report that compares numbers.

The first functions read the experiments on random matrices from the stores that repeat them. The
last ones need no sweep: the thresholds, the worked examples and the 4 x 4 experiment. An argument
called `printed` is the part of `published.toml` that holds the paper's numbers for the experiment.

SP is the success probability, which is the chance that a detector finds all of x. The detector
`rb` is the regularized Babai point, and `bb` is the box-constrained one without the penalty. LLL-P,
SQRD, LSP, GSP and MSP are strategies that order the columns. The paper's thresholds mu1 and mu2
bound the noise levels at which the effect of LLL-P on the SP is guaranteed. r_kk is a diagonal
entry of R in A = QR. A cell is one combination of a sweep's parameters. A dataset called
`per_matrix` has the values of each matrix, and the others have only each cell's summary.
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

# The paper's two kinds of random matrix.
MATRIX_TYPES = ("type1", "type2")

# The reasons for the known differences from the paper, as the report words them.
_MSP_DIFFERS = (
    "MSP as the paper lists it does not give the printed MSP rows. The listing is what runs here, "
    "with its i_k read as the column that LSP chose."
)
_TYPES_SWAPPED = (
    "The paper's text has the two types the wrong way round; its own tables agree with ours."
)
_OTHER_ROOT = (
    "mu1 and mu2 are the smallest and the largest root of F''. At M = 32 and p = 0.1 the printed "
    "numbers are not those roots."
)
_NO_SUCH_ORDER = (
    "None of the six column orders of the printed matrix has the printed SP, and every strategy "
    "leaves that matrix as it is."
)
# The thresholds that are known to differ, by M, p and name.
_KNOWN_THRESHOLDS = {
    (32, 0.1, "mu1"): _OTHER_ROOT,
    (32, 0.1, "mu2"): _OTHER_ROOT,
    (32, 0.7, "mu1"): "At the printed mu1, F'' jumps across zero; the smallest root lies below it.",
}
# The SPs of the worked examples that are known to differ, by example and strategy.
_KNOWN_EXAMPLES = {("3 x 3, low noise", name): _NO_SUCH_ORDER for name in ("lllp", "sqrd", "lsp")}

# The setting of the 4 x 4 experiment between the thresholds, and the size and seed of our sample.
_BETWEEN_M = 2
_BETWEEN_P = 0.4
_BETWEEN_MATRICES = 200
_BETWEEN_SEED = 1


def theory_against_simulation(per_matrix: xr.Dataset, figures: Sequence[str]) -> Section:
    """Compare the successes seen with those that the formula expects of the very same matrices."""
    sp = np.exp(per_matrix.log_sp)
    trials = per_matrix.trials
    sums = xr.Dataset(
        {
            "trials": trials,
            "expected": trials * sp,
            "seen": per_matrix.successes,
            "variance": trials * sp * (1 - sp),
        }
    ).sum("matrix")
    order = "matrix_type", "n", "M", "p", "strategy", "detector", "sigma"
    comparisons = []
    for row in sums.to_dataframe(order).reset_index().itertuples():
        where = {dim: getattr(row, dim) for dim in ("matrix_type", "p", "detector", "sigma")}
        # The 1 keeps a single occurrence of a very rare event from counting as a disagreement.
        se = math.sqrt(row.variance + 1) / row.trials
        comparisons.append(
            Comparison(where, row.expected / row.trials, row.seen / row.trials, se, decimals=7)
        )
    text = (
        "From `theory.zarr`. The paper prints curves and no numbers, so the simulated SP is "
        "compared with the analytic SP of the same matrices. Only the trials are sampled: the "
        "standard error is binomial, matrix by matrix."
    )
    title = "Theory against simulation"
    return Section(title, text, comparisons, "Simulation against theory", figures)


def mean_sp(matrix_type: str, per_matrix: xr.Dataset, printed: Mapping[str, Any]) -> Section:
    """Compare the table of the mean simulated SP on one type of matrix."""
    rates = (per_matrix.successes / per_matrix.trials).squeeze(("matrix_type", "n", "M", "p"))
    paper_matrices = printed["matrices"]
    table = printed[matrix_type]
    comparisons = []
    for detector in ("bb", "rb"):
        for strategy, row in table[detector].items():
            reason = _MSP_DIFFERS if strategy == "msp" else None
            for sigma, paper_mean in zip(table["sigma"], row, strict=True):
                where = {"detector": detector, "strategy": strategy, "sigma": sigma}
                sample = rates.sel(where).values
                mean = float(sample.mean())
                # The variance is at least the binomial one of the trials, even if none failed.
                pooled = (mean + paper_mean) / 2
                variance = max(sample.var(ddof=1), pooled * (1 - pooled) / printed["trials"])
                se = math.sqrt(variance * (1 / len(sample) + 1 / paper_matrices))
                comparisons.append(Comparison(where, paper_mean, mean, se, reason=reason))
    text = (
        f"From `mean-sp-{matrix_type}.zarr`. Both numbers are means over {paper_matrices} "
        "matrices, so each has the standard error that the spread between our matrices gives."
    )
    return Section(f"Mean SP, Type {matrix_type[-1]}", text, comparisons)


def sp_changes(
    matrix_type: str, results: xr.Dataset, printed: Sequence[Mapping[str, Any]]
) -> Section:
    """Compare the table of how often each strategy moves the SP on one type of matrix."""
    comparisons: list[Comparison] = []
    for row in printed:
        if row["cell"]["matrix_type"] != matrix_type:
            continue
        for strategy, counts in row["counts"].items():
            where = {"sigma": row["cell"]["sigma"], "p": row["cell"]["p"], "strategy": strategy}
            cell = results.sel(where).sel(matrix_type=matrix_type)
            comparisons += _compare_changes(where, cell, counts)
    text = "From `sp-changes.zarr`: matrices in a thousand, against the strategy `none`."
    return Section(f"Changes in SP, Type {matrix_type[-1]}", text, comparisons)


def lllp_table(results: Mapping[str, xr.Dataset], printed: Mapping[str, Any]) -> Section:
    """Compare what LLL-P does at the two noise levels at which its effect is guaranteed.

    `results` has the summary of a store for each of the levels "sigma1" and "sigma2".
    """
    comparisons: list[Comparison] = []
    for level, summary in results.items():
        for matrix_type, counts in printed[level].items():
            for p in printed["p"]:
                where = {"sigma": level, "matrix_type": matrix_type, "p": p}
                cell = _lllp_cell(summary, level, matrix_type, p)
                comparisons += _compare_changes(where, cell, counts)
    text = (
        "From `lllp-sigma1.zarr` and `lllp-sigma2.zarr`: matrices in a thousand, each at its own "
        "sigma1 = min r_kk / (2 sqrt(2) mu2) and sigma2 = sqrt(2) max r_kk / mu1."
    )
    return Section("LLL-P at sigma1 and sigma2", text, comparisons)


def _compare_changes(
    where: Mapping[str, Any], cell: xr.Dataset, printed: list[int]
) -> Iterator[Comparison]:
    """Compare the numbers of matrices whose SP a strategy raised, lowered or kept in one cell.

    `printed` has the paper's three counts in that order. Our counts are scaled to their total.
    """
    total = sum(printed)
    matrices = cell.matrices_done.item()
    for change, paper_count in zip(CHANGES, printed, strict=True):
        computed = cell[change].item() * total / matrices
        se = count_se(paper_count, total, computed, matrices)
        yield Comparison({**where, "SP": change}, paper_count, computed, se, decimals=0)


def _lllp_cell(results: xr.Dataset, level: str, matrix_type: str, p: float) -> xr.Dataset:
    """Return the cell of LLL-P at the noise level "sigma1" or "sigma2".

    In the paper each matrix has a level of its own. The workflows scale each matrix to a smallest
    or a largest r_kk of 1 instead, so that all matrices have the same level.
    """
    mu1, mu2 = thresholds(results.M.item(), p)
    if level == "sigma1":
        unit = "min_r"
        sigma = 1 / (2 * math.sqrt(2) * mu2)
    else:
        unit = "max_r"
        sigma = math.sqrt(2) / mu1
    cells = results.sel(matrix_type=f"{matrix_type}(unit={unit})", p=p, strategy="lllp")
    return cells.sel(sigma=sigma, method="nearest", tolerance=1e-6)


def statements(theory: xr.Dataset, changes: xr.Dataset, lllp: Mapping[str, xr.Dataset]) -> Section:
    """Check what the paper says in words of its experiments. A claim must hold in every cell.

    `theory` and `changes` are the summaries of `theory.zarr` and `sp-changes.zarr`, and `lllp` has
    a summary for each of the noise levels "sigma1" and "sigma2".
    """

    def claim(text: str, holds: Any, reason: str | None = None) -> Comparison:
        """Return the comparison for a claim, given whether the claim holds in each cell."""
        return statement(text, np.size(holds), int(np.sum(holds)), reason)

    def lllp_never(level: str, change: str) -> list[bool]:
        """Return, for each cell at a noise level, whether no matrix's SP changed in this way."""
        return [
            _lllp_cell(lllp[level], level, matrix_type, p)[change].item() == 0
            for matrix_type in MATRIX_TYPES
            for p in lllp[level].p.values.tolist()
        ]

    sp = theory.sp_theory
    ratio = sp.sel(detector="rb") / sp.sel(detector="bb")
    type1_is_worse = sp.sel(matrix_type="type1") < sp.sel(matrix_type="type2")
    comparisons = [
        claim("rb has a higher SP than bb", ratio > 1),
        claim("the ratio of the two falls as p rises", ratio.diff("p") < 0),
        claim("Type 1 has a smaller SP than Type 2", type1_is_worse, _TYPES_SWAPPED),
        claim("LLL-P lowers no matrix's SP at sigma1", lllp_never("sigma1", "decreased")),
        claim("LLL-P raises no matrix's SP at sigma2", lllp_never("sigma2", "increased")),
        claim("GSP lowers no matrix's SP", changes.decreased.sel(strategy="gsp") == 0),
        claim("MSP lowers no matrix's SP", changes.decreased.sel(strategy="msp") == 0),
    ]
    text = "The cells that a statement covers, and those in which it holds."
    return Section("Statements", text, comparisons, "Published statements")


def threshold_table(printed: Sequence[Sequence[Any]]) -> Section:
    """Compare mu1 and mu2 at every M and p. A row of `printed` is M, p, mu1 and mu2."""
    comparisons = []
    for M, p, *paper_mus in printed:
        for name, paper_mu, mu in zip(("mu1", "mu2"), paper_mus, thresholds(M, p), strict=True):
            where = {"M": M, "p": p, "value": name}
            reason = _KNOWN_THRESHOLDS.get((M, p, name))
            comparisons.append(Comparison(where, paper_mu, mu, reason=reason))
    return Section("Thresholds", "From `sweep.thresholds`; nothing is sampled.", comparisons)


def worked_examples(printed: Sequence[Mapping[str, Any]]) -> Section:
    """Compare the SPs of the paper's three small matrices, and the numbers printed beside them."""
    comparisons = []
    bullets = []
    for example in printed:
        for name, paper_value, computed in _example_values(example):
            where = {"example": example["name"], "value": name}
            reason = _KNOWN_EXAMPLES.get((example["name"], name.removeprefix("SP of ")))
            comparisons.append(Comparison(where, paper_value, computed, reason=reason))
        setting = ", ".join(f"{key} = {value}" for key, value in example["setting"].items())
        bullets.append(f"- {example['name']}: `R = {example['R']}`, {setting}")
    return Section("Worked examples", "\n".join(bullets), comparisons)


def _example_values(example: Mapping[str, Any]) -> Iterator[tuple[str, float, float]]:
    """Yield the name, the printed value and the computed value of each number of an example."""
    setting = example["setting"]
    M, p, sigma = setting["M"], setting["p"], setting["sigma"]
    if "lambda" in example:
        yield "optimal lambda", example["lambda"], optimal_penalty(M, p) * sigma**2
    for name, printed in example.get("edge", {}).items():
        mu1, mu2 = thresholds(M, p)
        mu = mu2 if name == "mu2" else mu1
        yield f"sqrt(2) sigma {name}", printed, math.sqrt(2) * sigma * mu
    for axis, sp_by_label in example["sp"].items():  # the axis is "strategy" or "detector"
        for label, printed in sp_by_label.items():
            computed = success_probability(example["R"], **setting, **{axis: label})
            yield f"SP of {label}", printed, computed


def between_thresholds(printed: Sequence[Sequence[float]]) -> Section:
    """Check that LLL-P can raise or lower the SP if mu1 <= r_kk / (sqrt(2) sigma) <= mu2.

    The paper does not give its 4 x 4 matrices, so fresh ones are drawn. A row of `printed` is
    sigma, the SP before LLL-P and the SP after it.
    """
    fresh = np.array(list(islice(_samples_between_thresholds(), _BETWEEN_MATRICES)))
    _, sp_before, sp_after = fresh.T
    gain = sp_after / sp_before - 1
    raised = int((gain > TIE).sum())
    lowered = int((gain < -TIE).sum())
    unchanged = len(fresh) - raised - lowered
    text = (
        f"Matrices of N(0, 0.25) entries at M = {_BETWEEN_M} and p = {_BETWEEN_P}, kept if some "
        "sigma puts every r_kk between sqrt(2) sigma mu1 and sqrt(2) sigma mu2, at the middle of "
        "those sigmas. The paper does not give its matrices, so its rows cannot be recomputed: "
        f"they stand beside the first fresh ones. Of {len(fresh)} fresh matrices, LLL-P raised the "
        f"SP of {raised}, lowered that of {lowered} and left {unchanged} as they were."
    )
    header = [
        f"{source} {name}"
        for source in ("published", "fresh")
        for name in ("sigma", "SP", "SP after LLL-P")
    ]
    rows = [
        [f"{value:.4f}" for value in (*paper_row, *fresh_row)]
        for paper_row, fresh_row in zip(printed, fresh, strict=False)
    ]
    directions_seen = int(np.count_nonzero([raised, lowered]))
    comparison = statement("LLL-P can move the SP in 2 directions", 2, directions_seen)
    table = TextTable(header, rows, stubs=0)
    title = "Between the thresholds"
    return Section(title, text, [comparison], "Published statements", table=table)


def _samples_between_thresholds() -> Iterator[tuple[float, float, float]]:
    """Yield sigma, and the SP before and after LLL-P, for endless random matrices that qualify.

    A matrix qualifies if some sigma puts every r_kk between sqrt(2) sigma mu1 and
    sqrt(2) sigma mu2. The middle of those sigmas is taken.
    """
    mu1, mu2 = thresholds(_BETWEEN_M, _BETWEEN_P)
    for index in count():
        A = 0.5 * sample_matrix("type1", 4, seed=_BETWEEN_SEED, index=index)
        r = diagonals(A[None])
        low, high = r.max() / mu2, r.min() / mu1  # the range of sqrt(2) sigma
        if low <= high:
            sigma = float(low + high) / (2 * math.sqrt(2))
            before, after = (
                success_probability(A, M=_BETWEEN_M, p=_BETWEEN_P, sigma=sigma, strategy=strategy)
                for strategy in ("none", "lllp")
            )
            yield sigma, before, after
