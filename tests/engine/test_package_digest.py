"""Copies of the package have one digest if, and only if, they have the same source."""

import hashlib
import shutil
import tomllib
from pathlib import Path

import pytest

import sweep
from sweep.engine.worker import package_digest, source_digest

PROJECT = Path(__file__).parents[2]


@pytest.fixture
def copy(tmp_path):
    """A copy of the package as a checkout has it, before anything has run."""
    extras = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(sweep.__file__).parent, tmp_path / "sweep", ignore=extras)


def test_line_ends_do_not_matter(copy):
    for path in filter(Path.is_file, copy.rglob("*")):
        path.write_bytes(path.read_bytes().replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"))
    assert package_digest(copy) == source_digest()


def test_what_a_wheel_or_an_editor_adds_does_not_matter(copy):
    build = tomllib.loads((PROJECT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]
    for source, target in build["targets"]["wheel"]["force-include"].items():
        shutil.copytree(PROJECT / source, copy.parent / target, dirs_exist_ok=True)
    for name in (".DS_Store", "._limits.py", "limits.py~", ".ipynb_checkpoints/limits.py"):
        (copy / name).parent.mkdir(exist_ok=True)
        (copy / name).write_text("litter")
    assert package_digest(copy) == source_digest()


def test_every_module_and_table_matters(copy):
    """One file of each folder is changed, and the table of the paper's values."""
    modules = {path.parent: path for path in copy.rglob("*.py")}
    digests = [package_digest(copy)]
    for path in [*modules.values(), copy / "report/paper/published.toml"]:
        path.write_bytes(path.read_bytes() + b"# changed\n")
        digests.append(package_digest(copy))
    (copy / "limits.py").rename(copy / "limits2.py")
    digests.append(package_digest(copy))
    assert len(set(digests)) == len(digests) > 20


def test_the_digest_of_given_files_is_the_same_on_every_system(tmp_path):
    """As text, Z.py comes before a.py, and a.py before a/b.py. As paths, either may not."""
    names = ["Z.py", "a.py", "a/b.py", "a0.py"]
    (tmp_path / "a").mkdir()
    for name in reversed(names):
        (tmp_path / name).write_text("x\ny\n")
    expected = "".join(f"{name} 3\nx\ny" for name in names)
    assert package_digest(tmp_path) == hashlib.sha256(expected.encode()).hexdigest()[:8]
