"""GSP and MSP, the orderings that swap columns greedily to raise the success probability (SP).

The SP of the Babai detector is a product over the *levels* i, whose factors depend on the diagonal
entries r_ii of A = Q R. The *loss* of a level is -ln of its factor. A *rule* holds what else the
loss depends on: the prior, the noise and the detector. A *user* has one column for each of the
`parts` of its symbol, side by side, and an order gives the user in each *place*.

Both orderings fill the places k from the last, each by a swap of columns j and k. The swap changes
only r_jj, ..., r_kk, and these follow without rotating. With F = R^-T,

    h_i = sum of F_lj^2,  b_i = sum of F_lj R_lk  (l = j..i),  d_i = sum of R_lk^2  (l = i+1..k),
    D_i = d_i h_i + b_i^2 for j <= i < k,  D_(j-1) = D_k = 1,

the new r_ii^2 is r_ii^2 D_i / D_(i-1). For complex users the squares are squared moduli, and F
keeps only the first column of each user.

The candidates j lie along the LANES lanes of a SIMD vector (`Vec`), and R is rotated only for the
winner. The rows of all matrices are padded to whole Vecs.
"""

import math

from sweep.model.orderings.classic import first_smallest, identity_orders, swap_places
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

# Losses below this have underflowed, and no longer tell two choices apart.
_UNDERFLOW = 1e-300


@kernel
def greedy(R0: Floats, parts: int, rules: Array, mixed: bool) -> Ints:
    """Return the orders of GSP, the global SP strategy; or, if `mixed`, those of MSP.

    GSP: from the last place back, make the swap that gives the highest SP, or none if no
    swap raises the SP.
    MSP: make LSP's swap, which gives the largest r_kk, unless that lowers the SP. Else
    make GSP's swap.
    Cost: O(n^3) for each matrix and rule, where the paper's listings take O(n^4).
    Source: Chang and Xu's paper on the L0-regularized Babai point, Algorithms GSP and MSP.

    R0: (matrix, row, column), the triangles before any swap. It is not changed.
    rules: (rule,).
    Returns: (matrix, rule, place).
    """
    count, size, _ = R0.shape
    n = size // parts
    orders = identity_orders(count, len(rules), n)
    tails = zeros((n,))
    R = workspace(size, size)
    F = workspace(size, n)
    F0 = workspace(size, size)
    packed = workspace(2, _row_start(n + 1) + LANES)
    scratch = workspace(2, n)
    for b in range(count):
        invert(R0[b], F0)
        if parts == 2:  # keep only the first column of each user
            for i in range(size):
                for j in range(n):
                    F0[i, j] = F0[i, j * parts]
        for c in range(len(rules)):
            copy_rows(R0[b], 0, size, size, R)
            copy_rows(F0, 0, size, n, F)
            for k in range(n - 1, 0, -1):
                favourite = -1  # GSP has none
                if mixed:
                    column_squares(F, 0, (k + 1) * parts, (0, k + 1), scratch[0])
                    favourite = first_smallest(scratch[0], 0, k + 1, 1)
                if favourite == k:
                    continue
                _set_swapped_diagonals(R, F, parts, k, tails, packed[0])
                j = _choose_swap(k, favourite, rules[c], packed, scratch)
                if j != k:
                    _swap_users(R, F, parts, j, k)
                    swap_places(orders[b, c], j, k)
    return orders


@inline
def _row_start(i: int) -> int:
    """Return the index at which row i starts in a lower triangle that is packed row by row."""
    return i * (i + 1) // 2


@routine
def _set_swapped_diagonals(
    R: Floats, F: Floats, parts: int, k: int, tails: Floats, r: Floats
) -> None:
    """Find the diagonal that R would have after each swap of a user j with user k.

    R: (row, column). F: (row, user).
    tails: (user,). Overwritten with the d_i of the module's formula.
    r: a packed lower triangle, overwritten. Entry (i, j), for j <= i <= k, gets the r_ii after
        the swap of j and k. Row k + 1 gets the present r_00, ..., r_kk.
    """
    tails[k] = 0.0
    for i in range(k, 0, -1):
        tails[i - 1] = tails[i]
        for row in range(i * parts, (i + 1) * parts):
            tails[i - 1] += R[row, k * parts] ** 2
    for first in range(0, k + 1, LANES):  # the lanes hold j = first, first + 1, ...
        h = b_real = b_imag = splat(0.0)
        previous_D = splat(1.0)
        for i in range(first, k + 1):
            is_changed = iota() <= i - first  # whether j <= i, so that the swap changes r_ii
            for row in range(i * parts, (i + 1) * parts):
                f = where(is_changed, load(F, (row, first)), 0.0)
                h = fma(f, f, h)
                b_real = fma(f, R[row, k * parts], b_real)
                if parts == 2:
                    b_imag = fma(f, R[row, 2 * k + 1], b_imag)
            b_square = fma(b_imag, b_imag, b_real * b_real)
            D = where(is_changed, fma(tails[i], h, b_square), 1.0) if i < k else splat(1.0)
            new_r = abs(R[i * parts, i * parts]) * sqrt(D / previous_D)
            index = _row_start(i) + first
            if first > 0:  # the store runs on into the next row, which the first Vec has filled
                new_r = where(is_changed, new_r, load(r, index))
            store(r, index, new_r)
            previous_D = D
    for i in range(k + 1):
        r[_row_start(k + 1) + i] = abs(R[i * parts, i * parts])


