"""Expectation propagation (EP), after Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz (2014).

Each real part of x has a site: a Gaussian that stands in for its prior, with the precision
a_k / sigma^2 and the mean g_k / a_k. With P = (A^H A + diag(a))^-1, the linear estimate is
P (A^H y + g). Taking the site out of it leaves the cavity: a centre, with noise of the variance
sigma^2 / (1 / P_kk - a_k). The new site gives the cavity the moments of the true posterior. An
iteration costs n^3 / 3 multiplications.

A Gram matrix has no digits for a ridge far below its own entries. So from an SNR of about 110 dB
on, the detector assumes the noise of that SNR in place of sigma, and its error rate levels off.
"""

from typing import NamedTuple

from sweep.model.alphabets.posterior import bounded, decide_all, posterior
from sweep.model.alphabets.prior import Prior
from sweep.model.gram.problem import Answer, Problem
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.cholesky import apply_inverse, set_factor, set_inverse
from sweep.numerics.jit import allocating, inline, kernel, routine
from sweep.numerics.memory import zeros
from sweep.numerics.simd import LANES, Vec, any_lane, fma, load, maximum, splat, store, where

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
