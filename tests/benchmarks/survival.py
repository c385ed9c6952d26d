"""Many more kills of the driver than the tests make."""

from pathlib import Path
from tempfile import TemporaryDirectory

import sweep
from tests.engine import kills


def main():
    with TemporaryDirectory() as scratch:
        reference, count, seed = Path(scratch, "reference"), 0, 0
        sweep.run(kills.STAGES[-1], reference)
        while count < 60:
            seed += 1
            (folder := Path(scratch, str(seed))).mkdir()
            count += kills.survive(folder, reference, seed, kills_a_stage=3)
    print(
        f"\n{count} kills on {seed} stores: none lost saved work, and all ended with the same bits"
    )
