"""Options that state a file's layout, and so switch a guess off."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sweep
from sweep.errors import InputError
from sweep.matrix_files import read_matrices
from tests.matrix_files.dialects import table
from tests.support import workflow

COUNTING = np.array([[1, 0.5, 0.25], [2, 0.7, 0.1], [3, 0.2, 0.9]])
Z = np.random.default_rng(0).normal(size=(2, 3, 2, 2)).round(3) @ [1, 1j]
SETTING = "--M", 2, "--p", 0.3, "--sigma", 0.2, "--strategy", "none", "--detector", "rb"


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda text, name="A.csv": (Path(name).write_text(text), Path(name))[1]


@pytest.mark.parametrize("values", [(-1, 1), (-1.0, 1.0)])
def test_codes_that_pandas_saved_without_an_index_simply_read(values):
    rng = np.random.default_rng(0)
    for _ in range(60):
        A = rng.choice(values, (rng.integers(2, 20), rng.integers(3, 12)))
        pd.DataFrame(A).to_csv("A.csv", index=False)
        np.testing.assert_array_equal(read_matrices(Path("A.csv")), [A])


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (table(COUNTING), {"index_columns": 0}, [COUNTING]),
        (table(COUNTING.T), {"header_rows": 0}, [COUNTING.T]),
        ("10,20\n0.5,1.5\n2.5,3.5\n", {"header_rows": 1}, [[[0.5, 1.5], [2.5, 3.5]]]),
        ("7,8,1,2\n9,5,3,4\n", {"index_columns": 2}, [[[1, 2], [3, 4]]]),
        (table(Z[0].view(float)), {"parts": "pairs"}, Z[:1]),
        (table(np.c_[Z[0].real, Z[0].imag]), {"parts": "halves"}, Z[:1]),
        (table(Z.view(float).reshape(-1, 2), " "), {"parts": "pairs", "shape": "3x2"}, Z),
        (table(Z.real.reshape(2, 6)), {"shape": "3x2"}, Z.real),
    ],
)
def test_an_option_is_obeyed(saved, text, options, expected):
    np.testing.assert_array_equal(read_matrices(saved(text), **options), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parts": "pairs"}, "3 numbers side by side make no pairs"),
        ({"shape": "2x2"}, "9 entries do not fill matrices of 2x2"),
        ({"shape": "big"}, "rows x columns"),
        ({"parts": "pears"}, "pairs"),
        ({"header_rows": 3}, "header.rows"),
        ({"index_columns": 3}, "index.columns"),
    ],
)
def test_an_option_that_does_not_fit_is_refused(cli, saved, options, message):
    flags = [x for key, value in options.items() for x in ("--" + key.replace("_", "-"), value)]
    said = cli("analyze", saved(table(COUNTING + 0.01)), *SETTING, *flags, code=2)
    assert re.search(message, said.err), said.err


def test_a_remark_names_the_option_which_works_as_a_flag_and_in_a_workflow(cli, run, saved):
    path = saved("1,0.5,0.25\n2,0.7,0.1\n3,0.2,0.9\n")
    assert "--index-columns 0" in cli("analyze", path, *SETTING).err
    exact = sweep.success_probability(COUNTING, M=2, p=0.3, sigma=0.2)
    said = cli("analyze", path, *SETTING, "--index-columns", 0, "--json").out
    assert json.loads(said)["results"][0]["sp"] == pytest.approx(exact, rel=1e-12)
    keys = workflow(
        matrix_type="file(A.csv, index_columns=0)", n=None, p=0.3, sigma=0.2, matrices=1
    )
    found = run(keys).sp_theory.sel(strategy="none", detector="rb").item()
    assert found == pytest.approx(exact, rel=1e-12)


def test_observations_take_the_options_too(cli, saved):
    np.save("A.npy", Z[0])
    y = saved(table((Z[0] @ [1 + 3j, -1 - 1j]).view(float).reshape(-1, 2)), "y.txt")
    said = cli("detect", "A.npy", y, "--M", 2, "--p", 1, "--sigma", 0.01, "--y-parts", "pairs")
    assert said.out == "1+3j,-1-1j\n"


def test_the_refusal_of_a_guess_names_an_option(saved):
    with pytest.raises(InputError, match=r"index.columns"):
        read_matrices(saved("0,5,7\n1,-2,3\n2,4,4\n3,1,-8\n"))


def test_a_stated_shape_does_not_let_a_huge_sparse_matrix_be_made_dense(tmp_path):
    path = tmp_path / "huge.mtx"
    path.write_text("%%MatrixMarket matrix coordinate real general\n12000 12000 1\n1 1 2.5\n")
    with pytest.raises(InputError, match="a 12000x12000 array takes more than the limit"):
        read_matrices(path, shape="2x2")
