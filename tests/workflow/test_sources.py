"""What a source says of its matrices, and its gain: right within 0.1 dB, or not given."""

import math
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

from sweep import InputError
from sweep.model.channels.power import MOST_MATRICES, NoGain, gains, mean_gain
from sweep.model.channels.table import ENSEMBLES
from sweep.numerics.qr import diagonals
from sweep.plugins.loading import PluginError
from sweep.workflow.labels import parse_label
from sweep.workflow.sources import drawn_source, file_source

NEEDED = {"correlated": "(r=0.6)", "rician": "(k_db=3)"}


def source(label, n=4, seed=1, rare=False):
    return drawn_source(parse_label("matrix_type", label), n, seed, Path(), rare)


def facts(one):
    return one.rows, one.is_complex, one.is_fixed, one.full_rank


def decibels(found, expected):
    return abs(10 * math.log10(found / expected))


def fading(n, rng):
    return rng.normal() * np.eye(n + 1, n)


def complex_wide(n, rng):
    return rng.normal(size=(1, n // 2)) + 1j * rng.normal(size=(1, n // 2))


def constant(n):
    return 3 * np.eye(n)


def shadowed(n, rng):
    return math.exp(0.4 * rng.normal()) * np.eye(n)


def sometimes_loud(n, rng):
    return (3 if rng.random() < 0.01 else 1) * np.eye(n)


def sometimes_singular(n, rng):
    return np.diag([*[1.0] * (n - 1), rng.random() < 0.9])


def sometimes_broken(n, rng):
    return np.eye(n) * (1 / int(rng.random() < 0.7))


@pytest.mark.parametrize(
    ("label", "n", "expected"),
    [
        ("type1(m=3)", 4, (3, False, False, False)),
        ("cdma", 4, (4, False, False, True)),
        ("rayleigh(m=6)", 4, (6, True, False, True)),
        ("awgn", 2, (2, True, True, True)),
        ("awgn", 3, (3, False, True, True)),
        (fading, 4, (5, False, False, True)),
        (complex_wide, 4, (2, True, False, False)),
        (constant, 4, (4, False, True, True)),
    ],
)
def test_a_source_describes_its_matrices(label, n, expected):
    A, weights = source(label, n).sample(range(3))
    assert facts(source(label, n)) == expected
    assert A.shape == (3, expected[0], n)
    assert weights.tolist() == [1, 1, 1]


def test_a_file_describes_its_matrices(tmp_path):
    def saved(stack):
        np.save(tmp_path / "H.npy", stack)
        return file_source(parse_label("matrix_type", "file(H.npy, axis=0)"), 0, tmp_path)

    mixed = saved([np.eye(2), np.ones((2, 2))])
    assert facts(mixed) == (2, False, False, False)
    assert mixed.gain() == 1.5
    assert "H.npy" in mixed.note
    assert facts(saved([[[1j], [2]]])) == (4, True, True, True)
    with pytest.raises(InputError, match="its matrices are zero"):
        saved(np.zeros((2, 2, 2))).gain(needed=True)


@pytest.mark.parametrize(
    ("label", "n", "message"),
    [
        ("rayleigh", 3, "needs even numbers of rows and columns"),
        ("rayleigh(m=5)", 4, "needs even numbers of rows and columns"),
        ("type1(m=3, unit=min_r)", 4, "smallest r_kk is 0"),
    ],
)
def test_impossible_shapes_are_refused(label, n, message):
    with pytest.raises(InputError, match=message):
        source(label, n)


@pytest.mark.parametrize("name", ["type1", "cdma", "rayleigh"])
def test_a_wide_matrix_can_have_its_largest_r_scaled_to_one(name):
    for A in source(f"{name}(m=4, unit=max_r)", 6).draw(range(20)):
        assert abs(np.diag(np.linalg.qr(A)[1])).max() == pytest.approx(1)


def test_a_plug_in_that_loses_rank_later_is_stopped_there():
    assert source(sometimes_singular).full_rank
    with pytest.raises(PluginError, match=r"matrix \d+ is singular.*full_rank = False"):
        source(sometimes_singular).draw(range(100))


def test_a_plug_in_can_declare_that_it_loses_rank():
    def declared(n, rng):
        return sometimes_singular(n, rng)

    before = source(declared).fingerprint
    declared.full_rank = False
    assert not source(declared).full_rank
    assert source(declared).fingerprint != before
    assert diagonals(source(declared).draw(range(100))).min() == 0


def test_a_plug_in_keeps_its_rows_from_task_to_task():
    def ragged(n, rng):
        return rng.normal(size=(n + rng.integers(2), n))

    one = source(ragged)
    with pytest.raises(PluginError, match="the same rows each time"):
        [one.draw(range(index, index + 1)) for index in range(40)]


@pytest.mark.parametrize(
    ("label", "n"),
    [
        *((name + NEEDED.get(name, ""), 6) for name in ENSEMBLES),
        ("cdma(m=3)", 6),
        ("cdma(m=7, unit=max_r)", 5),
        ("type1(m=3, unit=min_r)", 1),
        ("type1(m=12, unit=min_r)", 6),
        ("type1(m=200, unit=min_r)", 3),
        ("type1(unit=max_r)", 6),
        ("type1(m=4, unit=max_r)", 7),
        ("rayleigh(m=6, r=0.5, unit=min_r)", 2),
    ],
)
def test_a_formula_gives_the_mean_power_of_a_row(label, n):
    values = gains(source(label, n).draw(range(10_000)))
    assert source(label, n).gain() == pytest.approx(values.mean(), abs=4 * stats.sem(values) + 1e-9)


@pytest.mark.parametrize(("m", "unit", "pick"), [(4, "min_r", min), (2, "max_r", max)])
def test_the_formula_holds_where_the_power_has_no_variance(m, unit, pick):
    """With n = 2, r_11^2 + r_22^2 is chi-squared, and independent of r_11^2's share u of it."""
    share = stats.beta(m / 2, (m - 1) / 2)
    mean = integrate.quad(lambda u: share.pdf(u) / pick(u, 1 - u), 0, 1, points=[0.5])[0]
    expected = mean * (1 + 1 / (2 * m - 3)) / m
    assert source(f"type1(m={m}, unit={unit})", 2).gain() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "label",
    [
        "type1(unit=min_r)",
        "type1(m=5, unit=min_r)",
        "type1(m=1, unit=max_r)",
        "correlated(r=0.5, unit=min_r)",
        "rayleigh(unit=min_r)",
    ],
)
def test_an_infinite_gain_is_refused_with_the_reason(label):
    assert source(label).gain() is None
    with pytest.raises(InputError, match=r"no SNR at n = 4.*infinite.*sigma"):
        source(label).gain(needed=True)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (constant, 9),
        (fading, 0.8),
        (complex_wide, 4),
        (shadowed, math.exp(0.32)),
        (sometimes_loud, 1.08),
        (sometimes_broken, 1),
    ],
)
def test_the_gain_of_a_plug_in_is_within_a_tenth_of_a_decibel(function, expected):
    assert decibels(source(function).gain(needed=True), expected) < 0.1


