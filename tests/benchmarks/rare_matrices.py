"""How far weighted draws get under an ordering, whether the flag knows, and what a draw costs."""

from functools import partial
from pathlib import Path

import numpy as np

from sweep.model.babai.tuned import analyse
from sweep.model.orderings.table import Factored, find_orders
from sweep.model.theory.rules import RULE
from sweep.workflow.labels import parse_label
from sweep.workflow.sources import drawn_source
from tests.benchmarks.measure import seconds, table
from tests.model.cases import rule

SEEDS, MATRICES = 25, 4000
RATES = 10.0 ** -np.arange(2, 13, 2)
STRATEGIES = ("none", "lsp", "sqrd")
SHAPES = [
    ("type1", 20),
    ("type1(m=12)", 8),
    ("type1(m=32)", 16),
    ("type1(m=24)", 16),
    ("rayleigh", 8),
    ("rayleigh(m=16)", 8),
    ("correlated(r=0.5, m=12)", 8),
]


def source(label, n, seed=0, rare=True):
    return drawn_source(parse_label("matrix_type", label), n, seed, Path(), rare)


def errors(A, strategy, sigmas):
    """1 - SP of `rb` at M = 2 and p = 0.3, by sigma and matrix."""
    rules = np.array([rule(2, 0.3, sigma) for sigma in sigmas], RULE)
    orders = find_orders(strategy, Factored.of(A), rules[:1])
    return -np.expm1(analyse(A, orders, np.zeros(len(rules), int), rules)[0])


def sigmas_for(rates, A, weights, strategy):
    """Roughly where the mean error probability has these values."""
    sigmas = np.geomspace(1e-13, 3, 100)
    means = errors(A, strategy, sigmas) @ weights / weights.sum()
    return np.exp(np.interp(np.log(rates), np.log(means + 1e-300), np.log(sigmas)))


def effective(terms):
    return terms.sum(axis=-1) ** 2 / np.square(terms).sum(axis=-1)


def accuracy_rows(label, n, strategies=STRATEGIES):
    """Each seed against the mean of all of them, at sigmas that another seed chose."""
    pilot = source(label, n, SEEDS).sample(range(MATRICES))
    sigmas = [sigmas_for(RATES, *pilot, strategy) for strategy in strategies]
    terms, totals = np.empty((len(strategies), len(RATES), SEEDS, MATRICES)), np.empty(SEEDS)
    for seed in range(SEEDS):
        A, weights = source(label, n, seed).sample(range(MATRICES))
        terms[:, :, seed] = [
            errors(A, *pair) * weights for pair in zip(strategies, sigmas, strict=True)
        ]
        totals[seed] = weights.sum()
    for strategy, term in zip(strategies, terms, strict=True):
        ratios = term.sum(axis=2) / totals / (term.sum(axis=(1, 2)) / totals.sum())[:, None]
        flagged = effective(term) < 20
        missed = ~flagged & (abs(np.log2(ratios)) > 1)
        spreads = (f"{100 * spread:.0f} %" for spread in ratios.std(axis=1, ddof=1))
        yield f"`{label}`", n, f"`{strategy}`", *spreads, flagged.sum(), missed.sum()


def cost_rows():
    for label, n in [*SHAPES[:3], *SHAPES[4:6], ("type1(m=64)", 48)]:
        matrices = range(16_000 // n**2 + 50)
        draws = (partial(source(label, n, rare=rare).sample, matrices) for rare in (False, True))
        plain, rare = (1e6 * seconds(draw, 0.2) / len(matrices) for draw in draws)
        yield f"`{label}`", n, plain, rare, rare / plain


def main():
    print(f"\nThe spread of the mean error probability over {SEEDS} seeds of {MATRICES} matrices")
    counts = f"flagged, of {SEEDS * len(RATES)}", "not flagged, off by 2x"
    header = "matrices", "n", "strategy", *(f"{rate:.0e}" for rate in RATES), *counts
    table(header, (row for shape in SHAPES for row in accuracy_rows(*shape)))
    table(("matrices", "n", "plain, us", "rare, us", "ratio"), cost_rows())
