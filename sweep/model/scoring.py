"""Count what a detector got wrong, for a tile of LANES trials at a time.

The 2M non-zero symbols, in rising order, carry the words of the reflected Gray code. Zeros carry
no bits. Columns j and j + n/2 of A are the two parts of one complex symbol.
"""

from sweep.model.alphabets.prior import nearest_symbol
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.jit import inline, routine
from sweep.numerics.simd import (
    Vec,
    copysign,
    count_ones,
    entry,
    fma,
    iota,
    load,
    minimum,
    splat,
    to_bits,
    total,
    where,
)

# A tally holds one number for each of these counts, in this order.
SCORED = (
    "successes",
    "symbol_errors",
    "cut_short",
    "active",
    "bit_errors",
    "qam_errors",
    "false_alarms",
    "misses",
)
TALLY = len(SCORED)
SUCCESSES, ACTIVE = SCORED.index("successes"), SCORED.index("active")


@inline
def set_levels(order: Ints, levels: Ints) -> None:
    """levels[j] <- the place of column j in `order`."""
    for k in range(len(order)):
        levels[order[k]] = k


@inline
def _compare_symbols(x: Floats, sent: Floats, M: float, in_alphabet: bool) -> tuple[Vec, ...]:
    """The non-zeros sent, false alarms, misses and wrong bits of each lane.

    Symbols are packed into words, as many as fit in 52 bits. A field holds the symbol plus 2M: its
    lowest bit says that the symbol is not zero, and the others are its rank.
    """
    width, top = 2, 2 * M - 1
    while 1 << width < 4 * M:
        width += 1
    active = alarms = misses = bits = splat(0.0)
    k = 0
    while k < len(x):
        answers, symbols, lowest = splat(0.0), splat(0.0), 0
        while k < len(x) and lowest < 1 << (53 - 2 * width):
            answer = load(x, k)
            if not in_alphabet:
                nearest = copysign(nearest_symbol(abs(answer), top), answer)
                answer = where(answer == 0.0, 0.0, nearest)
            answers = fma(answers, 1 << width, answer)
            symbols = fma(symbols, 1 << width, load(sent, k))
            lowest, k = lowest << width | 1, k + 1
        offset = 2.0**52 + 2 * M * lowest  # leaves a whole number in the low bits of a float
        found, true = to_bits(answers + offset), to_bits(symbols + offset)
        both = found & true & lowest
        active += count_ones(true & lowest)
        alarms += count_ones((found & lowest) ^ both)
        misses += count_ones((true & lowest) ^ both)
        ranks = (found ^ true) & ((both << width) - both)
        bits += count_ones((ranks ^ (ranks >> 1)) & ~lowest)  # Gray words differ as their ranks do
    return active, alarms, misses, fma(misses, 0.5 * (width - 1), bits)


@inline
def lane_counts(
    x: Floats, sent: Floats, levels: Ints, M: float, in_alphabet: bool
) -> tuple[Vec, ...]:
    """Each of SCORED for each lane of the answers x. No search counts as cut short.

    Row levels[j] of both tiles belongs to column j of A. For its bits, an answer that need not be
    `in_alphabet` counts as the nearest symbol, and an answer of 0 has half of them wrong.
    """
    half = len(x) >> 1
    wrong = pairs = splat(0.0)
    for j in range(half):
        real, imaginary = entry(levels, j), entry(levels, j + half)
        first = where(load(x, real) != load(sent, real), 1.0, 0.0)
        parts = first + where(load(x, imaginary) != load(sent, imaginary), 1.0, 0.0)
        wrong, pairs = wrong + parts, pairs + minimum(parts, 1.0)
    if len(x) & 1:
        last = entry(levels, 2 * half)
        wrong += where(load(x, last) != load(sent, last), 1.0, 0.0)
    active, alarms, misses, bits = _compare_symbols(x, sent, M, in_alphabet)
    return where(wrong == 0.0, 1.0, 0.0), wrong, splat(0.0), active, bits, pairs, alarms, misses


@routine
def score(x: Floats, sent: Floats, levels: Ints, trials: int, M: float, tally: Floats) -> None:
    """Add the `lane_counts` of the first `trials` lanes of any answers to a tally."""
    counts = lane_counts(x, sent, levels, M, False)
    for i in range(TALLY):
        tally[i] += total(where(iota() < trials, counts[i], 0.0))
