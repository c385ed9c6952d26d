"""Two searches for the order with the highest success probability (SP): an exact one, and a beam.

The SP of the Babai detector is a product over the *levels* k, whose factors depend on the diagonal
entries r_kk of A = Q R. The *loss* of a level is -ln of its factor, so the best order has the least
total loss. A *rule* holds what else the loss depends on: the prior, the noise and the detector. A
*user* has one column for each of the `parts` of its symbol, side by side, and an order gives the
user in each *place*.

Both searches rest on one fact. r_kk depends only on user k and on the set S of users before it,
and not on their order. It is vol(S + k) / vol(S), where vol is the volume that the users span.
Neither search is in Chang and Xu's paper, which gives the SP; see docs/background/mathematics.md.

Kernels work on SIMD vectors (`Vec`) of LANES numbers. So the rows of R, like those of every
`workspace`, are padded to whole Vecs.
"""

import math

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from sweep.model.orderings.classic import place_last, swap_places
from sweep.model.theory.formula import level_losses
from sweep.model.theory.rules import Rule
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.compiling import kernel, routine
from sweep.numerics.qr import column_squares, copy_rows, givens, invert
from sweep.numerics.simd import LANES, fma, load, padded, sqrt, store, workspace
from sweep.numerics.special import exp, log

# In the exact search, losses that differ by less than this share tie, so that the scale of A does
# not choose the order.
ROUNDING = 2e-13

# The exact search finds the losses of the levels of so many sets in one call.
_SETS_AT_ONCE = 128

# The rows of the beam's table of children. A child is a state with one more user placed.
_R = 0  # the r_kk of the user that is placed
_LOG_VOLUME = 1  # the logarithm of the product of the r_kk of the users that stay open
_MEAN = 2  # the geometric mean of those r_kk
_LOSS = 3  # the loss of all the users that have a place
_RANK = 4  # that loss, plus the guess at the loss of the open users


# The exact search. A set of users is an integer, in which user j is bit n - 1 - j.


@kernel
def optimal(R: Floats, parts: int, rules: Array) -> Ints:
    """Return the order with the highest SP, by dynamic programming over the sets of users.

    Method: the least loss of a set is the least, over the choices of its last user, of that user's
    loss plus the least loss of the rest of the set.
    Cost: n 2^(n-1) levels for each matrix and rule. A matrix's volumes serve all the rules.

    R: (matrix, row, column), the triangles of A = Q R. It is not changed.
    rules: (rule,).
    Returns: (matrix, rule, place).
    """
    count, size, _ = R.shape
    n = size // parts
    orders = np.empty((count, len(rules), n), np.int64)
    T = np.zeros((size + 1, size + 1, size))
    source = np.empty(n, np.int64)
    partial = np.empty(n + 1)
    volume = np.empty(1 << n)
    least_loss = np.empty(1 << n)
    last_bit = np.empty(1 << n, np.uint8)
    scratch = workspace(2, _SETS_AT_ONCE * n)
    for b in range(count):
        unit = 1.0  # becomes the diagonal's geometric mean, in which unit no volume overflows
        for i in range(n):
            unit *= R[b, i * parts, i * parts] ** (1 / n)
        for i in range(size):
            for j in range(i, size):
                T[0, i, j] = R[b, i, j] / unit
        _set_volumes(T, parts, source, partial, volume)
        for c in range(len(rules)):
            _set_least_losses(volume, unit, rules[c], scratch, least_loss, last_bit)
            # Read the order backwards, taking the best last user off the set each time.
            members = (1 << n) - 1
            for k in range(n - 1, -1, -1):
                bit = np.int64(last_bit[members])
                orders[b, c, k] = n - 1 - bit
                members = members ^ (1 << bit)
    return orders


@routine
def _set_volumes(T: Floats, parts: int, source: Ints, partial: Floats, volume: Floats) -> None:
    """Find the volume of every set of users by rotations alone, without forming a Gram matrix.

    The sets are visited by counting down. So each set drops one user i of the previous set, and
    takes all users after i. That needs the triangle of those later users, with the set's earlier
    users projected out, which costs one rotation a set on average.

    T: (column + 1, row + 1, column). T[0] holds R. Each other T[c] is overwritten with a triangle
        of the columns from c on.
    source: (user,), overwritten. T[source[j]] is the triangle that holds user j's present r_kk.
    partial: (user + 1,), overwritten. partial[j] is the volume of the set's members before user j.
    volume: (set,). Overwritten with the result.
    """
    n = len(source)
    source[0] = 0
    partial[0] = 1.0
    dropped = -1  # the first set has all the users
    for members in range(len(volume) - 1, -1, -1):
        later = (dropped + 1) * parts  # the first column after the dropped user
        if dropped >= 0:
            for column in range(dropped * parts, later):
                old = source[dropped] if column == dropped * parts else column
                _drop_column(T, old, column)
            partial[dropped + 1] = partial[dropped]
        for j in range(dropped + 1, n):
            source[j] = later
            partial[j + 1] = partial[j] * T[later, j * parts, j * parts]
        volume[members] = partial[n]
        dropped = n - 1 - trailing_zeros(members)


