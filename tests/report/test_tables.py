import csv
import io
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

from sweep import InputError
from sweep.model.rates import MEASURES
from sweep.report import tables
from sweep.report.tables import brief
from sweep.report.view import View
from tests.report.conftest import ODD_LABEL
from tests.support import DIMS, workflow

ONE = {"p": 0.3, "detector": "rb"}


def show(results, sel, var, *rest):
    return tables.show(results, View(sel, var), *rest)


def table(results, var=None, form="table", **selection):
    return show(results, selection, var, form)


def rows(text):
    """The values of a table with sigma down the side, by sigma."""
    lines = [line.split() for line in text.splitlines()]
    return {line[0]: line[1:] for line in lines if line[0][0].isdigit()}


def test_each_value_stands_in_its_row_and_column(results):
    title, fixed, header, *lines = table(results).splitlines()
    assert title == "Analytic success probability"
    assert fixed == "matrix_type = type1(m=12), n = 6, M = 2"
    assert header.split() == ["p", "detector", "sigma", "none", "lsp", "lllp(delta=0.75)"]
    assert len(lines) == 16
    for p, detector, sigma, *values in map(str.split, lines):
        cell = results.sp_theory.sel(p=float(p), detector=detector, sigma=float(sigma))
        assert values == [f"{x:.4f}" for x in cell.values.ravel()]


def test_a_numeric_dimension_can_take_the_columns(results):
    text = table(results, "increased", strategy="lsp", detector="rb")
    assert text.splitlines()[2].split() == ["sigma", "p", "=", "0.3", "p", "=", "0.6"]
    counts = results.increased.sel(strategy="lsp", detector="rb", sigma=0.6).values.ravel()
    assert rows(text)["0.6"] == [str(int(count)) for count in counts]


def test_small_values_keep_their_digits(results):
    expected = results.error_theory.sel(ONE | {"sigma": 0.05}).values.ravel()
    assert 0 < expected.max() < 1e-20
    printed = rows(table(results, "error", **ONE))["0.05"]
    np.testing.assert_allclose(list(map(float, printed)), expected, rtol=5e-3)
    tiny = results.assign(sp_theory=results.sp_theory * 1e-7)
    assert rows(table(tiny, **ONE))["0.05"] == ["1.0e-07"] * 3


def test_an_underflow_is_told_from_no_error_seen(results):
    underflown = results.assign(error_theory=results.error_theory * 0)
    assert rows(table(underflown, "error", **ONE))["0.05"] == ["<1e-300"] * 3
    assert rows(table(results, "error_empirical", **ONE))["0.05"] == ["0"] * 3


def test_a_cell_short_of_trials_is_unfinished(results):
    short = results.copy(deep=True)
    short.trials_done.loc[{"sigma": 0.4, "strategy": "lsp"}] -= 1
    assert "unfinished, on fewer samples than asked for (cells: 4)" in table(short)


def test_unfinished_and_missing_cells_show_as_such(interrupted, results):
    text = table(interrupted, **ONE)
    assert [value.endswith("*") for value in rows(text)["0.4"]] == [False, True, False]
    assert rows(text)["0.8"][1] == "-"
    assert "not computed" in text
    assert "unfinished" in text
    assert "unfinished" not in table(results)


def test_each_cell_is_held_to_the_workflow_that_asked_for_it(run, tmp_path):
    run(workflow(sigma=0.2, matrices=4, strategy="none"), tmp_path / "s.zarr")
    run(workflow(sigma=0.6, matrices=9, strategy="lsp"), tmp_path / "s.zarr")
    found = rows(table(tmp_path / "s.zarr", detector="rb"))
    assert [[x == "-" for x in row] for row in found.values()] == [[False, True], [True, False]]
    assert "*" not in str(found)


