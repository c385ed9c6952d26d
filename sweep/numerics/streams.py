"""Random numbers that are addressed, not drawn in turn.

Each number is a pure function of (key, purpose, matrix, row, column) through Philox4x32-10
(Salmon, Moraes, Dror and Shaw, 2011). So any range of matrices or trials can be made anywhere,
with no state and no skipping, and does not change with NumPy's version. A run that resumes saved
results relies on drawing the same numbers, so these streams are part of the store format.

The key belongs to an ensemble of matrices, and the purpose says what the numbers are for. Each
matrix of the ensemble has, for each purpose, a table of numbers with rows and columns. For noise
and symbols, a column is a trial.

Numbers are made a Vec at a time. A Vec is LANES numbers, and a lane is one place in it.
"""

import hashlib

from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.memory import zeros
from sweep.numerics.simd import (
    LANES,
    Vec,
    entry,
    from_bits,
    iota,
    load,
    splat,
    sqrt,
    store,
    to_bits,
    workspace,
)
from sweep.numerics.special import cos_sin_of_turn, log

# The purposes, all below 2^24. One that needs several draws counts up: MATRIX, MATRIX + 1, ...
NOISE = 0  # the noise of the trials
SIGNAL = 1  # the symbols that are sent
MATRIX = 2  # the entries of the matrices
ACTIVITY = 1 << 21  # the uniforms that decide which users of the complex model send
CSI = ACTIVITY + 1  # the real part of a channel estimate's error; CSI + 1 is the imaginary part
# The last three serve rare sampling, which is importance sampling of rare errors.
FADING = 1 << 22  # the draws that put matrices into a deep fade
FAILING = 1 << 23  # the draws of trials that are conditioned on failing
AIMING = FAILING + 2  # the choices by which a trial is aimed at an error

_LOW_32 = 0xFFFFFFFF  # the mask of the low half of a 64-bit word


