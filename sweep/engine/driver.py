"""What to tell a user whose workflow or store calls the real model's axis of rows `m`.

Bring a store up to a workflow: find what is missing, have it computed, and save it.

Join stores of one seed.
"""

import shlex
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sweep import tuning
from sweep.engine import stopping
from sweep.engine.clusters import Demand, Opener, Pool
from sweep.engine.dispatch import Dispatcher
from sweep.engine.events import Observer
from sweep.engine.failures import Failure, describe, not_retried
from sweep.engine.missing_work import MissingWork, computable, survey
from sweep.engine.planner import Planner
from sweep.engine.rounds import Round
from sweep.engine.warmup import warm_up
from sweep.errors import InputError, SweepError
from sweep.numerics.arrays import Ints
from sweep.store.agreement import check_unchanged
from sweep.store.lock import held_still
from sweep.store.opening import open_store
from sweep.store.reader import FAILURES, Readable, Stored
from sweep.store.schema import FORMAT_VERSION
from sweep.store.union import Union
from sweep.store.writer import Writer, writing
from sweep.workflow.axes import ROW_NAMES, rows_name
from sweep.workflow.preparation import Study

_WHY = "On macOS and Windows `m` shares a folder with `M`, so other Zarr readers can lose it."


def notices_on_rows(union: Union, given: Collection[str]) -> Iterator[str]:
    """Yield one notice if the `given` axes have `m`, or have `rows` for a store's `m`."""
    if "m" in given and "rows" in union.layout.axes:
        yield "The axis `m` is called `rows` in this store. Write `rows` for `m` in [grid]."
    elif "m" in given:
        yield (
            f"The axis `m` keeps working, but write `rows` for it in [grid]. {_WHY} "
            f"{_how_to_rename(union)}"
        )
    elif "rows" in given and "m" in union.layout.axes:
        yield (
            "The axis `rows` is called `m` in this store, which keeps that name: select by `m`. "
            f"{_WHY} {_how_to_rename(union)}"
        )


def _how_to_rename(union: Union) -> str:
    store = shlex.quote(str(union.home.path)) if union.home else "STORE"
    return f"For a copy of the store with `rows`, run: sweep merge {store} -o NEW.zarr --rename-m"


_LONG = 30  # seconds of one core
_OUTDATED = (
    "Some stored trials lack measures, were miscounted at a very high SNR, or were drawn by an "
    "older method of rare sampling. They are simulated again, and their cells keep the old values "
    "until then."
)


@dataclass
class Outcome:
    """What one run did."""

    values: int = 0  # per-matrix values computed or extended
    failures: list[Failure] = field(default_factory=list)

    def raise_failures(self) -> None:
        """Raise SweepError if a task failed for good."""
        if self.failures:
            causes = "\n".join(map(describe, self.failures[:5]))
            raise SweepError(
                f"some tasks failed; a store keeps the rest, and a new run retries them.\n{causes}"
            )


def complete(
    study: Study, path: Path, opener: Opener, observer: Observer, durable: bool = True
) -> Outcome:
    """Bring the store at `path` up to a study. A cluster is opened only if there is work."""
    observer.step("Reading the store")
    with writing(path, durable) as writer, ExitStack() as stack:
        return _Run(study, writer, opener, observer, stack).complete()


def record_reasons(writer: Writer) -> None:
    """Bring `stop_reason` up to date, in a store that has it."""
    if writer.store.layout.stops:
        writer.set_reasons(stopping.stop_reasons(writer.store))


