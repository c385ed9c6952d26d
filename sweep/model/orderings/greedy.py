"""GSP and MSP, in O(n^3).

Both fill the places from the last, each by the swap of columns j and k that does most for the SP.
The swap changes only r_jj, ..., r_kk, and these follow without rotating. With F = R^-T,

    h_i = sum of F_lj^2,  b_i = sum of F_lj R_lk  (l = j..i),  d_i = sum of R_lk^2  (l = i+1..k),
    D_i = d_i h_i + b_i^2 for j <= i < k,  D_(j-1) = D_k = 1,

the new r_ii^2 is r_ii^2 D_i / D_(i-1). Candidates j lie along the lanes; only the winner rotates.
For complex users the squares are squared moduli, and F keeps only the first column of each.
"""

import math

from sweep.model.orderings.classic import exchange, first_smallest, unordered
from sweep.model.theory.formula import TIE, level_losses
from sweep.model.theory.rules import Rule
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.memory import zeros
from sweep.numerics.qr import column_squares, copy_rows, givens, invert, rotate, swap_columns
from sweep.numerics.simd import (
    LANES,
    fma,
    iota,
    load,
    minimum,
    splat,
    sqrt,
    store,
    where,
    workspace,
)


@inline
def _row(i: int) -> int:
    """Where row i of a packed lower triangle starts."""
    return i * (i + 1) // 2


@routine
def _candidates(R: Floats, F: Floats, parts: int, k: int, tails: Floats, r: Floats) -> None:
    """Pack into r, at (i, j), the r_ii that swapping j and k gives; then the present diagonal."""
    tails[k] = 0.0
    for i in range(k, 0, -1):
        tails[i - 1] = tails[i]
        for row in range(i * parts, (i + 1) * parts):
            tails[i - 1] += R[row, k * parts] ** 2
    for first in range(0, k + 1, LANES):
        h, real, imaginary, before = splat(0.0), splat(0.0), splat(0.0), splat(1.0)
        for i in range(first, k + 1):
            reached = iota() <= i - first
            for row in range(i * parts, (i + 1) * parts):
                f = where(reached, load(F, (row, first)), 0.0)
                h, real = fma(f, f, h), fma(f, R[row, k * parts], real)
                if parts == 2:
                    imaginary = fma(f, R[row, 2 * k + 1], imaginary)
            square = fma(imaginary, imaginary, real * real)
            D = where(reached, fma(tails[i], h, square), 1.0) if i < k else splat(1.0)
            new, place = abs(R[i * parts, i * parts]) * sqrt(D / before), _row(i) + first
            if first:  # a store runs on into the next row, which the first Vec has filled
                new = where(reached, new, load(r, place))
            store(r, place, new)
            before = D
    for i in range(k + 1):
        r[_row(k + 1) + i] = abs(R[i * parts, i * parts])


@inline
def _better(loss: float, weakest: float, rival: float, rival_weakest: float) -> bool:
    """Whether some levels beat their rivals. Where losses underflow, the smallest r_ii decides."""
    if max(loss, rival) < 1e-300:
        return weakest * (1 - TIE) > rival_weakest
    return loss < rival * (1 - TIE)


@routine
def _choose(k: int, favourite: int, rule: Rule, packed: Floats, lines: Floats) -> int:
    """The column for place k: `favourite` if it does no harm, else the best; k for no swap.

    Two choices are compared on just the levels where they differ, so that a large loss
    elsewhere cannot drown the difference.
    """
    r, losses, sums, weakest = packed[0], packed[1], lines[0], lines[1]
    now = _row(k + 1)
    level_losses(r, now + k + 1, rule, losses)
    for first in range(0, k, LANES):
        loss, least = splat(0.0), splat(math.inf)
        for i in range(first, k + 1):
            reached = iota() <= i - first
            loss += where(reached, load(losses, _row(i) + first), 0.0)
            least = where(reached, minimum(least, load(r, _row(i) + first)), least)
        store(sums, first, loss)
        store(weakest, first, least)
    best = k
    kept = best_loss = losses[now + k]
    kept_weakest = best_weakest = r[now + k]
    for j in range(k - 1, -1, -1):
        kept, kept_weakest = kept + losses[now + j], min(kept_weakest, r[now + j])
        best_loss, best_weakest = best_loss + losses[now + j], min(best_weakest, r[now + j])
        if j == favourite and not _better(kept, kept_weakest, sums[j], weakest[j]):
            return j
        # Ties go to no swap, and then to the lowest j.
        if _better(sums[j], weakest[j], kept, kept_weakest) and not _better(
            best_loss, best_weakest, sums[j], weakest[j]
        ):
            best, best_loss, best_weakest = j, sums[j], weakest[j]
    return best


@routine
def _swap(R: Floats, F: Floats, parts: int, j: int, k: int) -> None:
    """Swap users j < k, and rotate the blocks of the first k + 1 back into triangles."""
    end = (k + 1) * parts
    for part in range(parts):
        left, right = j * parts + part, k * parts + part
        for i in range(right - 1, left - 1, -1):
            turn = givens(R[i, right], R[i + 1, right])
            rotate(R, i, turn, left, end)
            rotate(F, i, turn, 0, k + 1)
        swap_columns(R, 0, end, left, right)
        for i in range(left + 1, right):
            turn = givens(R[i, i], R[i + 1, i])
            rotate(R, i, turn, left, end)
            rotate(F, i, turn, 0, k + 1)
    swap_columns(F, 0, end, j, k)


@kernel
def greedy(R0: Floats, parts: int, rules: Array, mixed: bool) -> Ints:
    """GSP; or, if `mixed`, MSP, which takes LSP's column whenever that does not lower the SP."""
    count, size, _ = R0.shape
    n = size // parts
    orders, tails = unordered(count, len(rules), n), zeros((n,))
    R, F, F0 = workspace(size, size), workspace(size, n), workspace(size, size)
    packed, lines = workspace(2, _row(n + 1) + LANES), workspace(2, n)
    for b in range(count):
        invert(R0[b], F0)
        for i in range(size * (parts - 1)):
            for j in range(n):
                F0[i, j] = F0[i, j * parts]
        for c in range(len(rules)):
            copy_rows(R0[b], 0, size, size, R)
            copy_rows(F0, 0, size, n, F)
            for k in range(n - 1, 0, -1):
                j = -1
                if mixed:
                    column_squares(F, 0, (k + 1) * parts, (0, k + 1), lines[0])
                    j = first_smallest(lines[0], 0, k + 1, 1)
                if j != k:
                    _candidates(R, F, parts, k, tails, packed[0])
                    j = _choose(k, j, rules[c], packed, lines)
                if j != k:
                    _swap(R, F, parts, j, k)
                    exchange(orders[b, c], j, k)
    return orders
