import pytest

from tests.clusters.held import Held
from tests.clusters.hosts import Machine


@pytest.fixture
def held(tmp_path):
    return Held(tmp_path)


@pytest.fixture(scope="session")
def undisturbed(run, tmp_path_factory):
    """The store of the held sweep, had nothing held it."""
    held = Held(tmp_path_factory.mktemp("undisturbed"))
    run(held.workflow, held.store)
    return held.store


@pytest.fixture
def here(tmp_path):
    with Machine(tmp_path) as machine:
        yield machine
