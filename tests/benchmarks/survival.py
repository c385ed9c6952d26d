"""Many more kills of the driver than the tests make. The full disk is a tmpfs of its own."""

import shutil
import subprocess
import sys
from collections import Counter
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.benchmarks.measure import table
from tests.engine.kills import ROOT, Ordeal, Story, gaining_axes, growing, victims
from tests.support import workflow

LONG = [workflow(matrices=2, trials=trials, per_matrix=False) for trials in (40_000, 80_000)]
RARE = [
    workflow(matrices=matrices, trials=50, sampling="rare", stop={"se": 0.012})
    for matrices in (100, 400)
]
# Each story, the least number of kills, and whether its disk fills up.
STORIES = {
    "growing, per_matrix = true": (growing(), 70, False),
    "growing, per_matrix = false": (growing(per_matrix=False), 60, False),
    "trials of one matrix in several tasks": (Story(LONG), 40, False),
    "rare sampling with [stop]": (Story(RARE, 0.006), 40, False),
    "migration from format 1": (Story("format1/unfinished", 0.05), 50, False),
    "migration from format 2": (Story("format2/sums", 0.01), 40, False),
    "the same, with a new rare method": (Story("format2_finished/weighted", 0.01), 40, False),
    "complex model, gaining axes": (gaining_axes(), 50, False),
    "the same, rare, per_matrix = false": (
        gaining_axes(sampling="rare", per_matrix=False),
        50,
        False,
    ),
    "full disk, per_matrix = true": (growing(), 40, True),
    "full disk, per_matrix = false": (growing(per_matrix=False), 40, True),
    "full disk, migration": (Story("format1/unfinished", 0.05), 20, True),
}


def make_room(disk, free):
    size = "1g" if free is None else shutil.disk_usage(disk).used + max(free, 4096)
    subprocess.run(["mount", "-o", f"remount,size={size}", disk], check=True)


def rows(scratch, run, names):
    (disk := scratch / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1g", "tmpfs", disk], check=True)
    try:
        for number, name in enumerate(names):
            story, least, fills = STORIES[name]
            (folder := scratch / str(number)).mkdir()
            ordeal, events, seed = Ordeal(story, folder, run), Counter(), 0
            while events["killed"] < least:
                seed += 1
                room = partial(make_room, disk) if fills else None
                events += ordeal.survive(disk / "run", f"{name} {seed}", 5, room)
                shutil.rmtree(disk / "run")
            yield name, seed, events["killed"], events["error"]
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def main():
    command = "unshare", "--mount", "--map-root-user", sys.executable, "-m", __name__
    subprocess.run(command, cwd=ROOT, check=True)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch, victims(scratch) as run:
        header = "story", "stores", "kills", "runs that filled the disk"
        table(header, rows(Path(scratch), run, sys.argv[1:] or STORIES))
    print("\nNone lost saved work, and all ended with the bits of an undisturbed run.")
