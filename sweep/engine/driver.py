"""Bring a store up to a workflow: find what is missing, have it computed, and save it.

`complete` does that, and `_Run.complete` lists its steps. The code below follows those steps in
order. `merge`, at the end, joins stores without computing anything.

A request is a workflow as plain data, which the store records. A study is a request together with
its loaded files and plug-ins, which are the user's own functions. A cell is one combination of the
grid's values, and a value is a cell's result on one matrix. A union shows the store as it would be
with the request, or other stores, added. When the writer adopts a union, the store becomes what the
union shows: that one operation creates, grows, merges, migrates or mends it. A union's `home` is
the store that it started from, if there is one. It `moves_data` if that store must be rewritten.

Stored trials are outdated if they lack a count of today's, or came from an older method.
"""

import shlex
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sweep import tuning
from sweep.engine import stopping
from sweep.engine.clusters import Demand, Opener, Pool
from sweep.engine.dispatch import Dispatcher
from sweep.engine.events import Observer, Progress
from sweep.engine.failures import Failure, describe, not_retried, unchecked_failure
from sweep.engine.missing_work import MissingWork, computable_cells, find_missing_work
from sweep.engine.planner import Planner
from sweep.engine.probing import Findings, Prober
from sweep.engine.rounds import Round
from sweep.engine.warmup import warm_up
from sweep.errors import InputError, SweepError
from sweep.numerics.arrays import Ints
from sweep.store.agreement import check_unchanged
from sweep.store.lock import excluding_writers
from sweep.store.opening import open_store
from sweep.store.probes import Probe
from sweep.store.reader import FAILURES, Readable, Stored
from sweep.store.schema import FORMAT_VERSION
from sweep.store.union import Union
from sweep.store.writer import Writer, writing
from sweep.workflow.axes import ROW_NAMES, rows_name
from sweep.workflow.preparation import Study

# If new cells take more seconds of one core than this, the user is told when they will be visible.
_LONG_SECONDS = 30

# An error describes up to this many failures.
_FAILURES_SHOWN = 5

# The note for a run that is about to replace outdated trials.
_OUTDATED_NOTE = (
    "Some stored trials lack measures, were miscounted at a very high SNR, or were drawn by an "
    "older method of rare sampling. They are simulated again, and their cells keep the old values "
    "until then."
)

# Why the real model's axis of rows is better called `rows` than `m`.
_WHY_NOT_M = "On macOS and Windows `m` shares a folder with `M`, so other Zarr readers can lose it."


@dataclass
class Outcome:
    """What one run did."""

    values: int = 0  # how many values it computed, or added trials to
    failures: list[Failure] = field(default_factory=list)  # its tasks that failed for good

    def raise_failures(self) -> None:
        """Raise SweepError if a task failed for good."""
        if self.failures:
            causes = "\n".join(map(describe, self.failures[:_FAILURES_SHOWN]))
            raise SweepError(
                f"some tasks failed; a store keeps the rest, and a new run retries them.\n{causes}"
            )


class _Plan(NamedTuple):
    """One round of work."""

    targets: Ints  # how many matrices each cell is to have, as an array over the grid
    work: MissingWork  # what the store lacks of those


def complete(
    study: Study, path: Path, opener: Opener, observer: Observer, durable: bool = True
) -> Outcome:
    """Compute all that the store at `path` lacks of a study, creating the store if there is none.

    `opener` starts the cluster, and is called only if there is work. `observer` hears of the run's
    progress. A store that need not be `durable` is not synced to the disk, and gets no probes,
    which are the fixed questions by which a later run notices that a plug-in has changed.
    """
    observer.step("Reading the store")
    with writing(path, durable) as writer, ExitStack() as cleanup:
        return _Run(study, writer, opener, observer, cleanup).complete(adds_probes=durable)


