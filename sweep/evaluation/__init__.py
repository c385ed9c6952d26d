"""Cells and matrices in, counts out."""
