"""Random numbers that are addressed, not drawn in turn.

Each number is a pure function of (key, purpose, matrix, row, column) through Philox4x32-10
(Salmon, Moraes, Dror and Shaw, 2011). So any range of matrices or trials can be made anywhere,
with no state and no skipping, and does not change with NumPy's version. Stores resume on these
streams: they are part of the store format.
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
from sweep.numerics.special import circle, log

# Purposes, all below 2^24. A matrix type that needs several draws uses MATRIX, MATRIX + 1, ...
# Rare sampling counts up likewise: from FADING for its matrices, from FAILING for its trials.
NOISE, SIGNAL, MATRIX, FADING, FAILING = 0, 1, 2, 1 << 22, 1 << 23
# The lots that decide which complex users send, and the two parts of a channel estimate's error
ACTIVITY, CSI = 1 << 21, (1 << 21) + 1
AIMING = FAILING + 2  # the choices by which a trial is aimed at an error

_LOW = 0xFFFFFFFF


def stream_key(seed: int, name: str, n: int) -> int:
    """The 63-bit key of all that is random about one ensemble."""
    digest = hashlib.blake2b(f"{seed}/{name}/{n}".encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


@inline
def philox(key: int, a: Vec, b: Vec, c: Vec, d: Vec) -> tuple[Vec, Vec, Vec, Vec]:
    """Ten rounds on a counter of four 32-bit words, each in the low half of its lane."""
    low, high = key & _LOW, (key >> 32) & _LOW
    for _ in range(10):
        first, second = (a & _LOW) * 0xD2511F53, (c & _LOW) * 0xCD9E8D57
        a, b, c, d = (second >> 32) ^ b ^ low, second, (first >> 32) ^ d ^ high, first
        low, high = low + 0x9E3779B9, high + 0xBB67AE85
    return a & _LOW, b & _LOW, c & _LOW, d & _LOW


@inline
def _unit(high: Vec, low: Vec) -> Vec:
    return from_bits((high << 20) | (low >> 12) | 0x3FF0000000000000) - 1.0


@inline
def _words(numbers: Vec) -> Vec:
    """Whole numbers below 2^40, as integers."""
    return to_bits(numbers + 2.0**52) & 0xFFFFFFFFFF


@inline
def _to_normals(out: Floats, place: int, last: Vec) -> None:
    """Box and Muller's transform of pairs of rows. `last` is the partner of a row that has none.

    Each step has a loop of its own, short enough for the processor to overlap several turns.
    """
    for row in range(0, len(out), 2):
        store(out, (row, place), sqrt(-2.0 * log(1.0 - load(out, (row, place)))))
    for row in range(0, len(out), 2):
        partner = min(row + 1, len(out) - 1)
        radius, turn = load(out, (row, place)), load(out, (partner, place))
        cosine, sine = circle((turn if partner > row else last) - 0.5)
        store(out, (partner, place), radius * sine)
        store(out, (row, place), radius * cosine)


@routine
def _fill(
    key: int, purpose: int, matrices: Vec, columns: Vec, step: int, normal: bool, out: Floats
) -> None:
    """Give each lane of a row its own matrix and column. Columns rise by `step` from Vec to Vec.

    One counter gives the numbers of two rows: uniforms of 52 bits each, or standard normals.
    """
    matrix, column = _words(matrices), _words(columns)
    for place in range(0, out.shape[1], LANES):
        high = (column >> 32) | (purpose << 8)
        c = d = high
        for row in range(0, len(out), 2):
            a, b, c, d = philox(key, column, high, (column & 0) | (row >> 1), matrix)
            store(out, (row + (row + 1 < len(out)), place), _unit(c, d))
            store(out, (row, place), _unit(a, b))
        if normal:
            _to_normals(out, place, _unit(c, d))
        column = column + step


@inline
def uniforms(key: int, purpose: int, matrix: int, first: int, out: Floats) -> None:
    """Fill a workspace with uniforms in [0, 1). Its column 0 is the stream's column `first`."""
    _fill(key, purpose, splat(matrix), iota() + first, LANES, False, out)


@inline
def normals(key: int, purpose: int, matrix: int, first: int, out: Floats) -> None:
    """Like `uniforms`, with standard normals."""
    _fill(key, purpose, splat(matrix), iota() + first, LANES, True, out)


@inline
def in_lanes(
    key: int, purpose: int, matrices: Vec, columns: Vec, normal: bool, out: Floats
) -> None:
    """Uniforms or normals, from a matrix and a column of each lane's own."""
    _fill(key, purpose, matrices, columns, 0, normal, out)


@inline
def across_matrices(
    key: int, purpose: int, first: int, column: int, normal: bool, out: Floats
) -> None:
    """One column of the uniforms or normals, for the LANES matrices from number `first` on."""
    _fill(key, purpose, iota() + first, splat(column), 0, normal, out)


@kernel
def normal_matrices(key: int, purpose: int, indices: Ints, m: int, n: int) -> Floats:
    """The first m rows and n columns of the normals, for each of these matrix numbers.

    Where rows are short, each lane takes a matrix instead of a column.
    """
    count = len(indices)
    out, numbers = zeros((count, m, n)), zeros((LANES,))
    together = LANES if n < 2 * LANES and count >= LANES else 1
    work = workspace(m, n * together)
    for first in range(0, count, together):
        here = min(together, count - first)
        for b in range(LANES):
            numbers[b] = indices[first + (b if b < here else 0)]
        columns = iota() if together == 1 else splat(0.0)
        _fill(key, purpose, load(numbers, 0), columns, LANES // together, True, work)
        for b in range(here):
            for i in range(m):
                for j in range(n):
                    out[first + b, i, j] = entry(work, (i, j * together + b))
    return out
