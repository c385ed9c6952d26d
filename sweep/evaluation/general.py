"""The general path, which serves every model and detector: draw, transmit, detect and count.

It takes a stack a few bundles at a time. All cells share a channel's Gram matrix, cells with one
prior share the symbols and the matched filter, and cells with one ridge share the factors.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from importlib import import_module
from itertools import groupby

import numpy as np

from sweep.evaluation.solving import Solver
from sweep.model.gram.channels import Channels
from sweep.model.rare.trials import Trials, Weights
from sweep.model.simulation.transmission import Draws, Reception, batches, depth_of, estimated
from sweep.model.tallies import TALLIED, tally
from sweep.numerics.arrays import Floats
from sweep.numerics.simd import LANES
from sweep.numerics.streams import AIMING
from sweep.plugins.calls import Origin, fixed_batches


def signal_of(solver: Solver) -> tuple[object, ...]:
    """Solvers that are equal in this share a `Reception`. Sorted by it, they are adjacent."""
    setting = solver.setting
    return setting.csi_sigma, setting.slots, setting.alphabet.label, setting.p, setting.active or 0


def simulate(
    solvers: Sequence[Solver], channels: Channels, origin: Origin, trials: range, rare: bool
) -> Floats:
    """Each of TALLIED over these trials, by solver and channel."""
    counts = np.zeros((len(TALLIED), len(solvers), channels.bundles, LANES))
    m, n = channels.m, channels.n
    depth = depth_of(m, n, max(solver.prior.slots for solver in solvers))
    size = max(1, depth // channels.bundles, min(depth, 2 * n)) * channels.copies
    for theirs, cuts in ((False, batches(trials, size)), (True, fixed_batches(trials))):
        chosen = [i for i, solver in enumerate(solvers) if bool(solver.detector.plugin) == theirs]
        for batch in cuts if chosen else ():
            draws = Draws(channels, origin.key, origin.first, batch)
            found = _tallies([solvers[i] for i in chosen], draws, origin, draws.among(trials), rare)
            for i, more in zip(chosen, found, strict=True):
                counts[:, i] += more.swapaxes(0, 1)
    by_lane = counts.reshape(len(TALLIED), len(solvers), -1)
    count, copies = channels.count, channels.copies
    if copies == 1:
        return by_lane[:, :, :count]
    by_copy = by_lane[:, :, : count * copies].reshape(*by_lane.shape[:2], count, copies)
    return np.asarray(by_copy.sum(axis=3))


def _tallies(
    solvers: Sequence[Solver], draws: Draws, origin: Origin, wanted: Floats, rare: bool
) -> Iterable[Floats]:
    channels = draws.channels
    for csi_sigma, informed in groupby(solvers, lambda solver: solver.setting.csi_sigma):
        known = estimated(channels, origin.key, origin.first, csi_sigma) if csi_sigma else channels
        for _, group in groupby(informed, signal_of):
            alike = list(group)
            prior = alike[0].prior
            reception = Reception(channels, known, draws.symbols(prior), draws.noise(prior.slots))
            for solver in alike:
                if rare and solver.setting.aim:
                    yield _aimed_tally(solver, reception, draws, origin, wanted)
                    continue
                answer = solver.answer(solver.hear(reception, origin, wanted), origin, draws.trials)
                yield tally(solver.prior, answer, reception.sent, wanted, wanted)


def _aimed_tally(
    solver: Solver, plain: Reception, draws: Draws, origin: Origin, wanted: Floats
) -> Floats:
    """Over trials that its method of rare sampling makes of the plain ones."""
    channels, prior = plain.channels, solver.prior

    def centres(z: Floats, y: Callable[[], Floats], sent: Floats) -> tuple[Floats, Floats]:
        return solver.centres(solver.problem(channels, origin, z=z, y=y, wanted=wanted, sent=sent))

    heard = Reception(channels, channels, plain.sent.copy(), plain.noise.copy())
    by_trial = wanted.shape[:2]
    trials = Trials(
        channels,
        solver.setting.alphabet,
        prior,
        sent=heard.sent.reshape(*by_trial, prior.parts, -1, LANES),
        noise=heard.noise.reshape(*by_trial, -1, LANES),
        has_interference=solver.root > 0,
        uniforms=partial(draws.stream, AIMING),
        centres=centres,
    )
    weights: Weights = import_module(f"sweep.model.rare.{solver.setting.aim}").aim(trials)
    answer = solver.answer(solver.hear(heard, origin, wanted), origin, draws.trials)
    counts = tally(prior, answer, heard.sent, wanted, wanted * weights.each)
    trial_count = wanted.sum(axis=1)
    counts[:, TALLIED.index("exposure")] = weights.exposure * trial_count
    counts[:, TALLIED.index("cut_short")] += weights.is_cut_short * trial_count
    return counts
