"""`--best`: who leads, whether the lead is clear, and the map that shows it."""

import numpy as np
import pytest
from scipy import stats

import sweep
from sweep import InputError, tuning
from sweep.report import best
from sweep.report.best import contest
from sweep.report.load import load
from tests.report.conftest import assert_text_fits, legend, marks
from tests.support import workflow


def outcome(results, var, dim, **selection):
    return contest(results, load(results, selection), var, dim).cells.squeeze()


def jackknife_margin(first, second):
    """Of the difference of two ratios of sums, from leaving out one matrix at a time."""
    left_out = [(c.sum() - c) / (h.sum() - h) for c, h in (first, second)]
    changes = left_out[0] - left_out[1]
    changes, count = changes - changes.mean(), len(changes)
    freedom = np.sum(changes**2) ** 2 / np.sum(changes**4)
    return stats.t.ppf(0.975, freedom) * np.sqrt((count - 1) * np.mean(changes**2))


def terms(cell, var):
    """The weighted counts and chances of a cell at M = 2 and n = 4, by matrix."""
    if var == "error" and cell.log_sp.notnull().all():
        count, chances = -np.expm1(cell.log_sp), 1 + 0 * cell.log_sp
    else:
        count, chances = {
            "error": (cell.trials - cell.successes, cell.trials),
            "ber": (cell.bit_errors, 2 * cell.active),
            "false_alarm": (cell.false_alarms, 4 * cell.trials - cell.active),
        }[var]
    return [(x * cell.get("weight", 1)).values for x in (count, chances)]


def assert_margins(store, var, dim, selection):
    found = outcome(store, var, dim, **selection)
    matrices = sweep.open_results(store, per_matrix=True).sel(selection).squeeze().load()
    labels = found[dim].values
    each = {label: terms(matrices.sel({dim: label}), var) for label in labels}
    leader = min(labels, key=lambda label: each[label][0].sum() / each[label][1].sum())
    assert labels[found.leading.values].tolist() == [leader]
    for label in set(labels) - {leader}:
        expected = jackknife_margin(each[label], each[leader])
        assert found.margin.sel({dim: label}).item() == pytest.approx(expected, rel=0.02, abs=0)


@pytest.mark.parametrize("var", ["error", "ber", "false_alarm"])
@pytest.mark.parametrize("snr_db", [-5, 15])
def test_the_margin_is_that_of_the_paired_difference(mimo_store, monkeypatch, var, snr_db):
    monkeypatch.setattr(tuning, "VALUES_READ_AT_ONCE", 300)  # three pieces
    selection = {"matrix_type": "rayleigh", "p": 0.5, "snr_db": snr_db, "strategy": "lsp"}
    assert_margins(mimo_store, var, "detector", selection)


@pytest.mark.parametrize("var", ["error", "ber"])
def test_the_margin_is_weighted_under_rare_sampling(rare_store, var):
    assert_margins(rare_store, var, "strategy", {"ebn0_db": 130})


@pytest.mark.parametrize("errors", [3, 10, 1000])
def test_equal_methods_seldom_get_a_clear_lead(errors):
    contests, matrices = 2000, 100
    counts = np.random.default_rng(0).poisson(errors / matrices, (contests, 2, matrices)) * 1e-200
    rate = counts.mean(-1)
    pieces = iter([(counts - rate[..., None], np.ones(counts.shape))])
    margin = best.margins_from_terms(pieces, rate, rate.argmin(1)[:, None], 1).max(1)
    clear = np.ptp(rate, axis=1) > margin
    assert clear.sum() <= stats.binom.isf(1e-4, contests, 0.05)
    assert errors < 1000 or clear.mean() > 0.03


def test_pairing_tells_apart_what_a_dataset_cannot(mimo_store, mimo):
    selection = {"matrix_type": "rayleigh", "detector": "rb", "strategy": "none,lsp"}
    with_pairs, without = (outcome(x, "sp", "strategy", **selection) for x in (mimo_store, mimo))
    assert (with_pairs.leading == without.leading).all()
    assert with_pairs.near.sum() < without.near.sum()
    assert (without.near >= with_pairs.near).all()


def test_without_per_matrix_values_the_noise_is_unpaired_and_says_so(run, cli, tmp_path):
    run(workflow(matrices=100) | {"per_matrix": False}, tmp_path / "s.zarr")
    said = cli("plot", "s.zarr", "--best", "strategy", "-o", "f.svg")
    assert "unpaired noise, which is wider: the store has per_matrix = false" in said.err
    assert "Unpaired noise" in (tmp_path / "f.svg").read_text()


def test_tiny_success_probabilities_are_still_ranked(run, tmp_path):
    grid = {"n": 40, "p": 0.9, "sigma": 20, "strategy": "none", "detector": ["bb", "rb"]}
    results = run(workflow(**grid, trials=0), tmp_path / "s.zarr")
    assert (results.error_theory == 1).all()
    found = outcome(tmp_path / "s.zarr", "error", "detector")
    assert (found.leading.values.tolist(), found.near.any()) == ([False, True], False)


