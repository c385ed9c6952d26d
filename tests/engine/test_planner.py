import itertools

import numpy as np
import pytest

from sweep import tuning
from sweep.engine import planner
from sweep.engine.missing_work import survey
from sweep.numerics.simd import LANES
from sweep.store.union import Union
from sweep.workflow.preparation import prepare
from tests.support import users, workflow


@pytest.mark.parametrize(("matrices", "trials"), [(1, 3000), (2, 0), (2, 500), (3, 7), (7, 40)])
@pytest.mark.parametrize("kind", ["type1", "rayleigh"])
def test_tasks_of_any_length_cover_the_work_exactly_once(monkeypatch, kind, matrices, trials):
    study = prepare(workflow(matrix_type=kind, matrices=matrices, trials=trials))
    view = Union(None, request=study.request)
    jobs = survey(view, view.grids.asked(study.request), trials).jobs
    plan = planner.Planner(study)
    plan.load(view, jobs)
    for length in plan.seconds * np.geomspace(0.003, 2, 60):
        monkeypatch.setattr(tuning, "FIXED_TASK_SECONDS", length)
        plan.load(view, jobs)
        analysed, reached = np.zeros((2, 12, matrices), int)
        while plan.queue:
            job = plan.next_piece(1).job
            assert job.values
            assert job.trials or not trials
            for place in itertools.product(job.cells, job.matrices):
                assert reached[place] == job.trials.start
                reached[place], analysed[place] = job.trials.stop, analysed[place] + job.analyse
        assert (reached == trials).all()
        assert (analysed == 1).all()


def test_large_channels_fill_the_lanes():
    study = prepare(users(tx=256, rx=512, matrices=10 * LANES, trials=1))
    view, plan = Union(None, request=study.request), planner.Planner(study)
    plan.load(view, survey(view, view.grids.asked(study.request), 1).jobs)
    assert len(plan.next_piece(64).job.matrices) >= LANES