@routine
def _drop_column(T: Floats, old: int, i: int) -> None:
    """Overwrite T[i + 1] with the triangle of the columns after i.

    It comes by Givens rotations from the triangle T[old], which has column i too.
    """
    size = T.shape[2]
    new = i + 1
    for j in range(i + 1, size):
        T[new, i + 1, j] = T[old, i, j]
    for row in range(i + 1, size):
        cosine, sine = givens(T[new, row, row], T[old, row, row])
        for j in range(row, size):
            upper, lower = T[new, row, j], T[old, row, j]
            T[new, row, j] = cosine * upper + sine * lower
            T[new, row + 1, j] = cosine * lower - sine * upper


@routine
def _set_least_losses(
    volume: Floats, unit: float, rule: Rule, scratch: Floats, least_loss: Floats, last_bit: Array
) -> None:
    """Find, for every set, its least loss and the bit of the user that then comes last.

    volume: (set,), the volumes of R / `unit`.
    scratch: (2, _SETS_AT_ONCE n), overwritten.
    least_loss, last_bit: (set,). Overwritten with the results.
    """
    r, losses = scratch[0], scratch[1]
    least_loss[0] = 0.0
    for first in range(1, len(volume), _SETS_AT_ONCE):
        sets = range(first, min(first + _SETS_AT_ONCE, len(volume)))
        # List the r_kk that each member of each set would have as the set's last user.
        # `untried & -untried` is the lowest bit of `untried`.
        count = 0
        for members in sets:
            whole = unit * volume[members]
            untried = members
            while untried:
                r[count] = whole / volume[members ^ (untried & -untried)]
                untried = untried & (untried - 1)
                count += 1
        level_losses(r, count, rule, losses)
        # Go through the same list again, and keep the best member of each set.
        count = 0
        for members in sets:
            best_loss = math.inf
            untried = choice = members  # the lowest bit of `choice` is the best member so far
            while untried:
                loss = least_loss[members ^ (untried & -untried)] + losses[count]
                if loss < best_loss * (1 - ROUNDING):
                    best_loss = loss
                    choice = untried
                untried = untried & (untried - 1)
                count += 1
            least_loss[members] = best_loss
            last_bit[members] = trailing_zeros(choice)


# The beam search


def beams(R: Floats, parts: int, rules: Array, width: int) -> list[Ints]:
    """Return the orders of two beam searches: one from the last place back, one from the first on.

    Method: a *state* is a set of *open* users, which have no place yet. Each step places one more
    user in every possible way, and keeps the `width` best of these *children*. A state is ranked
    by its loss so far plus a guess at the rest: that the open r_kk all equal their geometric mean,
    which no order changes. Of the ways to reach one set, only the best stays. The guess errs in
    different places for the two directions, so both together beat one of twice the width.
    Cost: O(width n^3) for each matrix and rule.

    R: (matrix, row, column), the triangles of A = Q R. It is not changed.
    rules: (rule,).
    Returns: two arrays with the axes (matrix, rule, place).
    """
    tags = np.asarray(np.random.PCG64(0).random_raw(R.shape[1])).view(np.int64)
    return [_beam(R, parts, rules, width, backwards, tags) for backwards in (True, False)]


