import functools
import json
import os

import numpy as np
import pytest
import xarray as xr

import sweep
from tests.support import assert_same_bits, command, plain, workflow, write_workflow

MODULE = """
import os, signal
import numpy as np
from helper import norms

def by_norm(A, power=1):
    return np.argsort(norms(A) ** power)

def moody(A, sigma):
    if sigma > 0.5 and os.path.exists("bad-day"):
        raise ZeroDivisionError("not today")
    return np.arange(A.shape[1])

def fatal(A):
    os.kill(os.getpid(), signal.SIGKILL)

def uniform(n, rng):
    return rng.uniform(-1, 1, (n + rows(1), n))

@__import__("functools").cache
def rows(extra):
    return extra and 1 + rows(extra - 1)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MODULE)
    (tmp_path / "helper.py").write_text("def norms(A):\n    return (A * A).sum(axis=0)\n")
    return tmp_path


def test_a_function_sees_the_same_samples_as_the_built_in_it_copies(run):
    def copycat(A, M, p, sigma, detector):
        return sweep.order(A, "gsp", M=M, p=p, sigma=sigma, detector=detector)

    root = run(workflow(strategy=["none", "gsp", copycat]))
    xr.testing.assert_equal(*(root.sel(strategy=name, drop=True) for name in ("copycat", "gsp")))


def test_random_plug_ins_are_reproducible(run, tmp_path, shrink):
    def shuffled(A, rng):
        return rng.permutation(A.shape[1])

    def complex_uniform(n, rng):
        return rng.random((n, n // 2)) + 1j * rng.random((n, n // 2))

    grid = workflow(matrix_type=complex_uniform, strategy=["none", shuffled])
    run(grid, tmp_path / "a")
    shrink(chunks=True)
    run(grid, tmp_path / "b")
    assert_same_bits(tmp_path / "a", tmp_path / "b")
    A = sweep.sample_matrix(complex_uniform, 6, seed=3, index=11)
    stored = plain(tmp_path / "a", "per_matrix").log_sp.isel(sigma=0, strategy=0, detector=0)
    sp = sweep.success_probability(A, M=2, p=0.4, sigma=0.2)
    assert np.exp(stored.sel(matrix=11).item()) == pytest.approx(sp, rel=1e-15)


def test_a_module_beside_the_workflow_reaches_worker_processes(run, folder):
    grid = workflow(matrix_type="mine:uniform", strategy=["mine:by_norm(power=-1)", "lsp"])
    (folder / "elsewhere").mkdir()
    command("run", write_workflow(folder / "a.toml", grid), cwd=folder / "elsewhere")
    run(grid, folder / "b.zarr")
    assert_same_bits(folder / "elsewhere/a.zarr", folder / "b.zarr")


@pytest.mark.parametrize(
    ("file", "old", "new"), [("mine.py", "** power", "** -power"), ("helper.py", "A * A", "abs(A)")]
)
def test_changed_code_is_never_mixed_in(run, folder, file, old, new):
    run(workflow(strategy="mine:by_norm"), "a.zarr")
    (folder / file).write_text((folder / file).read_text().replace(old, new))
    with pytest.raises(sweep.InputError, match="strategy mine:by_norm has changed"):
        run(workflow(strategy="mine:by_norm", matrices=20), "a.zarr")


def test_reading_a_store_imports_nothing(run, cli, folder):
    run(workflow(strategy="mine:by_norm", stop={"se": 0.1}), "a.zarr")
    (folder / "mine.py").write_text("open('imported', 'w')")
    for name in ("status", "verify", "show"):
        cli(name, "a.zarr")
    cli("merge", "a.zarr", "-o", "b.zarr")
    assert sweep.open_results("b.zarr").strategy.item() == "mine:by_norm"
    assert not (folder / "imported").exists()


def test_a_failure_stops_no_other_cell_and_is_retried(run, cli, folder):
    grid = workflow(strategy=["none", "mine:moody"])
    (folder / "bad-day").touch()
    cause = r"ZeroDivisionError: not today \(in moody, line 11\), on matrix 0 of type1 .*sigma=0.6"
    with pytest.raises(sweep.SweepError, match=cause):
        run(grid, "a.zarr")
    done = plain("a.zarr").matrices_done.sel(detector="rb").squeeze()
    assert done.values.tolist() == [[12, 12], [12, 0]]
    assert "sigma=0.6 strategy=mine:moody" in cli("status", "a.zarr", code=1).out
    (folder / "bad-day").unlink()
    root = run(grid, "a.zarr")
    assert json.loads(cli("status", "a.zarr", "--json").out)["failures"] == []
    xr.testing.assert_equal(*(root.isel(strategy=k, drop=True) for k in (0, 1)))


def test_a_task_that_kills_its_workers_stops_no_other(folder):
    grid = workflow(strategy=["lsp", "mine:fatal"], matrices=2)
    done = command("run", write_workflow(folder / "a.toml", grid), "--workers", 1, code=1)
    assert "its worker died" in done.stderr
    assert plain("a.zarr").matrices_done.max(("sigma", "detector")).values.ravel().tolist() == [
        2,
        0,
    ]


@pytest.mark.parametrize("answer", [None, [0, 1, 2], [0] * 6, np.arange(6.0), [[0], [1, 2]]])
def test_an_order_is_checked(run, answer):
    def wrong(A):
        return answer

    with pytest.raises(sweep.SweepError, match="must return a permutation of the integers 0 to 5"):
        run(workflow(strategy=wrong))


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (np.eye(7), "needs 6 columns"),
        (np.full((6, 6), np.nan), "finite"),
        ("text", "array of numbers"),
    ],
)
def test_a_matrix_is_checked(run, answer, message):
    def wrong(n):
        return answer

    with pytest.raises(sweep.SweepError, match=message):
        run(workflow(matrix_type=wrong))


def test_a_singular_matrix_goes_only_to_detectors_that_take_it(run):
    def flat(n):
        return np.ones((n, n))

    with pytest.raises(sweep.InputError, match=r"singular.*use mmse"):
        run(workflow(matrix_type=flat))
    assert run(workflow(matrix_type=flat, detector="mmse")).ser.notnull().all()


@pytest.mark.parametrize(
    ("label", "message"),
    [
        ("absent:f", "No module named 'absent'"),
        ("mine:absent", "has no attribute 'absent'"),
        ("mine:by_norm(pwer=2)", "unexpected keyword argument 'pwer'"),
        ("mine:np", "cannot be called"),
    ],
)
def test_a_plug_in_that_cannot_load_writes_nothing(run, folder, label, message):
    with pytest.raises(sweep.InputError, match=message):
        run(workflow(strategy=label), "a.zarr")
    assert not os.path.lexists("a.zarr")


def test_a_plug_in_that_never_worked_may_be_mended(run, folder):
    (folder / "mine.py").write_text(MODULE.replace("argsort", "argsrot"))
    with pytest.raises(sweep.SweepError, match="argsrot"):
        run(workflow(strategy=["lsp", "mine:by_norm"]), "a.zarr")
    (folder / "mine.py").write_text(MODULE)
    assert (run(workflow(strategy=["lsp", "mine:by_norm"]), "a.zarr").matrices_done == 12).all()
    (folder / "mine.py").write_text(MODULE.replace("** power", "** -power"))
    with pytest.raises(sweep.InputError, match="has changed"):
        run(workflow(strategy="mine:by_norm"), "a.zarr")


def test_a_run_leaves_a_notebooks_classes_alone(run):
    cell = """
