import math

import mpmath
import numpy as np
import pytest

import sweep
from sweep import InputError
from tests.reference import detectors, orderings
from tests.reference.probability import detector_lambda, exact_sp, sp

RNG = np.random.default_rng(0)
A, Y = RNG.normal(size=(7, 5)), 3 * RNG.normal(size=(40, 7))
H = RNG.normal(size=(3, 2)) + 1j * RNG.normal(size=(3, 2))
SETTING = {"M": 4, "p": 0.3, "sigma": 0.8}


def score(r):
    return sp(r, **SETTING)


@pytest.mark.parametrize(
    ("strategy", "listing"),
    [
        ("none", lambda: list(range(5))),
        ("LLL-P", lambda: orderings.lllp(A)),
        ("lllp(delta=0.3)", lambda: orderings.lllp(A, 0.3)),
        ("sqrd", lambda: orderings.sqrd(A)),
        ("vblast", lambda: orderings.vblast(A)),
        ("gsp", lambda: orderings.gsp(A, score)),
        ("msp", lambda: orderings.msp(A, score)),
        ("beam", lambda: orderings.brute_force(A, score)),
        ("optimal", lambda: orderings.brute_force(A, score)),
    ],
)
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_order_probability_and_detection_agree_with_the_references(strategy, listing, scale):
    expected, setting = listing(), {**SETTING, "sigma": 0.8 * scale, "strategy": strategy}
    assert sweep.order(scale * A, **setting).tolist() == expected
    chance = score(orderings.diagonal(A[:, expected]))
    assert sweep.success_probability(scale * A, **setting) == pytest.approx(chance, 1e-12)
    assert sweep.error_probability(scale * A, **setting) == pytest.approx(1 - chance, 1e-12)
    x = sweep.detect(scale * A, scale * Y, **setting)
    assert x.dtype == np.int64
    assert (
        x[:, expected] == detectors.babai(A[:, expected], Y, 4, detector_lambda(**SETTING))
    ).all()


def test_an_ordering_serves_its_detector():
    B = sweep.sample_matrix("type2", 8, seed=0, index=0)
    found = {d: sweep.order(B, "gsp", detector=d, **SETTING).tolist() for d in ("rb", "ob", "map")}
    assert found["ob"] == orderings.gsp(B, lambda r: sp(r, detector="ob", **SETTING), 1e-10)
    assert found["map"] == found["rb"] != found["ob"]


@pytest.mark.parametrize("detector", ["rb", "bb", "ob"])
@pytest.mark.parametrize("sigma", [0.05, 0.02, 0.0136])
def test_error_probabilities_far_below_rounding(sigma, detector):
    with mpmath.workdps(330):
        expected = float(1 - exact_sp([1, 1.01], 4, 0.3, sigma, detector))
    found = sweep.error_probability([[1, 5], [0, 1.01]], M=4, p=0.3, sigma=sigma, detector=detector)
    assert 0 < expected < 1e-20
    assert found == pytest.approx(expected, rel=1e-11, abs=0)


def test_a_sure_detection_has_an_error_of_plus_zero():
    assert str(sweep.error_probability(A, M=4, p=0.3, sigma=1e-100)) == "0.0"


def test_map():
    setting = {"M": 1, "p": 0.5, "sigma": 2.0}
    expected = detectors.exhaustive(A, Y, 1, detector_lambda(**setting))
    assert (sweep.detect(A, Y, strategy="msp", detector="map", **setting) == expected).all()
    with pytest.warns(RuntimeWarning, match=r"\d+ of 40 searches ran out of nodes"):
        sweep.detect(A, Y, detector="map(nodes=0)", **setting)


@pytest.mark.parametrize("function", [sweep.success_probability, sweep.error_probability])
@pytest.mark.parametrize("detector", ["zf", "mmse-sic", "map"])
def test_a_detector_with_no_formula_gives_nan_and_says_why(function, detector):
    with pytest.warns(RuntimeWarning, match=f"{detector} has no formula") as caught:
        assert math.isnan(function(A, detector=detector, **SETTING))
    assert [warning.filename for warning in caught] == [__file__]


def test_a_remembered_call_is_not_mistaken_for_another():
    assert sweep.success_probability(A, M=1, p=1, sigma=1) > 0
    with pytest.raises(InputError, match="M must be a number"):
        sweep.success_probability(A, M=True, p=1, sigma=1)


@pytest.mark.parametrize("condition", [1e3, 1e11, 9e12, 2e13, 1e17])
def test_the_quick_rank_check_agrees_with_the_singular_values(condition):
    left, _, right = np.linalg.svd(A, full_matrices=False)
    faded = left * [1, 1, 1, 1, 1 / condition] @ right
    if condition < 1e13:
        assert sorted(sweep.order(faded, "lsp")) == [0, 1, 2, 3, 4]
    else:
        with pytest.raises(InputError, match=r"rank 4 with 5 columns.*mmse, mmse-sic, kbest, map"):
            sweep.order(faded, "lsp")


def test_detect_keeps_the_shape_of_y():
    assert sweep.detect(A, Y[3], **SETTING).tolist() == sweep.detect(A, Y, **SETTING)[3].tolist()
    assert sweep.detect(A, Y[:0], **SETTING).shape == (0, 5)


