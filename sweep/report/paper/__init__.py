"""Rerun the experiments of Chang and Xu, and compare the results with the published ones."""
