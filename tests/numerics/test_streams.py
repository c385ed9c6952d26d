import numba
import numpy as np
import pytest
from scipy import stats

from sweep.model.babai.detection import symbols
from sweep.numerics.simd import LANES, from_bits, load, store, to_bits, workspace
from sweep.numerics.streams import NOISE, SIGNAL, normals, philox, stream_key, uniforms
from tests.model.cases import rules
from tests.reference import streams as reference

ALPHA = 1e-4  # for each test of a distribution

# The known answers that come with Random123: counter, key, result.
KNOWN = [
    ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
    ((2**32 - 1,) * 4, (2**32 - 1,) * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    (
        (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
        (0xA4093822, 0x299F31D0),
        (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
    ),
]


@numba.njit
def encrypt(key, words):
    a, b = to_bits(load(words, (0, 0))), to_bits(load(words, (1, 0)))
    c, d = to_bits(load(words, (2, 0))), to_bits(load(words, (3, 0)))
    for i, word in enumerate(philox(key, a, b, c, d)):
        store(words, (i, 0), from_bits(word))


@numba.njit
def fill(key, purpose, matrix, first, u, z):
    uniforms(key, purpose, matrix, first, u)
    normals(key, purpose, matrix, first, z)


@numba.njit
def to_symbols(u, cell):
    for first in range(0, len(u), LANES):
        store(u, first, symbols(load(u, first), cell[0]))


def drawn(key, purpose, matrix, rows, columns):
    u, z = workspace(rows, len(columns)), workspace(rows, len(columns))
    fill(key, purpose, matrix, columns.start, u, z)
    return u[:, : len(columns)], z[:, : len(columns)]


@pytest.mark.parametrize(("counter", "key", "answer"), KNOWN)
def test_philox_gives_the_known_answers(counter, key, answer):
    assert reference.philox(counter, key) == answer
    words = np.repeat(np.array(counter, np.uint64)[:, None], LANES, axis=1)
    encrypt(int(np.array(key, "<u4").view("<i8")[0]), words.view(float))
    assert (np.array(answer, np.uint64) == words.T).all()


@pytest.mark.parametrize("rows", [1, 2, 5])
@pytest.mark.parametrize(
    ("key", "matrix", "first"), [(0, 0, 0), (7, 3, 2**32 - 5), (2**63 - 1, 10**8, 10**12)]
)
def test_streams_are_the_reference_ones_at_any_address(key, matrix, first, rows):
    address = key, SIGNAL, matrix, rows, range(first, first + 40)
    u, z = drawn(*address)
    np.testing.assert_array_equal(u, reference.uniforms(*address))
    np.testing.assert_allclose(z, reference.normals(*address), rtol=0, atol=1e-14)


def test_the_distributions():
    u, z = (values.ravel() for values in drawn(1, NOISE, 0, 20, range(20_000)))
    assert stats.kstest(u, "uniform").pvalue > ALPHA
    assert stats.kstest(z, "norm").pvalue > ALPHA
    assert stats.binomtest(int((abs(z) > 3.5).sum()), len(z), 2 * stats.norm.sf(3.5)).pvalue > ALPHA


def test_neighbouring_streams_are_uncorrelated():
    addresses = [(1, NOISE, 0), (2, NOISE, 0), (1, SIGNAL, 0), (1, NOISE, 1)]
    z = np.concatenate([drawn(*address, 4, range(20_001))[1] for address in addresses])
    lines = np.concatenate([z[:, 1:], z[:, :-1], z[:, 1:] ** 2])
    pairs = np.corrcoef(lines)[np.triu_indices(len(lines), 1)]
    own_square = np.eye(len(lines), k=2 * len(z), dtype=bool)[np.triu_indices(len(lines), 1)]
    limit = stats.norm.isf(ALPHA / 2 / len(pairs)) / np.sqrt(lines.shape[1])
    assert abs(pairs[~own_square]).max() < limit


@pytest.mark.parametrize(("M", "p"), [(1, 0.5), (2, 0.05), (4, 0.3), (32, 0.9), (4, 1.0)])
def test_symbols_follow_the_prior(M, p):
    u = drawn(1, SIGNAL, 0, 1, range(2**17))[0][0]
    x = u.copy()
    to_symbols(x, rules(M, p, 1.0))
    np.testing.assert_array_equal(x, reference.symbols(u, M, p))
    counts = [(x == symbol).sum() for symbol in range(1 - 2 * M, 2 * M, 2)]
    assert stats.chisquare(counts).pvalue > ALPHA
    assert stats.binomtest(int(sum(counts)), len(x), p).pvalue > ALPHA


def test_a_key_depends_on_all_of_its_parts():
    keys = {stream_key(seed, name, n) for seed in (0, 1) for name in "ab" for n in (1, 2)}
    assert len(keys) == 8
    assert all(0 <= key < 2**63 for key in keys)
