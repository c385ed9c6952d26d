import matplotlib
import numpy as np
import pytest

import sweep
from sweep import InputError
from tests.report.conftest import assert_text_fits, legend, marks, trusted
from tests.support import workflow

ONE = {"p": 0.3, "detector": "rb"}


def test_theory_is_lines_and_simulation_is_points_with_intervals(results):
    figure = sweep.plot(results, curves="strategy")
    titles = [axes.get_title() for axes in figure.axes]
    assert titles == [f"$p$ = {p}, {name}" for p in (0.3, 0.6) for name in ("RB", "BB")]
    cells = results.sel(p=0.6, detector="rb", strategy="lsp").squeeze()
    line, points, bars = (marks(figure.axes[2], k)[1] for k in ("theory", "points", "interval"))
    np.testing.assert_array_equal(line.get_xydata().T, [cells.sigma, cells.sp_theory])
    np.testing.assert_array_equal(points.get_ydata(), cells.sp_empirical)
    ends = np.array(bars.get_segments())[:, :, 1].T
    np.testing.assert_array_equal(ends, [cells.sp_low, cells.sp_high])
    assert (line.get_marker(), points.get_linestyle()) == ("none", "None")
    assert legend(figure)[:3] == ["No permutation", "LSP", "LLL-P (delta=0.75)"]
    assert_text_fits(figure)


def test_a_strategy_has_the_same_colour_in_every_figure(results):
    def colours(strategies):
        axes = sweep.plot(results, sel=ONE | {"strategy": strategies}).axes[0]
        return dict(zip(strategies, (x.get_color() for x in marks(axes, "theory")), strict=True))

    together = colours(["none", "lsp", "lllp(delta=0.75)"])
    assert len(set(together.values())) == 3
    assert colours(["lllp(delta=0.75)", "lsp"]).items() <= together.items()


def test_error_rates_take_a_log_axis_on_which_zero_has_a_mark(results):
    figure = sweep.plot(results, sel=ONE | {"strategy": "none"}, var="error")
    (axes,), cells = figure.axes, results.sel(ONE | {"strategy": "none"}).squeeze()
    assert axes.get_yscale() == "log"
    np.testing.assert_array_equal(marks(axes, "theory")[0].get_ydata(), cells.error_theory)
    points = marks(axes, "points")[0].get_ydata()
    np.testing.assert_array_equal(points, [np.nan, *cells.error_empirical[1:]])
    last = marks(axes, "interval")[0].get_segments()[-1][:, 1]
    np.testing.assert_array_equal(
        last, [cells.error_empirical_low[-1], cells.error_empirical_high[-1]]
    )
    assert marks(axes, "zero")[0].get_xdata().tolist() == [0.05]
    assert "No error seen" in legend(figure)
    assert cells.error_theory[0] < axes.get_ylim()[0] < np.nanmin(points)


@pytest.mark.parametrize("x", ["snr_db", "p"])
def test_other_x_axes(results, x):
    cells = results.sel(strategy="lsp", detector="bb", sigma=0.6)
    (line,) = marks(sweep.plot(cells, x=x).axes[0], "theory")
    expected = [cells[x].values.ravel(), cells.sp_theory.values.ravel()]
    np.testing.assert_array_equal(line.get_xydata().T, expected)


@pytest.mark.parametrize(
    ("sigma", "scale"), [([0.01, 0.05, 0.2, 1], "log"), ([0.01, 0.3, 0.6, 1], "linear")]
)
def test_the_x_axis_follows_the_spacing_of_its_values(results, sigma, scale):
    assert sweep.plot(results.assign_coords(sigma=sigma), sel=ONE).axes[0].get_xscale() == scale


def test_with_one_sigma_the_strategies_take_the_x_axis(results):
    figure = sweep.plot(results, sel={"p": 0.3, "sigma": 0.6})
    (axes,) = figure.axes
    assert [tick.get_text() for tick in axes.get_xticklabels()][:2] == ["No permutation", "LSP"]
    drawn = [mark.get_ydata()[0] for mark in marks(axes, "lone theory")]
    assert drawn == results.sp_theory.sel(p=0.3, sigma=0.6).values.ravel().tolist()
    assert_text_fits(figure)


