import pytest

from sweep.evaluation import cells
from sweep.evaluation.paths import NumericalPath, Paths


@pytest.fixture(params=[NumericalPath.GENERAL, NumericalPath.TUNED], ids=lambda path: path.name)
def on_path(request, monkeypatch):
    """Call a function with every cell forced onto one path, for each path with plain trials."""

    def call(function, *arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(cells, "choose_paths", lambda *_: Paths(request.param, request.param))
            return function(*arguments, **options)

    return call
