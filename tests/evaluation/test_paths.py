"""Which path computes a cell, and that every path gives what the chosen one gives."""

import numpy as np
import pytest

from sweep.evaluation.cells import Cells
from sweep.evaluation.paths import choose_paths
from sweep.model.channels.checks import real_model
from sweep.model.signal.alphabets import constellation, pam
from tests.evaluation.support import KEY, cell, channels, faded


@pytest.mark.parametrize(
    ("detector", "alphabet", "others", "is_complex", "expected"),
    [
        ("rb", pam(2), {}, False, "TUNED TUNED"),
        ("rb", pam(2), {}, True, "GENERAL GENERAL"),
        ("rb", pam(2), {"is_rare": True}, True, "TUNED FAILING"),
        ("rb", pam(2), {"csi_sigma": 0.1}, False, "TUNED GENERAL"),
        ("mmse", pam(2), {"is_rare": True}, False, "TUNED GENERAL"),
        ("rb", constellation("qpsk"), {"is_rare": True}, True, "GENERAL GENERAL"),
    ],
)
def test_the_choice(detector, alphabet, others, is_complex, expected):
    _, setting = cell(detector, alphabet, 0.5, 0.3, **others)
    assert [path.name for path in choose_paths(setting, is_complex)] == expected.split()


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("strategy", ["none", "sqrd", "lsp", "lllp", "gsp"])
@pytest.mark.parametrize(("rx", "tx"), [(1, 1), (4, 4), (13, 11)])
def test_babai_points_are_the_same_on_every_path(on_path, rx, tx, strategy, is_complex):
    A = real_model(np.concatenate([channels(13, rx, tx), faded(8, rx, tx, 1e6)]))
    priors = [(pam(2), 1.0, 0.4), (pam(3), 0.4, 0.7)]
    cells = Cells([cell(name, *prior, strategy) for name in ("rb", "bb", "ob") for prior in priors])
    options = {"trials": range(7), "analyse": True, "compare": True}
    forced = on_path(cells.evaluate, A, KEY, 0, "test", is_complex=is_complex, **options)
    usual = cells.evaluate(A, KEY, 0, "test", is_complex=not is_complex, **options)
    np.testing.assert_allclose(forced.pop("log_sp"), usual.pop("log_sp"), 1e-9)
    np.testing.assert_allclose(*(np.exp(each.pop("log_min_r")) for each in (forced, usual)), 1e-6)
    for values in (forced, usual):  # the SPs of the faded ones have fewer digits than a tie
        values["change"] = values["change"][:, :13]
        del values["failures"]  # which only aimed trials have
    np.testing.assert_equal(forced, usual)
