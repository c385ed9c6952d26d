"""The complex model, a frame at a time, in the user's units. A frame has a row for each slot."""

import itertools

import numpy as np

from tests.reference import streams

ACTIVITY, CSI = 2**21, 2**21 + 1


def frame(key, matrix, trial, shape, alphabet, p, slots=1, active=None):
    """The symbols (slots, tx) and the unit noise (slots, rx) that the streams give."""
    (rx, tx), column = shape, [trial]
    u = streams.uniforms(key, streams.SIGNAL, matrix, 2 * slots * tx, column).reshape(slots, 2, tx)
    v = streams.normals(key, streams.NOISE, matrix, 2 * slots * rx, column).reshape(slots, 2, rx)
    if alphabet.M:
        parts = alphabet.unit * streams.symbols(u, alphabet.M, 1.0)
        x = parts[:, 0] + 1j * parts[:, 1]
    else:
        x = np.array(alphabet.points)[(u[:, 0] * alphabet.size).astype(int)]
    lots = streams.uniforms(key, ACTIVITY, matrix, tx, column)[:, 0]
    sends = lots.argsort().argsort() < active if active else lots < p
    return x * sends, v[:, 0] + 1j * v[:, 1]


def channel_error(key, matrix, shape):
    real, imaginary = (
        streams.normals(key, CSI + i, matrix, shape[0], range(shape[1])) for i in (0, 1)
    )
    return real + 1j * imaginary


def decide(centres, variance, points, p):
    """The likeliest frame of one user, from centres with this complex noise variance."""
    points = np.array(points)
    nearest = points[np.abs(centres[:, None] - points).argmin(axis=1)]
    if p == 1:
        return nearest
    sending = np.log(p) - len(centres) * np.log(len(points))
    sending -= np.sum(np.abs(centres - nearest) ** 2) / variance
    silent = np.log(1 - p) - np.sum(np.abs(centres) ** 2) / variance
    return nearest * (sending > silent)


def linear(H, y, points, p, sigma, is_mmse):
    """The unbiased filter, then each user at the variance of its noise and interference."""
    N0, identity = 2 * sigma**2, np.eye(H.shape[1])
    W = np.linalg.solve(H.conj().T @ H + is_mmse * N0 / p * identity, H.conj().T)
    W /= np.diag(W @ H)[:, None]
    variance = N0 * np.sum(np.abs(W) ** 2, axis=1) + p * np.sum(
        np.abs(W @ H - identity) ** 2, axis=1
    )
    return np.transpose([decide(c, w, points, p) for c, w in zip(W @ y.T, variance, strict=True)])


def sic(H, y, points, p, sigma, is_mmse, order):
    """Filter for the last open user, decide on it, and subtract it from y."""
    x = np.zeros((len(y), H.shape[1]), complex)
    for k in reversed(range(len(order))):
        x[:, order[k]] = linear(H[:, order[: k + 1]], y - x @ H.T, points, p, sigma, is_mmse)[:, k]
    return x


def sqrd(B):
    """Wübben's sorted Gram-Schmidt process."""
    B, order = B.copy(), []
    for _ in range(B.shape[1]):
        norms = np.linalg.norm(B, axis=0)
        order.append(min(set(range(B.shape[1])) - set(order), key=norms.__getitem__))
        q = B[:, order[-1]] / norms[order[-1]]
        B -= np.outer(q, q.conj() @ B)
    return order


def vblast(B):
    """The user with the shortest row of the pseudo-inverse is detected first, so it stands last."""
    left, order = list(range(B.shape[1])), []
    while left:
        order.insert(0, left.pop(np.linalg.norm(np.linalg.pinv(B[:, left]), axis=1).argmin()))
    return order


def counts(found, sent, alphabet):
    """Of one frame."""
    allowed = np.array([*alphabet.points, 0])
    answers, words = (np.abs(x[..., None] - allowed).argmin(axis=-1) for x in (found, sent))
    zero = alphabet.size
    answered, sends = (answers != zero).any(axis=0), (words != zero).any(axis=0)
    bits = [
        np.log2(alphabet.size) / 2 if answer == zero else int(answer ^ word).bit_count()
        for answer, word in zip(answers[words != zero], words[words != zero], strict=True)
    ]
    return {
        "successes": (answers == words).all(),
        "symbol_errors": (answers != words).sum(),
        "qam_errors": (answers != words).sum(),
        "active": sends.sum(),
        "bit_errors": sum(bits),
        "false_alarms": (answered & ~sends).sum(),
        "misses": (sends & ~answered).sum(),
    }


def _toll(points, p, sigma, slots):
    """What an active user pays in ||y - H x||^2."""
    return 2 * sigma**2 * (np.log((1 - p) / p) + slots * np.log(len(points))) if p < 1 else 0.0


def best(H, y, points, p, sigma):
    """The likeliest of all frames."""
    frames = [*itertools.product(points, repeat=len(y)), *[(0,) * len(y)] * (p < 1)]
    x = np.array(list(itertools.product(frames, repeat=H.shape[1]))).swapaxes(1, 2)
    costs = np.sum(np.abs(y - x @ H.T) ** 2, axis=(1, 2))
    return x[np.argmin(costs + _toll(points, p, sigma, len(y)) * x.any(axis=1).sum(axis=1))]


def kbest(H, y, points, p, sigma, k):
    """From the last user to the first, on the MMSE-extended matrix, for one slot."""
    n, a = H.shape[1], 2 * sigma**2 / p
    Q, R = np.linalg.qr(np.vstack([H, np.sqrt(a) * np.eye(n)]))
    c, paths = Q[: len(H)].conj().T @ y, [()]

    def cost(path):
        x, level = np.array(path), n - len(path)
        distance = np.sum(np.abs(c[level:] - R[level:, level:] @ x) ** 2) - a * np.sum(abs(x) ** 2)
        return distance + _toll(points, p, sigma, 1) * np.count_nonzero(x)

    for _ in range(n):
        paths = sorted(((s, *path) for path in paths for s in [*points, *[0] * (p < 1)]), key=cost)[
            :k
        ]
    return paths[0]


def every_order(n):
    return map(list, itertools.permutations(range(n)))


def orders(H, log_sp):
    """By strategy, from a fresh QR for every comparison."""

    def swapped(order, j, k):
        order = list(order)
        order[j], order[k] = order[k], order[j]
        return order

    def triangle(order):
        return abs(np.linalg.qr(H[:, order], "r"))

    n, lllp, k = H.shape[1], list(range(H.shape[1])), 1
    while k < n:
        R = triangle(lllp)
        is_better = R[k - 1, k - 1] ** 2 > R[k - 1, k] ** 2 + R[k, k] ** 2
        lllp, k = (swapped(lllp, k - 1, k), max(k - 1, 1)) if is_better else (lllp, k + 1)
    gsp = msp = list(range(n))
    for k in range(n - 1, 0, -1):
        gsp = max((swapped(gsp, j, k) for j in range(k + 1)), key=lambda x: log_sp(H[:, x]))
        rivals = [swapped(msp, j, k) for j in range(k + 1)]
        lsp = max(rivals, key=lambda order: triangle(order)[k, k])
        is_safe = log_sp(H[:, lsp]) >= log_sp(H[:, msp])
        msp = lsp if is_safe else max(rivals, key=lambda x: log_sp(H[:, x]))
    return {"lllp": lllp, "sqrd": sqrd(H), "lsp": vblast(H), "gsp": gsp, "msp": msp}