class _Run:
    """One run of a study into a locked store. `cleanup` closes the cluster, if one is started."""

    def __init__(
        self, study: Study, writer: Writer, opener: Opener, observer: Observer, cleanup: ExitStack
    ) -> None:
        self._study = study
        self._request = study.request
        self._writer = writer
        self._opener = opener
        self._observer = observer
        self._cleanup = cleanup
        self._planner = Planner(study)
        self._cluster: tuple[Pool, Dispatcher] | None = None
        self._failures: list[Failure] = []  # as the store is to record them
        self._values_computed = 0
        self._withheld: set[str] = set()  # the plug-ins that may have changed, by "axis label"
        self._withheld_work: list[Failure] = []  # a failure for each withheld plug-in with work

    def complete(self, adds_probes: bool) -> Outcome:
        """Check the store, plan, start the workers, reshape the store, and compute."""
        # 1. See the store, if there is one, as it would be with this workflow added. Check it.
        old_store = self._writer.existing
        union = Union(old_store, request=self._request)
        if old_store and self._serves_without_migration(old_store):
            return Outcome()
        self._check_files(union)
        self._show_notices(union)
        kept_failures = (
            not_retried(old_store.read_list(FAILURES), self._request) if old_store else []
        )
        self._failures = list(kept_failures)

        # 2. Find the missing work, and start the workers if there is any. Probe the plug-ins. No
        # result has been written yet, so a refusal leaves the store as it was.
        plan = self._plan_first_round(union)
        self._start_cluster_if_needed(plan)
        will_write = bool(plan.work.jobs or union.moves_data or (old_store and old_store.damage))
        findings = self._probe(union, plan, adds_probes and will_write)
        _add_probes(union, findings.new)
        if self._withheld:
            plan = self._plan_first_round(union)
        if plan.work.has_outdated and plan.work.jobs:
            self._observer.note(_OUTDATED_NOTE)

        # 3. If a large store gains new cells, compute those apart, so as to rewrite it only once.
        if old_store and _should_grow_apart(old_store, union, plan.work):
            self._grow_apart(union, plan)
            union = Union(old_store, request=self._request)  # which now shows the new cells too
            _add_probes(union, findings.new)

        # 4. Write the union. If that rewrote the store, look again at what it lacks.
        store = self._adopt(union)
        if old_store and (union.moves_data or old_store.damage):
            self._failures = list(kept_failures)  # any tasks that failed in step 3 are tried again
            plan = self._plan_first_round(store)
            if plan.work.jobs and not self._cluster:  # the workers have yet to be probed
                self._start_cluster_if_needed(plan)
                self._probe(Union(store, request=self._request), plan, adds_probes=False)
                plan = self._plan_first_round(store)
        self._failures += self._withheld_work
        self._writer.set_failures(self._failures)
        self._writer.save()
        _record_stop_reasons(self._writer)

        # 5. Compute the missing work. With [stop], further rounds follow until every cell stops.
        while plan.work.jobs:
            self._run_round(self._writer, plan)
            _record_stop_reasons(self._writer)
            if not self._request.stop:
                break
            plan = self._plan_next_round(store, plan)
        new_failures = self._failures[len(kept_failures) :]
        if not new_failures:  # a function that fails on the sweep too needs no such note
            self._warn_of_unprobed(findings)
        return Outcome(self._values_computed, new_failures)

    # --- Step 1: check the store ---

    def _serves_without_migration(self, store: Stored) -> bool:
        """Return whether a store is read-only and of an older format, but has all that is asked.

        Such a store is used as it is, even if some of its trials are outdated.
        """
        if store.is_current or self._writer.can_write:
            return False
        # The union has compared the plug-ins' fingerprints already.
        bare_request = self._request.model_copy(update={"fingerprints": {}})
        if not any(request.covers(bare_request) for request in store.requests):
            return False
        for request in store.requests:
            if find_missing_work(store, stopping.targets(store, request), request.trials).jobs:
                return False
        return True

    def _check_files(self, union: Union) -> None:
        """Have the store note its damaged files. Raise InputError if a plug-in's input changed."""
        # A store whose data moves is read whole, and so checked, as it is rewritten.
        if union.home and not union.moves_data:
            union.home.check()
        check_unchanged(file for file in union.inputs if file.plugin in self._study.plugins)

    def _show_notices(self, union: Union) -> None:
        """Tell the user what to know about this workflow and this store, before any work."""
        notices = [*self._study.notices, *notices_on_rows(union, self._request.grid)]
        if union.home and not union.home.is_current and self._writer.can_write:
            notices.append(
                f"Migrating {union.home.path} from store format "
                f"{union.home.attributes['format_version']} to {FORMAT_VERSION}, which earlier "
                "versions of babai-sweep cannot open."
            )
        notices += _notices_on_fingerprints(union, self._study)
        for notice in notices:
            self._observer.note(notice)

    # --- Step 2: plan, start the workers, and probe the plug-ins ---

    def _plan_first_round(self, store: Readable) -> _Plan:
        """Find what the store lacks or must have mended, and queue that in the planner."""
        self._observer.step("Planning")
        targets = self._targets(store)
        # Cells of earlier workflows are mended too, unless they need files that this one lacks.
        lacking = self._study.missing_inputs(store.requests) | self._withheld
        can_mend = computable_cells(store, lacking)
        work = find_missing_work(store, targets, self._request.trials, can_mend)
        self._planner.load(store, work.jobs)
        return _Plan(targets, work)

    def _targets(self, store: Readable) -> Ints:
        """Return how many matrices each cell is to have. A withheld plug-in's cells get none."""
        is_allowed = computable_cells(store, self._withheld)
        return np.where(is_allowed, stopping.targets(store, self._request), 0)

    def _start_cluster_if_needed(self, plan: _Plan) -> None:
        """Compile the kernels and start the workers, unless they run already or have no work."""
        if self._cluster or not plan.work.jobs:
            return
        self._writer.sign()
        warm_up(self._study)
        self._observer.step("Starting workers")
        demand = Demand(self._planner.seconds, bool(self._study.plugins), self._observer.note)
        pool = self._cleanup.enter_context(self._opener(demand))
        dispatcher = Dispatcher(pool.client, self._observer.note)
        self._cleanup.enter_context(closing(dispatcher))
        dispatcher.check_workers()
        if pool.note:
            self._observer.note(pool.note)
        self._cluster = pool, dispatcher

    def _probe(self, union: Union, plan: _Plan, adds_probes: bool) -> Findings:
        """Raise InputError if a plug-in's answers to its stored probes have changed.

        The workers are asked if there are any, as this process may lack their files or devices. A
        plug-in that they cannot check is withheld, which means that none of its cells are computed.
        """
        prober = Prober(self._study, union, self._observer, adds_probes)
        if not self._cluster:
            return prober.ask_here()
        findings = prober.ask_workers(*self._cluster, Progress(self._planner.values))
        for plugin, cause in findings.unchecked.items():
            self._withheld.add(plugin)
            if _has_work_for(plugin, union, plan.work):
                self._withheld_work.append(unchecked_failure(plugin, cause, self._request))
            else:
                self._observer.note(f"The {plugin} was not checked for changes, as {cause}")
        return findings

    def _warn_of_unprobed(self, findings: Findings) -> None:
        for plugin, cause in findings.unprobed.items():
            self._observer.note(
                f"The store has no probe of the {plugin}, and so may not notice if its weights "
                f"change. On the probe, {cause}"
            )

    # --- Steps 3 and 4: give the store its new shape ---

    def _grow_apart(self, union: Union, plan: _Plan) -> None:
        """Compute the new cells into a store of their own, which the next union takes in."""
        if self._planner.seconds > _LONG_SECONDS:
            self._observer.note("The new cells are saved apart, and join the store at the end.")
        with self._writer.growing() as growth_writer:
            growth_writer.adopt(union.emptied())
            self._run_round(growth_writer, plan)

    def _adopt(self, union: Union) -> Stored:
        """Make the store what the union shows, tell the user of any repairs, and return it."""
        old_store = union.home
        if old_store and union.moves_data:
            self._observer.step("Rewriting the store")
        store = self._writer.adopt(union)
        if old_store and old_store.losses:
            count = len(old_store.losses)
            self._observer.note(
                f"Damaged files in the store: {count}. What they held is recomputed."
            )
        elif old_store and old_store.damage:
            self._observer.note("A copy had merged the folders m and M. They are now apart again.")
        return store

    # --- Step 5: compute ---

    def _run_round(self, writer: Writer, plan: _Plan) -> None:
        """Have the cluster compute all that is queued in the planner, into a writer's store."""
        assert self._cluster
        pool, dispatcher = self._cluster
        if plan.work.anew and self._values_computed == 0 and not plan.work.has_outdated:
            self._observer.note(
                "With per_matrix = false, more trials mean simulating all of them anew. A cell "
                "shows its old results until the new ones are complete."
            )
        stage = f"to {plan.targets.max():,} matrices" if self._request.stop else ""
        this_round = Round(self._planner, dispatcher, writer, self._failures, stage, pool.depth)
        this_round.run(plan.work.anew, pool.tend, self._observer)
        self._values_computed += round(this_round.progress.values)

    def _plan_next_round(self, store: Stored, last: _Plan) -> _Plan:
        """Find the work of the cells that [stop] sends on to more matrices, and queue it."""
        targets = self._targets(store)
        # A cell whose tasks failed keeps its target, and so is not tried again in this run.
        raised_targets = np.where(targets > last.targets, targets, 0)
        work = find_missing_work(store, raised_targets, self._request.trials)
        self._planner.load(store, work.jobs)
        return _Plan(targets, work)


