"""Expectation propagation (EP), after Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz (2014).

Each real part of x has a site: a Gaussian that stands in for its prior, with the precision
a_k / sigma^2 and the mean g_k / a_k. With P = (A^H A + diag(a))^-1, the linear estimate is
P (A^H y + g). Taking the site out of it leaves the cavity: a centre, with noise of the variance
sigma^2 / (1 / P_kk - a_k). The new site gives the cavity the moments of the true posterior. An
iteration costs n^3 / 3 multiplications.

A Gram matrix has no digits for a ridge far below its own entries. So from an SNR of about 110 dB
on, the detector assumes the noise of that SNR in place of sigma, and its error rate levels off.

Orthogonal approximate message passing (OAMP), after Ma and Ping (2017).

It alternates between a linear MMSE estimate and the posterior mean, and takes out of each what it
owes to its own input. That is `ep` with one variance for all of x, and with no damping.

Approximate message passing (AMP) with the prior's posterior mean, which is also called LAMA.

From the estimate x, the residual is r = y - A x + b r', where r' is the last one and b is Onsager's
correction. User k then sees the centre x_k + a_k^H r / |a_k|^2, whose noise is taken to have the
variance |r|^2 / (m |a_k|^2). The residual is kept as c y - A w, so that an iteration needs only the
Gram matrix, and costs n^2 multiplications.
"""

from typing import NamedTuple

import numpy as np

from sweep.model.detectors.problem import Answer, Problem
from sweep.model.signal.priors import Prior, bounded, decide_all, posterior
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.cholesky import apply_inverse, set_factor, set_inverse
from sweep.numerics.compiling import allocating, inline, kernel, routine
from sweep.numerics.lanes import inner, set_adjoint_times
from sweep.numerics.memory import zeros
from sweep.numerics.simd import (
    LANES,
    Vec,
    any_lane,
    fma,
    load,
    maximum,
    minimum,
    splat,
    store,
    where,
)

_SUREST = 1e-9  # a posterior's variance is at least this share of its cavity's
_DIGITS = 1e-13  # a_k is at least this share of G's largest entry, and a cavity's precision of a_k
_HEADROOM = 10.0  # the assumed noise puts the ridge of a dense prior this far above the least a_k


class _Work(NamedTuple):
    """Arrays by slot, part, entry and lane; and then by column and lane."""

    pulls: Floats  # g
    centres: Floats
    means: Floats
    spreads: Floats
    noise: Floats  # of the centres, without the axis of slots
    ridge: Floats  # a
    variances: Floats  # P_kk, and then the cavity's precision times sigma^2


def detect_ep(problem: Problem, iterations: int, damping: float) -> Answer:
    """The real parts have variances of their own. In a frame, each user has one for all slots."""
    channels = problem.channels if problem.prior.slots > 1 else problem.channels.with_parts(1)
    return propagate(problem, channels.G, 1, iterations, damping)


def propagate(
    problem: Problem, G: Floats, together: int, iterations: int, damping: float
) -> Answer:
    """EP in which so many neighbouring columns of G share one variance."""
    z = problem.z.reshape(*problem.z.shape[:2], -1, LANES)
    method = together, iterations, damping
    return Answer(_ep_kernel(problem.prior, G, z, problem.wanted, method, problem.stop))


@allocating
def _new_work(slots: int, entries: int, columns: int) -> _Work:
    shape = slots, entries, LANES
    by_column = zeros((columns, LANES)), zeros((columns, LANES))
    return _Work(
        zeros(shape), zeros(shape), zeros(shape), zeros(shape), zeros(shape[1:]), *by_column
    )


@inline
def _set_cavities(assumed_noise: Vec, together: int, work: _Work) -> None:
    """Turn the linear estimates in `centres` into the cavities."""
    columns, (slots, entries, _) = len(work.ridge), work.centres.shape
    for first in range(0, columns, together):
        variance, a = splat(0.0), load(work.ridge, first)
        for k in range(first, first + together):
            variance += load(work.variances, k)
        whole = together / variance
        precision = maximum(whole - a, _DIGITS * a)
        inverse = 1.0 / precision
        for k in range(first, first + together):
            store(work.variances, k, precision)
            for e in range(k, entries, columns):
                store(work.noise, e, assumed_noise * inverse)
                for slot in range(slots):
                    pull = fma(load(work.centres, (slot, e)), whole, -load(work.pulls, (slot, e)))
                    store(work.centres, (slot, e), bounded(pull * inverse))


