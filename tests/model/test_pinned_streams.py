"""Stores resume on these numbers. A change to any of them needs a new store format."""

import os
import subprocess
import sys

import numpy as np

import sweep
from sweep.model.babai.tuned import simulate
from sweep.model.theory.rules import RULE
from sweep.numerics.streams import stream_key
from tests.model.cases import rule

ENTRIES = {
    "type1": (-0.67445503305232, 0.26854167718354, -0.039325740457592),
    "type1(m=5)": (0.47392952210094, 2.1367826415138, 0.24036456381164),
    "type1(unit=min_r)": (-1.0281243045531, 0.40935898105519, -0.059947287183874),
    "type2": (-0.46900227208184, 0.69776641526046, -3.7141842560944),
    "type2(cond=100)": (0.13677563061653, -0.55086852643388, 3.2834933695925),
    "rayleigh": (-0.7415268481512, 0.28002496384137, -1.0278417301597),
    "rayleigh(r=0.5)": (-0.09281566279898, 0.56118139210737, 1.0209135538245),
    "correlated(r=0.5)": (0.44755527943424, 0.19007522872525, -0.81619592498317),
}
CODES = ["+++--+--++----+-", "+-++-------+--++", "---+-++--+--++++", "--++++++---++-+-"]
COUNTS = {
    0: [[811, 1282, 0], [482, 4124, 0], [965, 298, 0], [617, 1543, 0]],
    10**11: [[808, 1283, 0], [477, 4124, 0], [966, 318, 0], [633, 1469, 0]],
}


def test_keys():
    assert stream_key(0, "type1", 20) == 4226662134592949065
    assert stream_key(2**63 - 1, "type2(cond=100)", 4) == 8179009592041485069


def test_matrices():
    for label, entries in ENTRIES.items():
        A = sweep.sample_matrix(label, 4, seed=1, index=7)
        np.testing.assert_allclose([A[0, 0], A[1, 2], A[-1, -1]], entries, 1e-13, 1e-14)
    for index, signs in enumerate(CODES):
        A = sweep.sample_matrix("cdma", 4, seed=1, index=index)
        assert A.ravel().tolist() == [int(f"{sign}1") for sign in signs]


def test_simulated_counts():
    A, order = sweep.sample_matrix("type1", 20, seed=1, index=7), np.arange(20)
    babai = [rule(4, 0.3, 0.5), rule(4, 0.3, 0.5, "bb"), rule(4, 0.3, 0.2, "ob"), rule(1, 1.0, 1.0)]
    cells = np.array(babai, RULE)
    work = A[None], order[None, None], np.zeros(4, int), cells, stream_key(1, "type1", 20), 7
    for first, counts in COUNTS.items():
        assert simulate(*work, first, first + 1000)[:3, :, 0].T.tolist() == counts


def test_the_plainest_build_gives_the_same_numbers(pytestconfig):
    """It has 8 lanes, and on x86-64 no fused multiply-add."""
    code = f"""
from sweep.numerics.simd import LANES
from {__name__} import test_matrices, test_simulated_counts
assert LANES == 8
test_matrices()
test_simulated_counts()
"""
    plain = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    subprocess.run([sys.executable, "-c", code], env=plain, cwd=pytestconfig.rootpath, check=True)
