"""The paper's numbers that need no sweep: thresholds, worked examples, and the 4 x 4 experiment."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import count, islice
from typing import Any

import numpy as np

from sweep.functions import sample_matrix, success_probability
from sweep.guarantees import thresholds
from sweep.model.probability import TIE
from sweep.model.rules import optimal_penalty
from sweep.numerics.qr import diagonals
from sweep.report.paper.verdicts import Comparison, Section, statement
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
