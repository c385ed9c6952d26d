"""Every example in the manual runs, and prints what the page says.

A page runs from top to bottom in a folder that holds `quickstart.zarr`. `pycon` blocks are
doctests, `console` blocks are commands with their stdout, and a block that begins with a comment
such as `# mine.toml` is saved under that name.
"""

import doctest
import os
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import sweep

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*/*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


@pytest.fixture(scope="module")
def quickstart(run, tmp_path_factory):
    store = tmp_path_factory.mktemp("docs") / "quickstart.zarr"
    run("quickstart", store)
    return store


def printed_by(line, cli):
    """A plain `sweep` command runs in this process, which saves the time of its imports."""
    if plain := re.fullmatch(r"sweep ([\w .,=:-]+?)( > /dev/null)?", line):
        said = cli(*plain[1].split())
        return "" if plain[2] else said.out
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    shell = ["bash", "-o", "pipefail", "-c", line]
    done = subprocess.run(shell, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, f"{line}\n{done.stderr}"
    return done.stdout


def check_console(text, cli):
    for step in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
        line, _, expected = step.partition("\n")
        found = printed_by(line, cli)
        assert doctest.OutputChecker().check_output(expected, found, FLAGS), found


def can_run(page):
    """The page that needs PyTorch runs under `make test-torch`."""
    text = page.read_text()
    has_examples = re.search("```(pycon|console)", text)
    return has_examples and ("import torch" not in text or find_spec("torch"))


@pytest.mark.parametrize("page", [*filter(can_run, PAGES)], ids=lambda page: page.stem)
def test_examples(page, quickstart, cli, tmp_path, monkeypatch):
    shutil.copytree(quickstart, tmp_path / quickstart.name)
    monkeypatch.syspath_prepend(tmp_path)
    names = {"__name__": "__main__"}
    for language, text in BLOCK.findall(page.read_text()):
        if file := re.match(r"# (\w+\.(toml|py))\n", text):
            Path(file[1]).write_text(text)
        elif language == "console":
            check_console(text, cli)
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(text, names, page.name, str(page), 0)
            assert not doctest.DocTestRunner(optionflags=FLAGS).run(test, clear_globs=False).failed
            names = test.globs


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    link = r'(?:\]\(|<img src=")(?!https:)([^)#"]*)#?([^)"]*)'
    for file, anchor in re.findall(link, BLOCK.sub("", page.read_text())):
        target = page.parent / (file or page.name)
        assert target.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_public_names_are_those_in_the_manual():
    listed = re.findall(r"^\| `(\w+)", (ROOT / "docs/reference/api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(sweep.__all__)
    assert all(getattr(sweep, name).__doc__ for name in listed)
