import subprocess
import sys

import numpy as np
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
mine.note = 'a'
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
        ("'a'", "'b'"),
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


@pytest.mark.parametrize(
    "source",
    [
        "def mine():\n    import space.part\n    return space.part.SIGN",
        "import space.part\ndef mine():\n    return space.part.SIGN",
    ],
    ids=["when it runs", "at the top"],
)
def test_a_change_in_an_imported_module_of_the_users_is_seen(tmp_path, monkeypatch, source):
    (tmp_path / "space").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    digests = set()
    for sign in ("1", "-1"):
        (tmp_path / "space/part.py").write_text(f"SIGN = {sign}")
        digests.add(digest(source))
        for name in ("space", "space.part"):
            sys.modules.pop(name, None)
    assert len(digests) == 2


def test_numpys_global_generator_moving_on_is_no_change():
    source = "from scipy import stats\nlaw = stats.laplace()\ndef mine(rng): return law.rvs(1, rng)"
    before = digest(source)
    np.random.random()
    assert digest(source) == before
