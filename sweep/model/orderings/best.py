"""A beam search over sets of columns, in O(width n^3).

A state is the set of columns still to place. Going from the last place back, it holds their dual
basis, as LSP does; going from the first place on, their residuals, as SQRD does. It is ranked by
its loss so far plus a guess at the rest: that the open r_kk all equal their geometric mean, which
no order changes. Of the ways to reach one set, only the best stays. The guess errs in different
places for the two directions, so both together beat one of twice the width.

The order with the highest SP, by dynamic programming over subsets of the columns.

r_kk depends only on column k and on the set S of columns before it: it is vol(S + k) / vol(S),
where vol is the volume that columns span. So the least loss of a set is the least, over its last
column, of that column's loss plus the least loss of the rest: n 2^(n-1) levels in all.
Column j is bit n - 1 - j of a set.
"""

import math

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from sweep.model.orderings.classic import exchange, place_last
from sweep.model.theory.formula import level_losses
from sweep.model.theory.rules import Rule
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.compiling import kernel, routine
from sweep.numerics.qr import column_squares, copy_rows, givens, invert
from sweep.numerics.simd import LANES, fma, load, padded, sqrt, store, workspace
from sweep.numerics.special import exp, log

# The rows of the table of children, in which child (s, j) is column s (k + 1) + j.
_R, _LOG_VOLUME, _MEAN, _LOSS, _RANK = range(5)


@routine
def _rank(
    F: Floats,
    parts: int,
    dual: bool,
    past: Floats,
    states: int,
    k: int,
    rule: Rule,
    children: Floats,
) -> None:
    """Fill the table for each of k + 1 open columns. `past` is (loss, log volume) by state."""
    size, count, columns = F.shape[1], states * (k + 1), (k + 1) * parts
    for s in range(states):
        column_squares(F[s], size - columns, size, (0, columns), children[_RANK])
        for j in range(k + 1):
            children[_R, s * (k + 1) + j] = children[_RANK, j * parts]
            children[_LOG_VOLUME, s * (k + 1) + j] = past[s, 1]
    for first in range(0, count, LANES):
        norm = sqrt(load(children, (_R, first)))
        r = 1.0 / norm if dual else norm
        volume = load(children, (_LOG_VOLUME, first)) - log(r)
        store(children, (_R, first), r)
        store(children, (_LOG_VOLUME, first), volume)
        store(children, (_MEAN, first), exp(volume * (1 / k)))
    level_losses(children[_R], count, rule, children[_LOSS])
    level_losses(children[_MEAN], count, rule, children[_RANK])
    for s in range(states):
        for child in range(s * (k + 1), (s + 1) * (k + 1)):
            children[_LOSS, child] += past[s, 0]
    for first in range(0, count, LANES):
        rank = fma(k, load(children, (_RANK, first)), load(children, (_LOSS, first)))
        store(children, (_RANK, first), rank)


@routine
def _sift(heap: Ints, size: int, at: int, rank: Floats) -> None:
    """Let heap[at] sink to its place in a heap with the lowest rank on top."""
    item = heap[at]
    while 2 * at + 1 < size:
        below = 2 * at + 1
        below += rank[heap[min(below + 1, size - 1)]] < rank[heap[below]]
        if not rank[heap[below]] < rank[item]:
            break
        heap[at], at = heap[below], below
    heap[at] = item


@routine
def _is_new(name: int, seen: Ints) -> bool:
    """Add a non-zero name to an open hash table, unless it is there."""
    slot = (name >> 20) & (len(seen) - 1)
    while seen[slot] != 0 and seen[slot] != name:
        slot = (slot + 1) & (len(seen) - 1)
    new, seen[slot] = seen[slot] == 0, name
    return bool(new)


