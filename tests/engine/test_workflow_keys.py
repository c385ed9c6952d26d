"""Noise in decibels, rare sampling and overloaded matrices, from the workflow to the dataset."""

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep.engine.status import status
from tests.support import assert_same_bits, plain, snapshot, workflow, write_workflow


def in_decibels(key, values, **changes):
    return workflow(sigma=None, **{key: values}, **changes)


@pytest.mark.parametrize("key", ["snr_db", "ebn0_db"])
def test_decibels_are_the_dimension_and_mean_what_they_say(run, tmp_path, key):
    keys = {"matrix_type": ["type1(m=9)", "rayleigh(m=8)"], "M": [1, 4], "strategy": "lsp"}
    run(in_decibels(key, [-3, 10], **keys), tmp_path / "a")
    root = plain(tmp_path / "a")
    assert root.ser.dims[4] == key
    assert {"sigma", "snr_db", "ebn0_db"} <= set(plain(tmp_path / "a", "per_matrix").coords)
    rows, entry = (xr.DataArray(x, dims="matrix_type") for x in ([9, 8], [1, 0.5]))
    energy = (4 * root.M**2 - 1) / 3
    snr = 6 * entry * root.p * energy / root.sigma**2
    ebn0 = rows * entry * energy / np.log2(2 * root.M) / (2 * root.sigma**2)
    assert abs(10 * np.log10(snr) - root.snr_db).max() < 1e-12
    assert abs(10 * np.log10(ebn0) - root.ebn0_db).max() < 1e-12
    cell = root.sel({"matrix_type": "rayleigh(m=8)", "M": 4, key: 10}).squeeze()
    same = workflow(matrix_type="rayleigh(m=8)", M=4, strategy="lsp", sigma=cell.sigma.item())
    np.testing.assert_allclose(run(same).ser.squeeze(), cell.ser, 1e-12)


def test_decibels_grow_and_merge_and_do_not_mix(run, cli, tmp_path):
    run(in_decibels("snr_db", [0, 5, 10], p=[0.4, 0.8]), tmp_path / "fresh")
    run(in_decibels("snr_db", [0, 10]), tmp_path / "a")
    run(in_decibels("snr_db", [0, 5, 10], p=0.8), tmp_path / "b")
    cli("merge", "a", "b", "-o", "both")
    run(in_decibels("snr_db", 5), tmp_path / "both")
    assert_same_bits(tmp_path / "both", tmp_path / "fresh")
    run(workflow(), tmp_path / "sigma")
    before = snapshot(tmp_path)
    with pytest.raises(sweep.InputError, match="has snr_db, but the workflow has ebn0_db"):
        run(in_decibels("ebn0_db", 0), tmp_path / "a")
    assert "one noise axis" in cli("merge", "a", "sigma", "-o", "all", code=2).err
    assert snapshot(tmp_path) == before


def test_an_snr_that_does_not_exist_is_nan(run):
    root = run(workflow(matrix_type=["type1", "type1(unit=min_r)"], trials=0))
    for key in ("snr_db", "ebn0_db"):
        assert root[key].isel(sigma=0).squeeze().isnull().values.tolist() == [False, True]


def test_rare_means_are_weighted_means_of_the_values(run, tmp_path, caplog):
    keys = workflow(sampling="rare", matrix_type=["type1", "type2"], detector=["rb", "mmse"])
    root = run(keys | {"matrices": 60}, tmp_path / "a")
    assert "type2 keep weight 1" in caplog.text
    values = sweep.open_results(tmp_path / "a", per_matrix=True).load()
    w, error = values.weight, -np.expm1(values.log_sp)
    assert (w.sel(matrix_type="type2") == 1).all()
    assert w.sel(matrix_type="type1").std() > 0.1

    def total(x):
        return (w * x).sum("matrix", skipna=False)

    mean = total(error) / total(1)
    rates = xr.where(error.notnull(), error, 1 - values.successes / values.trials)
    rates = xr.where(mean > 0.5, 1 - rates, rates)
    expected = {
        "error_theory": mean,
        "sp_theory_se": np.sqrt(total(w * (error - mean) ** 2) * 60 / 59) / total(1),
        "ser": total(values.symbol_errors) / total(6 * values.trials),
        "ber": total(values.bit_errors) / total(2 * values.active),
        "false_alarm": total(values.false_alarms) / total(6 * values.trials - values.active),
        "sp_empirical": total(values.successes) / total(values.trials),
        "effective_matrices": (total(rates) ** 2 / total(w * rates**2)).fillna(0),
    }
    for name, value in expected.items():
        np.testing.assert_allclose(root[name], value.transpose(*root[name].dims), 1e-9)
    assert root.error_empirical.isnull().all(set(root.dims) - {"detector"}).values.tolist() == [
        1,
        0,
    ]
    A = sweep.sample_matrix("type1", 6, seed=3, index=7, sampling="rare")
    stored = error.sel(matrix_type="type1", matrix=7, sigma=0.2, strategy="none", detector="rb")
    assert stored.item() == pytest.approx(sweep.error_probability(A, M=2, p=0.4, sigma=0.2))
    with pytest.raises(sweep.InputError, match=r"has sampling rare, but the workflow has .* plain"):
        run(workflow(), tmp_path / "a")