@inline
def _set_sites(assumed_noise: Vec, together: int, damping: float, floor: Vec, work: _Work) -> None:
    """A site keeps its old values where its new precision would be negative."""
    columns, (slots, entries, _) = len(work.ridge), work.centres.shape
    for first in range(0, columns, together):
        spread, cavity = splat(0.0), load(work.variances, first)
        for k in range(first, first + together):
            for e in range(k, entries, columns):
                for slot in range(slots):
                    spread += load(work.spreads, (slot, e))
        spread *= columns / (together * entries * slots)
        whole = assumed_noise / maximum(spread, _SUREST * load(work.noise, first))
        step = where(whole > cavity, 1.0 - damping, 0.0)
        a = load(work.ridge, first)
        a = maximum(where(step > 0.0, fma(damping, a, step * (whole - cavity)), a), floor)
        for k in range(first, first + together):
            store(work.ridge, k, a)
            for e in range(k, entries, columns):
                for slot in range(slots):
                    mean, centre = load(work.means, (slot, e)), load(work.centres, (slot, e))
                    old, pull = load(work.pulls, (slot, e)), whole * mean - cavity * centre
                    new = where(step > 0.0, fma(damping, old, step * pull), old)
                    store(work.pulls, (slot, e), new)


@routine
def _start(prior: Prior, G: Floats, work: _Work) -> tuple[Vec, Vec]:
    """Give every site the prior's own mean and variance.

    Returns the least ridge, and the variance that the noise is assumed to have.
    """
    floor = splat(1e-280)
    for k in range(len(G)):
        floor = maximum(_DIGITS * load(G, (k, 0, k)), floor)
    least_noise = _HEADROOM * floor * (prior.energy / prior.parts)
    assumed_noise = maximum(splat(prior.sigma * prior.sigma), least_noise)
    for k in range(len(G)):
        store(work.ridge, k, assumed_noise * float(prior.parts) / (prior.p * prior.energy))
    for slot in range(prior.slots):
        for e in range(work.pulls.shape[1]):
            store(work.pulls, (slot, e), splat(0.0))
    return floor, assumed_noise


@kernel
def _ep_kernel(
    prior: Prior, G: Floats, z: Floats, wanted: Floats, method: tuple[int, int, float], stop: Ints
) -> Floats:
    bundles, trials, _ = wanted.shape
    _, columns, parts, _, _ = G.shape
    slots = prior.slots
    (together, iterations, damping), entries = method, z.shape[2]
    x, work = zeros(z.shape), _new_work(slots, entries, columns)
    F, T, line = zeros(G.shape[1:]), zeros(G.shape[1:]), zeros((parts, columns, LANES))
    by_user = slots, prior.parts, entries // prior.parts, LANES
    centres, means = work.centres.reshape(by_user), work.means.reshape(by_user)
    spreads, noise = work.spreads.reshape(by_user), work.noise.reshape(by_user[1:])
    estimates = work.centres.reshape((slots, parts, columns, LANES))
    for b in range(bundles):
        for t in range(trials):
            if stop[0] or not any_lane(load(wanted, (b, t)) != 0.0):
                continue
            floor, assumed_noise = _start(prior, G[b], work)
            for iteration in range(iterations):
                if iteration:
                    posterior(prior, centres, noise, means, spreads)
                    _set_sites(assumed_noise, together, damping, floor, work)
                set_factor(G[b], work.ridge, F, work.variances, line)
                set_inverse(F, T, work.variances, line)
                for slot in range(slots):
                    for e in range(entries):
                        seen = load(z, (b, t * slots + slot, e))
                        store(work.centres, (slot, e), seen + load(work.pulls, (slot, e)))
                    apply_inverse(F, T, estimates[slot], line)
                _set_cavities(assumed_noise, together, work)
            decide_all(prior, centres, noise)
            for slot in range(slots):
                for e in range(entries):
                    store(x, (b, t * slots + slot, e), load(work.centres, (slot, e)))
    return x


