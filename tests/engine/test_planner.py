import itertools

import numpy as np
import pytest

from sweep.engine import planner
from sweep.engine.missing_work import survey
from sweep.store.union import Union
from sweep.workflow.preparation import prepare
from tests.support import workflow


@pytest.mark.parametrize(("matrices", "trials"), [(1, 3000), (2, 0), (2, 500), (3, 7), (7, 40)])
def test_tasks_of_any_length_cover_the_work_exactly_once(monkeypatch, matrices, trials):
    study = prepare(workflow(matrices=matrices, trials=trials))
    view = Union(None, request=study.request)
    jobs = survey(view, view.grids.asked(study.request), trials).jobs
    plan, halve = planner.Planner(study), planner.Planner._halve

    def never_empty(self, piece, *budget):
        parts = halve(self, piece, *budget)
        assert all(part.job.values and (part.job.trials or not trials) for part in parts or ())
        return parts

    monkeypatch.setattr(planner.Planner, "_halve", never_empty)
    plan.load(view, jobs)
    for length in plan.seconds * np.geomspace(0.003, 2, 60):
        monkeypatch.setattr(planner, "_task_seconds", lambda *_, length=length: length)
        plan.load(view, jobs)
        analysed, reached = np.zeros((2, 12, matrices), int)
        while plan.queue:
            job = plan.next_piece(1).job
            for place in itertools.product(job.cells, job.matrices):
                assert reached[place] == job.trials.start
                reached[place], analysed[place] = job.trials.stop, analysed[place] + job.analyse
        assert (reached == trials).all()
        assert (analysed == 1).all()
