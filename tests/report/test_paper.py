"""`sweep paper` at its full size, run once."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

from sweep.engine.clusters.remote import client_pool
from sweep.engine.events import Observer
from sweep.report.paper import reproduce
from sweep.report.paper.verdicts import published
from tests.support import assert_same_bits, command, snapshot

PAGE = Path(__file__).parents[2] / "docs/background/paper.md"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    place = tmp_path_factory.mktemp("paper")
    printed = command("paper", "--workers", 2, cwd=place).stdout
    assert f"$ sweep paper\n{printed}```" in PAGE.read_text()
    return place / "paper"


@pytest.fixture
def copy(folder, tmp_path):
    return shutil.copytree(folder, tmp_path / "copy")


def rows(folder, title):
    """The last table of a section of the report."""
    section = (folder / "report.md").read_text().split(f"## {title}\n")[1].split("\n## ")[0]
    lines = section.strip().split("\n\n")[-1].splitlines()
    header, _, *body = ([text.strip() for text in line.split("|")[1:-1]] for line in lines)
    return [dict(zip(header, line, strict=True)) for line in body]


def differing(table, *columns):
    return [tuple(row[name] for name in columns) for row in table if row["verdict"] != "agrees"]


def test_the_figures_are_written(folder):
    for kind in ("type1", "type2"):
        assert f"(theory-{kind}.png)" in (folder / "report.md").read_text()
        assert (folder / f"theory-{kind}.png").read_bytes().startswith(b"\x89PNG")
        assert (folder / f"theory-{kind}.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("title", ["Mean SP, Type 1", "Mean SP, Type 2"])
def test_the_mean_sp_tables_agree_but_for_msp(folder, title):
    table = [row for row in rows(folder, title) if row["strategy"] != "msp"]
    assert len(table) == 63
    for row in table:
        difference = abs(float(row["computed"]) - float(row["published"]))
        assert difference <= 4 * float(row["s.e."]) + 5e-5, row
        assert float(row["s.e."]) < 0.02


@pytest.mark.parametrize(
    ("title", "count"),
    [
        ("Theory against simulation", 80),
        ("LLL-P at sigma1 and sigma2", 24),
        ("Changes in SP, Type 1", 90),
        ("Changes in SP, Type 2", 90),
        ("Between the thresholds", 1),
    ],
)
def test_what_agrees_throughout(folder, title, count):
    assert [row["verdict"] for row in rows(folder, title)] == ["agrees"] * count


def test_the_known_differences(folder):
    assert differing(rows(folder, "Thresholds"), "M", "p", "value") == [
        ("32", "0.1", "mu1"),
        ("32", "0.1", "mu2"),
        ("32", "0.7", "mu1"),
    ]
    assert differing(rows(folder, "Worked examples"), "example") == [("3 x 3, low noise",)] * 3
    assert differing(rows(folder, "Statements"), "statement", "holding") == [
        ("Type 1 has a smaller SP than Type 2", "0")
    ]
    msp = [row["verdict"] for row in rows(folder, "Mean SP, Type 2") if row["strategy"] == "msp"]
    assert set(msp) == {"agrees", "known difference"}
    assert "MSP as the paper lists it" in (folder / "report.md").read_text()


def test_resuming_computes_only_what_is_missing_on_one_cluster(folder, copy, client):
    opened = []

    @contextmanager
    def opener(demand):
        opened.append(demand)
        with client_pool(client, demand) as pool:
            yield pool

    shutil.rmtree(copy / "lllp-sigma1.zarr")
    next((copy / "lllp-sigma2.zarr/per_matrix/log_sp").glob("c.*")).unlink()
    before = snapshot(copy / "theory.zarr")
    assert reproduce.reproduce(copy, opener, Observer()).holds
    assert len(opened) == 1
    assert snapshot(copy / "theory.zarr") == before
    assert_same_bits(copy / "lllp-sigma2.zarr", folder / "lllp-sigma2.zarr")
    assert (copy / "report.md").read_text() == (folder / "report.md").read_text()


def test_a_disagreement_gives_exit_1_and_finished_stores_need_no_cluster(copy, cli, monkeypatch):
    changed = published()
    changed["mean_sp"]["type2"]["rb"]["gsp"][-1] += 0.005
    changed["sp_changes"][0]["counts"]["sqrd"] = [850, 150, 0]
    monkeypatch.setattr(reproduce, "published", lambda: changed)
    monkeypatch.setattr("sweep.cli.reports.choose_cluster", lambda *_: (pytest.fail, 1))
    said = cli("paper", "--out", copy, code=1)
    assert "Disagrees: Mean SP, Type 2, rb, gsp, sigma = 0.5" in said.out
    assert said.out.count("Disagrees:") == 3
    assert "## Disagreements" in (copy / "report.md").read_text()
