"""Compute the analytic values and the counts of errors of some cells on some matrices.

Start at `Cells.evaluate` in `cells.py`. `paths.py` chooses its kernels, `orders.py` orders the
columns, `general.py` runs the built-in detectors and `stacks.py` a user's. `one_matrix.py` serves
the public functions.
"""
