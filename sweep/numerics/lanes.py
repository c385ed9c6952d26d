"""Real or complex vectors and matrices, with a problem of its own in each lane.

A vector has the axes (part, entry, lane), with one part if it is real and two if it is complex. So
a complex vector is, in memory, the real one [Re; Im]. A matrix is a stack of its columns. A number
is a pair of Vecs, whose second is 0 if it is real. Kernels that are written on these few operations
serve both fields.
"""

from typing import TypeAlias

from sweep.numerics.arrays import Floats
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.memory import empty, zeros
from sweep.numerics.simd import LANES, Vec, fma, load, splat, store

Number: TypeAlias = tuple[Vec, Vec]
Span: TypeAlias = tuple[int, int]  # the first index, and the one after the last

GROUP = 8  # vectors that meet a column while it is in the nearest cache


@inline
def get(vector: Floats, k: int) -> Number:
    """Entry k."""
    return load(vector, (0, k)), load(vector, (1, k)) if len(vector) == 2 else splat(0.0)


@inline
def put(vector: Floats, k: int, real: Vec, imaginary: Vec) -> None:
    """Set entry k."""
    store(vector, (0, k), real)
    if len(vector) == 2:
        store(vector, (1, k), imaginary)


@inline
def inner(a: Floats, b: Floats, first: int, last: int) -> Number:
    """a^H b over the entries first..last-1. Separate sums keep the processor's pipelines full."""
    one = two = three = four = splat(0.0)
    if len(a) == 2:
        for k in range(first, last):
            a_real, a_imaginary = load(a, (0, k)), load(a, (1, k))
            b_real, b_imaginary = load(b, (0, k)), load(b, (1, k))
            one, two = fma(a_real, b_real, one), fma(a_imaginary, b_imaginary, two)
            three, four = fma(a_real, b_imaginary, three), fma(a_imaginary, b_real, four)
        return one + two, three - four
    k = first
    while k + 1 < last:
        one = fma(load(a, (0, k)), load(b, (0, k)), one)
        two = fma(load(a, (0, k + 1)), load(b, (0, k + 1)), two)
        k += 2
    if k < last:
        one = fma(load(a, (0, k)), load(b, (0, k)), one)
    return one + two, three


@routine
def set_adjoint_times(
    M: Floats, columns: Span, v: Floats, rows: Span, out: Floats, lower: bool = False
) -> None:
    """out[k] <- M[k]^H v over some rows and columns k. With `lower`, M is 0 above its diagonal.

    Several columns go together, so that each load of v serves four sums.
    """
    last = columns[1] - 1
    for k in range(columns[0], columns[1], 4 // len(v)):
        one = two = three = four = splat(0.0)
        a, b, first = M[k], M[min(k + 1, last)], max(k, rows[0]) if lower else rows[0]
        if len(v) == 2:
            for i in range(first, rows[1]):
                x, y = load(v, (0, i)), load(v, (1, i))
                real, imaginary = load(a, (0, i)), load(a, (1, i))
                one = fma(imaginary, y, fma(real, x, one))
                two = fma(-imaginary, x, fma(real, y, two))
                real, imaginary = load(b, (0, i)), load(b, (1, i))
                three = fma(imaginary, y, fma(real, x, three))
                four = fma(-imaginary, x, fma(real, y, four))
            put(out, min(k + 1, last), three, four)
            put(out, k, one, two)
            continue
        c, d = M[min(k + 2, last)], M[min(k + 3, last)]
        for i in range(first, rows[1]):
            x = load(v, (0, i))
            one, two = fma(load(a, (0, i)), x, one), fma(load(b, (0, i)), x, two)
            three, four = fma(load(c, (0, i)), x, three), fma(load(d, (0, i)), x, four)
        store(out, (0, min(k + 3, last)), four)
        store(out, (0, min(k + 2, last)), three)
        store(out, (0, min(k + 1, last)), two)
        store(out, (0, k), one)


@inline
def add_multiple(vector: Floats, a: Floats, real: Vec, imaginary: Vec) -> None:
    """vector <- vector + (real + i imaginary) a."""
    for k in range(a.shape[1]):
        (x, y), (u, v) = get(vector, k), get(a, k)
        put(vector, k, fma(u, real, fma(v, -imaginary, x)), fma(v, real, fma(u, imaginary, y)))


@kernel
def adjoint_times(matrices: Floats, vectors: Floats) -> Floats:
    """M^H v, for each bundle's matrix and each of its vectors."""
    bundles, columns, parts, rows, _ = matrices.shape
    count = vectors.shape[1]
    out = empty((bundles, count, parts, columns, LANES))
    for b in range(bundles):
        for group in range(0, count, GROUP):
            for k in range(0, columns, GROUP):
                span = k, min(k + GROUP, columns)
                for v in range(group, min(group + GROUP, count)):
                    set_adjoint_times(matrices[b], span, vectors[b, v], (0, rows), out[b, v])
    return out


@kernel
def times(matrices: Floats, vectors: Floats) -> Floats:
    """M v, likewise."""
    bundles, columns, parts, rows, _ = matrices.shape
    out = zeros((bundles, vectors.shape[1], parts, rows, LANES))
    for b in range(bundles):
        for v in range(vectors.shape[1]):
            for k in range(columns):
                real, imaginary = get(vectors[b, v], k)
                add_multiple(out[b, v], matrices[b, k], real, imaginary)
    return out


@routine
def set_gram(M: Floats, lower: bool, G: Floats) -> None:
    """G <- M^H M. With `lower`, M is zero above its diagonal."""
    columns, parts, rows, _ = M.shape
    width = 4 // parts
    for first in range(0, columns, width):  # a few columns stay near, while the others pass by
        for j in range(first, columns):
            span = first, min(first + width, j + 1)
            set_adjoint_times(M, span, M[j], (j if lower else 0, rows), G[j], False)
            for k in range(span[0], span[1]):
                real, imaginary = get(G[j], k)
                put(G[k], j, real, -imaginary)


@kernel
def gram(matrices: Floats) -> Floats:
    """M^H M for each bundle."""
    bundles, columns, parts, _, _ = matrices.shape
    out = empty((bundles, columns, parts, columns, LANES))
    for b in range(bundles):
        set_gram(matrices[b], False, out[b])
    return out
