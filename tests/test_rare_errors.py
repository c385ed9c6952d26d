"""Small error rates are right, or are flagged: quick forms of the benchmarks that show it."""

import numpy as np
import pytest

from sweep.model.rates import MEASURES
from sweep.model.sums import CHANGES
from sweep.workflow.keys import Stop
from tests.benchmarks import coverage
from tests.benchmarks.rare_errors import CURVE, RB, SHAPES, against_exact_mean, against_plain
from tests.support import workflow


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_weighted_means_are_the_exact_ones_down_to_1e_12(run, shape):
    root, exact = against_exact_mean(run, *shape, [1e-2, 1e-4, 1e-6, 1e-9, 1e-12])
    assert (abs(root.error_theory - exact) < 4 * root.sp_theory_se).all()
    assert (root.sp_theory_se < 0.15 * root.error_theory).all()
    assert not root.unreliable.any()


def test_plain_means_that_are_far_off_are_flagged(run):
    root, exact = against_exact_mean(run, 20, 20, [1e-1, 1e-6, 1e-9], "plain")
    assert (root.error_theory < exact / 2).values.tolist() == [True, True, False]
    assert root.unreliable.values.tolist() == [True, True, False]


def test_every_measure_agrees_with_plain_simulation(run):
    ratio, distance = against_plain(run, 2000)
    assert ratio.count() == distance.count() == 48 * len(MEASURES) - 24  # real: no qam_ser
    assert abs(distance).max() < 4.5
    assert abs(np.log(ratio).median()) < 0.1


def test_a_whole_curve_is_within_ten_percent(run):
    root = run(workflow(**CURVE | {"snr_db": [10, 40, 130], "per_matrix": False})).squeeze()
    assert root.ber.min() < 1e-12 < 1e-1 < root.ber.max()
    assert ((root.ber_low > 0.9 * root.ber) & (root.ber_high < 1.1 * root.ber)).all()
    assert not root.unreliable.any()


def test_what_is_not_flagged_is_close_and_covered():
    frame = coverage.study({"12 x 8": coverage.real("type1(m=12)", 8, [0.02, 0.12, 0.3])}, 16)
    for _, part in frame[~frame.flagged].groupby("sampling"):
        assert len(part) > 500
        assert part.covered.mean() >= 0.9
        assert part.off.xs("error_theory", level="rate").mean() <= 0.01
    assert frame[frame.flagged].off.mean() > 0.3


@pytest.mark.parametrize(
    "name", [x for x, case in coverage.NEAR_THE_FLAG.items() if case[3] < 1000]
)
def test_the_limits_hold_the_exact_ber_just_past_the_flag(name):
    frame = coverage.near_the_flag(coverage.NEAR_THE_FLAG[name], 60, matrices=3000)
    near = frame[~frame.unreliable & (frame.effective_matrices < 40)]
    assert len(near) > 200
    assert near.covered.mean() >= 0.93


@pytest.mark.parametrize("sampling", ["plain", "rare"])
def test_the_study_of_many_seeds_sees_what_a_run_gives(run, sampling):
    seeds = coverage.Seeds(coverage.real("rayleigh", 8, [0.03, 0.3]), sampling, 2, matrices=256)
    stop = {"relative_se": 0.2, "measure": "ber"}
    root = run(seeds.keys | {"seed": 1, "stop": stop}).squeeze()
    seen = seeds.summary(Stop(**stop)).isel(seed=1)
    assert len(np.unique(root.matrices_done)) > 1
    for name in (root.keys() & seen.keys()) - CHANGES.keys():
        np.testing.assert_array_equal(seen[name], root[name], name)


def test_the_limits_of_a_flagged_cell_allow_for_a_matrix_that_was_not_drawn(run):
    """Codes get no weights, so failing trials alone would claim a rate that is far too small."""
    keys = RB | {"matrix_type": "cdma(m=10)", "n": 8, "sigma": 0.02, "sampling": "rare"}
    few, many = (
        run(workflow(**keys, matrices=count, trials=2)).squeeze() for count in (30, 30_000)
    )
    assert few.unreliable
    assert 1e3 * few.ser < many.ser < few.ser_high


def test_a_measure_with_no_error_in_failing_trials_is_bounded_by_the_error_probability(run):
    keys = RB | {"matrix_type": "rayleigh", "n": 4, "p": 1, "sigma": 1e-5, "sampling": "rare"}
    root = run(workflow(**keys, matrices=2000, trials=2)).squeeze()
    assert root.missed == 0
    bound = 3.69 * root.error_theory / root.effective_matrices
    assert root.missed_high.item() == pytest.approx(bound.item(), rel=0.01)


def test_copies_of_one_matrix_give_limits_as_narrow_as_their_trials_on_one(run):
    keys = RB | {"matrix_type": "awgn", "n": 2, "sigma": 0.3}
    one, two = (run(workflow(**keys, matrices=k, trials=20_000 // k)).squeeze() for k in (1, 2))
    assert (two.ser_high - two.ser_low) < 1.1 * (one.ser_high - one.ser_low)