@kernel
def _beam(R: Floats, parts: int, rules: Array, width: int, backwards: bool, tags: Ints) -> Ints:
    """Return the orders of the search of `beams` in one direction, by matrix, rule and place.

    Going `backwards`, a state holds the dual basis R^-T of its open users, as V-BLAST does. Going
    forwards, it holds their columns with the placed users projected out, as SQRD does. Either way
    a state's order is filled from its end, so a forward order is reversed when it is complete.

    tags: a random 64-bit number for each user. A state's hash is the xor of its placed users' tags.
    """
    count, size, _ = R.shape
    n = size // parts
    best_orders = np.empty((count, len(rules), n), np.int64)
    # These four arrays start with the axes (generation, state). The two generations, `old` and
    # `new`, are the parents and their children in turn.
    bases = workspace(2 * width * size, size).reshape((2, width, size, padded(size)))
    orders = np.empty((2, width, n), np.int64)
    totals = np.empty((2, width, 2))  # the loss so far, and the log volume of the open users
    hashes = np.empty((2, width), np.int64)
    children = workspace(5, width * size + LANES)
    heap = np.empty(width * n, np.int64)
    seen = np.empty(1 << (int(math.log2(width)) + 3), np.int64)
    scratch = np.empty(size)
    for b in range(count):
        for c in range(len(rules)):
            # Start from a single state, in which all users are open.
            old = 0
            states = 1
            if backwards:
                invert(R[b], bases[0, 0])
            else:
                copy_rows(R[b], 0, size, size, bases[0, 0])
            totals[0, 0, 0] = totals[0, 0, 1] = 0.0
            hashes[0, 0] = 0
            for j in range(n):
                orders[0, 0, j] = j
                totals[0, 0, 1] += math.log(R[b, j * parts, j * parts])

            for k in range(n - 1, 0, -1):
                # Rank all the children, and put them in a heap.
                _rank_children(
                    bases[old], parts, backwards, totals[old], states, k, rules[c], children
                )
                rank = children[_RANK]
                waiting = states * (k + 1)
                for child in range(waiting):
                    heap[child] = child
                for at in range(waiting // 2 - 1, -1, -1):
                    _sift_down(heap, waiting, at, rank)

                # Make states of the best children, passing over any set that is there already.
                new = 1 - old
                seen.fill(0)
                states = 0
                while waiting and states < width:
                    child = heap[0]
                    waiting -= 1
                    heap[0] = heap[waiting]
                    _sift_down(heap, waiting, 0, rank)
                    parent, j = divmod(child, k + 1)
                    hashes[new, states] = hashes[old, parent] ^ tags[orders[old, parent, j]]
                    if _add_if_new(hashes[new, states], seen):
                        totals[new, states, 0] = children[_LOSS, child]
                        totals[new, states, 1] = children[_LOG_VOLUME, child]
                        for place in range(n):
                            orders[new, states, place] = orders[old, parent, place]
                        swap_places(orders[new, states], j, k)
                        open_columns = (k + 1) * parts
                        top = size - open_columns
                        copy_rows(bases[old, parent], top, size, open_columns, bases[new, states])
                        place_last(bases[new, states], j, k, parts, scratch)
                        states += 1
                old = new

            # With one place left the guess is exact, so state 0 is the best.
            for place in range(n):
                best_orders[b, c, place] = orders[old, 0, place if backwards else n - 1 - place]
    return best_orders


@routine
def _rank_children(
    bases: Floats,
    parts: int,
    backwards: bool,
    totals: Floats,
    states: int,
    k: int,
    rule: Rule,
    children: Floats,
) -> None:
    """Fill the table of children for so many `states`, each of which has k + 1 open users.

    bases: (state, row, column). The open users have the first columns, and as many last rows.
    totals: (state, 2), the loss so far and the log volume of the open users.
    children: (5, child), with the rows _R to _RANK. Overwritten. The child of state s that places
        its open user j has the index s (k + 1) + j.
    """
    size = bases.shape[1]
    count = states * (k + 1)
    open_columns = (k + 1) * parts
    # Until the next loop, _R holds squared norms and _LOG_VOLUME the parents' values. _RANK
    # serves as scratch until the last loop.
    for s in range(states):
        column_squares(bases[s], size - open_columns, size, (0, open_columns), children[_RANK])
        for j in range(k + 1):
            children[_R, s * (k + 1) + j] = children[_RANK, j * parts]
            children[_LOG_VOLUME, s * (k + 1) + j] = totals[s, 1]
    for first in range(0, count, LANES):
        norm = sqrt(load(children, (_R, first)))
        r = 1.0 / norm if backwards else norm
        log_volume = load(children, (_LOG_VOLUME, first)) - log(r)
        store(children, (_R, first), r)
        store(children, (_LOG_VOLUME, first), log_volume)
        store(children, (_MEAN, first), exp(log_volume * (1 / k)))
    level_losses(children[_R], count, rule, children[_LOSS])
    level_losses(children[_MEAN], count, rule, children[_RANK])
    for s in range(states):
        for child in range(s * (k + 1), (s + 1) * (k + 1)):
            children[_LOSS, child] += totals[s, 0]
    for first in range(0, count, LANES):
        rank = fma(k, load(children, (_RANK, first)), load(children, (_LOSS, first)))
        store(children, (_RANK, first), rank)


@routine
def _sift_down(heap: Ints, size: int, at: int, rank: Floats) -> None:
    """Let heap[at] sink to its place in heap[:size], which has the lowest rank on top.

    heap: indices into `rank`. Overwritten.
    """
    item = heap[at]
    while 2 * at + 1 < size:
        below = 2 * at + 1
        # Adding the comparison picks the lower of the two entries below, without a branch.
        below += rank[heap[min(below + 1, size - 1)]] < rank[heap[below]]
        if not rank[heap[below]] < rank[item]:
            break
        heap[at] = heap[below]
        at = below
    heap[at] = item


@routine
def _add_if_new(key: int, seen: Ints) -> bool:
    """Add a non-zero key to a hash table, and return whether the key was not there before.

    seen: a table with open addressing, whose length is a power of two. 0 marks a free slot.
    """
    slot = (key >> 20) & (len(seen) - 1)
    while seen[slot] != 0 and seen[slot] != key:
        slot = (slot + 1) & (len(seen) - 1)
    is_new = seen[slot] == 0
    seen[slot] = key
    return bool(is_new)
