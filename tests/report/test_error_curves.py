"""Figures of error rates: the field's standard one, and what must not pass for a result."""

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep import InputError
from sweep.model.rates import MEASURES
from sweep.report.figures.captions import phrases, title_text
from sweep.report.figures.curves import layers
from sweep.report.load import load
from tests.report.conftest import assert_text_fits, legend, marks, trusted
from tests.support import workflow

QAM = {"matrix_type": "rayleigh", "p": 1}


def test_the_ber_figure(mimo):
    figure = sweep.plot(mimo, var="ber", sel=QAM | {"strategy": "lsp"})
    (axes,), cells = figure.axes, mimo.sel(QAM | {"strategy": "lsp"}).squeeze()
    assert figure.get_suptitle() == "2 \N{MULTIPLICATION SIGN} 2 Rayleigh, 16-QAM"
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("SNR (dB)", "Bit error rate")
    assert (axes.get_xscale(), axes.get_yscale()) == ("linear", "log")
    names = ["ZF", "ZF-SIC, V-BLAST", "MMSE-SIC, V-BLAST", "ML", "95 % interval"]
    assert legend(figure) == names
    curves = marks(axes, "points")
    np.testing.assert_array_equal([curve.get_ydata() for curve in curves], cells.ber.T)
    assert {curve.get_linestyle() for curve in curves} == {"-"}
    assert len({c.get_color() for c in curves}) == len({c.get_marker() for c in curves}) == 4
    ends = np.array([bars.get_segments() for bars in marks(axes, "interval")])[..., 1].T
    np.testing.assert_array_equal(ends, [cells.ber_low, cells.ber_high])
    assert_text_fits(figure)


@pytest.mark.parametrize("name", MEASURES)
def test_every_measure_has_its_interval_and_a_log_axis(mimo, name):
    cells = load(mimo, {"matrix_type": "rayleigh", "p": 0.5, "snr_db": 5})
    drawn = layers(cells, name)
    assert drawn.attrs["log"]
    for layer, end in (("point", ""), ("low", "_low"), ("high", "_high")):
        assert drawn[layer].notnull().all()
        np.testing.assert_array_equal(drawn[layer], cells[name + end])


@pytest.mark.parametrize(("strategies", "curves"), [("none,lsp", [6]), ("none,sqrd,lsp", [8])])
def test_a_detector_that_takes_no_order_is_drawn_once(mimo, strategies, curves):
    figure = sweep.plot(mimo, var="ber", sel=QAM | {"strategy": strategies})
    assert [len(marks(axes, "points")) for axes in figure.axes] == curves
    assert legend(figure).count("ZF") == 1
    for axes in figure.axes:
        looks = {(c.get_marker(), c.get_fillstyle(), c.get_mfc()) for c in marks(axes, "points")}
        assert len(looks) == len(marks(axes, "points"))


def test_it_is_drawn_from_the_strategy_that_has_it(mimo):
    cells = mimo.sel(QAM).sel(detector=["zf"]).copy(deep=True)
    cells.ber.loc[{"strategy": ["none", "lsp"]}] = np.nan
    figure = sweep.plot(cells, var="ber")
    (curve,) = marks(figure.axes[0], "points")
    np.testing.assert_array_equal(curve.get_ydata(), cells.ber.sel(strategy="sqrd").squeeze())
    assert figure.get_suptitle() == "2 \N{MULTIPLICATION SIGN} 2 Rayleigh, 16-QAM, ZF"


def test_a_simulated_line_is_not_passed_off_as_theory(mimo):
    figure = sweep.plot(mimo, var="error", sel=QAM | {"strategy": "lsp", "detector": "zf,rb"})
    assert legend(figure)[:3] == ["ZF (simulated)", "ZF-SIC, V-BLAST", "Theory"]
    assert [c.get_linestyle() for c in marks(figure.axes[0], "points")] == ["-", "None"]


@pytest.mark.parametrize("x", ["sigma", "ebn0_db"])
def test_any_noise_key_can_be_the_x_axis(mimo, x):
    cells = mimo.sel(QAM | {"strategy": "lsp", "detector": "map"})
    (curve,) = marks(sweep.plot(cells, var="ser", x=x).axes[0], "points")
    np.testing.assert_array_equal(curve.get_xydata().T, [cells[x].squeeze(), cells.ser.squeeze()])


def test_an_unknown_noise_key_is_no_axis(results):
    with pytest.raises(InputError, match="snr_db is not known for these matrices: use sigma"):
        sweep.plot(results.assign_coords(snr_db=results.snr_db * np.nan), x="snr_db")


def test_at_one_snr_the_detectors_take_the_x_axis(mimo):
    (axes,) = sweep.plot(mimo, var="ber", sel=QAM | {"snr_db": -5, "strategy": "lsp"}).axes
    assert [tick.get_text() for tick in axes.get_xticklabels()][::3] == ["ZF", "ML"]
    assert axes.figure.get_suptitle().endswith("SNR = \N{MINUS SIGN}5 dB")


