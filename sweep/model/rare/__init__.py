"""Rare sampling: matrices and trials that are drawn where errors are likely, and carry weights.

Stores resume on these draws, so every constant in this package is part of the store format.
"""
