"""Slow, literal versions of the mathematics. They import nothing from the package."""