@pytest.mark.parametrize(
    ("label", "M", "p", "title"),
    [
        ("rayleigh(m=16)", 1, 1, "8 \N{MULTIPLICATION SIGN} 3 Rayleigh, QPSK"),
        ("rayleigh(m=8, r=0.5)", 4, 1, "4 \N{MULTIPLICATION SIGN} 3 Rayleigh, $r$ = 0.5, 64-QAM"),
        ("rayleigh", 2, 0.5, "3 \N{MULTIPLICATION SIGN} 3 Rayleigh, $M$ = 2, $p$ = 0.5"),
        ("cdma(m=4)", 1, 1, "4 \N{MULTIPLICATION SIGN} 6 CDMA, BPSK"),
        (
            "correlated(r=0.5, m=9)",
            2,
            1,
            "9 \N{MULTIPLICATION SIGN} 6 correlated, $r$ = 0.5, 4-PAM",
        ),
        ("mine:draw(m=3)", 2, 1, "draw (m=3), n = 6, $M$ = 2, $p$ = 1"),
    ],
)
def test_titles_say_what_the_system_is(results, label, M, p, title):
    cells = load(results.isel(p=[0]).assign_coords(matrix_type=[label], M=[M], p=[p]))
    assert title_text(phrases(cells, dict.fromkeys(("matrix_type", "n", "M", "p"), 0)), 99) == title


@pytest.mark.parametrize("var", ["error", "error_theory"])
def test_an_unreliable_value_is_a_question_mark_and_stretches_nothing(results, var):
    cells = results.sel(p=0.3, detector="rb", strategy="none")
    flagged = cells.assign(unreliable=cells.unreliable | (cells.sigma < 0.5))
    assert cells.error_theory.sel(sigma=0.05) < 1e-20
    figure = sweep.plot(flagged, var=var)
    (axes,), sound = figure.axes, cells.error_theory.sel(sigma=[0.6, 0.8])
    assert np.isnan(marks(axes, "theory")[0].get_ydata()).tolist() == [True, True, False, False]
    assert all(np.isnan(points.get_ydata()[:2]).all() for points in marks(axes, "points"))
    (doubts,), (bottom, top) = marks(axes, "unreliable"), axes.get_ylim()
    assert doubts.get_xdata().tolist() == [0.05, 0.4]
    assert ("?" in doubts.get_marker(), doubts.get_linestyle()) == (True, "None")
    assert sound.min() / 20 < bottom < doubts.get_ydata().min() < top
    assert "Unreliable" in legend(figure)


def test_a_figure_of_nothing_but_unreliable_values_has_no_curve(results):
    (axes,) = sweep.plot(results.assign(unreliable=~results.unreliable).isel(p=0, detector=0)).axes
    assert {line.get_gid() for line in axes.lines} == {"unreliable"}


def test_rare_sampling_is_drawn_all_the_way_down(rare_store):
    for var, kind in (("ber", "points"), ("error", "theory")):
        (axes,) = sweep.plot(trusted(sweep.open_results(rare_store)), var=var).axes
        least = min(curve.get_ydata()[-1] for curve in marks(axes, kind))
        assert axes.get_ylim()[0] < least < 1e-12
        assert axes.get_xlabel() == "$E_b/N_0$ (dB)"
    with pytest.raises(InputError, match="left to the formula under rare sampling"):
        sweep.plot(rare_store, var="error_empirical")


def test_a_summary_of_format_1_gets_the_flags_that_a_store_has(run):
    results = run(workflow(matrices=100, trials=0, sigma=[1e-3, 0.1, 0.3, 0.5, 1, 5]))
    assert 0 < results.unreliable.sum() < results.unreliable.size
    np.testing.assert_array_equal(load(results.drop_vars("unreliable")).flagged, results.unreliable)


def test_format_1_stores_and_datasets_are_drawn(format1):
    store = format1 / "stopped.zarr"
    first = dict.fromkeys(("matrix_type", "n", "M", "p", "detector"), 0)
    cells = xr.open_zarr(store).isel(first)
    selection = {dim: cells[dim].item() for dim in first}
    (axes,) = sweep.plot(cells, var="error_theory").axes
    assert len(marks(axes, "theory")) == cells.sizes["strategy"]
    assert layers(load(store, selection), "ser").high.notnull().any()
    with pytest.raises(InputError, match="run its workflow again"):
        sweep.plot(store, var="ber")


@pytest.mark.parametrize("var", ["ber", "error"])
def test_a_plunging_curve_does_not_flatten_the_others(plunging, var):
    figure = sweep.plot(plunging, var=var)
    assert 1e-18 < figure.axes[0].get_ylim()[0] < 1e-15
    assert "No error seen" not in legend(figure)  # at 40 dB every trial failed, by design


def test_a_deep_curve_keeps_a_value_on_the_scale(plunging):
    for options in ({"var": "error_theory"}, {"var": "ber", "sel": {"ebn0_db": [25, 40]}}):
        assert sweep.plot(plunging, **options).axes[0].get_ylim()[0] < 1e-100


def test_a_panel_without_theory_says_so(mimo):
    figure = sweep.plot(
        mimo, var="error", sel=QAM | {"detector": ["rb", "mmse-sic"]}, curves="strategy"
    )
    assert [axes.get_title() for axes in figure.axes] == ["ZF-SIC", "MMSE-SIC, simulated"]
    figure = sweep.plot(mimo, var="error", sel=QAM | {"strategy": "lsp"})
    assert "ML (simulated)" in legend(figure)