class _Run:
    def __init__(
        self, study: Study, writer: Writer, opener: Opener, observer: Observer, stack: ExitStack
    ) -> None:
        self._study, self._request, self._writer = study, study.request, writer
        self._opener, self._observer, self._stack = opener, observer, stack
        self._planner, self._outcome = Planner(study), Outcome()
        self._cluster: tuple[Pool, Dispatcher] | None = None

    def complete(self) -> Outcome:
        writer, request, found = self._writer, self._request, self._writer.found
        union = Union(found, request=request)
        if found and not found.is_current and not writer.can_write and self._has_all(found):
            return self._outcome
        if found and not union.moves_data:  # else it is all read, and so checked, as it is moved
            found.check()
        check_unchanged(one for one in union.inputs if one.plugin in self._study.plugins)
        self._tell(union)
        failures = not_retried(found.listed(FAILURES), request) if found else []
        earlier = len(failures)
        goals, work = self._plan(union)
        if work.has_outdated and work.jobs:
            self._observer.note(_OUTDATED)
        if found and _grows_aside(found, union, work):
            if self._planner.seconds > _LONG:
                self._observer.note("The new cells are saved apart, and join the store at the end.")
            with writer.growing() as aside:
                aside.adopt(union.emptied())
                self._round(aside, work, goals, failures)
            union = Union(found, request=request)
        if found and union.moves_data:
            self._observer.step("Rewriting the store")
        store = writer.adopt(union)
        if found and found.losses:
            note = f"Damaged files in the store: {len(found.losses)}. What they held is recomputed."
            self._observer.note(note)
        elif found and found.damage:
            self._observer.note("A copy had merged the folders m and M. They are now apart again.")
        if found and (union.moves_data or found.damage):
            del failures[earlier:]  # they are tried again
            goals, work = self._plan(store)
        writer.set_failures(failures)
        writer.save()
        record_reasons(writer)
        while work.jobs:
            self._round(writer, work, goals, failures)
            record_reasons(writer)
            goals, work = self._plan(store, goals) if request.stop else (goals, MissingWork())
        self._outcome.failures = failures[earlier:]
        return self._outcome

    def _has_all(self, store: Stored) -> bool:
        """Whether an older store has what is asked, though some of it may be outdated."""
        bare = self._request.model_copy(update={"fingerprints": {}})  # which have been compared
        asked = any(request.covers(bare) for request in store.requests)
        return asked and not any(
            survey(store, stopping.targets(store, one), one.trials).jobs for one in store.requests
        )

    def _tell(self, union: Union) -> None:
        notices = [*self._study.notices, *notices_on_rows(union, self._request.grid)]
        if union.home and not union.home.is_current and self._writer.can_write:
            notices.append(
                f"Migrating {union.home.path} from store format "
                f"{union.home.attributes['format_version']} to {FORMAT_VERSION}, which earlier "
                "versions of babai-sweep cannot open."
            )
        recorded = {m for s in union.stores for r in s.requests for m in r.fingerprints.items()}
        for label, plugin in self._study.plugins.items():
            for blind in (x for old, x in plugin.earlier.items() if x and (label, old) in recorded):
                notices.append(
                    f"An earlier version could not record {blind} in the "
                    f"{label}. If you have changed that since the store was made, its results are "
                    "mixed: use another store."
                )
        for notice in notices:
            self._observer.note(notice)

    def _plan(self, store: Readable, last: Ints | None = None) -> tuple[Ints, MissingWork]:
        """Find the next round's goals and work, and start the cluster if there is any."""
        request = self._request
        if last is None:
            self._observer.step("Planning")
            goals = stopping.targets(store, request)
            able = computable(store, self._study.lacks(store.requests))
            work = survey(store, goals, request.trials, able)
        else:  # a cell that failed keeps its goal, and is not tried again
            goals = stopping.targets(store, request)
            work = survey(store, np.where(goals > last, goals, 0), request.trials)
        self._planner.load(store, work.jobs)
        if work.jobs and not self._cluster:
            self._cluster = self._start()
        return goals, work

    def _start(self) -> tuple[Pool, Dispatcher]:
        self._writer.sign()
        warm_up(self._study)
        self._observer.step("Starting workers")
        demand = Demand(self._planner.seconds, bool(self._study.plugins), self._observer.note)
        pool = self._stack.enter_context(self._opener(demand))
        dispatcher = self._stack.enter_context(
            closing(Dispatcher(pool.client, self._observer.note))
        )
        dispatcher.check_workers()
        if pool.note:
            self._observer.note(pool.note)
        return pool, dispatcher

    def _round(
        self, writer: Writer, work: MissingWork, goals: Ints, failures: list[Failure]
    ) -> None:
        assert self._cluster
        pool, dispatcher = self._cluster
        if work.anew and not (self._outcome.values or work.has_outdated):
            self._observer.note(
                "With per_matrix = false, more trials mean simulating all of them anew. A cell "
                "shows its old results until the new ones are complete."
            )
        stage = f"to {goals.max():,} matrices" if self._request.stop else ""
        one = Round(self._planner, dispatcher, writer, failures, stage, pool.depth)
        one.run(work.anew, pool.tend, self._observer)
        self._outcome.values += round(one.progress.values)


