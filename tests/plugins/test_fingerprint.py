import ast
import importlib
import linecache
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sweep.plugins.fingerprint import Fingerprint
from sweep.plugins.loading import load_plugin
from sweep.plugins.released_fingerprint import ReleasedFingerprint
from sweep.workflow.labels import parse_label

SOURCE = Path(__file__).with_name("plugin_kinds.py").read_text()


def defined(source, file="<nowhere>"):
    names = {"__name__": "__main__"}
    exec(compile(source, file, "exec"), names)
    return names["mine"]


def digest(source, file="<nowhere>"):
    found = Fingerprint(defined(source, file))
    assert not found.doubt
    return found.digest


@pytest.fixture
def load(tmp_path):
    def load(source, **others):
        for name, text in {"ideas": source, **others}.items():
            (tmp_path / f"{name}.py").write_text(text)
        return load_plugin("strategy", parse_label("strategy", "ideas:mine"), tmp_path)

    return load


@pytest.fixture(params=["with its source", "without"])
def taken(request, load):
    return digest if request.param == "without" else lambda source: load(source).fingerprint


CHANGES = [
    ("argsort", "argmax"),
    ("POWER = 2", "POWER = 2.0"),
    ("np.ones(3)", "np.ones(3) * 2"),
    ("[False, False]", "[False, True]"),
    ("axis=0", "axis=1"),
    ("keepdims=False", "initial=False"),
    ("np.maximum", "np.minimum"),
    ("np.add", "np.subtract"),
    ("multiply.reduce", "divide.reduce"),
    ("np.floor", "np.ceil"),
    ("math.sin", "math.cos"),
    ("np.fmax", "np.fmin"),
    ("import norm", "import det as norm"),
    ('"a+"', '"b+"'),
    ("defaultdict(int)", "defaultdict(list)"),
    ('"here"', '"there"'),
    ("itemgetter(0)", "itemgetter(1)"),
    ("CHOSEN = LOW", "CHOSEN = HIGH"),
    ("Mode.FAST", "Mode.SLOW"),
    ("SLOW = 2", "SLOW = 3"),
    ("= 11", "= 12"),
    ("* 22", "* 23"),
    ("int = 3", "int = 4"),
    ("factory=list", "factory=dict"),
    ("x + 1", "x - 1"),
    ("return 13", "return 14"),
    ("shift, 17", "shift, 18"),
    ("0.5", "0.25"),
    ("make(1)", "make(-1)"),
    ('note = "a"', 'note = "b"'),
    ("sign * x", "sign / x"),
]


def test_a_change_to_anything_that_runs_is_seen(taken):
    seen = {taken(SOURCE): None}
    for old, new in CHANGES:
        assert seen.setdefault(taken(SOURCE.replace(old, new)), old) == old


def test_words_and_unused_names_do_not_count(taken):
    for old, new in [
        ("Sort by norm.", "Other words."),
        ("POWER = 2", "# A comment\n\n\nPOWER = 2"),
        ("UNUSED = 1", "UNUSED = dtype = 2"),
        ("A: np.ndarray", "A"),
    ]:
        assert taken(SOURCE.replace(old, new)) == taken(SOURCE)


def test_every_python_gets_the_same_digest(load):
    # The checks of a release run this under the oldest and the newest Python.
    assert load(SOURCE).fingerprint == "295b83664d3ab919b03a65a6055a721b"


def test_a_file_a_notebook_and_a_command_line_agree(tmp_path, monkeypatch):
    source = "import math\ndef mine(A):\n    return [math.sqrt(a) for a in A]\n"
    (tmp_path / "a.py").write_text(source)
    expected = digest(source, str(tmp_path / "a.py"))
    monkeypatch.setitem(linecache.cache, "<cell>", (0, None, source.splitlines(True), "<cell>"))
    names = {"__name__": "__main__"}
    for statement in ast.parse(source).body:
        exec(compile(ast.Module([statement], []), "<cell>", "exec"), names)
    assert Fingerprint(names["mine"]).digest == expected
    program = f"{source}from {Fingerprint.__module__} import *\nprint(Fingerprint(mine).digest)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == expected


