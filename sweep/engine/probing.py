"""Ask a run's plug-ins the probes that the store has of them, and add probes for the new workflow.

A plug-in is a user's detector, strategy or matrix type. A probe is a fixed series of questions to
one plug-in in one cell of the grid, and other answers than the stored ones show that the plug-in
has changed. A study is a workflow with its files and plug-ins loaded. A union shows the store as it
would be with that workflow added.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from threadpoolctl import threadpool_limits

from sweep.engine.clusters import Pool
from sweep.engine.dispatch import Dispatcher
from sweep.engine.events import Observer, Progress
from sweep.evaluation.probes import Answers, ProbeTask, probe_source
from sweep.plugins.loading import Plugin, PluginError
from sweep.store.probes import Probe, join_probes
from sweep.store.union import Union
from sweep.system import deferred_signals
from sweep.workflow.axes import AXES, with_role
from sweep.workflow.cell import Setting
from sweep.workflow.grid import CellGrid
from sweep.workflow.preparation import Study
from sweep.workflow.request import Ensemble

# A workflow adds probes of each plug-in in so many of its cells, but none once the run has
# _MOST_PROBES to ask that plug-in.
_CELLS_OF_A_WORKFLOW = 4
_MOST_PROBES = 16

# The longest wait for an answer, after which the pool checks on its workers.
_TICK_SECONDS = 0.1

_STEP = "Probing the plug-ins"


@dataclass
class Findings:
    """What probing found, given that no plug-in has changed.

    Attributes
    ----------
    new
        The new probes that were answered, with their answers.
    unchecked
        By plug-in ("axis label"), why it failed on a stored probe. It may have changed.
    unprobed
        By plug-in, why it failed on a new probe, if it has answered none at all.
    """

    new: list[Probe] = field(default_factory=list)
    unchecked: dict[str, str] = field(default_factory=dict)
    unprobed: dict[str, str] = field(default_factory=dict)


class Prober:
    """The probes of one run. Asking them raises InputError if a plug-in has changed.

    They are the stored probes of the study's plug-ins on all matrices that the study can make, and
    with `adds_probes` also some new ones in the study's own cells.
    """

    def __init__(self, study: Study, union: Union, observer: Observer, adds_probes: bool) -> None:
        self._study = study
        self._union = union
        self._observer = observer
        lacking = study.missing_inputs(union.requests)
        self._probes = [
            probe
            for probe in union.probes
            if probe.plugin in study.plugins and probe.matrix_type not in lacking
        ]
        if adds_probes:
            for plugin in study.plugins.values():
                self._add_probes(plugin)

    def ask_here(self) -> Findings:
        """Ask in this process, and tell the user of each plug-in that cannot run here."""
        if not self._probes:
            return Findings()
        self._observer.step(_STEP)
        outcomes: list[tuple[Probe, Answers | str]] = []
        with threadpool_limits(1):  # as on a worker, since the number of threads affects rounding
            for probe in self._probes:
                try:
                    outcomes.append((probe, self._task(probe).run()))
                except PluginError as error:
                    outcomes.append((probe, str(error)))
        findings = self._judge(outcomes)
        for plugin, cause in findings.unchecked.items():
            self._observer.note(f"The {plugin} was not checked for changes, as here {cause}")
        return findings

    def ask_workers(self, pool: Pool, dispatcher: Dispatcher, progress: Progress) -> Findings:
        """Ask on a cluster that has no other tasks, and look after that cluster meanwhile.

        `progress` is that of the work to come. It is shown if the cluster is short of workers.
        """
        if not self._probes:
            return Findings()
        self._observer.step(_STEP)
        queue = deque(self._probes)
        outcomes: list[tuple[Probe, Answers | str]] = []
        has_waited = False
        with deferred_signals() as interrupted:
            while len(outcomes) < len(self._probes) and not interrupted:
                while queue and len(dispatcher) < pool.depth * max(dispatcher.threads, 1):
                    probe = queue.popleft()
                    dispatcher.submit(self._task(probe), probe)
                if arrival := dispatcher.collect(_TICK_SECONDS):
                    outcomes.append(arrival)
                progress.threads = dispatcher.threads
                progress.waiting = pool.tend()
                if has_waited or progress.waiting or not progress.threads:
                    has_waited = True
                    self._observer.progress(progress)
        return self._judge(outcomes)

    def _judge(self, outcomes: Sequence[tuple[Probe, Answers | str]]) -> Findings:
        """Compare the answers with the stored ones. An outcome that is text is a failure."""
        findings = Findings()
        store = str(self._union.home.path) if self._union.home else "the store"
        to_compare = []
        for probe, outcome in outcomes:
            if isinstance(outcome, str):
                causes = findings.unchecked if probe.answers else findings.unprobed
                causes.setdefault(probe.plugin, outcome)
            elif probe.answers:
                to_compare += [(store, probe), ("this run", probe._replace(answers=outcome))]
            else:
                findings.new.append(probe._replace(answers=outcome))
        for probe in [*join_probes(to_compare), *findings.new]:
            findings.unprobed.pop(probe.plugin, None)
        # Answers of a function that may have changed would not be those of the stored results.
        # Nor would answers about the matrices of such a function.
        findings.new = [
            probe
            for probe in findings.new
            if probe.plugin not in findings.unchecked
            and probe.matrix_type not in findings.unchecked
        ]
        return findings

    # --- Choosing new probes ---

    def _add_probes(self, plugin: Plugin) -> None:
        """Add the probes that the workflow has for a plug-in, as far as there is room."""
        if plugin.axis == "detector" and not self._study.request.trials:
            return  # the run never calls it
        keys = {probe.key for probe in self._probes if probe.plugin == plugin.key}
        for probe in self._spread_probes(plugin):
            if probe.key not in keys and len(keys) < _MOST_PROBES:
                keys.add(probe.key)
                self._probes.append(probe)

    def _spread_probes(self, plugin: Plugin) -> Iterator[Probe]:
        """Yield probes along the diagonal of the workflow's grid, from its first cell to its last.

        So they have every value of a short axis, and the ends of a long one. Some may be equal.
        """
        request = self._study.request
        ensembles = list(request.ensembles)
        if plugin.axis == "matrix_type":
            ensembles = [each for each in ensembles if each.matrix_type == plugin.name]
        for share in np.linspace(0, 1, _CELLS_OF_A_WORKFLOW).tolist():
            ensemble = ensembles[round(share * (len(ensembles) - 1))]
            cell = {}
            for dim in _axes_that_matter(plugin, ensemble, list(request.grid)):
                values = request.grid[dim]
                if dim == "active":  # a cell cannot have more active users than users
                    users = ensemble.n // 2
                    values = tuple(value for value in values if value <= users) or (users,)
                value = values[round(share * (len(values) - 1))]
                if value != AXES[dim].default(ensemble):  # as in a store that lacks the axis
                    cell[dim] = value
            yield Probe(plugin.key, ensemble.identity, cell)

    # --- From a probe to a task ---

    def _task(self, probe: Probe) -> ProbeTask:
        grids = self._union.grids
        ensemble = grids.ensembles[grids.places[probe.ensemble]]
        source = probe_source(self._study.source(ensemble))
        setting = None if probe.axis == "matrix_type" else self._setting(probe, ensemble)
        return ProbeTask(self._study.plugins[probe.plugin], source, setting, len(probe.answers))

    def _setting(self, probe: Probe, ensemble: Ensemble) -> Setting:
        """Return the Setting of a probe's cell, with any value where an axis does not matter."""
        cell = {"detector": probe.label if probe.axis == "detector" else "rb", **probe.cell}
        if not with_role(cell, "noise"):
            cell["sigma"] = 1.0
        grids = self._union.grids
        axes = {dim: (value,) for dim, value in cell.items()}
        cells = CellGrid(ensemble, axes, listed=grids.listed, declarations=grids.declarations)
        # A strategy needs only the detector's label, which may be that of an earlier workflow.
        load = self._study.detector if probe.axis == "detector" else cells.detector
        return next(cells.settings(np.arange(1), load))


def _axes_that_matter(plugin: Plugin, ensemble: Ensemble, dims: Sequence[str]) -> list[str]:
    """Return the axes among `dims`, other than those of the matrices, on which questions depend.

    The fewer they are, the more often two stores have a probe in common when they are merged.
    """
    if plugin.axis == "matrix_type":
        return []
    axes = list(with_role(dims, "signal"))
    # Without full rank, a strategy orders [A; root I], and the root depends on the noise.
    gets_ridge = plugin.axis == "strategy" and not ensemble.full_rank
    if "sigma" in plugin.wants or gets_ridge:
        axes += with_role(dims, "noise")
    if "detector" in plugin.wants:
        axes.append("detector")
    return axes
