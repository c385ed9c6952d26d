import gc
import itertools
import pickle
import weakref

import numpy as np
import pytest

from sweep import tuning
from sweep.engine import planner
from sweep.engine.missing_work import find_missing_work
from sweep.numerics.simd import LANES
from sweep.store.union import Union
from sweep.workflow.preparation import prepare
from tests.support import users, workflow


@pytest.mark.parametrize(("matrices", "trials"), [(1, 3000), (2, 0), (2, 500), (3, 7), (7, 40)])
@pytest.mark.parametrize("kind", ["type1", "rayleigh"])
def test_tasks_of_any_length_cover_the_work_exactly_once(monkeypatch, kind, matrices, trials):
    study = prepare(workflow(matrix_type=kind, matrices=matrices, trials=trials))
    view = Union(None, request=study.request)
    jobs = find_missing_work(view, view.grids.matrices_asked(study.request), trials).jobs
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
    plan.load(view, find_missing_work(view, view.grids.matrices_asked(study.request), 1).jobs)
    assert len(plan.next_piece(64).job.matrices) >= LANES


def test_a_box_is_described_once_for_all_its_tasks_and_few_boxes_are_held(monkeypatch):
    monkeypatch.setattr(tuning, "BOX_CELLS", 1)
    monkeypatch.setattr(tuning, "FIXED_TASK_SECONDS", 1e-9)
    study = prepare(workflow(sigma=list(range(1, 41)), matrices=3, trials=0))
    view, plan = Union(None, request=study.request), planner.Planner(study)
    describe, described = view.cells, []

    def recording(box):
        cells = describe(box)
        described.append(weakref.ref(cells))
        return cells

    monkeypatch.setattr(view, "cells", recording)
    plan.load(view, find_missing_work(view, view.grids.matrices_asked(study.request), 0).jobs)
    described.clear()
    boxes, tasks = len(list(view.layout.boxes())), 0
    while plan.queue:
        job = plan.next_piece(1).job
        # What the planner has worked out about a box does not travel with the task.
        assert vars(pickle.loads(pickle.dumps(plan.task(job))).box).keys() == (
            vars(describe(job.box)).keys()
        )
        tasks += 1
    gc.collect()
    assert len(described) <= boxes < tasks
    assert sum(cells() is not None for cells in described) < boxes / 2
