import numpy as np
import pytest

import sweep
from tests.support import workflow


@pytest.mark.parametrize(
    "matrix_type",
    ["type1", "type1(m=10)", "type2(cond=30)", "rayleigh(r=0.5)", "correlated(r=0.6)", "cdma(m=8)"],
)
def test_snr_db_is_the_ratio_of_signal_power_to_noise_power(run, matrix_type):
    grid = {"matrix_type": matrix_type, "M": [1, 4], "p": [0.3, 1], "strategy": "none"}
    snr_db = run(workflow(**grid, matrices=1, trials=0)).snr_db.squeeze()
    A = np.stack([sweep.sample_matrix(matrix_type, 6, seed=3, index=i) for i in range(1500)])
    rng, (count, m, n), trials = np.random.default_rng(0), A.shape, 20
    for (M, p, sigma), stored in snr_db.to_series().items():
        symbols = rng.choice(np.arange(1 - 2 * M, 2 * M, 2), (count, n, trials))
        signal = A @ np.where(rng.random(symbols.shape) < p, symbols, 0)
        noise = rng.normal(0, sigma, (count, m, trials))
        measured = 10 * np.log10(np.square(signal).sum() / np.square(noise).sum())
        assert measured == pytest.approx(stored, abs=0.25)
