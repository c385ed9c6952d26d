"""The BER of sparse signals leaves out false alarms, and nothing shows it without saying so."""

import csv
import io

import pytest

import sweep
from sweep.report.tables import brief
from tests.report.conftest import assert_text_fits
from tests.support import users, workflow, write_workflow

CAVEAT = "The BER leaves out false alarms: compare by the SER."


@pytest.fixture(scope="module", params=[("p", 0.5, 1), ("active", 2, 4)], ids=["p", "active"])
def mixed(request, run, tmp_path_factory):
    """A store, and the selections of its sparse and its dense cells."""
    key, sparse, dense = request.param
    store = tmp_path_factory.mktemp("sparse") / "s.zarr"
    grid = {key: [sparse, dense], "tx": 4, "snr_db": [0, 6, 12, 18], "detector": ["zf", "mmse"]}
    run(users(**grid, matrices=300), store)
    return store, {key: sparse}, {key: dense}


def selecting(selection):
    return [f"--sel={key}={value}" for key, value in selection.items()]


@pytest.mark.parametrize("form", ["table", "markdown", "latex"])
@pytest.mark.parametrize("what", ["--var=ber", "--var=ber_high", "--at=ber=0.1"])
def test_a_table_says_so_once(cli, mixed, form, what):
    store, _, dense = mixed
    options = "show", store, what, "--format", form, "--title", ""
    assert cli(*options).out.count(CAVEAT) == 1
    assert CAVEAT not in "".join(cli(*options, *selecting(dense)))


@pytest.mark.parametrize("what", [["--var=ber"], ["--at=ber=0.1"], []])
def test_a_csv_stays_a_csv(cli, mixed, what):
    said = cli("show", mixed[0], *what, "--format", "csv")
    assert said.err.count(CAVEAT) == 1
    assert len({len(row) for row in csv.reader(io.StringIO(said.out))}) == 1


@pytest.mark.parametrize("what", ["--var=ser", "--at=ser=0.2"])
def test_other_rates_need_no_such_line(cli, mixed, what):
    for form in ("table", "csv"):
        assert CAVEAT not in "".join(cli("show", mixed[0], what, "--format", form))


@pytest.mark.parametrize(
    "options",
    [
        {"var": "ber"},
        {"var": "ser", "x": "ber"},
        {"at": {"ber": 0.1}},
        {"var": "ber", "best": "detector"},
    ],
    ids=["curves", "x", "at", "map"],
)
def test_a_figure_says_so_in_one_line(mixed, options):
    store, sparse, dense = mixed
    for selection, count in ((sparse, 1), (dense, 0)):
        figure = sweep.plot(store, sel=selection, **options)
        notes = [line for box in figure.legends for line in box.get_title().get_text().split("\n")]
        assert notes.count(CAVEAT) == count
        assert_text_fits(figure)


def test_the_snr_for_a_ber_carries_the_line(mixed):
    assert sweep.snr_at(mixed[0], ber=0.1).attrs["comment"] == CAVEAT
    assert "comment" not in sweep.snr_at(mixed[0], ser=0.2).attrs


def test_the_closing_table_is_of_the_ber_only_if_every_user_sends(mixed):
    store, _, dense = mixed
    results = sweep.open_results(store)
    assert brief(results).startswith("Simulated symbol error rate\n")
    assert brief(results.sel(dense)).startswith("Bit error rate\n")


def test_a_run_ranks_sparse_detectors_the_right_way_round(cli, tmp_path):
    grid = {"matrix_type": "type1(m=12)", "M": 1, "p": 0.1, "sigma": None, "ebn0_db": [0, 4]}
    keys = workflow(**grid, strategy="none", detector=["bb", "map"], matrices=100)
    said = cli("run", write_workflow(tmp_path / "a.toml", keys))
    _, bb, best = map(float, said.out.splitlines()[3].split())
    assert best < bb
    ber = sweep.open_results("a.zarr").ber.sel(ebn0_db=0)
    assert ber.sel(detector="map") > ber.sel(detector="bb")
