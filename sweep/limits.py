"""The stated limits on input. Input past one of them is refused before anything is allocated.

A cell is one point of a sweep's grid, and a label names a strategy, a detector or the like.
"""

# --- The model ---

# The most columns and rows of a real matrix. A complex column or row counts as two.
N = 1024
ROWS = 8192

# The largest M, where the real symbols are 0, +-1, ..., +-(2M-1).
M = 2**20

# The most points of a constellation. It also limits the symbols that EP and AMP weigh for one user,
# and the points^slots frames of one user that a tree search chooses from.
POINTS = 4096

# The most slots of a frame, in each of which a user sends one symbol.
SLOTS = 1000

# The largest size of a frame: its slots times the antennas on both sides.
FRAME = 2**18

# The largest size of a level in decibels, of either sign.
DECIBELS = 1000

# The largest condition number that a matrix type can be asked for.
CONDITION = 1e12

# Sigma and the largest entry of a matrix lie between these, so that no square overflows.
SMALLEST = 1e-100
LARGEST = 1e100

# --- Strategies and detectors ---

# The most iterations of an iterative detector.
ITERATIONS = 10_000

# The most columns for the strategy `optimal`, which takes n 2^n steps.
OPTIMAL_N = 24

# The largest width times n^2 for the strategy `beam`.
BEAM_ENTRIES = 2**24

# The most channels that a user's batched detector gets in one call. Stores resume on this.
BATCH_CHANNELS = 1024

# The most outputs of a user's detector.
OUTPUTS = 16

# --- A sweep ---

# The most numbers, and the most labels, on one axis of the grid.
AXIS_VALUES = 100_000
LABELS = 200

# The most cells of a grid.
CELLS = 2_000_000

# The most matrices of a cell.
MATRICES = 10**8

# The largest number of cells times matrices, where per-matrix values are kept.
VALUES = 10**10

# The most trials on one matrix. Counts of up to N times as many stay exact in float64.
TRIALS = 10**12

# --- Files ---

# The largest workflow file.
WORKFLOW_BYTES = 2**22

# The largest file of matrices, and the most memory that its numbers may take.
MATRIX_FILE_BYTES = 2**30