def test_complex_matrices():
    x = np.array([[3 - 1j, 1j], [0, -7 + 5j]])
    assert (sweep.detect(H, x @ H.T, M=4, p=0.5, sigma=1e-3, strategy="lsp") == x).all()
    real = np.block([[H.real, -H.imag], [H.imag, H.real]])
    assert sweep.success_probability(H, **SETTING) == pytest.approx(score(orderings.diagonal(real)))


def test_any_layout_and_type_of_array_will_do_and_none_is_changed():
    whole, y = np.rint(4 * A), Y.copy()
    expected = sweep.detect(whole, Y, strategy="gsp", **SETTING)
    frozen, strided = whole.copy(), np.repeat(whole, 2, axis=1)[:, ::2]
    frozen.flags.writeable = False
    typed = (whole.astype(kind) for kind in ("i1", "f2", ">f8", object))
    for form in (whole.tolist(), np.asfortranarray(whole), frozen, strided, *typed):
        found = sweep.detect(form, np.asfortranarray(y), strategy="gsp", **SETTING)
        assert (found == expected).all()
    assert (whole == np.rint(4 * A)).all()
    assert (y == Y).all()


def test_sample_matrix_depends_on_type_size_seed_and_index_but_only_scales_with_unit():
    first = sweep.sample_matrix("type1", 3, seed=1, index=2)
    assert (first == sweep.sample_matrix("Type 1", 3, seed=1, index=2)).all()
    for n, seed, index in [(4, 1, 2), (3, 0, 2), (3, 1, 3)]:
        assert first[0, 0] != sweep.sample_matrix("type1", n, seed=seed, index=index)[0, 0]
    scaled = sweep.sample_matrix("type1(unit=max_r)", 3, seed=1, index=2)
    np.testing.assert_allclose(scaled, first / orderings.diagonal(first).max(), rtol=1e-13)


@pytest.mark.parametrize("function", [sweep.order, sweep.success_probability])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [1, 2]}, "one m x n matrix"),
        ({"A": [[1, 2], [3]]}, "rectangular array of numbers"),
        ({"A": [["1"]]}, "rectangular array of numbers"),
        ({"A": [[10**400]]}, "rectangular array of numbers"),
        ({"A": np.ma.masked_equal(np.eye(2), 0)}, "rectangular array of numbers"),
        ({"A": np.empty((3, 0))}, "empty"),
        ({"A": A.T}, r"wide \(5 x 7\)"),
        ({"A": [[1, 0], [math.nan, 1]]}, r"nan at index \(1, 0\)"),
        ({"A": [[1, 2], [2, 4]]}, "rank 1 with 2 columns"),
        ({"A": [[1, 1j], [1j, -1]]}, "rank 1 with 2 columns"),
        ({"A": np.zeros((2, 2))}, "rank 0"),
        ({"A": 1e200 * A}, "scale it and sigma together"),
        ({"A": 1e-200 * A}, "scale it and sigma together"),
        ({"A": np.eye(1025)}, "1024 columns"),
        ({"A": np.eye(25), "strategy": "optimal"}, "use beam"),
        ({"M": 0}, "M must be from 1"),
        ({"M": 2.5}, "M must be a whole number"),
        ({"M": True}, "M must be a number"),
        ({"p": 0}, r"p must be .*\(0, 1\]"),
        ({"p": 1.0000001}, r"p must be .*\(0, 1\]"),
        ({"p": [0.3, 0.7]}, "p must be a number"),
        ({"sigma": -1}, "sigma must be positive"),
        ({"sigma": math.inf}, "sigma must be a finite number"),
        ({"strategy": "gps"}, "did you mean 'gsp'"),
        ({"strategy": "lllp(delta=2)"}, "delta"),
        ({"detector": "fz"}, "unknown detector"),
        ({"detector": "ZF-SIC"}, "write rb"),
        ({"detector": "sphere"}, "write map"),
        ({"detector": "V-BLAST"}, "the strategy lsp"),
        ({"A": np.array([[1, 0], [0, math.inf]])}, r"inf at index \(1, 1\)"),
    ],
)
def test_bad_input(function, change, message):
    with pytest.raises(InputError, match=message):
        function(**{"A": A, "strategy": "gsp", **SETTING, **change})


def test_an_order_names_what_it_lacks():
    with pytest.raises(InputError, match="gsp needs p, sigma"):
        sweep.order(A, "gsp", M=4)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (Y.T, r"give \(7,\) or \(trials, 7\)"),
        (1.0, "y has shape"),
        (Y[None], "y has shape"),
        (1j * Y, "y is complex but A is real"),
        ([math.inf] * 7, "y holds inf"),
        (1e20 * Y, "same units"),
    ],
)
def test_bad_observations(y, message):
    with pytest.raises(InputError, match=message):
        sweep.detect(A, y, **SETTING)


def test_an_ordinary_point_too_large_to_be_whole_is_refused():
    with pytest.raises(InputError, match="same units"):
        sweep.detect([[1, 0], [0, 1e-10]], [0, 1e12], detector="ob", **SETTING)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"matrix_type": "type3"}, "unknown matrix_type"),
        ({"sampling": "rarer"}, "did you mean .rare."),
        ({"matrix_type": "rayleigh"}, "even numbers of rows and columns"),
        ({"n": 0}, "n must be"),
        ({"seed": -1}, "seed must be"),
        ({"index": -1}, "index must be"),
    ],
)
def test_bad_samples(change, message):
    with pytest.raises(InputError, match=message):
        sweep.sample_matrix(**{"matrix_type": "type1", "n": 3, "seed": 0, "index": 0, **change})