def stream_key(seed: int, name: str, n: int) -> int:
    """Return the 63-bit key of the random numbers of the ensemble with this name and size n."""
    digest = hashlib.blake2b(f"{seed}/{name}/{n}".encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


@kernel
def normal_matrices(key: int, purpose: int, indices: Ints, m: int, n: int) -> Floats:
    """Return the first m rows and n columns of each given matrix's table of standard normals.

    Where rows are short, each lane takes a matrix instead of a column.

    indices: (matrix,), the numbers of the matrices.
    Returns: (matrix, m, n).
    """
    count = len(indices)
    out = zeros((count, m, n))
    matrix_of_lane = zeros((LANES,))
    has_matrix_per_lane = n < 2 * LANES and count >= LANES
    together = LANES if has_matrix_per_lane else 1  # how many matrices are drawn at once
    drawn = workspace(m, n * together)
    for first in range(0, count, together):
        wanted = min(together, count - first)
        for b in range(LANES):  # The lanes beyond the wanted matrices repeat the first.
            matrix_of_lane[b] = indices[first + (b if b < wanted else 0)]
        columns = iota() if together == 1 else splat(0.0)
        _fill(key, purpose, load(matrix_of_lane, 0), columns, LANES // together, True, drawn)
        for b in range(wanted):
            for i in range(m):
                for j in range(n):
                    out[first + b, i, j] = entry(drawn, (i, j * together + b))
    return out


@inline
def uniforms(key: int, purpose: int, matrix: int, first: int, out: Floats) -> None:
    """Overwrite `out` with the uniforms in [0, 1) of matrix number `matrix`, from column `first`.

    out: (row, column), with rows that are whole Vecs long.
    """
    _fill(key, purpose, splat(matrix), iota() + first, LANES, False, out)


@inline
def normals(key: int, purpose: int, matrix: int, first: int, out: Floats) -> None:
    """Overwrite `out` with the standard normals of matrix number `matrix`, from column `first`.

    out: (row, column), with rows that are whole Vecs long.
    """
    _fill(key, purpose, splat(matrix), iota() + first, LANES, True, out)


@inline
def draw_in_lanes(
    key: int, purpose: int, matrices: Vec, columns: Vec, normal: bool, out: Floats
) -> None:
    """Overwrite `out` (row, lane) so that lane i holds column columns[i] of matrix matrices[i].

    The numbers are standard normals if `normal`, and else uniforms in [0, 1).
    """
    _fill(key, purpose, matrices, columns, 0, normal, out)


@inline
def across_matrices(
    key: int, purpose: int, first: int, column: int, normal: bool, out: Floats
) -> None:
    """Overwrite `out` (row, lane) with one column of the LANES matrices from number `first` on.

    The numbers are standard normals if `normal`, and else uniforms in [0, 1).
    """
    _fill(key, purpose, iota() + first, splat(column), 0, normal, out)


@inline
def philox(key: int, a: Vec, b: Vec, c: Vec, d: Vec) -> tuple[Vec, Vec, Vec, Vec]:
    """Return the four random 32-bit words that Philox's ten rounds make of the counter a, b, c, d.

    Each word is in the low half of its lane.
    """
    key_low = key & _LOW_32
    key_high = (key >> 32) & _LOW_32
    for _ in range(10):
        product_a = (a & _LOW_32) * 0xD2511F53
        product_c = (c & _LOW_32) * 0xCD9E8D57
        a = (product_c >> 32) ^ b ^ key_low
        b = product_c
        c = (product_a >> 32) ^ d ^ key_high
        d = product_a
        key_low += 0x9E3779B9
        key_high += 0xBB67AE85
    return a & _LOW_32, b & _LOW_32, c & _LOW_32, d & _LOW_32


@routine
def _fill(
    key: int, purpose: int, matrices: Vec, columns: Vec, step: int, normal: bool, out: Floats
) -> None:
    """Overwrite `out` with uniforms of 52 bits each, or with standard normals if `normal`.

    One counter gives the numbers of two rows. Its four words are the column's low 32 bits, the
    purpose above the column's high 8 bits, row // 2, and the matrix.

    matrices, columns: the matrix and the column of each lane, in the first Vec of a row. The
        columns rise by `step` from each Vec to the next.
    out: (row, place), with rows that are whole Vecs long.
    """
    matrix = _to_integers(matrices)
    column = _to_integers(columns)
    for place in range(0, out.shape[1], LANES):
        purpose_word = (column >> 32) | (purpose << 8)
        c = d = purpose_word  # This only gives them a value, should `out` have no rows.
        for row in range(0, len(out), 2):
            row_word = (column & 0) | (row >> 1)  # `column & 0` makes it a Vec of words.
            a, b, c, d = philox(key, column, purpose_word, row_word, matrix)
            # To spare a branch, a last row without a partner is written twice.
            partner = row + (row + 1 < len(out))
            store(out, (partner, place), _to_uniform(c, d))
            store(out, (row, place), _to_uniform(a, b))
        if normal:
            _to_normals(out, place, _to_uniform(c, d))
        column = column + step


@inline
def _to_integers(numbers: Vec) -> Vec:
    """Convert a Vec of whole numbers below 2^40 from reals to words."""
    return to_bits(numbers + 2.0**52) & 0xFFFFFFFFFF


@inline
def _to_uniform(high: Vec, low: Vec) -> Vec:
    """Return a number in [0, 1) from two 32-bit words, whose top 52 bits become its fraction."""
    return from_bits((high << 20) | (low >> 12) | 0x3FF0000000000000) - 1.0


@inline
def _to_normals(out: Floats, place: int, spare: Vec) -> None:
    """Turn the uniforms in the Vecs out[:, place] into normals, by Box and Muller's transform.

    Rows go in pairs: the first gives a radius, and the second an angle. `spare` gives the angle of
    a last row that has no partner. Each step has a loop of its own, short enough for the processor
    to overlap several turns.
    """
    for row in range(0, len(out), 2):
        store(out, (row, place), sqrt(-2.0 * log(1.0 - load(out, (row, place)))))
    for row in range(0, len(out), 2):
        partner = min(row + 1, len(out) - 1)
        radius = load(out, (row, place))
        turn = load(out, (partner, place))
        cosine, sine = cos_sin_of_turn((turn if partner > row else spare) - 0.5)
        store(out, (partner, place), radius * sine)
        store(out, (row, place), radius * cosine)
