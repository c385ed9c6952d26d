"""Rare sampling: matrices and trials that are drawn where errors are likely, and carry weights.

A resumed run must repeat these draws, so every constant here is part of the store format.
"""
