"""Detectors in real PyTorch."""

import numpy as np
import pytest
import torch

import sweep
from tests.support import users, workflow


class Net(torch.nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(gain))

    def forward(self, A, y):
        return torch.sign(self.gain * y @ A)  # it carries a gradient


def holding(gain):
    weights = torch.full((7,), gain)[3:4]

    def learned(A, y):
        return torch.sign(weights * torch.as_tensor(y @ A))

    return learned


def matched(A, y):
    return np.sign(y @ A)


def bpsk(detector, **changes):
    return workflow(M=1, p=1, strategy="none", detector=detector, **changes)


@pytest.mark.parametrize("make", [Net, holding])
def test_it_runs_grows_and_merges_until_its_weights_change(run, cli, make):
    np.testing.assert_array_equal(run(bpsk(make(1.0)), "a.zarr").ber, run(bpsk(matched)).ber)
    assert (run(bpsk(make(1.0), matrices=20), "a.zarr").matrices_done == 20).all()
    run(bpsk(make(1.0), sigma=0.9), "b.zarr")
    cli("merge", "a.zarr", "b.zarr", "-o", "both.zarr")
    with pytest.raises(sweep.InputError, match="changed"):
        run(bpsk(make(2.0)), "a.zarr")


def test_weights_that_torch_loads_count_as_part_of_the_function(run, tmp_path):
    def loaded(A, y, path=str(tmp_path / "net.pt")):
        return np.sign(torch.load(path).item() * y @ A)

    torch.save(torch.tensor(1.0), tmp_path / "net.pt")
    run(bpsk(loaded), tmp_path / "a.zarr")
    torch.save(torch.tensor(-1.0), tmp_path / "net.pt")
    with pytest.raises(sweep.InputError, match=r"net\.pt"):
        run(bpsk(loaded), tmp_path / "a.zarr")


def test_a_module_gets_complex_tensors_in_the_complex_model(run):
    class Zero(torch.nn.Module):
        def forward(self, A, y):
            x = torch.linalg.solve(A, y.T).T
            return torch.complex(x.real.sign(), x.imag.sign()) / 2**0.5

    ber = run(users(detector=[Zero(), "zf"])).ber
    np.testing.assert_array_equal(ber.sel(detector="Zero"), ber.sel(detector="zf"))
