"""The stated limits. Input past one of them is refused before anything is allocated."""

N = 1024
ROWS = 8192
M = 2**20
POINTS = 4096  # of a constellation, and the frames that a search tells apart at one level
SLOTS = 1000
FRAME = 2**18  # slots times the antennas on both sides
ITERATIONS = 10_000
AXIS_VALUES = 100_000
LABELS = 200  # on one axis
CELLS = 2_000_000
MATRICES = 10**8
VALUES = 10**10  # cells times matrices, where per-matrix values are kept
DECIBELS = 1000
TRIALS = 10**12  # times N, counts stay exact in float64
OPTIMAL_N = 24
BEAM_ENTRIES = 2**24  # width times n^2
CONDITION = 1e12
WORKFLOW_BYTES = 2**22
MATRIX_FILE_BYTES = 2**30

# Sigma and the largest entry of a matrix lie between these, so that no square overflows.
SMALLEST = 1e-100
LARGEST = 1e100
