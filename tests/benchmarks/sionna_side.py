"""Sionna's detectors on saved trials: `python sionna_side.py kbest|ep trials.npz answers.npz`.

It runs in an environment of its own, and so imports nothing of this project. Only the detector's
calls are timed, in Sionna's default single precision, and the fastest batch size counts.
"""

import sys
import time

import numpy as np

SCALE = 10**0.5  # Sionna's 16-QAM has unit energy, and that of the trials has 10


def main(name, source, target):
    import torch
    from sionna.phy.mapping import Constellation
    from sionna.phy.mimo import EPDetector, KBestDetector

    torch.set_num_threads(1)
    given = np.load(source)
    levels, channels, rx = given["y"].shape
    H = torch.tensor(np.tile(given["H"] * SCALE, (levels, 1, 1)), dtype=torch.complex64)
    y, tx = torch.tensor(given["y"].reshape(-1, rx), dtype=torch.complex64), H.shape[2]
    noise = torch.tensor(np.repeat(2 * given["sigmas"] ** 2, channels), dtype=torch.float32)
    covariance = noise[:, None, None] * torch.eye(rx, dtype=torch.complex64)
    common = {"num_bits_per_symbol": 4, "hard_out": True}
    if name == "kbest":
        detector = KBestDetector("symbol", tx, 16, constellation_type="qam", **common)
    else:
        detector = EPDetector("symbol", l=10, beta=0.9, **common)

    times = []
    with torch.inference_mode():
        detector(y[:8], H[:8], covariance[:8])
        for size in (256 // tx, 1024 // tx, 4096 // tx):
            batches = zip(y.split(size), H.split(size), covariance.split(size), strict=True)
            began = time.process_time()
            answers = torch.cat([detector(*batch) for batch in batches])
            times.append(time.process_time() - began)
    points = np.rint(Constellation("qam", 4).points.numpy() * SCALE)
    np.savez(target, x=points[answers.numpy()].reshape(levels, channels, tx), seconds=min(times))


if __name__ == "__main__":
    main(*sys.argv[1:])