import numpy as np
SIGN = 1
class Sorter:
    def order(self, A):
        return np.argsort(SIGN * abs(A).sum(axis=0))
def mine(A):
    return Sorter().order(A)
"""
    notebook = {"__name__": "__main__"}
    exec(cell, notebook)
    first = run(workflow(strategy=notebook["mine"])).sp_theory
    notebook["SIGN"] = -1
    assert notebook["mine"](np.diag([1, 2])).tolist() == [1, 0]
    assert (run(workflow(strategy=notebook["mine"])).sp_theory != first).all()


def test_randomness_from_elsewhere_than_rng_is_refused(run):
    own = np.random.default_rng(0)

    def channel(n):
        return own.normal(size=(n, n))

    def shuffled(A):
        return own.permutation(A.shape[1])

    with pytest.raises(sweep.InputError, match="parameter `rng`"):
        run(workflow(matrix_type=channel))
    with pytest.raises(sweep.SweepError, match="parameter `rng`"):
        run(workflow(strategy=shuffled))


def test_a_partials_arguments_are_its_own():
    def by_norm(A, p):
        return np.argsort(np.linalg.norm(A, p, axis=0))

    A, taxicab = np.array([[1, 1.5], [1, 0]]), functools.partial(by_norm, p=1)
    taxicab.__name__ = "taxicab"
    assert sweep.order(A, taxicab).tolist() == [1, 0]