def test_a_cell_that_stopped_early_is_finished(run):
    stopped = run(workflow(matrices=1000, trials=0, stop={"se": 0.05}, detector="rb"))
    assert (stopped.matrices_done < 1000).all()
    assert "*" not in table(stopped)
    assert rows(table(stopped, "stop_reason"))["0.2"] == ["se"] * 3


def test_map_shows_its_simulated_value(searched):
    text = brief(searched)
    assert "(simulated for map)" in text
    assert f"cut short, which may be inexact: {int(searched.cut_short.sum()):,}" in text
    expected = searched.sp_empirical.sel(detector="map(nodes=7)", sigma=0.6).values.ravel()
    assert ["map(nodes=7)", "0.6", *(f"{x:.4f}" for x in expected)] in map(
        str.split, text.splitlines()
    )
    assert "not defined" in table(searched, "sp_theory")


def test_csv_reads_back_to_the_same_bits(interrupted):
    frame = pd.read_csv(io.StringIO(table(interrupted, form="csv")), dtype=object)
    for name, values in interrupted.items():
        np.testing.assert_array_equal(list(map(float, frame[name])), values.values.ravel())
    assert frame.state.value_counts().to_dict() == {"done": 40, "unfinished": 4, "missing": 4}
    assert frame.increased.isna().sum() == 4


@pytest.mark.parametrize(
    ("var", "columns"), [("error", "error,matrices_done"), ("matrices_done", "matrices_done")]
)
def test_csv_of_one_variable(results, var, columns):
    assert table(results, var, "csv").splitlines()[0] == f"{','.join(DIMS)},snr_db,{columns},state"


def test_labels_stay_text_in_csv(odd):
    text = table(odd.assign_coords(strategy=["none", "=1+1"]), form="csv")
    read = list(csv.DictReader(io.StringIO(text)))
    assert {row["matrix_type"] for row in read} == {"type1", ODD_LABEL}
    assert {row["strategy"] for row in read} == {"none", "'=1+1"}


@pytest.mark.parametrize("types", [ODD_LABEL, ["type1", ODD_LABEL]])
def test_labels_stay_text_in_markdown(odd, types):
    renamed = odd.assign_coords(strategy=["__own__", "*a* <b> `c` [d](e) \\"])
    text = table(renamed, form="markdown", matrix_type=types)
    tokens = MarkdownIt().enable("table").parse(text)
    pieces = [child for token in tokens for child in token.children or ()]
    assert "table_open" in [token.type for token in tokens]
    assert {piece.type for piece in pieces} == {"text"}
    assert set(renamed.strategy.values) <= {piece.content for piece in pieces}
    assert any(ODD_LABEL in piece.content for piece in pieces)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(odd, interrupted, searched, mimo, tmp_path):
    signs = "".join(map(chr, range(33, 127)))
    letters = "".join(map(chr, range(0xA1, 0x250)))
    tables = [
        table(odd, form="latex"),
        table(odd, form="latex", matrix_type=ODD_LABEL),
        table(odd.assign_coords(matrix_type=[f"[{signs}", f"*{letters}\n"]), form="latex"),
        table(interrupted, "error", "latex"),
        table(searched, "sp_theory", "latex"),
        table(mimo.assign(unreliable=~mimo.unreliable), "ber", "latex"),
        table(interrupted.reindex(sigma=np.arange(1, 31) / 10), form="latex"),
    ]
    assert r"\_own\_order" in tables[0]
    assert r"\times 10^{-" in tables[3]
    assert tables[-1].count(r"\begin{table}") == 3
    source = [r"\documentclass{article}\begin{document}", *tables, r"\end{document}"]
    (tmp_path / "t.tex").write_text("\n".join(source), encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout.decode(errors="replace")


def test_brief_is_the_whole_table_where_that_fits(results):
    assert brief(results) == table(results)


@pytest.mark.parametrize("length", [3, 300])
def test_brief_fits_a_screen_for_any_grid(searched, length):
    labels = [f"{'x' * length}{i}" for i in range(40)]
    axes = {"matrix_type": ["type1", *labels[:2]], "n": [6, 4096], "M": [2, 65536]}
    axes |= {
        "p": [0.4, 1 / 3],
        "sigma": [0.6, *np.arange(1, 60) / 7e5],
        "strategy": ["lsp", *labels],
    }
    large = searched.reindex(axes)
    lines = brief(large).splitlines()
    assert len(lines) <= 25
    assert max(map(len, lines)) <= 100
    assert f"of {large.sp_theory.size:,} cells: `sweep show`" in lines[-1]
    assert large.sp_theory.size > 10**5


def test_tables_do_not_import_matplotlib():
    code = "import sys, sweep.cli, sweep.report.tables; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var": "sp_theroy"}, "did you mean 'sp_theory'"),
        ({"var": "cut_short"}, "takes a workflow with the detector map"),
        ({"form": "tex"}, "did you mean 'latex'"),
    ],
)
def test_bad_options(results, options, message):
    with pytest.raises(InputError, match=message):
        table(results, **options)


