"""The cache of compiled kernels, in processes of their own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import sweep
from sweep.numerics.compiling import routine

COUNT_COMPILES = """
from sweep.numerics.compiling import on_compile
from sweep.numerics.qr import triangles
import numpy as np
compiles = []
with on_compile(lambda: compiles.append(1)):
    assert np.isclose(triangles(-np.ones((1, 1, 1))).sum(), 1)
print(len(compiles))
"""


def python(code, folder, **variables):
    places = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    inherited = {name: value for name, value in os.environ.items() if name not in places}
    done = subprocess.run(
        [sys.executable, "-B", "-W", "error", "-c", code],
        cwd=folder,
        env=inherited | {name: str(value) for name, value in variables.items()},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()


@pytest.fixture
def copy(tmp_path):
    """A folder with its own copy of the package, and a file under which nothing can be made."""
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(sweep.__file__).parent, tmp_path / "sweep", ignore=ignore)
    (tmp_path / "blocked").touch()
    return tmp_path


def test_without_a_home_a_second_process_compiles_nothing_until_an_import_changes(copy):
    places = {"HOME": copy / "blocked", "TMPDIR": copy}
    assert python(COUNT_COMPILES, copy, **places) != "0"
    assert python(COUNT_COMPILES, copy, **places) == "0"
    assert list(copy.glob("babai-sweep-*/**/*.nbc"))
    with (copy / "sweep/numerics/memory.py").open("a") as source:
        source.write("\n")
    assert python(COUNT_COMPILES, copy, **places) != "0"


def test_kernels_get_a_new_folder_when_a_limit_changes(copy):
    code = (
        "from sweep.model.channels.checks import _is_surely_sound as k; print(k.stats.cache_path)"
    )
    before = python(code, copy, HOME=copy)
    assert python(code, copy, HOME=copy) == before
    with (copy / "sweep/limits.py").open("a") as source:
        source.write("\n")
    assert python(code, copy, HOME=copy) != before


def test_with_nowhere_to_write_kernels_compile_in_memory(copy):
    code = "import tempfile; tempfile.tempdir = 'blocked'" + COUNT_COMPILES
    assert python(code, copy, HOME=copy / "blocked", XDG_CACHE_HOME=copy / "blocked") != "0"
    assert not list(copy.rglob("*.nbc"))


def test_a_damaged_or_unwritable_cache_costs_only_the_compiling(copy):
    (copy / "small.py").write_text(
        "from sweep.numerics.compiling import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"
    )
    code = """
import importlib, pathlib, resource, small
def compiles():
    twice = importlib.reload(small).twice
    assert twice(21) == 42
    return len(twice.stats.cache_misses)
assert (compiles(), compiles()) == (1, 0)
(file,) = pathlib.Path(small.twice.stats.cache_path).iterdir()
whole = file.read_bytes()
for damaged in (b"", whole[:10], whole[:-1], whole[:500] + bytes(1000) + whole[1500:]):
    file.write_bytes(damaged)
    assert (compiles(), compiles()) == (1, 0)
file.unlink()
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))  # writes fail midway, as on a full disk
print(compiles(), compiles(), list(file.parent.iterdir()))
"""
    assert python(code, copy, HOME=copy) == "1 1 []"


def test_bounds_checking_covers_every_lane(copy):
    code = """
import numba, numpy as np
from sweep.numerics.simd import LANES, load, total
add = numba.njit(lambda x, first: total(load(x, first)))
for first in (0, 1, -1):
    try:
        print(add(np.ones(LANES), first) == LANES)
    except IndexError:
        print("refused")
"""
    found = python(code, copy, HOME=copy, NUMBA_BOUNDSCHECK=1)
    assert found.split() == ["True", "refused", "refused"]


def test_a_routine_may_not_return_an_array():
    """It counts no references, so its caller would free the array a second time."""
    same = routine(lambda x: x)
    with pytest.raises(TypeError, match="return no array"):
        numba.njit(lambda x: same(x)[0])(np.ones(2))