@routine
def _choose_swap(k: int, favourite: int, rule: Rule, packed: Floats, scratch: Floats) -> int:
    """Return the user j to swap into place k, or k itself for no swap.

    The user is `favourite` if that swap does not lower the SP, and else the one with the highest
    SP. Ties go to no swap, and then to the lowest j. Two choices are compared on just the levels
    where they differ, so that a large loss elsewhere cannot drown the difference.

    packed: (2, entry). Row 0 is the r of `_set_swapped_diagonals`. Row 1 is overwritten with the
        losses of those levels.
    scratch: (2, user), overwritten.
    """
    r, losses = packed[0], packed[1]
    # For each j: the loss and the smallest r_ii of the levels j..k, after the swap of j and k.
    swap_loss, swap_weakest = scratch[0], scratch[1]
    present = _row_start(k + 1)
    level_losses(r, present + k + 1, rule, losses)
    for first in range(0, k, LANES):
        loss = splat(0.0)
        weakest = splat(math.inf)
        for i in range(first, k + 1):
            is_changed = iota() <= i - first
            loss += where(is_changed, load(losses, _row_start(i) + first), 0.0)
            weakest = where(is_changed, minimum(weakest, load(r, _row_start(i) + first)), weakest)
        store(swap_loss, first, loss)
        store(swap_weakest, first, weakest)

    # The same two figures for the levels j..k with no swap (kept), and with the best swap so far.
    best = k
    kept_loss = best_loss = losses[present + k]
    kept_weakest = best_weakest = r[present + k]
    for j in range(k - 1, -1, -1):
        kept_loss = kept_loss + losses[present + j]
        kept_weakest = min(kept_weakest, r[present + j])
        best_loss = best_loss + losses[present + j]
        best_weakest = min(best_weakest, r[present + j])
        if j == favourite and not _beats(kept_loss, kept_weakest, swap_loss[j], swap_weakest[j]):
            return j
        raises_sp = _beats(swap_loss[j], swap_weakest[j], kept_loss, kept_weakest)
        if raises_sp and not _beats(best_loss, best_weakest, swap_loss[j], swap_weakest[j]):
            best = j
            best_loss = swap_loss[j]
            best_weakest = swap_weakest[j]
    return best


@inline
def _beats(loss: float, weakest: float, rival_loss: float, rival_weakest: float) -> bool:
    """Return whether some levels have a lower loss than their rivals, by more than a tie.

    If both losses underflow, the side whose `weakest` r_ii is the larger wins.
    """
    if max(loss, rival_loss) < _UNDERFLOW:
        return weakest * (1 - TIE) > rival_weakest
    return loss < rival_loss * (1 - TIE)


@routine
def _swap_users(R: Floats, F: Floats, parts: int, j: int, k: int) -> None:
    """Swap users j < k, and rotate the blocks of the first k + 1 users back into triangles.

    R: (row, column), and F: (row, user). Both are overwritten.
    """
    end = (k + 1) * parts
    for part in range(parts):
        left, right = j * parts + part, k * parts + part
        # Clear column `right` below row `left`, from the bottom up.
        for i in range(right - 1, left - 1, -1):
            rotation = givens(R[i, right], R[i + 1, right])
            rotate(R, i, rotation, left, end)
            rotate(F, i, rotation, 0, k + 1)
        swap_columns(R, 0, end, left, right)
        # Clear the entries that those rotations put just below the diagonal.
        for i in range(left + 1, right):
            rotation = givens(R[i, i], R[i + 1, i])
            rotate(R, i, rotation, left, end)
            rotate(F, i, rotation, 0, k + 1)
    swap_columns(F, 0, end, j, k)
