"""Rare sampling of the detectors with no formula, against closed forms, bounds and plain trials."""

import itertools

import numpy as np
import pytest
from scipy.stats import norm

from sweep.model.rare import look_alikes
from sweep.model.rare.differences import new_difference_list, steps_of, triangles_of
from sweep.model.signal.alphabets import constellation, pam
from tests.benchmarks import aimed
from tests.reference import differences
from tests.support import assert_same_bits, users, workflow

RARE = {"sampling": "rare", "per_matrix": False}


@pytest.mark.parametrize(("detector", "rx", "tx"), [("zf", 4, 4), ("zf", 8, 4), ("map", 3, 1)])
def test_the_closed_form_down_to_1e_12(run, detector, rx, tx):
    root, exact = aimed.against_closed_form(run, detector, rx, tx, [1e-2, 1e-7, 1e-12], 3000)
    assert (abs(root.ber - exact) < 4 * aimed.standard_error(root, "ber")).all()
    assert (root.ber_high < 1.4 * root.ber).all()
    assert not root.unreliable.any()


def test_ml_lies_between_its_bounds(run):
    root, lower, upper = aimed.against_bounds(run, 2, [20, 40, 60], 4000)
    assert ((lower < root.ber_high) & (root.ber_low < upper)).all()
    assert (upper[-1] < 1e-10) & (root.ber[-1] > 1.3 * lower[-1])


@pytest.mark.parametrize("case", aimed.BOTH_WAYS)
def test_where_plain_sampling_reaches_the_two_agree(run, case):
    ratio, distance = aimed.against_plain(run, aimed.BOTH_WAYS[case], 3000)
    assert abs(distance).max() < 4.5
    assert abs(np.log(ratio).median()) < 0.1


@pytest.mark.parametrize("p", [0.01, 1])
def test_one_matrix_needs_no_fading(run, p):
    """On the identity each of these detectors is rb, whose error probability is exact."""
    detectors = ["rb", "zf", "mmse", "mmse-sic", "single-user", "map"]
    keys = {"matrix_type": "awgn", "n": 4, "p": p, "sigma": [0.05, 0.15], "strategy": "none"}
    root = run(workflow(**RARE, **keys, detector=detectors, matrices=1, trials=3000)).squeeze()
    exact, others = root.error_theory.sel(detector="rb", drop=True), root.drop_sel(detector="rb")
    error = aimed.standard_error(others, "error_empirical")
    assert (abs(others.error_empirical - exact) < 4 * error).all()
    assert (error < 0.15 * exact).all()
    assert exact.min() < 1e-20
    assert not root.unreliable.any()


def test_false_alarms_that_only_an_interferer_causes(run, tmp_path):
    """Gaussian interference would make them far rarer. The exact rate sums over all of x."""
    A, p, sigma = np.array([[1, 0.9, 0.2], [0.1, 0.25, 1], [0, 0.1, 0.3]]), 0.002, 0.02
    P = np.linalg.inv(A.T @ A + sigma**2 / p * np.eye(3))
    gains = 1 - sigma**2 / p * np.diag(P)
    W = P @ A.T / gains[:, None]
    bar = 0.5 + sigma**2 * np.diag(P) / gains * np.log(2 * (1 - p) / p)
    x = np.array(list(itertools.product([0, 1, -1], repeat=3)))
    chances = np.where(x == 0, 1 - p, p / 2).prod(axis=1)[:, None] * (x == 0)
    alarms = norm.sf((bar - x @ (W @ A).T) / (sigma * np.linalg.norm(W, axis=1)))
    exact = 2 * (chances * alarms).sum() / chances.sum()
    np.save(tmp_path / "A.npy", A)
    keys = {"matrix_type": f"file({tmp_path}/A.npy)", "n": 3, "M": 1, "p": p, "sigma": sigma}
    root = run(workflow(**RARE, **keys, strategy="none", detector="mmse", trials=20_000)).squeeze()
    assert abs(root.false_alarm - exact) < 4 * aimed.standard_error(root, "false_alarm") < exact


def test_the_bits_depend_on_neither_the_tasks_nor_the_rest_of_the_grid(run, shrink, tmp_path):
    keys = {"sampling": "rare", "p": 0.2, "snr_db": [10, 25], "matrices": 3}
    keys["detector"] = ["mmse", "mmse-sic", "map"]
    whole = run(users(**keys, trials=300), tmp_path / "whole")
    alone = run(users(**keys | {"detector": "map", "snr_db": 25}, trials=300))
    assert alone.ser.item() == whole.ser.sel(detector="map", snr_db=25).item() > 0
    shrink(task_seconds=1e-4)
    for trials in (7, 300):
        run(users(**keys, trials=trials), tmp_path / "cut")
    assert_same_bits(tmp_path / "cut", tmp_path / "whole")


@pytest.mark.parametrize(
    ("alphabet", "p", "shape"),
    [
        (pam(2), 0.3, (2, 3)),
        (constellation("qpsk"), 0.5, (3, 3)),
        (constellation("8psk"), 1, (1, 2)),
    ],
)
def test_the_search_lists_the_largest_terms(alphabet, p, shape):
    parts = np.random.default_rng(1).normal(size=(2, *shape))
    A = parts[0] + 1j * parts[1] if alphabet.is_complex else parts[0]
    found, bounds = new_difference_list(12, shape[1], alphabet.parts), (np.inf,) * 3
    R = triangles_of(A[None])[0]
    count, _ = differences.searched(R, steps_of(alphabet, p), (0.7, 1.0), bounds, 10**6, found)
    expected = differences.costs(A, np.array(alphabet.points) / alphabet.unit, p, 0.7)
    np.testing.assert_allclose(np.sort(found.costs[:count]), expected[:24:2], rtol=1e-9)


@pytest.mark.parametrize("room", [8000, 2])
def test_the_weights_of_look_alikes_have_no_bias_even_if_lists_are_cut_short(room):
    """With room for two pairs most lists overflow, and those matrices are left to plain draws."""
    ladder, count = look_alikes.ladder_of(pam(1), 0.5, 3, 2), 20_000
    G = np.random.default_rng(2).normal(size=(count, 2, 3))
    A, weights = look_alikes.make_look_alikes(
        ladder._replace(max_pairs=room), 5, np.arange(count), G, 1
    )
    for values, exact in ((weights, 1), (weights * A[:, 0, 0] ** 2, 1)):
        assert abs(values.mean() - exact) < 4 * values.std() / count**0.5 < 0.1


def test_the_run_says_which_cells_have_which_trials(run, caplog):
    run(users(**RARE, detector=["zf", "ep"], slots=[1, 2]))
    assert "The trials of zf are aimed" in caplog.text
    assert "The trials of ep and some cells of zf stay plain" in caplog.text
    run(users(**RARE, detector="map(nodes=9)", tx=24, constellation="16qam", matrices=1, trials=1))
    assert "list of differences between signals would be too long" in caplog.text