def _grows_aside(store: Stored, union: Union, work: MissingWork) -> bool:
    """Whether to compute the new cells into a store of their own, and then to merge that in.

    Otherwise the store is rewritten on the new axes, and again as the new values arrive. That is
    what lets readers see them at once, so it is kept for a store that is small beside the work.
    """
    if not (union.moves_data and union.layout.per_matrix and work.jobs):
        return False
    if not store.is_current or store.growth or store.layout.axes == union.layout.axes:
        return False
    if any(job.trials.start or job.goal or not job.analyse for job in work.jobs):
        return False
    size = sum(int(mark.partition(":")[0]) for mark in store.folder.ledger.values() if ":" in mark)
    new, old = sum(job.values for job in work.jobs), int(store.summary("matrices_done").sum())
    # The merge also compares old values with a new strategy none, which saves ordering them again.
    gains_none = "change" in union.layout.arrays and "change" not in store.layout.arrays
    return gains_none or (size > tuning.LARGE_STORE_BYTES and new <= old)


def merge(
    sources: Sequence[Path], target: Path, observer: Observer, *, rename_m: bool = False
) -> None:
    """Add all that the sources hold to `target`, which may exist. The sources do not change.

    With `rename_m`, the sources' axis `m` is called `rows` in the target.
    """
    with ExitStack() as stack:
        stores = []
        for path in {path.resolve(): path for path in sources}.values():
            open_store(path)
            if path.resolve() == target.resolve():
                continue
            if target.resolve().is_relative_to(path.resolve()):
                raise InputError(f"{target} is inside the store {path}: choose another path")
            stack.enter_context(held_still(path))
            stores.append(open_store(path).check())
            for key, fault in stores[-1].losses.items():
                raise InputError(
                    f"{path / key} is damaged ({fault}): mend it with `sweep run` first"
                )
        writer = stack.enter_context(writing(target))
        union = Union(writer.found, stores, rename_m=rename_m)
        if rename_m and "m" in union.layout.axes:
            raise InputError(
                f"{target} has the axis m, and a store keeps the names of its axes: give "
                "--rename-m a new store as its output"
            )
        names = {rows_name(store.layout.axes) for store in union.stores}
        if names >= {*ROW_NAMES} and not rename_m:
            observer.note(
                f"The axes `rows` and `m` of these stores are one, which is called "
                f"`{rows_name(union.layout.axes)}` in {target}."
            )
        if writer.found and not union.moves_data:
            writer.found.check()
        store = writer.adopt(union)
        if not all(one.is_current for one in union.stores) and _has_outdated(store):
            observer.note(
                f"Some trials in {target} are as an earlier version counted them. Run its "
                "workflows into it to fill in what they lack."
            )
        writer.save()
        record_reasons(writer)


def _has_outdated(store: Stored) -> bool:
    return any(
        store.tally(box).shown.coverage.has("outdated").any() for box in store.layout.boxes()
    )
