"""rho of a whole user, against rays from each point, closed forms and high precision."""

import math

import numpy as np
import pytest

from sweep.model.signal.alphabets import constellation, from_points
from sweep.model.theory.formula import log_rho
from tests.model.cases import rules
from tests.reference import polygons

KITE = from_points("kite", [1, 2j, -1 - 1j, 0.5 - 3j])
ALPHABETS = [
    *map(constellation, ("bpsk", "qpsk", "8psk", "16qam")),
    KITE,
    from_points("ray", [1, 2, 4]),  # on one line, and 0 is not between them
    from_points("corner", [1, 1 + 1j, 3j, 2 + 2j, 0.1 + 0.2j]),
]
SIGMA = math.sqrt(0.5)  # which makes g = r


@pytest.mark.parametrize("alphabet", ALPHABETS, ids=lambda alphabet: alphabet.label)
@pytest.mark.parametrize(
    ("p", "detector", "options"),
    [
        (0.2, "rb", {}),
        (0.95, "rb", {}),
        (1.0, "rb", {}),
        (0.5, "bb", {}),
        (1.0, "rb", {"lam": 2.0}),
    ],
)
def test_against_rays(alphabet, p, detector, options):
    r = np.array([0.03, 0.7, 2.3, 14.0])
    expected = [polygons.log_rho(one, alphabet.points, p, SIGMA, detector, **options) for one in r]
    found = log_rho(r, rules(alphabet, p, SIGMA, detector, **options))
    np.testing.assert_allclose(found, expected, rtol=1e-9)
