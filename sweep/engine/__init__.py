"""Workflow minus store = tasks: plan them, run them on Dask, and gather their results."""
