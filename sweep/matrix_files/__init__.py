"""Read matrices and observations from NumPy, MATLAB, Octave, Matrix Market, JSON and text files.

`formats` recognises a file and has its reader list the `contents`, `choice` picks one array
from them, and `reading` gives that array the shape that the caller wants. Delimited text goes
from `fields` through `delimited` to a `table`, whose `labels`, `parts` and `headings` say what
its numbers mean.

A constellation is read by `points`. Its delimited text goes to `point_table` instead, whose
`point_columns` give the points and their `bit_words`.
"""

from sweep.matrix_files.constellations.reading import read_points
from sweep.matrix_files.reading import read_matrices, read_observations

__all__ = ["read_matrices", "read_observations", "read_points"]
