"""The paper's listings, with LAPACK's QR in place of every sequence of rotations.

`sp` maps a diagonal to its success probability. The listings compare exactly; a `tie` above 0
makes them read that relative difference as equality, which rounding would otherwise decide.
"""

from itertools import permutations

import numpy as np


def qr(A):
    """The thin factors, with a positive diagonal."""
    Q, R = np.linalg.qr(A)
    signs = np.sign(np.diag(R))
    return Q * signs, R * signs[:, None]


def diagonal(A):
    return np.abs(np.diag(np.linalg.qr(A, mode="r")))


def _swapped(R, j, k):
    R = R.copy()
    R[:, [j, k]] = R[:, [k, j]]
    R = np.linalg.qr(R, mode="r")
    return R * np.sign(np.diag(R))[:, None]


def _first_smallest(values, tie):
    return int(np.argmax(values <= values.min() * (1 + tie)))


def _lsp_column(R, tie):
    return _first_smallest(np.linalg.norm(np.linalg.inv(R).T, axis=0), tie)


def _gsp_column(R, sp, tie):
    k = len(R) - 1
    best, choice = sp(np.diag(R)), k
    for j in range(k):
        candidate = sp(np.diag(_swapped(R, j, k)))
        if candidate - best > tie * best:
            best, choice = candidate, j
    return choice


def _from_the_last(A, choose):
    R, order = qr(A)[1], list(range(A.shape[1]))
    for k in range(len(order) - 1, 0, -1):
        j = choose(R)
        order[j], order[k] = order[k], order[j]
        R = _swapped(R, j, k)[:k, :k]
    return order


def lllp(A, delta=1.0, tie=0.0):
    R, order, k = qr(A)[1], list(range(A.shape[1])), 1
    while k < len(order):
        if delta * R[k - 1, k - 1] ** 2 > (R[k - 1, k] ** 2 + R[k, k] ** 2) * (1 + tie):
            order[k - 1], order[k] = order[k], order[k - 1]
            R, k = _swapped(R, k - 1, k), max(k - 1, 1)
        else:
            k += 1
    return order


def sqrd(A, tie=0.0):
    """By modified Gram-Schmidt on A itself."""
    A, order = np.array(A, float), list(range(A.shape[1]))
    for k in range(len(order) - 1):
        j = k + _first_smallest(np.linalg.norm(A[:, k:], axis=0), tie)
        order[j], order[k] = order[k], order[j]
        A[:, [j, k]] = A[:, [k, j]]
        q = A[:, k] / np.linalg.norm(A[:, k])
        A[:, k + 1 :] -= np.outer(q, q @ A[:, k + 1 :])
    return order


def vblast(A, tie=0.0):
    return _from_the_last(A, lambda R: _lsp_column(R, tie))


def gsp(A, sp, tie=0.0):
    return _from_the_last(A, lambda R: _gsp_column(R, sp, tie))


def msp(A, sp, tie=0.0):
    def choose(R):
        j, before = _lsp_column(R, tie), sp(np.diag(R))
        after = sp(np.diag(_swapped(R, j, len(R) - 1)))
        return _gsp_column(R, sp, tie) if before - after > tie * before else j

    return _from_the_last(A, choose)


def every_order(A):
    """All n! orders, and the diagonal that each gives."""
    orders = np.array(list(permutations(range(A.shape[1]))))
    R = np.linalg.qr(A[:, orders].transpose(1, 0, 2), mode="r")
    return orders, np.abs(np.diagonal(R, axis1=1, axis2=2))


def brute_force(A, sp):
    """The order with the highest SP."""
    orders, diagonals = every_order(A)
    return list(orders[max(range(len(orders)), key=lambda i: sp(diagonals[i]))])
