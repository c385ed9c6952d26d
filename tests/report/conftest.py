import numpy as np
import pytest

from tests.support import workflow

ODD_FILE = "=a_b $x$ 5% & c|d, e#{f}^~'é 信.npy"
ODD_LABEL = f'file("{ODD_FILE}")'


def _own_order(A):
    return np.arange(A.shape[1])[::-1]


@pytest.fixture(scope="session")
def results(run):
    """A finished sweep along p and sigma, with errors too rare to be seen at the least sigma."""
    strategies = ["none", "lsp", "lllp(delta=0.75)"]
    grid = {"matrix_type": "type1(m=12)", "p": [0.3, 0.6], "sigma": [0.05, 0.4, 0.6, 0.8]}
    return run(workflow(**grid, strategy=strategies))


@pytest.fixture(scope="session")
def searched(run):
    """A sweep with `map`, on a budget that cuts searches short."""
    return run(workflow(strategy=["none", "lsp"], detector=["rb", "map(nodes=7)"]))


@pytest.fixture(scope="session")
def odd(run, tmp_path_factory):
    """A sweep whose labels hold what Markdown, LaTeX, CSV and Matplotlib give a meaning to."""
    folder = tmp_path_factory.mktemp("odd")
    np.save(folder / ODD_FILE, np.random.default_rng(0).normal(size=(6, 6)))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        types = ["type1", ODD_LABEL]
        return run(workflow(matrix_type=types, strategy=["none", _own_order], detector="rb"))


@pytest.fixture
def interrupted(results):
    """`results`, had lsp got only 5 matrices at sigma = 0.4, and none at sigma = 0.8."""
    partial = results.copy(deep=True)
    partial.matrices_done.loc[{"sigma": 0.4, "strategy": "lsp"}] = 5
    for name, values in partial.items():
        values.loc[{"sigma": 0.8, "strategy": "lsp"}] = 0 if name.endswith("_done") else np.nan
    return partial
