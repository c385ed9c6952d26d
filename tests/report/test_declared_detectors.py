"""What `sweep.detector` declares, in tables, figures, `sweep analyze` and `sweep detect`."""

import csv
import json
import re
import sys

import numpy as np
import pytest

import sweep
from tests.support import users

IDEAS = """
import numpy as np
import sweep

@sweep.detector(batched=True, returns="estimates", outputs=["drift", "work"], title="$1 or $2")
def ridge(A, y, sigma, damping=1):
    gram = A.mT.conj() @ A + damping * sigma**2 * np.eye(A.shape[-1])
    return y @ np.linalg.solve(gram, A.mT.conj()).mT, {"drift": sigma - 1, "work": sigma**-6}

@sweep.detector(batched=True, ordered=True, outputs="last", title="Mine")
def sic(A, y, constellation=None, M=None):
    points = np.arange(1 - 2 * M, 2 * M, 2) if M else constellation
    Q, R = np.linalg.qr(A)
    left, x = y @ Q.conj(), np.zeros((*y.shape[:-1], A.shape[-1]), A.dtype)
    for k in reversed(range(A.shape[-1])):
        centres = left[..., k] / R[..., k, k, None]
        x[..., k] = points[np.abs(centres[..., None] - points).argmin(-1)]
        left = left - x[..., k, None] * R[..., None, :, k]
    return x, {"last": np.abs(R[:, -1, -1])}

@sweep.detector(batched=True, reference=True, returns="estimates", title="Genie")
def genie(A, y, x):
    return x + (y - x @ A.mT) @ A.conj() / np.square(np.abs(A)).sum(1)[:, None]

@sweep.detector(reference=True, ordered=True)
def told(A, y, x):
    return x

@sweep.detector(outputs="active")
def clashing(A, y):
    return np.ones((len(y), A.shape[1])), {"active": 1}
"""
RIDGES = [f"declared_ideas:ridge(damping={damping})" for damping in (1, 4)]
SIC, GENIE, TOLD = (f"declared_ideas:{name}" for name in ("sic", "genie", "told"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("declared")
    (path / "declared_ideas.py").write_text(IDEAS)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(path)
        yield path
    sys.modules.pop("declared_ideas", None)


@pytest.fixture(scope="module")
def store(run, folder):
    grid = {"detector": ["zf", *RIDGES, SIC, GENIE], "strategy": ["none", "lsp"]}
    run(users(**grid, snr_db=None, sigma=[0.3, 0.5, 1, 2], matrices=300), folder / "a.zarr")
    return folder / "a.zarr"


def legend(figure):
    boxes = [*figure.legends, *(axes.get_legend() for axes in figure.axes)]
    return [text.get_text() for box in boxes if box for text in box.get_texts()]


def curves(figure):
    return [line for line in figure.axes[0].lines if line.get_gid() == "points"]


def test_a_table_has_an_output_of_any_size_and_sign_and_says_who_lacks_it(cli, store):
    options = "--sel", "strategy=lsp", "--sel", f"detector=zf,{RIDGES[0]}"
    title, _, _, *rows, note = cli("show", store, "--var", "drift", *options).out.splitlines()
    assert (title, note) == ("Mean drift", "A dash: the detector has no output drift.")
    assert [row.split()[1:] for row in rows] == [
        ["-", text] for text in ("-0.7000", "-0.5000", "0.000", "1.000")
    ]
    assert re.search(
        r" 1372\n.* 0\.01562\n", cli("show", store, "--var", "work", *options).out, re.S
    )


def test_a_csv_has_them_to_the_last_bit(cli, store):
    results = sweep.open_results(store)
    for options in ([], ["--var", "mse"]):
        rows = csv.DictReader(cli("show", store, "--format", "csv", *options).out.splitlines())
        np.testing.assert_equal(
            [float(row["mse"] or "nan") for row in rows], results.mse.values.ravel()
        )
    assert cli("show", store, "--format", "csv").out.split("\n")[0].endswith("drift,last,mse,work")


def test_the_mse_is_flagged_where_the_cell_is(cli, run, folder):
    root = run(users(detector=GENIE, snr_db=[0, 60], matrices=100), "a.zarr")
    assert root.unreliable.values.ravel().tolist() == [False, True]
    rows = cli("show", "a.zarr", "--var", "mse").out.splitlines()[3:5]
    assert [row.endswith("?") for row in rows] == [False, True]
    assert "Unreliable" in legend(sweep.plot(root, var="mse"))
    with pytest.raises(sweep.InputError, match='returns="estimates"'):
        sweep.plot(run(users()), var="mse")


def test_titles_are_text_orders_get_curves_and_a_reference_is_grey(store):
    sel = {"sigma": slice(0.5, 2)}
    figure = sweep.plot(store, var="ser", sel=sel)
    ridges = [rf"\$1 or \$2 (damping={damping})" for damping in (1, 4)]
    assert legend(figure)[:6] == ["ZF", *ridges, "Mine, Unsorted", "Mine, V-BLAST", "Genie"]
    *_, unsorted, by_lsp, genie = curves(figure)
    assert (unsorted.get_ydata() != by_lsp.get_ydata()).all()
    assert [line for line in curves(figure) if line.get_color() == "0.5"] == [genie]
    assert "Oracle" in legend(sweep.plot(store, var="ser", names={"genie": "Oracle"}))


def test_a_family_along_an_argument_keeps_its_title(store):
    figure = sweep.plot(store, var="mse", x="damping", sel={"sigma": 1})
    assert legend(figure) == [r"\$1 or \$2", "Genie"]
    assert figure.axes[0].get_yscale() == "log"


def test_detectors_with_one_title_are_told_apart(run):
    def first(A, y):
        return y

    def second(A, y):
        return -y

    alike = [sweep.detector(each, returns="estimates", title="ZF") for each in (first, second)]
    figure = sweep.plot(run(users(detector=["zf", *alike], snr_db=[-5, 0])), var="ser")
    assert legend(figure)[:3] == ["ZF", "ZF [first]", "ZF [second]"]


@pytest.mark.parametrize(("name", "scale"), [("drift", "linear"), ("work", "log"), ("mse", None)])
def test_they_go_on_either_axis(store, name, scale):
    results = sweep.open_results(store).sel(detector=RIDGES[0], strategy="lsp")
    values = results[name].values.ravel()
    as_y, as_x = sweep.plot(results, var=name), sweep.plot(results, var="ser", x=name)
    np.testing.assert_equal(curves(as_y)[0].get_ydata(), values)
    np.testing.assert_equal(curves(as_x)[0].get_xdata(), values)
    assert as_y.axes[0].get_yscale() == (scale or "log")
    assert as_y.axes[0].get_ylabel() == as_x.axes[0].get_xlabel()


def test_a_reference_is_never_best_and_only_an_ordered_one_ranks_strategies(store):
    results = sweep.open_results(store)
    assert (results.ser.idxmin("detector") == GENIE).all()
    entrants = legend(sweep.plot(store, var="ser", best="detector"))
    assert "Mine" in entrants
    assert "Genie" not in entrants
    assert "V-BLAST" in legend(sweep.plot(store, var="ser", best="strategy"))
    with pytest.raises(sweep.InputError, match="no chosen detector depends on the order"):
        sweep.plot(store, var="ser", best="strategy", sel={"detector": RIDGES})


def test_outputs_may_have_the_names_of_a_figures_own_parts(cli, run):
    names = ["margin", "users", "entrants", "near", "each", "point", "at", "values", "in_theory"]

    def wordy(A, y, sigma):
        return y, dict.fromkeys(names, sigma)

    detector = sweep.detector(wordy, returns="estimates", outputs=names)
    root = run(users(detector=["zf", detector], snr_db=[-5, 0]), "a.zarr")
    assert "ZF" in legend(sweep.plot("a.zarr", var="ser", best="detector"))
    for name in names:
        assert f"has no output {name}" in cli("show", "a.zarr", "--var", name).out
    (line,) = curves(sweep.plot(root, var="point", x="at"))
    np.testing.assert_allclose(line.get_xydata().T, [root.sigma.values.ravel()] * 2)


@pytest.fixture(params=["complex", "real"])
def channel(request, folder, tmp_path):
    """A matrix in A.npy, its symbols, and the options of its model."""
    rng = np.random.default_rng(1)
    A = rng.normal(size=(4, 3, 2)).view(complex)[..., 0] * [
        2,
        1,
        0.5,
    ]  # the weakest is decided first
    x, options = np.array([1 + 1j, 1 - 1j, -1 + 1j]) / 2**0.5, ["--constellation", "qpsk"]
    if request.param == "real":
        A, x, options = A.real, np.array([3, -1, 1]), ["--M", 2, "--p", 1]
    np.save(tmp_path / "A.npy", A)
    return A, x, [*options, "--sigma", 0.5]


def test_analyze_tries_each_strategy_and_reports_the_means(cli, channel):
    A, _, options = channel
    detectors = ",".join([TOLD, SIC, GENIE, "rb", RIDGES[0]])
    arguments = "analyze", "A.npy", *options, "--detector", detectors
    report = json.loads(cli(*arguments, "--json").out)
    assert report["ordered_for"] == SIC
    assert report["matrices"][0]["results"] == report["results"]
    scores = {(score["detector"], score["strategy"]): score for score in report["results"]}
    for strategy in ("none", "lsp", "optimal"):
        mine, theory = scores[SIC, strategy], scores["rb", strategy]
        assert mine["error"] == pytest.approx(theory["error"], abs=0.02)  # four standard errors
        assert (mine["mse"], theory["outputs"]) == (None, {})
    assert scores[SIC, "none"]["outputs"] == {"last": pytest.approx(abs(np.linalg.qr(A).R[2, 2]))}
    assert scores[SIC, "lsp"]["outputs"]["last"] > 1.01 * scores[SIC, "none"]["outputs"]["last"]
    noise_over_signal = 0.5 if np.iscomplexobj(A) else 0.25 / 5
    exact = np.mean(noise_over_signal / np.square(np.abs(A)).sum(0))
    assert scores[GENIE, "none"]["mse"] == pytest.approx(exact, rel=0.05)

    text = cli(*arguments).out
    assert len(re.findall(f"^{SIC} .* simulation ", text, re.M)) == 7
    assert re.search(r"strategy +mean last +mse +mean drift +mean work\n", text)
    assert re.search(r"\(damping=1\) +any +- +[\d.]+ +-0\.5 +64\n", text)
    assert f"Best order in these trials for {SIC}" in text


def test_analyze_names_no_best_order_for_a_reference_and_refuses_a_taken_name(cli, channel):
    arguments = "analyze", "A.npy", *channel[2], "--trials", 20, "--detector"
    text = cli(*arguments, TOLD).out
    assert "optimal" in text
    assert "Best" not in text
    assert "our own active" in cli(*arguments, "declared_ideas:clashing", code=2).err


def test_detect_decides_with_any_but_a_reference(cli, channel):
    A, x, options = channel
    np.save("y.npy", A @ x)
    arguments = "detect", "A.npy", "y.npy", *options, "--strategy", "lsp", "--detector"
    for label in (SIC, "declared_ideas:ridge(damping=0)"):
        cli(*arguments, label, "-o", "x.npy")
        np.testing.assert_allclose(np.load("x.npy").ravel(), x)
    assert "cannot detect a given y" in cli(*arguments, GENIE, code=2).err
