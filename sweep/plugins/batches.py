"""The fixed batches in which a user's detector gets the trials and the matrices of a sweep.

A function may draw random numbers, or look across its batch. So a trial is always in the same
batch, however the work is cut into tasks and however far the sweep goes. A batch that reaches past
what is asked for is given whole, and its surplus is not counted. Stores resume on these batches, so
every constant here is part of the store format.
"""

from collections.abc import Iterator
from itertools import chain, count, pairwise

# Batches of trials start at these numbers, and then at every multiple of the longest batch.
_FIRST_TRIALS = (0, 1, 10, 20, 50, 100, 200, 500)
LONGEST_TRIAL_BATCH = 1000

# The most trials in a call, over all its channels. They are enough to pay for the call.
_TRIALS_IN_A_CALL = 4096
# The most entries in a call's A, y and x together, unless one channel has more.
_ENTRIES_IN_A_CALL = 2**18


def trial_batches(trials: range) -> Iterator[range]:
    """Yield the batches that hold these trials.

    >>> list(trial_batches(range(15, 60))), list(trial_batches(range(2500, 3000)))
    ([range(10, 20), range(20, 50), range(50, 100)], [range(2000, 3000)])
    """
    if not trials:
        return
    skipped = trials.start // LONGEST_TRIAL_BATCH * LONGEST_TRIAL_BATCH
    starts: Iterator[int] = count(max(skipped, LONGEST_TRIAL_BATCH), LONGEST_TRIAL_BATCH)
    if not skipped:
        starts = chain(_FIRST_TRIALS, starts)
    for start, stop in pairwise(starts):
        if start >= trials.stop:
            return
        if stop > trials.start:
            yield range(start, stop)


def channels_in_a_call(most: int, rows: int, columns: int, trials: int, slots: int) -> int:
    """Return the size of a full batch of matrices, for a batch of so many trials on each.

    It is a power of two, and at most `most`. A trial is `slots` vectors. The longest batches of
    trials get one matrix, so that the trials of one matrix can be spread over many tasks.

    >>> [channels_in_a_call(1024, 64, 32, trials, 1) for trials in (1, 100, 1000)]
    [64, 16, 1]
    """
    if trials == LONGEST_TRIAL_BATCH:
        return 1
    entries = rows * columns + trials * slots * (rows + columns)
    return _power_of_two(min(most, _TRIALS_IN_A_CALL // trials, _ENTRIES_IN_A_CALL // entries))


def matrix_batch(matrix: int, full_size: int) -> range:
    """Return the batch that holds the matrix with this number.

    The first batches are smaller, so that the surplus is never more than a quarter of a sweep.
    Every batch lies inside one batch of any larger `full_size`.

    >>> [matrix_batch(matrix, 1024) for matrix in (0, 9, 99, 9999)]
    [range(0, 1), range(8, 10), range(96, 112), range(9216, 10240)]
    """
    size = min(full_size, _power_of_two(matrix // 4))
    start = matrix // size * size
    return range(start, start + size)


def matrix_batches(matrices: range, full_size: int) -> Iterator[range]:
    """Yield the batches that hold these matrices."""
    start = matrices.start
    while start < matrices.stop:
        batch = matrix_batch(start, full_size)
        yield batch
        start = batch.stop


def _power_of_two(most: int) -> int:
    """Return the largest power of two that is at most `most`, or 1."""
    return 1 << (max(most, 1).bit_length() - 1)
