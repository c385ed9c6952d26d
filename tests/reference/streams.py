"""Philox4x32-10 on Python's integers, and the numbers that the store format derives from it."""

import numpy as np

NOISE, SIGNAL, MATRIX = 0, 1, 2
_WORD = 2**32


def philox(counter, key):
    """Four words from four words of counter and two of key. Arrays of objects work too."""
    (a, b, c, d), (low, high) = counter, key
    for _ in range(10):
        first, second = 0xD2511F53 * a, 0xCD9E8D57 * c
        a, c = second // _WORD ^ b ^ low, first // _WORD ^ d ^ high
        b, d = second % _WORD, first % _WORD
        low, high = (low + 0x9E3779B9) % _WORD, (high + 0xBB67AE85) % _WORD
    return a, b, c, d


def _pairs(key, purpose, matrix, rows, columns):
    column = np.array([list(columns)], object)
    pair = np.arange((rows + 1) // 2).astype(object)[:, None]
    counter = column % _WORD, column // _WORD + 256 * purpose, pair, matrix
    a, b, c, d = philox(counter, (key % _WORD, key // _WORD))
    return [((high * _WORD + low) // 2**12 / 2**52).astype(float) for high, low in ((a, b), (c, d))]


def _interleave(even, odd, rows):
    return np.stack([even, odd], axis=1).reshape(-1, even.shape[1])[:rows]


def uniforms(key, purpose, matrix, rows, columns):
    return _interleave(*_pairs(key, purpose, matrix, rows, columns), rows)


def normals(key, purpose, matrix, rows, columns):
    u, v = _pairs(key, purpose, matrix, rows, columns)
    radius, angle = np.sqrt(-2 * np.log(1 - u)), 2 * np.pi * (v - 0.5)
    return _interleave(radius * np.cos(angle), radius * np.sin(angle), rows)


def symbols(u, M, p):
    """[0, p) is cut into 2M equal parts, for -(2M - 1), ..., 2M - 1; the rest gives 0."""
    values = np.append(np.arange(1 - 2 * M, 2 * M, 2), 0)
    return values[np.searchsorted(np.linspace(0, p, 2 * M + 1), u, side="right") - 1]
