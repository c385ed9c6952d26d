"""The textbook error rates of Gray-coded QAM. `snr` is Es / N0 at one antenna, as a ratio."""

import math

import numpy as np
from scipy.integrate import quad
from scipy.special import erfc


def qam_ser(points, snr):
    """Square QAM in white noise: either of two independent parts is wrong."""
    part = (1 - points**-0.5) * erfc(np.sqrt(1.5 * snr / (points - 1)))
    return part * (2 - part)


def qam_ber(points, snr):
    """Square QAM in white noise: a sum over the odd multiples of half the symbols' distance."""
    weights = {
        4: np.array([1]) / 2,
        16: np.array([3, 2, -1]) / 8,
        64: np.array([7, 6, -1, 0, 1, 0, -1]) / 24,
    }[points]
    half = np.sqrt(1.5 * snr / (points - 1))
    return sum(weight * erfc((2 * i + 1) * half) for i, weight in enumerate(weights))


def qpsk_rayleigh_ber(antennas, snr):
    """QPSK with maximal-ratio combining of independent Rayleigh branches."""
    mu = np.sqrt(snr / (2 + snr))
    wrong = 1 / ((2 + snr) * (1 + mu))  # (1 - mu) / 2, with its digits
    terms = (math.comb(antennas - 1 + k, k) * (1 - wrong) ** k for k in range(antennas))
    return wrong**antennas * sum(terms)


def bpsk_rician_ber(antennas, factor, snr):
    """BPSK with maximal-ratio combining of independent Rician branches, by Craig's integral."""

    def at_angle(angle):
        load = snr / math.sin(angle) ** 2
        share = load / (1 + factor + load)
        return ((1 - share) * math.exp(-factor * share)) ** antennas

    return quad(at_angle, 0, math.pi / 2, epsabs=0)[0] / math.pi
