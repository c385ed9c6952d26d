"""Products of real or complex vectors and matrices, with a problem of its own in each lane.

The processor works on a Vec of LANES numbers at once, and a lane is one place in a Vec. A bundle is
LANES problems of the same size, one in each lane, so the lane is the last axis of every array:

    a vector    (part, entry, lane)
    a matrix    (column, part, row, lane), which is a stack of its columns
    a number    a pair of Vecs, whose second is 0 if the number is real

There is one part if the values are real, and two if they are complex. So a complex vector is, in
memory, the real one [Re; Im]. A kernel built on these operations serves real and complex data.
"""

from typing import TypeAlias

from sweep.numerics.arrays import Floats
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.memory import empty, zeros
from sweep.numerics.simd import LANES, Vec, fma, load, splat, store

Number: TypeAlias = tuple[Vec, Vec]  # the real and the imaginary part
Span: TypeAlias = tuple[int, int]  # the first index, and the one after the last

GROUP = 8  # how many vectors, or columns, a loop takes together so that they stay in the cache


@kernel
def times(matrices: Floats, vectors: Floats) -> Floats:
    """Return M v for each bundle's matrix M and each of the bundle's vectors v.

    matrices: (bundle, column, part, row, lane).
    vectors: (bundle, vector, part, column, lane).
    Returns: (bundle, vector, part, row, lane).
    """
    bundles, columns, parts, rows, _ = matrices.shape
    out = zeros((bundles, vectors.shape[1], parts, rows, LANES))
    for b in range(bundles):
        for v in range(vectors.shape[1]):
            for k in range(columns):
                real, imaginary = get(vectors[b, v], k)
                add_multiple(out[b, v], matrices[b, k], real, imaginary)
    return out


@kernel
def adjoint_times(matrices: Floats, vectors: Floats) -> Floats:
    """Return M^H v for each bundle's matrix M and each of the bundle's vectors v.

    matrices: (bundle, column, part, row, lane).
    vectors: (bundle, vector, part, row, lane).
    Returns: (bundle, vector, part, column, lane).
    """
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
def gram(matrices: Floats) -> Floats:
    """Return the Gram matrix M^H M of each matrix M.

    matrices: (bundle, column, part, row, lane).
    Returns: (bundle, column, part, column, lane).
    """
    bundles, columns, parts, _, _ = matrices.shape
    out = empty((bundles, columns, parts, columns, LANES))
    for b in range(bundles):
        set_gram(matrices[b], False, out[b])
    return out


@inline
def get(vector: Floats, k: int) -> Number:
    """Return the real and the imaginary part of entry k of a vector."""
    real = load(vector, (0, k))
    imaginary = load(vector, (1, k)) if len(vector) == 2 else splat(0.0)
    return real, imaginary


@inline
def put(vector: Floats, k: int, real: Vec, imaginary: Vec) -> None:
    """Set entry k of a vector. A real vector ignores the imaginary part."""
    store(vector, (0, k), real)
    if len(vector) == 2:
        store(vector, (1, k), imaginary)


@inline
def inner(a: Floats, b: Floats, first: int, last: int) -> Number:
    """Return the inner product a^H b of two vectors, over the entries first..last-1.

    The terms go into several separate sums, which keeps the processor's pipelines full.
    """
    if len(a) == 2:
        re_re = im_im = re_im = im_re = splat(0.0)  # named after the part of a and the part of b
        for k in range(first, last):
            a_real, a_imaginary = load(a, (0, k)), load(a, (1, k))
            b_real, b_imaginary = load(b, (0, k)), load(b, (1, k))
            re_re = fma(a_real, b_real, re_re)
            im_im = fma(a_imaginary, b_imaginary, im_im)
            re_im = fma(a_real, b_imaginary, re_im)
            im_re = fma(a_imaginary, b_real, im_re)
        return re_re + im_im, re_im - im_re

    even = odd = splat(0.0)
    k = first
    while k + 1 < last:
        even = fma(load(a, (0, k)), load(b, (0, k)), even)
        odd = fma(load(a, (0, k + 1)), load(b, (0, k + 1)), odd)
        k += 2
    if k < last:
        even = fma(load(a, (0, k)), load(b, (0, k)), even)
    return even + odd, splat(0.0)