def test_exact_means_have_no_noise_and_equal_ones_tie(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("two.npy", np.random.default_rng(1).normal(size=(2, 6, 6)))
    grid = {"matrix_type": ["awgn", "file(two.npy, axis=0)"], "sigma": 0.6, "detector": "rb"}
    run(workflow(**grid, matrices=2), "s.zarr")
    found = outcome("s.zarr", "sp", "strategy")
    assert found.leading.sel(matrix_type="awgn").all()
    assert not found.leading.isel(matrix_type=1).all()
    assert (found.margin == 0).all()
    figure = sweep.plot("s.zarr", best="strategy", y="matrix_type")
    assert marks(figure.axes[0], "tie")[0].get_ydata()[0] == 0
    assert "All tie" in legend(figure)


def tiles(axes, kind):
    """The middles of the tiles of one kind."""
    paths = (path for artist in marks(axes, kind) for path in artist.get_paths())
    return {tuple(path.vertices[:4].mean(0)) for path in paths}


def test_the_map_shows_winners_noise_ties_and_unreliable_cells(results):
    cells = results.sel(detector="rb", strategy=["none", "lsp"]).copy(deep=True)
    cells.sp_theory_se[...] = 0.01
    # By p, sigma and strategy: none, lsp, within noise, tie; and four times lsp, once unreliable.
    errors = [[[0.1, 0.3], [0.3, 0.1], [0.2, 0.21], [0.2, 0.2]], [[0.3, 0.1]] * 4]
    cells.error_theory[...] = errors
    cells.unreliable.loc[{"p": 0.6, "sigma": 0.05, "strategy": "lsp"}] = True
    figure = sweep.plot(cells, best="strategy", x="sigma", y="p")
    (axes,) = figure.axes
    assert tiles(axes, "best 0") == {(0, 0), (2, 0), (2.75, 0)}
    assert tiles(axes, "best 1") == {(1, 0), (3.25, 0), (1, 1), (2, 1), (3, 1)}
    assert (tiles(axes, "within noise"), tiles(axes, "no winner")) == ({(2, 0)}, {(0, 1)})
    assert [tick.get_text() for tick in axes.get_yticklabels()] == ["0.3", "0.6"]
    assert legend(figure) == ["No permutation", "LSP", "Lead within noise", "Tie", "Unreliable"]
    assert_text_fits(figure)


def test_a_noise_coordinate_is_drawn_to_scale(results):
    (axes,) = sweep.plot(results.sel(detector="rb"), best="strategy", x="snr_db", y="p").axes
    boxes = [path.get_extents() for path in marks(axes, "tiles")[0].get_paths()]
    levels = results.snr_db.values.ravel()
    assert all(box.xmin < level < box.xmax for box, level in zip(boxes, levels, strict=True))


def test_who_takes_part(mimo, interrupted):
    assert outcome(mimo, "ber", "strategy").detector.values.tolist() == ["rb", "mmse-sic"]
    overloaded = outcome(mimo, "ber", "detector", matrix_type="rayleigh(m=2)")
    assert (overloaded.entrants == 2).all()
    assert not overloaded.incomplete.any()
    waiting = outcome(interrupted, "sp", "strategy", p=0.3, detector="rb").incomplete
    assert waiting.values.tolist() == [False, True, False, True]


def test_format_1_is_compared_in_pairs(format1):
    store = format1 / "unfinished.zarr"
    found = contest(store, load(store), "ser", "strategy")
    assert found.unpaired is None
    assert found.cells.leading.any("strategy").all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"best": "detectors"}, "did you mean 'detector'"),
        ({"y": "p"}, "the map that --best draws"),
        ({"best": "strategy", "x": "strategy"}, "unknown x axis of a map of the best strategy"),
        ({"best": "strategy", "x": "sigma", "y": "snr_db"}, "run along one dimension"),
        ({"best": "strategy", "sel": {"strategy": "lsp"}}, "more than one strategy"),
        (
            {"best": "strategy", "sel": {"detector": "zf"}},
            "so no strategy is best",
        ),
        ({"best": "detector", "var": "trials_done"}, "cannot go by trials_done: choose from sp,"),
        ({"best": "detector", "var": "false_alarm", "sel": {"p": 1}}, "needs p below 1"),
    ],
)
def test_bad_options(mimo, options, message):
    with pytest.raises(InputError, match=message):
        sweep.plot(mimo, **options)


def test_a_lone_entrant_is_no_winner(mimo):
    selection = {"p": 1, "strategy": "lsp", "detector": ["rb", "mmse-sic"], "snr_db": 5}
    figure = sweep.plot(mimo, var="ber", best="detector", y="matrix_type", sel=selection)
    (axes,) = figure.axes
    assert tiles(axes, "best 0") | tiles(axes, "best 1") == {(0, 0)}
    assert tiles(axes, "no winner") == {(0, 1)}
    assert "No rival" in legend(figure)


def test_a_single_matrix_cannot_be_paired_and_says_so(run, tmp_path):
    store = tmp_path / "s.zarr"
    run(workflow(matrices=1, trials=200, strategy="none"), store)
    assert "one matrix" in contest(store, load(store), "ser", "detector").unpaired