def notices_on_rows(union: Union, workflow_axes: Collection[str]) -> Iterator[str]:
    """Yield one notice if the workflow has the axis `m`, or has `rows` where the store has `m`.

    Both are names of the real model's axis of rows.
    """
    store_axes = union.layout.axes
    path = shlex.quote(str(union.home.path)) if union.home else "STORE"
    how_to_rename = (
        f"For a copy of the store with `rows`, run: sweep merge {path} -o NEW.zarr --rename-m"
    )
    if "m" in workflow_axes and "rows" in store_axes:
        yield "The axis `m` is called `rows` in this store. Write `rows` for `m` in [grid]."
    elif "m" in workflow_axes:
        yield (
            f"The axis `m` keeps working, but write `rows` for it in [grid]. {_WHY_NOT_M} "
            f"{how_to_rename}"
        )
    elif "rows" in workflow_axes and "m" in store_axes:
        yield (
            "The axis `rows` is called `m` in this store, which keeps that name: select by `m`. "
            f"{_WHY_NOT_M} {how_to_rename}"
        )


def _notices_on_fingerprints(union: Union, study: Study) -> Iterator[str]:
    """Yield a notice for each plug-in whose stored fingerprint left out something that it uses.

    A fingerprint is a digest by which a store notices that a plug-in has changed.
    """
    recorded: set[tuple[str, str]] = set()
    for store in union.stores:
        for request in store.requests:
            recorded.update(request.fingerprints.items())
    for label, plugin in study.plugins.items():
        for fingerprint, left_out in plugin.earlier.items():
            if left_out and (label, fingerprint) in recorded:
                yield (
                    f"An earlier version could not record {left_out} in the {label}. If you have "
                    "changed that since the store was made, its results are mixed: use another "
                    "store."
                )


