"""The general path's linear algebra: one Gram matrix for each channel, shared by all cells."""
