"""Read matrices, observations and constellations from the files that users have.

The formats are NumPy's, MATLAB's, Octave's, Matrix Market, JSON and text. A file is read in three
steps:

1. `formats` recognises the format, and has its reader list the file's `contents`.
2. `choice` picks one array from the contents.
3. `reading` loads that array, and gives it the shape that the caller wants.

The readers of text are in `text`. They guess a file's layout, unless the user gives the options in
`stated`. `matlab` reads .mat files, and `parts` recognises names of real and imaginary parts.
`constellations` takes the same steps for a constellation's points and their bit words.
"""

from sweep.matrix_files.constellations.reading import read_points
from sweep.matrix_files.reading import read_matrices, read_observations

__all__ = ["read_matrices", "read_observations", "read_points"]