def _has_work_for(plugin: str, store: Readable, work: MissingWork) -> bool:
    """Return whether any job has a cell of a plug-in, which is given as "axis label"."""
    axis, _, label = plugin.partition(" ")
    return any(label in store.cells(job.box).each(axis)[job.cells] for job in work.jobs)


def _add_probes(union: Union, probes: Sequence[Probe]) -> None:
    """Give a union the probes that it lacks, so that they are saved before any result is."""
    by_key = {probe.key: probe for probe in [*probes, *union.probes]}
    union.probes = [by_key[key] for key in sorted(by_key)]


def _should_grow_apart(store: Stored, union: Union, work: MissingWork) -> bool:
    """Return whether to compute the new cells into a store of their own, and then merge that in.

    Otherwise the store is rewritten on the new axes, and again as the new values arrive. That lets
    readers see them at once, and is worth its cost if the store is small beside the work.
    """
    if not (union.moves_data and union.layout.per_matrix and work.jobs):
        return False
    if not store.is_current or store.growth or store.layout.axes == union.layout.axes:
        return False
    adds_to_stored_values = any(
        job.trials.start or job.goal or not job.analyse for job in work.jobs
    )
    if adds_to_stored_values:
        return False
    # The ledger, which lists the store's files, has "LENGTH:CHECKSUM" for each file of results.
    marks = store.folder.ledger.values()
    stored_bytes = sum(int(mark.partition(":")[0]) for mark in marks if ":" in mark)
    new_values = sum(job.values for job in work.jobs)
    old_values = int(store.summary("matrices_done").sum())
    is_large_beside_work = stored_bytes > tuning.LARGE_STORE_BYTES and new_values <= old_values
    # The array `change` compares each order with the strategy `none`. If the store gains that
    # strategy, the merge fills the array in, which saves ordering the old matrices again.
    gains_none = "change" in union.layout.arrays and "change" not in store.layout.arrays
    return is_large_beside_work or gains_none