def test_the_code_in_memory_counts_and_not_its_edited_file(tmp_path):
    file, old, new = tmp_path / "a.py", "def mine(A): return A + 41", "def mine(A): return A - 41"
    file.write_text(new)
    assert digest(old, str(file)) != digest(new, str(file))
    file.write_text(old)
    before = digest(old, str(file))
    file.write_text(new)
    assert digest(old, str(file)) == before


@pytest.mark.parametrize(
    "source",
    [
        "def mine():\n    import space.part\n    return space.part.SIGN",
        "def mine():\n    from space import part\n    return part.SIGN",
        "import importlib\ndef mine():\n    return importlib.import_module('space.part').SIGN",
        "import space.part\ndef mine():\n    return space.part.SIGN",
        "from space import part\ndef mine(name='SIGN'):\n    return getattr(part, name)",
        "from space import part\ndef sign(of): return of.SIGN\ndef mine(): return sign(part)",
    ],
)
def test_a_change_in_an_imported_module_of_the_users_is_seen(tmp_path, monkeypatch, source):
    (tmp_path / "space").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    digests = []
    for sign in ("1", "-1", "1"):
        (tmp_path / "space/part.py").write_text(f"SIGN = {sign}")
        digests.append(digest(source))
        for name in ("space", "space.part"):
            sys.modules.pop(name, None)
    assert digests[0] == digests[2] != digests[1]


def test_the_code_of_an_installed_plug_in_counts(tmp_path, monkeypatch):
    monkeypatch.setattr("sweep.plugins.users_code._INSTALLED", [tmp_path.resolve()])
    monkeypatch.syspath_prepend(tmp_path)
    digests = set()
    for sign in ("", "-"):
        (tmp_path / "shipped.py").write_text(f"def mine(A): return {sign}A")
        digests.add(Fingerprint(importlib.import_module("shipped").mine).digest)
        del sys.modules["shipped"]
    assert len(digests) == 2


def test_a_compiled_function_counts_with_its_options():
    source = "import numba\nmine = numba.njit(fastmath=False)(lambda A: A + 1)"
    changed = source.replace("False", "True"), source.replace("+", "-")
    assert len({digest(source), digest(source), *map(digest, changed)}) == 3


def test_numpys_global_generator_moving_on_is_no_change():
    source = "from scipy import stats\nlaw = stats.laplace()\ndef mine(rng): return law.rvs(1, rng)"
    before = digest(source)
    np.random.random()
    assert digest(source) == before != digest(source.replace("laplace", "norm"))


@pytest.mark.parametrize(
    ("source", "doubt"),
    [
        ("steps = (k for k in [1])\ndef mine(A): return next(steps)", "a generator"),
        ("import importlib\ndef mine(A): return importlib.import_module(A)", "import_module"),
    ],
)
def test_what_cannot_be_read_never_counts_as_equal(source, doubt):
    function = defined(source)
    assert doubt in Fingerprint(function).doubt
    assert Fingerprint(function).digest != Fingerprint(function).digest


def test_the_digest_of_format_1_keeps_its_bits(load):
    plugin = load("import numpy as np\ndef mine(A, pick=np.maximum):\n    return pick(A, 2)")
    released = {
        11: "bceb486d0725cde915835fa869f38539",
        12: "ea1c2def37e221b24be884aba4a6e220",
        13: "13ff4e90a31b58049e7ceb24df0dd0cb",
    }
    if digest := released.get(sys.version_info[1]):  # no later Python could write that format
        assert plugin.earlier[digest] == "maximum"
    assert not ReleasedFingerprint(defined("def mine(A, k=2): return abs(A) * k")).blind_to


def test_all_the_modules_that_a_helper_needs_travel(load):
    plugin = load(
        "import helper\ndef mine(A): return helper.double(A)",
        helper="from other import unused\ndef double(A): return 2 * A",
        other="def unused(): pass",
    )
    assert pickle.loads(pickle.dumps(plugin))("", 4) == 8
