"""Compute what a store lacks of a workflow, on a Dask cluster.

Start reading at `driver.py`, which has the steps of a run in order. It uses these files:

- `stopping.py` says how many matrices each cell of the grid is to have.
- `missing_work.py` lists what the store lacks of those, as jobs.
- `planner.py` cuts the jobs into tasks of a suitable length.
- `warmup.py` compiles the kernels, and `clusters/` starts the workers.
- `rounds.py` feeds the tasks to the workers, through `dispatch.py`, and stores the results.
- `worker.py` is what a worker does with a task.

`estimate.py` and `status.py` answer `sweep run --dry-run` and `sweep status`, and write nothing.
"""
