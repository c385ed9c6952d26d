"""A user's own detector in a sweep, against the same function in a careful script.

The job is the usual one: 16-QAM on a new Rayleigh channel for every vector, at ten SNRs. The rows
for PyTorch appear once `make test-torch` has installed it.
"""

import time
from functools import partial
from importlib.util import find_spec

import numpy as np

import sweep
from tests.benchmarks import scripts
from tests.benchmarks.measure import seconds, table
from tests.benchmarks.usual_job import in_turns, keys, snrs, whole_sweep

SIZES = (4, 4), (16, 16), (64, 32)
NEIGHBOURS = (2, 2), (8, 8), (128, 16), (128, 64)
LENGTH = 10  # seconds that a timed sweep lasts, about, so that its fixed costs are small
UNIT = 10**-0.5  # from the parts +-1 and +-3 to points of mean energy 1


def linear_mmse(A, y, sigma):
    gram = A.conj().mT @ A + 2 * sigma**2 * np.eye(A.shape[-1])
    return np.linalg.solve(gram, (y @ A.conj()).mT).mT


def matched_filter(A, y, sigma):
    """The cheapest detector there is, which shows the sweep's own cost at its largest."""
    return (y.conj() @ A).conj() / A.shape[-2]


def unfolded_network():
    import torch

    torch.set_num_threads(1)

    class Unfolded(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.steps = torch.nn.Parameter(torch.full((10,), 0.5))

        def forward(self, A, y, sigma):
            gram, z = A.mT @ A.conj() / sum(A.shape[-2:]), y @ A.conj() / sum(A.shape[-2:])
            x = torch.zeros_like(z)
            for step in self.steps:
                x = torch.view_as_complex(
                    torch.view_as_real(x + step * (z - x @ gram)).clamp(-1, 1)
                )
            return x

    network = Unfolded().eval()

    def in_a_script(A, y, sigma):
        with torch.no_grad():
            tensors = (torch.as_tensor(array, dtype=torch.complex64) for array in (A, y))
            return network(*tensors, sigma).resolve_conj().numpy()

    return network, in_a_script


def script(function, channels, batch, rx, tx, trials):
    """Draw, detect at each SNR, and count the wrong symbols. The SNRs share all that is drawn."""
    rng, errors = np.random.default_rng(0), np.zeros(10)
    for _ in range(channels // batch):
        A, x, noise = scripts.draw(rng, batch, rx, tx, trials)
        x, noise = x.mT.copy(), noise.mT.copy()
        noiseless = UNIT * x @ A.mT
        for i, snr_db in enumerate(snrs(rx, tx)):
            sigma = UNIT * scripts.sigma_at(snr_db, tx)
            estimates = np.ascontiguousarray(function(A, noiseless + sigma * noise, sigma))
            errors[i] += np.count_nonzero(scripts.nearest(estimates.astype(complex) / UNIT) != x)
    return errors / (channels * trials * tx)


def best_script(function, rx, tx, trials):
    """A call of about half a second with the batch that suits the script best, and its channels."""
    batches = [size for size in (4, 16, 64, 256, 1024, 4096) if size * rx * (tx + trials) < 2**23]
    each = {b: seconds(partial(script, function, b, b, rx, tx, trials), 0.1) / b for b in batches}
    batch = min(each, key=each.get)
    channels = batch * max(1, round(0.5 / each[batch] / batch))
    return partial(script, function, channels, batch, rx, tx, trials), channels


def batched_rows(name, detector, in_a_script, sizes, trials=1):
    declared = sweep.detector(detector, batched=True, returns="estimates")
    for rx, tx in sizes:
        run, channels = best_script(in_a_script, rx, tx, trials)
        theirs, ours = in_turns(keys(rx, tx, declared, trials=trials), run, channels, LENGTH)
        yield name, f"{rx} x {tx}", trials, 1e5 * theirs / trials, f"{theirs / ours:.2f}"


def silent(A, y, constellation, sigma):
    return np.zeros((len(y), A.shape[1]))


def silent_with_rng(A, y, rng):
    return np.zeros((len(y), A.shape[1]))


def plain_rows():
    """All of a sweep's time but the function's own, so drawing, counting and saving are in it."""
    for rx, tx in SIZES:
        A, y = np.zeros((rx, tx)), np.zeros((1, rx))
        began = time.process_time()
        for _ in range(100_000):
            silent(A, y, None, None)
        own = (time.process_time() - began) / 100_000
        spent = (
            whole_sweep(keys(rx, tx, each), length=LENGTH)[0] / 10
            for each in (silent, silent_with_rng)
        )
        yield f"{rx} x {tx}", *(1e6 * (each - own) for each in spent)


def all_batched_rows():
    yield from batched_rows("NumPy MMSE", linear_mmse, linear_mmse, SIZES + NEIGHBOURS)
    yield from batched_rows("NumPy MMSE", linear_mmse, linear_mmse, SIZES, trials=100)
    yield from batched_rows("NumPy matched filter", matched_filter, matched_filter, SIZES)
    if find_spec("torch"):
        yield from batched_rows("PyTorch module", *unfolded_network(), SIZES)


def main():
    header = "detector", "rx x tx", "trials a channel", "script, µs a vector", "sweep over script"
    table(header, all_batched_rows())
    table(("rx x tx", "plain function, µs a call beyond its own", "with `rng`"), plain_rows())
