import zipfile
from pathlib import Path

import numpy as np
import pytest

import sweep
from tests.support import workflow

ODD_FILE = "=a_b $x$ 5% & c|d, e#{f}^~'é 信.npy"
ODD_LABEL = f'file("{ODD_FILE}")'


def trusted(results):
    """Without the flags that so small a sample earns, for tests that are not about them."""
    return results.assign(unreliable=results.unreliable & False)


def marks(axes, kind):
    return [artist for artist in axes.get_children() if artist.get_gid() == kind]


def legend(figure):
    return [text.get_text() for box in figure.legends for text in box.get_texts()]


def assert_text_fits(figure):
    figure.draw_without_rendering()
    titles = [text for axes in figure.axes for text in (axes.title, axes.yaxis.label)]
    titles = [text for text in titles if text.get_text()]
    for artist in [*figure.legends, *figure.texts, *titles]:
        assert all(figure.bbox.contains(*corner) for corner in artist.get_window_extent().corners())


def _own_order(A):
    return np.arange(A.shape[1])[::-1]


@pytest.fixture(scope="session")
def results(run):
    """A finished sweep along p and sigma, with errors too rare to be seen at the least sigma."""
    strategies = ["none", "lsp", "lllp(delta=0.75)"]
    grid = {"matrix_type": "type1(m=12)", "p": [0.3, 0.6], "sigma": [0.05, 0.4, 0.6, 0.8]}
    return trusted(run(workflow(**grid, strategy=strategies)))


@pytest.fixture(scope="session")
def searched(run):
    """A sweep with `map`, on a budget that cuts searches short."""
    return trusted(run(workflow(strategy=["none", "lsp"], detector=["rb", "map(nodes=7)"])))


@pytest.fixture(scope="session")
def odd(run, tmp_path_factory):
    """A sweep whose labels hold what Markdown, LaTeX, CSV and Matplotlib give a meaning to."""
    folder = tmp_path_factory.mktemp("odd")
    np.save(folder / ODD_FILE, np.random.default_rng(0).normal(size=(6, 6)))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        types = ["type1", ODD_LABEL]
        return run(workflow(matrix_type=types, strategy=["none", _own_order], detector="rb"))


@pytest.fixture(scope="session")
def mimo_store(run, tmp_path_factory):
    """16-QAM on 2 x 2 and on overloaded 1 x 2 Rayleigh channels, from an SNR below 0 dB."""
    path = tmp_path_factory.mktemp("mimo") / "mimo.zarr"
    grid = {"matrix_type": ["rayleigh", "rayleigh(m=2)"], "n": 4, "p": [0.5, 1], "sigma": None}
    grid |= {"snr_db": [-5, 5, 15], "strategy": ["none", "sqrd", "lsp"]}
    run(workflow(**grid, detector=["zf", "rb", "mmse-sic", "map"], matrices=200), path)
    return path


@pytest.fixture(scope="session")
def mimo(mimo_store):
    return sweep.open_results(mimo_store)


@pytest.fixture(scope="session")
def rare_store(run, tmp_path_factory):
    path = tmp_path_factory.mktemp("rare") / "rare.zarr"
    grid = {"matrix_type": "rayleigh", "n": 4, "p": 0.5, "sigma": None, "ebn0_db": [10, 60, 130]}
    keys = workflow(**grid, strategy=["none", "lsp"], detector="rb", matrices=1500, trials=4)
    run(keys | {"sampling": "rare"}, path)
    return path


@pytest.fixture(scope="session")
def format1(tmp_path_factory):
    """The folder with the stores that the first release wrote."""
    folder = tmp_path_factory.mktemp("format1")
    with zipfile.ZipFile(Path(__file__).parents[1] / "store/format1.zip") as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture
def interrupted(results):
    """`results`, had lsp got only 5 matrices at sigma = 0.4, and none at sigma = 0.8."""
    partial = results.copy(deep=True)
    partial.matrices_done.loc[{"sigma": 0.4, "strategy": "lsp"}] = 5
    for values in partial.values():
        values.loc[{"sigma": 0.8, "strategy": "lsp"}] = np.nan if values.dtype == float else 0
    return partial


@pytest.fixture(scope="session")
def plunging(run):
    """Rare sampling, where the curve of `awgn` passes 1e-100 and then the smallest float."""
    grid = {"matrix_type": ["rayleigh", "awgn"], "n": 2, "M": 1, "p": 1, "sigma": None}
    grid |= {"ebn0_db": [0, 10, 25, 40], "strategy": "none", "detector": "rb"}
    return run(workflow(**grid, matrices=400, trials=2) | {"sampling": "rare"})
