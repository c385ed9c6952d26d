"""What strategies and detectors get and return when a constellation is offered."""

from pathlib import Path

import numpy as np
import pytest

import sweep
from sweep.model.signal.alphabets import constellation
from sweep.plugins.calling import Origin, ask_order
from sweep.plugins.loading import PluginError, load_plugin
from sweep.workflow.labels import parse_label

POINTS = constellation("8psk").points
COMPLEX, REAL = {"constellation": POINTS, "p": 0.5, "sigma": 0.1}, {"M": 2, "p": 0.5, "sigma": 0.1}
A = np.array([[2, 1j], [0, 1 - 1j], [1j, 0]])
CHECKED = Origin(key=1)


def detect(y, detector):
    return sweep.detect(A, y, constellation="8psk", p=0.5, sigma=0.1, detector=detector)


def loaded(function, axis="detector"):
    return load_plugin(axis, parse_label(axis, function), Path())


@pytest.mark.parametrize("shape", [(9, 2), (9, 4, 2)])
def test_rounded_points_become_exact(shape):
    def zero_forcing(A, y, constellation):
        allowed = np.append(constellation, 0)
        constellation[:] = 7  # which must not reach the second call
        nearest = abs((y @ np.linalg.pinv(A).T)[..., None] - allowed).argmin(axis=-1)
        return allowed[nearest].astype(np.complex64)

    x = np.random.default_rng(0).choice([0, *POINTS], shape)
    for _ in range(2):
        np.testing.assert_array_equal(detect(x @ A.T, detector=zero_forcing), x)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (np.full((1, 2), 1 + 1j), r"entry 1\+1j on matrix 0 of A \(tx=2, 8 points\)"),
        (np.full((1, 2), 0.99), "0 or a point of `constellation`"),
        (np.full((1, 2), 1e300), "0 or a point of `constellation`"),
        (np.array([[1, np.nan]]), "entry nan"),
        (np.ones((1, 4)), r"\(trials, tx\) = \(1, 2\)"),
        (None, "returned None"),
    ],
)
def test_anything_else_is_refused(answer, message):
    def wrong(A, y):
        return answer

    with pytest.raises(PluginError, match=message):
        detect(np.ones((1, 3), complex), detector=wrong)


def test_a_strategy_orders_users():
    def by_phase(A):
        return np.argsort(-A[0].imag)

    assert ask_order(loaded(by_phase, "strategy"), A, COMPLEX, CHECKED).tolist() == [1, 0]


def test_a_function_gets_what_its_model_has_and_is_refused_if_it_needs_more():
    def real(A, M):
        return [0, 1]

    def only_complex(A, constellation):
        return [0, 1]

    def both(A, M=None, constellation=None):
        return np.argsort([M is None, constellation is None])

    def open_minded(A, **cell):
        return np.argsort(["M" not in cell, "constellation" not in cell])

    with pytest.raises(PluginError, match="real needs M, which the complex model does not have"):
        ask_order(loaded(real, "strategy"), A, COMPLEX, CHECKED)
    with pytest.raises(PluginError, match="needs `constellation`, which the real model does not"):
        ask_order(loaded(only_complex, "strategy"), A.real, REAL, CHECKED)
    for plugin in (loaded(both, "strategy"), loaded(open_minded, "strategy")):
        assert ask_order(plugin, A.real, REAL, CHECKED).tolist() == [0, 1]
        assert ask_order(plugin, A, COMPLEX, CHECKED).tolist() == [1, 0]
