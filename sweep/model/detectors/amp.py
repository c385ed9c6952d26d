"""Approximate message passing (AMP) with the prior's posterior mean, which is also called LAMA.

From the estimate x, the residual is r = y - A x + b r', where r' is the last one and b is Onsager's
correction. User k then sees the centre x_k + a_k^H r / |a_k|^2, whose noise is taken to have the
variance |r|^2 / (m |a_k|^2). The residual is kept as c y - A w, so that an iteration needs only the
Gram matrix, and costs n^2 multiplications.
"""

import numpy as np

from sweep.model.alphabets.posterior import bounded, decide_all, posterior
from sweep.model.alphabets.prior import Prior
from sweep.model.gram.problem import Answer, Problem
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.jit import inline, kernel
from sweep.numerics.lanes import inner, set_adjoint_times
from sweep.numerics.memory import zeros
from sweep.numerics.simd import LANES, Vec, any_lane, fma, load, maximum, minimum, splat, store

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