def test_without_trials_there_are_only_lines(run):
    analytic = trusted(run(workflow(trials=0, detector="rb")))
    (axes,) = sweep.plot(analytic, var="error").axes
    assert (len(marks(axes, "theory")), marks(axes, "points")) == (3, [])
    assert axes.get_ylabel() == "Analytic error probability"
    with pytest.raises(InputError, match="ser has no value"):
        sweep.plot(analytic, var="ser")


def test_map_has_only_points_and_a_warning(searched):
    figure = sweep.plot(searched)
    assert [len(marks(figure.axes[0], kind)) for kind in ("theory", "points")] == [2, 3]
    assert "cut short" in figure.legends[0].get_title().get_text()


def test_unfinished_cells_are_marked_and_missing_ones_left_out(interrupted):
    figure = sweep.plot(interrupted, sel=ONE)
    assert [mark.get_xdata().tolist() for mark in marks(figure.axes[0], "unfinished")] == [[0.4]]
    assert np.isnan(marks(figure.axes[0], "theory")[1].get_ydata()[-1])
    assert "Unfinished" in legend(figure)


def test_a_line_is_not_broken_by_values_that_only_another_panel_has(run, tmp_path):
    run(workflow(matrix_type="type1", sigma=[0.1, 0.3], detector="rb"), tmp_path)
    root = run(workflow(matrix_type="type2", sigma=[0.2, 0.4], detector="rb"), tmp_path)
    lines = [marks(axes, "theory")[0] for axes in sweep.plot(trusted(root)).axes]
    assert [line.get_xdata().tolist() for line in lines] == [[0.1, 0.3], [0.2, 0.4]]


def test_nor_by_values_that_only_another_curve_was_asked_for(run, tmp_path):
    run(workflow(sigma=[0.1, 0.2, 0.3], strategy="none", detector="rb"), tmp_path)
    root = run(workflow(sigma=[0.1, 0.3], strategy="none", detector="bb"), tmp_path)
    lines = marks(sweep.plot(trusted(root)).axes[0], "theory")
    assert [line.get_xdata().tolist() for line in lines] == [[0.1, 0.2, 0.3], [0.1, 0.3]]


def test_labels_stay_text(odd):
    figure = sweep.plot(odd.assign_coords(strategy=["_own", "long_" * 40 + r"$\bad{$"]))
    assert legend(figure)[0].strip() == "_own"
    assert r"\$x\$" in figure.axes[1].get_title()
    assert_text_fits(figure)


@pytest.mark.parametrize(
    ("name", "start"), [("f.png", b"\x89PNG"), ("f.PDF", b"%PDF"), ("f.svg", b"<?xml")]
)
def test_files_are_written_with_no_global_state(results, tmp_path, name, start):
    before = dict(matplotlib.rcParams.copy().find_all("^(?!backend$)"))
    figure = sweep.plot(results, sel=ONE, output=tmp_path / name)
    data = (tmp_path / name).read_bytes()
    assert data.startswith(start)
    assert b"/Type3" not in data
    assert figure.canvas.manager is None
    assert dict(matplotlib.rcParams.copy().find_all("^(?!backend$)")) == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "snr"}, "did you mean 'snr_db'"),
        ({"output": "f.txt"}, "name a .png, .pdf or .svg"),
        ({"output": "absent/f.png"}, "no folder absent"),
        ({"sel": "p=0.3"}, "must be a dict"),
        ({"var": "ser", "sel": {"sigma": 0.05}}, "a log axis cannot show"),
    ],
)
def test_bad_options(results, options, message):
    with pytest.raises(InputError, match=message):
        sweep.plot(results, **options)


def test_bad_datasets(results):
    with pytest.raises(InputError, match="not a DataArray"):
        sweep.plot(results.sp_theory)
    with pytest.raises(InputError, match="lacks p"):
        sweep.plot(results.sel(p=0.3, drop=True))


def test_too_much_for_one_figure_is_refused(results):
    with pytest.raises(InputError, match=r"20 panels \(10 p x 2 detector\).*--sel p=0.1"):
        sweep.plot(
            results.isel(p=[0] * 10).assign_coords(p=np.arange(1, 11) / 10), curves="strategy"
        )
    with pytest.raises(InputError, match="15 curves are too many"):
        sweep.plot(results.isel(strategy=[0] * 15).assign_coords(strategy=list("abcdefghijklmno")))