def test_unreliable_cells_get_one_warning_and_exact_means_none(run, cli, tmp_path):
    np.save(tmp_path / "H.npy", np.random.default_rng(0).normal(size=(50, 6, 6)))
    keys = {"sigma": [0.01, 1.0], "strategy": "none", "detector": "rb", "trials": 0}
    with pytest.warns(RuntimeWarning, match='1 of 2 cells is unreliable.*sampling = "rare"') as w:
        run(workflow(**keys, matrices=50))
    assert len(w) == 1
    path = write_workflow(tmp_path / "a.toml", workflow(**keys, matrices=50))
    assert cli("run", path).err.count("unreliable") == 1
    keys |= {"matrix_type": [f"file({tmp_path}/H.npy, axis=0)", "awgn"], "sigma": 0.01}
    assert run(workflow(**keys, matrices=49)).unreliable.squeeze().values.tolist() == [1, 0]
    assert not run(workflow(**keys, matrices=50)).unreliable.any()


def test_cells_that_need_full_rank_stay_nan_in_a_complete_store(run, tmp_path, caplog):
    keys = workflow(matrix_type=["cdma(m=4)", "type1"], detector=["rb", "zf", "mmse", "map"])
    root = run(keys, tmp_path / "a")
    assert [record.levelname for record in caplog.records if record.name == "sweep"] == ["WARNING"]
    assert "cells of rb and zf stay NaN" in caplog.text
    empty = root.ser.isnull().any(set(root.dims) - {"matrix_type", "detector"})
    assert empty.values.tolist() == [[1, 1, 0, 0], [0, 0, 0, 0]]
    assert status(tmp_path / "a").complete


def test_bb_at_p_1_points_to_rb_once(run, caplog):
    run(workflow(p=[0.5, 1], M=[1, 2]))
    assert caplog.text.count("ZF-SIC") == 1


@pytest.mark.parametrize(
    "keys",
    [
        {"matrix_type": "type1(m=5)", "sigma": 0.01, "detector": "kbest"},
        {"n": 100, "sigma": 6, "detector": "ob", "matrices": 40, "trials": 0},
    ],
    ids=["wide", "few successes"],
)
def test_rare_sampling_is_not_advised_where_it_cannot_help(run, keys):
    with pytest.warns(RuntimeWarning, match="unreliable.*: raise `matrices`"):
        run(workflow(**keys, strategy="none"))


def test_a_simulation_is_not_unreliable_for_failing_almost_always(run):
    root = run(workflow(n=32, p=1, sigma=9, matrices=60, strategy="none", detector="mmse"))
    assert (root.sp_empirical, root.unreliable) == (0, False)


def test_a_simulation_on_a_whole_file_needs_errors_and_no_more_matrices(run, tmp_path):
    np.save(tmp_path / "A.npy", [np.eye(2) * gain for gain in (0.1, 9, 9, 9, 9, 9)])
    keys = {"matrix_type": f"file({tmp_path}/A.npy, axis=0)", "n": 2, "sigma": 0.1}
    few, many = (run(workflow(**keys, strategy="none", detector="zf", trials=t)) for t in (9, 900))
    assert few.effective_matrices == many.effective_matrices == 1
    assert (few.unreliable, many.unreliable) == (True, False)


@pytest.mark.parametrize(
    "keys",
    [
        {"stop": {"se": 0.1}, "matrices": 70},
        {"sampling": "rare", "sigma": None, "snr_db": [0, 9], "per_matrix": False},
        {"detector": ["rb", "map"]},
    ],
)
def test_everyday_xarray_calls_work(run, tmp_path, keys):
    ours = run(workflow(**keys), tmp_path / "a")
    results = [ours, xr.open_zarr(tmp_path / "a"), plain(tmp_path / "a")]
    if "per_matrix" not in keys:
        results.append(sweep.open_results(tmp_path / "a", per_matrix=True))
    for one in results:
        noise = "sigma" if "sigma" in one.dims else "snr_db"
        first, second = (one.isel({noise: [i]}) for i in (0, 1))
        assert one.where(one[noise] < 0.3).load().sizes == one.sizes
        assert one.where(one[noise] < 0.3, drop=True).load().sizes[noise] == 1
        assert one.fillna(0).load().sizes == one.sizes
        assert one.reindex({noise: [0, 0.2, 5]}).load().sizes[noise] == 3
        assert one.reindex(strategy=["lsp", "other"]).load().sizes["strategy"] == 2
        joined = xr.concat([first, second.isel(strategy=[0])], noise, join="outer")
        assert joined.load().sizes == one.sizes
        assert len(one.to_dataframe()) == np.prod(list(one.sizes.values()))
    assert set(ours.sp_theory.sel(detector="rb").idxmax("strategy").values.flat) <= {"lsp", "gsp"}
    ours.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    assert xr.load_dataset(tmp_path / "a.nc", engine="h5netcdf").ber.variable.equals(
        ours.ber.variable
    )


def test_progress_is_shown_only_when_asked_for(run, capsys):
    run(workflow())
    assert capsys.readouterr().err == ""
    run(workflow(), progress=True)
    assert "100%" in capsys.readouterr().err
