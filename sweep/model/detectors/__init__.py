"""The built-in detectors: their table, and a file for each family."""