@kernel
def _beam(R: Floats, parts: int, rules: Array, width: int, dual: bool, tags: Ints) -> Ints:
    count, columns, _ = R.shape
    n = columns // parts
    out = np.empty((count, len(rules), n), np.int64)
    # States come in two generations, the parents and their children.
    F = workspace(2 * width * columns, columns).reshape((2, width, columns, padded(columns)))
    orders, past = np.empty((2, width, n), np.int64), np.empty((2, width, 2))
    names = np.empty((2, width), np.int64)  # of a set: the xor of its columns' tags
    children, heap = workspace(5, width * columns + LANES), np.empty(width * n, np.int64)
    seen, scratch = np.empty(1 << (int(math.log2(width)) + 3), np.int64), np.empty(columns)
    for b in range(count):
        for c in range(len(rules)):
            old, states = 0, 1
            if dual:
                invert(R[b], F[0, 0])
            else:
                copy_rows(R[b], 0, columns, columns, F[0, 0])
            past[0, 0, 0], past[0, 0, 1], names[0, 0] = 0.0, 0.0, 0
            for j in range(n):
                orders[0, 0, j] = j
                past[0, 0, 1] += math.log(R[b, j * parts, j * parts])
            for k in range(n - 1, 0, -1):
                _rank(F[old], parts, dual, past[old], states, k, rules[c], children)
                size, new, rank = states * (k + 1), 1 - old, children[_RANK]
                for child in range(size):
                    heap[child] = child
                for at in range(size // 2 - 1, -1, -1):
                    _sift(heap, size, at, rank)
                seen.fill(0)
                states = 0
                while size and states < width:
                    child, size = heap[0], size - 1
                    heap[0] = heap[size]
                    _sift(heap, size, 0, rank)
                    s, j = divmod(child, k + 1)
                    names[new, states] = names[old, s] ^ tags[orders[old, s, j]]
                    if _is_new(names[new, states], seen):
                        past[new, states, 0] = children[_LOSS, child]
                        past[new, states, 1] = children[_LOG_VOLUME, child]
                        for place in range(n):
                            orders[new, states, place] = orders[old, s, place]
                        exchange(orders[new, states], j, k)
                        top = columns - (k + 1) * parts
                        copy_rows(F[old, s], top, columns, (k + 1) * parts, F[new, states])
                        place_last(F[new, states], j, k, parts, scratch)
                        states += 1
                old = new
            for place in range(n):  # with one place left the guess is exact: state 0 is the best
                out[b, c, place] = orders[old, 0, place if dual else n - 1 - place]
    return out


def beams(R: Floats, parts: int, rules: Array, width: int) -> list[Ints]:
    """For each direction, the best order that `width` sets lead to, by matrix and rule."""
    tags = np.asarray(np.random.PCG64(0).random_raw(R.shape[1])).view(np.int64)
    return [_beam(R, parts, rules, width, dual, tags) for dual in (True, False)]


ROUNDING = 2e-13  # losses this close, relatively, tie: the scale of A must not choose the order
_SETS = 128  # whose levels are evaluated together


@routine
def _drop(T: Floats, old: int, i: int) -> None:
    """T[i + 1] <- the triangle of the columns after i, from T[old], which has column i too."""
    size, new = T.shape[2], i + 1
    for j in range(i + 1, size):
        T[new, i + 1, j] = T[old, i, j]
    for row in range(i + 1, size):
        cosine, sine = givens(T[new, row, row], T[old, row, row])
        for j in range(row, size):
            upper, lower = T[new, row, j], T[old, row, j]
            T[new, row, j] = cosine * upper + sine * lower
            T[new, row + 1, j] = cosine * lower - sine * upper


@routine
def _volumes(T: Floats, parts: int, source: Ints, partial: Floats, volume: Floats) -> None:
    """The volume of every set, from T[0] = R, by rotations alone: no Gram matrix is formed.

    Counting down, each set drops one user i of the last and takes all later ones. That needs the
    triangle of those later users, once the set's earlier ones are projected out, which is one
    rotation a set on average.
    """
    n = len(source)
    source[0], partial[0], i = 0, 1.0, -1
    for members in range(len(volume) - 1, -1, -1):
        later = (i + 1) * parts
        if i >= 0:
            for column in range(i * parts, later):
                _drop(T, source[i] if column == i * parts else column, column)
            partial[i + 1] = partial[i]
        for j in range(i + 1, n):
            source[j], partial[j + 1] = later, partial[j] * T[later, j * parts, j * parts]
        volume[members] = partial[n]
        i = n - 1 - trailing_zeros(members)


@routine
def _least_losses(
    volume: Floats, unit: float, rule: Rule, lines: Floats, least: Floats, last: Array
) -> None:
    """For every set, its least loss and the bit of the column that then comes last."""
    r, losses = lines[0], lines[1]
    least[0] = 0.0
    for first in range(1, len(volume), _SETS):
        sets, count = range(first, min(first + _SETS, len(volume))), 0
        for members in sets:
            left, whole = members, unit * volume[members]
            while left:
                r[count] = whole / volume[members ^ (left & -left)]
                left, count = left & (left - 1), count + 1
        level_losses(r, count, rule, losses)
        count = 0
        for members in sets:
            left, best, choice = members, math.inf, members
            while left:
                loss = least[members ^ (left & -left)] + losses[count]
                if loss < best * (1 - ROUNDING):
                    best, choice = loss, left
                left, count = left & (left - 1), count + 1
            least[members], last[members] = best, trailing_zeros(choice)


@kernel
def optimal(R: Floats, parts: int, rules: Array) -> Ints:
    """The best order for each matrix and rule. A matrix's volumes serve all the rules."""
    count, size, _ = R.shape
    n = size // parts
    orders = np.empty((count, len(rules), n), np.int64)
    T = np.zeros((size + 1, size + 1, size))
    source = np.empty(n, np.int64)
    partial = np.empty(n + 1)
    volume, least, last = np.empty(1 << n), np.empty(1 << n), np.empty(1 << n, np.uint8)
    lines = workspace(2, _SETS * n)
    for b in range(count):
        unit = 1.0  # the diagonal's geometric mean: in this unit no volume overflows
        for i in range(n):
            unit *= R[b, i * parts, i * parts] ** (1 / n)
        for i in range(size):
            for j in range(i, size):
                T[0, i, j] = R[b, i, j] / unit
        _volumes(T, parts, source, partial, volume)
        for c in range(len(rules)):
            _least_losses(volume, unit, rules[c], lines, least, last)
            members = (1 << n) - 1
            for k in range(n - 1, -1, -1):
                bit = np.int64(last[members])
                orders[b, c, k], members = n - 1 - bit, members ^ (1 << bit)
    return orders
