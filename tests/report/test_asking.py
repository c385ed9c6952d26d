"""The SNR for a given rate, and figures that users compose."""

import csv
import io
import sys

import numpy as np
import pytest
from jupyter_client.manager import KernelManager
from matplotlib.colors import to_hex

import sweep
from tests.report.conftest import assert_text_fits, legend, trusted
from tests.support import users


def nearest(A, y, constellation):
    x = np.linalg.lstsq(A, y.T)[0].T
    return constellation[abs(x[..., None] - constellation).argmin(-1)]


@pytest.fixture(scope="module")
def diversity(run, tmp_path_factory):
    """BPSK from one antenna to 1 and 2, whose bit error rates have closed forms."""
    store = tmp_path_factory.mktemp("asking") / "a.zarr"
    grid = {"tx": 1, "rx": [1, 2], "constellation": "bpsk", "snr_db": list(range(0, 33, 4))}
    run(users(**grid, detector="zf", matrices=4000, trials=4, sampling="rare"), store)
    return store


@pytest.fixture(scope="module")
def compared(run):
    types = ["rayleigh", "rayleigh(r=0.5)", "rayleigh(r=0.9)"]
    detectors = ["mmse", "kbest(k=1)", "kbest(k=2)", "kbest(k=8)", "single-user", nearest]
    return trusted(run(users(matrix_type=types, detector=detectors, strategy="vblast")))


def test_the_limits_hold_the_snr_of_the_closed_form(diversity):
    found = sweep.snr_at(diversity, ber=1e-3).squeeze()
    for rx, exact in ((1, 23.966), (2, 11.094)):
        one = found.sel(rx=rx)
        assert one.low < exact < one.high < one.low + 1.5


@pytest.mark.parametrize(("rate", "advice"), [(1e-5, "add snr_db from 32 to"), (0.3, "below 0")])
def test_a_curve_that_does_not_cross_gives_nan_and_says_what_to_add(diversity, rate, advice):
    with pytest.warns(RuntimeWarning, match=advice):
        assert sweep.snr_at(diversity, ber=rate).sel(rx=1).isnull().all()


def test_a_crossing_beside_a_flagged_point_is_no_answer(diversity):
    results = sweep.open_results(diversity)
    results.unreliable.loc[{"rx": 2, "snr_db": 12}] = True
    with pytest.warns(RuntimeWarning, match="unreliable point"):
        found = sweep.snr_at(results, ber=1e-3).squeeze()
    assert found.isnull().values.tolist() == [False, True]


def test_the_command_and_the_plot_give_the_same_snr(cli, diversity):
    expected = sweep.snr_at(diversity, ber=1e-3).squeeze().values
    rows = csv.DictReader(
        io.StringIO(cli("show", diversity, "--at", "ber=1e-3", "--format", "csv").out)
    )
    assert [float(row["snr_db"]) for row in rows] == expected.tolist()
    (axes,) = sweep.plot(diversity, at={"ber": 1e-3}, x="rx").axes
    assert "Receive antennas" in axes.get_xlabel()
    assert any(np.array_equal(line.get_ydata(), expected) for line in axes.lines)


def test_any_dimensions_share_the_axes_and_their_curves_differ_in_grey(compared):
    detectors = {"detector": ["mmse", "kbest(k=2)", "nearest"]}
    figure = sweep.plot(compared, var="ser", sel=detectors, curves="detector,matrix_type")
    (axes,) = figure.axes
    curves = [line for line in axes.lines if len(line.get_xdata()) == 2]
    looks = {
        (to_hex(c.get_color()), c.get_marker(), c.get_fillstyle(), c.get_mfc()) for c in curves
    }
    assert len(looks) >= 9
    assert_text_fits(figure)


def test_an_argument_of_the_labels_or_the_nodes_are_the_x_axis(compared):
    searches = ["kbest(k=1)", "kbest(k=2)", "kbest(k=8)"]
    chosen = compared.sel(matrix_type=["rayleigh"], snr_db=[8], detector=searches)
    for x, expected in (("k", [1, 2, 8]), ("nodes", chosen.nodes.values.ravel())):
        (axes,) = sweep.plot(chosen, var="ser", x=x).axes
        points = {tuple(point) for line in axes.lines for point in line.get_xydata()}
        assert set(zip(expected, chosen.ser.values.ravel(), strict=True)) <= points
    (axes,) = sweep.plot(compared, var="ser", x="r", sel={"snr_db": 8, "detector": "mmse"}).axes
    assert {0, 0.5, 0.9} <= {x for line in axes.lines for x in line.get_xdata()}


def test_names_are_the_users_own_and_stay_text(cli, compared, diversity):
    options = {"var": "ser", "sel": {"matrix_type": "rayleigh"}}
    figure = sweep.plot(compared, **options, names={"mmse": "$x_1 & 5%"}, title="A $ title")
    assert {"nearest", "$x_1 & 5%"} <= {text.replace("\\$", "$") for text in legend(figure)}
    assert_text_fits(figure)
    said = cli("show", diversity, "--var", "ber", "--name", "zf=a_b & c", "--format", "latex")
    assert r"a\_b \& c" in said.out


def test_a_reference_is_never_the_best(compared):
    figure = sweep.plot(compared, var="ser", best="detector", x="snr_db", y="matrix_type")
    assert "Single user" not in legend(figure)
    assert legend(figure)


def test_a_fresh_notebook_kernel_shows_the_picture(diversity, tmp_path):
    manager = KernelManager(transport="ipc", ip=str(tmp_path / "k"))
    manager.kernel_spec.argv[0] = sys.executable
    manager.start_kernel()
    kernel, shown = manager.client(), []
    try:
        kernel.start_channels()
        kernel.wait_for_ready(timeout=120)
        code = f"import sweep; sweep.plot({str(diversity)!r}, var='ber')"
        kernel.execute_interactive(code, timeout=120, output_hook=shown.append)
    finally:
        kernel.stop_channels()
        manager.shutdown_kernel(now=True)
    assert sum("image/png" in message["content"].get("data", {}) for message in shown) == 1


def test_a_title_counts_antennas(run):
    figure = sweep.plot(trusted(run(users(tx=2, rx=3))), var="ser")
    titles = [text.get_text() for text in figure.texts] + [x.get_title() for x in figure.axes]
    assert any(title.startswith("3 \N{MULTIPLICATION SIGN} 2 Rayleigh") for title in titles)
