"""The sizes and waits that tune a run. No result depends on any of them.

They are here so that tests and benchmarks can shrink them. Read one as `tuning.NAME` where it is
used, and do not import its name, or such a change would have no effect.

A cell is one point of a sweep's grid, and a value is the result of one cell on one matrix. A store
cuts the grid into boxes of cells. A block holds the values of one box on a range of matrices, with
one Zarr chunk for each array. The ledger lists the store's files with their checksums. The driver
is the process that hands tasks to Dask's workers, and saves their results.
"""

# --- The store ---

# The most cells of a box: enough that a task's QRs and orderings are spread over many cells.
BOX_CELLS = 2048

# The most values of a block: few enough that a chunk is rewritten in milliseconds.
BLOCK_VALUES = 2**19

# A ledger of up to this many files is written whole with every commit.
SMALL_LEDGER_FILES = 1000

# A store that gains cells is rewritten on its new axes, and again as the new values arrive. Above
# this size it is rewritten only once, unless it gains more values than it has.
LARGE_STORE_BYTES = 2**22

# The time between saves. A kill loses no more work than this and the tasks in flight.
SAVE_SECONDS = 2.0

# --- Tasks ---

# If this is set, every task is sized to take this long by the planner's first guess at its cost.
# The times that tasks really take then do not correct that guess.
FIXED_TASK_SECONDS: float | None = None

# --- Dask ---

# Heartbeats from all workers together. Dask's own 200 take a quarter of the driver's core.
HEARTBEATS_PER_SECOND = 50

# After this long without a result, the scheduler is asked whether workers are paused.
QUIET_SECONDS = 5.0

# A run ends if all its workers have been paused for this long.
ALL_PAUSED_SECONDS = 60.0

# This much of the results may wait in the driver. The rest wait on their workers.
WAITING_RESULT_BYTES = 2**27

# The time between questions whether a slow worker is still there.
SLOW_WORKER_SECONDS = 3.0

# --- Batch systems ---

# A command of a batch system is given up after this long.
BATCH_COMMAND_SECONDS = 60

# The thread that keeps batch jobs alive wakes this often.
BATCH_TICK_SECONDS = 0.25

# The shortest and the longest time between questions about jobs. It grows while they wait.
BATCH_POLL_SECONDS = 1.0, 30.0

# A run ends if all its jobs have been on hold for this long.
JOBS_ON_HOLD_SECONDS = 600.0

# A job counts as stuck once its account, QOS or partition has refused it for this long on end.
JOB_BARRED_SECONDS = 300.0

# --- Reports ---

# The steps of a run may take this long before a log names one.
SILENT_STEP_SECONDS = 1.0

# A report reads this many per-matrix values at a time.
VALUES_READ_AT_ONCE = 2**19
