import re
import tomllib

import pytest

from sweep.model.rates import MEASURES
from tests.support import workflow


@pytest.fixture(scope="module")
def store(run, tmp_path_factory):
    path = tmp_path_factory.mktemp("reports") / "s.zarr"
    run(workflow(sigma=[0.02, 0.6]), path)
    return path


def test_show(cli, store):
    said = cli("show", store, "--sel", "strategy=V-BLAST,none", "--sel", "detector=bb")
    assert said.out.splitlines()[2].split() == ["sigma", "lsp", "none"]
    assert said.err.count("\n") == 1
    assert "of 4 cells are unreliable" in said.err
    assert cli("show", store, "--sel", "sigma=0.6", "--sel", "detector=bb").err == ""


@pytest.mark.parametrize(
    ("form", "start"),
    [("csv", "matrix_type,n,"), ("markdown", "Simulated symbol"), ("latex", r"\begin{table}")],
)
def test_show_in_other_formats(cli, store, form, start):
    assert cli("show", store, "--var", "ser", "--format", form).out.startswith(start)


def test_plot(cli, store, tmp_path):
    options = "--var", "error", "--x", "snr_db", "--sel", "strategy=lsp"
    said = cli("plot", store, *options, "-o", "f.svg")
    assert (said.out, said.err.count("\n")) == ("Figure: f.svg\n", 1)
    assert "of 4 cells are unreliable" in said.err
    drawing = (tmp_path / "f.svg").read_text()
    assert all(text in drawing for text in ("SNR (dB)", "Error probability", "LSP"))
    assert "GSP" not in drawing


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["show", "--sel", "sigma=0.3"], "choose from 0.02, 0.6"),
        (["show", "--format", "html"], "choose from table, markdown, latex, csv"),
        (["plot", "-o", "f.png", "--var", "errors"], "did you mean 'error'"),
        (["plot", "-o", "f"], "name a .png, .pdf or .svg file"),
    ],
)
def test_bad_input_writes_nothing(cli, store, tmp_path, arguments, message):
    said = cli(*arguments, store, code=2)
    assert message in said.err
    assert (said.out, list(tmp_path.iterdir())) == ("", [])


@pytest.mark.parametrize(
    ("name", "title"),
    [
        ("mimo", "4 \N{MULTIPLICATION SIGN} 4 Rayleigh, 16-QAM"),
        ("cdma", "16 \N{MULTIPLICATION SIGN} 24 CDMA"),
        ("rare", "6 \N{MULTIPLICATION SIGN} 4 Rayleigh, 16-QAM"),
        ("winners", "Best strategy"),
    ],
)
def test_a_workflow_gives_its_figure_by_the_command_that_it_names(cli, run, tmp_path, name, title):
    text = cli("workflows", name).out
    results = run(tomllib.loads(text) | {"matrices": 10}, tmp_path / f"{name}.zarr")
    assert (results.matrices_done == 10).all()
    cli(*re.search(r"Draw it with: sweep (.*)", text)[1].replace(".pdf", ".svg").split())
    assert title in (tmp_path / f"{name}.svg").read_text()


def test_an_absent_store(cli):
    assert "no store at absent.zarr" in cli("show", "absent.zarr", code=2).err


def test_paper_checks_its_folder_before_it_computes(cli, tmp_path):
    (tmp_path / "sp-changes.zarr").write_text("mine")
    assert "give --out a folder" in cli("paper", "--out", "sp-changes.zarr/x", code=2).err
    assert "not a sweep store" in cli("paper", "--out", ".", code=2).err
    assert "give one of" in cli("paper", "--workers", 1, "--cluster", "x", code=2).err
    assert [path.name for path in tmp_path.iterdir()] == ["sp-changes.zarr"]


def test_a_plot_says_what_it_leaves_out(cli, run, tmp_path):
    run(workflow(M=[2, 3], sigma=0.6), tmp_path / "s.zarr")
    for options in ([], ["--best", "detector"]):
        said = cli("plot", "s.zarr", "--var", "ber", *options, "-o", "f.svg").err
        assert "Left out where ber has no value (cells: 6): not defined, as ber needs M" in said


def test_the_help_names_every_measure(cli):
    assert MEASURES.keys() <= set(re.findall(r"\w+", cli("show", "--help").out))
