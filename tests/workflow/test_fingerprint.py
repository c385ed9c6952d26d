import subprocess
import sys

import pytest

from sweep.workflow.fingerprint import Fingerprint

SOURCE = '''
import functools
import numpy as np

POWER = 2
WEIGHTS = np.ones(3)
UNUSED = 1

class Scorer:
    def score(self, x):
        return x + 1

@functools.cache
def shift():
    return 0.5

def norms(A, axis=0):
    return (A**POWER).sum(axis) * WEIGHTS + shift()

def make(sign):
    def mine(A):
        """Sort by norm."""
        assert A.dtype.kind in {"f", "c", "i"}
        return np.argsort([Scorer().score(sign * x) for x in norms(A)])
    return mine

mine = make(1)
'''


def digest(source):
    names = {"__name__": "__main__"}
    exec(source, names)
    return Fingerprint(names["mine"]).digest


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("argsort", "argmax"),
        ("POWER = 2", "POWER = 3"),
        ("np.ones(3)", "np.ones(3) * 2"),
        ("axis=0", "axis=1"),
        ("x + 1", "x - 1"),
        ("0.5", "0.25"),
        ("make(1)", "make(-1)"),
        ("sign * x", "sign / x"),
    ],
)
def test_a_change_to_anything_that_runs_is_seen(old, new):
    assert digest(SOURCE.replace(old, new)) != digest(SOURCE)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("Sort by norm.", "Other words."),
        ("POWER = 2", "# A comment\n\n\nPOWER = 2"),
        ("UNUSED = 1", "UNUSED = 2"),
    ],
)
def test_words_and_unused_names_do_not_count(old, new):
    assert digest(SOURCE.replace(old, new)) == digest(SOURCE)


def test_another_process_gets_the_same_digest():
    program = f"from {__name__} import SOURCE, digest; print(digest(SOURCE))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == digest(
        SOURCE
    )