def _record_stop_reasons(writer: Writer) -> None:
    """Bring the variable `stop_reason` up to date, in a store that has it."""
    if writer.store.layout.stops:
        writer.set_reasons(stopping.stop_reasons(writer.store))


# --- Merging stores ---


def merge(
    sources: Sequence[Path], target: Path, observer: Observer, *, rename_m: bool = False
) -> None:
    """Add all that some stores of one seed hold to the store `target`, which need not exist yet.

    The sources do not change. With `rename_m`, their axis `m` is called `rows` in the target.
    """
    with ExitStack() as locks:
        stores = _open_sources(sources, target, locks)
        writer = locks.enter_context(writing(target))
        union = Union(writer.existing, stores, rename_m=rename_m)
        if rename_m and "m" in union.layout.axes:
            raise InputError(
                f"{target} has the axis m, and a store keeps the names of its axes: give "
                "--rename-m a new store as its output"
            )
        names_of_rows = {rows_name(store.layout.axes) for store in union.stores}
        if names_of_rows.issuperset(ROW_NAMES) and not rename_m:
            observer.note(
                f"The axes `rows` and `m` of these stores are one, which is called "
                f"`{rows_name(union.layout.axes)}` in {target}."
            )
        if writer.existing and not union.moves_data:
            writer.existing.check()
        merged = writer.adopt(union)
        has_older_format = not all(store.is_current for store in union.stores)
        if has_older_format and _has_outdated_trials(merged):
            observer.note(
                f"Some trials in {target} are as an earlier version counted them. Run its "
                "workflows into it to fill in what they lack."
            )
        writer.save()
        _record_stop_reasons(writer)


def _open_sources(sources: Sequence[Path], target: Path, locks: ExitStack) -> list[Stored]:
    """Open each source but the target once, and keep writers out of it until `locks` closes.

    Raise InputError if a source is no store, is damaged, or has the target inside it.
    """
    stores = []
    distinct = {path.resolve(): path for path in sources}
    for resolved, path in distinct.items():
        open_store(path)  # refuses what is no store, before a lock is taken in it
        if resolved == target.resolve():
            continue
        if target.resolve().is_relative_to(resolved):
            raise InputError(f"{target} is inside the store {path}: choose another path")
        locks.enter_context(excluding_writers(path))
        store = open_store(path).check()
        if store.losses:
            key, fault = next(iter(store.losses.items()))
            raise InputError(f"{path / key} is damaged ({fault}): mend it with `sweep run` first")
        stores.append(store)
    return stores


def _has_outdated_trials(store: Stored) -> bool:
    return any(
        store.tally(box).shown.coverage.has("outdated").any() for box in store.layout.boxes()
    )