def detect_oamp(problem: Problem, iterations: int) -> Answer:
    """Decide on the last linear estimate."""
    channels = problem.channels
    return propagate(problem, channels.G, channels.columns, iterations, 0.0)


_UNHEARD = 1e-250  # a column with a smaller square says nothing of its user
_RESIDUAL_DIGITS = 1e-13  # the residual is a difference, and is known only to this share of |y|^2
_LARGEST = 1e250  # of a variance, also where the iteration has diverged


def detect_amp(problem: Problem, iterations: int) -> Answer:
    """Decide on the last centres."""
    channels, y = problem.channels, problem.y()
    z = np.ascontiguousarray(problem.z)
    return Answer(
        _amp_kernel(problem.prior, channels.G, z, y, problem.wanted, iterations, problem.stop)
    )


@inline
def _dot(a: Floats, b: Floats) -> Vec:
    """The real part of a^H b, over all slots."""
    found = splat(0.0)
    for slot in range(len(a)):
        found += inner(a[slot], b[slot], 0, a.shape[2])[0]
    return found


@kernel
def _amp_kernel(
    prior: Prior, G: Floats, z: Floats, y: Floats, wanted: Floats, iterations: int, stop: Ints
) -> Floats:
    bundles, trials, _ = wanted.shape
    _, _, parts, n, _ = z.shape
    slots = prior.slots
    shape, by_user = (slots, parts, n, LANES), (slots, prior.parts, parts * n // prior.parts, LANES)
    answers, w, Gw, noise = zeros(z.shape), zeros(shape), zeros(shape), zeros(shape[1:])
    means, spreads, inverses = zeros(shape), zeros(shape), zeros((n, LANES))
    share = 1 / (slots * parts * y.shape[3])  # of one real row in one slot
    for b in range(bundles):
        for k in range(n):
            store(inverses, k, 1.0 / maximum(load(G, (b, k, 0, k)), _UNHEARD))
        for t in range(trials):
            if stop[0] or not any_lane(load(wanted, (b, t)) != 0.0):
                continue
            these = slice(t * slots, (t + 1) * slots)
            seen, centres, length = z[b, these], answers[b, these], _dot(y[b, these], y[b, these])
            c, onsager = splat(0.0), splat(0.0)
            means.fill(0.0)
            w.fill(0.0)
            for iteration in range(iterations):
                c = fma(onsager, c, 1.0)
                for slot in range(slots):
                    for part in range(parts):
                        for k in range(n):
                            place = slot, part, k
                            store(w, place, fma(onsager, load(w, place), load(means, place)))
                    set_adjoint_times(G[b], (0, n), w[slot], (0, n), Gw[slot])
                residual = fma(c, c * length - 2.0 * _dot(w, seen), _dot(w, Gw))
                residual = maximum(residual, _RESIDUAL_DIGITS * length)
                variance = maximum(residual * share, prior.sigma * prior.sigma)
                for slot in range(slots):
                    for part in range(parts):
                        for k in range(n):
                            place, inverse = (slot, part, k), load(inverses, k)
                            pull = c * load(seen, place) - load(Gw, place)
                            store(centres, place, bounded(fma(pull, inverse, load(means, place))))
                            store(noise, (part, k), minimum(variance * inverse, _LARGEST))
                users = centres.reshape(by_user), noise.reshape(by_user[1:])
                if iteration == iterations - 1:
                    decide_all(prior, users[0], users[1])
                    break
                posterior(
                    prior, users[0], users[1], means.reshape(by_user), spreads.reshape(by_user)
                )
                onsager = splat(0.0)
                for slot in range(slots):
                    for part in range(parts):
                        for k in range(n):
                            onsager = fma(
                                load(spreads, (slot, part, k)), load(G, (b, k, 0, k)), onsager
                            )
                onsager *= share / variance
    return answers
