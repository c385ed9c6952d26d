"""Read matrices and observations from NumPy, MATLAB, Octave, Matrix Market, JSON and text files.

`formats` recognises a file and has its reader list the `contents`, `choice` picks one array
from them, and `reading` gives that array the shape that the caller wants. Delimited text goes
from `fields` through `delimited` to a `table`, whose `labels`, `parts` and `headings` say what
its numbers mean.
"""

from sweep.matrix_files.reading import read_matrices, read_observations, read_points

__all__ = ["read_matrices", "read_observations", "read_points"]
