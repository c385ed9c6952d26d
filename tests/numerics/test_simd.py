import mpmath
import numba
import numpy as np
import pytest

from sweep.numerics import simd, special
from sweep.numerics.simd import LANES, load, store

EPS = np.finfo(float).eps


@numba.njit
def operations(a, b, out):
    x, y = load(a, 0), load(b, 0)
    store(out, (0, 0), (2.0 - x) * y / 3 + -x)
    store(out, (1, 0), simd.fma(x, 4.0, y))
    store(out, (2, 0), simd.sqrt(abs(x)))
    store(out, (3, 0), simd.ceil(x) + 8 * simd.floor(y))
    store(out, (4, 0), simd.copysign(x, y))
    store(out, (5, 0), simd.minimum(x, y) + 8 * simd.maximum(x, 0.5))
    store(out, (6, 0), simd.where(x < y, 1.0, 0.0) + simd.where(x <= y, 2.0, 0.0))
    store(out, (7, 0), simd.where(x > y, x, 0.0) + simd.where(x == y, 8.0, y))
    store(out, (8, 0), simd.where(x != y, simd.iota(), simd.splat(-1.0)))
    store(out, (9, 0), simd.from_bits(((simd.to_bits(x) << 1) >> 1) ^ simd.to_bits(y)))
    store(out, (10, 0), simd.horner(x, (2.0, -1.0, 3.0)))
    return simd.total(x), simd.lane(x, 3), simd.any_lane(x == b[2]), simd.any_lane(x > 9.0)


def test_each_lane_does_what_numpy_does():
    x, y = np.random.default_rng(0).integers(-12, 13, (2, LANES)) / 4
    y[2], out = x[2], np.empty((11, LANES))
    assert operations(x, y, out) == (x.sum(), x[3], True, False)
    expected = [
        (2 - x) * y / 3 - x,
        4 * x + y,
        np.sqrt(abs(x)),
        np.ceil(x) + 8 * np.floor(y),
        np.copysign(x, y),
        np.minimum(x, y) + 8 * np.maximum(x, 0.5),
        (x < y) + 2.0 * (x <= y),
        x * (x > y) + np.where(x == y, 8, y),
        np.where(x != y, np.arange(LANES), -1),
        (abs(x).view(np.uint64) ^ y.view(np.uint64)).view(float),
        2 * x * x - x + 3,
    ]
    np.testing.assert_array_equal(out, expected)


@pytest.mark.parametrize("columns", [1, LANES - 1, LANES, LANES + 1])
def test_a_workspace_is_aligned_zeros_in_whole_vecs(columns):
    W = simd.workspace(3, columns)
    assert W.shape == (3, -(-columns // LANES) * LANES)
    assert W.ctypes.data % 64 == 0
    assert not W.any()


@numba.njit
def evaluate(x, out):
    for first in range(0, len(x), LANES):
        lanes = load(x, first)
        cosine, sine = special.cos_sin_of_turn(lanes)
        store(out, (0, first), special.exp(lanes))
        store(out, (1, first), special.log(lanes))
        store(out, (2, first), special.log1m(lanes))
        store(out, (3, first), special.erfc(lanes))
        store(out, (4, first), cosine)
        store(out, (5, first), sine)


def computed(name, x):
    x, out = np.asarray(x, float), np.empty((6, len(x) + LANES))
    evaluate(np.resize(x, -(-len(x) // LANES) * LANES), out)
    return out[["exp", "log", "log1m", "erfc", "cos", "sin"].index(name), : len(x)]


def exact(function, x):
    with mpmath.workdps(30):
        return np.array([float(function(mpmath.mpf(float(one)))) for one in x])


@pytest.mark.parametrize(
    ("name", "function", "x"),
    [
        ("exp", mpmath.exp, np.linspace(-707, 707, 999)),
        ("log", mpmath.log, np.geomspace(1e-307, 1e307, 999)),
        ("log", mpmath.log, np.linspace(0.5, 2, 1000)),
        ("log", mpmath.log, 1 - np.geomspace(EPS, 0.1, 99)),
        ("log1m", lambda x: mpmath.log1p(-x), np.geomspace(1e-306, 1e-3, 999)),
        ("log1m", lambda x: mpmath.log1p(-x), np.linspace(0, 0.999, 999)),
    ],
)
def test_exp_and_log_are_within_four_units_in_the_last_place(name, function, x):
    np.testing.assert_allclose(computed(name, x), exact(function, x), rtol=4 * EPS)


def test_erfc_loses_no_more_than_the_rounding_of_its_argument_does():
    x = np.concatenate([np.linspace(-30, 26.49, 1500), np.geomspace(1e-300, 1, 99)])
    error = np.abs(computed("erfc", x) / exact(mpmath.erfc, x) - 1)
    assert (error <= (6 + np.maximum(x, 0) ** 2) * EPS).all()


def test_erfc_has_its_limits():
    assert computed("erfc", [-np.inf, -1e300, 27, 1e300, np.inf]).tolist() == [2, 2, 0, 0, 0]


@pytest.mark.parametrize(("name", "function"), [("cos", mpmath.cospi), ("sin", mpmath.sinpi)])
def test_the_circle(name, function):
    turn = np.linspace(-0.5, 0.5, 999)
    np.testing.assert_allclose(computed(name, turn), exact(function, 2 * turn), 0, 4 * EPS)