@pytest.mark.parametrize("name", MEASURES)
def test_every_measure_stands_beside_its_limits(mimo, name):
    place = {"matrix_type": "rayleigh", "p": 0.5, "strategy": "lsp", "detector": "zf"}
    text, cell = table(mimo, name, **place), mimo.sel(place | {"snr_db": 5})
    assert text.splitlines()[2].split() == ["snr_db", name, "low", "high"]
    assert rows(text)["5"] == [f"{cell[name + end].item():.2e}" for end in ("", "_low", "_high")]


def test_limits_stand_below_several_columns(results):
    *_, value, low, high = map(str.split, table(results, "ser", **ONE).splitlines())
    for line, end in ((value, ""), (low, "_low"), (high, "_high")):
        expected = results[f"ser{end}"].sel(ONE | {"sigma": 0.8}).values.ravel()
        assert line == [end[1:] or "0.8", *(f"{x:.2e}" for x in expected)]


def test_an_unreliable_value_is_marked_everywhere_but_in_csv(interrupted):
    flagged = interrupted.assign(unreliable=interrupted.unreliable | (interrupted.sigma == 0.4))
    found = rows(table(flagged, "error", **ONE))
    assert [value.lstrip("0123456789.e-") for value in found["0.4"]] == ["?", "?*", "?"]
    assert "?" not in str(found["0.6"])
    for text in (table(flagged, "error", form, **ONE) for form in ("table", "markdown", "latex")):
        assert text.count("?") == 3
        assert "unreliable, from too few matrices (cells: 3)" in text
    assert "?" in brief(flagged)
    assert "?" not in table(flagged, "matrices_done") + table(flagged, form="csv")
    assert rows(table(flagged, "unreliable", **ONE))["0.4"] == ["yes", "yes*", "yes"]


def test_new_csv_columns_follow_the_released_ones(results, mimo, format1):
    released = (
        "matrix_type,n,M,p,sigma,strategy,detector,snr_db,sp_theory,sp_theory_se,error_theory,"
        "sp_empirical,sp_low,sp_high,ser,matrices_done,trials_done,increased,decreased,unchanged,"
    )
    assert table(results, form="csv").startswith(f"{released}state,ebn0_db,error_empirical,")
    assert table(format1 / "stopped.zarr", form="csv").startswith(released)
    assert table(mimo, "ber", "csv").splitlines()[0] == (
        "matrix_type,n,M,p,snr_db,strategy,detector,sigma,ber,matrices_done,state"
    )


def test_cells_that_cannot_run_are_neither_missing_nor_unfinished(mimo):
    frame = pd.read_csv(io.StringIO(table(mimo, "ber", "csv")))
    cannot = (frame.matrix_type == "rayleigh(m=2)") & frame.detector.isin(["zf", "rb"])
    assert frame.state.tolist() == np.where(cannot, "inapplicable", "done").tolist()
    assert frame.ber.isna().equals(cannot)
    text = table(mimo, "ber")
    assert "A dash: the detector needs matrices of full column rank." in text
    assert "*" not in text