def test_a_sampled_gain_depends_on_the_seed_alone():
    label = "correlated(r=1e-9, m=12, unit=min_r)"
    gain = source(label).gain()
    assert gain == source(label).gain(needed=True) == source(label, rare=True).gain()
    assert gain != source(label, seed=2).gain()
    assert decibels(gain, source("type1(m=12, unit=min_r)").gain()) < 0.1


@pytest.mark.parametrize("floor", [0, 1e6])
@pytest.mark.parametrize("degrees", [1, 2])
def test_a_tail_with_no_mean_fools_no_seed(degrees, floor):
    for rng in map(np.random.default_rng, range(10)):
        with pytest.raises(NoGain, match="varies too much"):
            mean_gain(lambda some, r=rng: floor + 1 / r.chisquare(degrees, len(some)), 1, 2**17)


@pytest.mark.parametrize("degrees", [5, 8])
def test_a_heavy_tail_with_a_mean_gives_it(degrees):
    for rng in map(np.random.default_rng, range(20)):
        gain = mean_gain(lambda some, r=rng: 1 / r.chisquare(degrees, len(some)), 1, MOST_MATRICES)
        assert decibels(gain, 1 / (degrees - 2)) < 0.1


def test_a_slow_plug_in_is_given_up_when_its_gain_is_not_needed():
    def slow(n, rng):
        time.sleep(0.02)
        return rng.normal(size=(n, n))

    assert source(slow).gain() is None


def test_a_plug_in_that_never_works_has_its_error_as_the_reason():
    def broken(n, rng):
        raise ValueError("no such channel")

    assert source(broken).gain() is None
    with pytest.raises(InputError, match="no such channel"):
        source(broken).gain(needed=True)
