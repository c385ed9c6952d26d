"""rho of a whole user, by rays from the point that was sent.

Along a ray each score is a straight line. The point wins from the last crossing from below to the
first from above, and the radius of the noise has a closed form. Only the angle is integrated.
"""

import itertools
import math

import numpy as np
from scipy.special import expit, logsumexp

_STEPS = np.linspace(-3.3, 3.3, 331)  # of the tanh-sinh rule on [0, 1]
_NODES = expit(np.pi * np.sinh(_STEPS))
_WEIGHTS = 0.02 * np.pi * np.cosh(_STEPS) * _NODES * _NODES[::-1]


def penalty_of(points, p, sigma, detector="rb", *, scale=1, lam=None):
    if detector == "bb":
        return 0.0
    if lam is not None:
        return lam / sigma**2
    return -math.inf if p == 1 else scale * math.log((1 - p) * len(points) / p)


def _half_planes(sent, points, g, penalty):
    """`sent` beats all rivals under the noise z, with E|z|^2 = 1, where all Re(z a*) < b."""
    tolls = dict.fromkeys(points, 0.0) | ({0: -penalty} if penalty > -math.inf else {})
    gap = np.array([g * (s - sent) for s in tolls if s != sent])
    toll = np.array([tolls[s] - tolls[sent] for s in tolls if s != sent])
    return gap / abs(gap), (abs(gap) + toll / abs(gap)) / 2


def _turning_angles(a, b):
    """Of the lines, of their feet, and of the corners that no line cuts off."""
    found = [*a, *-a, *1j * a, *-1j * a]
    for i, j in itertools.combinations(range(len(a)), 2):
        if abs(sine := (a[i].conj() * a[j]).imag) > 1e-12:
            corner = 1j * (a[j] * b[i] - a[i] * b[j]) / -sine
            if ((corner * a.conj()).real <= b + 1e-9 * abs(corner)).all():
                found.append(corner)
    return np.unique([-np.pi, np.pi, *np.angle(found).round(14)])


def _log_hit_and_miss(a, b):
    angles = _turning_angles(a, b)
    widths = np.diff(angles)[:, None]
    rays, weights = np.exp(1j * (angles[:-1, None] + widths * _NODES)), widths * _WEIGHTS
    speed = (rays[..., None] * a.conj()).real + 1e-300  # no ray is quite parallel to a line
    with np.errstate(all="ignore"):
        near = np.where(speed < 0, b / speed, 0).max(axis=-1, initial=0)
        far = np.maximum(np.where(speed > 0, b / speed, np.inf).min(axis=-1), near)
        hit = np.where(near < far, np.log(-np.expm1(near**2 - far**2)) - near**2, -np.inf)
        miss = np.exp(-(far**2)) - np.expm1(-(near**2))
    return logsumexp(hit, b=weights / (2 * np.pi)), (miss * weights).sum() / (2 * np.pi)


def log_rho(r, points, p, sigma, detector="rb", **options):
    g, penalty = r / (math.sqrt(2) * sigma), penalty_of(points, p, sigma, detector, **options)
    priors = dict.fromkeys(points, p / len(points)) | ({0: 1 - p} if p < 1 else {})
    both = [_log_hit_and_miss(*_half_planes(s, points, g, penalty)) for s in priors]
    (log_hits, misses), weights = np.transpose(both), np.array(list(priors.values()))
    miss = weights @ misses
    return math.log1p(-miss) if miss < 0.5 else logsumexp(log_hits + np.log(weights))