@inline
def add_multiple(vector: Floats, a: Floats, real: Vec, imaginary: Vec) -> None:
    """Add (real + i imaginary) times the vector `a` to `vector`, in place."""
    for k in range(a.shape[1]):
        old_real, old_imaginary = get(vector, k)
        a_real, a_imaginary = get(a, k)
        new_real = fma(a_real, real, fma(a_imaginary, -imaginary, old_real))
        new_imaginary = fma(a_imaginary, real, fma(a_real, imaginary, old_imaginary))
        put(vector, k, new_real, new_imaginary)


@routine
def set_adjoint_times(
    M: Floats, columns: Span, v: Floats, rows: Span, out: Floats, lower: bool = False
) -> None:
    """Set entry k of `out` to M[k]^H v, summed over `rows`, for each column k in `columns`.

    Two complex columns or four real ones go together, so that each load of v serves four sums.
    Where the columns run out, the last one is repeated.

    M: (column, part, row, lane). With `lower`, it is 0 above its diagonal, which saves work.
    v: (part, row, lane).
    out: (part, column, lane). Only the entries in `columns` are overwritten.
    """
    last = columns[1] - 1
    for k in range(columns[0], columns[1], 4 // len(v)):
        a, b = M[k], M[min(k + 1, last)]
        first_row = max(k, rows[0]) if lower else rows[0]
        if len(v) == 2:
            a_real = a_imaginary = b_real = b_imaginary = splat(0.0)  # of a^H v and of b^H v
            for i in range(first_row, rows[1]):
                v_real, v_imaginary = load(v, (0, i)), load(v, (1, i))
                real, imaginary = load(a, (0, i)), load(a, (1, i))
                a_real = fma(imaginary, v_imaginary, fma(real, v_real, a_real))
                a_imaginary = fma(-imaginary, v_real, fma(real, v_imaginary, a_imaginary))
                real, imaginary = load(b, (0, i)), load(b, (1, i))
                b_real = fma(imaginary, v_imaginary, fma(real, v_real, b_real))
                b_imaginary = fma(-imaginary, v_real, fma(real, v_imaginary, b_imaginary))
            put(out, min(k + 1, last), b_real, b_imaginary)
            put(out, k, a_real, a_imaginary)
        else:
            c, d = M[min(k + 2, last)], M[min(k + 3, last)]
            a_sum = b_sum = c_sum = d_sum = splat(0.0)
            for i in range(first_row, rows[1]):
                v_real = load(v, (0, i))
                a_sum = fma(load(a, (0, i)), v_real, a_sum)
                b_sum = fma(load(b, (0, i)), v_real, b_sum)
                c_sum = fma(load(c, (0, i)), v_real, c_sum)
                d_sum = fma(load(d, (0, i)), v_real, d_sum)
            store(out, (0, min(k + 3, last)), d_sum)
            store(out, (0, min(k + 2, last)), c_sum)
            store(out, (0, min(k + 1, last)), b_sum)
            store(out, (0, k), a_sum)


@routine
def set_gram(M: Floats, lower: bool, G: Floats) -> None:
    """Overwrite G with M^H M, for one bundle.

    M: (column, part, row, lane). With `lower`, it is 0 above its diagonal, which saves work.
    G: (column, part, column, lane).
    """
    columns, parts, rows, _ = M.shape
    width = 4 // parts
    for first in range(0, columns, width):  # A few columns stay in the cache as the others pass by.
        for j in range(first, columns):
            span = first, min(first + width, j + 1)
            first_row = j if lower else 0
            set_adjoint_times(M, span, M[j], (first_row, rows), G[j], False)
            for k in range(span[0], span[1]):  # G is Hermitian, which gives its lower triangle.
                real, imaginary = get(G[j], k)
                put(G[k], j, real, -imaginary)