def test_sp_is_simulated_for_every_detector_without_a_formula(mimo):
    frame = pd.read_csv(io.StringIO(table(mimo, "error", "csv")), dtype=object)
    expected = mimo.error_empirical.where(mimo.detector != "rb", mimo.error_theory)
    np.testing.assert_array_equal(list(map(float, frame.error)), expected.values.ravel())
    assert "(simulated for zf, mmse-sic, map)" in table(mimo)


def test_after_a_sweep_in_decibels_the_table_is_of_errors(mimo):
    mimo = mimo.sel(p=[1])
    assert brief(mimo).startswith("Bit error rate\n")
    assert "`sweep show --var ber` prints all" in brief(mimo)
    rough = mimo.assign(ber_low=mimo.ber / 3, unreliable=mimo.unreliable & False)
    assert f"Few errors were seen (cells: {int((mimo.ber > 0).sum())}): " in brief(rough)
    assert brief(mimo.assign(ber=mimo.ber * np.nan)).startswith("Analytic error probability")


def test_a_rate_below_the_smallest_float_is_not_a_count_of_no_errors(plunging):
    text = table(plunging, "ber", matrix_type="awgn", ebn0_db=40)
    assert text.splitlines()[-1].split()[0] == "<1e-300"


def test_a_dash_has_its_own_reason(run, searched):
    assert "A dash: not defined for a detector with no limit on" in table(searched, "cut_short")
    results = run(workflow(M=[2, 3], p=[1e-9, 0.4], sigma=0.6, strategy="none"))
    assert table(results, "missed").count("A dash: no non-zero symbol was sent.") == 1
    for var in ("ber", "ber_high"):
        assert "A dash: not defined, as ber needs M, or" in table(results, var, p=0.4)


@pytest.mark.parametrize(
    ("var", "message"),
    [("FER", "did you mean .error.. It is the chance"), ("snr_db", "is a noise level")],
)
def test_a_name_from_the_field_is_not_taken_for_a_misspelling(results, var, message):
    with pytest.raises(InputError, match=message):
        table(results, var)


def test_advice_is_about_the_values_that_are_shown(mimo):
    cells = mimo.assign(unreliable=mimo.matrices_done > 0, sp_theory=mimo.sp_theory.clip(0.5))
    said = []
    selection = {"matrix_type": "rayleigh", "snr_db": 5, "strategy": "lsp"}
    for var in ("false_alarm", "ber", "trials_done"):
        show(cells, selection, var, "table", said.append)
    assert [line.partition(" cells")[0] for line in said] == ["4 of 8", "8 of 8"]


def test_trials_merged_from_format_1_lack_the_new_measures_for_that_reason(cli, format1, tmp_path):
    cli("merge", format1 / "unfinished.zarr", "-o", "merged.zarr")
    text = table(tmp_path / "merged.zarr", "ber")
    assert "run their workflow again" in text
    assert "power of two" not in text


def test_after_a_run_the_table_skips_detectors_that_could_run_nowhere(mimo):
    lines = brief(mimo.sel(matrix_type=["rayleigh(m=2)"])).splitlines()
    assert {line.split()[1] for line in lines[3:15]} == {"mmse-sic", "map"}


def test_too_few_successes_cast_doubt_on_the_sp_but_on_no_error_rate(run):
    keys = {"n": 100, "sigma": 6, "strategy": "none", "detector": "ob"}
    results = run(workflow(**keys, matrices=40, trials=5))
    assert results.unreliable.all()
    marked = {var: "?" in show(results, {}, var, "table") for var in ("sp", "error", "ber")}
    assert marked == {"sp": True, "error": False, "ber": False}
