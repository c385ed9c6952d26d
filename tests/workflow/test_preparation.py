"""From what a user writes to a request."""

import numpy as np
import pytest

from sweep import InputError, Workflow
from sweep.workflow.files import shipped
from sweep.workflow.preparation import prepare
from tests.support import workflow

CLEAN = """\
# A comment, with a \N{GREEK SMALL LETTER SIGMA}
seed = 1
trials = 1000

[grid]
matrix_type = ["type1", "type2"]
M = 4
p = [0.3, 0.7]
sigma = { start = 0.05, stop = 0.5, step = 0.05 }
"""


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "mine.toml"
    path.write_bytes(text.encode(encoding))
    return prepare(path).request


def test_defaults(tmp_path):
    request = read(tmp_path, "[grid]\nmatrix_type = 'type1'\nM = 4\np = 0.3\nsigma = 1\n")
    assert (request.seed, request.matrices, request.trials) == (0, 100, 1000)
    assert request.grid["n"] == (20,)
    assert request.grid["strategy"] == ("none", "lllp", "sqrd", "lsp", "gsp", "msp")
    assert request.grid["detector"] == ("rb", "bb")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN, "utf-16"),
        (CLEAN, "utf-16-be"),
        (CLEAN.replace("\n", "\r\n"), "utf-8"),
        (CLEAN.replace("\n", "\r"), "utf-8"),
        (CLEAN.replace("M = 4", "M = 4.0").replace("= 1000", "= 1e3"), "utf-8"),
        (CLEAN.replace("M = 4", 'M = "4"').replace("0.05", '"0.05"'), "utf-8"),
        (CLEAN.replace("[0.3, 0.7]", '[0.7, " 0.3 ", 0.30]'), "utf-8"),
        (CLEAN.replace(" = ", "\N{NO-BREAK SPACE}= "), "utf-8"),
        (CLEAN.replace('"type2"', '"Type 2", "type2(cond=1000)"'), "utf-8"),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == read(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"type1"', "\u201ctype1\u201d", "(?s)line 6.*curly quotes"),
        ("M = 4", "M = 4\nM = 2", "(?s)line 8.*each key once"),
        ("M = 4", "m = 4", "the key M is missing"),
        ("M = 4", "M = 4\nmatrices = 5", "matrices belongs at the top"),
        ("[grid]", "", r"belongs in \[grid\]"),
        ("[grid]", "[gird]", "did you mean 'grid'"),
        ("M = 4", "", r"M is missing in \[grid\]"),
        ("[0.3, 0.7]", '"0,3"', "decimals with a point"),
        ("[0.3, 0.7]", "nan", "finite"),
        ("step", "stepp", "did you mean 'step'"),
        (CLEAN, "", "grid is missing"),
        (CLEAN, "grid = 3", "must be a table"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message) as error:
        read(tmp_path, CLEAN.replace(old, new))
    assert "mine.toml" in str(error.value)


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ({"start": 0.1, "stop": 0.3, "step": 0.1}, (0.1, 0.2, 0.3)),
        ({"start": 0.1, "stop": 0.35, "step": 0.1}, (0.1, 0.2, 0.3)),
        ({"start": 0.3, "stop": 0.1, "step": -0.1}, (0.1, 0.2, 0.3)),
        ({"start": 1, "stop": 2, "num": 3}, (1.0, 1.5, 2.0)),
        ({"start": 0.001, "stop": 1, "num": 4, "log": True}, (0.001, 0.01, 0.1, 1.0)),
        ([5, {"start": 1, "stop": 2, "num": 2}], (1.0, 2.0, 5.0)),
        (np.arange(1, 4) * 0.1, (0.1, 0.2, 0.3)),
        (np.float64(0.1) + 0.2, (0.3,)),
        (range(1, 3), (1.0, 2.0)),
    ],
)
def test_numeric_axes_are_canonical_and_ascend(given, values):
    assert Workflow(**workflow(sigma=given)).grid.sigma == values


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"p": 0}, r"p must be in \(0, 1\]"),
        ({"p": 1.01}, r"p must be in \(0, 1\]"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"sigma": float("inf")}, "finite"),
        ({"sigma": []}, "sigma is empty"),
        ({"strategy": []}, "strategy is empty"),
        ({"M": 2.5}, "whole number"),
        ({"M": True}, "must be a number"),
        ({"seed": -1}, "seed must be from 0"),
        ({"matrices": 0}, "matrices must be from 1"),
        ({"matrix_type": "type1(m=5)"}, "5 real rows for 6 columns.*use mmse, mmse-sic, kbest"),
        ({"sigma": None}, "give it, or snr_db or ebn0_db"),
        ({"snr_db": 3}, "has sigma and snr_db: give one"),
        ({"sigma": None, "snr_db": 1e4}, r"snr_db must be in \[-1000, 1000\]"),
        ({"sigma": None, "snr_db": 1000, "p": 1e-200}, "a sigma of .* outside"),
        ({"sigma": None, "snr_db": 9, "matrix_type": "type1(unit=min_r)"}, "no SNR.*infinite"),
        ({"sampling": "rar"}, "did you mean 'rare'"),
        ({"per_matrix": "no"}, "true or false"),
        ({"stop": {"se": 0.1, "measure": "bre"}}, "did you mean 'ber'"),
        ({"stop": {"se": 0.1, "measure": "ber"}, "trials": 0}, "simulated, but trials = 0"),
        ({"matrix_type": "rayleigh", "n": 5}, "even"),
        ({"detector": "map", "trials": 0}, "raise trials"),
        ({"sigma": {"start": 1, "stop": 0.1, "step": 0.1}}, "is empty"),
        ({"sigma": {"start": 1, "stop": 2}}, "either step or num"),
        ({"stop": {}}, "needs se or relative_se"),
        ({"stop": {"se": 0.1, "floor": 0.1}}, "relative_se beside floor"),
        ({"sigma": {"start": 0.1, "stop": 1, "step": 1e-12}}, "limit of 100,000"),
        ({"sigma": range(1, 10**12)}, "limit of 100,000"),
        ({"n": 10**6}, "n must be from 1 to 1,024"),
        ({"n": 25, "strategy": "optimal"}, "n <= 24.*use beam"),
        ({"n": 1024, "strategy": "beam"}, r"beam\(width=16\)"),
        ({"M": range(1, 2000), "sigma": range(1, 2000)}, "cells, past the limit"),
        ({"matrices": 10**8, "sigma": range(1, 100)}, "values: set per_matrix = false"),
    ],
)
def test_bad_values_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        prepare(workflow(**changes))


def test_an_unknown_name_points_to_a_built_in_one():
    with pytest.raises(InputError, match="did you mean 'quickstart'"):
        prepare("quickstrat")


@pytest.mark.parametrize("name", shipped("workflow"))
def test_every_built_in_workflow_loads_by_name(name):
    assert prepare(name).request == prepare(shipped("workflow")[name]).request
